//! After promotion there is nothing to compare with, so the version is held to fixed objectives.

use pinion_schemas::rollout::{Metric, Watch, Watched};
use serde::{Deserialize, Serialize};

use super::{Mark, Unit, Work};

pub const WINDOWS_IN_A_BREACH: usize = 3;

/// Counts of the runs that started in one third of the watch's `sustain_ms`. A run that is still open counts as good
/// until it is overdue. Leaving it out would overstate the failure rate, since failures often end sooner than
/// successes.
#[derive(Debug, Clone, Copy, Default)]
pub struct Window {
    runs: u64,
    failed: u64,
    slow: u64,
    /// With no other side to compare with, callers' own mistakes would count against the version, so they are left out.
    callers_faults: u64,
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub struct Breach {
    pub metric: Metric,
    pub runs: u64,
    pub bad: u64,
    pub objective: f64,
}

impl Window {
    pub fn take(&mut self, watch: &Watch, deadline_ms: u64, unit: &Unit) {
        if unit.is_callers_fault {
            self.callers_faults += 1;
        } else if !matches!(unit.work, Work::Unused | Work::Awaited) {
            self.runs += 1;
            self.failed += u64::from(unit.within(deadline_ms) == Mark::Bad);
            self.slow += u64::from(watch.latency_ms.is_some_and(|limit| unit.took_ms > limit));
        }
    }

    pub fn total(windows: &[Self]) -> Watched {
        let sum = |count: fn(&Self) -> u64| windows.iter().map(count).sum();
        Watched {
            runs: sum(|each| each.runs),
            failed: sum(|each| each.failed),
            callers_faults: sum(|each| each.callers_faults),
        }
    }
}

/// The first objective that is missed in three consecutive windows with enough runs between them. `windows` must be
/// consecutive, and in time order.
pub fn breach(watch: &Watch, windows: &[Window]) -> Option<Breach> {
    let objectives =
        [(Metric::Failure, watch.max_error_rate), (Metric::Latency, watch.latency_ms.map(|_| watch.max_slow_rate))];
    objectives.into_iter().find_map(|(metric, objective)| {
        let (objective, bad) =
            (objective?, |window: &Window| if metric == Metric::Failure { window.failed } else { window.slow });
        let sustained = windows
            .windows(WINDOWS_IN_A_BREACH)
            .filter(|stretch| stretch.iter().all(|window| bad(window) as f64 > objective * window.runs as f64));
        sustained
            .map(|stretch| Breach {
                metric,
                objective,
                runs: stretch.iter().map(|window| window.runs).sum(),
                bad: stretch.iter().map(bad).sum(),
            })
            .find(|breach| breach.runs >= watch.min_runs)
    })
}
