//! Compactions that fjall does not start by itself, chiefly to free the disk space of deleted rows.
//!
//! fjall compacts a level when it is full. A tombstone is tiny beside the row that it hides, so tombstones fill no
//! level and would never be merged with their rows. Here each level is merged whole into the next. fjall's own major
//! compaction is not used: it blocks all other compactions while it runs, and so eventually every write.
//!
//! "New tables" are those in level 0, which flushes have written and no compaction has merged yet.

use std::{
    io,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use fjall::Keyspace;
use lsm_tree::{AbstractTree, SeqNo, compaction::PullDown};

use crate::{Db, Space, lower_thread_priority};

const LEAST_BYTES: u64 = if cfg!(test) { 1 << 20 } else { 128 << 20 };
pub(super) const LAST_LEVEL: u8 = 6;
const NEW_TABLES_WHEN_BEHIND: usize = 9;
/// This many new tables are merged in the background. fjall slows writes down at twenty, and stops them at thirty.
const MOST_NEW_TABLES: usize = 16;
/// At this many, the writer merges them itself. Pending flushes may add up to five more, which stays under thirty.
const MOST_NEW_TABLES_FOR_A_WRITE: usize = 24;
const PAUSE: Duration = Duration::from_millis(50);
/// How long to wait for one of fjall's own compactions or flushes. After that the work fails, and is tried again later.
const WAIT_LIMIT: Duration = Duration::from_secs(60);
/// No row has this key, so deleting it is a write that changes nothing.
pub(super) const UNUSED_KEY: [u8; 1] = [u8::MAX];

/// Estimates the space's size after reclaiming, if that is worthwhile: the space is large, and a third of its rows are
/// deleted.
fn remainder_if_due(space: &Keyspace) -> Option<u64> {
    let (bytes, deletions) = (space.disk_space(), space.tree.tombstone_count());
    let rows = (space.approximate_len() as u64).saturating_sub(deletions);
    let share = rows.saturating_sub(deletions) as f64 / rows.max(1) as f64;
    (bytes >= LEAST_BYTES && 3 * deletions >= rows).then_some((bytes as f64 * share) as u64)
}

pub(super) fn wait_until(mut is_done: impl FnMut() -> fjall::Result<bool>) -> fjall::Result<()> {
    let started = Instant::now();
    while !is_done()? {
        if started.elapsed() > WAIT_LIMIT {
            return Err(io::Error::new(io::ErrorKind::TimedOut, "it stayed busy with other compactions").into());
        }
        thread::sleep(PAUSE);
    }
    Ok(())
}

impl Db {
    /// A space with many deleted rows. Reclaiming rewrites the remaining rows, so they must fit in `spare_bytes`.
    pub fn space_worth_reclaiming(&self, spare_bytes: u64) -> Option<Space> {
        let fits = |bytes: u64| bytes + bytes / 4 < spare_bytes;
        Space::KEYSPACES.into_iter().find(|space| remainder_if_due(self.space(*space)).is_some_and(fits))
    }

    /// Frees the disk space of the deleted rows in `space`. It leaves the calling thread at a low priority.
    pub fn reclaim(&self, space: Space) -> io::Result<()> {
        lower_thread_priority();
        self.merge_levels(self.space(space)).map_err(|error| self.failed(error))
    }

    /// A space in which some level past 0 has tables with overlapping key ranges.
    ///
    /// That happens when fjall moves a table into a gap between the inputs of a running merge, whose output then spans
    /// the gap. fjall's later compactions overlook that table, and could bring a deleted row back. [`Self::reclaim`]
    /// repairs the overlaps that it causes, unless it fails or the node stops first.
    pub fn space_with_overlapping_tables(&self) -> Option<Space> {
        Space::KEYSPACES.into_iter().find(|space| !(1..=LAST_LEVEL).all(|level| is_one_run(self.space(*space), level)))
    }

    pub fn merge_overlapping_tables(&self, space: Space) -> io::Result<()> {
        self.merge_overlaps(self.space(space)).map_err(|error| self.failed(error))
    }

    /// A space whose level 0 needs merging before it stalls writes.
    ///
    /// fjall does not compact level 0 while the next level is being merged, or while it finds no way to shrink a fuller
    /// level. It tries again only after a flush, and no flush comes once level 0 has stopped all writes.
    pub fn space_with_too_many_new_tables(&self) -> Option<Space> {
        Space::KEYSPACES.into_iter().find(|space| self.space(*space).tree.l0_run_count() >= MOST_NEW_TABLES)
    }

    /// Whether flushes or merges are at work on more than they should have, so that waiting helps. It may block.
    pub fn is_behind(&self) -> bool {
        let is_merging = self.database.active_compactions() > 0;
        self.spaces.iter().any(|space| {
            let new_tables = space.tree.l0_run_count();
            space.sealed_memtable_count() > 1
                || new_tables >= if is_merging { NEW_TABLES_WHEN_BEHIND } else { MOST_NEW_TABLES }
        })
    }

    pub fn merge_new_tables(&self, space: Space) -> io::Result<()> {
        self.merge(self.space(space), 0, 1).map_err(|error| self.failed(error))
    }

    /// Merges level 0 if it is about to stall writes. This is the fallback for when no background task has done so, as
    /// while the Raft log is replayed. If it fails too, fjall makes the writer wait.
    pub(crate) fn make_room_to_write(&self) {
        let has_room = |space: &Keyspace| space.tree.l0_run_count() < MOST_NEW_TABLES_FOR_A_WRITE;
        for space in self.spaces.iter().filter(|space| !has_room(space)) {
            if let Err(error) = self.merge_until(space, 0, 1, || has_room(space)) {
                tracing::warn!("writes will wait, as new tables were not merged: {}", self.failed(error));
            }
        }
    }

    pub(super) fn merge_levels(&self, space: &Keyspace) -> fjall::Result<()> {
        self.flush(space)?;
        for level in 0..LAST_LEVEL {
            self.replace_level(space, level, level + 1)?;
            self.merge_overlaps(space)?;
            self.forget_old_versions()?;
        }
        // A blob file is deleted only by the merge after the one that drops its rows. A little can wait for fjall's next.
        if 4 * space.tree.stale_blob_bytes() > space.disk_space() {
            self.replace_level(space, LAST_LEVEL, LAST_LEVEL)?;
            self.forget_old_versions()?;
        }
        Ok(())
    }

    pub(super) fn replace_level(&self, space: &Keyspace, level: u8, into: u8) -> fjall::Result<()> {
        let tables = || space.tree.current_version().level(level.into()).map(|level| level.list_ids());
        let before = tables().unwrap_or_default();
        self.merge_until(space, level, into, || tables().is_none_or(|now| now.is_disjoint(&before)))
    }

    fn merge_overlaps(&self, space: &Keyspace) -> fjall::Result<()> {
        (1..=LAST_LEVEL).try_for_each(|level| self.merge_until(space, level, level, || is_one_run(space, level)))
    }

    /// Merges until `is_done`. One try may not be enough: the tree skips a merge while another compaction has one of
    /// its tables.
    fn merge_until(&self, space: &Keyspace, from: u8, to: u8, is_done: impl Fn() -> bool) -> fjall::Result<()> {
        wait_until(|| {
            if !is_done() {
                self.merge(space, from, to)?;
            }
            Ok(is_done())
        })
    }

    /// `to` must be `from` or the next level, so that no row ends up below an older version of itself.
    fn merge(&self, space: &Keyspace, from: u8, to: u8) -> fjall::Result<()> {
        Ok(space.tree.compact(Arc::new(PullDown(from, to)), self.oldest_read())?)
    }

    pub(super) fn oldest_read(&self) -> SeqNo {
        self.database.supervisor.snapshot_tracker.get_seqno_safe_to_gc()
    }

    /// Makes fjall release the trees' old versions, which keep replaced tables on disk. It does that only at a flush,
    /// and only for versions at least two writes old, hence the dummy writes.
    pub(super) fn forget_old_versions(&self) -> fjall::Result<()> {
        let catalog = self.space(Space::Catalog);
        catalog.remove(UNUSED_KEY)?;
        self.flush(catalog)
    }

    pub(super) fn flush(&self, space: &Keyspace) -> fjall::Result<()> {
        space.remove(UNUSED_KEY)?;
        space.rotate_memtable()?;
        wait_until(|| Ok(space.sealed_memtable_count() == 0))
    }
}

/// Whether the level is a single sorted run, so that none of its tables overlap.
fn is_one_run(space: &Keyspace, level: u8) -> bool {
    space.tree.current_version().level(level.into()).is_none_or(|level| level.run_count() <= 1)
}

#[cfg(test)]
mod tests {
    use std::{collections::BTreeMap, path::Path};

    use lsm_tree::compaction::MoveDown;
    use rand::{Rng, RngExt, SeedableRng, rngs::StdRng};

    use super::*;
    use crate::{Key, Store, Transaction, number};

    fn bytes_under(path: &Path) -> u64 {
        let Ok(entries) = std::fs::read_dir(path) else { return path.metadata().map_or(0, |file| file.len()) };
        entries.map(|entry| bytes_under(&entry.unwrap().path())).sum()
    }

    /// fjall is not told of the table, so it starts no compaction.
    fn add_table(store: &Store, value: u8) {
        let mut rows = Transaction::new(store.db());
        (0..9).for_each(|serial| rows.put(Key::everything_in(Space::Runs).name("rows").number(serial), [value]));
        rows.commit().unwrap();
        store.db().write_backlog().unwrap();
        store.db().space(Space::Runs).tree.flush_active_memtable(0).unwrap();
    }

    fn values(store: &Store) -> Vec<u8> {
        store.snapshot().under(&Key::everything_in(Space::Runs).name("rows")).map(|row| row.unwrap().1[0]).collect()
    }

    #[test]
    fn writes_go_on_when_fjall_compacts_no_new_table() {
        for (is_tended, too_many) in [(true, 20), (false, 25)] {
            let folder = tempfile::tempdir().unwrap();
            let store = Store::open(folder.path()).unwrap();
            for value in 0..40 {
                add_table(&store, value);
                if let Some(space) = store.db().space_with_too_many_new_tables().filter(|_| is_tended) {
                    store.db().merge_new_tables(space).unwrap();
                }
                assert!(store.db().space(Space::Runs).tree.l0_run_count() < too_many);
            }
            assert_eq!(values(&store), [39; 9]);
        }
    }

    #[test]
    fn a_level_with_overlapping_tables_is_found_and_mended() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path()).unwrap();
        let db = store.db();
        for value in [1, 2] {
            assert!(db.space_with_overlapping_tables().is_none());
            add_table(&store, value);
            db.space(Space::Runs).tree.compact(Arc::new(MoveDown(0, LAST_LEVEL)), 0).unwrap();
        }
        db.merge_overlapping_tables(db.space_with_overlapping_tables().unwrap()).unwrap();
        assert!(db.space_with_overlapping_tables().is_none());
        assert_eq!(values(&store), [2; 9]);
    }

    #[test]
    fn large_rows_stay_out_of_the_tables_and_give_their_disk_back() {
        let (folder, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(7));
        let (store, table) = (Store::open(folder.path()).unwrap(), || Key::everything_in(Space::Runs).name("rows"));
        let (db, mut large) = (store.db(), vec![0; 1 << 20]);
        random.fill_bytes(&mut large);
        let runs = db.space(Space::Runs);
        let write = |serial, row: Option<&[u8]>| {
            let (mut rows, key) = (Transaction::new(store.db()), table().number(serial));
            match row {
                Some(row) => rows.put(key, row),
                None => rows.delete(key),
            }
            rows.commit().and_then(|()| db.write_backlog()).unwrap();
            runs.rotate_memtable_and_wait().unwrap();
        };
        (0..12).for_each(|serial| write(serial, Some(&large)));
        assert!(runs.tree.current_version().iter_tables().all(|table| table.metadata.file_size < 64 << 10));
        (1..12).for_each(|serial| write(serial, None));
        db.reclaim(Space::Runs).unwrap();
        assert!(bytes_under(runs.path()) < 2 << 20, "{}", bytes_under(runs.path()));

        drop((db, store));
        let rows = Store::open(folder.path()).unwrap().snapshot();
        assert!(rows.under(&table()).map(|row| row.unwrap().1.to_vec()).eq([large]));
    }

    #[test]
    fn deleted_rows_give_their_disk_back_while_readers_and_writers_see_no_change() {
        let (folder, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(7));
        let (store, table) = (Store::open(folder.path()).unwrap(), || Key::everything_in(Space::Runs).name("rows"));
        let (db, mut model) = (store.db(), BTreeMap::<u64, Vec<u8>>::new());
        let runs = db.space(Space::Runs);
        let mut write = |changes: &mut dyn Iterator<Item = (u64, Option<usize>)>| {
            let mut rows = Transaction::new(store.db());
            for (serial, length) in changes {
                let mut bytes = vec![0; length.unwrap_or(0)];
                random.fill_bytes(&mut bytes);
                if length.is_some() {
                    rows.put(table().number(serial), bytes.clone());
                    model.insert(serial, bytes);
                } else {
                    rows.delete(table().number(serial));
                    model.remove(&serial);
                }
            }
            rows.commit().unwrap();
            db.write_backlog().unwrap();
            runs.rotate_memtable_and_wait().unwrap();
        };
        for first in (0..4_000).step_by(500) {
            write(&mut (first..first + 500).map(|serial| (serial, Some(8_000))));
        }
        wait_until(|| Ok(runs.tree.l0_run_count() == 0)).unwrap();
        assert!(db.space_worth_reclaiming(u64::MAX).is_none());
        let early_reader = store.snapshot();
        write(&mut (0..3_000).filter(|serial| serial % 100 != 0).map(|serial| (serial, None)));
        assert!(runs.disk_space() > 30 << 20, "fjall did it unasked");
        assert!(db.space_worth_reclaiming(5 << 20).is_none(), "what remains would not fit");
        assert!(matches!(db.space_worth_reclaiming(15 << 20), Some(Space::Runs)));

        let mut other = StdRng::seed_from_u64(8);
        thread::scope(|scope| {
            let reclaiming = scope.spawn(|| db.reclaim(Space::Runs));
            while !reclaiming.is_finished() {
                write(&mut (0..5).map(|_| (other.random_range(0..4_500), other.random_bool(0.7).then_some(9))));
            }
            reclaiming.join().unwrap().unwrap();
        });
        assert_eq!(early_reader.range(&table(), &[], None).count(), 4_000);
        drop(early_reader);
        db.reclaim(Space::Runs).unwrap();
        assert!(bytes_under(runs.path()) < 10 << 20, "{}", bytes_under(runs.path()));

        drop((db, store));
        let rows = Store::open(folder.path()).unwrap().snapshot();
        let found = rows.range(&table(), &[], None).map(Result::unwrap);
        assert!(found.map(|(key, row)| (number(&key), row.to_vec())).eq(model));
    }
}
