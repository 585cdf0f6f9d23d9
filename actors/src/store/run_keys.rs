//! The files of the index by run key.
//!
//! They are a database of their own, which takes whole sorted tables and never single rows. So nothing that is done to
//! them holds up the store's journal, and no key is written twice or deleted: compaction drops those that have expired.

use std::{
    io,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
    time::{Duration, Instant},
};

use fjall::{
    Database, Keyspace,
    compaction::filter::{CompactionFilter, CompactionFilterResult, Context, Factory, ItemAccessor, Verdict},
};
use pinion_schemas::RunId;

use super::{Hash, Space, WORKERS, failed, number, options};

const CACHE_BYTES: u64 = 64 << 20;
/// Each adds to the cost of every look-up until it is compacted.
const MOST_NEW_TABLES: usize = 16;
const COMPACTION_LIMIT: Duration = Duration::from_secs(600);
/// Sorts before every hash.
const FILED_BELOW: [u8; 1] = [0];

/// The pin that a run key was last given.
#[derive(Clone, Copy)]
pub(crate) struct Place {
    pub serial: u64,
    pub deadline_seconds: u32,
}

impl Place {
    fn bytes(self) -> [u8; 12] {
        let mut bytes = [0; 12];
        bytes[..8].copy_from_slice(&self.serial.to_be_bytes());
        bytes[8..].copy_from_slice(&self.deadline_seconds.to_be_bytes());
        bytes
    }

    fn latest_end(bytes: &[u8]) -> Option<u64> {
        let seconds = u32::from_be_bytes(bytes.get(8..)?.try_into().ok()?);
        Some(RunId::new(number(bytes), 0).started_at().0 + 1_000 * u64::from(seconds))
    }
}

/// A watermark that the store has on disk, so that no replay of the log can want a pin that ended before it.
#[derive(Clone, Default)]
struct Expiry(Arc<AtomicU64>);

impl Factory for Expiry {
    fn name(&self) -> &str {
        "expiry"
    }

    fn make_filter(&self, _: &Context) -> Box<dyn CompactionFilter> {
        // This is the only code of ours that runs on the threads that compact.
        give_way_to_requests();
        Box::new(self.clone())
    }
}

impl CompactionFilter for Expiry {
    fn filter_item(&mut self, item: ItemAccessor<'_>, _: &Context) -> CompactionFilterResult {
        let is_expired = Place::latest_end(&item.value()?).is_some_and(|end| end < self.0.load(Ordering::Relaxed));
        // This may uncover an earlier pin of the key, which has expired too.
        Ok(if is_expired { Verdict::Destroy } else { Verdict::Keep })
    }
}

/// Lowers the calling thread's priority. Other systems have one only for the whole process.
fn give_way_to_requests() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::setpriority_process(None, 10);
}

pub(crate) struct KeyFiles {
    keys: Keyspace,
    _database: Database,
    expiry: Expiry,
    path: PathBuf,
}

impl KeyFiles {
    pub(super) fn open(path: PathBuf) -> io::Result<Self> {
        let expiry = Expiry::default();
        let filter: Arc<dyn Factory> = Arc::new(expiry.clone());
        let database = Database::builder(&path)
            .cache_size(CACHE_BYTES)
            .worker_threads(WORKERS)
            .with_compaction_filter_factories(Arc::new(move |_| Some(Arc::clone(&filter))))
            .open()
            .map_err(|error| failed(&path, error))?;
        let keys = database.keyspace("keys", || options(Space::Lookups)).map_err(|error| failed(&path, error))?;
        Ok(Self { keys, _database: database, expiry, path })
    }

    pub fn find(&self, key: &Hash) -> io::Result<Option<u64>> {
        self.read(key)
    }

    /// The keys of all pins before this serial are here.
    pub fn filed_below(&self) -> io::Result<u64> {
        Ok(self.read(&FILED_BELOW)?.unwrap_or(0))
    }

    fn read(&self, key: &[u8]) -> io::Result<Option<u64>> {
        Ok(self.keys.get(key).map_err(|error| failed(&self.path, error))?.map(|value| number(&value)))
    }

    /// Durably, all or none. The store must have on disk the pins before `below`, and `watermark`.
    /// It leaves the calling thread at a low priority.
    pub fn file(&self, mut places: Vec<(Hash, Place)>, below: u64, watermark: u64) -> io::Result<()> {
        give_way_to_requests();
        self.expiry.0.store(watermark, Ordering::Relaxed);
        places.sort_unstable_by_key(|(key, _)| u128::from_be_bytes(*key));
        self.wait_for_compaction()?;
        let ingest = || {
            let mut table = self.keys.start_ingestion()?;
            table.write(FILED_BELOW, below.to_be_bytes())?;
            places.into_iter().try_for_each(|(key, place)| table.write(key, place.bytes()))?;
            table.finish()
        };
        ingest().map_err(|error| failed(&self.path, error))
    }

    fn wait_for_compaction(&self) -> io::Result<()> {
        let started = Instant::now();
        while self.keys.l0_table_count() > MOST_NEW_TABLES {
            if started.elapsed() > COMPACTION_LIMIT {
                return Err(failed(
                    &self.path,
                    io::Error::other("compaction has stopped; the disk may be full").into(),
                ));
            }
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_newest_place_stands_across_restarts_and_compaction_drops_only_what_has_expired() {
        let folder = tempfile::tempdir().unwrap();
        let open = || KeyFiles::open(folder.path().to_owned()).unwrap();
        let now = 1_800_000_000_000;
        let (serial, [brief, lasting, reused]) = (RunId::first_serial_at(now), [[0; 16], [1; 16], [2; 16]]);
        let place = |after, deadline_seconds| Place { serial: serial + after, deadline_seconds };
        open().file(vec![(reused, place(1, 9)), (brief, place(2, 4)), (lasting, place(3, 5))], serial + 4, 0).unwrap();
        let files = open();
        files.file(vec![(reused, place(4, 9))], serial + 5, now + 5_000).unwrap();
        assert_eq!(files.find(&reused).unwrap(), Some(serial + 4));
        files.keys.major_compact().unwrap();
        drop(files);

        let files = open();
        assert_eq!(
            [brief, lasting, reused].map(|key| files.find(&key).unwrap()),
            [None, Some(serial + 3), Some(serial + 4)]
        );
        assert_eq!(files.filed_below().unwrap(), serial + 5);
    }
}
