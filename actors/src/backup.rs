//! Backups: one line of JSON, that line's SHA-256 on the next, and then an export of the store.

use std::{
    fs, io,
    io::{BufRead, Read},
    path::Path,
    sync::Arc,
};

use aws_lc_rs::digest;
use data_encoding::HEXLOWER;
use pinion_raft::{DataDirectory, Entry, FIRST_FORMAT, FORMAT, Machine, Position};
use pinion_schemas::{AgentKey, Timestamp, Version};
use pinion_state::{
    context::Reply,
    machine::{Applied, Command},
    replica::Replica,
    rows::Meta,
};
use pinion_store::{Export, Import, Written};
use serde::{Deserialize, Serialize};

use crate::{clock::now, machine::RaftMachine, secret::ClusterSecret};

const MAGIC: &str = "pinion-backup";
const LINE_BYTES: u64 = 4096;

#[derive(Debug, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct Header {
    kind: String,
    /// The format in which the file's layout last changed. Older commands can then still fetch and verify a backup.
    format: u32,
    /// The format of the rows, which a restore must support.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    rows_format: Option<u32>,
    pub cluster_id: String,
    /// The time of the last entry that it holds.
    pub taken_at: Timestamp,
    /// Tells a wrong cluster secret from the right one.
    secret_check: u64,
}

fn checksum(line: &[u8]) -> String {
    format!("{}\n", HEXLOWER.encode(digest::digest(&digest::SHA256, line).as_ref()))
}

pub(crate) fn write(
    replica: &Replica,
    directory: &DataDirectory,
    secret: &ClusterSecret,
) -> io::Result<impl Read + Send + use<>> {
    let (rows, cluster_id) = (Written::new(replica.store.db())?, directory.cluster_id().unwrap_or_default());
    let meta = Meta::read(&rows)?;
    let (taken_at, secret_check) = (meta.wall(), secret.fingerprint());
    let rows_format = Some(meta.format()).filter(|format| *format > FIRST_FORMAT);
    let header =
        Header { kind: MAGIC.to_owned(), format: FIRST_FORMAT, rows_format, cluster_id, taken_at, secret_check };
    let line = format!("{}\n", serde_json::to_string(&header)?);
    Ok(io::Cursor::new(format!("{line}{}", checksum(line.as_bytes()))).chain(Export::whole(&rows)))
}

fn read_header(input: &mut impl BufRead) -> io::Result<Header> {
    let [mut line, mut sum] = [Vec::new(), Vec::new()];
    input.take(LINE_BYTES).read_until(b'\n', &mut line)?;
    input.take(LINE_BYTES).read_until(b'\n', &mut sum)?;
    let header = serde_json::from_slice::<Header>(&line).ok().filter(|header| header.kind == MAGIC);
    match header {
        None => Err(io::Error::other("it is damaged, or not a Pinion backup")),
        Some(_) if sum != checksum(&line).as_bytes() => {
            Err(io::Error::other("it is damaged: its header's checksum does not match"))
        }
        Some(header) => check_supported(header.format).map(|()| header),
    }
}

fn check_supported(format: u32) -> io::Result<()> {
    if format <= FORMAT {
        return Ok(());
    }
    Err(io::Error::other(format!(
        "it has format {format}, and this Pinion reads up to format {FORMAT}; upgrade Pinion"
    )))
}

/// Whether `input` starts with a valid backup header. The rest is not read.
pub fn is_backup(mut input: impl BufRead) -> bool {
    read_header(&mut input).is_ok()
}

/// Reads a whole backup, and fails if any byte of it is wrong.
pub fn verify(mut input: impl BufRead) -> io::Result<Header> {
    let header = read_header(&mut input)?;
    let mut import = Import::new(&mut input);
    while import.next_row()?.is_some() {}
    Ok(header)
}

pub struct Restored {
    pub header: Header,
    pub paused: Vec<(AgentKey, Version)>,
}

/// Makes `target` the first node of a new cluster. It appears whole or not at all.
pub fn restore(mut input: impl BufRead, target: &Path, secret: Option<&ClusterSecret>) -> io::Result<Restored> {
    if fs::read_dir(target)
        .is_ok_and(|mut entries| entries.any(|entry| entry.is_ok_and(|entry| entry.file_name() != "lost+found")))
    {
        return Err(io::Error::other(format!("{} is not empty; restore into a new directory", target.display())));
    }
    let header = read_header(&mut input)?;
    header.rows_format.map_or(Ok(()), check_supported)?;
    if secret.is_some_and(|secret| secret.fingerprint() != header.secret_check) {
        return Err(io::Error::other("PINION_CLUSTER_SECRET is not the secret of the cluster that it was taken from"));
    }
    let existed = target.exists();
    let directory = DataDirectory::open(target)?;
    let restored = fill(&mut input, &directory, secret);
    if restored.is_err() {
        let entries = fs::read_dir(target)?.flatten().filter(|entry| entry.file_name() != "lost+found");
        entries.for_each(|entry| drop(fs::remove_dir_all(entry.path()).or_else(|_| fs::remove_file(entry.path()))));
        if !existed {
            let _ = fs::remove_dir(target);
        }
    }
    Ok(Restored { header, paused: restored? })
}

/// Loads the export into `directory`, and returns the canaries that were paused. The node's identity is written last: a
/// directory with a store and no identity refuses to start, so an interrupted restore is never used.
fn fill(
    input: &mut dyn Read,
    directory: &DataDirectory,
    secret: Option<&ClusterSecret>,
) -> io::Result<Vec<(AgentKey, Version)>> {
    let replica = Replica::open(directory.path())?;
    let mut machine = RaftMachine::new(Arc::clone(&replica), Arc::default())?;
    machine.install(machine.stager()(input)?)?;
    Meta::read(&replica.store.snapshot())?.check_secret(secret.map(ClusterSecret::fingerprint))?;
    let (position, command) = (Position::founding(directory.node_id())?, Command::Restored.encode(&[])?);
    // At the backup's own time, so that its runs do not expire at once because it is old.
    let meta = replica.meta();
    if meta.format() >= 2 {
        let offset = Command::WallOffset(now() as i64 - meta.clock as i64).encode(&[])?;
        machine.apply(Entry { position: Position::default(), command: Some((meta.clock, &offset)) })?;
    }
    let applied = Applied::decode(&machine.apply(Entry { position, command: Some((meta.clock, &command)) })?)?;
    replica.store.db().sync()?;
    let Ok(Reply::Paused(paused)) = applied.result else {
        return Err(io::Error::other("its canaries could not be paused"));
    };
    directory.raise_format(meta.format())?;
    directory.found_cluster()?;
    Ok(paused)
}
