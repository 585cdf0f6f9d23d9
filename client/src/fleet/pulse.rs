//! Sends heartbeats for open runs that have a deadline, and notes when their versions are withdrawn.

use std::{
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use parking_lot::Mutex;

use crate::{Client, schemas::pin::Heartbeat};

const TICK: Duration = Duration::from_millis(50);
/// So that a run with a long deadline still learns of a withdrawal.
const LONGEST_GAP_MS: u64 = 30_000;

struct Beating {
    beat: Heartbeat,
    due: Instant,
    /// It lapses when the run ends.
    is_withdrawn: Weak<AtomicBool>,
}

fn next_due(beat: Heartbeat) -> Instant {
    Instant::now() + Duration::from_millis((beat.deadline_ms / 3).min(LONGEST_GAP_MS))
}

#[derive(Clone, Default)]
pub(super) struct Pulse(Arc<Mutex<Option<Vec<Beating>>>>);

impl Pulse {
    pub fn add(&self, client: &Client, beat: Heartbeat, is_withdrawn: &Arc<AtomicBool>) {
        let mut all = self.0.lock();
        // The task runs only while some run needs it.
        if all.is_none() {
            tokio::spawn(self.clone().beat(client.clone()));
        }
        all.get_or_insert_default().push(Beating {
            beat,
            due: next_due(beat),
            is_withdrawn: Arc::downgrade(is_withdrawn),
        });
    }

    /// `None` once no run is open.
    fn take_due(&self) -> Option<Vec<Beating>> {
        let (mut all, now) = (self.0.lock(), Instant::now());
        all.as_mut()?.retain(|each| each.is_withdrawn.strong_count() > 0);
        all.take_if(|all| all.is_empty());
        Some(all.as_mut()?.extract_if(.., |each| each.due <= now).collect())
    }

    async fn beat(self, client: Client) {
        while let Some(mut due) = self.take_due() {
            if let Ok(results) = client.keep_alive(&Vec::from_iter(due.iter().map(|each| each.beat))).await {
                let mut results = results.into_iter();
                due.retain_mut(|each| {
                    let Some(Ok(alive)) = results.next() else {
                        if each.is_withdrawn.strong_count() > 0 {
                            tracing::warn!("Pinion no longer counts the run {} as open", each.beat.run_id);
                        }
                        return false;
                    };
                    each.is_withdrawn.upgrade().iter().for_each(|flag| flag.store(alive.withdrawn, Relaxed));
                    each.due = next_due(each.beat);
                    true
                });
            }
            self.0.lock().get_or_insert_default().append(&mut due);
            tokio::time::sleep(TICK).await;
        }
    }
}
