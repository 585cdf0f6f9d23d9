//! Acts as the agents: each version's delay, failure rate and metrics, and the time or turn from which they hold.

use std::{collections::BTreeMap, time::Duration};

use pinion_schemas::{MetricName, Version};
use rand::{RngExt, SeedableRng, rngs::SmallRng};
use serde::Serialize;

/// A value for each version. An entry with no version is the default for the others, and a later entry wins.
pub type ByVersion<T> = Vec<(Option<Version>, T)>;

#[derive(Debug, Clone, Default)]
pub struct Play {
    pub failure_rates: ByVersion<f64>,
    pub delays: ByVersion<Duration>,
    /// The mean of each metric that completed runs report.
    pub metrics: BTreeMap<MetricName, ByVersion<f64>>,
    /// Until this long into the load, and before this turn, a version acts as the default does.
    pub harm_after: ByVersion<Duration>,
    pub harm_from_turn: ByVersion<u16>,
}

impl Play {
    /// The versions that act in a way of their own.
    pub(crate) fn own_versions(&self) -> impl Iterator<Item = &Version> {
        let numbers = self.metrics.values().flatten().chain(&self.failure_rates);
        numbers.map(|(version, _)| version).chain(self.delays.iter().map(|(version, _)| version)).flatten()
    }

    pub(crate) fn delayed_versions(&self) -> impl Iterator<Item = &Version> {
        let after = self.harm_after.iter().map(|(version, _)| version);
        after.chain(self.harm_from_turn.iter().map(|(version, _)| version)).flatten()
    }
}

#[derive(Debug, Clone, Copy, Default, Serialize)]
pub struct Reported {
    pub completed: u64,
    pub failed: u64,
}

/// What one run does.
pub(crate) struct Act {
    pub fails: bool,
    pub delay: Duration,
    pub metrics: Vec<(MetricName, f64)>,
}

pub(crate) struct Player {
    play: Play,
    random: SmallRng,
    pub played: BTreeMap<Version, Reported>,
}

fn value_for<T: Copy>(values: &ByVersion<T>, version: Option<&Version>) -> Option<T> {
    let own = values.iter().rfind(|(named, _)| named.as_ref() == version);
    own.or_else(|| values.iter().rfind(|(named, _)| named.is_none())).map(|(_, value)| *value)
}

impl Player {
    pub fn new(play: Play, seed: u64) -> Self {
        Self { play, random: SmallRng::seed_from_u64(seed), played: BTreeMap::new() }
    }

    pub fn act(&mut self, version: &Version, turn: u16, elapsed: Duration) -> Act {
        let Self { play, random, played } = self;
        let has_begun = elapsed >= value_for(&play.harm_after, Some(version)).unwrap_or_default()
            && turn >= value_for(&play.harm_from_turn, Some(version)).unwrap_or_default();
        let part = has_begun.then_some(version);
        let fails = random.random::<f64>() < value_for(&play.failure_rates, part).unwrap_or_default();
        // Evenly around the mean, by up to half of it. A mean of 1 or less may be a score's, so that stays within 0 to 1.
        let mut scattered = |mean: f64| {
            let reach = if mean <= 1.0 { (mean / 2.0).min(1.0 - mean) } else { mean / 2.0 };
            mean + reach * random.random_range(-1.0..=1.0)
        };
        let means = play.metrics.iter().filter(|_| !fails);
        let metrics =
            means.filter_map(|(name, means)| Some((name.clone(), scattered(value_for(means, part)?)))).collect();
        let counts = played.entry(version.clone()).or_default();
        *if fails { &mut counts.failed } else { &mut counts.completed } += 1;
        Act { fails, delay: value_for(&play.delays, part).unwrap_or_default(), metrics }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn harm_waits_for_both_its_time_and_its_turn() {
        let [old, new] = ["1.0.0", "2.0.0"].map(|version| version.parse::<Version>().unwrap());
        let own = Some(new.clone());
        let play = Play {
            failure_rates: vec![(own.clone(), 1.0)],
            harm_after: vec![(own.clone(), Duration::from_secs(20))],
            harm_from_turn: vec![(own, 3)],
            ..Play::default()
        };
        let mut player = Player::new(play, 1);
        for (version, turn, seconds, fails) in
            [(&new, 3, 20, true), (&new, 2, 20, false), (&new, 3, 19, false), (&old, 3, 20, false)]
        {
            assert_eq!(
                player.act(version, turn, Duration::from_secs(seconds)).fails,
                fails,
                "{version} {turn} {seconds}"
            );
        }
    }
}
