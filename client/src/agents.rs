//! Agents and their deployments.

use crate::{
    Client, Error,
    schemas::{
        AgentId,
        agent::{AgentList, AgentStatus, Publish},
        deployment::{Record, TransitionRequest},
    },
};

impl Client {
    /// Publishes a version as a draft. The same content again changes nothing.
    pub async fn publish(&self, agent: &AgentId, version: &Publish) -> Result<Record, Error> {
        self.post(format!("/host/pinion/agents/{agent}/versions"), version).await
    }

    /// Makes a transition, with those that lead up to it, all or none: a promotion passes through
    /// the states before its `to_state`, and a paused version can be rolled back.
    pub async fn transition(&self, agent: &AgentId, request: &TransitionRequest) -> Result<Record, Error> {
        self.post(format!("/host/pinion/agents/{agent}/transitions"), request).await
    }

    pub async fn agent(&self, agent: &AgentId) -> Result<AgentStatus, Error> {
        self.get(format!("/host/pinion/agents/{agent}")).await
    }

    pub async fn agents(&self) -> Result<Vec<AgentStatus>, Error> {
        self.get("/host/pinion/agents".to_owned()).await.map(|list: AgentList| list.agents)
    }
}
