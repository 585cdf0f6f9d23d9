//! The identifiers and wire types of Pinion's API, with their validation. This crate does no I/O, and must know nothing
//! of how the server stores or replicates them.
//!
//! There is a module for each feature. Begin with [`Reference`], which names an agent and a version, then read
//! [`agent`], [`deployment`] and [`pin`].
//!
//! Public items are released API, re-exported by `pinion-client`. The doc comments of types that derive `JsonSchema`
//! become the descriptions in the OpenAPI documents.

pub mod agent;
pub mod audit;
mod checks;
pub mod cluster;
pub mod deployment;
#[doc(hidden)]
pub mod encoding;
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
pub mod portability;
pub mod preview;
mod publish;
mod reference;
pub mod rollout;
pub mod run;
mod run_id;
pub mod schedule;
mod spelled;
mod time;
#[doc(hidden)]
pub mod trace;
#[doc(hidden)]
pub mod url_path;
pub mod webhook;
pub mod workflow;

pub use error::{Code, Error, closest};
pub use ids::{
    AgentName, Channel, CredentialRef, KeyId, MetricName, Principal, RemoteName, ScheduleId, Tenant, UserKey, Version,
    WorkflowId,
};
pub use reference::{AgentId, AgentKey, Reference, Selector};
pub use run_id::RunId;
pub use time::Timestamp;
pub use trace::Traceparent;
