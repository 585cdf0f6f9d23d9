//! Whom a run calls, and what comes back. All of it is logged.

use pinion_schemas::{
    AgentKey, Tenant, Version,
    federation::{HostRun, Negotiation},
    run::Failure,
    workflow::RemoteCall,
};
use serde::{Deserialize, Serialize};

use crate::{observed::Amounts, rows::is_default};

/// Whom a call is for. The address and credential are looked up for each attempt, so a correction to either reaches the
/// next retry.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Target {
    Agent(AgentKey, Version),
    Remote(RemoteCall),
}

impl Target {
    /// The key of the queue that the call waits in. Each callee has its own, so a slow one holds up no other. A remote
    /// host is keyed as an agent of a reserved owner.
    pub fn queue(&self, tenant: &Tenant) -> std::io::Result<AgentKey> {
        match self {
            Self::Agent(agent, _) => Ok(agent.clone()),
            Self::Remote(call) => own_queue(tenant, "pinion.remote", &format!("to-{}", call.host)),
        }
    }
}

/// The key of a queue that is no agent's. `owner` is a reserved one.
pub(super) fn own_queue(tenant: &Tenant, owner: &str, name: &str) -> std::io::Result<AgentKey> {
    let (owner, name) = (owner.parse().map_err(std::io::Error::other)?, name.parse().map_err(std::io::Error::other)?);
    Ok(AgentKey { tenant: tenant.clone(), owner, name })
}

/// Work that a peer has taken on. It is logged, so that a new leader follows it and does not start another.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Task {
    pub id: String,
    pub context: Option<String>,
    /// The version of the protocol that the peer speaks.
    pub version: String,
    /// The question that the peer is waiting to have answered, if any.
    pub prompt: Option<String>,
    /// The trace span of the attempt that is watching the task.
    pub span: Option<u64>,
}

/// Metadata that came with a callee's answer.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Provenance {
    pub cause: Option<HostRun>,
    pub negotiation: Option<Negotiation>,
    /// The peer has ended the task itself, so there is nothing to cancel.
    pub task_ended: bool,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub breach: Option<Breach>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub cost_usd: Option<f64>,
    /// From format 2 on.
    #[serde(skip_serializing_if = "is_default")]
    pub amounts: Amounts,
}

/// How an answer showed that an agent is not the version that was published.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Breach {
    /// The answer broke the schema at this location. It is a place in the schema, so none of the answer's data is
    /// stored.
    Schema(String),
    /// The answer named this other version.
    Version(String),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct CallFailure {
    pub failure: Failure,
    pub retryable: bool,
}

impl CallFailure {
    /// The detail that holds the wait that the callee asked for. It needs format 2.
    pub const RETRY_AFTER: &str = "retryAfterMs";

    pub fn retry_after_ms(&self) -> Option<u64> {
        self.failure.details.get(Self::RETRY_AFTER)?.as_u64()
    }
}
