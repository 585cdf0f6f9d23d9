//! One segment's file, and reading it.
//!
//! In order, it holds pages of rows, the entries of its index, the index's filter, where its buckets end, a page that
//! lists each page's last key and end, and a [`Trailer`].

use std::{
    io,
    ops::{Bound, Range, RangeBounds, RangeInclusive},
    sync::Arc,
};

use fjall::Slice;
use itertools::Itertools;

use super::{
    checked_file::CheckedFile,
    filter::{Filter, LINE_BYTES},
    hashes::{ENTRY_BYTES, HashEntry, HashGuide, ShortHash},
    page::Page,
};
use crate::{Cache, RowIter, number};

/// How many of the index's entries, or lines of its filter, one read takes in.
const READ_AT_ONCE: u64 = 4_096;

/// By file and page.
pub(super) type PageCache = Cache<(u64, usize), Arc<Page>>;

pub(crate) type Bounds = (Bound<Slice>, Bound<Slice>);

/// The serial with which the key of every row in a segment ends.
pub(crate) fn serial_of(key: &[u8]) -> u64 {
    key.last_chunk().map_or(0, |serial| u64::from_be_bytes(*serial))
}

/// Where each part of the file begins, and the lowest and highest serial in it.
pub(super) struct Trailer {
    pub entries_at: u64,
    pub filter_at: u64,
    pub ends_at: u64,
    pub directory_at: u64,
    pub serials: [u64; 2],
}

impl Trailer {
    const BYTES: u64 = 48;

    pub fn bytes(&self) -> [[u8; 8]; 6] {
        let [first, last] = self.serials;
        [self.entries_at, self.filter_at, self.ends_at, self.directory_at, first, last].map(u64::to_be_bytes)
    }

    fn read(bytes: &[u8]) -> Self {
        let [entries_at, filter_at, ends_at, directory_at, first, last] =
            std::array::from_fn(|at| number(&bytes[8 * at..]));
        Self { entries_at, filter_at, ends_at, directory_at, serials: [first, last] }
    }
}

pub struct Segment {
    pub(crate) file: CheckedFile,
    /// Rises with the time at which its oldest row was written. It holds only while the store is open.
    pub(crate) born: u64,
    pub(crate) serials: RangeInclusive<u64>,
    pub(super) guide: HashGuide,
    entries_at: u64,
    directory: Page,
    cache: Arc<PageCache>,
}

impl Segment {
    pub(super) fn open(file: CheckedFile, born: u64, cache: Arc<PageCache>) -> io::Result<Self> {
        let (end, garbled) = (file.listed.bytes.saturating_sub(Trailer::BYTES), || file.damaged("it is garbled"));
        let Trailer { entries_at, filter_at, ends_at, directory_at, serials: [first, last] } =
            Trailer::read(&file.read(end..end + Trailer::BYTES)?);
        let directory = Page::unpack(&file.read(directory_at..end)?).ok_or_else(garbled)?;
        let ends =
            Vec::from_iter(file.read(ends_at..directory_at)?.as_chunks().0.iter().copied().map(u32::from_be_bytes));
        let lines = ends_at.saturating_sub(filter_at) as usize / LINE_BYTES;
        if lines == 0 || ends.is_empty() {
            return Err(garbled());
        }
        let (mut filter, step) = (Filter::with_lines(lines)?, READ_AT_ONCE as usize * LINE_BYTES);
        for (start, part) in (filter_at..).step_by(step).zip(filter.bytes_mut().chunks_mut(step)) {
            part.copy_from_slice(&file.read(start..start + part.len() as u64)?);
        }
        Ok(Self { file, born, serials: first..=last, guide: HashGuide { filter, ends }, entries_at, directory, cache })
    }

    /// Its file's name, which stands for the same bytes on every node.
    pub fn name(&self) -> String {
        self.file.listed.name()
    }

    pub fn disk_bytes(&self) -> u64 {
        self.file.listed.disk_bytes()
    }

    /// Part of its file. Damage is an error, and is not passed on.
    pub fn read_file(&self, range: Range<u64>) -> io::Result<Vec<u8>> {
        self.file.read_as_stored(range)
    }

    pub(crate) fn id(&self) -> u64 {
        self.file.listed.id
    }

    /// The page with that number, also as it is stored. `None` past the last.
    pub(super) fn read_page(&self, page: usize) -> io::Result<Option<(Page, Vec<u8>)>> {
        let end_of = |page| Some(number(self.directory.row(page)?.1));
        let Some(end) = end_of(page) else { return Ok(None) };
        let packed = self.file.read(page.checked_sub(1).and_then(end_of).unwrap_or(0)..end)?;
        Ok(Some((Page::unpack(&packed).ok_or_else(|| self.file.damaged("it is garbled"))?, packed)))
    }

    fn cached_page(&self, page: usize) -> io::Result<Arc<Page>> {
        self.cache.get_or((self.id(), page), || {
            let (page, _) = self.read_page(page)?.unwrap_or_default();
            let bytes = page.bytes();
            Ok((Arc::new(page), bytes))
        })
    }

    pub(crate) fn get(&self, key: &[u8]) -> io::Result<Option<Slice>> {
        let page = self.serials.contains(&serial_of(key)).then(|| self.directory.rank(key));
        let Some(page) = page.filter(|page| *page < self.directory.len()) else { return Ok(None) };
        let page = self.cached_page(page)?;
        Ok(page.row(page.rank(key)).filter(|(found, _)| *found == key).map(|(_, value)| value.into()))
    }

    /// With whole keys. A page is read only once its rows are asked for.
    pub(crate) fn range(self: Arc<Self>, bounds: Bounds) -> RowIter {
        let page_of = |bound: &Bound<Slice>| match bound {
            Bound::Included(key) | Bound::Excluded(key) => Some(self.directory.rank(key)),
            Bound::Unbounded => None,
        };
        let pages = page_of(&bounds.0).unwrap_or(0)
            ..page_of(&bounds.1).map_or(usize::MAX, |last| last + 1).min(self.directory.len());
        let rows_of = move |page| {
            let page = self.cached_page(page)?;
            let rows =
                page.rows().map(|(key, value)| (Slice::from(key), value)).filter(|(key, _)| bounds.contains(key));
            io::Result::Ok(Vec::from_iter(rows.map(|(key, value)| (key, Slice::from(value)))))
        };
        Box::new(pages.map(rows_of).flatten_ok())
    }

    fn read_entries(&self, entries: Range<u64>) -> io::Result<Vec<u8>> {
        let place = |entry| self.entries_at + entry * ENTRY_BYTES as u64;
        self.file.read(place(entries.start)..place(entries.end))
    }

    /// It reads the disk, so ask the filter first.
    pub(super) fn find(&self, hash: ShortHash) -> io::Result<Option<u64>> {
        let bucket = self.read_entries(self.guide.bucket(hash))?;
        Ok(HashEntry::all_in(&bucket).find(|entry| entry.hash == hash).map(|entry| entry.serial))
    }

    pub(crate) fn entry_count(&self) -> u64 {
        self.guide.entries()
    }

    /// All of its index, in order, some thousands at a time.
    pub(crate) fn entries(self: Arc<Self>) -> impl Iterator<Item = io::Result<Vec<HashEntry>>> + Send {
        steps(0..self.entry_count(), READ_AT_ONCE)
            .map(move |some| Ok(HashEntry::all_in(&self.read_entries(some)?).collect()))
    }
}

fn steps(whole: Range<u64>, step: u64) -> impl Iterator<Item = Range<u64>> {
    let end = whole.end;
    whole.step_by(step as usize).map(move |start| start..end.min(start + step))
}
