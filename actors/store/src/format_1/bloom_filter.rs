//! One Bloom filter in memory over all the keys of the hash index. Nearly every look-up is for a new key, and ruling
//! that out with each table's own filter costs ten times as much.
//!
//! A Bloom filter can neither drop keys nor grow. When it is full it is rebuilt from the tables, which by then no
//! longer have the keys that have expired.

use std::sync::{
    Arc,
    atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
};

use parking_lot::RwLock;

use crate::Hash;

/// Keys for each 64-bit word. A full filter gives about one false positive in sixty.
const KEYS_A_WORD: usize = 6;
const LEAST_ROOM: usize = if cfg!(test) { 600 } else { 1 << 20 };
/// One gibibyte. Past 800 million keys, false positives become more frequent.
const MOST_WORDS: usize = 1 << 27;

/// The filter's bit array. All bits of a key are in one word, so a look-up misses the processor's cache only once. Keys
/// are already hashes, and are not hashed again.
pub(crate) struct Bits {
    words: Box<[AtomicU64]>,
    room: usize,
    added: AtomicUsize,
}

impl Bits {
    fn with_room(room: usize) -> Self {
        let words = (0..room.div_ceil(KEYS_A_WORD).min(MOST_WORDS)).map(|_| AtomicU64::new(0)).collect();
        Self { words, room, added: AtomicUsize::new(0) }
    }

    fn word_and_bits(&self, key: &Hash) -> (&AtomicU64, u64) {
        let index = ((u128::from_be_bytes(*key) >> 64) * self.words.len() as u128) >> 64;
        (&self.words[index as usize], key[12..].iter().fold(0, |bits, byte| bits | 1 << (byte % 64)))
    }

    pub fn add(&self, key: &Hash) {
        let (word, bits) = self.word_and_bits(key);
        word.fetch_or(bits, Relaxed);
        self.added.fetch_add(1, Relaxed);
    }
}

#[derive(Clone, Default)]
struct Generations {
    /// The filter that look-ups use. `None` from start-up until the tables have been read.
    whole: Option<Arc<Bits>>,
    /// The filter that is being built to replace it.
    next: Option<Arc<Bits>>,
}

#[derive(Default)]
pub(crate) struct BloomFilter(RwLock<Generations>);

impl BloomFilter {
    pub fn may_hold(&self, key: &Hash) -> bool {
        self.0.read().whole.as_ref().is_none_or(|filter| {
            let (word, bits) = filter.word_and_bits(key);
            // Most stores have no such key, and are spared a miss in the processor's cache.
            filter.added.load(Relaxed) > 0 && word.load(Relaxed) & bits == bits
        })
    }

    /// Call this only after the keys are in the tables, so that a rebuild that starts later finds them there.
    pub fn add<'a>(&self, keys: impl Iterator<Item = &'a Hash>) {
        let Generations { whole, next } = self.0.read().clone();
        keys.for_each(|key| whole.iter().chain(&next).for_each(|filter| filter.add(key)));
    }

    pub fn needs_renewal(&self) -> bool {
        self.0.read().whole.as_ref().is_none_or(|filter| filter.added.load(Relaxed) > filter.room)
    }

    /// Rebuilds the filter. `fill` must add every key in the tables, about `count` of them, or fail. Only one thread
    /// may call this.
    pub fn renew<E>(&self, count: usize, fill: impl FnOnce(&Bits) -> Result<(), E>) -> Result<(), E> {
        let next = Arc::new(Bits::with_room(LEAST_ROOM.max(2 * count)));
        self.0.write().next = Some(Arc::clone(&next));
        let filled = fill(&next);
        let mut filters = self.0.write();
        filters.next = None;
        let replaced = filled.map(|()| filters.whole.replace(next));
        // Look-ups need not wait for its memory to be freed.
        drop(filters);
        replaced.map(drop)
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;

    #[test]
    fn it_stops_most_new_keys_and_none_that_was_added_even_during_a_renewal_or_a_failed_one() {
        let mut random = StdRng::seed_from_u64(5);
        let [stored, meanwhile, later, new] =
            [(); 4].map(|()| (0..3_000).map(|_| random.random()).collect::<Vec<Hash>>());
        let bloom_filter = BloomFilter::default();
        let let_through = |keys: &[Hash]| keys.iter().filter(|key| bloom_filter.may_hold(key)).count();
        assert_eq!(let_through(&stored), 3_000, "before the files are read, any key may be there");

        let fill = |filter: &Bits| {
            stored.iter().for_each(|key| filter.add(key));
            bloom_filter.add(meanwhile.iter());
            Ok::<_, ()>(())
        };
        bloom_filter.renew(stored.len(), fill).unwrap();
        assert!(let_through(&new) < 90 && !bloom_filter.needs_renewal());

        bloom_filter.add(later.iter());
        assert_eq!(bloom_filter.renew(9_000, |_| Err("unreadable")), Err("unreadable"));
        assert!(bloom_filter.needs_renewal());
        assert_eq!([&stored, &meanwhile, &later].map(|keys| let_through(keys)), [3_000; 3]);

        bloom_filter.add((0..3_000).map(|_| random.random()).collect::<Vec<Hash>>().iter());
        assert!(let_through(&new) < 330, "{}", let_through(&new));
    }
}
