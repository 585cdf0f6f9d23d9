//! Which part of the log the followers still need.

use std::{
    collections::BTreeMap,
    sync::{Arc, Weak},
    time::{Duration, Instant},
};

use openraft::Instant as _;
use parking_lot::Mutex;

use crate::{
    NodeId,
    types::{LogId, Metrics},
};

/// A follower heard from this recently still counts as catching up.
pub(super) const FOLLOWER_ALIVE: Duration = Duration::from_secs(10);

/// The snapshots that this node is sending, or has just sent.
///
/// A follower of the first release answers no heartbeat while it installs a snapshot, and so seems dead. If the log
/// after that snapshot were purged meanwhile, the follower would need another snapshot, and might never catch up.
#[derive(Clone, Default)]
pub(crate) struct Transfers(Arc<Mutex<BTreeMap<NodeId, Transfer>>>);

enum Transfer {
    /// The id of the snapshot's last entry. The reference is weak, so that it lapses if the send fails or is cancelled.
    Sending(Weak<Option<LogId>>),
    /// When the follower finished installing. openraft cannot tell us: it dates the follower's answer from the start of
    /// the transfer, so after a long one the follower still looks dead.
    Installed(Instant),
}

impl Transfers {
    /// Keeps the log after `last` for `node` while `send` runs.
    pub async fn during<T, E>(
        &self,
        node: NodeId,
        last: Option<LogId>,
        send: impl Future<Output = Result<T, E>>,
    ) -> Result<T, E> {
        let last = Arc::new(last);
        self.0.lock().insert(node, Transfer::Sending(Arc::downgrade(&last)));
        let answer = send.await?;
        self.0.lock().insert(node, Transfer::Installed(Instant::now()));
        Ok(answer)
    }

    /// The last entry that the slowest live follower has, or will have once its snapshot is installed. `None` if there
    /// is no live follower; `Some(None)` if one has no entry yet.
    pub(super) fn slowest_follower(&self, metrics: &Metrics) -> Option<Option<LogId>> {
        let mut transfers = self.0.lock();
        transfers.retain(|_, transfer| match transfer {
            Transfer::Sending(last) => last.strong_count() > 0,
            Transfer::Installed(at) => at.elapsed() < FOLLOWER_ALIVE,
        });
        let heard = metrics.heartbeat.as_ref()?;
        let is_alive = |node| heard.get(node).is_some_and(|at| at.is_some_and(|at| at.elapsed() < FOLLOWER_ALIVE));
        let followers = metrics.replication.as_ref()?.iter().filter(|(node, _)| **node != metrics.id);
        let reached = followers.filter_map(|(node, matched)| match transfers.get(node) {
            Some(Transfer::Sending(last)) => last.upgrade().map(|last| *last),
            Some(Transfer::Installed(_)) => Some(*matched),
            None => is_alive(node).then_some(*matched),
        });
        reached.min()
    }
}
