//! Finds the rows that are past retention, so that the leader can propose their deletion.

use std::{io, ops::Range};

use pinion_schemas::{RunId, Tenant, limits};
use pinion_store::{Key, Snapshot, decode, number};

use super::command::Command;
use crate::{
    pin::{self, Pin},
    replica::Replica,
    rows::{Meta, block, tables},
    run::Stored,
    workflow,
};

const RUNS_PER_ENTRY: usize = 1_000;
const DISCARDED_PER_ENTRY: usize = 100;

/// Where each scan left off, so that it does not step over deleted rows again.
#[derive(Clone, Copy, Default)]
pub struct ExpiryCursors {
    pins: u64,
    ended: u64,
    answers: u64,
    sessions: u64,
    payloads: u64,
    has_seen_all_definitions: bool,
}

pub fn find_pins_to_drop(replica: &Replica) -> io::Result<Option<Command>> {
    let rows = replica.store.snapshot();
    // After the snapshot, so that no tenant with a pin in it is missed.
    let tenants = replica.keys.tenants().into_iter().collect();
    Ok(pin::pins_to_drop(&rows, &tenants)?.map(Command::DropPins))
}

pub fn find_expired(
    replica: &Replica,
    meta: &Meta,
    tenant: Tenant,
    mut cursors: ExpiryCursors,
    most_pins: usize,
) -> io::Result<(Option<Command>, ExpiryCursors)> {
    let rows = replica.store.snapshot();
    let between = |prefix: Key, from: u64, to: u64| {
        let found: Box<dyn Iterator<Item = _>> =
            Box::new(rows.range(&prefix, &from.to_be_bytes(), Some(&to.to_be_bytes())));
        found
    };
    let mut runs = Vec::new();

    let pins = expired_pins(&rows, meta, &tenant, &mut cursors.pins, most_pins)?;
    for row in between(tables::ended(&tenant), cursors.ended, meta.watermark).take(RUNS_PER_ENTRY) {
        let (key, _) = row?;
        cursors.ended = number(&key);
        runs.push(number(&key[8..]));
    }
    let by_age = |table: Key, cursor: &mut u64, before: u64| {
        let entries = between(table, *cursor, before).take(RUNS_PER_ENTRY).map(|row| {
            let (key, _) = row?;
            *cursor = number(&key);
            Ok((*cursor, u128::from_be_bytes(key.last_chunk().copied().unwrap_or_default())))
        });
        entries.collect::<io::Result<Vec<_>>>()
    };
    let forgotten = meta.clock.saturating_sub(limits::IDEMPOTENCY_MS);
    let answers = by_age(tables::answers_by_age(&tenant), &mut cursors.answers, forgotten)?;
    let sessions = by_age(tables::sessions_by_age(&tenant), &mut cursors.sessions, meta.clock)?;
    let is_any = !(pins.is_empty() && runs.is_empty() && answers.is_empty() && sessions.is_empty());
    if !is_any && meta.format() >= 2 {
        return Ok((find_discarded(&rows, meta, tenant, &mut cursors)?, cursors));
    }
    Ok((is_any.then_some(Command::Expire { tenant, pins, runs, answers, sessions }), cursors))
}

fn find_discarded(
    rows: &Snapshot,
    meta: &Meta,
    tenant: Tenant,
    cursors: &mut ExpiryCursors,
) -> io::Result<Option<Command>> {
    let (mut payloads, mut bytes) = (Vec::new(), 0);
    let due =
        rows.range(&tables::payloads_by_age(&tenant), &cursors.payloads.to_be_bytes(), Some(&meta.clock.to_be_bytes()));
    for row in due.take(DISCARDED_PER_ENTRY) {
        let (key, _) = row?;
        let serial = number(&key[8..]);
        cursors.payloads = number(&key);
        payloads.push((cursors.payloads, serial));
        if let Some(Stored::Run(run)) = Stored::find(rows, &tenant, serial)? {
            bytes += run.progress.logged_bytes;
        }
        if bytes > limits::BODY_BYTES {
            break;
        }
    }
    let definitions =
        workflow::definitions_to_discard(rows, &tenant, !cursors.has_seen_all_definitions, DISCARDED_PER_ENTRY)?;
    cursors.has_seen_all_definitions |= definitions.len() < DISCARDED_PER_ENTRY;
    Ok((!payloads.is_empty() || !definitions.is_empty()).then_some(Command::Discard { tenant, payloads, definitions }))
}

/// Pins that live apart are deleted in start order, which needs no index. A pin that ended late delays the deletion of later ones, by
/// at most its deadline. That is harmless, since reads already hide expired pins.
fn expired_pins(
    rows: &Snapshot,
    meta: &Meta,
    tenant: &Tenant,
    cursor: &mut u64,
    most: usize,
) -> io::Result<Range<u64>> {
    // The cursor must not pass the floor, since pins may yet be moved apart from there on.
    let (end, mut found, mut work) = (RunId::first_serial_at(meta.watermark).min(rows.floor()), 0..0, 0);
    for block in block::between(rows, &tables::runs(tenant), *cursor, end) {
        let block = block?;
        let pins = block.pins()?;
        for (serial, bytes) in &pins {
            if !decode::<Pin>(bytes)?.is_expired(meta.run_id(*serial), meta.watermark) {
                return Ok(found);
            }
            found = if found.is_empty() { *serial } else { found.start }..serial + 1;
            *cursor = found.end;
        }
        *cursor = end.min(block.last + 1);
        // Apply must scan past the executed runs that lie between these pins, so they count as work too.
        work += pins.len().max(usize::from(!found.is_empty()));
        if work >= most {
            break;
        }
    }
    Ok(found)
}
