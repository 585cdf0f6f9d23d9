//! An index on disk from a 128-bit hash to a serial number, written a whole table at a time.
//!
//! The index is an LSM tree of its own. It takes only whole sorted tables, never single rows, and so needs no journal.
//! Keys are never deleted either: compaction drops those that have expired. It uses `lsm_tree` directly, because fjall
//! would try just one compaction for each table that it is given, and could fall behind for good.

use std::{
    io,
    ops::Range,
    panic::{AssertUnwindSafe, RefUnwindSafe, catch_unwind},
    path::{Path, PathBuf},
    sync::{
        Arc, OnceLock,
        atomic::{AtomicBool, AtomicU32, Ordering},
        mpsc::{self, Receiver, SyncSender},
    },
    thread::{self, JoinHandle},
    time::{Duration, Instant},
};

use lsm_tree::{
    AbstractTree, AnyTree, Cache, Config, Guard, SeqNo, SequenceNumberCounter,
    compaction::{
        Leveled,
        filter::{CompactionFilter, Context, Factory, ItemAccessor, Verdict},
    },
    config::{CompressionPolicy, PartitioningPolicy, PinningPolicy},
};

use super::bloom_filter::BloomFilter;
use crate::{Hash, damage::is_damage, lower_thread_priority, number, tuning::bloom_policy};

const CACHE_BYTES: u64 = 32 << 20;
/// Small, so that no compaction is long.
const TABLE_BYTES: u64 = if cfg!(test) { 4 << 10 } else { 16 << 20 };
/// How many level-0 tables are merged at once. With more, a key is rewritten less often, but looking up a key that
/// exists checks more tables' Bloom filters.
const MERGED_AT_ONCE: u8 = if cfg!(test) { 4 } else { 16 };
/// With more level-0 tables than this, `add_table` waits for compaction, for up to `COMPACTION_LIMIT`.
const MOST_NEW_TABLES: usize = if cfg!(test) { 4 } else { 54 };
const COMPACTION_LIMIT: Duration = Duration::from_secs(600);
/// How long a background thread pauses after a panic. It doubles with each panic in a row.
const PAUSE_AFTER_PANIC: Range<Duration> = Duration::from_millis(100)..Duration::from_secs(4);
const PLACE_BYTES: usize = 12;
/// The key under which [`HashIndex::written_below`] is stored. It sorts before every hash.
const WRITTEN_BELOW: [u8; 1] = [0];

/// The value stored for a hash: the serial number of a row, and a deadline from which the caller works out when it
/// expires.
#[derive(Clone, Copy)]
pub struct Place {
    pub serial: u64,
    pub deadline_seconds: u32,
}

impl Place {
    fn bytes(self) -> [u8; PLACE_BYTES] {
        let mut bytes = [0; PLACE_BYTES];
        bytes[..8].copy_from_slice(&self.serial.to_be_bytes());
        bytes[8..].copy_from_slice(&self.deadline_seconds.to_be_bytes());
        bytes
    }

    fn read(bytes: &[u8]) -> Option<Self> {
        Some(Self { serial: number(bytes), deadline_seconds: u32::from_be_bytes(bytes.get(8..)?.try_into().ok()?) })
    }
}

pub(crate) struct HashIndex {
    shared: Arc<Shared>,
    threads: Vec<(SyncSender<()>, JoinHandle<()>)>,
}

impl HashIndex {
    /// `panics` counts those of the background threads.
    pub fn open(path: PathBuf, panics: Arc<AtomicU32>) -> io::Result<Self> {
        let jobs = [("run-keys:merge", Shared::compact as Job), ("run-keys:bloom", Shared::rebuild_bloom_filter)];
        Self::with_jobs(Shared::open(path, panics)?, &jobs)
    }

    fn with_jobs(shared: Shared, jobs: &[(&str, Job)]) -> io::Result<Self> {
        let mut index = Self { shared: Arc::new(shared), threads: Vec::new() };
        for &(name, job) in jobs {
            let (shared, (wake, wake_ups)) = (Arc::clone(&index.shared), mpsc::sync_channel(1));
            let thread = thread::Builder::new().name(name.to_owned());
            index.threads.push((wake, thread.spawn(move || shared.keep_doing(job, &wake_ups))?));
        }
        Ok(index)
    }

    pub fn find(&self, key: &Hash) -> io::Result<Option<u64>> {
        if self.shared.bloom_filter.may_hold(key) { self.read(key) } else { Ok(None) }
    }

    pub fn written_below(&self) -> io::Result<u64> {
        Ok(self.read(&WRITTEN_BELOW)?.unwrap_or(0))
    }

