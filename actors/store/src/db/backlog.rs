//! The backlog: committed transactions that are still in memory, waiting to be written to fjall and to a new segment.
//! Reads see them on top of what is written.
//!
//! A segment must be synced, and fjall blocks writes for five syncs whenever a flush or a compaction ends. Each
//! transaction comes from an entry that is already durable in the Raft log, so the reply to that entry need not wait.

use std::{
    io,
    ops::Bound,
    sync::{Arc, OnceLock},
};

use fjall::Slice;
use foldhash::HashMap;
use parking_lot::{Mutex, RwLock};
use xxhash_rust::xxh3::xxh3_64;

use crate::{
    Db, Key, Space,
    segments::{self, HashEntry, Manifest, Segment, Segments, ShortHash},
};

/// Past either limit, a commit writes the backlog itself. Entries are limited because every read searches all of them.
const MOST_ENTRIES: usize = if cfg!(test) { 5 } else { 1_024 };
const MOST_BYTES: usize = 16 << 20;
/// The share of either limit from which a backlog is worth a segment of its own.
const WORTH_A_SEGMENT: usize = 4;

/// A row's new value, or its deletion.
pub(crate) type RowWrite = (Key, Option<Slice>);

/// The changes of one transaction, and so of one log entry.
struct Entry {
    /// In key order.
    changes: Vec<RowWrite>,
    hashes: Vec<HashEntry>,
    bytes: usize,
}

impl Entry {
    fn within(&self, space: Space, (start, end): &(Bound<Slice>, Bound<Slice>)) -> &[RowWrite] {
        let place = |bound: &Bound<Slice>, is_end: bool| {
            self.changes.partition_point(|(key, _)| {
                let order = key.space.cmp(&space);
                match bound {
                    Bound::Unbounded => order.is_lt() || order.is_eq() && is_end,
                    Bound::Included(bytes) | Bound::Excluded(bytes) => {
                        let order = order.then_with(|| key.bytes[..].cmp(bytes));
                        order.is_lt() || order.is_eq() && is_end == matches!(bound, Bound::Included(_))
                    }
                }
            })
        };
        self.changes.get(place(start, false)..place(end, true)).unwrap_or_default()
    }
}

/// Three bits of 128. Most entries change a few rows, so the union of their keys' bits rules nearly all of them out.
fn bits_of(key: &Key) -> u128 {
    xxh3_64(&key.bytes).to_le_bytes()[..3].iter().fold(0, |bits, byte| bits | 1 << (byte % 128))
}

/// The backlog at one moment, oldest first, and the segments beneath it.
#[derive(Clone)]
pub(crate) struct Unwritten {
    /// Each with the bits of its keys.
    entries: Arc<Vec<(u128, Arc<Entry>)>>,
    bytes: usize,
    pub segments: Segments,
    /// As of the last entry.
    pub floor: u64,
}

impl Unwritten {
    pub fn get(&self, key: &Key) -> Option<&Option<Slice>> {
        let wanted = bits_of(key);
        self.entries.iter().rev().filter(|(bits, _)| bits & wanted == wanted).find_map(|(_, entry)| {
            entry.changes.binary_search_by(|(changed, _)| changed.cmp(key)).ok().map(|index| &entry.changes[index].1)
        })
    }

    pub fn within(&self, space: Space, bounds: &(Bound<Slice>, Bound<Slice>)) -> Vec<&RowWrite> {
        self.newest(|entry| entry.within(space, bounds))
    }

    /// The newest change to each row, in key order, among the changes that `part` selects from each entry.
    fn newest<'a>(&'a self, part: impl Fn(&'a Entry) -> &'a [RowWrite]) -> Vec<&'a RowWrite> {
        let mut changes: Vec<_> = self.entries.iter().rev().flat_map(|(_, entry)| part(entry)).collect();
        changes.sort_by_key(|(key, _)| key);
        changes.dedup_by(|(one, _), (other, _)| one == other);
        changes
    }
}

/// Where a hash is looked for. Unlike [`Unwritten`], it is never copied.
struct Hashes {
    unwritten: HashMap<ShortHash, u64>,
    segments: Segments,
}

/// What is written, beside fjall's rows.
struct Written {
    floor: u64,
    segments_made: u64,
}

/// The locks are taken in this order.
pub(crate) struct Backlog {
    /// Held by whoever writes the backlog, or changes the list of segments.
    written: Mutex<Written>,
    unwritten: Mutex<Unwritten>,
    hashes: RwLock<Hashes>,
    /// Why a write failed. Every later commit fails with this error.
    failure: OnceLock<String>,
}

