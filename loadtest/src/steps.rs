//! Runs a scenario's steps, and ends the load once every expected verdict is in.

use std::{cell::RefCell, process::Stdio, time::Duration};

use itertools::Itertools;
use pinion_client::Error;
use tokio::{process::Command, time::Instant};

use crate::{
    Plan, Step, Target,
    observer::{LOOK_EVERY, Observer},
};

const STEP_LIMIT: Duration = Duration::from_secs(120);
/// How long the load goes on after the last verdict, so that what follows it is checked too.
const AFTERMATH: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct Taken {
    /// When each step that has succeeded was begun.
    pub times: Vec<Duration>,
    /// Why the next one failed.
    pub failure: Option<String>,
}

pub(crate) struct Director<'a> {
    pub plan: &'a Plan,
    pub target: &'a Target,
    pub observer: &'a Observer<'a>,
    pub start: Instant,
    pub taken: &'a RefCell<Taken>,
}

impl Director<'_> {
    /// Ends when the load has nothing more to show: a step has failed, or the expected verdicts are in.
    pub async fn direct(&self) {
        let mut verdicts_used = 0;
        for step in &self.plan.steps {
            tokio::time::sleep_until(self.start + step.at).await;
            if let Some(awaited) = step.after {
                let found =
                    || self.observer.seen.borrow().verdicts().skip(verdicts_used).position(|it| it == Some(awaited));
                verdicts_used += until(found).await + 1;
            }
            let begun = self.start.elapsed();
            if let Err(error) = self.take(step).await {
                self.taken.borrow_mut().failure = Some(error.to_string());
                return;
            }
            self.taken.borrow_mut().times.push(begun);
        }
        let expected = self.plan.limits.expect.len();
        until(|| {
            let seen = self.observer.seen.borrow();
            ((1..=seen.rollouts.len()).contains(&expected) && seen.verdicts().all(|it| it.is_some())).then_some(())
        })
        .await;
        tokio::time::sleep(AFTERMATH).await;
    }

    async fn take(&self, step: &Step) -> Result<(), Error> {
        let failed = |cause: &dyn ToString| Error::Local(cause.to_string());
        let (program, variables) = self.target.program.as_ref().ok_or_else(|| failed(&"no program runs steps"))?;
        let mut command = Command::new(program);
        command.args(&step.arguments).envs(variables.iter().cloned()).stdin(Stdio::null()).kill_on_drop(true);
        let output = tokio::time::timeout(STEP_LIMIT, command.output()).await.map_err(|late| failed(&late))?;
        let output = output.map_err(|error| failed(&error))?;
        if !output.status.success() {
            let said = String::from_utf8_lossy(&output.stderr);
            return Err(failed(&said.trim_start_matches("error: ").split_whitespace().join(" ")));
        }
        // So that a rollout which it started is known before anything waits for all of them.
        drop(self.observer.look(self.start, true).await);
        Ok(())
    }
}

async fn until<T>(found: impl Fn() -> Option<T>) -> T {
    loop {
        match found() {
            Some(found) => return found,
            None => tokio::time::sleep(LOOK_EVERY).await,
        }
    }
}
