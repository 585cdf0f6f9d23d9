//! Appending commands, alone or together.

use std::sync::Arc;

use bytes::Bytes;
use futures_util::StreamExt;
use openraft::errors::{ClientWriteError, RaftError};
use parking_lot::Mutex;
use tokio::sync::{Notify, Semaphore, oneshot};

use super::{
    Committed, Group, PATIENCE, Unavailable,
    lanes::{Lane, Lanes},
};
use crate::types::{Proposal, blocking};

/// A round is a set of commands that go to openraft together. With two in flight, one is synced while the other is
/// applied. More would only make each round smaller.
const ROUNDS_IN_FLIGHT: usize = 2;

type Waiting = (Bytes, oneshot::Sender<Result<Committed, Unavailable>>);

pub(super) struct Proposals {
    lanes: Mutex<Lanes<Waiting>>,
    arrived: Notify,
}

impl Proposals {
    pub fn new(capacity: usize) -> Self {
        Self { lanes: Mutex::new(Lanes::new(capacity)), arrived: Notify::new() }
    }

    async fn next_round(&self) -> Vec<(Lane, Waiting)> {
        loop {
            let round = self.lanes.lock().next_round(|(_, reply)| !reply.is_closed());
            if !round.is_empty() {
                return round;
            }
            self.arrived.notified().await;
        }
    }
}

/// Adds the application's time to a command.
fn stamped(group: &Group, command: Bytes) -> Proposal {
    let at = group.0.delegate.get().map_or(0, |delegate| delegate.now());
    Proposal { at, command, raises_format_to: None }
}

impl Group {
    /// Appends a command at once, ahead of all that wait in a lane, if this node leads.
    pub async fn propose(&self, command: Bytes) -> Result<Committed, Unavailable> {
        self.require_lead()?;
        self.append(stamped(self, command)).await
    }

    /// Like [`Self::propose`], for the command that takes the cluster to `format`. Every node marks its data directory
    /// before it stores this entry, and from then on refuses peers that do not support the format.
    pub async fn propose_format(&self, command: Bytes, format: u32) -> Result<Committed, Unavailable> {
        self.require_lead()?;
        let directory = Arc::clone(&self.0.directory);
        blocking(move || directory.raise_format(format))
            .await
            .map_err(|error| Unavailable::Failed(error.to_string()))?;
        self.append(Proposal { raises_format_to: Some(format), ..stamped(self, command) }).await
    }

    async fn append(&self, proposal: Proposal) -> Result<Committed, Unavailable> {
        match tokio::time::timeout(PATIENCE, self.0.raft.client_write(proposal)).await {
            Ok(Ok(written)) => Ok(Committed { applied: written.log_id.index + 1, reply: written.data.bytes }),
            Ok(Err(RaftError::APIError(ClientWriteError::ForwardToLeader(_)))) => Err(Unavailable::NoLeader),
            _ => Err(Unavailable::Unconfirmed),
        }
    }

    /// Like [`Self::propose`], once it is the lane's turn. Commands that are waiting at one moment share one log sync and
    /// one pass of the state machine. Proposed one by one, they would spend most of their time waking threads.
    pub async fn propose_in(&self, lane: Lane, command: Bytes) -> Result<Committed, Unavailable> {
        self.require_lead()?;
        let (reply, answer) = oneshot::channel();
        if !self.0.proposals.lanes.lock().push(lane, command.len(), (command, reply)) {
            return Err(Unavailable::Failed("too many commands are waiting for the log".to_owned()));
        }
        self.0.proposals.arrived.notify_one();
        tokio::time::timeout(PATIENCE, answer).await.ok().and_then(Result::ok).unwrap_or(Err(Unavailable::Unconfirmed))
    }

    fn require_lead(&self) -> Result<(), Unavailable> {
        if self.0.view.borrow().leading { Ok(()) } else { Err(Unavailable::NoLeader) }
    }
}

pub(super) async fn run(group: Group) {
    let slots = Arc::new(Semaphore::new(ROUNDS_IN_FLIGHT));
    while let Ok(slot) = Arc::clone(&slots).acquire_owned().await {
        let round = group.0.proposals.next_round().await.into_iter();
        // All have one time, by which the application can tell that they came together.
        let stamp = stamped(&group, Bytes::new());
        let (proposals, replies): (Vec<_>, Vec<_>) =
            round.map(|(lane, (command, reply))| (Proposal { command, ..stamp.clone() }, (lane, reply))).unzip();
        let group = group.clone();
        // On an error or a timeout the remaining reply senders are dropped, which their callers see as `Unconfirmed`.
        tokio::spawn(tokio::time::timeout(PATIENCE, async move {
            let _slot = slot;
            let mut results = group.raft().client_write_many(proposals).await.ok()?;
            let mut costs = Vec::with_capacity(replies.len());
            for (lane, reply) in replies {
                let _ = reply.send(match results.next().await?.ok()? {
                    Ok(written) => {
                        costs.push((lane, written.response.took));
                        Ok(Committed { applied: written.log_id.index + 1, reply: written.response.bytes })
                    }
                    Err(ClientWriteError::ForwardToLeader(_)) => Err(Unavailable::NoLeader),
                    Err(_) => Err(Unavailable::Unconfirmed),
                });
            }
            group.0.proposals.lanes.lock().learn(&costs);
            Some(())
        }));
    }
}
