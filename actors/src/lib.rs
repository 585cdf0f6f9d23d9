//! The replicated state machine, its store, and the actors that carry out its effects.
//!
//! Internal to the `pinion` binary; programs use `pinion-client`.

mod access;
pub mod backup;
mod deployment;
mod machine;
mod node;
mod outbound;
mod pin;
mod run;
mod seal;
mod store;
mod view;
mod webhook;
mod workflow;

pub use access::{KeyDigest, NewKey};
pub use deployment::Stride;
pub use machine::{Action, Fault, Idempotency, Lifetimes, Reply};
pub use node::{Answer, Node, NodeConfig, RunWatch};
pub use outbound::{AgentCall, CallFailure, Outbound, WebhookCall};
pub use pinion_raft::{ChangeError, NodeId};
pub use run::{Command as RunCommand, Events, Start, Subject};
pub use seal::{ClusterSecret, Sealed};
pub use view::View;
pub use webhook::{NewWebhook, RetryPolicy, Subscription};
