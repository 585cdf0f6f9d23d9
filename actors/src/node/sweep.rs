//! Retention: moves the replicated clock and watermark on, and has expired rows deleted.

use std::{collections::HashMap, io, sync::Arc, time::Duration};

use pinion_schemas::{RunId, Tenant, limits};

use super::Core;
use crate::{
    Lifetimes,
    machine::{Command, Live, Meta},
    run::Stored,
    store::{Key, Rows, number},
};

/// One entry is in flight at a time, and must delete more than the entries beside it can add, or
/// the sweep would fall ever further behind a busy node.
const PINS_PER_ENTRY: usize = 8_000;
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
        for tenant in core.live.keys.tenants() {
            let cursors = cursors.entry(tenant.clone()).or_default();
            loop {
                let (live, owner, from) = (Arc::clone(&core.live), tenant.clone(), *cursors);
                let (expire, next) =
                    tokio::task::spawn_blocking(move || find_expired(&live, &meta, owner, from)).await??;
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
    for row in between(Key::runs(&tenant), cursors.pins, RunId::first_serial_at(meta.watermark)) {
        let (key, value) = row?;
        let (serial, stored) = (number(&key), Stored::decode(&value)?);
        if matches!(stored, Stored::Pin(_)) {
            if serials.len() == PINS_PER_ENTRY || !stored.is_expired(meta.run_id(serial), meta) {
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
