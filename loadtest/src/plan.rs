//! What load to send, where to, and what to ask of the result.

use std::{ffi::OsString, path::PathBuf, str::FromStr, time::Duration};

use pinion_client::Client;
use pinion_schemas::{Reference, rollout};
use serde::Serialize;

use crate::{Direct, Play, Rate};

/// The most runs in one load.
pub const MOST_PINS: u64 = 1_000_000_000;
/// The most users, over all agents. Each takes 6 bytes of memory.
pub const MOST_USERS: u32 = 10_000_000;

#[derive(Debug, Clone)]
pub struct Plan {
    pub agents: Vec<Reference>,
    pub via: Via,
    /// Runs are sent on schedule whether or not earlier ones were answered. Absent means flat out.
    pub rate: Option<Rate>,
    pub duration: Option<Duration>,
    pub pins: Option<u64>,
    pub connections: usize,
    pub batch: usize,
    /// How many routing keys there are. Absent means that runs have none.
    pub users: Option<u32>,
    /// The user of rank r comes in proportion to 1 / r to this power.
    pub skew: f64,
    /// Runs in each conversation. With more than one, a conversation is a session.
    pub turns: u16,
    pub seed: u64,
    /// Only the pins acknowledged in this last part of the load are read back. Absent means all.
    pub reread: Option<Duration>,
    /// When set, the load also acts as the agents: it reports pins' outcomes, or serves the versions' endpoints.
    pub play: Option<Play>,
    pub steps: Vec<Step>,
    pub limits: Limits,
}

impl Plan {
    /// Single pins, flat out, with no end set.
    pub fn new(agents: Vec<Reference>) -> Self {
        Self {
            agents,
            via: Via::Pins,
            rate: None,
            duration: None,
            pins: None,
            connections: 64,
            batch: 1,
            users: None,
            skew: 1.0,
            turns: 1,
            seed: rand::random::<u32>().into(),
            reread: None,
            play: None,
            steps: Vec::new(),
            limits: Limits::default(),
        }
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Via {
    Pins,
    Invoke,
    Proxy,
}

impl FromStr for Via {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        match text.trim() {
            "pins" => Ok(Self::Pins),
            "invoke" => Ok(Self::Invoke),
            "proxy" => Ok(Self::Proxy),
            _ => Err("expected pins, invoke or proxy".to_owned()),
        }
    }
}

/// How a rollout ends.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Verdict {
    Promoted,
    /// By the judge or by a person.
    RolledBack,
}

impl Verdict {
    pub(crate) fn of(status: rollout::Status) -> Option<Self> {
        status.has_ended().then(|| if status == rollout::Status::Promoted { Self::Promoted } else { Self::RolledBack })
    }

    pub(crate) fn as_str(self) -> &'static str {
        if self == Self::Promoted { "promoted" } else { "rolled-back" }
    }
}

impl FromStr for Verdict {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let named = [Self::Promoted, Self::RolledBack].into_iter().find(|each| each.as_str() == text.trim());
        named.ok_or_else(|| "expected promoted or rolled-back".to_owned())
    }
}

/// A command to run during the load, once the one before has ended.
#[derive(Debug, Clone)]
pub struct Step {
    /// Not before this long into the load.
    pub at: Duration,
    /// Not before a rollout has ended so, that no earlier step waited for.
    pub after: Option<Verdict>,
    /// As its author wrote it.
    pub text: String,
    pub arguments: Vec<String>,
    /// The rollout that it starts, if it does.
    pub starts: Option<rollout::Plan>,
    /// It can end a rollout with no evidence.
    pub decides: bool,
}

#[derive(Debug, Clone)]
pub struct Limits {
    /// How the rollouts must end, in order. One verdict alone holds for all.
    pub expect: Vec<Verdict>,
    pub p99: Option<Duration>,
    /// A share of all runs.
    pub errors: Option<f64>,
    pub exposed: Option<u64>,
    /// The most chance that a sound server fails the check of the split.
    pub false_alarm: f64,
}

impl Default for Limits {
    fn default() -> Self {
        Self { expect: Vec::new(), p99: None, errors: None, exposed: None, false_alarm: 1e-4 }
    }
}

/// The cluster under load.
pub struct Target {
    /// The connections are spread over these. There is at least one.
    pub nodes: Vec<Node>,
    /// The program that runs the steps, and the variables that point it at this cluster.
    pub program: Option<(PathBuf, Vec<(&'static str, OsString)>)>,
}

impl Target {
    pub(crate) fn client(&self) -> &Client {
        &self.nodes[0].first
    }
}

pub struct Node {
    pub url: String,
    /// It asks this node, and fails over to the others.
    pub first: Client,
    /// It asks only this node.
    pub alone: Client,
    /// For sending pins without the client's overhead.
    pub direct: Option<Direct>,
}
