//! Wakes runs whose timers are due. Timers are rows on disk; memory holds one time for each tenant.

use std::{
    collections::HashMap,
    io,
    sync::Arc,
    time::{Duration, SystemTime, UNIX_EPOCH},
};

use parking_lot::Mutex;
use pinion_schemas::Tenant;
use tokio::sync::Notify;

use super::Core;
use crate::{
    machine::{Command, Live, Meta},
    store::{Key, Rows, number},
};

const RUNS_PER_ENTRY: usize = 128;
/// How far ahead to look. Further would mean stepping over every cancelled timer, again and again.
const HORIZON_MS: u64 = 5_000;
const RETRY_AFTER: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(crate) struct Alarms {
    /// None of the tenant's timers is earlier than this.
    earliest: Mutex<HashMap<Tenant, u64>>,
    changed: Notify,
}

/// Milliseconds since 1970.
pub fn now() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_millis() as u64
}

impl Alarms {
    pub fn set(&self, tenant: &Tenant, at: u64) {
        let mut earliest = self.earliest.lock();
        if earliest.get(tenant).is_none_or(|known| at < *known) {
            earliest.insert(tenant.clone(), at);
            self.changed.notify_one();
        }
    }

    pub(super) async fn run(&self, core: &Core) -> io::Result<()> {
        loop {
            // An earlier leader's clock may have been ahead of ours.
            let now = now().max(Meta::read(&core.live.store.snapshot())?.clock);
            let due: Vec<_> = self.earliest.lock().extract_if(|_, at| *at <= now).collect();
            if due.is_empty() {
                let next = self.earliest.lock().values().min().map_or(HORIZON_MS, |at| at.saturating_sub(now));
                let _ =
                    tokio::time::timeout(Duration::from_millis(next.min(HORIZON_MS)), self.changed.notified()).await;
            }
            for (tenant, from) in due {
                let (live, owner) = (Arc::clone(&core.live), tenant.clone());
                let (serials, next) = tokio::task::spawn_blocking(move || find_due(&live, &owner, from, now)).await??;
                if serials.is_empty() || core.propose(&Command::Wake { tenant: tenant.clone(), serials }).await.is_ok()
                {
                    self.set(&tenant, next);
                } else {
                    self.set(&tenant, from);
                    tokio::time::sleep(RETRY_AFTER).await;
                }
            }
        }
    }
}

/// Returns some runs that are due, and the time to look again.
fn find_due(live: &Live, tenant: &Tenant, from: u64, now: u64) -> io::Result<(Vec<u64>, u64)> {
    let horizon = now + HORIZON_MS;
    let mut serials = Vec::new();
    for row in live.store.snapshot().range(&Key::timers(tenant), &from.to_be_bytes(), Some(&horizon.to_be_bytes())) {
        let (key, _) = row?;
        if number(&key) > now || serials.len() == RUNS_PER_ENTRY {
            return Ok((serials, number(&key)));
        }
        serials.push(number(&key[8..]));
    }
    Ok((serials, horizon))
}
