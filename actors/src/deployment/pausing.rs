//! Spaces out work that reads the same runs again and again.

use std::time::Instant;

/// After such work, it is skipped for this many times as long as it took.
const PAUSE_TO_WORK_RATIO: u32 = 30;

#[derive(Default)]
pub(super) struct Pausing(Option<Instant>);

impl Pausing {
    pub fn unless_pausing<T>(&mut self, work: impl FnOnce() -> T) -> Option<T> {
        let started = Instant::now();
        if self.0.is_some_and(|until| started < until) {
            return None;
        }
        let result = work();
        self.0 = Some(Instant::now() + started.elapsed() * PAUSE_TO_WORK_RATIO);
        Some(result)
    }
}
