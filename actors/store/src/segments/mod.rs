//! Segments: the rows of [`Space::Segments`](crate::Space), which arrive and expire in the order of their serials.
//!
//! A segment is a file that never changes. It holds the rows that were written in one stretch of time, and an index
//! from hashes to their serials. A row that is written again is in two segments, and the newer counts. No row is ever
//! deleted. Instead a floor rises, below which serials no longer exist, and a segment goes once it is wholly below that.
//!
//! Nodes cut their segments at different moments, so only the rows and the floor are replicated state.

mod checked_file;
mod filter;
mod folder;
mod hashes;
mod merge;
mod page;
mod segment;
#[cfg(test)]
mod tests;
mod writer;

use std::{io, ops::RangeInclusive, sync::Arc};

use fjall::Slice;

pub(crate) use self::{
    checked_file::{Listed, sync_directory},
    folder::{Folder, Manifest},
    hashes::{HashEntry, ShortHash},
    merge::{merge, worth_merging},
    segment::{Bounds, serial_of},
};
pub use self::{filter::filter_bytes, segment::Segment};
use crate::{RowIter, merged};

/// The floor until segments begin: no serial is theirs.
pub const NO_SEGMENTS: u64 = u64::MAX;

/// The segments at one moment, oldest first.
pub(crate) type Segments = Arc<[Arc<Segment>]>;

pub(crate) fn get(segments: &[Arc<Segment>], key: &[u8]) -> io::Result<Option<Slice>> {
    segments.iter().rev().find_map(|segment| segment.get(key).transpose()).transpose()
}

/// The rows within `bounds`, with whole keys. Segments that have none of `serials` are left out.
pub(crate) fn range(segments: &[Arc<Segment>], bounds: &Bounds, serials: RangeInclusive<u64>) -> RowIter {
    let overlaps =
        |segment: &&Arc<Segment>| segment.serials.start() <= serials.end() && serials.start() <= segment.serials.end();
    // From the newest, so that the many rows of the oldest pass through the fewest merges.
    let layers = segments.iter().rev().filter(overlaps).map(|segment| Arc::clone(segment).range(bounds.clone()));
    layers.reduce(|newer, older| merged(older, newer)).unwrap_or_else(|| Box::new(std::iter::empty()))
}

pub(crate) fn prefetch(segments: &[Arc<Segment>], hash: ShortHash) {
    segments.iter().for_each(|segment| segment.guide.filter.prefetch(hash));
}

pub(crate) fn find(segments: &[Arc<Segment>], hash: ShortHash) -> io::Result<Option<u64>> {
    let bits = hash.bits();
    let candidates = segments.iter().rev().filter(|segment| segment.guide.filter.may_have(hash, &bits));
    candidates.filter_map(|segment| segment.find(hash).transpose()).next().transpose()
}
