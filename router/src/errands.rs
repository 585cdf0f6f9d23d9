//! What a rollout asks of a channel's runs beside the draw. All of it is from format 2 on.

use pinion_schemas::{AgentKey, Reference, RunId, Version, deployment::Percent};
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Errands {
    /// The canary's failed calls go to the primary.
    pub falls_back: bool,
    pub trial: Option<Trial>,
    /// With the share of the runs that it grades.
    pub grader: Option<(Grading, Percent)>,
    pub deadline_ms: u64,
}

/// A step in which the canary has no share of the channel.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Trial {
    Shadow(Percent),
    Cohort(String, Percent),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Grading {
    pub agent: AgentKey,
    pub reference: Reference,
}

/// What the node that serves a run is to do beside it, for a rollout. It never delays the caller.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Asides {
    pub rollout: RunId,
    /// The canary, which is sent a copy of the run.
    pub copy_to: Option<Version>,
    pub grader: Option<Grading>,
    pub deadline_ms: u64,
}
