//! Proposes a log entry each time that a schedule is due.

use std::{io, sync::Arc, time::Duration};

use futures_util::future::join_all;
use pinion_state::{machine::Command, schedule, schedule::GRACE_MS};
use tokio::sync::Notify;

use crate::{clock::now, core::Core, supervision::crash_point};

const TICKS_AT_ONCE: usize = 256;
const RETRY_AFTER: Duration = Duration::from_millis(200);

/// How far the wall clock may be past where the log expects it, before ticks wait for the jump to be checked.
const UNCHECKED_JUMP_MS: u64 = 2_000;

/// The wall clock, unless it has just jumped ahead. A leader whose clock is wrong then gives way before any tick runs.
fn checked_wall_time(core: &Core) -> u64 {
    let meta = core.replica.meta();
    if meta.format() < 2 { now() } else { now().min(meta.wall_at(core.clock().now()).0 + UNCHECKED_JUMP_MS) }
}

pub(super) async fn keep_schedules(core: &Core, changed: &Notify) -> io::Result<()> {
    loop {
        let (replica, now) = (Arc::clone(&core.replica), checked_wall_time(core));
        let mut all = tokio::task::spawn_blocking(move || schedule::upcoming_ticks(&replica, now)).await??;
        loop {
            let now = checked_wall_time(core);
            let (due, refused): (Vec<_>, Vec<_>) = all
                .iter_mut()
                .filter(|each| each.tick.at <= now)
                .partition(|each| core.takes_new_runs(&each.tick.tenant));
            // While there are more to fire, only a failure is cause to pause.
            let mut is_stuck = !refused.is_empty() && due.len() <= TICKS_AT_ONCE;
            let due = due.into_iter().take(TICKS_AT_ONCE);
            let fired = join_all(due.map(async |each| {
                crash_point("schedules");
                let is_logged = core.propose(&Command::Fire(each.tick.clone())).await.is_ok();
                if is_logged {
                    each.advance(now);
                }
                is_logged
            }));
            is_stuck |= fired.await.contains(&false);
            let now = checked_wall_time(core);
            let next = all.iter().map(|each| each.tick.at.saturating_sub(now)).fold(GRACE_MS, u64::min);
            let wait = Duration::from_millis(next).max(if is_stuck { RETRY_AFTER } else { Duration::ZERO });
            if tokio::time::timeout(wait, changed.notified()).await.is_ok() {
                break;
            }
        }
    }
}
