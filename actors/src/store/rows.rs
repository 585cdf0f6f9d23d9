//! Reading and writing rows.

use std::{io, ops::Bound, sync::Arc};

use fjall::{OwnedWriteBatch, Readable, Slice};
use foldhash::HashMap;
use serde::{Serialize, de::DeserializeOwned};

use super::{Db, Key};

/// By field name, so that fields can be added with a default. Variants go by name: never rename one.
pub(crate) fn encode(value: &impl Serialize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(512);
    rmp_serde::encode::write_named(&mut bytes, value).map_err(io::Error::other)?;
    Ok(bytes)
}

/// By position, for what is stored once for each pin. Fields can be added only at the end.
pub(crate) fn encode_compact(prefix: &[u8], value: &impl Serialize, capacity: usize) -> io::Result<Vec<u8>> {
    let mut bytes = Vec::with_capacity(capacity);
    bytes.extend(prefix);
    rmp_serde::encode::write(&mut bytes, value).map_err(io::Error::other)?;
    Ok(bytes)
}

/// Reads either encoding.
pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    rmp_serde::from_slice(bytes).map_err(|error| {
        let what = std::any::type_name::<T>();
        io::Error::new(
            io::ErrorKind::InvalidData,
            format!("cannot read a stored {what}: {error}; was it written by a newer Pinion?"),
        )
    })
}

/// What follows the prefix in a row's key, and the row's value.
pub(crate) type Row = (Slice, Slice);

pub(crate) trait Rows {
    fn get(&self, key: &Key) -> io::Result<Option<Slice>>;

    /// The rows under `prefix` whose remaining key is at least `from` and, if given, below `to`.
    fn range(
        &self,
        prefix: &Key,
        from: &[u8],
        to: Option<&[u8]>,
    ) -> impl DoubleEndedIterator<Item = io::Result<Row>> + Send + 'static;

    fn under(&self, prefix: &Key) -> impl DoubleEndedIterator<Item = io::Result<Row>> + Send + 'static {
        self.range(prefix, &[], None)
    }

    fn read<T: DeserializeOwned>(&self, key: &Key) -> io::Result<Option<T>> {
        self.get(key)?.map(|bytes| decode(&bytes)).transpose()
    }

    fn read_all<T: DeserializeOwned>(&self, prefix: &Key) -> io::Result<Vec<T>> {
        self.under(prefix).map(|row| decode(&row?.1)).collect()
    }
}

impl Db {
    /// fjall's own snapshot shows part of a batch, if a flush or a compaction ends while that is being written.
    fn between_entries(&self) -> fjall::Snapshot {
        let before_entry = self.before_entry.lock();
        before_entry.clone().unwrap_or_else(|| self.database.snapshot())
    }
}

/// The store as it was at one moment. Drop it soon: it holds back compaction.
pub(crate) struct Snapshot {
    snapshot: fjall::Snapshot,
    db: Arc<Db>,
}

impl Snapshot {
    pub fn new(db: Arc<Db>) -> Self {
        Self { snapshot: db.between_entries(), db }
    }
}

impl Rows for Snapshot {
    fn get(&self, key: &Key) -> io::Result<Option<Slice>> {
        self.snapshot.get(self.db.space(key.space), &key.bytes).map_err(|error| self.db.failed(error))
    }

    fn range(
        &self,
        prefix: &Key,
        from: &[u8],
        to: Option<&[u8]>,
    ) -> impl DoubleEndedIterator<Item = io::Result<Row>> + Send + 'static {
        rows(self.snapshot.range(self.db.space(prefix.space), bounds(prefix, from, to)), prefix, &self.db)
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

fn rows(
    found: fjall::Iter,
    prefix: &Key,
    db: &Arc<Db>,
) -> impl DoubleEndedIterator<Item = io::Result<Row>> + Send + use<> {
    let (skipped, db) = (prefix.bytes.len(), Arc::clone(db));
    found.map(move |row| {
        row.into_inner().map(|(key, value)| (Slice::from(&key[skipped..]), value)).map_err(|error| db.failed(error))
    })
}

/// The changes of one log entry, written together or not at all. There is one writer at a time.
pub(crate) struct Transaction {
    changed: HashMap<Key, Option<Slice>>,
    batch: OwnedWriteBatch,
    /// Roughly what it has been given to hold.
    pub bytes: usize,
    /// For a rehearsal, which runs beside the real writer and is never committed.
    frozen: Option<fjall::Snapshot>,
    db: Arc<Db>,
}

impl Transaction {
    pub fn new(db: Arc<Db>) -> Self {
        Self { changed: HashMap::default(), batch: db.database.batch(), bytes: 0, frozen: None, db }
    }

