//! Retention: advances the replicated clock and the expiry watermark, and proposes the deletion of expired rows.

use std::{
    collections::HashMap,
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use pinion_schemas::Tenant;
use pinion_state::{
    machine,
    machine::{Command, ExpiryCursors},
    rows::Lifetimes,
};

use super::cluster::Settings;
use crate::{core::Core, supervision::crash_point};

/// How many expired pins outside the segments one log entry deletes. Only one such entry is in flight at a time, and new pins wait while it
/// is applied. So it is small while deletion keeps up. When deletion falls behind, it removes more pins than the
/// entries in between can add.
const PINS_PER_ENTRY: usize = 250;
const PINS_PER_ENTRY_WHEN_BEHIND: usize = 8_000;
/// After each entry, pause this many times as long as it took, until the round has used up its period. Entries back to
/// back would take so much of the log that new pins would queue up.
const PAUSE_TO_WORK_RATIO: u32 = 2;

fn period(settings: &Settings) -> Duration {
    let Lifetimes { pin_deadline_ms, retention_ms } = settings.lifetimes();
    Duration::from_millis((pin_deadline_ms.min(retention_ms) / 10).clamp(50, 10_000))
}

/// Ticks run independently of deletion, so that runs expire on time however much there is to delete.
pub(super) async fn tick(core: &Core, settings: &Settings) -> io::Result<()> {
    loop {
        crash_point("ticks");
        let _ = core.propose(&Command::Tick(settings.lifetimes())).await;
        tokio::time::sleep(period(settings)).await;
    }
}

/// Raises the floor of the segments past the pins that have expired, for up to `period`.
async fn drop_pins(core: &Core, period: Duration) -> io::Result<()> {
    let started = Instant::now();
    while started.elapsed() < period {
        let replica = Arc::clone(&core.replica);
        let found = tokio::task::spawn_blocking(move || machine::find_pins_to_drop(&replica)).await??;
        let Some(command) = found else { break };
        crash_point("expiry");
        if core.propose(&command).await.is_err() {
            break;
        }
    }
    Ok(())
}

pub(super) async fn delete_expired(core: &Core, settings: &Settings) -> io::Result<()> {
    let mut cursors = HashMap::<Tenant, ExpiryCursors>::new();
    loop {
        let (period, meta, started) = (period(settings), core.replica.meta(), Instant::now());
        drop_pins(core, period).await?;
        for tenant in core.replica.keys.tenants() {
            let cursors = cursors.entry(tenant.clone()).or_default();
            loop {
                let (replica, owner, from) = (Arc::clone(&core.replica), tenant.clone(), *cursors);
                let work = Instant::now();
                let most = if started.elapsed() < 2 * period { PINS_PER_ENTRY } else { PINS_PER_ENTRY_WHEN_BEHIND };
                let (expire, next) =
                    tokio::task::spawn_blocking(move || machine::find_expired(&replica, &meta, owner, from, most))
                        .await??;
                if expire.is_some() {
                    crash_point("expiry");
                }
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
                    tokio::time::sleep(spare.min(PAUSE_TO_WORK_RATIO * work.elapsed())).await;
                }
            }
        }
        tokio::time::sleep(period.saturating_sub(started.elapsed())).await;
    }
}
