//! A segment's index from hashes to serials. The sorted entries stay on disk. Memory holds a filter, and where each
//! range of hashes begins.

use std::{io, ops::Range};

use super::filter::Filter;
use crate::Hash;

pub(crate) const ENTRY_BYTES: usize = 20;
const ENTRIES_A_BUCKET: u64 = 64;

/// The first 96 bits of a hash. Among a billion entries, one new hash in 10^19 would match another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct ShortHash(u64, u32);

impl ShortHash {
    pub fn of(hash: &Hash) -> Self {
        let whole = u128::from_be_bytes(*hash);
        Self((whole >> 64) as u64, (whole >> 32) as u32)
    }

    /// Its place among `count`, which rises with the hash.
    pub(super) fn among(self, count: usize) -> usize {
        ((u128::from(self.0) * count as u128) >> 64) as usize
    }

    /// Its bit in each word of a filter's line. They come from the end of the hash, as its line comes from the start.
    pub(super) fn bits(self) -> [u64; 8] {
        let end = self.0 << 32 | u64::from(self.1);
        std::array::from_fn(|word| 1 << (end >> (6 * word) & 63))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct HashEntry {
    pub hash: ShortHash,
    pub serial: u64,
}

impl HashEntry {
    pub fn bytes(self) -> [u8; ENTRY_BYTES] {
        let mut bytes = [0; ENTRY_BYTES];
        bytes[..8].copy_from_slice(&self.hash.0.to_be_bytes());
        bytes[8..12].copy_from_slice(&self.hash.1.to_be_bytes());
        bytes[12..].copy_from_slice(&self.serial.to_be_bytes());
        bytes
    }

    pub fn all_in(bytes: &[u8]) -> impl Iterator<Item = Self> {
        bytes.as_chunks::<ENTRY_BYTES>().0.iter().map(|entry| Self {
            hash: ShortHash::of(&entry.first_chunk().copied().unwrap_or_default()),
            serial: crate::number(&entry[12..]),
        })
    }
}

pub(super) struct HashGuide {
    pub filter: Filter,
    /// For each bucket, how many entries are in it or before it. Never empty.
    pub ends: Vec<u32>,
}

impl HashGuide {
    /// The entries among which `hash` would be.
    pub fn bucket(&self, hash: ShortHash) -> Range<u64> {
        let bucket = hash.among(self.ends.len());
        bucket.checked_sub(1).map_or(0, |before| self.ends[before]).into()..self.ends[bucket].into()
    }

    pub fn entries(&self) -> u64 {
        self.ends.last().map_or(0, |end| (*end).into())
    }
}

/// Its `ends` count only each bucket's own entries.
pub(super) struct GuideBuilder(HashGuide);

impl GuideBuilder {
    pub fn with_room(entries: u64) -> io::Result<Self> {
        let ends = vec![0; (entries / ENTRIES_A_BUCKET + 1) as usize];
        Ok(Self(HashGuide { filter: Filter::with_room(entries)?, ends }))
    }

    pub fn add(&mut self, hash: ShortHash) {
        let bucket = hash.among(self.0.ends.len());
        self.0.filter.add(hash);
        self.0.ends[bucket] += 1;
    }

    pub fn finish(mut self) -> HashGuide {
        (1..self.0.ends.len()).for_each(|bucket| self.0.ends[bucket] += self.0.ends[bucket - 1]);
        self.0
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn a_guide_counts_its_hashes_and_leads_to_each() {
        let mut random = StdRng::seed_from_u64(1);
        for entries in [20_000, (1 << 20) + 1] {
            let mut stored = Vec::from_iter((0..entries).map(|_| ShortHash::of(&random.random())));
            stored.sort_unstable();
            let mut builder = GuideBuilder::with_room(entries).unwrap();
            stored.iter().for_each(|hash| builder.add(*hash));
            let guide = builder.finish();
            assert_eq!(guide.entries(), entries);
            for (place, hash) in (0..).zip(stored) {
                assert!(guide.filter.may_have(hash, &hash.bits()) && guide.bucket(hash).contains(&place), "{place}");
            }
        }
    }
}