    fn read(&self, key: &[u8]) -> io::Result<Option<u64>> {
        Ok(self.shared.tree.get(key, SeqNo::MAX).map_err(|error| self.shared.failed(error))?.as_deref().map(number))
    }

    pub fn damage(&self) -> Option<String> {
        self.shared.damage.get().cloned()
    }

    pub fn has_panicked(&self) -> bool {
        self.shared.has_panicked.load(Ordering::Relaxed)
    }

    /// See `RenewableIndex::add_table`.
    pub fn add_table(
        &self,
        places: impl IntoIterator<Item = (Hash, Place)>,
        below: u64,
        is_expired: impl Fn(Place) -> bool + Send + Sync + RefUnwindSafe + 'static,
    ) -> io::Result<()> {
        if let Ok(mut expiry) = self.shared.signals.expiry.lock() {
            *expiry = Some(Arc::new(is_expired));
        }
        let mut places = Vec::from_iter(places);
        places.sort_unstable_by_key(|(key, _)| u128::from_be_bytes(*key));
        self.wait_for_compaction()?;
        let ingest = || {
            let mut table = self.shared.tree.ingestion()?;
            table.write(WRITTEN_BELOW, below.to_be_bytes())?;
            places.iter().try_for_each(|(key, place)| table.write(*key, place.bytes()))?;
            table.finish()
        };
        ingest().map_err(|error| self.shared.failed(error))?;
        self.shared.bloom_filter.add(places.iter().map(|(key, _)| key));
        self.threads.iter().for_each(|(wake, _)| wake.try_send(()).unwrap_or_default());
        Ok(())
    }

    fn wait_for_compaction(&self) -> io::Result<()> {
        let started = Instant::now();
        loop {
            if let Some(failure) = self.shared.failure.get() {
                return Err(io::Error::other(failure.clone()));
            } else if self.shared.tree.l0_run_count() <= MOST_NEW_TABLES {
                return Ok(());
            } else if started.elapsed() > COMPACTION_LIMIT {
                return Err(failed(&self.shared.path, io::Error::other("the disk is too slow to compact it").into()));
            }
            thread::sleep(Duration::from_millis(10));
        }
    }
}

impl Drop for HashIndex {
    /// The folder may be moved or opened again as soon as this returns.
    fn drop(&mut self) {
        self.shared.signals.is_closing.store(true, Ordering::Relaxed);
        for (wake, thread) in self.threads.drain(..) {
            drop(wake);
            let _ = thread.join();
        }
    }
}

/// Says which places a merge may drop.
type Expiry = Arc<dyn Fn(Place) -> bool + Send + Sync + RefUnwindSafe>;

/// State that a running compaction reads.
#[derive(Clone, Default)]
struct Signals {
    /// The expiry test that came with the latest call of `add_table`.
    expiry: Arc<std::sync::Mutex<Option<Expiry>>>,
    is_closing: Arc<AtomicBool>,
}

impl Signals {
    fn check_open(&self) -> io::Result<()> {
        if self.is_closing.load(Ordering::Relaxed) { Err(io::ErrorKind::Interrupted.into()) } else { Ok(()) }
    }
}

impl Factory for Signals {
    fn name(&self) -> &str {
        "expiry"
    }

    fn make_filter(&self, _: &Context) -> Box<dyn CompactionFilter> {
        let expiry = self.expiry.lock().ok().and_then(|expiry| expiry.clone());
        Box::new(MergePass { signals: self.clone(), expiry })
    }
}

/// The filter of one compaction. It drops expired keys, and aborts when the index closes.
struct MergePass {
    signals: Signals,
    expiry: Option<Expiry>,
}

impl CompactionFilter for MergePass {
    fn filter_item(&mut self, item: ItemAccessor<'_>, _: &Context) -> lsm_tree::Result<Verdict> {
        self.signals.check_open()?;
        let place = Place::read(&item.value()?);
        let is_expired = place.zip(self.expiry.as_ref()).is_some_and(|(place, is_expired)| is_expired(place));
        // Destroying a key may uncover an older value of it, but that has expired too.
        Ok(if is_expired { Verdict::Destroy } else { Verdict::Keep })
    }
}

/// The state that the index shares with its background threads.
struct Shared {
    tree: AnyTree,
    changes: SequenceNumberCounter,
    bloom_filter: BloomFilter,
    signals: Signals,
    /// Why a background job stopped. The next `add_table` fails with this error.
    failure: OnceLock<String>,
    damage: OnceLock<String>,
    has_panicked: AtomicBool,
    panics: Arc<AtomicU32>,
    path: PathBuf,
}

