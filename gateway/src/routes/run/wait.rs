//! Waiting for a run to change, on behalf of a request that is held open.

use std::{sync::Arc, time::Duration};

use pinion_actors::{Fault, RunWatch, View, state};
use pinion_schemas::{
    Code, Error, RunId,
    key::{Caller, Scope},
    limits,
};
use tokio::time::Instant;

use crate::{app::App, call::Call};

/// How often a waiting request checks that this node can still reach a leader, and that its key is still valid.
const CHECK_EVERY: Duration = Duration::from_secs(2);
/// How long a stopping node lets a caller wait for a run to end.
const DRAIN_GRACE: Duration = Duration::from_secs(5);

/// Waits for changes to one run. It fails once this node cannot confirm with a leader that its state is current.
pub(super) struct RunWaiter {
    app: Arc<App>,
    watch: RunWatch,
    caller: Option<Arc<Caller>>,
    next_check: Instant,
    give_up: Option<Instant>,
    /// A bare pin times out with no entry in the log, so nothing tells of that.
    may_time_out: bool,
}

impl RunWaiter {
    pub fn new(call: &Call, run: RunId) -> Self {
        let (app, caller) = (Arc::clone(&call.app), call.caller.clone());
        Self {
            watch: app.node.watch(run),
            app,
            caller,
            next_check: Instant::now() + CHECK_EVERY,
            give_up: None,
            may_time_out: state::run::is_bare_pin(run),
        }
    }

    /// Returns within a few seconds, with whether the run may have changed. Once the node begins to stop, the wait soon
    /// fails: after [`DRAIN_GRACE`] if `patient`, and otherwise at once.
    pub async fn wait(&mut self, patient: bool) -> Result<bool, Error> {
        tokio::select! {
            biased;
            () = tokio::time::sleep_until(self.give_up.map_or(self.next_check, |at| at.min(self.next_check))) => {
                if self.give_up.is_some_and(|at| at <= Instant::now()) {
                    return Err(Error::unavailable("this node is stopping"));
                }
                self.app.node.sync().await?;
                self.caller.iter().try_for_each(|caller| self.app.node.check(caller, Scope::Read))?;
                self.next_check = Instant::now() + CHECK_EVERY;
                return Ok(self.may_time_out);
            }
            () = self.watch.changed() => {}
            () = self.app.draining.cancelled(), if self.give_up.is_none() => {
                self.give_up = Some(Instant::now() + if patient { DRAIN_GRACE } else { Duration::ZERO });
            }
        }
        Ok(true)
    }

    pub async fn changed(&mut self, patient: bool) -> Result<(), Error> {
        while !self.wait(patient).await? {}
        Ok(())
    }
}

/// Reads a run that this request has started, and again after each change, until `size_if_ready` accepts what was read
/// and there is room for an answer of that size.
pub(crate) async fn wait_until<T>(
    call: &Call,
    id: RunId,
    read: impl Fn(&View) -> Result<T, Fault>,
    size_if_ready: impl Fn(&T) -> Option<usize>,
) -> Result<T, Error> {
    let (node, caller) = (&call.app.node, call.caller()?);
    let when_ready = || async {
        let (mut waiter, mut is_current) = (RunWaiter::new(call, id), false);
        loop {
            match node.follow(caller, call.route.operation, id, &read).await {
                Ok(state) => {
                    if let Some(size) = size_if_ready(&state) {
                        return Ok((state, size));
                    }
                }
                // Either this node is behind, or the run has expired.
                Err(error) if is_current => return Err(error),
                Err(_) => {
                    is_current = node.sync().await.map(|()| true)?;
                    continue;
                }
            }
            waiter.changed(true).await?;
        }
    };
    let ready = async {
        let (state, room) = call.app.unread.shares.fit(call.holder, when_ready).await?;
        *call.room.answer.lock() = room;
        Ok(state)
    };
    let result = tokio::time::timeout(limits::RUN_WAIT_TIME, ready)
        .await
        .unwrap_or_else(|_| Err(Error::unavailable("the run is still open")));
    result.map_err(|mut error| {
        if error.is_transient() {
            error.message += &format!("; the run {id} goes on, and the same Idempotency-Key waits for it again");
        }
        if error.code == Code::NotFound { error } else { error.with("runId", id.to_string()) }
    })
}
