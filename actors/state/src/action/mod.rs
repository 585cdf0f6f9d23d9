//! Every change that a caller can ask for. Actions are stored in the Raft log by name, so rename nothing.
//!
//! A default does not make a new field safe: an older node ignores it, and diverges. Leave a new field out of the
//! encoding unless it is used. An action that uses it, like a new action, must say so in `Command::format`.

mod audit_notes;

use bytes::Bytes;
use pinion_schemas::{
    AgentId, AgentName, CredentialRef, KeyId, RemoteName, RunId, ScheduleId, Tenant, WorkflowId,
    agent::VersionSpec,
    deployment::{Transition, TransitionRequest},
    eval::Suite,
    federation::Remote,
    governance::Policy,
    incident::OpenIncident,
    json::{Json, JsonObject},
    key::Scope,
    limits,
    portability::{DesiredSpec, Entry, Imported, Kind},
    rollout::{Plan, Steer, Verb},
    run::Fork,
    schedule::Schedule,
};
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub(crate) use self::audit_notes::audit_request;
use crate::{
    access::NewKey,
    eval::EvalOrder,
    federation::NewCredential,
    governance::GovernanceRequest,
    holding,
    logged::{self, As, NeedsFormat},
    replica::Replica,
    run::{RunCommand, Start, Subject},
    transition::Stride,
    webhook::NewWebhook,
    workflow,
};

/// A change that a caller asks for.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Action {
    Publish {
        agent: AgentId,
        published: Box<VersionSpec>,
    },
    Transition {
        agent: AgentId,
        request: TransitionRequest,
        stride: Stride,
    },
    CreateKey(NewKey),
    RevokeKey(KeyId),
    PutWorkflow {
        id: WorkflowId,
        definition: Value,
    },
    DeleteWorkflow(WorkflowId),
    Start(Box<Start>),
    Fork {
        source: RunId,
        fork: Fork,
    },
    /// Acts on an existing run, for example to cancel it or to answer an approval.
    Steer {
        run: RunId,
        command: RunCommand,
    },
    CancelAll {
        runs: Vec<RunId>,
        reason: Option<String>,
    },
    AddWebhook(NewWebhook),
    RemoveWebhook(RunId),
    StartRollout {
        agent: AgentId,
        #[serde(with = "As::<Box<logged::Plan>>")]
        plan: Box<Plan>,
    },
    /// Without `rollout`, it means the agent's rollout that is under way.
    SteerRollout {
        agent: AgentId,
        rollout: Option<RunId>,
        verb: Verb,
        steer: Steer,
    },
    OpenIncident {
        agent: AgentId,
        incident: OpenIncident,
    },
    ResolveIncident(RunId),
    Retry(RunId),
    PutCredential(NewCredential),
    DeleteCredential(CredentialRef),
    SetRemote(RemoteName, Option<Remote>),
    Govern {
        agent: AgentId,
        change: Box<GovernanceRequest>,
    },
    SetPolicy(#[serde(with = "As::<Box<logged::Policy>>")] Box<Policy>),
    PutSuite(Box<Suite>),
    StartEval(Box<EvalOrder>),
    /// Imports a bundle's items. `origin` is where the bundle says that it came from.
    Import {
        origin: String,
        entries: Vec<Entry>,
    },
    /// `pinion apply`: makes the state match a file.
    Apply(#[serde(with = "As::<Box<logged::Desired>>")] Box<DesiredSpec>),
    PutSchedule(Box<Schedule>),
    SwitchSchedule(ScheduleId, bool),
    DeleteHolding(Kind, String),
    StageImport(Box<StagedImport>),
    /// Repeats on the primary an invocation that a canary has failed.
    FallBack(RunId),
    /// Removes the payloads and keys of runs that have ended.
    Erase(Vec<RunId>),
}

/// An import that has been rehearsed and cut into parts; see `portability::staged`.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct StagedImport {
    /// The revision of the catalog that it was rehearsed on.
    pub revision: u64,
    pub origin: String,
    /// The result without its lists of items.
    pub summary: Imported,
    /// The whole result, encoded.
    pub answer: Bytes,
    /// Each is an encoded list of encoded entries. There are none if the rehearsal met a conflict.
    pub parts: Vec<Bytes>,
}

impl Action {
    /// The oldest format that has this action, with the fields that it uses. Every variant is listed, so that a new one
    /// cannot be forgotten.
    pub fn format(&self) -> u32 {
        match self {
            Self::StageImport(_) | Self::FallBack(_) | Self::Erase(_) => 2,
            Self::AddWebhook(webhook) if webhook.is_for_slack => 2,
            _ if self.users_json().iter().any(|json| json.is_text()) => 2,
            Self::Start(start) if start.session.is_some() => 2,
            Self::Publish { published, .. } => published.format(),
            Self::StartRollout { plan, .. } => plan.format(),
            Self::SetPolicy(policy) => policy.format(),
            Self::Apply(desired) => desired.format(),
            Self::Import { entries, .. } => entries.iter().map(NeedsFormat::format).max().unwrap_or(1),
            Self::Govern { change, .. } => match &**change {
                GovernanceRequest::Policy(policy) => policy.format(),
                GovernanceRequest::Put(published) => published.format(),
                GovernanceRequest::DeleteChannel(_) | GovernanceRequest::Delete | GovernanceRequest::Move(..) => 2,
                _ => 1,
            },
            Self::Transition { .. }
            | Self::CreateKey(_)
            | Self::RevokeKey(_)
            | Self::PutWorkflow { .. }
            | Self::DeleteWorkflow(_)
            | Self::Start(_)
            | Self::Fork { .. }
            | Self::Steer { .. }
            | Self::CancelAll { .. }
            | Self::AddWebhook(_)
            | Self::RemoveWebhook(_)
            | Self::SteerRollout { .. }
            | Self::OpenIncident { .. }
            | Self::ResolveIncident(_)
            | Self::Retry(_)
            | Self::PutCredential(_)
            | Self::DeleteCredential(_)
            | Self::SetRemote(..)
            | Self::PutSuite(_)
            | Self::StartEval(_)
            | Self::PutSchedule(_)
            | Self::SwitchSchedule(..)
            | Self::DeleteHolding(..) => 1,
        }
    }

