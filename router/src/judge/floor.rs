//! The floor: a plain threshold, for when the runs come from too few keys to prove anything.

use std::collections::VecDeque;

use pinion_schemas::rollout::{Judged, Sides};
use serde::{Deserialize, Serialize};

const RUNS: usize = 50;

/// The canary's newest runs, and the primary's from the same time. The primary's own newest 50 would not do: at a small
/// share they forget an outage long before the canary's do.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Floor {
    /// Whether each failed, and the primary's runs and failures since the one before.
    canary: VecDeque<(bool, u64, u64)>,
    primary_since: (u64, u64),
}

impl Floor {
    pub fn take(&mut self, is_canary: bool, failed: bool) {
        let (runs, bad) = self.primary_since;
        if !is_canary {
            return self.primary_since = (runs + 1, bad + u64::from(failed));
        }
        if self.canary.len() == RUNS {
            self.canary.pop_front();
        }
        self.canary.push_back((failed, runs, bad));
        self.primary_since = (0, 0);
    }

    /// The counts, if over half of the canary's runs failed and under a tenth of the primary's.
    pub fn objection(&self) -> Option<Sides<Judged>> {
        let (runs, bad) = self.primary_since;
        let (mut canary, mut primary) = (Judged::default(), Judged { runs, bad });
        for (failed, runs, bad) in &self.canary {
            canary = Judged { runs: canary.runs + 1, bad: canary.bad + u64::from(*failed) };
            primary = Judged { runs: primary.runs + runs, bad: primary.bad + bad };
        }
        (2 * canary.bad > canary.runs && 10 * primary.bad < primary.runs.max(1)).then_some(Sides { canary, primary })
    }

    pub fn breach(&self) -> Option<Sides<Judged>> {
        self.objection().filter(|_| self.canary.len() == RUNS)
    }
}
