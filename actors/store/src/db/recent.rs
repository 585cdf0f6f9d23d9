//! The sizes of the runs' rows that have lately left the backlog. They are still in fjall's memtable or the page cache, so
//! a reader need not move to a thread that may block, which costs more than the read.

use foldhash::HashMap;
use parking_lot::Mutex;
use xxhash_rust::xxh3::xxh3_64;

use super::backlog::RowWrite;
use crate::{Key, Space};

const SPACES: [Space; 2] = [Space::Runs, Space::Segments];

/// A row is forgotten once between one and two times this has been written after it: half a memtable at most.
const GENERATION_BYTES: usize = 2 << 20;

#[derive(Default)]
pub(crate) struct RecentRows(Mutex<Generations>);

/// By the hash of each key. A deleted row has no size.
#[derive(Default)]
struct Generations {
    newer: HashMap<u64, Option<usize>>,
    newer_bytes: usize,
    older: HashMap<u64, Option<usize>>,
}

impl RecentRows {
    pub fn add(&self, written: &[&RowWrite]) {
        let Generations { newer, newer_bytes, older } = &mut *self.0.lock();
        for (key, row) in written.iter().filter(|(key, _)| SPACES.contains(&key.space)) {
            if *newer_bytes >= GENERATION_BYTES {
                std::mem::swap(newer, older);
                newer.clear();
                *newer_bytes = 0;
            }
            let size = row.as_ref().map(|row| row.len());
            newer.insert(xxh3_64(&key.bytes), size);
            *newer_bytes += key.bytes.len() + size.unwrap_or(0);
        }
    }

    pub fn size(&self, key: &Key) -> Option<usize> {
        let (rows, hash) = (self.0.lock(), xxh3_64(&key.bytes));
        *rows.newer.get(&hash).or_else(|| rows.older.get(&hash)).filter(|_| SPACES.contains(&key.space))?
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Store, Transaction};

    #[test]
    fn a_row_has_its_latest_size_until_much_more_is_written() {
        let (folder, key) = (tempfile::tempdir().unwrap(), |number| Key::everything_in(Space::Runs).number(number));
        let store = Store::open(folder.path()).unwrap();
        let size_of_first = || store.snapshot().recent_size(&key(1));
        let write = |number, size: Option<usize>| {
            let mut rows = Transaction::new(store.db());
            match size {
                Some(size) => rows.put(key(number), vec![0; size]),
                None => rows.delete(key(number)),
            }
            rows.commit().unwrap();
            let in_the_backlog = size_of_first();
            store.db().write_backlog().unwrap();
            [in_the_backlog, size_of_first()]
        };
        for size in [Some(10), Some(GENERATION_BYTES), None, Some(20)] {
            assert_eq!(write(1, size), [size; 2]);
        }
        let afterwards = [2, 3, 4].map(|number| write(number, Some(GENERATION_BYTES))[1]);
        assert_eq!(afterwards, [Some(20), Some(20), None]);
    }
}
