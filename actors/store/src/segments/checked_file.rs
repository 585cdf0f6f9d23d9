//! A file that is written once, in blocks that each carry a checksum, so that no read returns a damaged byte.

use std::{
    fs::{self, File},
    io::{self, Write},
    ops::Range,
    path::{Path, PathBuf},
    sync::{Arc, OnceLock},
    thread,
    time::Duration,
};

use serde::{Deserialize, Serialize};
use xxhash_rust::xxh3::xxh3_64;

use crate::damage::Unusable;

const BLOCK_BYTES: usize = 1 << 10;
const CONTENT_BYTES: usize = BLOCK_BYTES - size_of::<u64>();
const BUFFER_BYTES: usize = 256 << 10;
/// Files are synced and freed in steps of this size, because the Raft log's writes queue behind each on the same disk.
const STEP_BYTES: u64 = 2 << 20;
const PAUSE_BETWEEN_FREEING: Duration = Duration::from_millis(2);

/// The first damage that a read has met, with its remedy.
pub(crate) type DamageNote = Arc<OnceLock<String>>;

/// All that must be known of a file to open it.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Listed {
    /// Random, so that a name stands for the same bytes on every node.
    pub id: u64,
    /// Without the checksums.
    pub bytes: u64,
}

impl Listed {
    pub fn name(self) -> String {
        format!("{:020}.seg", self.id)
    }

    pub fn disk_bytes(self) -> u64 {
        self.bytes.div_ceil(CONTENT_BYTES as u64) * BLOCK_BYTES as u64
    }
}

/// It includes the block's place, so that a whole block in the wrong place does not pass.
fn checksum(id: u64, block: u64, content: &[u8]) -> [u8; 8] {
    (xxh3_64(content) ^ id ^ block).to_le_bytes()
}

pub(crate) struct CheckedFile {
    file: File,
    pub path: PathBuf,
    pub listed: Listed,
    damage: DamageNote,
}

impl CheckedFile {
    pub fn open(folder: &Path, listed: Listed, damage: DamageNote) -> io::Result<Self> {
        let path = folder.join(listed.name());
        let file =
            File::options().read(true).write(true).open(&path).map_err(|error| Unusable::reading(&path, error))?;
        Ok(Self { file, path, listed, damage })
    }

    pub fn read(&self, range: Range<u64>) -> io::Result<Vec<u8>> {
        if range.start > range.end || range.end > self.listed.bytes {
            return Err(self.damaged("it is garbled"));
        }
        let (first, end) = (range.start / CONTENT_BYTES as u64, range.end.div_ceil(CONTENT_BYTES as u64));
        let blocks = self.read_blocks(first..end)?;
        let (length, mut skipped) = ((range.end - range.start) as usize, (range.start % CONTENT_BYTES as u64) as usize);
        let mut bytes = Vec::with_capacity(length);
        for block in blocks.chunks(BLOCK_BYTES) {
            let content = &block[std::mem::take(&mut skipped)..CONTENT_BYTES];
            bytes.extend_from_slice(&content[..content.len().min(length - bytes.len())]);
        }
        Ok(bytes)
    }

    /// The file's own bytes, checksums included, once those have been checked.
    pub fn read_as_stored(&self, range: Range<u64>) -> io::Result<Vec<u8>> {
        let end = range.end.min(self.listed.disk_bytes());
        let start = range.start.min(end);
        let mut bytes = self.read_blocks(start / BLOCK_BYTES as u64..end.div_ceil(BLOCK_BYTES as u64))?;
        bytes.drain(..(start % BLOCK_BYTES as u64) as usize);
        bytes.truncate((end - start) as usize);
        Ok(bytes)
    }

    pub fn check_whole(&self) -> io::Result<()> {
        let mut starts = (0..self.listed.disk_bytes()).step_by(BUFFER_BYTES);
        starts.try_for_each(|start| self.read_as_stored(start..start + BUFFER_BYTES as u64).map(drop))
    }

    fn read_blocks(&self, blocks: Range<u64>) -> io::Result<Vec<u8>> {
        let mut bytes = vec![0; (blocks.end - blocks.start) as usize * BLOCK_BYTES];
        read_at(&self.file, &mut bytes, blocks.start * BLOCK_BYTES as u64).map_err(|error| match error.kind() {
            io::ErrorKind::UnexpectedEof => self.damaged("it is cut short"),
            _ => self.note(Unusable::reading(&self.path, error)),
        })?;
        for (number, block) in blocks.zip(bytes.chunks(BLOCK_BYTES)) {
            if block[CONTENT_BYTES..] != checksum(self.listed.id, number, &block[..CONTENT_BYTES]) {
                return Err(self.damaged(&format!("the checksum of its block {number} does not match")));
            }
        }
        Ok(bytes)
    }

    pub fn damaged(&self, why: &str) -> io::Error {
        self.note(Unusable::damaged(&self.path, why))
    }

