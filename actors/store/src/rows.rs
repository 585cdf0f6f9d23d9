//! Reading and writing rows.

use std::{
    io,
    ops::{Bound, Deref},
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use fjall::{Readable, Slice};
use foldhash::HashMap;
use itertools::Itertools;
use lsm_tree::{AbstractTree, Guard, SeqNo};
use serde::{Serialize, de::DeserializeOwned};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{
    Db, Hash, Key, NO_SEGMENTS, RowIter, Space,
    db::Unwritten,
    overlay::Overlay,
    segments::{self, HashEntry, Segment, ShortHash, serial_of},
};

/// Encodes as MessagePack with the names of fields and variants: never rename one.
///
/// A default does not make a new field safe: an older reader silently drops it, and so comes to differ. Leave a new
/// field out of the encoding unless it is used, and use it only once every reader knows it (see `Command::format`).
pub fn encode(value: &impl Serialize) -> io::Result<Vec<u8>> {
    encode_after(&[], value)
}

/// As [`encode`], after `prefix`.
pub fn encode_after(prefix: &[u8], value: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(512);
    bytes.extend(prefix);
    rmp_serde::encode::write_named(&mut bytes, value).map_err(io::Error::other)?;
    Ok(bytes)
}

/// Encodes as MessagePack without field names, after `prefix`, for values that are written very often.
///
/// An older reader refuses a value with more fields than it knows, default or not. So a new field goes at the end, is
/// left out of the encoding unless it or a later one is used, and is used only once every reader knows it.
pub fn encode_compact(prefix: &[u8], value: &impl Serialize, capacity: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(capacity);
    bytes.extend(prefix);
    rmp_serde::encode::write(&mut bytes, value).map_err(io::Error::other)?;
    Ok(bytes)
}

/// Reads either encoding.
pub fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    rmp_serde::from_slice(bytes).map_err(|error| {
        let what = std::any::type_name::<T>();
        io::Error::new(
            io::ErrorKind::InvalidData,
            format!("cannot read a stored {what}: {error}; was it written by a newer Pinion?"),
        )
    })
}

/// What a [`Snapshot`] or a [`Transaction`] reads: a transaction's own changes, over the backlog, over what is written.
pub struct Rows {
    changed: HashMap<Key, Option<Slice>>,
    new_hashes: HashMap<ShortHash, u64>,
    new_floor: Option<u64>,
    unwritten: Unwritten,
    /// Without it, fjall's newest rows are read.
    frozen: Option<fjall::Snapshot>,
    db: Arc<Db>,
    read_bytes: AtomicUsize,
}

impl Rows {
    fn new(db: Arc<Db>, unwritten: Unwritten, frozen: Option<fjall::Snapshot>) -> Self {
        let (changed, new_hashes, new_floor, read_bytes) = Default::default();
        Self { changed, new_hashes, new_floor, unwritten, frozen, db, read_bytes }
    }

    fn frozen(db: Arc<Db>) -> Self {
        let (unwritten, snapshot) = db.between_entries();
        Self::new(db, unwritten, Some(snapshot))
    }

    /// The lowest serial that exists in [`Space::Segments`]. It is [`NO_SEGMENTS`] until it is first set.
    pub fn floor(&self) -> u64 {
        self.new_floor.unwrap_or(self.unwritten.floor)
    }

    /// The serial that [`Transaction::index`] last gave the hash. A [`Snapshot`] may be told of a later one than it has.
    pub fn find(&self, hash: &Hash) -> io::Result<Option<u64>> {
        let hash = ShortHash::of(hash);
        let found = self.new_hashes.get(&hash).map_or_else(|| self.db.find(hash), |serial| Ok(Some(*serial)))?;
        Ok(found.filter(|serial| *serial >= self.floor()))
    }

    /// Call it a little before [`Self::find`], which would otherwise wait for memory once for each segment.
    pub fn prefetch(&self, hash: &Hash) {
        segments::prefetch(&self.unwritten.segments, ShortHash::of(hash));
    }

    pub fn read<T: DeserializeOwned>(&self, key: &Key) -> io::Result<Option<T>> {
        let row = self.get(key)?;
        self.read_bytes.fetch_add(row.as_ref().map_or(0, |row| row.len()), Ordering::Relaxed);
        row.map(|bytes| decode(&bytes)).transpose()
    }

    /// How much [`Self::read`] has decoded. That depends on what is cached, so apply must not act on it.
    pub fn read_bytes(&self) -> usize {
        self.read_bytes.load(Ordering::Relaxed)
    }

