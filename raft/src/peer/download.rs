//! Where a snapshot is kept while it arrives.

use std::{
    fs::{self, File},
    io::{self, Seek, Write},
    path::{Path, PathBuf},
    sync::atomic::{AtomicBool, Ordering::Relaxed},
};

use bytes::Bytes;
use parking_lot::Mutex;

use crate::{DataDirectory, types::blocking};

/// The folder in the data directory that holds the files of a snapshot until it is installed.
pub const SNAPSHOT_FILES: &str = "snapshot-files";
/// So that no one sync is long.
const SYNC_EVERY_BYTES: u64 = 8 << 20;

/// They outlast the connection and the process. They are only ever appended to, and the stager must check them.
pub(crate) struct IncomingFiles {
    folder: PathBuf,
    may_exist: AtomicBool,
    /// A leader's new connection may overtake the last chunk on its old one.
    changing: Mutex<()>,
}

impl IncomingFiles {
    pub fn new(data: &Path) -> Self {
        Self { folder: data.join(SNAPSHOT_FILES), may_exist: AtomicBool::new(true), changing: Mutex::default() }
    }

    fn path(&self, name: &str) -> io::Result<PathBuf> {
        let is_plain = name.starts_with(|first: char| first.is_ascii_alphanumeric())
            && name.chars().all(|each| each.is_ascii_alphanumeric() || each == '.');
        is_plain
            .then(|| self.folder.join(name))
            .ok_or_else(|| io::Error::other(format!("{name:?} is no name for a file")))
    }

    /// Deletes all other files, and returns how many bytes of each of these are here.
    pub fn expect(&self, names: &[String]) -> io::Result<Vec<u64>> {
        let _changing = self.changing.lock();
        let paths = names.iter().map(|name| self.path(name)).collect::<io::Result<Vec<_>>>()?;
        self.may_exist.store(true, Relaxed);
        fs::create_dir_all(&self.folder)?;
        for entry in fs::read_dir(&self.folder)? {
            Some(entry?.path()).filter(|path| !paths.contains(path)).map_or(Ok(()), fs::remove_file)?;
        }
        let held = Vec::from_iter(paths.iter().map(|path| path.metadata().map_or(0, |file| file.len())));
        tracing::info!(
            "receiving a snapshot of {} files; {} bytes of them are here already",
            held.len(),
            held.iter().sum::<u64>()
        );
        Ok(held)
    }

    pub fn append(&self, name: &str, offset: u64, bytes: &[u8]) -> io::Result<()> {
        let _changing = self.changing.lock();
        let mut file = File::options().create(true).append(true).open(self.path(name)?)?;
        if file.metadata()?.len() != offset {
            return Err(io::Error::other(format!("the snapshot's file {name} does not end at byte {offset}")));
        }
        file.write_all(bytes).inspect_err(|error| log_failure(&self.folder, error))?;
        let is_due = (offset + bytes.len() as u64) / SYNC_EVERY_BYTES > offset / SYNC_EVERY_BYTES;
        if is_due { file.sync_data() } else { Ok(()) }
    }

    /// Whether [`Self::delete`] is worth calling. It says so only once for each snapshot.
    pub fn take_may_exist(&self) -> bool {
        self.may_exist.swap(false, Relaxed)
    }

    pub fn delete(&self) {
        let _changing = self.changing.lock();
        if let Err(error) = fs::remove_dir_all(&self.folder)
            && error.kind() != io::ErrorKind::NotFound
        {
            tracing::warn!("cannot delete {}, which is no longer needed: {error}", self.folder.display());
        }
    }
}

fn log_failure(folder: &Path, error: &io::Error) {
    tracing::error!("cannot store the leader's snapshot in {}: {error}", folder.display());
}

/// The rest of a snapshot that is being received. It is kept in an unnamed temporary file, which is gone once the connection or the
/// process ends.
#[derive(Default)]
pub(super) struct Download {
    file: Option<File>,
    length: u64,
}

impl Download {
    pub async fn store(&mut self, directory: &DataDirectory, offset: u64, bytes: Bytes) -> io::Result<()> {
        let directory = directory.path().to_owned();
        let begun = self.file.take().filter(|_| offset == self.length);
        self.length = offset + bytes.len() as u64;
        let stored = blocking(move || {
            let mut file = match begun {
                Some(file) => file,
                None if offset == 0 => tempfile::tempfile_in(&directory)?,
                None => return Err(io::Error::other("the snapshot's start is missing")),
            };
            file.write_all(&bytes).inspect_err(|error| log_failure(&directory, error))?;
            Ok(file)
        });
        self.file = Some(stored.await?);
        Ok(())
    }

    pub fn finish(&mut self, length: u64) -> io::Result<File> {
        let whole = self.file.take().filter(|_| length == self.length);
        let mut file = whole.ok_or_else(|| io::Error::other("the snapshot is incomplete"))?;
        file.rewind()?;
        Ok(file)
    }
}
