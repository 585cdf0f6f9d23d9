//! The table that says when each run next needs waking.

use std::io;

use pinion_schemas::Tenant;
use pinion_store::number;

use super::{drive::child_to_create, record::Run};
use crate::{
    context::{Context, Effect},
    replica::Replica,
    rows::tables,
};

const RUNS_PER_ENTRY: usize = 128;
/// How far ahead to scan for timers. Scanning further would pass over the tombstones of every cancelled timer, each
/// time.
pub const TIMER_HORIZON_MS: u64 = 5_000;

/// Returns some runs that are due, and the time to look again.
pub fn due_runs(replica: &Replica, tenant: &Tenant, from: u64, now: u64) -> io::Result<(Vec<u64>, u64)> {
    let horizon = now + TIMER_HORIZON_MS;
    let mut serials = Vec::new();
    for row in
        replica.store.snapshot().range(&tables::timers(tenant), &from.to_be_bytes(), Some(&horizon.to_be_bytes()))
    {
        let (key, _) = row?;
        if number(&key) > now || serials.len() == RUNS_PER_ENTRY {
            return Ok((serials, number(&key)));
        }
        serials.push(number(&key[8..]));
    }
    Ok((serials, horizon))
}

/// Moves the run's row in the timers table: to now if it has work left over, or else to its next timer.
pub(super) fn set_alarm(cx: &mut Context, tenant: &Tenant, serial: u64, run: &mut Run) {
    let has_work = run.progress.end.is_none()
        && (run.progress.has_more || !run.progress.inbox.is_empty() || child_to_create(run).is_some());
    let alarm = if has_work { Some(cx.meta.clock) } else { run.next_timer().map(|(at, _)| at) };
    let old = std::mem::replace(&mut run.progress.alarm, alarm);
    if let Some(old) = old.filter(|_| old != alarm) {
        cx.rows.delete(tables::timers(tenant).number(old).number(serial));
    }
    if let Some(at) = alarm.filter(|&at| old != alarm || at <= cx.meta.clock) {
        cx.rows.put(tables::timers(tenant).number(at).number(serial), []);
        cx.effects.push(Effect::Due(tenant.clone(), at));
    }
}