    pub fn read_all<T: DeserializeOwned>(&self, prefix: &Key) -> io::Result<Vec<T>> {
        self.under(prefix).map(|row| decode(&row?.1)).collect()
    }

    pub fn under(&self, prefix: &Key) -> RowIter {
        self.range(prefix, &[], None)
    }

    /// The size of a row that was written so lately that it needs no disk to be read.
    pub fn recent_size(&self, key: &Key) -> Option<usize> {
        self.unwritten.get(key).map_or_else(|| self.db.recent.size(key), |row| row.as_ref().map(|row| row.len()))
    }

    pub fn get(&self, key: &Key) -> io::Result<Option<Slice>> {
        if key.space == Space::Segments && serial_of(&key.bytes) < self.floor() {
            return Ok(None);
        }
        let found = match (self.changed.get(key).or_else(|| self.unwritten.get(key)), &self.frozen) {
            (Some(changed), _) => return Ok(changed.clone()),
            _ if key.space == Space::Segments => return segments::get(&self.unwritten.segments, &key.bytes),
            (None, Some(snapshot)) => snapshot.get(self.db.space(key.space), &key.bytes),
            (None, None) => self.db.space(key.space).get(&key.bytes),
        };
        found.map_err(|error| self.db.failed_in(&[key.space], error))
    }

    /// The rows under `prefix` whose remaining key is at least `from` and, if given, below `to`. It does not see a
    /// transaction's own changes. In [`Space::Segments`], `from` and `to` must be serials.
    pub fn range(&self, prefix: &Key, from: &[u8], to: Option<&[u8]>) -> RowIter {
        let (bounds, skipped) = (bounds(prefix, from, to), prefix.bytes.len());
        let changes = self.unwritten.within(prefix.space, &bounds).into_iter();
        let changes =
            Vec::from_iter(changes.map(|(key, value)| Ok((Slice::from(&key.bytes[..]), value.clone())))).into_iter();
        let without_prefix =
            move |row: io::Result<(Slice, Slice)>| row.map(|(key, value)| (Slice::from(&key[skipped..]), value));
        if prefix.space == Space::Segments {
            let floor = self.floor();
            let serials = serial_of(from).max(floor)..=to.map_or(u64::MAX, serial_of);
            let rows = Overlay::new(segments::range(&self.unwritten.segments, &bounds, serials), changes);
            return Box::new(rows.filter_ok(move |(key, _)| serial_of(key) >= floor).map(without_prefix));
        }
        let (space, db) = (prefix.space, Arc::clone(&self.db));
        // The tree's own iterator keeps the tables that it reads. fjall's would keep every later memtable too.
        let stored =
            db.space(space).tree.range(bounds, self.frozen.as_ref().map_or(SeqNo::MAX, fjall::Snapshot::seqno), None);
        let stored = stored.map(move |row| row.into_inner().map_err(|error| db.failed_in(&[space], error.into())));
        Box::new(Overlay::new(stored, changes).map(without_prefix))
    }
}

/// The store as it was at one moment. Drop it soon: while it lives, all that is written stays in memory. The iterators
/// that it gives out have no such cost.
pub struct Snapshot(Rows);

impl Snapshot {
    pub fn new(db: Arc<Db>) -> Self {
        Self(Rows::frozen(db))
    }
}

/// A [`Snapshot`] of which all is in the store's files, as an export needs.
pub struct Written(Snapshot);

impl Written {
    /// It writes the backlog, and so may block.
    pub fn new(db: Arc<Db>) -> io::Result<Self> {
        let (unwritten, snapshot) = db.once_written()?;
        Ok(Self(Snapshot(Rows::new(db, unwritten, Some(snapshot)))))
    }

    /// Oldest first.
    pub fn segments(&self) -> &[Arc<Segment>] {
        &self.0.unwritten.segments
    }
}

impl Deref for Written {
    type Target = Snapshot;

    fn deref(&self) -> &Snapshot {
        &self.0
    }
}

impl Deref for Snapshot {
    type Target = Rows;

    fn deref(&self) -> &Rows {
        &self.0
    }
}

fn bounds(prefix: &Key, from: &[u8], to: Option<&[u8]>) -> (Bound<Slice>, Bound<Slice>) {
    let joined = |rest: &[u8]| Slice::from([&prefix.bytes, rest].concat());
    let end = match to {
        Some(to) => Bound::Excluded(joined(to.max(from))),
        None => fjall::util::prefix_to_range(&prefix.bytes).1,
    };
    (if prefix.bytes.is_empty() && from.is_empty() { Bound::Unbounded } else { Bound::Included(joined(from)) }, end)
}

