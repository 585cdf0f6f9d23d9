//! Keeps the log short, by bytes, since entries vary a thousandfold in size.

use std::time::Duration;

use openraft::{Instant, async_runtime::WatchReceiver};

use crate::{
    log::Log,
    types::{Metrics, Raft},
};

const CHECK_EVERY: Duration = Duration::from_millis(100);
/// A follower heard from this recently still counts as catching up.
const FOLLOWER_ALIVE: Duration = Duration::from_secs(10);
/// Appends wait while files are deleted, so each check purges only this part of the log, which is about one file.
const PURGE_STEPS: u64 = 16;
/// Past this the log is purged whoever still needs it.
const HELD_FOR_FOLLOWERS_BYTES: u64 = 4 << 30;

/// Snapshots after every `window` bytes, and keeps one window more for followers that lag briefly.
pub(crate) async fn run(raft: Raft, log: Log, window: u64) -> Option<()> {
    let (mut snapshot_at_bytes, mut purgeable) = (0, None);
    loop {
        tokio::time::sleep(CHECK_EVERY).await;
        let metrics = raft.metrics().borrow_watched().clone();
        let appended = log.appended_bytes();
        if appended - snapshot_at_bytes >= window {
            snapshot_at_bytes = appended;
            purgeable = metrics.snapshot.map(|id| id.index);
            raft.trigger().snapshot().await.ok()?;
        }
        let needed = if log.disk_bytes() < HELD_FOR_FOLLOWERS_BYTES { slowest_live_follower(&metrics) } else { None };
        let upto = needed.map_or(purgeable, |matched| matched.min(purgeable));
        let purged = metrics.purged.map(|id| id.index);
        if let Some(upto) = upto.filter(|&upto| Some(upto) > purged) {
            let first = purged.map_or(0, |index| index + 1);
            let step = metrics.last_log_index.unwrap_or(upto).saturating_sub(first) / PURGE_STEPS;
            raft.trigger().purge_log(upto.min(first + step)).await.ok()?;
        }
    }
}

/// Purging past a follower that is installing a snapshot would make it need another, for ever.
fn slowest_live_follower(metrics: &Metrics) -> Option<Option<u64>> {
    let heard = metrics.heartbeat.as_ref()?;
    let is_alive = |node| heard.get(node).is_some_and(|at| at.is_some_and(|at| at.elapsed() < FOLLOWER_ALIVE));
    let followers = metrics.replication.as_ref()?.iter().filter(|(node, _)| **node != metrics.id && is_alive(*node));
    followers.map(|(_, matched)| matched.map(|id| id.index)).min()
}
