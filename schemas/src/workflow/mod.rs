//! OpenWOP workflows: the definition as written, and the checked graph that the engine runs.

mod config;
mod definition;
mod expression;
mod gate;
mod governance;
mod graph;
mod pattern;

pub use config::{Decision, Dispatch, Kind, Mapping, RemoteCall, Service, SubWorkflow};
pub use definition::{Rule, Variable, WorkflowList, WorkflowSummary};
pub use expression::{Expression, Scope};
pub use gate::{Action, ApprovalData, Gate, RejectionPolicy};
pub use governance::{Governance, read_vote, reason_of_vote};
pub use graph::{CONFIG_INPUT, Edge, Graph, Input, Node};
pub use pattern::Pattern;

pub use crate::run::InterruptKind;