impl Backlog {
    pub fn new(segments: Segments, floor: u64) -> Self {
        Self {
            written: Mutex::new(Written { floor, segments_made: 0 }),
            hashes: RwLock::new(Hashes { unwritten: HashMap::default(), segments: Arc::clone(&segments) }),
            unwritten: Mutex::new(Unwritten { entries: Arc::default(), bytes: 0, segments, floor }),
            failure: OnceLock::new(),
        }
    }

    fn fail(&self, error: io::Error) -> io::Error {
        let failure = self.failure.get_or_init(|| error.to_string());
        tracing::error!("{failure}");
        io::Error::other(failure.clone())
    }

    fn check(&self) -> io::Result<()> {
        self.failure.get().map_or(Ok(()), |failure| Err(io::Error::other(failure.clone())))
    }
}

impl Db {
    /// A copy of the backlog as it is now.
    ///
    /// Only the single writer may combine it with fjall's live rows, since nothing is committed while the writer reads.
    /// Any other reader could see part of a later transaction, and must use [`Self::between_entries`].
    pub(crate) fn unwritten(&self) -> Unwritten {
        self.backlog.unwritten.lock().clone()
    }

    /// The backlog and a fjall snapshot from the same moment, which together show only whole transactions.
    ///
    /// The snapshot alone can show part of a batch, if a flush or a compaction ends while the batch is being written.
    /// The backlog still has all of that batch, and so fills in the rest.
    pub(crate) fn between_entries(&self) -> (Unwritten, fjall::Snapshot) {
        let unwritten = self.backlog.unwritten.lock();
        (unwritten.clone(), self.database.snapshot())
    }

    /// As [`Self::between_entries`], with nothing in the backlog: it is written first, and later entries are left out.
    pub(crate) fn once_written(&self) -> io::Result<(Unwritten, fjall::Snapshot)> {
        let mut written = self.backlog.written.lock();
        self.write_entries(&mut written)?;
        let unwritten =
            Unwritten { entries: Arc::default(), bytes: 0, segments: self.segments(), floor: written.floor };
        Ok((unwritten, self.database.snapshot()))
    }

    pub(crate) fn segments(&self) -> Segments {
        Arc::clone(&self.backlog.unwritten.lock().segments)
    }

    pub(super) fn written_floor(&self) -> u64 {
        self.backlog.written.lock().floor
    }

    /// The serial that the hash was last given, by any committed transaction.
    pub(crate) fn find(&self, hash: ShortHash) -> io::Result<Option<u64>> {
        let hashes = self.backlog.hashes.read();
        hashes.unwritten.get(&hash).map_or_else(|| segments::find(&hashes.segments, hash), |serial| Ok(Some(*serial)))
    }

    pub(crate) fn add_entry(&self, mut changes: Vec<RowWrite>, hashes: Vec<HashEntry>, floor: u64) -> io::Result<()> {
        self.backlog.check()?;
        let bytes = changes.iter().map(|(key, row)| key.bytes.len() + row.as_ref().map_or(0, |row| row.len())).sum();
        changes.sort_unstable_by(|(one, _), (other, _)| one.cmp(other));
        let bits = changes.iter().fold(0, |bits, (key, _)| bits | bits_of(key));
        let mut unwritten = self.backlog.unwritten.lock();
        if !hashes.is_empty() {
            self.backlog.hashes.write().unwritten.extend(hashes.iter().map(|entry| (entry.hash, entry.serial)));
        }
        Arc::make_mut(&mut unwritten.entries).push((bits, Arc::new(Entry { changes, hashes, bytes })));
        (unwritten.bytes, unwritten.floor) = (unwritten.bytes + bytes, floor);
        let is_full = unwritten.entries.len() > MOST_ENTRIES || unwritten.bytes > MOST_BYTES;
        drop(unwritten);
        if is_full { self.write_backlog() } else { Ok(()) }
    }

    /// Whether writing the backlog now would make a needlessly small segment. It never blocks for long.
    pub fn backlog_may_wait(&self) -> bool {
        let Unwritten { entries, bytes, .. } = &*self.backlog.unwritten.lock();
        let is_for_a_segment =
            |entry: &Entry| entry.changes.last().is_some_and(|(key, _)| key.space == Space::Segments);
        WORTH_A_SEGMENT * entries.len() < MOST_ENTRIES
            && WORTH_A_SEGMENT * bytes < MOST_BYTES
            && entries.iter().any(|(_, entry)| is_for_a_segment(entry))
    }

    /// Writes the backlog, so that a crash never leaves part of a transaction. It may block until compactions catch up.
    pub fn write_backlog(&self) -> io::Result<()> {
        self.write_entries(&mut self.backlog.written.lock())
    }