/// One step of a background thread. It returns whether it found work to do.
type Job = fn(&Shared) -> lsm_tree::Result<bool>;

impl Shared {
    fn open(path: PathBuf, panics: Arc<AtomicU32>) -> io::Result<Self> {
        let (signals, changes) = (Signals::default(), SequenceNumberCounter::default());
        let tree = Config::new(&path, changes.clone(), SequenceNumberCounter::default())
            .use_cache(Arc::new(Cache::with_capacity_bytes(CACHE_BYTES)))
            .with_compaction_filter_factory(Some(Arc::new(signals.clone())))
            .data_block_compression_policy(CompressionPolicy::disabled())
            .filter_policy(bloom_policy())
            .filter_block_partitioning_policy(PartitioningPolicy::all(true))
            .index_block_partitioning_policy(PartitioningPolicy::all(true))
            .filter_block_pinning_policy(PinningPolicy::all(false))
            .index_block_pinning_policy(PinningPolicy::all(false))
            .open()
            .map_err(|error| failed(&path, error))?;
        changes.fetch_max(tree.get_highest_seqno().map_or(0, |highest| highest + 1));
        let (bloom_filter, failure, damage, has_panicked) = Default::default();
        let shared = Self { tree, changes, bloom_filter, signals, failure, damage, has_panicked, panics, path };
        // An empty index has nothing to read. Left to the thread, which may start late, the first tables would be read.
        if shared.tree.table_count() == 0 {
            shared.rebuild_bloom_filter().map_err(|error| shared.failed(error))?;
        }
        Ok(shared)
    }

    /// Explains an error, and remembers it if it shows damage.
    fn failed(&self, error: lsm_tree::Error) -> io::Error {
        let error = failed(&self.path, error);
        if error.kind() == io::ErrorKind::InvalidData {
            let _ = self.damage.set(error.to_string());
        }
        error
    }

    /// Runs `job` until it finds no work, and again after each wake-up. Wake-ups come by channel, not `unpark`, because
    /// any wait inside the job could consume the unpark.
    fn keep_doing(&self, job: Job, wake_ups: &Receiver<()>) {
        lower_thread_priority();
        let mut pause = PAUSE_AFTER_PANIC.start;
        while self.signals.check_open().is_ok() {
            match catch_unwind(AssertUnwindSafe(|| job(self))) {
                Ok(Ok(true)) => pause = PAUSE_AFTER_PANIC.start,
                Ok(Ok(false)) => wake_ups.recv().unwrap_or_default(),
                Ok(Err(error)) => return drop(self.failure.set(self.failed(error).to_string())),
                Err(_) => {
                    self.has_panicked.store(true, Ordering::Relaxed);
                    self.panics.fetch_add(1, Ordering::Relaxed);
                    let thread = thread::current();
                    tracing::error!("the thread {} crashed, and goes on in {pause:?}", thread.name().unwrap_or("?"));
                    // Closing the index ends the pause, and so does a new table.
                    let _ = wake_ups.recv_timeout(pause);
                    pause = PAUSE_AFTER_PANIC.end.min(2 * pause);
                }
            }
        }
    }

    fn compact(&self) -> lsm_tree::Result<bool> {
        let strategy = Leveled::default().with_table_target_size(TABLE_BYTES).with_l0_threshold(MERGED_AT_ONCE);
        let before = self.changes.get();
        self.tree.compact(Arc::new(strategy), SeqNo::MAX)?;
        Ok(self.changes.get() != before)
    }

    fn rebuild_bloom_filter(&self) -> lsm_tree::Result<bool> {
        if !self.bloom_filter.needs_renewal() {
            return Ok(false);
        }
        self.bloom_filter.renew(self.tree.approximate_len(), |filter| {
            for row in self.tree.iter(SeqNo::MAX, None) {
                self.signals.check_open()?;
                Hash::try_from(&*row.key()?).iter().for_each(|key| filter.add(key));
            }
            Ok::<_, lsm_tree::Error>(())
        })?;
        Ok(true)
    }
}

