//! One open fjall database, with the backlog in front of it and the upkeep of its files.

mod backlog;
mod recent;
mod reclaim;
pub mod scrub;

use std::{
    io,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
};

use fjall::{Database, Keyspace, PersistMode};

pub(crate) use self::backlog::Unwritten;
use self::{backlog::Backlog, recent::RecentRows};
use crate::{
    RenewableIndex, Space,
    damage::{Unusable, check_database, find_damaged_table, is_damage, is_io_damage, mark_journals},
    deferred_deletes::DeferredDeletes,
    journals::Journals,
    throttle::Throttle,
    tuning::{CACHE_BYTES, JOURNAL_BYTES, WORKERS, options},
};

/// One generation of the store. Installing a snapshot makes the next.
pub struct Db {
    /// One for each space.
    deferred_deletes: [DeferredDeletes; Space::ALL.len()],
    spaces: Vec<Keyspace>,
    database: Database,
    pub hash_index: RenewableIndex,
    pub journals: Journals,
    backlog: Backlog,
    pub(crate) recent: RecentRows,
    /// What the search for a damaged table found. It is made once, since any cause for it stops the node.
    damage: OnceLock<Option<String>>,
    pub(crate) throttle: Throttle,
    pub(crate) path: PathBuf,
}

impl Db {
    pub(crate) fn create(path: PathBuf) -> io::Result<Self> {
        Self::start(path, RenewableIndex::create)
    }

    pub(crate) fn open(path: PathBuf) -> io::Result<Self> {
        check_database(&path)?;
        Self::start(path, RenewableIndex::open)
    }

    fn start(path: PathBuf, index: fn(PathBuf) -> io::Result<RenewableIndex>) -> io::Result<Self> {
        let throttle = Throttle::default();
        let open = || {
            let throttle = Arc::new(throttle.clone());
            let database = Database::builder(&path)
                .cache_size(CACHE_BYTES)
                .max_journaling_size(JOURNAL_BYTES)
                .manual_journal_persist(true)
                .worker_threads(WORKERS)
                .with_compaction_filter_factories(Arc::new(move |name| {
                    (name == Space::Runs.name()).then(|| Arc::clone(&throttle) as _)
                }))
                .open()?;
            let spaces = Space::ALL.iter().map(|&space| database.keyspace(space.name(), || options(space)));
            fjall::Result::Ok((spaces.collect::<Result<_, _>>()?, database))
        };
        let (spaces, database) = open().map_err(|error| failed(&path, error))?;
        Ok(Self {
            deferred_deletes: Default::default(),
            spaces,
            database,
            hash_index: index(path.join("run-keys"))?,
            journals: Journals::new(path.clone()),
            backlog: Backlog::default(),
            recent: RecentRows::default(),
            damage: OnceLock::new(),
            throttle,
            path,
        })
    }

    pub(crate) fn space(&self, space: Space) -> &Keyspace {
        &self.spaces[space as usize]
    }

    /// Deletes the files that compactions have replaced. Call it a few times a second. After a large compaction it
    /// blocks until all the old files are gone.
    pub fn delete_replaced_files(&self) {
        self.deferred_deletes
            .iter()
            .zip(&self.spaces)
            .for_each(|(deferred_deletes, space)| deferred_deletes.clear_away(&space.tree));
    }

    pub fn sync(&self) -> io::Result<()> {
        self.write_backlog()?;
        self.database.persist(PersistMode::SyncAll).map_err(|error| self.failed(error))?;
        // A missing marker only leaves one check unmade.
        let _ = mark_journals(&self.path);
        Ok(())
    }

    /// The damage that a read or a compaction has met, with its remedy. The node must then stop. It never blocks.
    pub fn damage(&self) -> Option<String> {
        self.damage.get()?.clone()
    }

    /// How often the index's background threads have panicked since the last call. They go on after a pause.
    pub fn take_background_failures(&self) -> u32 {
        self.hash_index.take_panics()
    }

    pub(crate) fn failed(&self, error: fjall::Error) -> io::Error {
        self.failed_in(&Space::ALL, error)
    }

    /// Explains an error. If damage may be its cause, this reads the tables of `spaces` to find the file.
    pub(crate) fn failed_in(&self, spaces: &[Space], error: fjall::Error) -> io::Error {
        let search = || {
            let found = find_damaged_table(spaces.iter().map(|space| &self.space(*space).tree));
            found.or_else(|| damage_shown_by(&self.path, &error)).map(|damage| io::Error::from(damage).to_string())
        };
        // fjall does not say what poisoned it: a full disk, or a compaction that read a damaged block.
        let may_be_damage = matches!(error, fjall::Error::Poisoned) || damage_shown_by(&self.path, &error).is_some();
        let damage = if may_be_damage { self.damage.get_or_init(search).clone() } else { None };
        damage.map_or_else(|| failed(&self.path, error), io::Error::other)
    }
}

fn damage_shown_by(path: &Path, error: &fjall::Error) -> Option<Unusable> {
    let is_damaged = match error {
        fjall::Error::Io(error) => is_io_damage(error),
        fjall::Error::Storage(error) => is_damage(error),
        fjall::Error::Poisoned | fjall::Error::Locked => false,
        _ => true,
    };
    is_damaged.then(|| Unusable::damaged(path, "one of its files is not as it was written"))
}

fn failed(path: &Path, error: fjall::Error) -> io::Error {
    if let Some(damage) = damage_shown_by(path, &error) {
        return damage.into();
    }
    let cause = match error {
        fjall::Error::Io(error) | fjall::Error::Storage(fjall::LsmError::Io(error)) => error.to_string(),
        fjall::Error::Locked => "another process is using it".to_owned(),
        _ => "an earlier write failed; the disk may be full".to_owned(),
    };
    io::Error::other(format!("the store in {} failed: {cause}", path.display()))
}
