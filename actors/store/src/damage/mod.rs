//! Finds damaged files, and says which they are and what to do.
//!
//! fjall checks each block of a table as it reads it, and trusts most of the rest. Given a damaged manifest or journal,
//! it opens with rows missing. So those are checked here before it sees them.

mod batches;
mod journal;
mod markers;
#[cfg(test)]
mod tests;
mod tree;

use std::{fmt::Display, fs, io, path::Path};

pub(crate) use self::{
    markers::mark_journals,
    tree::{check_trees, find_damaged_table},
};
use crate::Space;

const REMEDY: &str = "empty the data directory and start this node with --join; a lone node needs `pinion restore`";
/// What fjall 3 keeps in the file `version`.
const FJALL_VERSION: &[u8] = b"FJL\x03";

/// Why a file cannot be used.
#[derive(Debug)]
pub(crate) enum Unusable {
    /// The text names the file and says what is wrong with it.
    Damaged(String),
    /// It may be whole, as when this user may not read it.
    Unreadable(io::Error),
}

impl Unusable {
    pub fn damaged(file: &Path, why: impl Display) -> Self {
        Self::Damaged(format!("{} is damaged ({why})", file.display()))
    }

    pub fn reading(file: &Path, error: io::Error) -> Self {
        match error.kind() {
            io::ErrorKind::NotFound => Self::damaged(file, "it is missing"),
            _ if is_io_damage(&error) => Self::damaged(file, error),
            kind => Self::Unreadable(io::Error::new(kind, format!("cannot use {}: {error}", file.display()))),
        }
    }
}

impl From<Unusable> for io::Error {
    fn from(unusable: Unusable) -> Self {
        match unusable {
            Unusable::Damaged(what) => Self::other(format!("{what}; {REMEDY}")),
            Unusable::Unreadable(error) => error,
        }
    }
}

/// Whether the error means that a file is not as it was written. A full disk, for one, does not.
pub(crate) fn is_damage(error: &lsm_tree::Error) -> bool {
    match error {
        lsm_tree::Error::Io(error) => is_io_damage(error),
        _ => true,
    }
}

pub(crate) fn is_io_damage(error: &io::Error) -> bool {
    use io::ErrorKind::{InvalidData, NotFound, UnexpectedEof};
    matches!(error.kind(), InvalidData | NotFound | UnexpectedEof)
}

/// Checks a closed fjall database, and mends what loses nothing: a missing lock file, and a journal's torn end.
pub(crate) fn check_database(folder: &Path) -> Result<(), Unusable> {
    // Without this file, fjall would make a new database on top of the old one.
    let version = folder.join("version");
    if read(&version)? != FJALL_VERSION {
        return Err(Unusable::damaged(&version, "it names no known format"));
    }
    // Keyspace 0 is fjall's list of the others, which are numbered in the order in which they were made.
    let trees: Vec<_> = (0..=Space::KEYSPACES.len()).map(|id| folder.join("keyspaces").join(id.to_string())).collect();
    let flushed = &check_trees(&trees)?[1..];
    journal::check_journals(folder, flushed.iter().copied().max().flatten(), flushed[Space::Catalog as usize])?;
    let lock = folder.join("lock");
    fs::File::options().create(true).append(true).open(&lock).map(drop).map_err(|error| Unusable::reading(&lock, error))
}

fn read(file: &Path) -> Result<Vec<u8>, Unusable> {
    fs::read(file).map_err(|error| Unusable::reading(file, error))
}

fn take<const N: usize>(input: &mut impl io::Read) -> io::Result<[u8; N]> {
    let mut bytes = [0; N];
    input.read_exact(&mut bytes).map(|()| bytes)
}
