//! The file of `pinion apply` as it is logged. Its agents and channels are here because they hold a policy and a plan.

use std::collections::BTreeMap;

use pinion_schemas::{
    AgentId, Channel, Version,
    agent::{Canary, VersionSpec},
    eval::Suite,
    portability as wire,
    schedule::Schedule,
};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{LogType, Plan, Policy};

#[derive(Default, Serialize, Deserialize)]
#[serde(default, rename_all = "camelCase", deny_unknown_fields)]
pub(crate) struct Desired {
    #[serde(skip_serializing_if = "Option::is_none")]
    policy: Option<Policy>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    agents: Vec<DesiredAgent>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    workflows: Vec<Map<String, Value>>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    eval_suites: Vec<Suite>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    schedules: Vec<Schedule>,
}

#[derive(Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
struct DesiredAgent {
    id: AgentId,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    versions: Vec<VersionSpec>,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    channels: BTreeMap<Channel, DesiredChannel>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    policy: Option<Policy>,
}

#[derive(Default, Serialize, Deserialize)]
#[serde(default, deny_unknown_fields)]
struct DesiredChannel {
    #[serde(skip_serializing_if = "Option::is_none")]
    primary: Option<Version>,
    #[serde(skip_serializing_if = "Option::is_none")]
    canary: Option<Canary>,
    #[serde(skip_serializing_if = "Option::is_none")]
    rollout: Option<Plan>,
}

impl LogType for Desired {
    type Wire = wire::DesiredSpec;

    fn from_wire(wire: &Self::Wire) -> Self {
        Self {
            policy: LogType::from_wire(&wire.policy),
            agents: wire.agents.iter().map(LogType::from_wire).collect(),
            workflows: wire.workflows.clone(),
            eval_suites: wire.eval_suites.clone(),
            schedules: wire.schedules.clone(),
        }
    }

    fn into_wire(self) -> Self::Wire {
        let mut wire = wire::DesiredSpec::default();
        wire.policy = self.policy.into_wire();
        wire.agents = self.agents.into_iter().map(LogType::into_wire).collect();
        wire.workflows = self.workflows;
        wire.eval_suites = self.eval_suites;
        wire.schedules = self.schedules;
        wire
    }
}

impl LogType for DesiredAgent {
    type Wire = wire::DesiredAgentSpec;

    fn from_wire(wire::DesiredAgentSpec { id, versions, channels, policy }: &Self::Wire) -> Self {
        let channels = channels.iter().map(|(name, channel)| (name.clone(), LogType::from_wire(channel))).collect();
        Self { id: id.clone(), versions: versions.clone(), channels, policy: LogType::from_wire(policy) }
    }

    fn into_wire(self) -> Self::Wire {
        let channels = self.channels.into_iter().map(|(name, channel)| (name, channel.into_wire())).collect();
        wire::DesiredAgentSpec { id: self.id, versions: self.versions, channels, policy: self.policy.into_wire() }
    }
}

impl LogType for DesiredChannel {
    type Wire = wire::DesiredChannel;

    fn from_wire(wire::DesiredChannel { primary, canary, rollout }: &Self::Wire) -> Self {
        Self { primary: primary.clone(), canary: canary.clone(), rollout: LogType::from_wire(rollout) }
    }

    fn into_wire(self) -> Self::Wire {
        wire::DesiredChannel { primary: self.primary, canary: self.canary, rollout: self.rollout.into_wire() }
    }
}