    fn users_json(&self) -> Vec<&Json> {
        match self {
            Self::Start(start) => vec![&start.inputs, &start.options.metadata],
            Self::Steer {
                command: RunCommand::Resolve { value, .. } | RunCommand::Reply { message: value }, ..
            } => vec![value],
            _ => Vec::new(),
        }
    }

    /// Parses the JSON that it carries, as format 1 requires, unless that would take too much memory.
    pub fn parse_users_json(&mut self) {
        if self.users_json().iter().any(|json| !json.fits_parsed(limits::PARSED_BYTES)) {
            return;
        }
        match self {
            Self::Start(start) => {
                [&mut start.inputs, &mut start.options.metadata].into_iter().for_each(JsonObject::parse_in_place)
            }
            Self::Steer {
                command: RunCommand::Resolve { value, .. } | RunCommand::Reply { message: value }, ..
            } => value.parse_in_place(),
            _ => {}
        }
    }

    /// Whether it stops a version or a key from being used. Such an action waits behind no other.
    pub fn is_withdrawal(&self) -> bool {
        match self {
            Self::Transition { request, .. } => matches!(request.transition, Transition::Rollback | Transition::Pause),
            Self::SteerRollout { verb, .. } => matches!(verb, Verb::Abort | Verb::Pause),
            other => matches!(other, Self::RevokeKey(_)),
        }
    }

    /// Whether it may change what an import would do.
    pub(crate) fn changes_catalog(&self) -> bool {
        match self {
            Self::StageImport(_) => false,
            Self::Govern { change, .. }
                if matches!(**change, GovernanceRequest::Delete | GovernanceRequest::Move(..)) =>
            {
                true
            }
            other => other.scope() == Scope::Publish || matches!(other, Self::SetRemote(..)),
        }
    }

    /// The agent that it names, if it is about one. A roster entry or a delegate is not found by that name.
    pub fn agent(&self) -> Option<&AgentId> {
        match self {
            Self::Publish { agent, .. }
            | Self::Transition { agent, .. }
            | Self::Govern { agent, .. }
            | Self::StartRollout { agent, .. }
            | Self::SteerRollout { agent, .. }
            | Self::OpenIncident { agent, .. } => Some(agent),
            Self::StartEval(order) => Some(&order.agent),
            Self::Start(start) => match &start.subject {
                Subject::Agent { agent, .. }
                    if start.delegated_by.is_none() && !holding::is_on_roster(&agent.agent) =>
                {
                    Some(&agent.agent)
                }
                _ => None,
            },
            _ => None,
        }
    }

    /// The agents that the run which this starts will call. `None` if only running it would tell.
    pub fn callees(&self, replica: &Replica, tenant: &Tenant) -> std::io::Result<Option<Vec<AgentName>>> {
        if let Self::Start(start) = self
            && let Subject::Workflow(id) = &start.subject
        {
            return workflow::agents_of(replica, tenant, id);
        }
        Ok(self.agent().map(|agent| vec![agent.name.clone()]))
    }

    pub fn starts_run(&self) -> bool {
        matches!(self, Self::Start(_) | Self::StartEval(_) | Self::Fork { .. } | Self::Retry(_) | Self::FallBack(_))
    }

    /// The scope that a caller needs for this action. Its feature may check more, such as ownership.
    pub fn scope(&self) -> Scope {
        match self {
            Self::Publish { .. } | Self::PutWorkflow { .. } | Self::DeleteWorkflow(_) => Scope::Publish,
            Self::Govern { change, .. } => change.scope(),
            Self::SetPolicy(_) | Self::Erase(_) => Scope::Administer,
            Self::PutSuite(_)
            | Self::Import { .. }
            | Self::StageImport(_)
            | Self::Apply(_)
            | Self::PutSchedule(_)
            | Self::SwitchSchedule(..)
            | Self::DeleteHolding(..) => Scope::Publish,
            // `start_eval` checks further: the caller must be allowed to start runs, or to promote the agent.
            Self::StartEval(_) => Scope::Read,
            Self::Transition { request, .. } => request.transition.scope(),
            Self::CreateKey(_)
            | Self::RevokeKey(_)
            | Self::PutCredential(_)
            | Self::DeleteCredential(_)
            | Self::SetRemote(..) => Scope::Administer,
            Self::Steer { command: RunCommand::Withdraw { .. } | RunCommand::Reply { .. }, .. } => Scope::Read,
            Self::Start(_) | Self::Fork { .. } | Self::Retry(_) | Self::FallBack(_) => Scope::CreateRuns,
            Self::StartRollout { .. } => Scope::Promote,
            Self::SteerRollout { verb, .. } => verb.scope(),
            Self::OpenIncident { .. } | Self::ResolveIncident(_) => Scope::Pause,
            Self::Steer { command: RunCommand::Resolve { .. }, .. } => Scope::Respond,
            Self::Steer { .. } | Self::CancelAll { .. } => Scope::CancelRuns,
            Self::AddWebhook(_) | Self::RemoveWebhook(_) => Scope::ManageWebhooks,
        }
    }
}
