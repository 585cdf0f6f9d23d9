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
use lsm_tree::{AbstractTree, Guard, SeqNo};
use serde::{Serialize, de::DeserializeOwned};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use crate::{
    Db, Key,
    db::Unwritten,
    overlay::{Overlay, Row},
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

/// What a [`Snapshot`] or a [`Transaction`] reads: a transaction's own changes, over the backlog, over fjall's rows.
pub struct Rows {
    changed: HashMap<Key, Option<Slice>>,
    unwritten: Unwritten,
    /// Without it, fjall's newest rows are read.
    frozen: Option<fjall::Snapshot>,
    db: Arc<Db>,
    read_bytes: AtomicUsize,
}

impl Rows {
    fn frozen(db: Arc<Db>) -> Self {
        let (unwritten, snapshot) = db.between_entries();
        Self { changed: HashMap::default(), unwritten, frozen: Some(snapshot), db, read_bytes: AtomicUsize::new(0) }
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

    pub fn under(&self, prefix: &Key) -> impl DoubleEndedIterator<Item = io::Result<Row>> + Send + use<> {
        self.range(prefix, &[], None)
    }

    /// The size of a row that was written so lately that it needs no disk to be read.
    pub fn recent_size(&self, key: &Key) -> Option<usize> {
        self.unwritten.get(key).map_or_else(|| self.db.recent.size(key), |row| row.as_ref().map(|row| row.len()))
    }

    pub fn get(&self, key: &Key) -> io::Result<Option<Slice>> {
        let found = match (self.changed.get(key).or_else(|| self.unwritten.get(key)), &self.frozen) {
            (Some(changed), _) => return Ok(changed.clone()),
            (None, Some(snapshot)) => snapshot.get(self.db.space(key.space), &key.bytes),
            (None, None) => self.db.space(key.space).get(&key.bytes),
        };
        found.map_err(|error| self.db.failed_in(&[key.space], error))
    }

    /// The rows under `prefix` whose remaining key is at least `from` and, if given, below `to`. It does not see a
    /// transaction's own changes.
    pub fn range(
        &self,
        prefix: &Key,
        from: &[u8],
        to: Option<&[u8]>,
    ) -> impl DoubleEndedIterator<Item = io::Result<Row>> + Send + use<> {
        let (space, bounds) = (self.db.space(prefix.space), bounds(prefix, from, to));
        let (skipped, read, db) = (prefix.bytes.len(), prefix.space, Arc::clone(&self.db));
        let changes = self.unwritten.within(prefix.space, &bounds).into_iter();
        let changes = changes.map(|(key, value)| (Slice::from(&key.bytes[skipped..]), value.clone())).collect();
        // The tree's own iterator keeps the tables that it reads. fjall's would keep every later memtable too.
        let stored = space.tree.range(bounds, self.frozen.as_ref().map_or(SeqNo::MAX, fjall::Snapshot::seqno), None);
        let stored = stored.map(move |row| {
            let (key, value) = row.into_inner().map_err(|error| db.failed_in(&[read], error.into()))?;
            Ok((Slice::from(&key[skipped..]), value))
        });
        Overlay::new(stored, changes)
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
        Self {
            bytes: 0,
            rows: Rows {
                changed: HashMap::default(),
                unwritten: db.unwritten(),
                frozen: None,
                db,
                read_bytes: AtomicUsize::new(0),
            },
        }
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

    /// A hash of the changes so far and of `more`. It is the same on every machine and in every release, whatever the
    /// order of the writes.
    pub fn digest(&self, more: &[u8]) -> u64 {
        let of_row = |(key, value): (&Key, &Option<Slice>)| {
            let of_key = xxh3_64_with_seed(&key.bytes, key.space as u64);
            value.as_ref().map_or(of_key, |value| xxh3_64_with_seed(value, of_key))
        };
        xxh3_64_with_seed(more, self.rows.changed.iter().map(of_row).fold(0, u64::wrapping_add))
    }

    pub fn discard(&mut self) {
        self.rows.changed.clear();
        self.bytes = 0;
    }

    pub fn commit(self) -> io::Result<()> {
        let Rows { changed, unwritten, db, .. } = self.rows;
        // Drop our reference to the backlog's list first, or adding to it would copy the list.
        drop(unwritten);
        db.add_entry(changed.into_iter().collect())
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
    use crate::{Space, Store};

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
