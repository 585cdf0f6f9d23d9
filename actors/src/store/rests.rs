//! Makes compactions rest between short stints of work.
//!
//! A low priority is not enough: the thread would still hold a core for milliseconds on end, and the disk for one table
//! after another, while requests queue behind it.

use std::{
    ops::Range,
    sync::{
        Arc,
        atomic::{AtomicU64, AtomicUsize, Ordering::Relaxed},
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
const SHORT_REST: Duration = Duration::from_millis(5);
const LONG_REST: Duration = Duration::from_millis(30);
/// One compaction's rests are short after the first of these in all, and end at the second, since other merges may be
/// waiting for its tables.
const RESTED_WELL: Duration = Duration::from_secs(5);
const RESTED_ENOUGH: Duration = Duration::from_secs(20);
/// From where fjall begins to compact new tables, to half of what makes a space crowded.
const HURRYING_TABLES: Range<usize> = 4..8;

/// Shorter with each new table that piles up, so that a merge takes as little of a core as lets it keep up.
pub(super) fn rest_among(new_tables: usize, hurrying: Range<usize>) -> Duration {
    let spare = new_tables.max(hurrying.start)..hurrying.end;
    LONG_REST * spare.len() as u32 / hurrying.len() as u32
}

pub(super) fn short_rest_if(has_time: bool) -> Duration {
    if has_time { SHORT_REST } else { Duration::ZERO }
}

/// The work done since the last rest.
#[derive(Default)]
pub(super) struct Stint {
    bytes: usize,
}

impl Stint {
    pub fn count_row(&mut self, bytes: usize, rest: impl FnOnce() -> Duration) {
        self.bytes += ROW_BYTES + bytes;
        if self.bytes >= STINT_BYTES {
            self.bytes = 0;
            thread::sleep(rest());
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
    new_tables: AtomicUsize,
    compactions: AtomicUsize,
}

impl Traffic {
    pub fn count_entry(&self) {
        self.0.entries.fetch_add(1, Relaxed);
    }

    pub fn set_load(&self, most_new_tables: usize, compactions: usize) {
        self.0.new_tables.store(most_new_tables, Relaxed);
        self.0.compactions.store(compactions, Relaxed);
    }

    fn begin_compaction(&self) -> Compaction {
        let (entries_seen, counts) = (self.0.entries.load(Relaxed), Arc::clone(&self.0));
        Compaction { stint: Stint::default(), allowance: Allowance { entries_seen, rested: Duration::ZERO, counts } }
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
    rested: Duration,
    counts: Arc<Counts>,
}

impl Allowance {
    /// Each rest needs an entry since the last, so none holds up a store that is idle or closing.
    fn take_rest(&mut self) -> Duration {
        let entries = self.counts.entries.load(Relaxed);
        let is_idle = std::mem::replace(&mut self.entries_seen, entries) == entries;
        // fjall's first worker never compacts, and spins while all the others are busy.
        if is_idle || self.counts.compactions.load(Relaxed) >= WORKERS - 1 {
            return Duration::ZERO;
        }
        let longest = if self.rested < RESTED_WELL { LONG_REST } else { short_rest_if(self.rested < RESTED_ENOUGH) };
        let rest = longest.min(rest_among(self.counts.new_tables.load(Relaxed), HURRYING_TABLES));
        self.rested += rest;
        rest
    }
}

#[cfg(test)]
mod tests {
    use itertools::Itertools;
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
                    Duration::ZERO
                });
            }
            ended
        };
        assert_eq!([stints(2_047, 0), stints(2_048, 0), stints(5_000, 0), stints(3, 1 << 20)], [0, 1, 2, 3]);
    }

    #[test]
    fn a_compaction_rests_only_for_new_entries_less_as_tables_pile_up_and_not_for_ever() {
        let traffic = Traffic::default();
        let mut allowance = traffic.begin_compaction().allowance;
        assert!(allowance.take_rest().is_zero());
        traffic.count_entry();
        assert_eq!([allowance.take_rest(), allowance.take_rest()], [LONG_REST, Duration::ZERO]);

        let mut rest_after_entry = |new_tables, compactions| {
            traffic.count_entry();
            traffic.set_load(new_tables, compactions);
            allowance.take_rest().as_millis()
        };
        assert_eq!([0, 4, 6, 8, 30].map(|new_tables| rest_after_entry(new_tables, 2)), [30, 30, 15, 0, 0]);
        assert_eq!(rest_after_entry(0, 3), 0);
        let later: Vec<_> = (0..4_000).map(|_| rest_after_entry(0, 1)).dedup_with_count().collect();
        assert_eq!(later, [(164, 30), (2_995, 5), (841, 0)]);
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
