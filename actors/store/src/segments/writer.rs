//! Writes a segment's file.

use std::{io, path::Path};

use super::{
    checked_file::{CheckedWriter, Listed},
    hashes::{GuideBuilder, HashEntry},
    page::Page,
    segment::{Trailer, serial_of},
};

/// Before compression. Reading a row unpacks its page, and memory holds one key of each.
pub(super) const PAGE_BYTES: usize = if cfg!(test) { 256 } else { 16 << 10 };

pub(crate) struct SegmentWriter {
    file: CheckedWriter,
    page: Page,
    directory: Page,
    serials: [u64; 2],
}

impl SegmentWriter {
    pub(super) fn create(folder: &Path) -> io::Result<Self> {
        let (page, directory) = Default::default();
        Ok(Self { file: CheckedWriter::create(folder)?, page, directory, serials: [u64::MAX, 0] })
    }

    fn cover(&mut self, serial: u64) {
        self.serials = [self.serials[0].min(serial), self.serials[1].max(serial)];
    }

    /// Rows must come in key order.
    pub fn add_row(&mut self, key: &[u8], value: &[u8]) -> io::Result<()> {
        self.cover(serial_of(key));
        self.page.push(key, value)?;
        if self.page.bytes() >= PAGE_BYTES { self.end_page() } else { Ok(()) }
    }

    /// Adds all the rows of another segment's page, without compressing them again.
    pub(super) fn add_page(&mut self, page: &Page, packed: &[u8]) -> io::Result<()> {
        self.end_page()?;
        page.rows().for_each(|(key, _)| self.cover(serial_of(key)));
        self.file.write(packed)?;
        self.directory.push(page.last_key().unwrap_or_default(), &self.file.position().to_be_bytes())
    }

    fn end_page(&mut self) -> io::Result<()> {
        let Some(last_key) = self.page.last_key() else { return Ok(()) };
        self.file.write(&self.page.pack())?;
        self.directory.push(last_key, &self.file.position().to_be_bytes())?;
        self.page.clear();
        Ok(())
    }

    /// Adds the index, and makes the file durable. `entries` must be in order, and at most `most_entries`.
    pub fn finish(
        mut self,
        entries: impl Iterator<Item = io::Result<HashEntry>>,
        most_entries: u32,
    ) -> io::Result<Listed> {
        self.end_page()?;
        let (entries_at, mut guide) = (self.file.position(), GuideBuilder::with_room(most_entries.into())?);
        for entry in entries.take(most_entries as usize) {
            let entry = entry?;
            self.cover(entry.serial);
            guide.add(entry.hash);
            self.file.write(&entry.bytes())?;
        }
        let (guide, filter_at) = (guide.finish(), self.file.position());
        self.file.write(guide.filter.bytes())?;
        let ends_at = self.file.position();
        guide.ends.iter().try_for_each(|end| self.file.write(&end.to_be_bytes()))?;
        let directory_at = self.file.position();
        self.file.write(&self.directory.pack())?;
        let trailer = Trailer { entries_at, filter_at, ends_at, directory_at, serials: self.serials };
        self.file.write(trailer.bytes().as_flattened())?;
        self.file.finish()
    }
}