    pub fn rehearsal(db: Arc<Db>) -> Self {
        Self { frozen: Some(db.between_entries()), ..Self::new(db) }
    }

    pub fn put(&mut self, key: Key, value: impl Into<Slice>) {
        let value = value.into();
        self.bytes += key.bytes.len() + value.len();
        self.changed.insert(key, Some(value));
    }

    pub fn write(&mut self, key: Key, value: &impl Serialize) -> io::Result<()> {
        self.put(key, encode(value)?);
        Ok(())
    }

    /// Cheaper than [`Self::put`], for a key that this transaction will not touch again.
    pub fn append(&mut self, key: Key, value: impl Into<Slice>) {
        let value = value.into();
        self.bytes += key.bytes.len() + value.len();
        self.batch.insert(self.db.space(key.space), key.bytes, value);
    }

    /// What this transaction has put there.
    pub(super) fn pending(&self, key: &Key) -> Option<&[u8]> {
        self.changed.get(key)?.as_deref()
    }

    pub fn delete(&mut self, key: Key) {
        self.changed.insert(key, None);
    }

    pub fn discard(&mut self) {
        *self = Self { frozen: self.frozen.take(), ..Self::new(Arc::clone(&self.db)) };
    }

    pub fn commit(mut self) -> io::Result<()> {
        // In key order, each insertion finds most of its path through the memtable still in the processor's cache.
        let mut changed: Vec<_> = self.changed.into_iter().collect();
        changed.sort_unstable_by(|(one, _), (other, _)| one.cmp(other));
        for (key, value) in changed {
            match value {
                Some(value) => self.batch.insert(self.db.space(key.space), key.bytes, value),
                None => self.batch.remove(self.db.space(key.space), key.bytes),
            }
        }
        self.db.journals.count(self.bytes);
        self.db.make_room_to_write();
        *self.db.before_entry.lock() = Some(self.db.database.snapshot());
        self.batch.commit().map_err(|error| self.db.failed(error))?;
        *self.db.before_entry.lock() = None;
        Ok(())
    }
}

impl Rows for Transaction {
    fn get(&self, key: &Key) -> io::Result<Option<Slice>> {
        let found = match (self.changed.get(key), &self.frozen) {
            (Some(changed), _) => return Ok(changed.clone()),
            (None, Some(snapshot)) => snapshot.get(self.db.space(key.space), &key.bytes),
            (None, None) => self.db.space(key.space).get(&key.bytes),
        };
        found.map_err(|error| self.db.failed(error))
    }

    /// Does not see this transaction's own changes.
    fn range(
        &self,
        prefix: &Key,
        from: &[u8],
        to: Option<&[u8]>,
    ) -> impl DoubleEndedIterator<Item = io::Result<Row>> + Send + 'static {
        let (space, bounds) = (self.db.space(prefix.space), bounds(prefix, from, to));
        let found = match &self.frozen {
            Some(snapshot) => snapshot.range(space, bounds),
            None => space.range(bounds),
        };
        rows(found, prefix, &self.db)
    }
}

#[cfg(test)]
mod tests {
    use std::thread;

    use lsm_tree::{AbstractTree, compaction::MoveDown};
    use pinion_schemas::Tenant;

    use super::*;
    use crate::store::{Space, Store};

    #[test]
    fn a_reader_never_sees_part_of_an_entry_while_compactions_end() {
        let folder = tempfile::tempdir().unwrap();
        let (store, key) = (Store::open(folder.path()).unwrap(), |serial| Key::runs(&Tenant::DEFAULT).number(serial));
        thread::scope(|scope| {
            let writing = scope.spawn(|| {
                for entry in 0..20u8 {
                    let mut rows = Transaction::new(store.db());
                    (0..=2_000).for_each(|serial| rows.put(key(serial), [entry]));
                    rows.commit().unwrap();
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
