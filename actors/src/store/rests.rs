//! Makes compactions rest between short stints of work.
//!
//! A low priority is not enough: the thread would still hold a core for milliseconds on end, and the disk for one table
//! after another, while requests queue behind it.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, AtomicU64, Ordering::Relaxed},
    },
    thread,
    time::Duration,
};

use lsm_tree::compaction::filter::{CompactionFilter, Context, Factory, ItemAccessor, Verdict};

use super::WORKERS;

/// About a millisecond of work.
const STINT_BYTES: usize = 128 << 10;
/// What handling a row costs, beside its size.
const ROW_BYTES: usize = 64;
const REST: Duration = Duration::from_millis(5);
/// Ten seconds in all, since other merges may be waiting for its tables.
const MOST_RESTS: u32 = 2_000;
/// Half of what makes a space crowded.
const HURRYING_TABLES: usize = 8;

/// The work done since the last rest.
#[derive(Default)]
pub(super) struct Stint {
    bytes: usize,
}

impl Stint {
    pub fn count_row(&mut self, bytes: usize, may_rest: impl FnOnce() -> bool) {
        self.bytes += ROW_BYTES + bytes;
        if self.bytes >= STINT_BYTES {
            self.bytes = 0;
            if may_rest() {
                thread::sleep(REST);
            }
        }
    }
}

/// Tells the compactions of runs, which expiry makes long and frequent, whether to rest. A filter is the only way into
/// them, so this makes one that keeps every row.
#[derive(Clone, Default)]
pub(super) struct Traffic(Arc<Counts>);

#[derive(Default)]
struct Counts {
    entries: AtomicU64,
    is_behind: AtomicBool,
}

impl Traffic {
    pub fn count_entry(&self) {
        self.0.entries.fetch_add(1, Relaxed);
    }

    /// fjall's first worker never compacts, and spins while all the others are busy.
    pub fn set_load(&self, most_new_tables: usize, compactions: usize) {
        self.0.is_behind.store(most_new_tables >= HURRYING_TABLES || compactions >= WORKERS - 1, Relaxed);
    }

    fn begin_compaction(&self) -> Compaction {
        let allowance = Allowance { entries_seen: self.0.entries.load(Relaxed), rests: 0, counts: Arc::clone(&self.0) };
        Compaction { stint: Stint::default(), allowance }
    }
}

impl Factory for Traffic {
    fn name(&self) -> &str {
        "rests"
    }

    fn make_filter(&self, _: &Context) -> Box<dyn CompactionFilter> {
        Box::new(self.begin_compaction())
    }
}

struct Compaction {
    stint: Stint,
    allowance: Allowance,
}

impl CompactionFilter for Compaction {
    fn filter_item(&mut self, item: ItemAccessor<'_>, _: &Context) -> lsm_tree::Result<Verdict> {
        self.stint.count_row(item.key().len() + item.value()?.len(), || self.allowance.take_rest());
        Ok(Verdict::Keep)
    }
}

/// The rests of one compaction.
struct Allowance {
    entries_seen: u64,
    rests: u32,
    counts: Arc<Counts>,
}

impl Allowance {
    /// Each rest needs an entry since the last, so none holds up a store that is idle or closing.
    fn take_rest(&mut self) -> bool {
        let entries = self.counts.entries.load(Relaxed);
        let has_time = !self.counts.is_behind.load(Relaxed) && self.rests < MOST_RESTS;
        let rests = std::mem::replace(&mut self.entries_seen, entries) != entries && has_time;
        self.rests += u32::from(rests);
        rests
    }
}

#[cfg(test)]
mod tests {
    use lsm_tree::{AbstractTree, SeqNo};
    use pinion_schemas::Tenant;

    use super::*;
    use crate::store::{Key, Rows, Space, Store, Transaction};

    #[test]
    fn a_stint_ends_after_many_small_rows_or_one_large() {
        let stints = |rows, bytes| {
            let (mut stint, mut ended) = (Stint::default(), 0);
            for _ in 0..rows {
                stint.count_row(bytes, || {
                    ended += 1;
                    false
                });
            }
            ended
        };
        assert_eq!([stints(2_047, 0), stints(2_048, 0), stints(5_000, 0), stints(3, 1 << 20)], [0, 1, 2, 3]);
    }

    #[test]
    fn a_compaction_rests_only_for_new_entries_while_the_store_keeps_up_and_not_for_ever() {
        let traffic = Traffic::default();
        let mut allowance = traffic.begin_compaction().allowance;
        assert!(!allowance.take_rest());
        traffic.count_entry();
        assert_eq!([allowance.take_rest(), allowance.take_rest()], [true, false]);

        let mut rests_after_entry = |new_tables, compactions| {
            traffic.count_entry();
            traffic.set_load(new_tables, compactions);
            allowance.take_rest()
        };
        assert_eq!([rests_after_entry(8, 1), rests_after_entry(0, 3), rests_after_entry(7, 2)], [false, false, true]);
        assert_eq!((0..3_000).filter(|_| rests_after_entry(0, 1)).count(), 1_998);
    }

    #[test]
    fn a_new_and_a_reopened_store_tell_their_compactions_of_entries_and_keep_every_row() {
        let (folder, table) = (tempfile::tempdir().unwrap(), || Key::runs(&Tenant::DEFAULT));
        for serial in 1..=2 {
            let store = Store::open(folder.path()).unwrap();
            let (db, mut rows) = (store.db(), Transaction::new(store.db()));
            rows.put(table().number(serial), vec![7; STINT_BYTES]);
            rows.commit().unwrap();
            assert_eq!(db.traffic.0.entries.load(Relaxed), 1);

            db.write_backlog().unwrap();
            let tree = &db.space(Space::Runs).tree;
            assert_eq!(tree.tree_config().compaction_filter_factory.as_ref().unwrap().name(), "rests");
            tree.flush_active_memtable(0).unwrap();
            tree.major_compact(u64::MAX, SeqNo::MAX).unwrap();
            assert_eq!(store.snapshot().under(&table()).count() as u64, serial);
            db.sync().unwrap();
        }
    }
}
