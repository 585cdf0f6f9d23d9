//! A run as it is stored.

pub(super) mod call;
pub(super) mod options;
pub(super) mod progress;
pub(super) mod step;
mod step_row;

use std::{collections::BTreeSet, io, sync::Arc};

use pinion_router::Choice;
use pinion_schemas::{
    AgentId, AgentKey, Principal, Reference, RunId, Tenant, UserKey, Version, WorkflowId,
    eval::Setup,
    federation::{HostRun, Negotiation, Transport},
    json::JsonObject,
    run::{Cause, DrainPolicy, Failure, ForkMode, Status},
    trace::TraceContext,
    workflow::{Graph, InterruptKind},
};
use pinion_store::{Rows, encode};
use serde::{Deserialize, Serialize};

use self::{
    call::{Target, Task},
    options::Options,
    progress::{Awaited, Farewell, Interrupt, Invocation, NodeRun, Progress, Wait},
    step::Stimulus,
};
use crate::{
    eval_suite,
    pin::{Source, Trouble},
    replica::Replica,
    rows::{digest, is_default},
    session::Membership,
};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Plan {
    Invoke {
        agent: Reference,
        user: Option<UserKey>,
    },
    Workflow {
        id: WorkflowId,
        digest: u128,
    },
    /// The record of a transition.
    Management,
    Eval(Box<Setup>),
}

impl Plan {
    pub fn workflow_id(&self) -> &str {
        match self {
            Self::Invoke { .. } => "pinion-invoke",
            Self::Workflow { id, .. } => id.as_str(),
            Self::Management => "pinion-deployment",
            Self::Eval(_) => "pinion-eval",
        }
    }

    pub fn graph(&self, replica: &Replica, rows: &Rows, tenant: &Tenant) -> io::Result<Arc<Graph>> {
        match self {
            Self::Invoke { agent, .. } => Ok(Arc::new(Graph::invocation(agent.clone()))),
            Self::Workflow { digest, .. } => replica.graphs.get(rows, tenant, *digest),
            Self::Eval(setup) => replica.graphs.get_or(digest(&[tenant.as_str().as_bytes(), &encode(setup)?]), || {
                eval_suite::graph_of(rows, tenant, setup)
            }),
            Self::Management => Err(io::Error::other("a management run has no workflow")),
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Parent {
    pub run: RunId,
    pub node: String,
    pub cause: Cause,
    /// The topmost ancestor. Unless there is a routing key, its id is the key for the draws of all its descendants.
    pub root: RunId,
    pub depth: u32,
}

/// How a run was asked for, when that was by MCP, by A2A or by another host.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Origin {
    pub transport: Transport,
    pub parent: Option<HostRun>,
    pub negotiation: Option<Negotiation>,
    /// A2A's `contextId`.
    pub context: Option<String>,
}

/// A version fixed for the whole run.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Binding {
    /// As the workflow writes it.
    pub reference: Reference,
    pub owner: Principal,
    pub choice: Choice,
    pub revision: u64,
    /// Whether the version has an endpoint to call.
    pub callable: bool,
    /// Whether it was copied from a related run's pin, and not drawn for this run.
    pub inherited: bool,
    /// Whether the run is its key's first in the rollout that the channel had when this was drawn, or has no key.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_unit: bool,
    /// From format 2 on, as are the next two: it counts in that rollout as a later run of its key.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_later: bool,
    /// For a session, the hash of the key that was drawn.
    #[serde(default, skip_serializing_if = "is_default")]
    pub key: Option<u128>,
    /// The session is from before the rollout.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_earlier: bool,
}

impl Binding {
    pub fn new(reference: Reference, agent: &AgentKey, choice: Choice, revision: u64, callable: bool) -> Self {
        let (owner, (inherited, is_unit, is_later, key, is_earlier)) = (agent.owner.clone(), Default::default());
        Self { reference, owner, choice, revision, callable, inherited, is_unit, is_later, key, is_earlier }
    }

    pub fn agent_id(&self) -> AgentId {
        AgentId::of(&self.owner, &self.reference.agent.name)
    }

