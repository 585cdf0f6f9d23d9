//! Makes compactions pause after each millisecond or so of work.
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

use crate::tuning::WORKERS;

/// About a millisecond of work.
const BYTES_BETWEEN_PAUSES: usize = 128 << 10;
/// The fixed cost of handling a row, counted as this many bytes on top of its size.
const ROW_BYTES: usize = 64;
const SHORT_PAUSE: Duration = Duration::from_millis(5);
const LONG_PAUSE: Duration = Duration::from_millis(30);
/// Once a compaction has paused for `LONG_PAUSES_IN_ALL` in total, its pauses become short, and at `PAUSES_IN_ALL` they
/// stop, since other compactions may be waiting for its tables.
const LONG_PAUSES_IN_ALL: Duration = Duration::from_secs(5);
const PAUSES_IN_ALL: Duration = Duration::from_secs(20);
/// As the number of level-0 tables rises through this range, pauses shrink to nothing. It starts where fjall begins to
/// compact them, and ends at half of `MOST_NEW_TABLES` in `db/reclaim.rs`.
const HURRYING_TABLES: Range<usize> = 4..8;

/// How long to pause when level 0 has `new_tables`. The pause shrinks as they pile up, so that a compaction uses as
/// little of a core as it can while still keeping up.
pub(crate) fn pause_given(new_tables: usize, hurrying: Range<usize>) -> Duration {
    let spare = new_tables.max(hurrying.start)..hurrying.end;
    LONG_PAUSE * spare.len() as u32 / hurrying.len() as u32
}

pub(crate) fn short_pause_if(has_time: bool) -> Duration {
    if has_time { SHORT_PAUSE } else { Duration::ZERO }
}

/// Counts the work done since the last pause, and sleeps when there has been enough.
#[derive(Default)]
pub(crate) struct WorkMeter {
    bytes: usize,
}

impl WorkMeter {
    pub fn count_row(&mut self, bytes: usize, pause: impl FnOnce() -> Duration) {
        self.bytes += ROW_BYTES + bytes;
        if self.bytes >= BYTES_BETWEEN_PAUSES {
            self.bytes = 0;
            thread::sleep(pause());
        }
    }
}

/// Throttles the compactions of `Space::Runs`, which constant deletion makes long and frequent. A compaction filter is
/// fjall's only hook into a compaction, so this installs one that keeps every row and only pauses.
#[derive(Clone, Default)]
pub(crate) struct Throttle(Arc<Counts>);

#[derive(Default)]
struct Counts {
    entries: AtomicU64,
    new_tables: AtomicUsize,
    compactions: AtomicUsize,
}

impl Throttle {
    pub fn count_entry(&self) {
        self.0.entries.fetch_add(1, Relaxed);
    }

    pub fn set_load(&self, most_new_tables: usize, compactions: usize) {
        self.0.new_tables.store(most_new_tables, Relaxed);
        self.0.compactions.store(compactions, Relaxed);
    }

    fn begin_compaction(&self) -> Compaction {
        let (entries_seen, counts) = (self.0.entries.load(Relaxed), Arc::clone(&self.0));
        Compaction { meter: WorkMeter::default(), budget: PauseBudget { entries_seen, paused: Duration::ZERO, counts } }
    }
}

impl Factory for Throttle {
    fn name(&self) -> &str {
        "throttle"
    }

    fn make_filter(&self, _: &Context) -> Box<dyn CompactionFilter> {
        Box::new(self.begin_compaction())
    }
}

struct Compaction {
    meter: WorkMeter,
    budget: PauseBudget,
}

impl CompactionFilter for Compaction {
    fn filter_item(&mut self, item: ItemAccessor<'_>, _: &Context) -> lsm_tree::Result<Verdict> {
        // A compaction does not read a row that is in a blob file.
        let bytes = if item.is_indirection() { 0 } else { item.value()?.len() };
        self.meter.count_row(item.key().len() + bytes, || self.budget.next_pause());
        Ok(Verdict::Keep)
    }
}

