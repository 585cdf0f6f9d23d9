//! The state on disk. It is never synced on the hot path: after a crash the Raft log rebuilds its tail.

mod backlog;
pub(crate) mod block;
mod export;
mod journals;
mod keys;
mod leftovers;
mod overlay;
mod pacing;
mod reclaim;
mod rests;
mod rows;
mod run_keys;
pub(crate) mod serials;
mod sieve;

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::Arc,
};

use fjall::{
    CompressionType, Database, Keyspace, KeyspaceCreateOptions, PersistMode,
    compaction::Leveled,
    config::{
        BloomConstructionPolicy, CompressionPolicy, FilterPolicy, FilterPolicyEntry, PartitioningPolicy, PinningPolicy,
    },
};
use parking_lot::RwLock;

use self::{backlog::Backlog, journals::Journals, leftovers::Leftovers, rests::Traffic};
pub(crate) use self::{
    export::{Export, Import},
    keys::{AGENT, API_KEY, Hash, Key, Space, number},
    rows::{Rows, Snapshot, Transaction, decode, encode, encode_compact},
    run_keys::{KeyFiles, Place},
};

const CACHE_BYTES: u64 = 48 << 20;
/// The least that fjall allows. It bounds what a restart must replay.
const JOURNAL_BYTES: u64 = 64 << 20;
const MEMTABLE_BYTES: u64 = 8 << 20;
/// The log waits while the disk syncs or deletes a table. And once runs expire, the newest writes span all keys, so each
/// compaction of them rewrites the whole next level, which holds four tables.
const RUNS_TABLE_BYTES: u64 = pacing::STEP_BYTES;
/// fjall's first worker spins on compaction requests while all the others are busy, so have spare ones.
const WORKERS: usize = 4;
const GENERATION: &str = "store-";
const STAGING: &str = "store-incoming";

/// One generation of the store. Installing a snapshot makes the next.
pub(crate) struct Db {
    /// Of each space.
    leftovers: [Leftovers; Space::ALL.len()],
    spaces: Vec<Keyspace>,
    database: Database,
    pub run_keys: KeyFiles,
    pub journals: Journals,
    backlog: Backlog,
    traffic: Traffic,
    path: PathBuf,
}

impl Db {
    fn open(path: PathBuf) -> io::Result<Self> {
        let traffic = Traffic::default();
        let open = || {
            let rests = Arc::new(traffic.clone());
            let database = Database::builder(&path)
                .cache_size(CACHE_BYTES)
                .max_journaling_size(JOURNAL_BYTES)
                .manual_journal_persist(true)
                .worker_threads(WORKERS)
                .with_compaction_filter_factories(Arc::new(move |name| {
                    (name == Space::Runs.name()).then(|| Arc::clone(&rests) as _)
                }))
                .open()?;
            let spaces = Space::ALL.iter().map(|&space| database.keyspace(space.name(), || options(space)));
            fjall::Result::Ok((spaces.collect::<Result<_, _>>()?, database))
        };
        let (spaces, database) = open().map_err(|error| failed(&path, error))?;
        Ok(Self {
            leftovers: Default::default(),
            spaces,
            database,
            run_keys: KeyFiles::open(path.join("run-keys"))?,
            journals: Journals::new(path.clone()),
            backlog: Backlog::default(),
            traffic,
            path,
        })
    }

    fn space(&self, space: Space) -> &Keyspace {
        &self.spaces[space as usize]
    }

    /// Call it a few times a second. After a large compaction it takes as long as deleting the old files does.
    pub fn clear_leftovers(&self) {
        self.leftovers.iter().zip(&self.spaces).for_each(|(leftovers, space)| leftovers.tend(&space.tree));
    }

    pub fn sync(&self) -> io::Result<()> {
        self.write_backlog()?;
        self.database.persist(PersistMode::SyncAll).map_err(|error| self.failed(error))
    }

    fn failed(&self, error: fjall::Error) -> io::Error {
        failed(&self.path, error)
    }
}

fn failed(path: &Path, error: fjall::Error) -> io::Error {
    let cause = match error {
        fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error)) => error.to_string(),
        fjall::Error::Poisoned => "an earlier write failed; the disk may be full".to_owned(),
        other => other.to_string(),
    };
    io::Error::other(format!("the store in {} failed: {cause}", path.display()))
}

/// Lowers the calling thread's priority. Other systems have one only for the whole process.
fn give_way_to_requests() {
    #[cfg(target_os = "linux")]
    let _ = rustix::process::setpriority_process(None, 10);
}

