//! Retention: moves the replicated clock and watermark on, and has expired rows deleted.

use std::{
    collections::HashMap,
    io,
    ops::Range,
    sync::Arc,
    time::{Duration, Instant},
};

use pinion_schemas::{RunId, Tenant, limits};

use super::Core;
use crate::{
    Lifetimes,
    machine::{Command, Live, Meta},
    pin::Pin,
    store::{Key, Rows, Snapshot, block, decode, number},
};

/// One entry is in flight at a time, and new pins wait while it is applied. So it is small while the sweep keeps up, and
/// otherwise deletes more than the entries beside it can add.
const PINS_PER_ENTRY: usize = 250;
const PINS_PER_ENTRY_WHEN_BEHIND: usize = 8_000;
const RUNS_PER_ENTRY: usize = 1_000;
/// Within a round's own period. Entries back to back would take so much of the log that new pins queue up meanwhile.
const REST_FOR_EACH_OF_WORK: u32 = 2;

/// Where each scan left off, so that it does not step over deleted rows again.
#[derive(Clone, Copy, Default)]
struct Cursors {
    pins: u64,
    ended: u64,
    answers: u64,
}

pub(super) async fn run(core: &Core, lifetimes: Lifetimes) -> io::Result<()> {
    let period = Duration::from_millis((lifetimes.pin_deadline_ms.min(lifetimes.retention_ms) / 10).clamp(50, 10_000));
    // Apart from the deleting, so that runs expire on time however much there is to delete.
    let tick = async {
        loop {
            tokio::time::sleep(period).await;
            let _ = core.propose(&Command::Tick(lifetimes)).await;
        }
    };
    tokio::select! {
        never = tick => never,
        result = delete_expired(core, period) => result,
    }
}

async fn delete_expired(core: &Core, period: Duration) -> io::Result<()> {
    let mut cursors = HashMap::<Tenant, Cursors>::new();
    let mut started = Instant::now();
    loop {
        tokio::time::sleep(period.saturating_sub(started.elapsed())).await;
        let meta = Meta::read(&core.live.store.snapshot())?;
        started = Instant::now();
        for tenant in core.live.keys.tenants() {
            let cursors = cursors.entry(tenant.clone()).or_default();
            loop {
                let (live, owner, from) = (Arc::clone(&core.live), tenant.clone(), *cursors);
                let work = Instant::now();
                let most = if started.elapsed() < 2 * period { PINS_PER_ENTRY } else { PINS_PER_ENTRY_WHEN_BEHIND };
                let (expire, next) =
                    tokio::task::spawn_blocking(move || find_expired(&live, &meta, owner, from, most)).await??;
                match expire {
                    Some(command) if core.propose(&command).await.is_err() => break,
                    Some(_) => *cursors = next,
                    None => {
                        *cursors = next;
                        break;
                    }
                }
                let spare = period.saturating_sub(started.elapsed());
                if !spare.is_zero() {
                    tokio::time::sleep(spare.min(REST_FOR_EACH_OF_WORK * work.elapsed())).await;
                }
            }
        }
    }
}

fn find_expired(
    live: &Live,
    meta: &Meta,
    tenant: Tenant,
    mut cursors: Cursors,
    most_pins: usize,
) -> io::Result<(Option<Command>, Cursors)> {
    let rows = live.store.snapshot();
    let between = |prefix: Key, from: u64, to: u64| {
        let found: Box<dyn Iterator<Item = _>> =
            Box::new(rows.range(&prefix, &from.to_be_bytes(), Some(&to.to_be_bytes())));
        found
    };
    let (mut runs, mut answers) = (Vec::new(), Vec::new());

    let pins = expired_pins(&rows, meta, &tenant, &mut cursors.pins, most_pins)?;
    for row in between(Key::ended(&tenant), cursors.ended, meta.watermark).take(RUNS_PER_ENTRY) {
        let (key, _) = row?;
        cursors.ended = number(&key);
        runs.push(number(&key[8..]));
    }
    for row in between(Key::answers_by_age(&tenant), cursors.answers, meta.clock.saturating_sub(limits::IDEMPOTENCY_MS))
        .take(RUNS_PER_ENTRY)
    {
        let (key, _) = row?;
        cursors.answers = number(&key);
        answers.push((cursors.answers, u128::from_be_bytes(key.last_chunk().copied().unwrap_or_default())));
    }
    let is_any = !(pins.is_empty() && runs.is_empty() && answers.is_empty());
    Ok((is_any.then_some(Command::Expire { tenant, pins, runs, answers }), cursors))
}

/// Pins go in start order, which needs no index. One that ended late holds back those after it, by its deadline at most;
/// they are already invisible.
fn expired_pins(
    rows: &Snapshot,
    meta: &Meta,
    tenant: &Tenant,
    cursor: &mut u64,
    most: usize,
) -> io::Result<Range<u64>> {
    let (end, mut found, mut work) = (RunId::first_serial_at(meta.watermark), 0..0, 0);
    for block in block::between(rows, &Key::runs(tenant), *cursor, end) {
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
        // Apply steps over the runs that lie between pins, so those count too.
        work += pins.len().max(usize::from(!found.is_empty()));
        if work >= most {
            break;
        }
    }
    Ok(found)
}
