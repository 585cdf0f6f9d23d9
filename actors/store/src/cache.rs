//! A cache for what is costly to make from stored rows, bounded by the memory that its values take.

use std::hash::Hash;

use quick_cache::{OptionsBuilder, Weighter, sync::DefaultLifecycle};

pub struct Cache<K, V> {
    values: quick_cache::sync::Cache<K, (V, u64), ByBytes>,
    largest: usize,
}

#[derive(Clone)]
struct ByBytes;

impl<K, V> Weighter<K, (V, u64)> for ByBytes {
    fn weight(&self, _: &K, (_, bytes): &(V, u64)) -> u64 {
        *bytes
    }
}

impl<K: Eq + Hash, V: Clone> Cache<K, V> {
    pub fn new(bytes: usize) -> Self {
        // One shard, since each would hold only its part of the bytes, and so no large value.
        let options =
            OptionsBuilder::new().shards(1).estimated_items_capacity(256).weight_capacity(bytes as u64).build();
        let options = options.expect("both capacities are given");
        let values =
            quick_cache::sync::Cache::with_options(options, ByBytes, Default::default(), DefaultLifecycle::default());
        Self { values, largest: bytes / 2 }
    }

    pub fn get(&self, key: &K) -> Option<V> {
        self.values.get(key).map(|(value, _)| value)
    }

    /// On a miss, `make` returns the value and its bytes. No lock is held meanwhile. Even a value that is larger than
    /// the cache is kept, since it is the costliest to make again.
    pub fn get_or<E>(&self, key: K, make: impl FnOnce() -> Result<(V, usize), E>) -> Result<V, E> {
        if let Some(value) = self.get(&key) {
            return Ok(value);
        }
        let (value, bytes) = make()?;
        self.values.insert(key, (value.clone(), bytes.clamp(1_024, self.largest) as u64));
        Ok(value)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_in_use_is_made_once_however_many_others_pass_through() {
        let (cache, mut made) = (Cache::new(1 << 20), 0);
        for other in 1..200 {
            for key in [0, 0, other] {
                let make = || Ok::<_, ()>(((made += usize::from(key == 0), key).1, 100 << 10));
                assert_eq!(cache.get_or(key, make), Ok(key));
            }
        }
        assert_eq!(made, 1);
        assert!(cache.values.weight() <= 1 << 20);
    }
}
