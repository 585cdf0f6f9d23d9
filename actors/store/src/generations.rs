//! The store as a whole. Installing a snapshot builds a new database beside the present one, and then switches to it.

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::{Arc, Weak},
};

use parking_lot::{Mutex, RwLock};

use crate::{Db, Snapshot, export, segments::sync_directory};

const GENERATION: &str = "store-";
const STAGING: &str = "store-incoming";

pub struct Store {
    directory: PathBuf,
    current: RwLock<(u64, Arc<Db>)>,
    /// It lives as long as the [`Staged`] that has the folder.
    staging: Mutex<Option<Weak<Path>>>,
}

/// A whole and durable database beside the present one. Dropping it deletes it.
pub struct Staged(Arc<Path>);

impl Drop for Staged {
    fn drop(&mut self) {
        let _ = remove(&self.0);
    }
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
            // Create it under another name first: fjall can neither open nor recreate a database that a crash left half
            // made.
            Db::create(staging.clone())?.sync()?;
            fs::rename(&staging, generation(directory, 1))?;
        }
        let newest = generations.pop().unwrap_or(1);
        let db = Db::open(generation(directory, newest))?;
        sync_directory(directory)?;
        generations.into_iter().try_for_each(|old| remove(&generation(directory, old)))?;
        Ok(Self {
            directory: directory.to_owned(),
            current: RwLock::new((newest, Arc::new(db))),
            staging: Mutex::default(),
        })
    }

    pub fn db(&self) -> Arc<Db> {
        Arc::clone(&self.current.read().1)
    }

    pub fn snapshot(&self) -> Snapshot {
        Snapshot::new(self.db())
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    /// Loads an export beside the present state, which stays in use. The files of any segments that it only names must be
    /// in `incoming`. `prepare` adds what is derived from the keyspaces; it sees no segment, and must not keep the database.
    pub fn stage(
        &self,
        export: &mut dyn io::Read,
        incoming: &Path,
        prepare: impl FnOnce(Arc<Db>) -> io::Result<()>,
    ) -> io::Result<Staged> {
        let staged = {
            let mut staging = self.staging.lock();
            if staging.as_ref().is_some_and(|earlier| earlier.strong_count() > 0) {
                return Err(io::Error::other("an earlier snapshot is still being installed"));
            }
            let staged = Staged(self.directory.join(STAGING).into());
            *staging = Some(Arc::downgrade(&staged.0));
            staged
        };
        remove(&staged.0)?;
        let db = Arc::new(Db::create(staged.0.to_path_buf())?);
        export::load(export, incoming, &db)?;
        prepare(db)?;
        Ok(staged)
    }

    pub fn switch_to(&self, staged: Staged) -> io::Result<()> {
        let next = self.current.read().0 + 1;
        let path = generation(&self.directory, next);
        fs::rename(&staged.0, &path)?;
        sync_directory(&self.directory)?;
        let new = Arc::new(Db::open(path)?);
        let (_, mut old) = std::mem::replace(&mut *self.current.write(), (next, new));
        // A reader or a merge may hold the old generation longer. If one outlasts a day, the next start removes it.
        std::thread::spawn(move || {
            for _ in 0..864_000 {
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
