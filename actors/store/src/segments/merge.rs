//! Which segments to join, and joining them.
//!
//! A look-up asks every segment, so there must be few. Disk is freed a whole segment at a time, so none may be large.

use std::{io, ops::Range, sync::Arc};

use itertools::Itertools;

use super::{
    checked_file::Listed,
    page::Page,
    segment::{Segment, serial_of},
    writer::{PAGE_BYTES, SegmentWriter},
};

/// Segments are merged once that makes one this many times as large as any of them.
const GROWTH: u64 = 6;
/// No merge makes a segment of more than this share of all, within [`LARGEST_BYTES`].
const LARGEST_SHARE: u64 = 8;
/// The upper end keeps the count of an index's entries within 32 bits.
const LARGEST_BYTES: Range<u64> = if cfg!(test) { 96 << 10 } else { 16 << 20 }..32 << 30;
/// Smaller ones count as this size, so that they are merged whatever their differences.
const SMALLEST_BYTES: u64 = if cfg!(test) { 4 << 10 } else { 64 << 10 };
const MOST_AT_ONCE: usize = 64;

/// The stretches that are worth merging, of segments with these sizes. Older ones come first, and then longer ones.
pub(crate) fn worth_merging(sizes: &[u64]) -> impl Iterator<Item = Range<usize>> {
    let limit = (sizes.iter().sum::<u64>() / LARGEST_SHARE).clamp(LARGEST_BYTES.start, LARGEST_BYTES.end);
    let stretches = (0..sizes.len())
        .flat_map(|start| (start + 2..=sizes.len().min(start + MOST_AT_ONCE)).rev().map(move |end| start..end));
    stretches.filter(move |stretch| {
        let counted = sizes[stretch.clone()].iter().map(|bytes| SMALLEST_BYTES.max(*bytes));
        let (sum, largest) = counted.fold((0, 0), |(sum, largest), bytes| (sum + bytes, bytes.max(largest)));
        // Near the limit, waiting for the full growth would leave six times as many segments.
        sum <= limit && (sum >= GROWTH * largest || (2 * sum > limit && 2 * sum >= 3 * largest))
    })
}

/// A place in a segment's rows.
struct Cursor<'a> {
    segment: &'a Segment,
    page_number: usize,
    /// Empty at the end of the segment.
    page: Page,
    packed: Vec<u8>,
    row: usize,
}

impl<'a> Cursor<'a> {
    fn at_page(segment: &'a Segment, page_number: usize) -> io::Result<Self> {
        let (page, packed) = segment.read_page(page_number)?.unwrap_or_default();
        Ok(Self { segment, page_number, page, packed, row: 0 })
    }

    fn key(&self) -> Option<&[u8]> {
        Some(self.page.row(self.row)?.0)
    }

    fn pass(&mut self, rows: usize) -> io::Result<()> {
        self.row += rows;
        if self.row == self.page.len() {
            *self = Self::at_page(self.segment, self.page_number + 1)?;
        }
        Ok(())
    }
}

/// Writes what `inputs` hold from the serial `floor` on, apart from rows that are `is_replaced`. They come oldest first.
pub(crate) fn merge(
    mut output: SegmentWriter,
    inputs: &[Arc<Segment>],
    floor: u64,
    is_replaced: impl Fn(&[u8]) -> io::Result<bool>,
) -> io::Result<Listed> {
    let is_kept = |key: &[u8]| io::Result::Ok(serial_of(key) >= floor && !is_replaced(key)?);
    // Newest first, since the first of equal keys is taken.
    let mut cursors: Vec<_> = inputs.iter().rev().map(|segment| Cursor::at_page(segment, 0)).try_collect()?;
    let mut key = Vec::new();
    while let Some((_, next)) =
        cursors.iter().enumerate().filter_map(|(index, cursor)| Some((cursor.key()?, index))).min()
    {
        let Cursor { page, packed, row, .. } = &cursors[next];
        let others_come_later =
            || cursors.iter().filter_map(Cursor::key).filter(|key| Some(*key) <= page.last_key()).count() == 1;
        if *row == 0
            && page.bytes() >= PAGE_BYTES / 2
            && others_come_later()
            && page.rows().map(|(key, _)| is_kept(key)).process_results(|mut kept| kept.all(|is_kept| is_kept))?
        {
            output.add_page(page, packed)?;
            let rows = page.len();
            cursors[next].pass(rows)?;
            continue;
        }
        let (least, value) = page.row(*row).unwrap_or_default();
        if is_kept(least)? {
            output.add_row(least, value)?;
        }
        least.clone_into(&mut key);
        cursors.iter_mut().filter(|cursor| cursor.key() == Some(&key)).try_for_each(|cursor| cursor.pass(1))?;
    }
    let most_entries = inputs.iter().map(|segment| segment.entry_count()).sum::<u64>();
    let entries = inputs.iter().map(|segment| Arc::clone(segment).entries().flatten_ok());
    // Errors sort first. Of a hash that was used again, the later serial counts.
    let entries = entries.kmerge_by(|one, other| match (one, other) {
        (Ok(one), Ok(other)) => (one.hash, other.serial) < (other.hash, one.serial),
        _ => one.is_err(),
    });
    let entries = entries.dedup_by(|one, other| matches!((one, other), (Ok(one), Ok(other)) if one.hash == other.hash));
    output.finish(entries.filter_ok(|entry| entry.serial >= floor), most_entries.try_into().map_err(io::Error::other)?)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn segments_stay_few_and_small_and_a_row_is_rewritten_seldom() {
        let (mut sizes, mut rewritten, step) = (Vec::new(), 0, 8 << 10);
        for written in (1..=5_000).map(|count| count * step) {
            sizes.push(step);
            while let Some(stretch) = { worth_merging(&sizes).next() } {
                let sum: u64 = sizes[stretch.clone()].iter().sum();
                sizes.splice(stretch, [sum]);
                rewritten += sum;
            }
            assert!(sizes.len() <= 32, "{sizes:?}");
            assert!(sizes.iter().all(|bytes| *bytes <= LARGEST_BYTES.start.max(written / LARGEST_SHARE)));
            assert!(rewritten <= 6 * written, "{rewritten} of {written}");
        }
    }
}
