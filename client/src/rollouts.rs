//! Guarded rollouts, and incidents.

use crate::{
    Client, Error,
    schemas::{
        AgentId, Channel, RunId,
        incident::{Incident, IncidentList, OpenIncident},
        rollout::{Plan, Rollout, RolloutList, Steer, Verb},
    },
};

impl Client {
    pub async fn start_rollout(&self, agent: &AgentId, plan: &Plan) -> Result<Rollout, Error> {
        self.post(format!("/host/pinion/agents/{agent}/rollouts"), plan).await
    }

    /// The latest of the agent, or of one of its channels.
    pub async fn current_rollout(&self, agent: &AgentId, channel: Option<&Channel>) -> Result<Rollout, Error> {
        self.get(format!(
            "/host/pinion/agents/{agent}/rollouts/current?channel={}",
            channel.map_or("", Channel::as_str)
        ))
        .await
    }

    pub async fn rollout(&self, agent: &AgentId, id: RunId) -> Result<Rollout, Error> {
        self.get(format!("/host/pinion/agents/{agent}/rollouts/{id}")).await
    }

    pub async fn rollouts(&self, agent: &AgentId) -> Result<RolloutList, Error> {
        self.get(format!("/host/pinion/agents/{agent}/rollouts")).await
    }

    /// Acts on the rollout that is under way.
    pub async fn steer_rollout(&self, agent: &AgentId, verb: Verb, steer: &Steer) -> Result<Rollout, Error> {
        self.post(format!("/host/pinion/agents/{agent}/rollouts/current/{verb}"), steer).await
    }

    pub async fn open_incident(&self, agent: &AgentId, incident: &OpenIncident) -> Result<Incident, Error> {
        self.post(format!("/host/pinion/agents/{agent}/incidents"), incident).await
    }

    pub async fn resolve_incident(&self, id: RunId) -> Result<Incident, Error> {
        self.post(format!("/host/pinion/incidents/{id}/resolve"), &serde_json::Map::new()).await
    }

    pub async fn incidents(&self, agent: Option<&AgentId>, only_open: bool) -> Result<IncidentList, Error> {
        self.get(format!(
            "/host/pinion/incidents?open={only_open}&agentId={}",
            agent.map(ToString::to_string).unwrap_or_default()
        ))
        .await
    }
}