    pub fn agent_key(&self, tenant: &Tenant) -> AgentKey {
        AgentKey { tenant: tenant.clone(), owner: self.owner.clone(), name: self.reference.agent.name.clone() }
    }
}

/// A section of a run's event log, with the options in force for it. A run starts with one era. A branch keeps its
/// source's eras up to the fork point, and adds its own from there.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Era {
    /// The sequence of the era's first event.
    pub from: u32,
    /// The run from whose id this era's invocation and interrupt ids derive, so that copied events keep the ids that
    /// they had.
    pub label: RunId,
    #[serde(default, skip_serializing_if = "is_default")]
    pub options: Options,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Run {
    pub plan: Plan,
    pub principal: Principal,
    /// The sections of the event log, in order. Never empty; only a branch adds one.
    pub eras: Vec<Era>,
    pub inputs: JsonObject,
    #[serde(default, skip_serializing_if = "is_default")]
    pub bindings: Vec<Binding>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub routing_key: Option<UserKey>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub scope: Option<UserKey>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub source: Option<Source>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub parent: Option<Parent>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub trace: Option<TraceContext>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub origin: Option<Box<Origin>>,
    /// How many calls between hosts led to this run.
    #[serde(default, skip_serializing_if = "is_default")]
    pub hops: u32,
    /// Whether its steps have a budget of work, as those of all runs begun in format 2 do. It is fixed for the run and
    /// its forks, so that the same stimuli give the same events.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_metered: bool,
    /// From format 2 on, as is the next.
    #[serde(default, skip_serializing_if = "is_default")]
    pub session: Option<Box<Membership>>,
    /// It invokes the canary of a rollout with `fallback`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub may_fall_back: bool,
    /// Its payloads are gone.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_erased: bool,
    pub progress: Progress,
}

impl Run {
    pub fn new(id: RunId, plan: Plan, principal: Principal, inputs: JsonObject, options: Options) -> Self {
        Self {
            plan,
            principal,
            eras: vec![Era { from: 0, label: id, options }],
            inputs,
            bindings: Vec::new(),
            routing_key: None,
            scope: None,
            source: None,
            parent: None,
            trace: None,
            origin: None,
            hops: 0,
            is_metered: false,
            session: None,
            may_fall_back: false,
            is_erased: false,
            progress: Progress::default(),
        }
    }

    pub fn era_at(&self, sequence: u32) -> &Era {
        self.eras.iter().rfind(|era| era.from <= sequence).unwrap_or(&self.eras[0])
    }

    pub fn options(&self) -> &Options {
        &self.era_at(u32::MAX).options
    }

    /// The user whose memory the run's agents should use. Each eval gets a user of its own.
    pub fn user(&self, id: RunId) -> String {
        match &self.plan {
            Plan::Invoke { user: Some(user), .. } => user.to_string(),
            Plan::Eval(_) => format!("eval-{id}"),
            _ => self.principal.to_string(),
        }
    }

    /// Whether a canary has failed this invocation in a way that the primary may not.
    pub fn is_due_to_fall_back(&self) -> bool {
        let is_worth_it = |failure: &Failure| match failure.details.get("status").and_then(|status| status.as_u64()) {
            Some(status) => Trouble::Status(status as u16).is_worth_falling_back(),
            None => ["upstream_unavailable", "node_config_invalid", "egress_denied"].contains(&failure.code.as_str()),
        };
        let failure = self.progress.end.as_ref().and_then(|end| end.error.as_ref());
        self.may_fall_back && self.source.is_none() && failure.is_some_and(is_worth_it)
    }

    /// The index of the first binding that has the same draw as this one, as `support` and `support@stable` do.
    pub fn first_alike(&self, index: usize) -> usize {
        let Some(pin) = self.bindings.get(index) else { return index };
        let is_alike = |other: &Binding| other.choice == pin.choice && other.agent_id() == pin.agent_id();
        self.bindings.iter().position(is_alike).unwrap_or(index)
    }

    pub fn is_replay(&self) -> bool {
        self.source.is_some_and(|source| source.mode == ForkMode::Replay)
    }

    /// Whether this is a replay that can go no further. A replay is fed all its source's stimuli at the start, so after
    /// that only a wait that calls nothing outside can still end.
    pub fn is_stuck_replay(&self) -> bool {
        self.is_replay() && (self.progress.paused.is_some() || self.waits().any(|(.., wait)| wait.on.is_outside()))
    }

    /// The time from which retention is counted. `None` while the run is open, and for runs that are kept for good: a
    /// cited eval, and the record of a transition (but not a replay of one).
    pub fn expires_from(&self) -> Option<u64> {
        let is_kept = self.progress.is_cited || (self.plan == Plan::Management && self.source.is_none());
        self.progress.end.as_ref().filter(|_| !is_kept).map(|end| end.at)
    }

    pub fn waits(&self) -> impl Iterator<Item = (&String, &NodeRun, &Wait)> {
        self.progress.nodes.iter().filter_map(|(id, node)| Some((id, node, node.wait.as_ref()?)))
    }

