//! The store's background work: writing its backlog, merging segments and tables, and freeing disk space.

use std::{
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use futures_util::{StreamExt, stream::FuturesUnordered};
use pinion_state::machine::forget_run_keys_of_format_1;
use pinion_store::{Db, scrub};

use crate::{core::Core, disk::CHECK_EVERY};

/// How long entries collect before the backlog is written. They then share one wake-up, and a row that several of them
/// change is written once.
const BACKLOG_DELAY: Duration = Duration::from_millis(10);
/// Pins collect for up to this long, so that a quiet node does not make a file for each.
const SEGMENT_DELAY: Duration = Duration::from_secs(1);
const RECLAIM_EVERY: Duration = Duration::from_secs(5);
/// After a round of reclaiming, pause this many times as long as it took. A round that fails or frees nothing, as while
/// a backup holds a snapshot, must not keep the disk busy.
const PAUSE_TO_WORK_RATIO: u32 = 4;
/// Clearing rewrites the whole store, so a steady stream of erasures must not keep it going.
const PAUSE_TO_CLEARING_RATIO: u32 = 20;
const LONGEST_CLEARING_PAUSE: Duration = Duration::from_secs(12 * 3_600);

/// Runs for as long as the node does.
pub(crate) async fn look_after(core: &Core) {
    let all = || async move {
        tokio::join!(
            core.disk.run(),
            reclaim(core),
            write_backlog(core),
            mark_journals(core),
            tend_segments(core),
            keep_room_for_writes(core),
            watch_for_trouble(core)
        );
        Ok(())
    };
    core.supervision.supervise("disk", all).await
}

/// Passes on what readers and the store's own threads have met.
async fn watch_for_trouble(core: &Core) {
    loop {
        tokio::time::sleep(CHECK_EVERY).await;
        let db = core.replica.store.db();
        db.damage().into_iter().for_each(|cause| core.stop(cause));
        for _ in 0..db.take_background_failures() {
            core.supervision.failed("run-keys", &"it panicked");
        }
    }
}

/// Clears the log and the store of what has been erased, and returns whether it has.
async fn clear_erased(core: &Core, erasures: u64) -> bool {
    const FAILURE: &str = "erased data is still in this node's files";
    if let Err(error) = core.group.drop_log().await {
        tracing::warn!("{FAILURE}, and that will be tried again: {error}");
        return false;
    }
    let (db, spare_bytes) = (core.replica.store.db(), core.disk.spare_bytes());
    let is_clear = compact(core, FAILURE, move || scrub::scrub(&db, erasures, spare_bytes)).await;
    if is_clear {
        tracing::info!("no file of this node holds what was erased before this rewrite began");
    }
    is_clear
}

async fn reclaim(core: &Core) {
    let mut may_clear_at = Instant::now();
    loop {
        let erasures = core.replica.meta().erasures;
        if Instant::now() >= may_clear_at && with_store(core, scrub::scrubbed).await.is_some_and(|done| done < erasures)
        {
            let started = Instant::now();
            let ratio = if clear_erased(core, erasures).await { PAUSE_TO_CLEARING_RATIO } else { PAUSE_TO_WORK_RATIO };
            may_clear_at = Instant::now() + (ratio * started.elapsed()).min(LONGEST_CLEARING_PAUSE);
        }
        let (db, started) = (core.replica.store.db(), Instant::now());
        let (replica, spare_bytes) = (Arc::clone(&core.replica), core.disk.spare_bytes());
        compact(core, "expired run keys were not deleted", move || forget_run_keys_of_format_1(&replica)).await;
        if let Some(space) = with_store(core, Db::space_with_overlapping_tables).await.flatten() {
            compact(core, "overlapping tables were not merged", move || db.merge_overlapping_tables(space)).await;
        } else if let Some(space) = with_store(core, move |db| db.space_worth_reclaiming(spare_bytes)).await.flatten() {
            compact(core, "the disk of deleted rows was not freed", move || db.reclaim(space)).await;
        } else {
            drop(db);
        }
        tokio::time::sleep(RECLAIM_EVERY + PAUSE_TO_WORK_RATIO * started.elapsed()).await;
    }
}

async fn write_backlog(core: &Core) {
    loop {
        core.listeners.has_backlog.notified().await;
        let started = Instant::now();
        tokio::time::sleep(BACKLOG_DELAY).await;
        while started.elapsed() < SEGMENT_DELAY && core.replica.store.db().backlog_may_wait() {
            tokio::time::sleep(BACKLOG_DELAY).await;
        }
        // A failure stops the node at the next entry.
        let _ = with_store(core, Db::write_backlog).await;
    }
}

async fn mark_journals(core: &Core) {
    loop {
        tokio::time::sleep(CHECK_EVERY).await;
        with_store(core, Db::mark_journals).await;
    }
}

/// Drops the segments that have expired, and merges small ones. The store bounds how many merges run at once.
async fn tend_segments(core: &Core) {
    let (mut running, mut resume_at) = (FuturesUnordered::new(), Instant::now());
    loop {
        tokio::select! {
            Some(is_done) = running.next() => resume_at = if is_done { resume_at } else { Instant::now() + RECLAIM_EVERY },
            () = tokio::time::sleep(CHECK_EVERY) => {}
        }
        let (db, spare_bytes) = (core.replica.store.db(), core.disk.spare_bytes());
        let due = move || Vec::from_iter(std::iter::from_fn(|| db.next_rewrite(spare_bytes)));
        if Instant::now() >= resume_at {
            for rewrite in tokio::task::spawn_blocking(due).await.unwrap_or_default() {
                running.push(compact(core, "segments were not merged or dropped", move || rewrite.run()));
            }
        }
    }
}

/// Merges level-0 tables before they stall writes. It is separate from `reclaim`, since a long reclaim is one reason
/// why they pile up.
async fn keep_room_for_writes(core: &Core) {
    loop {
        tokio::time::sleep(CHECK_EVERY).await;
        let db = core.replica.store.db();
        if let Some(space) = with_store(core, Db::space_with_too_many_new_tables).await.flatten()
            && !compact(core, "new tables were not merged", move || db.merge_new_tables(space)).await
        {
            tokio::time::sleep(RECLAIM_EVERY).await;
        }
    }
}

/// Runs `work` on a blocking thread. Even listing the store's tables blocks while a flush or a compaction ends.
async fn with_store<T: Send + 'static>(core: &Core, work: impl FnOnce(&Db) -> T + Send + 'static) -> Option<T> {
    let db = core.replica.store.db();
    tokio::task::spawn_blocking(move || work(&db))
        .await
        .inspect_err(|error| _ = core.supervision.failed("disk", error))
        .ok()
}

/// Runs long work on a new thread. A node that is shutting down would wait for one of tokio's blocking threads.
async fn on_own_thread<T: Send + 'static>(core: &Core, work: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
    let (done, result) = tokio::sync::oneshot::channel();
    std::thread::Builder::new().name("reclaim".to_owned()).spawn(move || done.send(work()))?;
    result.await.inspect_err(|_| _ = core.supervision.failed("disk", &"it panicked")).map_err(io::Error::other)
}

/// Runs a compaction and returns whether it succeeded. If not, it logs `failure` with the cause.
async fn compact(core: &Core, failure: &str, work: impl FnOnce() -> io::Result<()> + Send + 'static) -> bool {
    let result = on_own_thread(core, work).await.flatten();
    result.inspect_err(|error| tracing::warn!("{failure}, and that will be tried again: {error}")).is_ok()
}
