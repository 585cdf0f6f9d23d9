//! How effects leave the process. The gateway implements this.

use futures_util::future::BoxFuture;
use pinion_schemas::{
    AgentKey, Channel, RunId, Tenant, UserKey,
    agent::Publish,
    run::{Event, Failure},
    trace::TraceContext,
};
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub trait Outbound: Send + Sync + 'static {
    /// Makes one attempt, within the endpoint's time limit.
    fn call_agent(&self, call: AgentCall) -> BoxFuture<'_, Result<Value, CallFailure>>;

    /// Makes one attempt. A failure carries the receiver's status, if it gave one.
    fn post_webhook(&self, call: WebhookCall) -> BoxFuture<'_, Result<(), Option<u16>>>;
}

pub struct WebhookCall {
    pub tenant: Tenant,
    pub webhook: RunId,
    pub url: String,
    pub secret: String,
    pub major: u8,
    pub event: Event,
}

#[derive(Debug)]
pub struct AgentCall {
    pub run_id: RunId,
    /// The same on every attempt, on every node.
    pub invocation_id: String,
    pub agent: AgentKey,
    pub published: Publish,
    pub channel: Option<Channel>,
    pub user: Option<UserKey>,
    pub input: Value,
    pub trace: Option<TraceContext>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct CallFailure {
    pub failure: Failure,
    pub retryable: bool,
}
