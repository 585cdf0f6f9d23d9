//! The whole store as a stream of bytes, for snapshots and backups.
//!
//! Each row is its space (one byte), the lengths of its key and value (four each), and then both.
//! Rows come in key order. The byte 255 ends them, and the SHA-256 of all before it ends the stream.

use std::io::{self, Read};

use aws_lc_rs::digest::{Context, SHA256};

use crate::{Db, Key, Row, Snapshot, Space};

const END: u8 = 255;
const FILL_BYTES: usize = 64 << 10;
const KEY_BYTES: u32 = u16::MAX as u32;

pub struct Export {
    rows: Box<dyn Iterator<Item = (Space, io::Result<Row>)> + Send>,
    buffer: io::Cursor<Vec<u8>>,
    /// Taken once the end has been written.
    digest: Option<Context>,
}

impl Export {
    pub fn new(snapshot: Snapshot) -> Self {
        // All are opened now, so that a slow reader does not keep the snapshot.
        let spaces = Space::ALL.map(|space| snapshot.under(&Key::everything_in(space)).map(move |row| (space, row)));
        Self {
            rows: Box::new(Vec::from(spaces).into_iter().flatten()),
            buffer: io::Cursor::default(),
            digest: Some(Context::new(&SHA256)),
        }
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
        let space = *Space::ALL.get(usize::from(tag)).ok_or_else(|| damaged("a row is of an unknown kind"))?;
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

pub(crate) fn load(input: &mut dyn Read, db: &Db) -> io::Result<()> {
    let mut import = Import::new(input);
    let mut row = import.next_row()?;
    while let Some(space) = row.as_ref().map(|(space, ..)| *space) {
        let mut ingestion = db.space(space).start_ingestion().map_err(|error| db.failed(error))?;
        while let Some((_, key, value)) = row.take_if(|(next, ..)| *next == space) {
            ingestion.write(key, value).map_err(|error| db.failed(error))?;
            row = import.next_row()?;
        }
        ingestion.finish().map_err(|error| db.failed(error))?;
    }
    db.sync()
}