/// Decides how long one compaction pauses.
struct PauseBudget {
    entries_seen: u64,
    paused: Duration,
    counts: Arc<Counts>,
}

impl PauseBudget {
    /// There is no pause unless a transaction was committed since the last call, so an idle or closing store is not
    /// slowed.
    fn next_pause(&mut self) -> Duration {
        let entries = self.counts.entries.load(Relaxed);
        let is_idle = std::mem::replace(&mut self.entries_seen, entries) == entries;
        // Nor pause when all compacting workers are busy: fjall's first worker never compacts, and spins until another
        // is free.
        if is_idle || self.counts.compactions.load(Relaxed) >= WORKERS - 1 {
            return Duration::ZERO;
        }
        let longest =
            if self.paused < LONG_PAUSES_IN_ALL { LONG_PAUSE } else { short_pause_if(self.paused < PAUSES_IN_ALL) };
        let pause = longest.min(pause_given(self.counts.new_tables.load(Relaxed), HURRYING_TABLES));
        self.paused += pause;
        pause
    }
}

#[cfg(test)]
mod tests {
    use itertools::Itertools;
    use lsm_tree::{AbstractTree, SeqNo};

    use super::*;
    use crate::{Key, Space, Store, Transaction};

    #[test]
    fn a_pause_comes_after_many_small_rows_or_one_large() {
        let pauses = |rows, bytes| {
            let (mut meter, mut ended) = (WorkMeter::default(), 0);
            for _ in 0..rows {
                meter.count_row(bytes, || {
                    ended += 1;
                    Duration::ZERO
                });
            }
            ended
        };
        assert_eq!([pauses(2_047, 0), pauses(2_048, 0), pauses(5_000, 0), pauses(3, 1 << 20)], [0, 1, 2, 3]);
    }

    #[test]
    fn a_compaction_pauses_only_for_new_entries_less_as_tables_pile_up_and_not_for_ever() {
        let throttle = Throttle::default();
        let mut budget = throttle.begin_compaction().budget;
        assert!(budget.next_pause().is_zero());
        throttle.count_entry();
        assert_eq!([budget.next_pause(), budget.next_pause()], [LONG_PAUSE, Duration::ZERO]);

        let mut pause_after_entry = |new_tables, compactions| {
            throttle.count_entry();
            throttle.set_load(new_tables, compactions);
            budget.next_pause().as_millis()
        };
        assert_eq!([0, 4, 6, 8, 30].map(|new_tables| pause_after_entry(new_tables, 2)), [30, 30, 15, 0, 0]);
        assert_eq!(pause_after_entry(0, 3), 0);
        let later: Vec<_> = (0..4_000).map(|_| pause_after_entry(0, 1)).dedup_with_count().collect();
        assert_eq!(later, [(164, 30), (2_995, 5), (841, 0)]);
    }

    #[test]
    fn a_new_and_a_reopened_store_tell_their_compactions_of_entries_and_keep_every_row() {
        let (folder, table) = (tempfile::tempdir().unwrap(), || Key::everything_in(Space::Runs).name("rows"));
        for serial in 1..=2 {
            let store = Store::open(folder.path()).unwrap();
            let (db, mut rows) = (store.db(), Transaction::new(store.db()));
            rows.put(table().number(serial), vec![7; BYTES_BETWEEN_PAUSES]);
            rows.commit().unwrap();
            assert_eq!(db.throttle.0.entries.load(Relaxed), 1);

            db.write_backlog().unwrap();
            let tree = &db.space(Space::Runs).tree;
            assert_eq!(tree.tree_config().compaction_filter_factory.as_ref().unwrap().name(), "throttle");
            tree.flush_active_memtable(0).unwrap();
            tree.major_compact(u64::MAX, SeqNo::MAX).unwrap();
            assert_eq!(store.snapshot().under(&table()).count() as u64, serial);
            db.sync().unwrap();
        }
    }
}