/// The changes of one log entry, written together or not at all. There is one writer at a time.
pub struct Transaction {
    /// Roughly how many bytes of keys and values have been put.
    pub bytes: usize,
    rows: Rows,
}

impl Transaction {
    pub fn new(db: Arc<Db>) -> Self {
        let unwritten = db.unwritten();
        Self { bytes: 0, rows: Rows::new(db, unwritten, None) }
    }

    /// A transaction for a dry run. It reads from a snapshot, so it can run beside the real writer. Never commit it.
    pub fn rehearsal(db: Arc<Db>) -> Self {
        Self { bytes: 0, rows: Rows::frozen(db) }
    }

    /// Moves a rehearsal on to the present state, so that a long one does not keep an old [`Snapshot`] alive.
    pub fn catch_up(&mut self) {
        let (unwritten, snapshot) = self.rows.db.between_entries();
        (self.rows.unwritten, self.rows.frozen) = (unwritten, Some(snapshot));
    }

    pub fn put(&mut self, key: Key, value: impl Into<Slice>) {
        let value = value.into();
        self.bytes += key.bytes.len() + value.len();
        self.rows.changed.insert(key, Some(value));
    }

    pub fn write(&mut self, key: Key, value: &impl Serialize) -> io::Result<()> {
        self.put(key, encode(value)?);
        Ok(())
    }

    /// The value that this transaction has put under `key`, if any.
    pub fn pending(&self, key: &Key) -> Option<&[u8]> {
        self.rows.changed.get(key)?.as_deref()
    }

    pub fn delete(&mut self, key: Key) {
        self.rows.changed.insert(key, None);
    }

    /// Lets [`Rows::find`] lead from a hash to a serial, until the floor passes that. Serials must rise.
    pub fn index(&mut self, hash: &Hash, serial: u64) {
        self.rows.new_hashes.insert(ShortHash::of(hash), serial);
    }

    /// Ends all rows of [`Space::Segments`] with a lower serial. The first call begins segments, at that serial.
    pub fn raise_floor(&mut self, floor: u64) {
        self.rows.new_floor = Some(if self.floor() == NO_SEGMENTS { floor } else { floor.max(self.floor()) });
    }

    /// A hash of the changes so far and of `more`. It is the same on every machine and in every release, whatever the
    /// order of the writes.
    pub fn digest(&self, more: &[u8]) -> u64 {
        let of_row = |(key, value): (&Key, &Option<Slice>)| {
            let of_key = xxh3_64_with_seed(&key.bytes, key.space as u64);
            value.as_ref().map_or(of_key, |value| xxh3_64_with_seed(value, of_key))
        };
        xxh3_64_with_seed(
            more,
            self.rows.changed.iter().map(of_row).fold(self.new_floor.unwrap_or(0), u64::wrapping_add),
        )
    }

    pub fn discard(&mut self) {
        self.rows.changed.clear();
        self.rows.new_hashes.clear();
        self.rows.new_floor = None;
        self.bytes = 0;
    }

    pub fn commit(self) -> io::Result<()> {
        let floor = self.floor();
        let Rows { changed, new_hashes, unwritten, db, .. } = self.rows;
        // Drop our reference to the backlog's list first, or adding to it would copy the list.
        drop(unwritten);
        let hashes = new_hashes.into_iter().map(|(hash, serial)| HashEntry { hash, serial }).collect();
        db.add_entry(changed.into_iter().collect(), hashes, floor)
    }
}

impl Deref for Transaction {
    type Target = Rows;

    fn deref(&self) -> &Rows {
        &self.rows
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use lsm_tree::{AbstractTree, compaction::MoveDown};

    use super::*;
    use crate::Store;

    #[test]
    fn a_reader_never_sees_part_of_an_entry_while_compactions_end() {
        let folder = tempfile::tempdir().unwrap();
        let (store, key) =
            (Store::open(folder.path()).unwrap(), |serial| Key::everything_in(Space::Runs).name("rows").number(serial));
        thread::scope(|scope| {
            let writing = scope.spawn(|| {
                for entry in 0..20u8 {
                    let mut rows = Transaction::new(store.db());
                    (0..=2_000).for_each(|serial| rows.put(key(serial), [entry]));
                    rows.commit().unwrap();
                    store.db().write_backlog().unwrap();
                }
            });
            while !writing.is_finished() {
                store.db().space(Space::Queues).tree.compact(Arc::new(MoveDown(0, 1)), 0).unwrap();
                let rows = store.snapshot();
                assert_eq!(rows.get(&key(0)).unwrap(), rows.get(&key(2_000)).unwrap());
            }
        });
    }
}