fn bloom() -> FilterPolicy {
    FilterPolicy::all(FilterPolicyEntry::Bloom(BloomConstructionPolicy::BitsPerKey(12.0)))
}

fn options(space: Space) -> KeyspaceCreateOptions {
    let options = KeyspaceCreateOptions::default()
        .max_memtable_size(MEMTABLE_BYTES)
        .data_block_compression_policy(CompressionPolicy::all(CompressionType::Lz4))
        // Nothing that grows with the data stays in memory; it all goes through the bounded cache.
        .index_block_pinning_policy(PinningPolicy::new([true, false]))
        .filter_block_pinning_policy(PinningPolicy::new([true, false]))
        .index_block_partitioning_policy(PartitioningPolicy::new([false, true]));
    match space {
        // Nearly every look-up misses, and hashes do not compress.
        Space::Lookups => options
            .max_memtable_size(2 * MEMTABLE_BYTES)
            .filter_policy(bloom())
            // A whole filter of megabytes soon fits no shard of the cache, and is then read again for each look-up.
            .filter_block_partitioning_policy(PartitioningPolicy::new([false, true]))
            .data_block_compression_policy(CompressionPolicy::all(CompressionType::None)),
        // Read by range, or by keys that tell the tables apart already.
        Space::Runs => options
            .filter_policy(FilterPolicy::disabled())
            .compaction_strategy(Arc::new(Leveled::default().with_table_target_size(RUNS_TABLE_BYTES))),
        Space::Steps | Space::Indexes => options.filter_policy(FilterPolicy::disabled()),
        Space::Catalog | Space::Documents | Space::Queues => options.filter_policy(bloom()),
    }
}

pub(crate) struct Store {
    directory: PathBuf,
    current: RwLock<(u64, Arc<Db>)>,
}

impl Store {
    /// Opens the newest generation, and clears away what a crash left of others.
    pub fn open(directory: &Path) -> io::Result<Self> {
        let mut generations = Vec::new();
        for entry in fs::read_dir(directory)? {
            let name = entry?.file_name();
            generations.extend(name.to_str().and_then(|name| name.strip_prefix(GENERATION)?.parse::<u64>().ok()));
        }
        generations.sort_unstable();
        let staging = directory.join(STAGING);
        remove(&staging)?;
        if generations.is_empty() {
            // fjall can neither open nor make again a store that a crash left half made.
            Db::open(staging.clone())?.sync()?;
            fs::rename(&staging, generation(directory, 1))?;
        }
        let newest = generations.pop().unwrap_or(1);
        let db = Db::open(generation(directory, newest))?;
        pinion_raft::sync_directory(directory)?;
        generations.into_iter().try_for_each(|old| remove(&generation(directory, old)))?;
        Ok(Self { directory: directory.to_owned(), current: RwLock::new((newest, Arc::new(db))) })
    }

    pub fn db(&self) -> Arc<Db> {
        Arc::clone(&self.current.read().1)
    }

    pub fn snapshot(&self) -> Snapshot {
        Snapshot::new(self.db())
    }

    /// Loads an export beside the present state, and switches to it only once it is whole and durable.
    pub fn install(&self, export: &mut dyn io::Read) -> io::Result<()> {
        let staging = self.directory.join(STAGING);
        remove(&staging)?;
        if let Err(error) = Db::open(staging.clone()).and_then(|db| export::load(export, &db)) {
            let _ = remove(&staging);
            return Err(error);
        }
        let next = self.current.read().0 + 1;
        let path = generation(&self.directory, next);
        fs::rename(&staging, &path)?;
        pinion_raft::sync_directory(&self.directory)?;
        let new = Arc::new(Db::open(path)?);
        let (_, mut old) = std::mem::replace(&mut *self.current.write(), (next, new));
        // Readers may hold the old generation a little longer. If they outlast this, the next start removes it.
        std::thread::spawn(move || {
            for _ in 0..600 {
                match Arc::try_unwrap(old) {
                    Ok(db) => {
                        let path = db.path.clone();
                        drop(db);
                        return drop(remove(&path));
                    }
                    Err(held) => old = held,
                }
                std::thread::sleep(std::time::Duration::from_millis(100));
            }
        });
        Ok(())
    }
}

fn generation(directory: &Path, number: u64) -> PathBuf {
    directory.join(format!("{GENERATION}{number}"))
}

fn remove(path: &Path) -> io::Result<()> {
    match fs::remove_dir_all(path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => Err(error),
        _ => Ok(()),
    }
}
