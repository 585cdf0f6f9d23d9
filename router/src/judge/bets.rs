//! The arithmetic of the tests.
//!
//! Each is an e-value: the mean of six bets against its null hypothesis. Unlike a p-value, it may be checked after every
//! run without raising the error rate. All values are natural logarithms, so that none overflows or sticks at 0.

use std::collections::BTreeMap;

use pinion_schemas::rollout::{Evidence, Sides};
use serde::{Deserialize, Serialize};

const HARM_RATIOS: [f64; 6] = [1.5, 2.0, 3.0, 5.0, 10.0, 30.0];
const MISMATCH_RATIOS: [f64; 6] = [0.1, 0.5, 0.8, 1.25, 2.0, 10.0];
pub(super) const STAKES: [f64; 6] = [0.02, 0.05, 0.1, 0.25, 0.5, 0.8];
/// The part of the stake that is kept for harm that begins late. Half of it has been bet after `LATE_UNITS`.
const LATE_STAKE: f64 = 0.3;
const LATE_UNITS: f64 = 20_000.0;

pub(super) fn chance(share: u16) -> f64 {
    f64::from(share) / 10_000.0
}

pub(super) fn odds(share: u16) -> f64 {
    chance(share) / (1.0 - chance(share)).max(f64::EPSILON)
}

/// The logarithm of the sum of some values, given their logarithms.
pub(super) fn log_sum<const N: usize>(logs: [f64; N]) -> f64 {
    let largest = logs.into_iter().fold(f64::NEG_INFINITY, f64::max);
    if largest.is_finite() {
        largest + logs.into_iter().map(|log| (log - largest).exp()).sum::<f64>().ln()
    } else {
        largest
    }
}

pub(super) fn log_mean<const N: usize>(logs: [f64; N]) -> f64 {
    log_sum(logs) - (N as f64).ln()
}

pub(super) fn evidence(log: f64, bar: f64) -> Evidence {
    Evidence { value: log.exp().min(f64::MAX), bar: bar.min(f64::MAX) }
}

/// Counts of canary and primary units, keyed by the canary's share (in basis points) when each unit started.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Tally(BTreeMap<u16, Sides<u64>>);

impl Tally {
    pub fn add(&mut self, share: u16, is_canary: bool, count: u64) {
        *self.0.entry(share).or_default().side(is_canary) += count;
    }

    pub fn absorb(&mut self, other: &Self) {
        for (share, sides) in &other.0 {
            self.add(*share, true, sides.canary);
            self.add(*share, false, sides.primary);
        }
    }

    pub fn total(&self) -> Sides<u64> {
        Sides {
            canary: self.0.values().map(|sides| sides.canary).sum(),
            primary: self.0.values().map(|sides| sides.primary).sum(),
        }
    }

    /// For a tally of bad units: the log of the evidence that the canary has more of them than its share explains.
    pub fn log_harm(&self) -> f64 {
        log_mean(self.logs(HARM_RATIOS))
    }

    /// For a tally of all units: the log of the evidence that the split is not the configured one.
    pub fn log_mismatch(&self) -> f64 {
        log_mean(self.logs(MISMATCH_RATIOS))
    }

    fn logs(&self, ratios: [f64; 6]) -> [f64; 6] {
        ratios.map(|ratio| {
            let at = |(share, sides): (&u16, &Sides<u64>)| {
                sides.canary as f64 * ratio.ln()
                    - (sides.canary + sides.primary) as f64 * (chance(*share) * (ratio - 1.0)).ln_1p()
            };
            self.0.iter().map(at).sum()
        })
    }
}

/// The bets on harm that were placed after the start, and the stake that is still unplaced.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(super) struct LateStake {
    placed: [f64; 6],
    left: f64,
}

impl Default for LateStake {
    fn default() -> Self {
        Self { placed: [f64::NEG_INFINITY; 6], left: LATE_STAKE }
    }
}

impl LateStake {
    /// Takes a bad unit that is its key's first. The worse side's keys are used up sooner, so with later runs it would
    /// blame a better canary.
    pub fn take(&mut self, units_before: u64, share: u16, is_canary: bool) {
        let now = LATE_STAKE * LATE_UNITS / (units_before as f64 + 1.0 + LATE_UNITS);
        let added = (self.left - now).max(0.0).ln();
        for (placed, ratio) in self.placed.iter_mut().zip(HARM_RATIOS) {
            let factor = if is_canary { ratio.ln() } else { 0.0 } - (chance(share) * (ratio - 1.0)).ln_1p();
            *placed = log_sum([*placed, added]) + factor;
        }
        self.left = now.min(self.left);
    }

    /// The whole evidence of harm, given the plain one.
    pub fn log_harm(&self, log_plain: f64) -> f64 {
        log_sum([(1.0 - LATE_STAKE).ln() + log_plain, log_mean(self.placed), self.left.ln()])
    }
}

/// What each of the six [`STAKES`] has grown to.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(super) struct Wealth(pub [f64; 6]);

impl Wealth {
    /// Bets each stake, or `most` if that is less, on a result of `gain`.
    pub fn bet(&mut self, gain: f64, most: f64) {
        self.0.iter_mut().zip(STAKES).for_each(|(log, stake)| *log += (stake.min(most) * gain).ln_1p());
    }

    pub fn log(self) -> f64 {
        log_mean(self.0)
    }

    /// After how many more units it reaches `log_bar`, if each adds `growth`. `None` if it never would.
    pub fn units_to(self, log_bar: f64, growth: [f64; 6]) -> Option<u64> {
        let passes =
            |units: u64| log_mean::<6>(std::array::from_fn(|at| self.0[at] + units as f64 * growth[at])) >= log_bar;
        let (mut low, mut high) = (0, 1 << 32);
        if passes(low) || !passes(high) {
            return passes(low).then_some(0);
        }
        while high - low > 1 {
            let middle = (low + high) / 2;
            if passes(middle) { high = middle } else { low = middle }
        }
        Some(high)
    }
}
