//! The store's background work: writing its backlog, syncing its journals, merging tables, and freeing disk space.

use std::{
    io,
    time::{Duration, Instant},
};

use pinion_store::{Db, scrub};

use crate::{core::Core, disk::CHECK_EVERY};

/// How long entries collect before the backlog is written. They then share one wake-up, and a row that several of them
/// change is written once.
const BACKLOG_DELAY: Duration = Duration::from_millis(10);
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
            tend_journals(core),
            delete_replaced_files(core),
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
        let spare_bytes = core.disk.spare_bytes();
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
        tokio::time::sleep(BACKLOG_DELAY).await;
        // A failure stops the node at the next entry.
        let _ = with_store(core, Db::write_backlog).await;
    }
}

async fn tend_journals(core: &Core) {
    loop {
        tokio::time::sleep(CHECK_EVERY).await;
        let _ = with_store(core, |db| db.journals.tend()).await;
    }
}

async fn delete_replaced_files(core: &Core) {
    loop {
        tokio::time::sleep(CHECK_EVERY).await;
        let db = core.replica.store.db();
        let _ = on_own_thread(core, move || db.delete_replaced_files()).await;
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
