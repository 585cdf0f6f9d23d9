//! A segment's index from hashes to serials. The sorted entries stay on disk. Memory holds a Bloom filter, which spares
//! nearly every new hash the disk, and where each range of hashes begins.

use std::ops::Range;

use crate::Hash;

pub(crate) const ENTRY_BYTES: usize = 20;
pub(super) const LINE_BYTES: usize = size_of::<Line>();
const ENTRIES_A_BUCKET: u64 = 64;
/// A new hash must pass every segment's filter. Ten bits let one in a hundred through. Small segments are many and
/// cost little memory, so they get sixteen, for one in a thousand.
const BITS_AN_ENTRY: [u64; 2] = [16, 10];
const SMALL_ENTRIES: u64 = 1 << 20;

/// The first 96 bits of a hash. Among a billion entries, one new hash in 10^19 would match another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) struct ShortHash(u64, u32);

impl ShortHash {
    pub fn of(hash: &Hash) -> Self {
        let whole = u128::from_be_bytes(*hash);
        Self((whole >> 64) as u64, (whole >> 32) as u32)
    }

    /// Its place among `count`, which rises with the hash.
    fn among(self, count: usize) -> usize {
        ((u128::from(self.0) * count as u128) >> 64) as usize
    }

    /// Its eight bits in any filter. They come from the end of the hash, as its line comes from the start.
    pub(super) fn bits(self) -> Line {
        let end = self.0 << 32 | u64::from(self.1);
        Line(std::array::from_fn(|word| 1 << (end >> (6 * word) & 63)))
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

/// One line of the processor's cache, so that a filter costs a look-up one miss.
#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub(super) struct Line([u64; 8]);

impl Line {
    pub fn bytes(&self) -> [[u8; 8]; 8] {
        self.0.map(u64::to_le_bytes)
    }

    pub fn read(bytes: &[u8; LINE_BYTES]) -> Self {
        let words = bytes.as_chunks().0;
        Self(std::array::from_fn(|word| u64::from_le_bytes(words[word])))
    }

    pub fn has(&self, bits: &Self) -> bool {
        self.0.iter().zip(bits.0).fold(0, |missing, (word, bit)| missing | bit & !word) == 0
    }
}

pub(super) struct HashGuide {
    /// Never empty.
    pub filter: Vec<Line>,
    /// For each bucket, how many entries are in it or before it. Never empty.
    pub ends: Vec<u32>,
}

impl HashGuide {
    pub fn line(&self, hash: ShortHash) -> &Line {
        &self.filter[hash.among(self.filter.len())]
    }

    pub fn prefetch_line(&self, hash: ShortHash) {
        prefetch_index::prefetch_index(&self.filter, hash.among(self.filter.len()));
    }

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
    pub fn with_room(entries: u64) -> Self {
        let bits = entries * BITS_AN_ENTRY[usize::from(entries > SMALL_ENTRIES)];
        let (lines, buckets) = (bits / (8 * LINE_BYTES as u64) + 1, entries / ENTRIES_A_BUCKET + 1);
        Self(HashGuide { filter: vec![Line::default(); lines as usize], ends: vec![0; buckets as usize] })
    }

    pub fn add(&mut self, hash: ShortHash) {
        let (line, bucket) = (hash.among(self.0.filter.len()), hash.among(self.0.ends.len()));
        self.0.filter[line].0.iter_mut().zip(hash.bits().0).for_each(|(word, bit)| *word |= bit);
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
    fn a_filter_passes_all_its_hashes_and_few_others() {
        let mut random = StdRng::seed_from_u64(1);
        for (entries, most_passing) in [(20_000, 40), (SMALL_ENTRIES + 1, 260)] {
            let mut some = |count| Vec::from_iter((0..count).map(|_| ShortHash::of(&random.random())));
            let (stored, others, mut builder) = (some(entries), some(20_000), GuideBuilder::with_room(entries));
            stored.iter().for_each(|hash| builder.add(*hash));
            let guide = builder.finish();
            let passing =
                |hashes: &[ShortHash]| hashes.iter().filter(|hash| guide.line(**hash).has(&hash.bits())).count();
            assert_eq!((passing(&stored[..20_000]), guide.entries()), (20_000, entries));
            assert!(passing(&others) < most_passing, "{}", passing(&others));
        }
    }
}
