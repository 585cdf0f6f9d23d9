//! Wakes runs whose timers are due. Timers are rows on disk; memory holds one time for each tenant.

use std::{
    collections::HashMap,
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use parking_lot::Mutex;
use pinion_schemas::Tenant;
use pinion_state::{machine::Command, run, run::TIMER_HORIZON_MS};
use tokio::sync::Notify;

use crate::{core::Core, supervision::crash_point};

const RETRY_AFTER: Duration = Duration::from_millis(200);

#[derive(Default)]
pub(super) struct Timers {
    /// For each tenant, a time before which none of its timers is due.
    earliest: Mutex<HashMap<Tenant, u64>>,
    changed: Notify,
    /// The last `Wake` ran out of budget before it came to all its runs.
    is_still_due: AtomicBool,
}

impl Timers {
    pub fn set(&self, tenant: &Tenant, at: u64) {
        let mut earliest = self.earliest.lock();
        if earliest.get(tenant).is_none_or(|known| at < *known) {
            earliest.insert(tenant.clone(), at);
            self.changed.notify_one();
        }
    }

    pub fn note_still_due(&self) {
        self.is_still_due.store(true, Ordering::Relaxed);
    }

    pub(super) async fn run(&self, core: &Core) -> io::Result<()> {
        core.replica.keys.tenants().iter().for_each(|tenant| self.set(tenant, 0));
        loop {
            let now = core.clock().now();
            let due: Vec<_> = self.earliest.lock().extract_if(|_, at| *at <= now).collect();
            if due.is_empty() {
                let next = self.earliest.lock().values().min().map_or(TIMER_HORIZON_MS, |at| at.saturating_sub(now));
                let _ =
                    tokio::time::timeout(Duration::from_millis(next.min(TIMER_HORIZON_MS)), self.changed.notified())
                        .await;
            }
            for (tenant, from) in due {
                let (replica, owner) = (Arc::clone(&core.replica), tenant.clone());
                let (serials, next) =
                    tokio::task::spawn_blocking(move || run::due_runs(&replica, &owner, from, now)).await??;
                if !serials.is_empty() {
                    crash_point("timers");
                }
                if serials.is_empty() || core.propose(&Command::Wake { tenant: tenant.clone(), serials }).await.is_ok()
                {
                    self.set(&tenant, if self.is_still_due.swap(false, Ordering::Relaxed) { from } else { next });
                } else {
                    self.set(&tenant, from);
                    tokio::time::sleep(RETRY_AFTER).await;
                }
            }
        }
    }
}
