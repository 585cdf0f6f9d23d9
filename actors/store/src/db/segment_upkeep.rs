//! Dropping, merging and rewriting segments. Each such change is a [`Rewrite`], which holds its segments against others.

use std::{
    io,
    ops::{Bound, Range},
    sync::Arc,
    thread,
    time::Duration,
};

use foldhash::HashSet;
use parking_lot::Mutex;

use crate::{
    Db,
    segments::{self, Segment, serial_of},
};

/// Merges run side by side only if their sizes differ this much, so that large ones never hold up the small.
const SIZE_RATIO: u64 = 4;
const PAUSE: Duration = Duration::from_millis(50);

/// The inputs of each rewrite that is under way.
#[derive(Default)]
pub(super) struct Claims(Mutex<Vec<Vec<Arc<Segment>>>>);

/// Segments that are next to each other, to be replaced by one or by none.
pub struct Rewrite {
    db: Arc<Db>,
    inputs: Vec<Arc<Segment>>,
}

fn bytes_of(segments: &[Arc<Segment>]) -> u64 {
    segments.iter().map(|segment| segment.disk_bytes()).sum()
}

impl Rewrite {
    pub fn run(self) -> io::Result<()> {
        self.leaving_out(|_| Ok(false)).map(drop)
    }

    /// Returns the new segment, if anything is left for one.
    fn leaving_out(self, is_replaced: impl Fn(&[u8]) -> io::Result<bool>) -> io::Result<Option<Arc<Segment>>> {
        let (db, floor) = (&self.db, self.db.written_floor());
        let mut output = None;
        if self.inputs.iter().any(|segment| *segment.serials.end() >= floor) {
            let listed = segments::merge(db.folder.begin_segment()?, &self.inputs, floor, is_replaced)?;
            output =
                Some(db.folder.open(listed, self.inputs[0].born).inspect_err(|_| drop(db.folder.delete([listed])))?);
        }
        db.replace_segments(&self.inputs, output.clone())?;
        // Until the new list is durable, a crash would bring back one that names these files.
        db.sync_written()?;
        db.folder.delete(self.inputs.iter().map(|segment| segment.file.listed))?;
        Ok(output)
    }
}

impl Drop for Rewrite {
    fn drop(&mut self) {
        self.db.claims.0.lock().retain(|inputs| inputs[0].id() != self.inputs[0].id());
    }
}

impl Db {
    /// Claims the first of the stretches that `candidates` offers which is free, and which `suits` those under way.
    fn claim(
        self: &Arc<Self>,
        candidates: impl FnOnce(&[Arc<Segment>]) -> Vec<Range<usize>>,
        suits: impl Fn(u64, u64) -> bool,
    ) -> Option<Rewrite> {
        let mut claims = self.claims.0.lock();
        let segments = self.segments();
        let is_free = |inputs: &&[Arc<Segment>]| {
            claims.iter().all(|claimed| {
                suits(bytes_of(inputs), bytes_of(claimed))
                    && claimed.iter().all(|taken| inputs.iter().all(|input| input.id() != taken.id()))
            })
        };
        let inputs = candidates(&segments).into_iter().map(|stretch| &segments[stretch]).find(is_free)?.to_vec();
        claims.push(inputs.clone());
        Some(Rewrite { db: Arc::clone(self), inputs })
    }

    /// The dropping of a segment that has expired, or else a merge that is due and fits in `spare_bytes`. It may block.
    pub fn next_rewrite(self: &Arc<Self>, spare_bytes: u64) -> Option<Rewrite> {
        let floor = self.written_floor();
        let expired = |segments: &[Arc<Segment>]| {
            let expired = (0..segments.len()).filter(|index| *segments[*index].serials.end() < floor);
            expired.map(|index| index..index + 1).collect()
        };
        let due = |segments: &[Arc<Segment>]| {
            let sizes = Vec::from_iter(segments.iter().map(|segment| segment.disk_bytes()));
            segments::worth_merging(&sizes)
                .filter(|stretch| bytes_of(&segments[stretch.clone()]) < spare_bytes)
                .collect()
        };
        self.claim(expired, |_, _| true)
            .or_else(|| self.claim(due, |one, other| one.max(other) >= SIZE_RATIO * one.min(other)))
    }

    /// Rewrites each segment that holds a row which has by now been written again, or has expired.
    pub(super) fn scrub_segments(self: &Arc<Self>) -> io::Result<()> {
        let newest = self.segments().last().map_or(0, |segment| segment.born);
        let mut clean = HashSet::default();
        loop {
            let next = |segments: &[Arc<Segment>]| {
                segments.iter().position(|segment| segment.born <= newest && !clean.contains(&segment.id()))
            };
            if next(&self.segments()).is_none() {
                return self.folder.delete([]);
            }
            let Some(rewrite) = self.claim(|segments| Vec::from_iter(next(segments).map(|at| at..at + 1)), |_, _| true)
            else {
                // It is being merged, which ends by itself.
                thread::sleep(PAUSE);
                continue;
            };
            let (segment, all, floor) = (Arc::clone(&rewrite.inputs[0]), self.segments(), self.written_floor());
            let newer = all.rsplit(|other| other.id() == segment.id()).next().unwrap_or_default();
            let is_replaced = |key: &[u8]| Ok(segments::get(newer, key)?.is_some());
            let is_obsolete = |key: &[u8]| io::Result::Ok(serial_of(key) < floor || is_replaced(key)?);
            let rows = Arc::clone(&segment).range((Bound::Unbounded, Bound::Unbounded));
            let obsolete = rows.map(|row| is_obsolete(&row?.0)).find(|is_obsolete| !matches!(is_obsolete, Ok(false)));
            let result =
                if obsolete.transpose()?.is_some() { rewrite.leaving_out(is_replaced)? } else { Some(segment) };
            clean.extend(result.map(|segment| segment.id()));
        }
    }
}
