//! Checks the files of LSM trees.
//!
//! A tree's file `current` names its manifest, which lists its tables and blob files. Each holds the checksums of the files that it
//! names, and lsm-tree checks none of them.

use std::{
    fs::File,
    io::{self, BufRead, BufReader, Read, Seek, SeekFrom},
    path::{Path, PathBuf},
    sync::Arc,
    time::{Duration, Instant},
};

use lsm_tree::{AbstractTree, AnyTree, Cache, Checksum, SeqNo, Table};
use xxhash_rust::xxh3::{Xxh3Default, xxh3_128};

use super::{Unusable, read, take};

/// Tables are read whole, smallest first, up to this many bytes, so that a large store still starts quickly. In the
/// rest, a damaged block is found when it is read.
const READ_WHOLE_BYTES: u64 = if cfg!(test) { 64 << 10 } else { 256 << 20 };
/// A node that has met damage must stop soon, even if it cannot yet name the table.
const SEARCH_LIMIT: Duration = Duration::from_secs(20);
const WRONG_CHECKSUM: &str = "its checksum does not match";

/// A table or a blob file, as its manifest lists it.
struct Listed {
    path: PathBuf,
    checksum: u128,
    /// Only a table has one.
    global_seqno: Option<SeqNo>,
}

/// Checks closed trees, and returns for each the highest sequence number in its tables.
pub(crate) fn check_trees(folders: &[PathBuf]) -> Result<Vec<Option<SeqNo>>, Unusable> {
    let mut tables = Vec::new();
    for (tree, folder) in folders.iter().enumerate() {
        for table in listed_tables(folder)? {
            let bytes = table.path.metadata().map_err(|error| Unusable::reading(&table.path, error))?.len();
            tables.push((bytes, tree, table));
        }
    }
    tables.sort_by_key(|(bytes, ..)| *bytes);
    let (mut highest, mut total_bytes) = (vec![None; folders.len()], 0);
    for (bytes, tree, table) in tables {
        total_bytes += bytes;
        if total_bytes <= READ_WHOLE_BYTES {
            check_whole(&table.path, table.checksum)?;
        } else {
            check_contents_list(&table.path)?;
        }
        highest[tree] = highest[tree].max(highest_seqno(&table)?);
    }
    Ok(highest)
}

/// Reads the tables of open trees until one is found damaged. lsm-tree's own errors name no file.
pub(crate) fn find_damaged_table<'a>(trees: impl Iterator<Item = &'a AnyTree>) -> Option<Unusable> {
    // Holding the tables keeps their files on disk, whatever compactions end meanwhile.
    let mut tables = Vec::new();
    trees.for_each(|tree| tables.extend(tree.current_version().iter_tables().cloned()));
    tables.sort_by_key(|table| table.metadata.file_size);
    let started = Instant::now();
    let in_time = tables.iter().take_while(|_| started.elapsed() < SEARCH_LIMIT);
    in_time
        .filter_map(|table| check_whole(&table.path, table.checksum().into_u128()).err())
        .find(|unusable| matches!(unusable, Unusable::Damaged(_)))
}

fn listed_tables(folder: &Path) -> Result<Vec<Listed>, Unusable> {
    // Without this file, fjall would delete the keyspace.
    let current = folder.join("current");
    let (id, checksum) = parse_current(&read(&current)?).ok_or_else(|| Unusable::damaged(&current, "it is garbled"))?;
    let manifest = folder.join(format!("v{id}"));
    // When the two files disagree, nothing tells which of them changed.
    let disagree = |how| Unusable::damaged(&manifest, format_args!("{how}, or else {} is damaged", current.display()));
    if manifest.try_exists().is_ok_and(|exists| !exists) {
        return Err(disagree("it is missing"));
    }
    let bytes = read(&manifest)?;
    if xxh3_128(&bytes) != checksum {
        return Err(disagree(WRONG_CHECKSUM));
    }
    parse_manifest(&bytes, folder).map_err(|_| Unusable::damaged(&manifest, "it is garbled"))
}

/// The manifest's number and its checksum. The last byte says what kind of checksum that is.
fn parse_current(mut bytes: &[u8]) -> Option<(u64, u128)> {
    let named = (u64::from_le_bytes(take(&mut bytes).ok()?), u128::from_le_bytes(take(&mut bytes).ok()?));
    (bytes == [0]).then_some(named)
}

