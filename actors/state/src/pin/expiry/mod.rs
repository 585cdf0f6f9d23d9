//! Expiring pins. Those in segments go many at once, as the floor rises past them.
//!
//! The rest live apart, as rows that are deleted one by one: pins from format 1, and the few that had not yet expired when
//! the floor passed them.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    ops::Range,
};

use pinion_schemas::{RunId, Tenant};
use pinion_store::{Snapshot, decode, number};
use serde::{Deserialize, Serialize};

use super::{counts::RunCounts, pins_from, record::Pin, run_keys::hash_of_pin};
use crate::{
    context::Context,
    replica::AgentVersion,
    rows::{Meta, block, tables},
};

/// How many pins the leader reads for one entry, and how many rows that entry may change.
const MOST_READ: usize = if cfg!(test) { 60 } else { 16_000 };
const MOST_ROWS: usize = if cfg!(test) { 8 } else { 500 };
/// Moving a pin apart costs far more than keeping it. So the floor waits for one until it is this share of the retention
/// behind, and then passes it if at most this share of the pins must move. Once it is the usual deadline further behind,
/// it passes any number, or one tenant's long pins could keep everyone's on disk. With the default settings, no pin
/// without heartbeats or a deadline of its own ever moves.
const WAITING_SHARE: u64 = 10;
const MOVING_SHARE: usize = 8;

/// The raising of the floor from one serial to another.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct PinsToDrop {
    serials: Range<u64>,
    /// The pins that had not expired, in start order. One that has expired stays so, and never changes its count below.
    outliving: Vec<(Tenant, u64)>,
    /// How many of the others are counted as open, by version and by the time at which they timed out.
    timed_out: Vec<(AgentVersion, u64, i64)>,
}

/// A pin, as far as its expiry goes.
enum Fate<'a> {
    Ended,
    TimedOut(AgentVersion, u64),
    Outlives(&'a Tenant),
}

