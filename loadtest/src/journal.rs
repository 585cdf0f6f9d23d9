//! Every run of the load, in a temporary file, so that memory does not grow with the load's length.

use std::{
    fs::File,
    io::{BufReader, BufWriter, Read, Seek, SeekFrom, Write},
};

use pinion_client::Error;
use pinion_schemas::{RunId, Version};
use serde::{Deserialize, Serialize};

/// Times are milliseconds into the load, rounded outwards, so that the server's draw surely lies between them.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Run {
    pub conversation: u32,
    /// From 1.
    pub turn: u16,
    pub sent: u64,
    pub answered: u64,
    /// From when it was due.
    pub latency_micros: u64,
    /// Absent if Pinion gave it no version.
    pub pin: Option<Pin>,
    /// The version of its conversation's turn before, and when that was sent.
    pub before: Option<(u16, u64)>,
    /// Its user saw an error.
    pub has_failed: bool,
}

#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) struct Pin {
    /// Absent if the answer was a fallback's, which is another run than the one that was drawn.
    pub id: Option<RunId>,
    /// An index into [`Journal::versions`].
    pub version: u16,
}

pub(crate) struct Journal {
    pub versions: Vec<Version>,
    /// It has no name, so it is gone however the process ends.
    file: BufWriter<File>,
    length: u64,
}

fn trouble(cause: impl std::fmt::Display) -> Error {
    Error::Local(format!("cannot keep the runs in {}: {cause}; set TMPDIR", std::env::temp_dir().display()))
}

impl Journal {
    pub fn new() -> Result<Self, Error> {
        let file = BufWriter::with_capacity(1 << 16, tempfile::tempfile().map_err(trouble)?);
        Ok(Self { versions: Vec::new(), file, length: 0 })
    }

    pub fn index_of(&mut self, version: &Version) -> Result<u16, Error> {
        let index = self.versions.iter().position(|known| known == version).unwrap_or(self.versions.len());
        if index == self.versions.len() {
            self.versions.push(version.clone());
        }
        index.try_into().map_err(|_| Error::Local("the server has named over 65,536 versions".to_owned()))
    }

    pub fn add(&mut self, run: &Run) -> Result<(), Error> {
        self.length += 1;
        rmp_serde::encode::write(&mut self.file, run).map_err(trouble)
    }

    pub fn close(&mut self) -> Result<(), Error> {
        self.file.flush().map_err(trouble)
    }

    /// In the order of their answers.
    pub fn runs(&self) -> impl Iterator<Item = Result<Run, Error>> {
        let file = Reader { file: self.file.get_ref(), offset: 0 };
        let mut reader = rmp_serde::Deserializer::new(BufReader::with_capacity(1 << 16, file));
        (0..self.length).map(move |_| Run::deserialize(&mut reader).map_err(trouble))
    }
}

/// Keeps its own place, so that several can read the file by turns.
struct Reader<'a> {
    file: &'a File,
    offset: u64,
}

impl Read for Reader<'_> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        self.file.seek(SeekFrom::Start(self.offset))?;
        self.file.read(buffer).inspect(|read| self.offset += *read as u64)
    }
}
