//! Identifiers, wire types and validation. This crate does no I/O.

pub mod agent;
pub mod audit;
pub mod cluster;
pub mod deployment;
mod error;
pub mod estate;
pub mod eval;
pub mod federation;
pub mod governance;
mod ids;
pub mod incident;
#[doc(hidden)]
pub mod json;
pub mod key;
pub mod limits;
pub mod overview;
pub mod pin;
mod reference;
pub mod rollout;
pub mod run;
mod run_id;
mod spelled;
mod time;
#[doc(hidden)]
pub mod trace;
pub mod webhook;
pub mod workflow;

pub use error::{Code, Error, closest};
pub use ids::{
    AgentName, Channel, CredentialRef, KeyId, Principal, RemoteName, ScheduleId, Tenant, UserKey, Version, WorkflowId,
};
pub use reference::{AgentId, AgentKey, Reference, Selector};
pub use run_id::RunId;
pub use time::Timestamp;
pub use trace::Traceparent;