    fn note(&self, unusable: Unusable) -> io::Error {
        let is_damage = matches!(unusable, Unusable::Damaged(_));
        let error = io::Error::from(unusable);
        if is_damage {
            let _ = self.damage.set(error.to_string());
        }
        error
    }
}

impl Drop for CheckedFile {
    /// Closing a large file that has been deleted would free all its disk at once.
    fn drop(&mut self) {
        let bytes = self.listed.disk_bytes();
        if bytes > STEP_BYTES
            && has_no_name(&self.file)
            && let Ok(file) = self.file.try_clone()
        {
            let _ = thread::Builder::new().name("segments:free".to_owned()).spawn(move || {
                for steps in (1..=bytes / STEP_BYTES).rev() {
                    let _ = file.set_len(steps * STEP_BYTES);
                    thread::sleep(PAUSE_BETWEEN_FREEING);
                }
            });
        }
    }
}

#[cfg(unix)]
fn read_at(file: &File, bytes: &mut [u8], offset: u64) -> io::Result<()> {
    std::os::unix::fs::FileExt::read_exact_at(file, bytes, offset)
}

#[cfg(windows)]
fn read_at(file: &File, bytes: &mut [u8], offset: u64) -> io::Result<()> {
    let read = std::os::windows::fs::FileExt::seek_read(file, bytes, offset)?;
    if read == bytes.len() { Ok(()) } else { Err(io::ErrorKind::UnexpectedEof.into()) }
}

/// Whether the file's last link is gone. One that has a hard link elsewhere must not be truncated.
fn has_no_name(file: &File) -> bool {
    #[cfg(unix)]
    return file.metadata().is_ok_and(|found| std::os::unix::fs::MetadataExt::nlink(&found) == 0);
    #[cfg(not(unix))]
    false
}

/// Dropping it before [`Self::finish`] deletes the file.
pub(crate) struct CheckedWriter {
    file: File,
    path: PathBuf,
    listed: Listed,
    buffer: Vec<u8>,
    unsynced_bytes: u64,
    is_finished: bool,
}

impl CheckedWriter {
    pub fn create(folder: &Path) -> io::Result<Self> {
        let mut id = [0; 8];
        aws_lc_rs::rand::fill(&mut id).map_err(|_| io::Error::other("the system gives no random numbers"))?;
        let listed = Listed { id: u64::from_le_bytes(id), bytes: 0 };
        let path = folder.join(listed.name());
        let file = File::create_new(&path).map_err(|error| cannot_write(&path, error))?;
        Ok(Self { file, path, listed, buffer: Vec::new(), unsynced_bytes: 0, is_finished: false })
    }

    /// Where [`CheckedFile::read`] will find the next byte.
    pub fn position(&self) -> u64 {
        self.listed.bytes
    }

    pub fn write(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        while !bytes.is_empty() {
            let room = CONTENT_BYTES - self.buffer.len() % BLOCK_BYTES;
            let (now, later) = bytes.split_at(room.min(bytes.len()));
            self.buffer.extend_from_slice(now);
            self.listed.bytes += now.len() as u64;
            if now.len() == room {
                self.end_block()?;
            }
            bytes = later;
        }
        Ok(())
    }

    fn end_block(&mut self) -> io::Result<()> {
        let (number, start) =
            ((self.listed.bytes - 1) / CONTENT_BYTES as u64, self.buffer.len() / BLOCK_BYTES * BLOCK_BYTES);
        self.buffer.resize(start + CONTENT_BYTES, 0);
        self.buffer.extend(checksum(self.listed.id, number, &self.buffer[start..]));
        if self.buffer.len() >= BUFFER_BYTES { self.flush(false) } else { Ok(()) }
    }

    fn flush(&mut self, is_last: bool) -> io::Result<()> {
        self.unsynced_bytes += self.buffer.len() as u64;
        let mut written = self.file.write_all(&self.buffer);
        self.buffer.clear();
        if is_last || self.unsynced_bytes >= STEP_BYTES {
            (written, self.unsynced_bytes) = (written.and_then(|()| self.file.sync_data()), 0);
        }
        written.map_err(|error| cannot_write(&self.path, error))
    }

    /// Makes the file and its name durable.
    pub fn finish(mut self) -> io::Result<Listed> {
        if !self.buffer.len().is_multiple_of(BLOCK_BYTES) {
            self.end_block()?;
        }
        self.flush(true)?;
        self.path.parent().map_or(Ok(()), sync_directory).map_err(|error| cannot_write(&self.path, error))?;
        self.is_finished = true;
        Ok(self.listed)
    }
}

impl Drop for CheckedWriter {
    fn drop(&mut self) {
        if !self.is_finished {
            let _ = fs::remove_file(&self.path);
        }
    }
}

pub(crate) fn cannot_write(path: &Path, error: io::Error) -> io::Error {
    io::Error::new(error.kind(), format!("the store cannot write {}: {error}", path.display()))
}

/// Makes a new name or a rename inside the directory durable.
pub(crate) fn sync_directory(path: &Path) -> io::Result<()> {
    if cfg!(unix) { File::open(path)?.sync_all() } else { Ok(()) }
}
