//! Segments as rows of an export, which the first release's commands can still fetch and verify.
//!
//! They come last in the last keyspace. Each key is [`MARK`], the segment's place (four bytes) and a [`Part`].

use std::{io, ops::Bound, sync::Arc};

use itertools::Itertools;

use super::{Imported, damaged};
use crate::{
    Row, Space, number,
    segments::{self, Folder, HashEntry, Listed, Segments, serial_of},
};

pub(super) const SPACE: Space = Space::Queues;
/// No name begins with this byte.
const MARK: u8 = 0xfe;
const HEAD_BYTES: usize = 6;

#[derive(Clone, Copy)]
enum Part {
    /// Then the row's own key.
    Row,
    /// The value is the most entries that follow, and the complement of that, since memory is reserved by it.
    Count,
    /// Then a number. The value is some entries of the index.
    Entries,
}

fn head(segment: usize, part: Part) -> [u8; HEAD_BYTES] {
    let mut head = [MARK, 0, 0, 0, 0, part as u8];
    head[1..5].copy_from_slice(&(segment as u32).to_be_bytes());
    head
}

pub(super) fn is_one(space: Space, key: &[u8]) -> bool {
    space == SPACE && key.first() == Some(&MARK)
}

pub(super) fn write(all: Segments, floor: u64) -> impl Iterator<Item = io::Result<Row>> + Send {
    (0..all.len()).flat_map(move |index| {
        let (segment, all) = (Arc::clone(&all[index]), Arc::clone(&all));
        let row = move |part, key: &[u8], value| ([&head(index, part), key].concat().into(), value);
        let if_current = move |found: io::Result<Row>| {
            let (key, value) = found?;
            let is_current = serial_of(&key) >= floor && segments::get(&all[index + 1..], &key)?.is_none();
            Ok(is_current.then(|| row(Part::Row, &key, value)))
        };
        let rows = Arc::clone(&segment)
            .range((Bound::Unbounded, Bound::Unbounded))
            .map(if_current)
            .filter_map(Result::transpose);
        let count = segment.entry_count() as u32;
        let count = row(Part::Count, &[], [count, !count].map(u32::to_be_bytes).as_flattened().into());
        let entries = segment.entries().zip(0u64..).map(move |(entries, number)| {
            let kept = Vec::from_iter(entries?.into_iter().filter(|entry| entry.serial >= floor).map(HashEntry::bytes));
            Ok(row(Part::Entries, &number.to_be_bytes(), kept.into_flattened().into()))
        });
        rows.chain([Ok(count)]).chain(entries)
    })
}

/// Writes the segments that the rest of an export holds. `row` is its next row.
pub(super) fn read(
    mut row: Option<Imported>,
    mut next_row: impl FnMut() -> io::Result<Option<Imported>>,
    folder: &Folder,
) -> io::Result<Vec<Listed>> {
    let mut files = Vec::new();
    while row.is_some() {
        let mut next_of = |part| match row.take_if(|(_, key, _)| key.starts_with(&head(files.len(), part))) {
            Some((_, key, value)) => next_row().map(|next| row = next).map(|()| Some((key, value))),
            None => Ok(None),
        };
        let mut writer = folder.begin_segment()?;
        while let Some((key, value)) = next_of(Part::Row)? {
            writer.add_row(&key[HEAD_BYTES..], &value)?;
        }
        let count =
            next_of(Part::Count)?.map(|(_, value)| number(&value)).filter(|both| (both >> 32) as u32 == !*both as u32);
        let count = count.ok_or_else(|| damaged("a segment in it is garbled"))? >> 32;
        let mut entries = std::iter::from_fn(|| next_of(Part::Entries).transpose())
            .map_ok(|(_, bytes)| Vec::from_iter(HashEntry::all_in(&bytes)))
            .flatten_ok();
        let listed = writer.finish(entries.by_ref(), count as u32)?;
        if entries.next().transpose()?.is_some() {
            return Err(damaged("a segment in it is garbled"));
        }
        drop(entries);
        files.push(listed);
    }
    Ok(files)
}