/// The error's kind is `InvalidData` if, and only if, the index is damaged.
fn failed(path: &Path, error: lsm_tree::Error) -> io::Error {
    let (is_damaged, shown) = (is_damage(&error), path.display());
    match error {
        lsm_tree::Error::Io(cause) if !is_damaged => io::Error::other(format!("the index in {shown} failed: {cause}")),
        _ => io::Error::new(io::ErrorKind::InvalidData, format!("a table in {shown} is damaged")),
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn the_newest_place_stands_across_restarts_and_compaction_drops_only_what_has_expired() {
        let folder = tempfile::tempdir().unwrap();
        let open = || HashIndex::open(folder.path().to_owned(), Arc::default()).unwrap();

        let (serial, [brief, lasting, reused]) = (1 << 40, [[0; 16], [1; 16], [2; 16]]);
        let place = |after, deadline_seconds| Place { serial: serial + after, deadline_seconds };
        open()
            .add_table(vec![(reused, place(1, 9)), (brief, place(2, 4)), (lasting, place(3, 5))], serial + 4, |_| false)
            .unwrap();
        let index = open();
        index.add_table(vec![(reused, place(4, 9))], serial + 5, |place| place.deadline_seconds < 5).unwrap();
        assert_eq!(index.find(&reused).unwrap(), Some(serial + 4));
        index.shared.tree.major_compact(TABLE_BYTES, SeqNo::MAX).unwrap();
        drop(index);

        let index = open();
        assert_eq!(
            [brief, lasting, reused].map(|key| index.find(&key).unwrap()),
            [None, Some(serial + 3), Some(serial + 4)]
        );
        assert_eq!(index.written_below().unwrap(), serial + 5);
    }

    #[test]
    fn compaction_keeps_up_with_tables_that_come_back_to_back_and_leaves_no_old_file() {
        let (folder, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(3));
        let index = HashIndex::open(folder.path().to_owned(), Arc::default()).unwrap();
        let keys: Vec<Hash> = (0..4_000).map(|_| random.random()).collect();
        let mut newest = std::collections::HashMap::new();
        for serial in 1..=40 {
            let some: std::collections::HashSet<_> =
                (0..250).map(|_| keys[random.random_range(0..keys.len())]).collect();
            newest.extend(some.iter().map(|key| (*key, serial)));
            let places = some.into_iter().map(|key| (key, Place { serial, deadline_seconds: 1 }));
            index.add_table(places, serial + 1, |_| false).unwrap();
        }
        assert!(keys.iter().all(|key| index.find(key).unwrap() == newest.get(key).copied()));
        let (tree, started) = (&index.shared.tree, Instant::now());
        while std::fs::read_dir(folder.path().join("tables")).unwrap().count() != tree.table_count() {
            assert!(started.elapsed() < Duration::from_secs(60), "replaced files are left");
            thread::yield_now();
        }
        assert!((1..7).filter(|level| tree.level_table_count(*level) > Some(0)).count() > 1, "one level is too few");
    }

    #[test]
    fn damage_that_a_background_thread_meets_is_remembered_and_fails_add_table() {
        let folder = tempfile::tempdir().unwrap();
        let open = || HashIndex::open(folder.path().to_owned(), Arc::default()).unwrap();
        let some = |serial| (0..200).map(move |byte| ([byte; 16], Place { serial, deadline_seconds: 1 }));
        open().add_table(some(1), 2, |_| false).unwrap();
        let table = std::fs::read_dir(folder.path().join("tables")).unwrap().next().unwrap().unwrap().path();
        let mut bytes = std::fs::read(&table).unwrap();
        bytes[100] ^= 1;
        std::fs::write(&table, bytes).unwrap();

        let index = open();
        let error = (2..20).find_map(|serial| index.add_table(some(serial), serial + 1, |_| false).err()).unwrap();
        assert_eq!(index.damage(), Some(error.to_string()));
    }

    #[test]
    fn a_background_job_that_panics_is_counted_and_run_again_after_a_growing_pause() {
        static RUNS: AtomicU32 = AtomicU32::new(0);
        let job: Job = |_| if RUNS.fetch_add(1, Ordering::SeqCst) < 3 { panic!("injected") } else { Ok(false) };
        let (folder, panics, started) = (tempfile::tempdir().unwrap(), Arc::<AtomicU32>::default(), Instant::now());
        let shared = Shared::open(folder.path().to_owned(), Arc::clone(&panics)).unwrap();
        let index = HashIndex::with_jobs(shared, &[("job", job)]).unwrap();
        while RUNS.load(Ordering::SeqCst) < 4 {
            assert!(started.elapsed() < Duration::from_secs(60), "the job was not run again");
            thread::sleep(Duration::from_millis(10));
        }
        assert!(started.elapsed() >= Duration::from_millis(100 + 200 + 400));
        assert_eq!((panics.load(Ordering::Relaxed), index.has_panicked(), index.damage()), (3, true, None));
    }
}
