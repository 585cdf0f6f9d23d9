//! What `pinion apply` reads and `pinion get` writes. What it does not name is left alone.

use std::collections::{BTreeMap, HashSet};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use crate::{
    AgentId, Channel, Error, Version,
    agent::{Canary, Publish, VersionSpec},
    deployment::Percent,
    eval::Suite,
    governance::Policy,
    rollout::Plan,
    schedule::Schedule,
    spelled::spelled,
};

/// A file whose versions have every field that the server knows.
pub type DesiredSpec = DesiredOf<VersionSpec>;
pub type DesiredAgentSpec = DesiredAgentOf<VersionSpec>;
/// A file whose versions have only the fields of [`Publish`].
pub type Desired = DesiredOf<Publish>;
pub type DesiredAgent = DesiredAgentOf<Publish>;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
#[schemars(rename = "Desired")]
#[non_exhaustive]
pub struct DesiredOf<V> {
    /// The tenant's.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub policy: Option<Policy>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub agents: Vec<DesiredAgentOf<V>>,
    /// OpenWOP workflows, each with its `id`.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub workflows: Vec<Map<String, Value>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub eval_suites: Vec<Suite>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub schedules: Vec<Schedule>,
}

impl<V> Default for DesiredOf<V> {
    fn default() -> Self {
        let (policy, agents, workflows, eval_suites, schedules) = Default::default();
        Self { policy, agents, workflows, eval_suites, schedules }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
#[schemars(rename = "DesiredAgent")]
pub struct DesiredAgentOf<V> {
    pub id: AgentId,
    #[serde(default = "Vec::<V>::new", skip_serializing_if = "Vec::is_empty")]
    pub versions: Vec<V>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub channels: BTreeMap<Channel, DesiredChannel>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub policy: Option<Policy>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct DesiredChannel {
    #[serde(skip_serializing_if = "Option::is_none")]
    pub primary: Option<Version>,
    /// With neither this nor a rollout, a canary that is there goes to 0%.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub canary: Option<Canary>,
    /// It is started once. Its `channel` is this one.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub rollout: Option<Plan>,
}

impl<V> DesiredOf<V> {
    /// Each thing that the file declares: its path in the file, and a description for messages.
    #[doc(hidden)]
    pub fn subjects(&self) -> Vec<(String, String)> {
        fn placed(
            key: &'static str,
            what: &'static str,
            names: impl Iterator<Item = String>,
        ) -> impl Iterator<Item = (String, String)> {
            names.enumerate().map(move |(index, name)| (format!("{key}[{index}]"), format!("the {what} {name}")))
        }
        (self.policy.iter().map(|_| ("policy".to_owned(), "the tenant's policy".to_owned())))
            .chain(placed("agents", "agent", self.agents.iter().map(|agent| agent.id.to_string())))
            .chain(placed(
                "workflows",
                "workflow",
                self.workflows.iter().map(|each| each.get("id").unwrap_or(&Value::Null).to_string()),
            ))
            .chain(placed("evalSuites", "suite", self.eval_suites.iter().map(|suite| suite.reference().to_string())))
            .chain(placed("schedules", "schedule", self.schedules.iter().map(|schedule| schedule.id.to_string())))
            .collect()
    }

    #[doc(hidden)]
    pub fn absorb(&mut self, other: Self) {
        self.policy = other.policy.or(self.policy.take());
        self.agents.extend(other.agents);
        self.workflows.extend(other.workflows);
        self.eval_suites.extend(other.eval_suites);
        self.schedules.extend(other.schedules);
    }
}

impl DesiredAgentSpec {
    #[doc(hidden)]
    pub fn validate(&self) -> Result<(), Error> {
        let mut seen = HashSet::new();
        if let Some(index) = self.versions.iter().position(|published| !seen.insert(&published.version)) {
            return Err(Error::invalid(
                &format!("versions[{index}].version"),
                format!("{} is given twice", self.versions[index].version),
            ));
        }
        self.policy.iter().try_for_each(|policy| policy.validate(false)).map_err(|error| error.within("policy"))?;
        self.channels.iter().try_for_each(|(name, channel)| {
            channel.validate(name).map_err(|error| error.within(&format!("channels.{name}")))
        })
    }
}

impl DesiredChannel {
    fn validate(&self, name: &Channel) -> Result<(), Error> {
        let (field, problem) = match (&self.canary, &self.rollout) {
            _ if *name == Channel::LATEST => {
                ("primary", "\"latest\" is always the highest active version; name another channel")
            }
            (None, None) if self.primary.is_none() => ("primary", "the channel names no version"),
            (Some(_), Some(_)) => ("rollout", "give a canary or a rollout, not both"),
            (Some(canary), _) if Some(&canary.version) == self.primary.as_ref() => {
                ("canary.version", "it is the primary too")
            }
            (Some(canary), _) if canary.percent == Percent::ALL => {
                ("canary.percent", "at 100 it is the primary; write it as that")
            }
            (_, Some(plan)) if ![name, &Channel::STABLE].contains(&&plan.channel) => {
                ("rollout.channel", "it differs from the channel that it stands under")
            }
            (_, Some(plan)) => return plan.validate().map_err(|error| error.within("rollout")),
            _ => return Ok(()),
        };
        Err(Error::invalid(field, problem))
    }
}

spelled! {
    #[schemars(rename = "ChangeAction")]
    #[non_exhaustive]
    pub enum Verb {
        Create = "create",
        Update = "update",
        /// It waits for approval.
        Wait = "wait",
        /// It would undo a rollback, a pause or a rollout, and is left as it is.
        Hold = "hold",
        /// The policy refuses it for now.
        Block = "block",
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Change {
    pub action: Verb,
    pub subject: String,
    /// Each difference as `path: before -> after`, or the reason.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub details: Vec<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Changes {
    pub dry_run: bool,
    pub changes: Vec<Change>,
}
