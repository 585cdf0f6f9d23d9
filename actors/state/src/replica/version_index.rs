//! Which runs each version has, and how many of them are open.
//!
//! An index row for each pin would cost more than the pin itself, and with many agents the pins of one log entry rarely
//! have a version in common, so they could not share a row. So each version's newest pins are buffered in memory, and
//! later written many to a row. Buffered pins are already in the runs table, so a restart rebuilds the buffer from
//! there, and every replica writes the same index rows at the same log entry.

use std::{
    collections::VecDeque,
    io,
    ops::{Range, RangeInclusive},
    sync::Arc,
};

use parking_lot::{RwLock, RwLockWriteGuard};
use pinion_schemas::{AgentKey, RunId, Timestamp, Version};
use pinion_store::{Db, Key, Rows, Snapshot, Transaction, decode, encode_compact, number};

use super::pin_lists::{AgentVersion, IndexedPin, PinLists};
use crate::rows::{Meta, block, serials, serials::Serials, tables};

/// The most pins to buffer, and the longest to buffer one. Together they bound what a restart must read again.
const MOST_BUFFERED_PINS: usize = if cfg!(test) { 40 } else { 1 << 19 };
const LONGEST_BUFFERED_MS: u64 = 10_000;
/// Once the version that was buffered first has this many pins, they are written: waiting for more would save nothing.
const WORTH_WRITING: usize = if cfg!(test) { 16 } else { 1 << 13 };
const PINS_PER_ROW: usize = if cfg!(test) { 4 } else { 256 };
/// The timeout under which runs that Pinion executes are counted. Unlike pins, they stay open until an entry ends them.
const NEVER: u64 = u64::MAX;

#[expect(
    clippy::disallowed_types,
    reason = "each entry of these maps changes rows of its own, so their order cannot matter"
)]
type HashMap<K, V> = foldhash::HashMap<K, V>;

/// What one entry does to the index.
#[derive(Default)]
pub struct IndexChanges {
    added: Vec<(AgentVersion, IndexedPin)>,
    /// Each pin as it was, with the timeout that it has now.
    retimed: Vec<((AgentVersion, IndexedPin), Option<u64>)>,
    moved_apart: Vec<(AgentVersion, IndexedPin)>,
    deleted: HashMap<AgentVersion, RangeInclusive<u64>>,
    /// Changes to the counts of open runs, by version and by the time at which those runs time out.
    open: HashMap<(AgentVersion, u64), i64>,
}

impl IndexChanges {
    pub fn add_pin(&mut self, pin: (AgentVersion, IndexedPin)) {
        self.added.push(pin);
    }

    /// Takes the pin as it was before it ended.
    pub fn close_pin(&mut self, pin: (AgentVersion, IndexedPin)) {
        self.retimed.push((pin, None));
    }

    /// Takes the pin as it was before.
    pub fn extend_pin(&mut self, pin: (AgentVersion, IndexedPin), timeout: Option<u64>) {
        self.retimed.push((pin, timeout));
    }

    /// For a pin that outlives its segment, where its index row was.
    pub fn move_apart(&mut self, pin: (AgentVersion, IndexedPin)) {
        self.moved_apart.push(pin);
    }

    /// A tenant's pins must be deleted in start order, because an index row is deleted along with the last pin that it
    /// lists.
    pub fn delete_pin(&mut self, (name, IndexedPin { serial, timeout }): (AgentVersion, IndexedPin)) {
        self.count(&name, timeout, -1);
        let serials = self.deleted.entry(name).or_insert(serial..=serial);
        *serials = *serials.start()..=serial;
    }

    pub fn count_open_run(&mut self, name: &AgentVersion, change: i64) {
        self.count(name, Some(NEVER), change);
    }

    /// Changes how many runs of the version are open until `timeout`.
    pub fn count(&mut self, name: &AgentVersion, timeout: Option<u64>, change: i64) {
        if let Some(timeout) = timeout {
            *self.open.entry((name.clone(), timeout)).or_default() += change;
        }
    }
}

/// The buffer of pins that are not yet in index rows.
pub struct UnwrittenPins {
    /// The database whose index rows hold all other pins. Installing a snapshot replaces it together with this buffer.
    db: Arc<Db>,
    versions: PinLists,
    /// Each buffered version with the serial of its first buffered pin, oldest first.
    queue: VecDeque<(u64, AgentVersion)>,
    pins: usize,
}

impl UnwrittenPins {
    fn new(db: Arc<Db>) -> Self {
        Self { db, versions: PinLists::default(), queue: VecDeque::new(), pins: 0 }
    }

