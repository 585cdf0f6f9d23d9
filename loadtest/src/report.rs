//! The result of a load: its rate, latency and split, what changed meanwhile, and the checks that it passed or failed.

use std::collections::BTreeMap;

use pinion_schemas::{AgentId, Reference, Version, rollout::Status};
use serde::Serialize;

use crate::{Latency, Moment, Reported, Share, Via};

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Report {
    /// The first of `agents`.
    pub agent: Reference,
    pub agents: Vec<Reference>,
    pub via: Via,
    pub seed: u64,
    pub seconds: f64,
    pub pins: u64,
    pub pins_per_second: f64,
    /// Runs that got no version.
    pub failed: u64,
    /// The latency of whole requests, each of which may hold many pins.
    pub latency_ms: Latency,
    /// Of the first agent: its one period, or else all its runs.
    pub split: Vec<Share>,
    pub periods: Vec<Period>,
    pub false_alarm: f64,
    #[serde(skip_serializing_if = "BTreeMap::is_empty")]
    pub outcomes: BTreeMap<Version, Reported>,
    pub transitions: Vec<Transition>,
    pub rollouts: Vec<RolloutEnd>,
    pub timeline: Vec<Moment>,
    /// Why the rate and latency say more about the load than about the server, if they do.
    pub bottleneck: Option<String>,
    pub checks: Vec<Check>,
    pub passed: bool,
}

/// A stretch in which an agent did not change.
#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct Period {
    pub agent: Reference,
    pub from_seconds: f64,
    pub to_seconds: f64,
    /// `pins` counts draws: a user once, and a session by its first turn.
    pub split: Vec<Share>,
}

#[derive(Debug, Serialize)]
pub struct Transition {
    /// When it was first seen.
    pub seconds: f64,
    pub agent: Reference,
    pub change: String,
}

#[derive(Debug, Serialize)]
#[serde(rename_all = "camelCase")]
pub struct RolloutEnd {
    pub agent_id: AgentId,
    pub version: Version,
    pub status: Status,
    pub summary: String,
}

#[derive(Debug, Serialize)]
pub struct Check {
    pub name: &'static str,
    /// Absent when it could not be judged.
    pub passed: Option<bool>,
    pub detail: String,
}

impl Check {
    pub fn outcome(&self) -> &'static str {
        self.passed.map_or("skip", |passed| if passed { "ok" } else { "FAIL" })
    }
}

/// With as few digits as it needs, up to four.
pub fn percent(share: f64) -> String {
    format!("{}%", format!("{:.4}", share * 100.0).trim_end_matches('0').trim_end_matches('.'))
}

impl Report {
    pub const SPLIT_HEADINGS: [&str; 7] =
        ["AGENT", "SECONDS", "VERSION", "DRAWS", "OBSERVED", "INTERVAL", "CONFIGURED"];

    /// The periods as a table, under [`Self::SPLIT_HEADINGS`].
    pub fn split_rows(&self) -> impl Iterator<Item = [String; 7]> {
        let rounded = |share: f64| format!("{:.2}%", share * 100.0);
        let shares = self.periods.iter().flat_map(|period| period.split.iter().map(move |share| (period, share)));
        shares.map(move |(period, share)| {
            let configured = share.configured.map_or_else(|| "-".to_owned(), rounded);
            [
                period.agent.to_string(),
                format!("{:.1} to {:.1}", period.from_seconds, period.to_seconds),
                share.version.to_string(),
                share.pins.to_string(),
                rounded(share.observed),
                format!("{} to {}", rounded(share.interval.0), rounded(share.interval.1)),
                if share.agrees() { configured } else { format!("{configured}, outside") },
            ]
        })
    }

    pub fn headline(&self) -> String {
        let (agents, runs) = (itertools::join(&self.agents, ", "), if self.via == Via::Pins { "pins" } else { "runs" });
        format!("{} {runs} of {agents} in {:.1} s: {:.0} a second", self.pins, self.seconds, self.pins_per_second)
    }
}
