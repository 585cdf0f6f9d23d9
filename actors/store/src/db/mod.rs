//! One open fjall database and its segments, with the backlog in front of them and the upkeep of their files.

mod backlog;
mod poisoning;
mod recent;
mod reclaim;
pub mod scrub;
mod segment_upkeep;

use std::{
    io,
    path::{Path, PathBuf},
    sync::OnceLock,
};

use fjall::{Database, Keyspace, PersistMode};

pub(crate) use self::backlog::Unwritten;
use self::{backlog::Backlog, recent::RecentRows, segment_upkeep::Claims};
pub use self::{poisoning::note_logged_error, segment_upkeep::Rewrite};
use crate::{
    NO_SEGMENTS, RenewableIndex, Space,
    damage::{Unusable, check_database, find_damaged_table, is_damage, is_io_damage, mark_journals},
    segments::{Folder, Manifest},
    tuning::{CACHE_BYTES, JOURNAL_BYTES, WORKERS, options},
};

/// One generation of the store. Installing a snapshot makes the next.
pub struct Db {
    spaces: Vec<Keyspace>,
    database: Database,
    /// The run keys of pins from before segments.
    pub hash_index: RenewableIndex,
    pub(crate) folder: Folder,
    claims: Claims,
    backlog: Backlog,
    pub(crate) recent: RecentRows,
    /// What the search for a damaged table found. It is made once, since any cause for it stops the node.
    damage: OnceLock<Option<String>>,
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
        let open = || {
            let database = Database::builder(&path)
                .cache_size(CACHE_BYTES)
                .max_journaling_size(JOURNAL_BYTES)
                .manual_journal_persist(true)
                .worker_threads(WORKERS)
                .open()?;
            let spaces = Space::KEYSPACES.iter().map(|&space| database.keyspace(space.name(), || options(space)));
            fjall::Result::Ok((spaces.collect::<Result<_, _>>()?, database))
        };
        let (spaces, database) = open().map_err(|error| failed(&path, error))?;
        let mut db = Self {
            spaces,
            database,
            hash_index: index(path.join("run-keys"))?,
            folder: Folder::of_store(&path),
            claims: Claims::default(),
            backlog: Backlog::new(Default::default(), NO_SEGMENTS),
            recent: RecentRows::default(),
            damage: OnceLock::new(),
            path,
        };
        let manifest = db.space(Space::Catalog).get(Manifest::KEY).map_err(|error| db.failed(error))?;
        let manifest = manifest.as_deref().map(Manifest::decode).transpose()?;
        let Manifest { floor, files } = manifest.unwrap_or(Manifest { floor: NO_SEGMENTS, files: Vec::new() });
        db.backlog = Backlog::new(db.folder.open_all(&files)?.into(), floor);
        Ok(db)
    }

    /// Only for one of [`Space::KEYSPACES`].
    pub(crate) fn space(&self, space: Space) -> &Keyspace {
        &self.spaces[space as usize]
    }

    /// Notes where a new journal of fjall's begins, so that its loss would be noticed. Call it a few times a second.
    pub fn mark_journals(&self) {
        // A missing marker only leaves one check unmade.
        let _ = mark_journals(&self.path);
    }

    pub fn sync(&self) -> io::Result<()> {
        self.write_backlog()?;
        self.sync_written()
    }

    /// Makes durable all but the backlog.
    pub fn sync_written(&self) -> io::Result<()> {
        self.database.persist(PersistMode::SyncAll).map_err(|error| self.failed(error))?;
        self.mark_journals();
        Ok(())
    }

    /// The damage that a read or a compaction has met, with its remedy. The node must then stop. It never blocks.
    pub fn damage(&self) -> Option<String> {
        self.damage.get().cloned().flatten().or_else(|| self.folder.damage.get().cloned())
    }

    /// How often the index's background threads have panicked since the last call. They go on after a pause.
    pub fn take_background_failures(&self) -> u32 {
        self.hash_index.take_panics()
    }

    pub(crate) fn failed(&self, error: fjall::Error) -> io::Error {
        self.failed_in(&Space::KEYSPACES, error)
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
        _ => poisoning::cause(),
    };
    io::Error::other(format!("the store in {} failed: {cause}", path.display()))
}
