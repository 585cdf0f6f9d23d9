//! OpenWOP workflows: the definition as written, and the checked graph that the engine runs.

mod config;
mod definition;
mod expression;
mod governance;
mod graph;
mod pattern;

pub use config::{
    Action, ApprovalData, Decision, Dispatch, Gate, Kind, Mapping, RejectionPolicy, RemoteCall, Service, SubWorkflow,
};
pub use definition::{Rule, Variable, WorkflowList, WorkflowSummary};
pub use expression::{Expression, Scope};
pub use governance::{Governance, read_vote, reason_of_vote};
pub use graph::{CONFIG_INPUT, Edge, Graph, Input, Node};
pub use pattern::Pattern;

pub use crate::run::InterruptKind;
