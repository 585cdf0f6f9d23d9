//! Looks after the disk: refuses new runs before it fills, so that reads and rollbacks keep working, evens out writes,
//! and takes back what deleted rows hold.

use std::{
    io,
    path::PathBuf,
    sync::atomic::{AtomicBool, Ordering},
    time::{Duration, Instant},
};

use opentelemetry::{global, metrics::Gauge};
use pinion_schemas::Error;

use crate::{machine::Live, store::Db};

const CHECK_EVERY: Duration = Duration::from_millis(250);
/// Entries that are written together share a wake-up, and a row that several of them change is written once.
const GATHERING: Duration = Duration::from_millis(10);
const RECLAIM_EVERY: Duration = Duration::from_secs(5);
/// A round that fails or frees nothing, as while a backup reads, must not keep the disk busy.
const REST_FOR_EACH_OF_WORK: u32 = 4;

pub(super) async fn write_backlog(live: &Live) {
    loop {
        live.has_backlog.notified().await;
        tokio::time::sleep(GATHERING).await;
        // A failure stops the node at the next entry.
        let _ = with_store(live, Db::write_backlog).await;
    }
}

pub(super) async fn tend_journals(live: &Live) {
    loop {
        tokio::time::sleep(CHECK_EVERY).await;
        let _ = with_store(live, |db| db.journals.tend()).await;
    }
}

pub(super) async fn clear_leftovers(live: &Live) {
    loop {
        tokio::time::sleep(CHECK_EVERY).await;
        let db = live.store.db();
        let _ = on_own_thread(move || db.clear_leftovers()).await;
    }
}

/// Apart from reclaiming, since a long reclaim is one cause of crowding.
pub(super) async fn keep_room_for_writes(live: &Live) {
    loop {
        tokio::time::sleep(CHECK_EVERY).await;
        let db = live.store.db();
        if let Some(space) = with_store(live, Db::crowded_space).await.flatten()
            && !compact("new tables were not merged", move || db.make_room(space)).await
        {
            tokio::time::sleep(RECLAIM_EVERY).await;
        }
    }
}

/// Even a look at the store's tables waits while a flush or a compaction ends.
async fn with_store<T: Send + 'static>(live: &Live, work: impl FnOnce(&Db) -> T + Send + 'static) -> Option<T> {
    let db = live.store.db();
    tokio::task::spawn_blocking(move || work(&db)).await.ok()
}

/// Not on one of the runtime's threads, for which a stopping node would wait.
async fn on_own_thread<T: Send + 'static>(work: impl FnOnce() -> T + Send + 'static) -> io::Result<T> {
    let (done, result) = tokio::sync::oneshot::channel();
    std::thread::Builder::new().name("reclaim".to_owned()).spawn(move || done.send(work()))?;
    result.await.map_err(io::Error::other)
}

/// It says whether the work succeeded.
async fn compact(failure: &str, work: impl FnOnce() -> io::Result<()> + Send + 'static) -> bool {
    let result = on_own_thread(work).await.flatten();
    result.inspect_err(|error| tracing::warn!("{failure}, and that will be tried again: {error}")).is_ok()
}

pub(super) struct DiskGuard {
    path: PathBuf,
    min_free_bytes: u64,
    is_low: AtomicBool,
    free_bytes: Gauge<u64>,
}

impl DiskGuard {
    pub fn new(path: PathBuf, min_free_bytes: u64) -> Self {
        let meter = global::meter("pinion");
        let gauge = meter.u64_gauge("pinion.disk.free_bytes");
        let free_bytes = gauge.with_description("Free space under the data directory").build();
        let guard = Self { path, min_free_bytes, is_low: AtomicBool::new(false), free_bytes };
        guard.measure();
        guard
    }

    pub fn check(&self) -> Result<(), Error> {
        if !self.is_low.load(Ordering::Relaxed) {
            return Ok(());
        }
        let message = format!(
            "a node has less than {} bytes of disk free, so new runs are refused; free some",
            self.min_free_bytes
        );
        Err(Error::unavailable(message).with("reason", "disk-low"))
    }

    pub async fn run(&self) {
        loop {
            tokio::time::sleep(CHECK_EVERY).await;
            self.measure();
        }
    }

    pub async fn reclaim(&self, live: &Live) {
        loop {
            let (db, started) = (live.store.db(), Instant::now());
            // Half the reserve may be used, or a node that is low could never free anything.
            let spare_bytes = fs4::available_space(&self.path).unwrap_or(0).saturating_sub(self.min_free_bytes / 2);
            if let Some(space) = with_store(live, Db::tangled_space).await.flatten() {
                compact("overlapping tables were not merged", move || db.mend(space)).await;
            } else if let Some(space) = with_store(live, move |db| db.wasteful_space(spare_bytes)).await.flatten() {
                compact("the disk of deleted rows was not freed", move || db.reclaim(space)).await;
            } else {
                drop(db);
            }
            tokio::time::sleep(RECLAIM_EVERY + REST_FOR_EACH_OF_WORK * started.elapsed()).await;
        }
    }

    fn measure(&self) {
        let Ok(free) = fs4::available_space(&self.path) else { return };
        self.free_bytes.record(free, &[]);
        let (is_low, shown) = (free < self.min_free_bytes, self.path.display());
        match (self.is_low.swap(is_low, Ordering::Relaxed), is_low) {
            (false, true) => tracing::error!("only {free} bytes are free under {shown}; refusing new runs"),
            (true, false) => tracing::info!("there is room under {shown} again; taking new runs"),
            _ => {}
        }
    }
}