    fn add(&mut self, pins: &[(AgentVersion, IndexedPin)]) {
        self.pins += pins.len();
        self.versions.add(pins, |name, first| self.queue.push_back((first.serial, name.clone())));
    }

    /// Takes in an entry's changes, and writes the rows that are due.
    pub fn update(&mut self, mut changes: IndexChanges, rows: &mut Transaction, meta: &mut Meta) -> io::Result<()> {
        self.add(&changes.added);
        for ((name, before), timeout) in std::mem::take(&mut changes.retimed) {
            let members = self.versions.members_mut(&name);
            match members.binary_search_by_key(&before.serial, |member| member.serial) {
                Ok(index) => members[index].timeout = timeout,
                Err(_) => {
                    changes.count(&name, before.timeout, -1);
                    changes.count(&name, timeout, 1);
                }
            }
        }
        // Taking the watermark into account ensures that a pin's index row is written before the pin can expire.
        let overdue = RunId::first_serial_at(meta.watermark.max(meta.clock.saturating_sub(LONGEST_BUFFERED_MS)));
        while let Some((first, name)) = self.queue.front()
            && (*first < overdue
                || self.pins > MOST_BUFFERED_PINS
                || self.versions.members(name).len() >= WORTH_WRITING)
            && let Some((_, name)) = self.queue.pop_front()
        {
            let members = self.versions.remove(&name);
            self.pins -= members.len();
            for alike in members.chunk_by(|one, other| one.timeout == other.timeout) {
                changes.count(&name, alike[0].timeout, alike.len() as i64);
            }
            let (apart, in_segments) = members.split_at(members.partition_point(|member| member.serial < rows.floor()));
            for row in apart.chunks(PINS_PER_ROW).chain(in_segments.chunks(PINS_PER_ROW)) {
                put_row(rows, &name, row)?;
            }
        }
        changes.moved_apart.iter().try_for_each(|(name, pin)| put_row(rows, name, &[*pin]))?;
        meta.filed_below = self.queue.front().map_or(meta.last_serial + 1, |(first, _)| *first);

        #[expect(clippy::iter_over_hash_type, reason = "each version has rows of its own")]
        for ((agent, version), serials) in changes.deleted {
            let table = tables::pins_by_version(&agent, &version);
            for row in rows.range(&table, &serials.start().to_be_bytes(), Some(&(serials.end() + 1).to_be_bytes())) {
                rows.delete(table.clone().raw(&row?.0));
            }
        }
        for (((agent, version), timeout), change) in changes.open.into_iter().filter(|(_, change)| *change != 0) {
            let row = tables::open_runs(&agent, &version).number(timeout);
            let stored = || io::Result::Ok(rows.get(&row)?.map_or(0, |count| number(&count)));
            // Nothing reads a count whose time has passed.
            match if timeout > meta.clock { stored()?.saturating_add_signed(change) } else { 0 } {
                0 => rows.delete(row),
                count => rows.put(row, count.to_be_bytes()),
            }
        }
        Ok(())
    }
}

/// The table that lists the version's pin with this serial.
fn table_of(rows: &Rows, (agent, version): &AgentVersion, serial: u64) -> Key {
    if serial < rows.floor() {
        tables::pins_by_version(agent, version)
    } else {
        tables::pins_by_version_in_segments(agent, version)
    }
}

fn put_row(rows: &mut Transaction, name: &AgentVersion, members: &[IndexedPin]) -> io::Result<()> {
    let last = members[members.len() - 1].serial;
    rows.put(table_of(rows, name, last).number(last), pack(members)?);
    Ok(())
}

/// Encodes an index row: each serial as its difference from the one before.
fn pack(members: &[IndexedPin]) -> io::Result<Vec<u8>> {
    let mut before = 0;
    let gaps = members.iter().map(|member| member.serial - std::mem::replace(&mut before, member.serial));
    encode_compact(&[], &gaps.collect::<Vec<_>>(), 16 + 2 * members.len())
}

fn unpack(row: &[u8]) -> io::Result<Vec<u64>> {
    let mut serials: Vec<u64> = decode(row)?;
    (1..serials.len()).for_each(|index| serials[index] = serials[index].saturating_add(serials[index - 1]));
    Ok(serials)
}

/// The last serial in the first index row that ends at or after `serial`.
fn row_reaching(rows: &Rows, table: &Key, serial: u64) -> io::Result<Option<u64>> {
    Ok(rows.range(table, &serial.to_be_bytes(), None).next().transpose()?.map(|(last, _)| number(&last)))
}

