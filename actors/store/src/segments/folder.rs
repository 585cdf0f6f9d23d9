//! The folder of a store's segments, and the row that says which of its files count.

use std::{
    fs, io,
    path::{Path, PathBuf},
    sync::Arc,
};

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};

use super::{
    checked_file::{CheckedFile, DamageNote, Listed, cannot_write, sync_directory},
    segment::{PageCache, Segment},
    writer::SegmentWriter,
};
use crate::{Cache, damage::Unusable};

const CACHE_BYTES: usize = 32 << 20;

/// A row of the catalog, so that it changes atomically with the other spaces. It is absent until segments begin.
#[derive(Debug, Serialize, Deserialize)]
pub(crate) struct Manifest {
    pub floor: u64,
    /// Oldest first.
    pub files: Vec<Listed>,
}

impl Manifest {
    /// No name begins with this byte.
    pub const KEY: [u8; 1] = [0xfe];

    pub fn encode(&self) -> io::Result<Vec<u8>> {
        rmp_serde::to_vec(self).map_err(io::Error::other)
    }

    pub fn decode(row: &[u8]) -> io::Result<Self> {
        rmp_serde::from_slice(row)
            .map_err(|error| io::Error::other(format!("the list of segments is damaged: {error}")))
    }
}

/// It is made when it is first needed, so that a store in format 1 has none.
pub(crate) struct Folder {
    path: PathBuf,
    cache: Arc<PageCache>,
    pub damage: DamageNote,
    /// Files that no longer count, and could not be deleted.
    undeleted: Mutex<Vec<Listed>>,
}

impl Folder {
    pub fn of_store(store: &Path) -> Self {
        let (damage, undeleted) = Default::default();
        Self { path: store.join("segments"), cache: Arc::new(Cache::new(CACHE_BYTES)), damage, undeleted }
    }

    /// Deletes these files, and any that an earlier call could not.
    pub fn delete(&self, files: impl IntoIterator<Item = Listed>) -> io::Result<()> {
        let (mut undeleted, mut result) = (self.undeleted.lock(), Ok(()));
        undeleted.extend(files);
        undeleted.retain(|listed| {
            let path = self.path.join(listed.name());
            let failure = fs::remove_file(&path).err().filter(|error| error.kind() != io::ErrorKind::NotFound);
            failure.map(|error| result = Err(Unusable::reading(&path, error).into())).is_some()
        });
        result
    }

    fn make(&self) -> io::Result<()> {
        if self.path.exists() {
            return Ok(());
        }
        let made = fs::create_dir_all(&self.path).and_then(|()| self.path.parent().map_or(Ok(()), sync_directory));
        made.map_err(|error| cannot_write(&self.path, error))
    }

    pub fn begin_segment(&self) -> io::Result<SegmentWriter> {
        self.make()?;
        SegmentWriter::create(&self.path)
    }

    pub fn open(&self, listed: Listed, born: u64) -> io::Result<Arc<Segment>> {
        let file = CheckedFile::open(&self.path, listed, Arc::clone(&self.damage))?;
        Segment::open(file, born, Arc::clone(&self.cache)).map(Arc::new)
    }

    /// Opens the files that count, and then deletes what a crash left of others.
    pub fn open_all(&self, files: &[Listed]) -> io::Result<Vec<Arc<Segment>>> {
        let segments = files.iter().map(|listed| self.open(*listed, 0)).collect::<io::Result<Vec<_>>>()?;
        for entry in fs::read_dir(&self.path).into_iter().flatten() {
            let path = entry?.path();
            let is_ours = path.extension().is_some_and(|extension| extension == "seg");
            if is_ours && segments.iter().all(|segment| segment.file.path != path) {
                fs::remove_file(&path).map_err(|error| Unusable::reading(&path, error))?;
            }
        }
        Ok(segments)
    }

    /// Takes in files that another node has sent to `incoming`. A damaged one is deleted, so that it is sent again.
    pub fn adopt(&self, incoming: &Path, files: &[Listed]) -> io::Result<()> {
        for listed in files {
            let (sent, damage) = (incoming.join(listed.name()), DamageNote::default());
            if !sent.exists() {
                return Err(io::Error::other(format!("{} has not arrived", sent.display())));
            }
            if let Err(error) = CheckedFile::open(incoming, *listed, Arc::clone(&damage))?.check_whole() {
                damage.get().ok_or(error)?;
                fs::remove_file(&sent)?;
                return Err(io::Error::other(format!("{} was damaged, and will be sent again", sent.display())));
            }
            self.make()?;
            // Not moved, so that it need not be sent again if this snapshot is not installed after all.
            let path = self.path.join(listed.name());
            let linked = fs::hard_link(&sent, &path).or_else(|_| fs::copy(&sent, &path).map(drop));
            let synced = linked.and_then(|()| fs::File::options().write(true).open(&path)?.sync_all());
            synced.and_then(|()| sync_directory(&self.path)).map_err(|error| cannot_write(&path, error))?;
        }
        Ok(())
    }
}
