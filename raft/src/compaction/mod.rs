//! Takes snapshots and purges the log. It goes by bytes, not by entry count, since entries vary a thousandfold in size.

mod followers;
#[cfg(test)]
mod tests;

use std::{
    io,
    time::{Duration, Instant},
};

use openraft::async_runtime::WatchReceiver;

pub(crate) use self::followers::Transfers;
use crate::{
    log::Log,
    machine::Raft,
    types::{LogId, blocking},
};

const DROP_LIMIT: Duration = Duration::from_secs(60);
const CHECK_EVERY: Duration = Duration::from_millis(100);
/// Appends are blocked while log files are deleted, so each check purges at most 1/16 of the log: about one file.
const PURGE_STEPS: u64 = 16;
/// Once the log is this large, it is purged even if a follower still needs it.
const HELD_FOR_FOLLOWERS_BYTES: u64 = 4 << 30;

/// Takes a snapshot after every `window` bytes of log. It purges only up to the previous snapshot, so that a follower
/// that lags briefly can catch up from the log.
pub(crate) async fn run(raft: Raft, log: Log, transfers: Transfers, window: u64) -> Option<()> {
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
        let needed = transfers.slowest_follower(&metrics).filter(|_| log.disk_bytes() < HELD_FOR_FOLLOWERS_BYTES);
        let upto = needed.map_or(purgeable, |reached| reached.map(|id| id.index).min(purgeable));
        let purged = metrics.purged.map(|id| id.index);
        if let Some(upto) = upto.filter(|&upto| Some(upto) > purged) {
            let first = purged.map_or(0, |index| index + 1);
            let step = metrics.last_log_index.unwrap_or(upto).saturating_sub(first) / PURGE_STEPS;
            raft.trigger().purge_log(upto.min(first + step)).await.ok()?;
        }
    }
}

/// Deletes every log file that holds an entry which this node has now. It waits for live followers to have them too.
pub(crate) async fn drop_log(raft: &Raft, log: &Log, transfers: &Transfers) -> io::Result<()> {
    let (ending, started) = (log.clone(), Instant::now());
    let Some(last) = blocking(move || ending.end_file()).await?.checked_sub(1) else { return Ok(()) };
    let has_reached = |id: Option<LogId>| id.is_some_and(|id| id.index >= last);
    while started.elapsed() < DROP_LIMIT {
        let metrics = raft.metrics().borrow_watched().clone();
        if has_reached(metrics.purged) {
            return Ok(());
        } else if !has_reached(metrics.snapshot) {
            raft.trigger().snapshot().await.map_err(io::Error::other)?;
        } else if transfers.slowest_follower(&metrics).is_none_or(has_reached) {
            raft.trigger().purge_log(last).await.map_err(io::Error::other)?;
        }
        tokio::time::sleep(CHECK_EVERY).await;
    }
    Err(io::Error::new(io::ErrorKind::TimedOut, "the log is not yet applied, or a follower still needs it"))
}
