//! A segment's Bloom filter, which spares nearly every new hash the disk.

use std::{
    io,
    sync::atomic::{AtomicUsize, Ordering},
};

use memmap2::MmapMut;

use super::hashes::ShortHash;

/// All of a hash's bits are in one line of the processor's cache, so that a filter costs a look-up one miss.
pub(super) const LINE_BYTES: usize = 64;
/// A new hash must pass every segment's filter. Ten bits let one in a hundred through. Small segments are many and
/// cost little memory, so they get sixteen, for one in a thousand.
const BITS_AN_ENTRY: [u64; 2] = [16, 10];
const SMALL_ENTRIES: u64 = 1 << 20;
#[cfg(target_os = "linux")]
const HUGE_PAGE_BYTES: usize = 2 << 20;

static ALL_BYTES: AtomicUsize = AtomicUsize::new(0);

/// The memory that this process has in filters. It grows with what is stored, and is not the allocator's.
pub fn filter_bytes() -> u64 {
    ALL_BYTES.load(Ordering::Relaxed) as u64
}

/// Its bytes are the same in memory and in the file. They are whole lines, and at least one.
pub(super) struct Filter(MmapMut);

impl Filter {
    pub fn with_room(entries: u64) -> io::Result<Self> {
        let bits = entries * BITS_AN_ENTRY[usize::from(entries > SMALL_ENTRIES)];
        Self::with_lines(bits as usize / (8 * LINE_BYTES) + 1)
    }

    pub fn with_lines(lines: usize) -> io::Result<Self> {
        let memory = MmapMut::map_anon(lines * LINE_BYTES)?;
        // Look-ups land anywhere, so with small pages each would also walk the page tables. A kernel may refuse.
        #[cfg(target_os = "linux")]
        if memory.len() >= HUGE_PAGE_BYTES {
            let _ = memory.advise(memmap2::Advice::HugePage);
        }
        ALL_BYTES.fetch_add(memory.len(), Ordering::Relaxed);
        Ok(Self(memory))
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    pub fn bytes_mut(&mut self) -> &mut [u8] {
        &mut self.0
    }

    fn line_at(&self, hash: ShortHash) -> usize {
        hash.among(self.0.len() / LINE_BYTES) * LINE_BYTES
    }

    pub fn add(&mut self, hash: ShortHash) {
        let start = self.line_at(hash);
        for (word, bit) in self.0[start..start + LINE_BYTES].as_chunks_mut().0.iter_mut().zip(hash.bits()) {
            *word = (u64::from_le_bytes(*word) | bit).to_le_bytes();
        }
    }

    pub fn prefetch(&self, hash: ShortHash) {
        prefetch_index::prefetch_index(self.bytes(), self.line_at(hash));
    }

    /// `bits` are [`ShortHash::bits`], which are worked out once for all filters.
    pub fn may_have(&self, hash: ShortHash, bits: &[u64; 8]) -> bool {
        let words = self.0[self.line_at(hash)..][..LINE_BYTES].as_chunks().0.iter().copied().map(u64::from_le_bytes);
        words.zip(bits).fold(0, |missing, (word, bit)| missing | bit & !word) == 0
    }
}

impl Drop for Filter {
    fn drop(&mut self) {
        ALL_BYTES.fetch_sub(self.0.len(), Ordering::Relaxed);
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn filters_are_counted_while_they_exist() {
        // Far more than those of other tests, which run meanwhile. It is never touched.
        let large = 256 << 20;
        let filter = Filter::with_lines(large / LINE_BYTES).unwrap();
        assert!(filter_bytes() >= large as u64);
        drop(filter);
        assert!(filter_bytes() < large as u64);
    }

    #[test]
    fn a_filter_passes_all_its_hashes_and_few_others() {
        let mut random = StdRng::seed_from_u64(1);
        for (entries, most_passing) in [(20_000, 40), (SMALL_ENTRIES, 40), (SMALL_ENTRIES + 1, 260)] {
            let mut some = |count| Vec::from_iter((0..count).map(|_| ShortHash::of(&random.random())));
            let (stored, others, mut filter) = (some(entries), some(20_000), Filter::with_room(entries).unwrap());
            stored.iter().for_each(|hash| filter.add(*hash));
            let passing =
                |hashes: &[ShortHash]| hashes.iter().filter(|hash| filter.may_have(**hash, &hash.bits())).count();
            assert_eq!(passing(&stored[..20_000]), 20_000);
            assert!(passing(&others) < most_passing, "{}", passing(&others));
        }
    }
}
