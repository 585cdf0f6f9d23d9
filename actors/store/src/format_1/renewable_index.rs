//! The hash index as its user sees it: one that can be thrown away and begun again while the store stays open.

use std::{
    fs, io,
    panic::RefUnwindSafe,
    path::PathBuf,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
};

use parking_lot::RwLock;

use super::hash_index::{HashIndex, Place};
use crate::{
    Hash,
    damage::{Unusable, check_trees},
};

/// An index on disk from a hash to a serial number. It is derived from the rows, so damage costs only the time to fill
/// it again.
pub struct RenewableIndex {
    /// Absent only if it could not be opened again.
    open: RwLock<Option<HashIndex>>,
    panics: Arc<AtomicU32>,
    path: PathBuf,
}

impl RenewableIndex {
    pub(crate) fn create(path: PathBuf) -> io::Result<Self> {
        let index = Self::closed(path);
        index.reopen().map(|()| index)
    }

    /// Opens the index, or an empty one in its place if it is damaged.
    pub(crate) fn open(path: PathBuf) -> io::Result<Self> {
        let index = Self::closed(path);
        match check_trees(std::slice::from_ref(&index.path)) {
            // A large table may have a damaged block that only opening it reads.
            Ok(_) => index.reopen().or_else(|error| match error.kind() {
                io::ErrorKind::InvalidData => index.clear(&error.to_string()),
                _ => Err(error),
            })?,
            Err(Unusable::Damaged(what)) => index.clear(&what)?,
            Err(Unusable::Unreadable(error)) => return Err(error),
        }
        Ok(index)
    }

    fn closed(path: PathBuf) -> Self {
        Self { open: RwLock::default(), panics: Arc::default(), path }
    }

    pub fn find(&self, key: &Hash) -> io::Result<Option<u64>> {
        self.with(|index| index.find(key))
    }

    /// The index has the hashes of all serial numbers below this one.
    pub fn written_below(&self) -> io::Result<u64> {
        self.with(HashIndex::written_below)
    }

    /// Adds one table, durably and atomically, and sets [`Self::written_below`] to `below`. From now on, compactions
    /// drop the places for which `is_expired` holds.
    pub fn add_table(
        &self,
        places: impl IntoIterator<Item = (Hash, Place)>,
        below: u64,
        is_expired: impl Fn(Place) -> bool + Send + Sync + RefUnwindSafe + 'static,
    ) -> io::Result<()> {
        // A merge that panics leaves its tables reserved, and maybe a lock poisoned, for as long as the tree is open.
        if self.with(|index| Ok(index.has_panicked() && index.damage().is_none()))? {
            self.reopen()?;
        }
        self.with(|index| index.add_table(places, below, is_expired))
    }

    /// What a look-up, a new table or a merge has found damaged since the index was last cleared.
    pub fn damage(&self) -> Option<String> {
        self.open.read().as_ref()?.damage()
    }

    /// Deletes the index and begins an empty one, which the caller must fill. `why` goes into the log.
    pub fn clear(&self, why: &str) -> io::Result<()> {
        tracing::warn!("{why}; the index in {} is being made again, and nothing is lost", self.path.display());
        self.empty()
    }

    /// Deletes every hash.
    pub fn empty(&self) -> io::Result<()> {
        self.replace(|| match fs::remove_dir_all(&self.path) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => {
                Err(io::Error::new(error.kind(), format!("cannot delete {}: {error}", self.path.display())))
            }
            _ => Ok(()),
        })
    }

    pub(crate) fn take_panics(&self) -> u32 {
        self.panics.swap(0, Relaxed)
    }

    fn reopen(&self) -> io::Result<()> {
        self.replace(|| Ok(()))
    }

    fn replace(&self, while_closed: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        let mut open = self.open.write();
        *open = None;
        while_closed()?;
        *open = Some(HashIndex::open(self.path.clone(), Arc::clone(&self.panics))?);
        Ok(())
    }

    fn with<T>(&self, work: impl FnOnce(&HashIndex) -> io::Result<T>) -> io::Result<T> {
        let closed = || io::Error::other(format!("the index in {} could not be opened again", self.path.display()));
        work(self.open.read().as_ref().ok_or_else(closed)?)
    }
}
