//! What a caller can do to a run that is open.

use pinion_schemas::{
    Code, Error, RunId, Timestamp,
    key::Caller,
    run::{DrainPolicy, Status},
};
use serde::{Deserialize, Serialize};
use serde_json::Value;

use super::{
    Stored,
    record::{Plan, Stimulus},
    unknown_run,
};
use crate::{
    Reply,
    machine::{Apply, Fault},
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Command {
    Cancel {
        reason: Option<String>,
    },
    Pause {
        reason: Option<String>,
        policy: DrainPolicy,
    },
    Resume,
    /// With `interrupt`, only that very one is answered.
    Resolve {
        node: String,
        interrupt: Option<String>,
        value: Value,
    },
}

impl Apply<'_> {
    pub fn steer(&mut self, caller: &Caller, id: RunId, command: Command) -> Result<Reply, Fault> {
        let status = self.steer_run(caller, id, command)?;
        Ok(Reply::Run { id, status, at: Timestamp(self.meta.clock) })
    }

    /// A refusal comes before any write, so one run's does not undo another's cancellation.
    pub fn cancel_all(&mut self, caller: &Caller, runs: Vec<RunId>, reason: Option<String>) -> Result<Reply, Fault> {
        let results = runs
            .into_iter()
            .map(|id| Fault::caught(self.steer_run(caller, id, Command::Cancel { reason: reason.clone() })));
        Ok(Reply::Statuses(results.collect::<Result<_, _>>()?))
    }

    fn steer_run(&mut self, caller: &Caller, id: RunId, command: Command) -> Result<Status, Fault> {
        let (tenant, by) = (&caller.tenant, caller.principal.clone());
        let stored = Stored::read(&self.rows, &self.meta, tenant, id)?.ok_or_else(|| unknown_run(id))?;
        let status = stored.status(id, &self.meta);
        let refuse = |code, message: &str| Err(Error::new(code, message).with("runStatus", status.as_str()).into());
        let nothing_waits = || Err(Error::new(Code::InterruptNotFound, "this run has no interrupts").into());
        let (run, stimulus) = match (stored, command) {
            (Stored::Run(run), Command::Resolve { .. }) if run.plan == Plan::Management => return nothing_waits(),
            (Stored::Pin(_), Command::Resolve { .. }) => return nothing_waits(),
            (Stored::Run(run), Command::Resolve { node, interrupt, value }) => {
                (run, Stimulus::Resolve { node, interrupt, value, by })
            }
            _ if status.is_terminal() => {
                return refuse(Code::RunTerminal, &format!("the run has already ended as {status}"));
            }
            (Stored::Pin(pin), Command::Cancel { .. }) => {
                return Ok(self.end_pin(tenant, id, pin, Status::Cancelled, None)?.status);
            }
            (Stored::Pin(_), _) => {
                return refuse(
                    Code::RunStateConflict,
                    "a fleet executes this run, so Pinion cannot pause or resume it",
                );
            }
            (Stored::Run(run), Command::Cancel { reason }) => {
                (run, Stimulus::Cancel { reason, by: Some(by), parent: None })
            }
            (Stored::Run(run), Command::Pause { reason, policy }) => (run, Stimulus::Pause { reason, policy }),
            (Stored::Run(run), Command::Resume) => (run, Stimulus::Resume),
        };
        let mut open = self.reopen(tenant, id, *run)?;
        // A child that has not had its turn yet must start before anything else can happen to it.
        if open.run.progress.events == 0 {
            open.run.progress.inbox.retain(|waiting| *waiting != Stimulus::Start);
            if matches!(stimulus, Stimulus::Cancel { .. }) {
                self.feed(&mut open, Stimulus::Start)??;
            } else {
                return refuse(Code::RunStateConflict, "the run is about to start; try again");
            }
        }
        self.feed(&mut open, stimulus)??;
        let status = open.run.status();
        self.settle(open)?;
        Ok(status)
    }
}