/// Reads whole blocks of pins from the floor on, and returns them with the serial below which none is left out.
fn read_from_floor<'a>(
    rows: &Snapshot,
    meta: &Meta,
    tenants: &'a BTreeSet<Tenant>,
) -> io::Result<(Vec<(u64, Fate<'a>)>, u64)> {
    let (floor, end) = (rows.floor(), RunId::first_serial_at(meta.watermark));
    let (mut pins, mut counts, mut outliving) = (Vec::<(u64, Fate)>::new(), BTreeSet::new(), 0);
    for found in pins_from(tenants, floor, |tenant| block::between(rows, &tables::pins_in_segments(tenant), floor, end))
    {
        let (tenant, serial, pin) = found?;
        let is_enough = pins.len() >= MOST_READ || counts.len() + outliving >= MOST_ROWS;
        if is_enough && pins.last().is_some_and(|(last, _)| *last < block::start_of(serial)) {
            return Ok((pins, block::start_of(serial)));
        }
        let id = meta.run_id(serial);
        let (version, indexed) = pin.indexed(tenant, id);
        let fate = match indexed.timeout {
            _ if !pin.is_expired(id, meta.watermark) => {
                outliving += 1;
                Fate::Outlives(tenant)
            }
            Some(timeout) => {
                counts.insert((version.clone(), timeout));
                Fate::TimedOut(version, timeout)
            }
            None => Fate::Ended,
        };
        pins.push((serial, fate));
    }
    Ok((pins, end))
}

/// On the leader: the next step of the floor, if any pin can go.
pub(crate) fn pins_to_drop(rows: &Snapshot, tenants: &BTreeSet<Tenant>) -> io::Result<Option<PinsToDrop>> {
    let meta = Meta::read(rows)?;
    if rows.floor() >= RunId::first_serial_at(meta.watermark) {
        return Ok(None);
    }
    let (pins, read_below) = read_from_floor(rows, &meta, tenants)?;
    let below = |end: u64| &pins[..pins.partition_point(|(serial, _)| *serial < end)];
    let outlives = |(_, fate): &&(u64, Fate)| matches!(fate, Fate::Outlives(_));
    let mut end = pins.iter().find(outlives).map_or(read_below, |(serial, _)| block::start_of(*serial));
    if below(end).is_empty() {
        let behind = |ms: u64| {
            let ms = ms.saturating_add(meta.lifetimes.retention_ms / WAITING_SHARE);
            read_below.min(RunId::first_serial_at(meta.watermark.saturating_sub(ms)))
        };
        let few_must_move = MOVING_SHARE * below(behind(0)).iter().filter(outlives).count() <= below(behind(0)).len();
        end = behind(if few_must_move { 0 } else { meta.lifetimes.pin_deadline_ms });
    }
    if below(end).is_empty() {
        return Ok(None);
    }
    let (mut outliving, mut timed_out) = (Vec::new(), BTreeMap::<_, i64>::new());
    for (serial, fate) in below(end) {
        match fate {
            Fate::Ended => {}
            Fate::TimedOut(version, timeout) => *timed_out.entry((version, *timeout)).or_default() += 1,
            Fate::Outlives(tenant) => outliving.push(((*tenant).clone(), *serial)),
        }
    }
    let timed_out =
        timed_out.into_iter().map(|((version, timeout), count)| (version.clone(), timeout, count)).collect();
    Ok(Some(PinsToDrop { serials: rows.floor()..end, outliving, timed_out }))
}

/// It does nothing if the floor has moved since the leader looked.
pub(crate) fn drop_pins(cx: &mut Context, counts: &mut RunCounts, found: PinsToDrop) -> io::Result<()> {
    if found.serials.start != cx.rows.floor() {
        return Ok(());
    }
    for (tenant, serial) in found.outliving {
        let Some(pin) = Pin::find(&cx.rows, &tenant, serial)? else { continue };
        block::add_slot(&mut cx.rows, tables::runs(&tenant), serial, &pin.encode()?)?;
        counts.index.move_apart(pin.indexed(&tenant, cx.meta.run_id(serial)));
        if let Some(hash) = hash_of_pin(&cx.meta, &tenant, &pin) {
            cx.rows.put(tables::outliving_pin(&tenant, &hash), serial.to_be_bytes());
        }
        cx.meta.outliving_pins += 1;
    }
    found.timed_out.iter().for_each(|(version, timeout, count)| counts.index.count(version, Some(*timeout), -count));
    cx.rows.raise_floor(found.serials.end);
    Ok(())
}

fn forget_outliving(cx: &mut Context, tenant: &Tenant, serial: u64, pin: &Pin) -> io::Result<()> {
    cx.meta.outliving_pins -= 1;
    let Some(row) = hash_of_pin(&cx.meta, tenant, pin).map(|hash| tables::outliving_pin(tenant, &hash)) else {
        return Ok(());
    };
    // A later pin may have taken its run key.
    if cx.rows.get(&row)?.as_deref().map(number) == Some(serial) {
        cx.rows.delete(row);
    }
    Ok(())
}

/// Deletes the pins in `serials` that live apart, up to the first that has not expired. The tenant must have no earlier pin.
pub(crate) fn expire_pins(
    cx: &mut Context,
    counts: &mut RunCounts,
    tenant: &Tenant,
    serials: Range<u64>,
) -> io::Result<()> {
    for block in block::between(&cx.rows, &tables::runs(tenant), serials.start, serials.end) {
        let (block, mut last, mut is_done) = (block?, None, false);
        for (serial, bytes) in block.pins()? {
            let (id, pin): (_, Pin) = (cx.meta.run_id(serial), decode(bytes)?);
            is_done = serial >= serials.end || !pin.is_expired(id, cx.meta.watermark);
            if is_done {
                break;
            }
            counts.index.delete_pin(pin.indexed(tenant, id));
            if cx.meta.segments_from.is_some_and(|first| first <= serial) {
                forget_outliving(cx, tenant, serial, &pin)?;
            }
            last = Some(serial);
        }
        if let Some(last) = last {
            block::remove_slots(&mut cx.rows, tables::runs(tenant), &block, last)?;
        }
        if is_done {
            break;
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests;
