//! Retention: moves the replicated clock and watermark on, and has expired rows deleted.

use std::{
    collections::HashMap,
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use pinion_schemas::{RunId, Tenant, limits};

use super::Core;
use crate::{
    Lifetimes,
    machine::{Command, Live, Meta},
    run::Stored,
    store::{Key, Rows, block, number},
};

/// One entry is in flight at a time, and new pins wait while it is applied. So it is small while the sweep keeps up, and
/// otherwise deletes more than the entries beside it can add.
const PINS_PER_ENTRY: usize = 250;
const PINS_PER_ENTRY_WHEN_BEHIND: usize = 8_000;
const RUNS_PER_ENTRY: usize = 1_000;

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
    loop {
        tokio::time::sleep(period).await;
        let meta = Meta::read(&core.live.store.snapshot())?;
        let started = Instant::now();
        for tenant in core.live.keys.tenants() {
            let cursors = cursors.entry(tenant.clone()).or_default();
            loop {
                let (live, owner, from) = (Arc::clone(&core.live), tenant.clone(), *cursors);
                let most = if started.elapsed() < period { PINS_PER_ENTRY } else { PINS_PER_ENTRY_WHEN_BEHIND };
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
    let (mut serials, mut answers) = (Vec::new(), Vec::new());

    // Pins go in start order, which needs no index. One that ended late holds back those after it,
    // by its deadline at most; they are already invisible.
    for serial in block::serials(&rows, &Key::runs(&tenant), cursors.pins, RunId::first_serial_at(meta.watermark)) {
        let serial = serial?;
        if block::is_pin(serial) {
            let is_expired = |stored: Stored| stored.is_expired(meta.run_id(serial), meta);
            if serials.len() == most_pins || !Stored::find(&rows, &tenant, serial)?.is_none_or(is_expired) {
                break;
            }
            serials.push(serial);
        }
        cursors.pins = serial + 1;
    }
    for row in between(Key::ended(&tenant), cursors.ended, meta.watermark).take(RUNS_PER_ENTRY) {
        let (key, _) = row?;
        cursors.ended = number(&key);
        serials.push(number(&key[8..]));
    }
    for row in between(Key::answers_by_age(&tenant), cursors.answers, meta.clock.saturating_sub(limits::IDEMPOTENCY_MS))
        .take(RUNS_PER_ENTRY)
    {
        let (key, _) = row?;
        cursors.answers = number(&key);
        answers.push((cursors.answers, u128::from_be_bytes(key.last_chunk().copied().unwrap_or_default())));
    }
    Ok(((!serials.is_empty() || !answers.is_empty()).then_some(Command::Expire { tenant, serials, answers }), cursors))
}