    pub fn interrupts(&self) -> impl Iterator<Item = (&String, &Interrupt, Option<u64>)> {
        self.waits().filter_map(|(id, _, wait)| match &wait.on {
            Awaited::Interrupt(interrupt) => Some((id, interrupt, wait.due)),
            _ => None,
        })
    }

    pub fn status(&self) -> Status {
        match (
            &self.progress.end,
            self.progress.paused,
            self.interrupts().next().map(|(_, interrupt, _)| interrupt.gate.kind),
        ) {
            (Some(end), ..) => end.status,
            (_, Some(_), _) => Status::Paused,
            (.., Some(InterruptKind::Approval)) => Status::WaitingApproval,
            (.., Some(InterruptKind::Clarification | InterruptKind::Custom)) => Status::WaitingInput,
            (.., Some(InterruptKind::ExternalEvent)) => Status::WaitingExternal,
            _ => Status::Running,
        }
    }

    /// An immediate pause freezes calls and timers where they are.
    pub fn is_held(&self) -> bool {
        self.progress.paused == Some(DrainPolicy::Immediate)
    }

    /// The calls that should be in flight, with their tokens. That includes a remote task that is waiting for a
    /// person's input.
    pub fn calls(&self) -> impl Iterator<Item = (u32, &String, &NodeRun, &Invocation)> {
        self.waits().filter(|_| !self.is_held()).filter_map(|(id, node, wait)| {
            let call = node.invocation.as_ref()?;
            let is_wanted =
                wait.on == Awaited::Call || (matches!(wait.on, Awaited::Interrupt(_)) && call.task.is_some());
            is_wanted.then_some((wait.token, id, node, call))
        })
    }

    /// The versions for which this counts as an open run. None once it has ended, and none for a replay, which makes no
    /// calls.
    pub fn versions(&self, tenant: &Tenant) -> BTreeSet<(AgentKey, Version)> {
        let pins = self
            .bindings
            .iter()
            .chain(&self.progress.family_pins)
            .filter(|_| !self.is_replay() && self.progress.end.is_none());
        pins.map(|pin| (pin.agent_key(tenant), pin.choice.version.clone())).collect()
    }

    /// The tokens of the conditions that the leader is to evaluate.
    pub fn conditions(&self) -> impl Iterator<Item = u32> {
        let waits = self.waits().map(|(.., wait)| wait).filter(|_| !self.is_held());
        waits.filter(|wait| matches!(wait.on, Awaited::Condition { .. })).map(|wait| wait.token)
    }

    /// The tokens of all that the leader is to do for the run: calls, cancellations of remote tasks, and conditions.
    pub fn outgoing_tokens(&self) -> impl Iterator<Item = u32> {
        let farewells = self.progress.farewells.iter().map(|farewell| farewell.token);
        self.calls().map(|(token, ..)| token).chain(farewells).chain(self.conditions())
    }

    /// The queue in which the run waits for the leader to do the first of those.
    pub fn queue(&self, tenant: &Tenant) -> io::Result<Option<AgentKey>> {
        let call = self.calls().next().and_then(|(.., call)| self.target(tenant, call));
        match call.or_else(|| Some(self.progress.farewells.first()?.target.clone())) {
            Some(target) => target.queue(tenant).map(Some),
            None => {
                self.conditions().next().map(|_| call::own_queue(tenant, "pinion.engine", "conditions")).transpose()
            }
        }
    }

    pub fn target(&self, tenant: &Tenant, call: &Invocation) -> Option<Target> {
        let pin = call.binding.and_then(|index| self.bindings.get(index));
        pin.map(|pin| Target::Agent(pin.agent_key(tenant), pin.choice.version.clone()))
            .or(call.remote.clone().map(Target::Remote))
    }

    /// Queues a request to cancel a remote task. Its token counts down from `u32::MAX`, so it cannot collide with those
    /// of waits, which count up.
    pub fn queue_task_cancellation(&mut self, target: Target, task: Task) {
        self.progress.dismissed += 1;
        self.progress.farewells.push(Farewell { token: u32::MAX - self.progress.dismissed, target, task });
    }

    /// When the next timer fires, and the stimulus that it delivers.
    pub fn next_timer(&self) -> Option<(u64, Stimulus)> {
        let waits = self.waits().filter(|_| !self.is_held());
        let timers = waits.filter_map(|(.., wait)| Some((wait.due?, Stimulus::Due { token: wait.token })));
        timers.chain(self.progress.deadline.map(|at| (at, Stimulus::Deadline))).min_by_key(|(at, _)| *at)
    }
}