    /// The segment is made durable first, and counts only once fjall has the batch that lists it.
    fn write_entries(&self, written: &mut Written) -> io::Result<()> {
        self.backlog.check()?;
        let taken = self.unwritten();
        if taken.entries.is_empty() {
            return Ok(());
        }
        let mut batch = self.database.batch();
        // In key order, each insertion finds most of its path through the memtable still in the processor's cache.
        let changes = taken.newest(|entry| &entry.changes);
        let (for_fjall, for_segment) =
            changes.split_at(changes.partition_point(|(key, _)| key.space < Space::Segments));
        for (key, value) in for_fjall {
            match value {
                Some(value) => batch.insert(self.space(key.space), &key.bytes[..], value.clone()),
                None => batch.remove(self.space(key.space), &key.bytes[..]),
            }
        }
        let new = self.write_segment(for_segment, &taken, written).map_err(|error| self.backlog.fail(error))?;
        let is_changed = new.is_some() || taken.floor != written.floor;
        let segments: Segments = taken.segments.iter().cloned().chain(new).collect();
        self.commit(batch, is_changed.then_some((&segments, taken.floor)))?;
        written.floor = taken.floor;
        self.recent.add(&changes);
        let mut unwritten = self.backlog.unwritten.lock();
        let rest = unwritten.entries[taken.entries.len()..].to_vec();
        if is_changed {
            let mut hashes = self.backlog.hashes.write();
            hashes.unwritten.clear();
            hashes
                .unwritten
                .extend(rest.iter().flat_map(|(_, entry)| &entry.hashes).map(|entry| (entry.hash, entry.serial)));
            hashes.segments = Arc::clone(&segments);
        }
        let bytes = rest.iter().map(|(_, entry)| entry.bytes).sum();
        *unwritten = Unwritten { bytes, entries: Arc::new(rest), segments, floor: unwritten.floor };
        Ok(())
    }

    fn write_segment(
        &self,
        rows: &[&RowWrite],
        taken: &Unwritten,
        written: &mut Written,
    ) -> io::Result<Option<Arc<Segment>>> {
        let mut entries = Vec::from_iter(taken.entries.iter().flat_map(|(_, entry)| &entry.hashes).copied());
        if rows.is_empty() && entries.is_empty() {
            return Ok(None);
        }
        let mut writer = self.folder.begin_segment()?;
        for (key, row) in rows {
            writer.add_row(
                &key.bytes,
                row.as_ref().ok_or_else(|| io::Error::other("a segment's row cannot be deleted"))?,
            )?;
        }
        entries.sort_unstable_by_key(|entry| (entry.hash, std::cmp::Reverse(entry.serial)));
        entries.dedup_by_key(|entry| entry.hash);
        let listed = writer.finish(entries.iter().copied().map(Ok), entries.len() as u32)?;
        written.segments_made += 1;
        self.folder.open(listed, written.segments_made).map(Some)
    }

    /// Gives `batch` to fjall, with a new list of segments and their floor if those have changed.
    fn commit(&self, mut batch: fjall::OwnedWriteBatch, changed: Option<(&Segments, u64)>) -> io::Result<()> {
        if let Some((segments, floor)) = changed {
            let manifest = Manifest { floor, files: segments.iter().map(|segment| segment.file.listed).collect() };
            batch.insert(self.space(Space::Catalog), Manifest::KEY, manifest.encode()?);
        }
        self.make_room_to_write();
        batch.commit().map_err(|error| self.backlog.fail(self.failed(error)))
    }