/// The section `tables` counts the levels, each level its runs, and each run its tables. `blob_files` is a flat list.
fn parse_manifest(bytes: &[u8], folder: &Path) -> io::Result<Vec<Listed>> {
    let archive = sfa::Reader::from_reader(&mut io::Cursor::new(bytes)).map_err(io::Error::other)?;
    let section = |name: &[u8]| {
        archive
            .toc()
            .section(name)
            .and_then(|found| bytes.get(found.pos() as usize..))
            .ok_or(io::ErrorKind::InvalidData)
    };
    let file = |input: &mut &[u8], kind: &str| {
        let path = folder.join(kind).join(u64::from_le_bytes(take(input)?).to_string());
        let [_checksum_kind] = take(input)?;
        io::Result::Ok(Listed { path, checksum: u128::from_le_bytes(take(input)?), global_seqno: None })
    };
    let (input, mut tables) = (&mut section(b"tables")?, Vec::new());
    for _level in 0..u8::from_le_bytes(take(input)?) {
        for _run in 0..u8::from_le_bytes(take(input)?) {
            for _table in 0..u32::from_le_bytes(take(input)?) {
                let table = file(input, "tables")?;
                tables.push(Listed { global_seqno: Some(u64::from_le_bytes(take(input)?)), ..table });
            }
        }
    }
    let input = &mut section(b"blob_files")?;
    for _file in 0..u32::from_le_bytes(take(input)?) {
        tables.push(file(input, "blobs")?);
    }
    Ok(tables)
}

fn check_whole(table: &Path, expected: u128) -> Result<(), Unusable> {
    verdict(table, File::open(table).and_then(checksum_of).map(|found| found == expected))
}

/// Checks the list of sections at the end of a table. lsm-tree reserves memory by a count in that list before it checks
/// the list, so a flipped bit there could abort the process.
fn check_contents_list(table: &Path) -> Result<(), Unusable> {
    const TRAILER_BYTES: u64 = 38;
    let is_whole = || {
        let mut file = File::open(table)?;
        let Some(trailer_at) = file.metadata()?.len().checked_sub(TRAILER_BYTES) else { return Ok(false) };
        file.seek(SeekFrom::Start(trailer_at))?;
        let (magic, expected) = (take(&mut file)?, u128::from_le_bytes(take(&mut file)?));
        let list_at = u64::from_le_bytes(take(&mut file)?);
        if magic != *b"SFA!\x01\x00" || list_at > trailer_at {
            return Ok(false);
        }
        file.seek(SeekFrom::Start(list_at))?;
        Ok(checksum_of(file.take(trailer_at - list_at))? == expected)
    };
    verdict(table, is_whole())
}

fn verdict(table: &Path, is_whole: io::Result<bool>) -> Result<(), Unusable> {
    match is_whole {
        Ok(true) => Ok(()),
        Ok(false) => Err(Unusable::damaged(table, WRONG_CHECKSUM)),
        Err(error) => Err(Unusable::reading(table, error)),
    }
}

fn checksum_of(input: impl Read) -> io::Result<u128> {
    let (mut input, mut hasher) = (BufReader::with_capacity(256 << 10, input), Xxh3Default::new());
    loop {
        let bytes = input.fill_buf()?;
        if bytes.is_empty() {
            return Ok(hasher.digest128());
        }
        hasher.update(bytes);
        let length = bytes.len();
        input.consume(length);
    }
}

/// Opens the table as its tree will, which also checks the blocks that describe it.
fn highest_seqno(Listed { path, checksum, global_seqno }: &Listed) -> Result<Option<SeqNo>, Unusable> {
    let Some(global_seqno) = global_seqno else { return Ok(None) };
    let (checksum, cache) = (Checksum::from_raw(*checksum), Arc::new(Cache::with_capacity_bytes(0)));
    match Table::recover(path.clone(), checksum, *global_seqno, 0, cache, None, false, false) {
        Ok(table) => Ok(Some(table.get_highest_seqno())),
        Err(lsm_tree::Error::Io(error)) => Err(Unusable::reading(path, error)),
        Err(_) => Err(Unusable::damaged(path, WRONG_CHECKSUM)),
    }
}
