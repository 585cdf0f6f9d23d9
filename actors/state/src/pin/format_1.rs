//! The run keys of pins from before segments, kept as format 1 has them, so that the first release can be put back.
//!
//! Keys come in random order, and writing each to the store would cost more than all the rest of a pin. So the newest
//! are kept in memory, and a background thread flushes them to disk in bulk. The index is not replicated state: each
//! replica builds its own from the pins, and catches it up after a restart or a snapshot. It may name a pin that has
//! expired or been deleted. If it is damaged, it is made again.
#![expect(clippy::disallowed_types, reason = "the keys are looked up, and are sorted before they are written")]

use std::{collections::BTreeSet, io, sync::Arc, thread::JoinHandle};

use foldhash::{HashMap, HashMapExt};
use pinion_schemas::{RunId, Tenant};
use pinion_store::{Db, Hash, Place, Snapshot};

use super::{pins_from, run_keys::hash_of_pin, tenants_with_agents};
use crate::{
    replica::Replica,
    rows::{Meta, block, tables},
};

/// Flush when the new keys plus the log entries since the last flush reach this. It bounds memory, and what a restart
/// must read again.
const MOST_IN_MEMORY: usize = if cfg!(test) { 150 } else { 200_000 };

type Places = HashMap<Hash, Place>;

struct Flush {
    places: Arc<Places>,
    thread: JoinHandle<io::Result<()>>,
}

/// When the pin ends if no outcome comes.
fn latest_end(Place { serial, deadline_seconds }: Place) -> u64 {
    RunId::new(serial, 0).started_at().0 + 1_000 * u64::from(deadline_seconds)
}

/// Every pin of format 1 has a lower serial.
fn end(meta: &Meta) -> u64 {
    meta.segments_from.unwrap_or(u64::MAX).min(meta.last_serial + 1)
}

/// Empties the index once the last pin of format 1 is deleted. No new table comes to start the merge that would.
pub fn forget_run_keys_of_format_1(replica: &Replica) -> io::Result<()> {
    let db = replica.store.db();
    let rows = Snapshot::new(Arc::clone(&db));
    let meta = Meta::read(&rows)?;
    let Some(end) = meta.segments_from.filter(|first| *first <= RunId::first_serial_at(meta.watermark)) else {
        return Ok(());
    };
    if db.hash_index.written_below()? == 0 {
        return Ok(());
    }
    let serials = Vec::from_iter(
        tenants_with_agents(&rows)?.iter().map(|tenant| block::serials(&rows, &tables::runs(tenant), 0, end)),
    );
    drop(rows);
    let pin =
        serials.into_iter().flatten().find(|serial| serial.as_ref().map_or(true, |serial| block::is_pin(*serial)));
    if pin.transpose()?.is_none() { db.hash_index.empty() } else { Ok(()) }
}

pub struct RunKeys {
    db: Arc<Db>,
    newest: Places,
    entries: usize,
    flush: Option<Flush>,
}

impl RunKeys {
    pub fn new(db: Arc<Db>) -> Self {
        Self { db, newest: Places::new(), entries: 0, flush: None }
    }

    /// Catches the index up with the store. One that is damaged, or ahead of the store, is made again from the pins.
    pub fn reload(&mut self, db: Arc<Db>, meta: &Meta, tenants: &BTreeSet<Tenant>) -> io::Result<()> {
        *self = Self::new(Arc::clone(&db));
        let index = &db.hash_index;
        if index.written_below().is_ok_and(|below| below > meta.last_serial + 1) {
            index.clear("the index of run keys is ahead of the store")?;
        }
        let caught_up = if self.is_damaged() { Ok(()) } else { self.catch_up(meta, tenants) };
        let Some(damage) = index.damage() else { return caught_up };
        *self = Self::new(Arc::clone(&db));
        index.clear(&damage)?;
        self.catch_up(meta, tenants)
    }

    /// Whether a look-up, a flush or a merge has met damage. [`Self::reload`] mends it.
    pub fn is_damaged(&self) -> bool {
        self.db.hash_index.damage().is_some()
    }

    fn catch_up(&mut self, meta: &Meta, tenants: &BTreeSet<Tenant>) -> io::Result<()> {
        let rows = Snapshot::new(Arc::clone(&self.db));
        let written_below = self.db.hash_index.written_below()?;
        let blocks_of = |tenant: &Tenant| block::between(&rows, &tables::runs(tenant), written_below, end(meta));
        for found in pins_from(tenants, written_below, blocks_of) {
            let (tenant, serial, pin) = found?;
            hash_of_pin(meta, tenant, &pin).into_iter().for_each(|hash| self.add(hash, serial, pin.deadline_ms));
            if self.newest.len() >= MOST_IN_MEMORY {
                self.flush_newest(serial + 1, meta)?;
            }
        }
        // Flush now. Otherwise a node that restarts often would have more pins to read again each time.
        if meta.founded && written_below < end(meta) { self.flush_newest(end(meta), meta) } else { Ok(()) }
    }

    pub(super) fn find(&self, key: &Hash) -> io::Result<Option<u64>> {
        match self.newest.get(key).or_else(|| self.flush.as_ref()?.places.get(key)) {
            Some(place) => Ok(Some(place.serial)),
            None => self.db.hash_index.find(key),
        }
    }

    pub(super) fn add(&mut self, key: Hash, serial: u64, deadline_ms: u64) {
        let deadline_seconds = u32::try_from(deadline_ms.div_ceil(1_000)).unwrap_or(u32::MAX);
        self.newest.insert(key, Place { serial, deadline_seconds });
    }

    /// Call it once an entry is committed to the store.
    pub fn after_entry(&mut self, meta: &Meta) -> io::Result<()> {
        self.entries += 1;
        if self.flush.as_ref().is_some_and(|flush| flush.thread.is_finished()) {
            self.finish_flush()?;
        }
        let is_due = match meta.segments_from {
            None => self.newest.len() + self.entries >= MOST_IN_MEMORY,
            Some(_) => !self.newest.is_empty(),
        };
        if is_due { self.flush_newest(end(meta), meta) } else { Ok(()) }
    }

    fn flush_newest(&mut self, below: u64, meta: &Meta) -> io::Result<()> {
        self.finish_flush()?;
        let places = Arc::new(std::mem::take(&mut self.newest));
        let (db, shared) = (Arc::clone(&self.db), Arc::clone(&places));
        let watermark = meta.watermark.saturating_sub(meta.longest_extended_ms);
        let thread = std::thread::Builder::new().name("run-keys".to_owned()).spawn(move || {
            // Sync the store first. If the index were ahead of it after a crash, replaying the log would find a key's
            // later pin in place of its earlier one.
            db.sync()?;
            let places = shared.iter().map(|(key, place)| (*key, *place));
            let is_expired = move |place| latest_end(place) < watermark;
            db.hash_index.add_table(places, below, is_expired)
        })?;
        (self.entries, self.flush) = (0, Some(Flush { places, thread }));
        Ok(())
    }

    fn finish_flush(&mut self) -> io::Result<()> {
        let Some(Flush { thread, .. }) = self.flush.take() else { return Ok(()) };
        thread.join().map_err(|_| io::Error::other("writing the index of run keys failed"))?
    }
}

impl Drop for RunKeys {
    /// Waits for the flush thread, so that it does not keep the store open. Keys that were never flushed are rebuilt
    /// from the pins at the next start.
    fn drop(&mut self) {
        let _ = self.finish_flush();
    }
}
