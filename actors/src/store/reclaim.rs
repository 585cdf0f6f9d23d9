//! Gives back the disk that deleted rows hold.
//!
//! fjall compacts a level when it is full. A deletion is tiny beside the row that it hides, so deletions fill no level and
//! would never meet their rows. Here each level is merged whole into the next. fjall's own full compaction would stop all
//! others while it runs, and so in the end every write.

use std::{
    io,
    sync::Arc,
    thread,
    time::{Duration, Instant},
};

use fjall::Keyspace;
use lsm_tree::{AbstractTree, SeqNo, compaction::PullDown};

use super::{Db, Space, give_way_to_requests};

const LEAST_BYTES: u64 = if cfg!(test) { 1 << 20 } else { 128 << 20 };
const LAST_LEVEL: u8 = 6;
/// fjall slows writes down at twenty.
const MOST_NEW_TABLES: usize = 12;
const PAUSE: Duration = Duration::from_millis(50);
/// For one of fjall's own compactions or flushes. After it the work is left for the next time.
const PATIENCE: Duration = Duration::from_secs(60);
/// No row has this key.
const NOTHING: [u8; 1] = [u8::MAX];

/// About how many bytes would remain, once there is a deleted row for every two others.
fn remainder_if_due(space: &Keyspace) -> Option<u64> {
    let (bytes, deletions) = (space.disk_space(), space.tree.tombstone_count());
    let rows = (space.approximate_len() as u64).saturating_sub(deletions);
    let share = rows.saturating_sub(deletions) as f64 / rows.max(1) as f64;
    (bytes >= LEAST_BYTES && 3 * deletions >= rows).then_some((bytes as f64 * share) as u64)
}

fn wait_until(mut is_done: impl FnMut() -> fjall::Result<bool>) -> fjall::Result<()> {
    let started = Instant::now();
    while !is_done()? {
        if started.elapsed() > PATIENCE {
            return Err(io::Error::new(io::ErrorKind::TimedOut, "it stayed busy with other compactions").into());
        }
        thread::sleep(PAUSE);
    }
    Ok(())
}

impl Db {
    /// A space is written anew, so it must fit in `spare_bytes`.
    pub fn wasteful_space(&self, spare_bytes: u64) -> Option<Space> {
        let fits = |bytes: u64| bytes + bytes / 4 < spare_bytes;
        Space::ALL.into_iter().find(|space| remainder_if_due(self.space(*space)).is_some_and(fits))
    }

    /// It leaves the calling thread at a low priority.
    pub fn reclaim(&self, space: Space) -> io::Result<()> {
        give_way_to_requests();
        self.merge_levels(self.space(space)).map_err(|error| self.failed(error))
    }

    fn merge_levels(&self, space: &Keyspace) -> fjall::Result<()> {
        self.flush(space)?;
        // While these are held the replaced files stay. Otherwise they would be deleted under the lock that reads take.
        let mut held = Vec::new();
        for level in 0..LAST_LEVEL {
            held.push(space.tree.current_version());
            self.empty_level(space, level)?;
            // A table that fjall moved in meanwhile may overlap the merged ones. The next merge mends that, so it must not wait.
            if is_one_run(space, level + 1) {
                self.forget_old_versions()?;
                held.clear();
            }
        }
        Ok(())
    }

    fn empty_level(&self, space: &Keyspace, level: u8) -> fjall::Result<()> {
        let tables = || space.tree.current_version().level(level.into()).map(|level| level.list_ids());
        let before = tables().unwrap_or_default();
        let merge = || {
            // It is declined while another compaction has one of the tables.
            wait_until(|| {
                let is_emptied = || tables().is_none_or(|now| now.is_disjoint(&before));
                if !is_emptied() {
                    self.pull_down(space, level)?;
                }
                Ok(is_emptied())
            })
        };
        thread::scope(|scope| {
            let merging = thread::Builder::new().name("reclaim".to_owned()).spawn_scoped(scope, merge)?;
            while !merging.is_finished() {
                // fjall puts new tables in the first level that has any, which this merge may hold for long.
                if level >= 2 && space.tree.l0_run_count() >= MOST_NEW_TABLES {
                    self.pull_down(space, 0)?;
                }
                thread::sleep(PAUSE);
            }
            merging.join().map_err(|_| io::Error::other("a compaction failed"))?
        })
    }

    /// Only to the very next level, so that no row can come to lie under an older one.
    fn pull_down(&self, space: &Keyspace, level: u8) -> fjall::Result<()> {
        Ok(space.tree.compact(Arc::new(PullDown(level, level + 1)), self.oldest_read())?)
    }

    fn oldest_read(&self) -> SeqNo {
        self.database.supervisor.snapshot_tracker.get_seqno_safe_to_gc()
    }

    /// fjall does so only at a flush, and only for what came two writes before.
    fn forget_old_versions(&self) -> fjall::Result<()> {
        let catalog = self.space(Space::Catalog);
        catalog.remove(NOTHING)?;
        self.flush(catalog)
    }

    fn flush(&self, space: &Keyspace) -> fjall::Result<()> {
        space.remove(NOTHING)?;
        space.rotate_memtable()?;
        wait_until(|| Ok(space.sealed_memtable_count() == 0))
    }
}

fn is_one_run(space: &Keyspace, level: u8) -> bool {
    space.tree.current_version().level(level.into()).is_none_or(|level| level.run_count() <= 1)
}

#[cfg(test)]
mod tests {
    use std::{collections::BTreeMap, path::Path};

    use pinion_schemas::Tenant;
    use rand::{Rng, RngExt, SeedableRng, rngs::StdRng};

    use super::*;
    use crate::store::{Key, Rows, Store, Transaction, number};

    fn bytes_under(path: &Path) -> u64 {
        let Ok(entries) = std::fs::read_dir(path) else { return path.metadata().map_or(0, |file| file.len()) };
        entries.map(|entry| bytes_under(&entry.unwrap().path())).sum()
    }

    #[test]
    fn deleted_rows_give_their_disk_back_while_readers_and_writers_see_no_change() {
        let (folder, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(7));
        let (store, table) = (Store::open(folder.path()).unwrap(), || Key::runs(&Tenant::DEFAULT));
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
            runs.rotate_memtable_and_wait().unwrap();
        };
        for first in (0..4_000).step_by(500) {
            write(&mut (first..first + 500).map(|serial| (serial, Some(8_000))));
        }
        wait_until(|| Ok(runs.tree.l0_run_count() == 0)).unwrap();
        assert!(db.wasteful_space(u64::MAX).is_none());
        let early_reader = store.snapshot();
        write(&mut (0..3_000).filter(|serial| serial % 100 != 0).map(|serial| (serial, None)));
        assert!(runs.disk_space() > 30 << 20, "fjall did it unasked");
        assert!(db.wasteful_space(5 << 20).is_none(), "what remains would not fit");
        assert!(matches!(db.wasteful_space(15 << 20), Some(Space::Runs)));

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
