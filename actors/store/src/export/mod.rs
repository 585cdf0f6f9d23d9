//! The whole store as a stream of bytes, for snapshots and backups.
//!
//! Each row is its space (one byte), the lengths of its key and value (four each), and then both.
//! Rows come in key order. The byte 255 ends them, and the SHA-256 of all before it ends the stream.

mod segment_rows;

use std::{
    io::{self, Read},
    path::Path,
};

use aws_lc_rs::digest::{Context, SHA256};

use crate::{Db, Key, Row, Space, Written, segments::Manifest};

const END: u8 = 255;
const FILL_BYTES: usize = 64 << 10;
const KEY_BYTES: u32 = u16::MAX as u32;

type SpacedRows = Box<dyn Iterator<Item = (Space, io::Result<Row>)> + Send>;

pub struct Export {
    rows: SpacedRows,
    buffer: io::Cursor<Vec<u8>>,
    /// Taken once the end has been written.
    digest: Option<Context>,
}

impl Export {
    /// All of the store, and nothing that has been replaced or has expired, so it is fit for a backup.
    pub fn whole(state: &Written) -> Self {
        let floor = state.floor();
        let without_files = move |(space, row): (Space, io::Result<Row>)| match row {
            Ok((key, _)) if is_manifest(space, &key) => {
                (space, Manifest { floor, files: Vec::new() }.encode().map(|manifest| (key, manifest.into())))
            }
            other => (space, other),
        };
        let of_segments = segment_rows::write(state.segments().into(), floor).map(|row| (segment_rows::SPACE, row));
        Self::of(Box::new(keyspaces(state).map(without_files).chain(of_segments)))
    }

    /// It only names [`Written::segments`], whose files must be sent beside it.
    pub fn beside_files(state: &Written) -> Self {
        Self::of(keyspaces(state))
    }

    fn of(rows: SpacedRows) -> Self {
        Self { rows, buffer: io::Cursor::default(), digest: Some(Context::new(&SHA256)) }
    }

    fn fill(&mut self) -> io::Result<()> {
        let Some(mut digest) = self.digest.take() else { return Ok(()) };
        let mut bytes = Vec::with_capacity(2 * FILL_BYTES);
        let mut ended = false;
        while bytes.len() < FILL_BYTES && !ended {
            match self.rows.next() {
                Some((space, row)) => {
                    let (key, value) = row?;
                    bytes.push(space as u8);
                    bytes.extend((key.len() as u32).to_be_bytes());
                    bytes.extend((value.len() as u32).to_be_bytes());
                    bytes.extend(&*key);
                    bytes.extend(&*value);
                }
                None => {
                    bytes.push(END);
                    ended = true;
                }
            }
        }
        digest.update(&bytes);
        if ended {
            bytes.extend(digest.finish().as_ref());
        } else {
            self.digest = Some(digest);
        }
        self.buffer = io::Cursor::new(bytes);
        Ok(())
    }
}

fn keyspaces(state: &Written) -> SpacedRows {
    // All are opened now, so that a slow reader does not keep the snapshot.
    let spaces = Space::KEYSPACES.map(|space| state.under(&Key::everything_in(space)).map(move |row| (space, row)));
    Box::new(Vec::from(spaces).into_iter().flatten())
}

fn is_manifest(space: Space, key: &[u8]) -> bool {
    space == Space::Catalog && key == Manifest::KEY
}

impl Read for Export {
    fn read(&mut self, out: &mut [u8]) -> io::Result<usize> {
        if self.buffer.position() as usize == self.buffer.get_ref().len() {
            self.fill()?;
        }
        self.buffer.read(out)
    }
}

/// A row's space, key and value.
type Imported = (Space, Vec<u8>, Vec<u8>);

/// Reads an export row by row, trusting none of it.
pub struct Import<'a> {
    input: &'a mut dyn Read,
    digest: Context,
    previous: Option<(Space, Vec<u8>)>,
}

fn damaged(why: &str) -> io::Error {
    io::Error::new(io::ErrorKind::InvalidData, format!("it is damaged: {why}"))
}

impl<'a> Import<'a> {
    pub fn new(input: &'a mut dyn Read) -> Self {
        Self { input, digest: Context::new(&SHA256), previous: None }
    }

    /// Returns `None` at the end of the export, and only if the checksum matches.
    pub fn next_row(&mut self) -> io::Result<Option<Imported>> {
        let tag = self.take(1)?[0];
        if tag == END {
            let expected = self.digest.clone().finish();
            let whole = self.take(32)? == expected.as_ref() && self.input.read(&mut [0])? == 0;
            return if whole { Ok(None) } else { Err(damaged("its checksum does not match")) };
        }
        let space = *Space::KEYSPACES.get(usize::from(tag)).ok_or_else(|| damaged("a row is of an unknown kind"))?;
        let lengths = crate::number(&self.take(8)?);
        let (key_length, value_length) = ((lengths >> 32) as u32, lengths as u32);
        if !(1..=KEY_BYTES).contains(&key_length) {
            return Err(damaged("a key has an impossible length"));
        }
        let key = self.take(key_length)?;
        if self.previous.as_ref().is_some_and(|(last_space, last_key)| (last_space, last_key) >= (&space, &key)) {
            return Err(damaged("its rows are out of order"));
        }
        self.previous = Some((space, key.clone()));
        Ok(Some((space, key, self.take(value_length)?)))
    }

    fn take(&mut self, length: u32) -> io::Result<Vec<u8>> {
        // Grown as bytes arrive, so that a damaged length reserves nothing.
        let mut bytes = Vec::with_capacity((length as usize).min(FILL_BYTES));
        if self.input.take(length.into()).read_to_end(&mut bytes)? < length as usize {
            return Err(damaged("it ends too soon"));
        }
        self.digest.update(&bytes);
        Ok(bytes)
    }
}

pub(crate) fn load(input: &mut dyn Read, incoming: &Path, db: &Db) -> io::Result<()> {
    let (mut import, mut manifest) = (Import::new(input), None);
    let mut next_row = || match import.next_row()? {
        Some((space, key, value)) if is_manifest(space, &key) => {
            manifest = Some(Manifest::decode(&value).map_err(|_| damaged("its list of segments is garbled"))?);
            import.next_row()
        }
        other => Ok(other),
    };
    let mut row = next_row()?;
    let is_fjalls = |(space, key, _): &Imported| !segment_rows::is_one(*space, key);
    while let Some(space) = row.as_ref().filter(|row| is_fjalls(row)).map(|(space, ..)| *space) {
        let mut ingestion = db.space(space).start_ingestion().map_err(|error| db.failed(error))?;
        while let Some((_, key, value)) = row.take_if(|next| next.0 == space && is_fjalls(next)) {
            ingestion.write(key, value).map_err(|error| db.failed(error))?;
            row = next_row()?;
        }
        ingestion.finish().map_err(|error| db.failed(error))?;
    }
    let written = segment_rows::read(row, next_row, &db.folder)?;
    if let Some(mut manifest) = manifest {
        db.folder.adopt(incoming, &manifest.files)?;
        manifest.files.extend(written);
        let (row, ingestion) = (manifest.encode()?, db.space(Space::Catalog).start_ingestion());
        let ingested =
            ingestion.and_then(|mut ingestion| ingestion.write(Manifest::KEY, row).and_then(|()| ingestion.finish()));
        ingested.map_err(|error| db.failed(error))?;
    }
    db.sync()
}
