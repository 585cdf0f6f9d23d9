//! Finds a pin by its run key.
//!
//! Keys come in random order, and putting each in the store would cost more than all the rest of a pin. So the newest
//! are in memory, and another thread files them in bulk. The index is no part of the replicated state: each replica makes
//! its own from the pins, after a restart or a snapshot too. It may name a pin that has expired or been deleted.

use std::{
    collections::BTreeSet,
    hash::Hasher,
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    thread::JoinHandle,
};

use foldhash::{HashMap, HashMapExt};
use pinion_schemas::{AgentId, Tenant, UserKey};
use siphasher::sip128::{Hasher128, SipHasher24};

use super::pins_from;
use crate::{
    machine::Meta,
    store::{Db, Hash, Place, Snapshot},
};

/// Keys and log entries between filings. It bounds memory, and what a restart reads again.
const MOST_UNFILED: usize = if cfg!(test) { 150 } else { 200_000 };
/// A filing rests only while the next is far off, since apply would wait for it then.
const HURRYING_UNFILED: usize = MOST_UNFILED / 4;

type Places = HashMap<Hash, Place>;

struct Filing {
    places: Arc<Places>,
    may_rest: Arc<AtomicBool>,
    thread: JoinHandle<io::Result<()>>,
}

pub(super) fn hash_of(meta: &Meta, tenant: &Tenant, agent: &AgentId, key: &UserKey) -> Hash {
    let (first, second) = meta.constants.hash_key;
    let mut hasher = SipHasher24::new_with_keys(first, second);
    let owner = agent.owner.as_ref().map_or("", |owner| owner.as_str());
    for part in [tenant.as_str(), owner, agent.name.as_str(), key.as_str()] {
        hasher.write(&(part.len() as u16).to_be_bytes());
        hasher.write(part.as_bytes());
    }
    hasher.finish128().as_bytes()
}

pub(crate) struct RunKeys {
    db: Arc<Db>,
    newest: Places,
    entries: usize,
    filing: Option<Filing>,
}

impl RunKeys {
    pub fn new(db: Arc<Db>) -> Self {
        Self { db, newest: Places::new(), entries: 0, filing: None }
    }

    pub fn reload(&mut self, db: Arc<Db>, meta: &Meta, tenants: &BTreeSet<Tenant>) -> io::Result<()> {
        let rows = Snapshot::new(Arc::clone(&db));
        *self = Self::new(db);
        let filed_below = self.db.run_keys.filed_below()?;
        for found in pins_from(&rows, tenants, filed_below) {
            let (tenant, serial, pin) = found?;
            if let Some(key) = &pin.run_key {
                self.add(hash_of(meta, tenant, &pin.agent, key), serial, pin.deadline_ms);
            }
            if self.newest.len() >= MOST_UNFILED {
                self.file(serial + 1, meta)?;
            }
        }
        // Or a node that restarts often would read more each time.
        if meta.founded && filed_below <= meta.last_serial { self.file(meta.last_serial + 1, meta) } else { Ok(()) }
    }

    pub(super) fn find(&self, key: &Hash) -> io::Result<Option<u64>> {
        match self.newest.get(key).or_else(|| self.filing.as_ref()?.places.get(key)) {
            Some(place) => Ok(Some(place.serial)),
            None => self.db.run_keys.find(key),
        }
    }

    pub(super) fn add(&mut self, key: Hash, serial: u64, deadline_ms: u64) {
        let deadline_seconds = u32::try_from(deadline_ms.div_ceil(1_000)).unwrap_or(u32::MAX);
        self.newest.insert(key, Place { serial, deadline_seconds });
        if self.newest.len() == HURRYING_UNFILED {
            self.filing.iter().for_each(|filing| filing.may_rest.store(false, Relaxed));
        }
    }

    /// Call it once an entry is committed to the store.
    pub fn after_entry(&mut self, meta: &Meta) -> io::Result<()> {
        self.entries += 1;
        if self.filing.as_ref().is_some_and(|filing| filing.thread.is_finished()) {
            self.finish_filing()?;
        }
        if self.newest.len() + self.entries >= MOST_UNFILED { self.file(meta.last_serial + 1, meta) } else { Ok(()) }
    }

    fn file(&mut self, below: u64, meta: &Meta) -> io::Result<()> {
        self.finish_filing()?;
        let next = Places::with_capacity(self.newest.len());
        let places = Arc::new(std::mem::replace(&mut self.newest, next));
        let (db, watermark, shared) = (Arc::clone(&self.db), meta.watermark, Arc::clone(&places));
        let may_rest = Arc::new(AtomicBool::new(true));
        let has_time = Arc::clone(&may_rest);
        let thread = std::thread::Builder::new().name("run-keys".to_owned()).spawn(move || {
            // The files must never be ahead of the store, or a replay would find a key's later pin in place of its earlier.
            db.sync()?;
            let places = shared.iter().map(|(key, place)| (*key, *place));
            db.run_keys.file(places, below, watermark, || has_time.load(Relaxed))
        })?;
        (self.entries, self.filing) = (0, Some(Filing { places, may_rest, thread }));
        Ok(())
    }

    fn finish_filing(&mut self) -> io::Result<()> {
        let Some(Filing { may_rest, thread, .. }) = self.filing.take() else { return Ok(()) };
        may_rest.store(false, Relaxed);
        thread.join().map_err(|_| io::Error::other("filing run keys failed"))?
    }
}

impl Drop for RunKeys {
    /// So that the store is closed once its machine is gone. What was not filed is read again from the pins.
    fn drop(&mut self) {
        let _ = self.finish_filing();
    }
}
