//! Finds damage to the log as it is opened, and names the file.

use std::{
    fmt::Display,
    io,
    path::{Path, PathBuf},
};

use raft_log::RaftLog;

use super::{end_of, failed, first_index, records::WalTypes};
use crate::{directory::REMEDY, log_end::EndFile};

/// raft-log notices a file that is missing between two others, but not one at either end.
pub(super) fn check_whole(wal: &RaftLog<WalTypes>, folder: &Path, end_file: &EndFile) -> io::Result<()> {
    let (first, end) = (first_index(wal), end_of(wal));
    if let Some(synced) = end_file.read().filter(|synced| end.is_short_of(*synced)) {
        if end.entries == 0 {
            return Err(damaged(folder, "its entries are missing"));
        }
        let why = format!(
            "its newest file was cut short or deleted: it has {} entries and a vote in term {}, and {} says {} and {}",
            end.entries,
            end.vote_term,
            end_file.path.display(),
            synced.entries,
            synced.vote_term
        );
        return Err(damaged(folder, why));
    }
    if first < end.entries && wal.read(first, first + 1).next().is_none() {
        return Err(damaged(folder, format_args!("its oldest file, with entry {first}, is missing")));
    }
    Ok(())
}

pub(super) fn damaged(path: &Path, why: impl Display) -> io::Error {
    io::Error::other(format!("{} is damaged ({why}); {REMEDY}", path.display()))
}

pub(super) fn unreadable(folder: &Path, error: &io::Error) -> io::Error {
    use io::ErrorKind::{InvalidData, InvalidInput, Other, UnexpectedEof};
    match error.kind() {
        InvalidData if error.to_string().starts_with("Gap between chunks") => {
            damaged(folder, "a file before its newest was cut short or deleted")
        }
        InvalidData | InvalidInput | Other | UnexpectedEof => damaged(&file_named_by(error, folder), error),
        _ => failed(folder, error),
    }
}

/// The damaged file that `error` is about. raft-log's message gives only the chunk number, which is in the file's name.
fn file_named_by(error: &io::Error, folder: &Path) -> PathBuf {
    let text = error.to_string();
    let number = text.split_once("ChunkId(").and_then(|(_, rest)| rest.split_once(')'));
    number.map_or_else(|| folder.to_owned(), |(number, _)| folder.join(format!("r-{number}.wal")))
}
