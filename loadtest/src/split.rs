//! The observed split against the configured one.
//!
//! A share p is in the interval while n·KL(observed ‖ p) stays under ln(2/α), which is Chernoff's bound and holds for
//! any n. A rollout ends a step *because* of what was drawn. Such a period gets ½·ln n more room, which makes the test
//! valid whenever it is stopped: Krichevsky and Trofimov's mixture is then over 1/α, and Ville's inequality applies.

use std::collections::BTreeMap;

use pinion_schemas::Version;
use serde::Serialize;

#[derive(Debug, Clone, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Share {
    pub version: Version,
    pub pins: u64,
    /// Shares are fractions of 1.
    pub observed: f64,
    pub interval: (f64, f64),
    pub configured: Option<f64>,
}

impl Share {
    pub fn agrees(&self) -> bool {
        match self.configured {
            // A share of 0% or 100% leaves nothing to chance: one pin on the wrong side is a fault.
            Some(certain @ (0.0 | 1.0)) => self.observed == certain,
            Some(share) => (self.interval.0..=self.interval.1).contains(&share),
            None => true,
        }
    }
}

#[derive(Clone, Copy)]
pub(crate) struct Confidence {
    pub false_alarm: f64,
    /// The number of draws may have depended on their results.
    pub may_be_stopped: bool,
}

fn interval(hits: u64, trials: u64, Confidence { false_alarm, may_be_stopped }: Confidence) -> (f64, f64) {
    if trials == 0 {
        return (0.0, 1.0);
    }
    let (n, seen) = (trials as f64, hits as f64 / trials as f64);
    let room = ((2.0 / false_alarm).ln() + if may_be_stopped { n.ln() / 2.0 } else { 0.0 }) / n;
    let term = |seen: f64, share: f64| if seen == 0.0 { 0.0 } else { seen * (seen / share).ln() };
    let edge = |mut outside: f64| {
        let mut inside = seen;
        for _ in 0..60 {
            let share = inside.midpoint(outside);
            *(if term(seen, share) + term(1.0 - seen, 1.0 - share) <= room { &mut inside } else { &mut outside }) =
                share;
        }
        outside
    };
    (edge(0.0), edge(1.0))
}

pub(crate) fn compare(
    mut counts: BTreeMap<Version, u64>,
    configured: Option<&BTreeMap<Version, f64>>,
    confidence: Confidence,
) -> Vec<Share> {
    let total: u64 = counts.values().sum();
    configured
        .into_iter()
        .flat_map(BTreeMap::keys)
        .for_each(|version| *counts.entry(version.clone()).or_default() += 0);
    let share = |(version, pins): (Version, u64)| Share {
        observed: pins as f64 / total.max(1) as f64,
        interval: interval(pins, total, confidence),
        configured: configured.map(|shares| shares.get(&version).copied().unwrap_or(0.0)),
        version,
        pins,
    };
    counts.into_iter().map(share).collect()
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng, rngs::SmallRng};

    use super::*;

    fn agrees(primary: u64, canary: u64, share: f64) -> bool {
        let [old, new] = ["1.0.0", "2.0.0"].map(|version| version.parse::<Version>().unwrap());
        let configured = BTreeMap::from([(old.clone(), 1.0 - share), (new.clone(), share)]);
        let confidence = Confidence { false_alarm: 1e-4, may_be_stopped: false };
        compare(BTreeMap::from([(old, primary), (new, canary)]), Some(&configured), confidence)
            .iter()
            .all(Share::agrees)
    }

    #[test]
    fn a_wrong_split_is_caught_and_chance_is_not() {
        assert!(agrees(8_950, 1_050, 0.1));
        assert!(!agrees(8_850, 1_150, 0.1));
        assert!(!agrees(10_000, 0, 0.1));
        assert!(agrees(10_000, 0, 0.0));
        assert!(!agrees(999_999, 1, 0.0));
        assert!(agrees(9, 1, 0.01));
    }

    #[test]
    fn a_period_that_ends_at_the_worst_moment_still_keeps_to_the_stated_rate() {
        let mut random = SmallRng::seed_from_u64(29);
        let mut alarms = |may_be_stopped| {
            let is_ever_outside = |_: &u32| {
                let mut hits = 0;
                (1..=60).any(|tens| {
                    hits += (0..10).filter(|_| random.random_bool(0.2)).count() as u64;
                    let (low, high) = interval(hits, 10 * tens, Confidence { false_alarm: 0.2, may_be_stopped });
                    !(low..=high).contains(&0.2)
                })
            };
            (0..200).filter(is_ever_outside).count()
        };
        let (with_room, without) = (alarms(true), alarms(false));
        assert!(with_room <= 40 && 2 * with_room < without, "{with_room} and {without} of 200");
    }
}