/// The serials within `range` that the rows of `table` list.
fn listed(rows: &Rows, table: &Key, range: Range<u64>) -> Serials {
    if range.is_empty() {
        return Box::new(std::iter::empty());
    }
    match row_reaching(rows, table, range.end) {
        Ok(last) => {
            let end = last.map(|last| (last + 1).to_be_bytes());
            let written = rows.range(table, &range.start.to_be_bytes(), end.as_ref().map(|end| &end[..]));
            Box::new(serials::within(written.map(|row| unpack(&row?.1)), range))
        }
        Err(error) => Box::new(std::iter::once(Err(error))),
    }
}

/// The index by version. It reflects the last applied entry, which may be later than a reader's own snapshot.
pub struct VersionIndex(RwLock<UnwrittenPins>);

impl VersionIndex {
    pub fn new(db: Arc<Db>) -> Self {
        Self(RwLock::new(UnwrittenPins::new(db)))
    }

    /// Rebuilds the buffer. `newest` are the pins from [`Meta::filed_below`] on, in start order; those already in an
    /// index row are skipped.
    pub fn reload(
        &self,
        db: Arc<Db>,
        newest: impl Iterator<Item = io::Result<(AgentVersion, IndexedPin)>>,
    ) -> io::Result<()> {
        let (rows, mut waiting) = (Snapshot::new(Arc::clone(&db)), UnwrittenPins::new(db));
        let mut written_through = HashMap::<AgentVersion, Option<u64>>::default();
        for found in newest {
            let (name, pin @ IndexedPin { serial, .. }) = found?;
            let through = written_through.entry(name.clone()).or_insert(Some(0));
            if through.is_some_and(|last| last < serial) {
                *through = row_reaching(&rows, &table_of(&rows, &name, serial), serial)?;
            }
            if through.is_none() {
                waiting.add(&[(name, pin)]);
            }
        }
        *self.0.write() = waiting;
        Ok(())
    }

    /// Hold the guard until the entry is committed. Otherwise a reader could find a pin both in the buffer and in a
    /// row, or in neither.
    pub fn lock(&self) -> RwLockWriteGuard<'_, UnwrittenPins> {
        self.0.write()
    }

    /// Reads a version's buffered pins and takes a snapshot of the store under one lock, so that the two agree.
    fn read_buffer<T>(
        &self,
        agent: &AgentKey,
        version: &Version,
        take: impl FnOnce(&[IndexedPin]) -> T,
    ) -> (Snapshot, T) {
        let waiting = self.0.read();
        let members = waiting.versions.members(&(agent.clone(), version.clone()));
        (Snapshot::new(Arc::clone(&waiting.db)), take(members))
    }

    /// The serials of the version's executed runs and of its pins, up to `meta.last_serial`. The oldest may name pins
    /// that have been deleted.
    pub fn serials(&self, meta: &Meta, agent: &AgentKey, version: &Version, range: Range<u64>) -> [Serials; 2] {
        let (from, to) = (range.start, range.end.min(meta.last_serial + 1).max(range.start));
        let (rows, waiting) = self.read_buffer(agent, version, |members| {
            let [first, end] = [from, to].map(|bound| members.partition_point(|member| member.serial < bound));
            members[first..end].iter().map(|member| member.serial).collect::<Vec<_>>()
        });
        let apart = listed(&rows, &tables::pins_by_version(agent, version), from..to.min(rows.floor()));
        let in_segments =
            listed(&rows, &tables::pins_by_version_in_segments(agent, version), from.max(rows.floor())..to);
        let pins = Box::new(apart.chain(in_segments).chain(waiting.into_iter().map(Ok)));
        [block::serials(&rows, &tables::by_version(agent, version), from, to), pins]
    }

    /// How many runs of a version are open and, if all are pins, by when the last will have timed out.
    pub fn open_runs(&self, agent: &AgentKey, version: &Version, clock: u64) -> io::Result<(u64, Option<Timestamp>)> {
        let (rows, (mut total, mut last)) = self.read_buffer(agent, version, |members| {
            let timeouts = members.iter().filter_map(|member| member.timeout).filter(|timeout| *timeout > clock);
            timeouts.fold((0, None), |(total, last), timeout| (total + 1, last.max(Some(timeout))))
        });
        for row in rows.range(&tables::open_runs(agent, version), &(clock + 1).to_be_bytes(), None) {
            let (timeout, count) = row?;
            (total, last) = (total + number(&count), last.max(Some(number(&timeout))));
        }
        Ok((total, last.filter(|last| *last != NEVER).map(Timestamp)))
    }
}