    /// Puts `output` in the place of `inputs`, which must be next to each other.
    pub(super) fn replace_segments(&self, inputs: &[Arc<Segment>], mut output: Option<Arc<Segment>>) -> io::Result<()> {
        let written = self.backlog.written.lock();
        self.backlog.check()?;
        let before = self.segments();
        let is_input = |segment: &Segment| inputs.iter().any(|input| input.id() == segment.id());
        let segments: Segments =
            before.iter().filter_map(|old| if is_input(old) { output.take() } else { Some(Arc::clone(old)) }).collect();
        self.commit(self.database.batch(), Some((&segments, written.floor)))?;
        let mut unwritten = self.backlog.unwritten.lock();
        (self.backlog.hashes.write().segments, unwritten.segments) = (Arc::clone(&segments), segments);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::{collections::BTreeMap, sync::mpsc, thread, time::Duration};

    use lsm_tree::AbstractTree;
    use rand::{RngExt, SeedableRng, rngs::StdRng};

    use super::*;
    use crate::{Rows, Store, Transaction, number};

    type Model = BTreeMap<(usize, u64), u8>;

    /// Three key prefixes: two in the same space, and one in another.
    fn table(index: usize) -> Key {
        [
            Key::everything_in(Space::Runs).name("rows"),
            Key::everything_in(Space::Runs).name("other"),
            Key::everything_in(Space::Queues).name("rows"),
        ][index]
            .clone()
    }

    fn assert_reads_as(rows: &Rows, model: &Model, random: &mut StdRng) {
        for index in 0..3 {
            for serial in 0..30 {
                let found = rows.get(&table(index).number(serial)).unwrap();
                assert_eq!(found.map(|row| row[0]), model.get(&(index, serial)).copied());
            }
            let (from, to) =
                (random.random_range(0..15u64), random.random_bool(0.5).then(|| random.random_range(0..30)));
            let end = to.map(u64::to_be_bytes);
            let mut found = rows.range(&table(index), &from.to_be_bytes(), end.as_ref().map(|end| &end[..]));
            let mut expected = model.range((index, from)..(index, to.unwrap_or(30).max(from)));
            for _ in 0..32 {
                let (row, expected) = match random.random() {
                    true => (found.next(), expected.next()),
                    false => (found.next_back(), expected.next_back()),
                };
                let row = row.transpose().unwrap().map(|(key, row)| (number(&key), row[0]));
                assert_eq!(row, expected.map(|((_, serial), value)| (*serial, *value)));
            }
        }
        assert_eq!(rows.under(&Key::everything_in(Space::Runs)).count(), model.range(..(2, 0)).count());
    }

    #[test]
    fn readers_see_the_same_rows_whenever_the_backlog_is_written_and_a_sync_keeps_them_all() {
        let (folder, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(5));
        let (store, mut model) = (Store::open(folder.path()).unwrap(), Model::new());
        for _ in 0..200 {
            let (mut rows, earlier, before) = (Transaction::new(store.db()), store.snapshot(), model.clone());
            if random.random_bool(0.2) {
                store.db().write_backlog().unwrap();
            }
            assert_reads_as(&rows, &model, &mut random);
            for _ in 0..random.random_range(1..20) {
                let (index, serial, value) = (random.random_range(0..3), random.random_range(0..30), random.random());
                if random.random_bool(0.6) {
                    rows.put(table(index).number(serial), [value]);
                    model.insert((index, serial), value);
                } else {
                    rows.delete(table(index).number(serial));
                    model.remove(&(index, serial));
                }
            }
            rows.commit().unwrap();
            assert!(store.db().unwritten().entries.len() <= MOST_ENTRIES);
            assert_reads_as(&store.snapshot(), &model, &mut random);
            assert_reads_as(&earlier, &before, &mut random);
        }
        store.db().write_backlog().unwrap();
        put(&store, 0, vec![7]);
        model.insert((0, 0), 7);
        store.db().sync().unwrap();
        drop(store);
        assert_reads_as(&Store::open(folder.path()).unwrap().snapshot(), &model, &mut random);
    }

    fn put(store: &Store, serial: u64, value: Vec<u8>) {
        let mut rows = Transaction::new(store.db());
        rows.put(table(0).number(serial), value);
        rows.commit().unwrap();
    }

    #[test]
    fn new_rows_are_added_and_read_while_fjall_is_held_up_and_a_large_one_is_not_kept_back() {
        let folder = tempfile::tempdir().unwrap();
        let (store, (done, counts)) = (Store::open(folder.path()).unwrap(), mpsc::channel());
        let db = store.db();
        put(&store, 0, vec![0]);
        thread::scope(|scope| {
            let _ending_a_flush = db.space(Space::Runs).tree.get_version_history_lock();
            scope.spawn(|| db.write_backlog().unwrap());
            scope.spawn(|| {
                (1..4).for_each(|serial| put(&store, serial, vec![0]));
                let rows = store.snapshot();
                done.send((0..4).filter_map(|serial| rows.get(&table(0).number(serial)).unwrap()).count()).unwrap();
            });
            assert_eq!(counts.recv_timeout(Duration::from_secs(60)), Ok(4));
        });
        put(&store, 4, vec![0; MOST_BYTES]);
        assert_eq!((db.unwritten().bytes, db.space(Space::Runs).len().unwrap()), (0, 5));
    }

    #[test]
    fn after_a_failed_write_no_entry_is_taken_and_the_earlier_ones_are_still_read() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(folder.path()).unwrap();
        put(&store, 0, vec![0]);
        store.db().backlog.failure.set("no space left".to_owned()).unwrap();
        for result in [Transaction::new(store.db()).commit(), store.db().sync()] {
            assert_eq!(result.unwrap_err().to_string(), "no space left");
        }
        assert_eq!(store.snapshot().under(&table(0)).count(), 1);
    }
}
