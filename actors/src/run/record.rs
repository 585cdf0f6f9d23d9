//! A run as it is stored.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    sync::Arc,
};

use pinion_router::Choice;
use pinion_schemas::{
    AgentId, AgentKey, Principal, Reference, RunId, Tenant, UserKey, Version, WorkflowId,
    eval::{Setup, TaskScore},
    federation::{HostRun, Negotiation, Transport},
    key::Role,
    run::{Cause, DrainPolicy, Failure, ForkMode, NodeStatus, RunOptions, Status},
    trace::TraceContext,
    workflow::{Decision, Gate, Graph, InterruptKind, RemoteCall},
};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::Logged;
use crate::{
    CallFailure, Provenance, Task, eval,
    federation::Target,
    machine::{Live, digest},
    store::{Rows, encode},
};

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Plan {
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

    pub fn graph(&self, live: &Live, rows: &impl Rows, tenant: &Tenant) -> io::Result<Arc<Graph>> {
        match self {
            Self::Invoke { agent, .. } => Ok(Arc::new(Graph::invocation(agent.clone()))),
            Self::Workflow { digest, .. } => live.graphs.get(rows, tenant, *digest),
            Self::Eval(setup) => live
                .graphs
                .get_or(digest(&[tenant.as_str().as_bytes(), &encode(setup)?]), || eval::graph_of(rows, tenant, setup)),
            Self::Management => Err(io::Error::other("a management run has no workflow")),
        }
    }
}

/// Where a fork came from.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub(crate) struct Source {
    pub run: RunId,
    pub mode: ForkMode,
    /// The run whose id the events carry: for a replay, the one that really made them.
    pub label: RunId,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Parent {
    pub run: RunId,
    pub node: String,
    pub cause: Cause,
    /// The top of the family, whose id is the key of its draws.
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
pub(crate) struct Binding {
    /// As the workflow writes it.
    pub reference: Reference,
    pub owner: Principal,
    pub choice: Choice,
    pub revision: u64,
    pub callable: bool,
    pub inherited: bool,
    /// The run counts in the rollout that the channel had.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_unit: bool,
}

impl Binding {
    pub fn new(reference: Reference, agent: &AgentKey, choice: Choice, revision: u64, callable: bool) -> Self {
        Self { reference, owner: agent.owner.clone(), choice, revision, callable, inherited: false, is_unit: false }
    }

    pub fn agent_id(&self) -> AgentId {
        AgentId::of(&self.owner, &self.reference.agent.name)
    }

    pub fn agent_key(&self, tenant: &Tenant) -> AgentKey {
        AgentKey { tenant: tenant.clone(), owner: self.owner.clone(), name: self.reference.agent.name.clone() }
    }
}

/// A stretch of a run's log. A branch begins a new one, and keeps those of its source before it.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Era {
    pub from: u32,
    /// The run that the ids made in this stretch are derived from.
    pub label: RunId,
    #[serde(default, skip_serializing_if = "is_default")]
    pub options: RunOptions,
}

fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Run {
    pub plan: Plan,
    pub principal: Principal,
    /// Never empty.
    pub eras: Vec<Era>,
    pub inputs: Map<String, Value>,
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
    pub progress: Progress,
}

/// All that the engine changes. A fork starts again from the default.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Progress {
    pub events: u32,
    pub steps: u32,
    pub tokens: u32,
    pub executions: u32,
    pub data_bytes: usize,
    pub logged_bytes: usize,
    #[serde(skip_serializing_if = "is_default")]
    pub compared_bytes: usize,
    #[serde(skip_serializing_if = "is_default")]
    pub descendants: u32,
    /// On the top run of a family, the pins that its descendants have drawn.
    #[serde(skip_serializing_if = "is_default")]
    pub family_pins: Vec<Binding>,
    #[serde(skip_serializing_if = "is_default")]
    pub variables: Map<String, Value>,
    pub nodes: BTreeMap<String, NodeRun>,
    /// Index into the bindings.
    #[serde(skip_serializing_if = "is_default")]
    pub last_agent: Option<usize>,
    #[serde(skip_serializing_if = "is_default")]
    pub paused: Option<DrainPolicy>,
    #[serde(skip_serializing_if = "is_default")]
    pub deadline: Option<u64>,
    /// From other runs, when the entry that brought them had done its share of work.
    #[serde(skip_serializing_if = "is_default")]
    pub inbox: Vec<Stimulus>,
    /// By index into the bindings: how the calls to that agent have gone.
    #[serde(skip_serializing_if = "is_default")]
    pub served: BTreeMap<usize, Served>,
    /// And how long after the start it was reported.
    #[serde(skip_serializing_if = "is_default")]
    pub score: Option<(f64, u64)>,
    /// For an eval: by task.
    #[serde(skip_serializing_if = "is_default")]
    pub scores: BTreeMap<String, TaskScore>,
    /// A transition has cited this eval, so it never expires.
    #[serde(skip_serializing_if = "is_default")]
    pub is_cited: bool,
    /// The new run that was started because this one failed.
    #[serde(skip_serializing_if = "is_default")]
    pub retried_as: Option<RunId>,
    /// Tasks that peers are to be asked to give up, even after the run has ended.
    #[serde(skip_serializing_if = "is_default")]
    pub farewells: Vec<Farewell>,
    #[serde(skip_serializing_if = "is_default")]
    pub dismissed: u32,
    /// The time on this run's row in the timers table.
    #[serde(skip_serializing_if = "is_default")]
    pub alarm: Option<u64>,
    #[serde(skip_serializing_if = "is_default")]
    pub end: Option<End>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct End {
    pub status: Status,
    pub at: u64,
    pub error: Option<Failure>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct NodeRun {
    pub status: Option<NodeStatus>,
    pub visits: u32,
    #[serde(skip_serializing_if = "is_default")]
    pub attempt: u32,
    #[serde(skip_serializing_if = "is_default")]
    pub output: Value,
    #[serde(skip_serializing_if = "is_default")]
    pub error: Option<Failure>,
    #[serde(skip_serializing_if = "is_default")]
    pub wait: Option<Wait>,
    #[serde(skip_serializing_if = "is_default")]
    pub invocation: Option<Invocation>,
    /// On a supervisor, from its decision until its dispatch node has acted on it.
    #[serde(skip_serializing_if = "is_default")]
    pub turn: Option<Turn>,
    /// It has raised an interrupt at some time.
    #[serde(skip_serializing_if = "is_default")]
    pub asked: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Invocation {
    pub id: String,
    /// What the agent is sent in place of `id`, when a branch took the call over from its source.
    #[serde(default, skip_serializing_if = "is_default")]
    pub key: Option<String>,
    /// Exactly one of this and `remote` is present.
    pub binding: Option<usize>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub remote: Option<RemoteCall>,
    pub input: Value,
    /// The sequence of the event that opened it.
    #[serde(default)]
    pub event: u32,
    #[serde(default)]
    pub began: u64,
    /// When the present attempt began.
    #[serde(default)]
    pub since: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub task: Option<Task>,
    /// A person's answer to the task's question, with its interrupt's id, until the peer has taken it.
    #[serde(default, skip_serializing_if = "is_default")]
    pub reply: Option<(String, Value)>,
}

impl Invocation {
    pub fn new(id: String, event: u32, input: Value, now: u64) -> Self {
        Self {
            id,
            key: None,
            binding: None,
            remote: None,
            input,
            event,
            began: now,
            since: now,
            task: None,
            reply: None,
        }
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Served {
    pub first_began: u64,
    pub slowest_ms: u64,
    pub failed: bool,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Farewell {
    pub token: u32,
    pub target: Target,
    pub task: Task,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Turn {
    pub decision: Decision,
    /// The sequence of the event that logged the decision, and of the latest in the worker's chain.
    pub decided: u32,
    pub chained: u32,
    /// One for each worker that has ended.
    pub results: Vec<Value>,
}

/// What a running node is waiting for.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Wait {
    /// Unique in the run, so that a late or repeated answer matches nothing.
    pub token: u32,
    /// When it ends by itself, or times out.
    pub due: Option<u64>,
    pub on: Awaited,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Awaited {
    Call,
    Delay,
    Retry,
    Interrupt(Interrupt),
    /// The child is absent until it has been created.
    Child {
        workflow: WorkflowId,
        inputs: Map<String, Value>,
        child: Option<RunId>,
    },
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct Interrupt {
    pub id: String,
    pub key: String,
    pub gate: Gate,
    pub requested_at: u64,
    /// Each voter, and whether they accepted.
    pub votes: Vec<(String, bool)>,
}

/// Everything that can move a run on.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Stimulus {
    Start,
    Answered {
        token: u32,
        result: Result<Value, CallFailure>,
        #[serde(default, skip_serializing_if = "is_default")]
        provenance: Option<Box<Provenance>>,
    },
    Progressed {
        token: u32,
        task: Box<Task>,
        negotiation: Option<Box<Negotiation>>,
    },
    Due {
        token: u32,
    },
    Deadline,
    Resolve {
        node: String,
        interrupt: Option<String>,
        value: Value,
        by: Principal,
        #[serde(default, skip_serializing_if = "is_default")]
        roles: Vec<Role>,
    },
    ChildStarted {
        token: u32,
        result: Result<RunId, Failure>,
    },
    ChildEnded {
        child: RunId,
        status: Status,
        error: Option<Failure>,
        outputs: Map<String, Value>,
        variables: Map<String, Value>,
    },
    Cancel {
        reason: Option<String>,
        by: Option<Principal>,
        parent: Option<RunId>,
    },
    Pause {
        reason: Option<String>,
        policy: DrainPolicy,
    },
    Resume,
    /// A branch has caught up with its source, whose children are not its own.
    Branched,
    /// A replay has used all that its source recorded.
    SourceExhausted,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Step {
    pub at: u64,
    /// The sequence of its first event.
    pub first: u32,
    pub stimulus: Stimulus,
    pub events: Vec<Logged>,
}

impl Run {
    pub fn new(id: RunId, plan: Plan, principal: Principal, inputs: Map<String, Value>, options: RunOptions) -> Self {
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
            progress: Progress::default(),
        }
    }

    pub fn era_at(&self, sequence: u32) -> &Era {
        self.eras.iter().rfind(|era| era.from <= sequence).unwrap_or(&self.eras[0])
    }

    pub fn options(&self) -> &RunOptions {
        &self.era_at(u32::MAX).options
    }

    /// Whose memory its agents are to use. An eval has one of its own.
    pub fn user(&self, id: RunId) -> String {
        match &self.plan {
            Plan::Invoke { user: Some(user), .. } => user.to_string(),
            Plan::Eval(_) => format!("eval-{id}"),
            _ => self.principal.to_string(),
        }
    }

    pub fn is_replay(&self) -> bool {
        self.source.is_some_and(|source| source.mode == ForkMode::Replay)
    }

    /// A replay has all its source's stimuli from the start, so what it waits for later will never come.
    pub fn is_replay_at_a_loss(&self) -> bool {
        self.is_replay() && (self.progress.paused.is_some() || self.waits().any(|(.., wait)| wait.on != Awaited::Delay))
    }

    /// The record of a transition is kept for good; a replay of it is not.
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

    /// The calls that should be under way, by token. A task that asks for input is still followed.
    pub fn calls(&self) -> impl Iterator<Item = (u32, &String, &NodeRun, &Invocation)> {
        self.waits().filter(|_| !self.is_held()).filter_map(|(id, node, wait)| {
            let call = node.invocation.as_ref()?;
            let is_wanted =
                wait.on == Awaited::Call || (matches!(wait.on, Awaited::Interrupt(_)) && call.task.is_some());
            is_wanted.then_some((wait.token, id, node, call))
        })
    }

    /// The versions that it holds open, each once. A replay calls nobody, and so holds none.
    pub fn versions(&self, tenant: &Tenant) -> BTreeSet<(AgentKey, Version)> {
        let pins = self
            .bindings
            .iter()
            .chain(&self.progress.family_pins)
            .filter(|_| !self.is_replay() && self.progress.end.is_none());
        pins.map(|pin| (pin.agent_key(tenant), pin.choice.version.clone())).collect()
    }

    /// The tokens of all that the run wants from the outside.
    pub fn errands(&self) -> impl Iterator<Item = u32> {
        self.calls().map(|(token, ..)| token).chain(self.progress.farewells.iter().map(|farewell| farewell.token))
    }

    pub fn first_target(&self, tenant: &Tenant) -> Option<Target> {
        let call = self.calls().next().and_then(|(.., call)| self.target(tenant, call));
        call.or_else(|| Some(self.progress.farewells.first()?.target.clone()))
    }

    pub fn target(&self, tenant: &Tenant, call: &Invocation) -> Option<Target> {
        let pin = call.binding.and_then(|index| self.bindings.get(index));
        pin.map(|pin| Target::Agent(pin.agent_key(tenant), pin.choice.version.clone()))
            .or(call.remote.clone().map(Target::Remote))
    }

    /// Its token counts down from the top, where those of waits never come.
    pub fn bid_farewell(&mut self, target: Target, task: Task) {
        self.progress.dismissed += 1;
        self.progress.farewells.push(Farewell { token: u32::MAX - self.progress.dismissed, target, task });
    }

    /// The next timer, and what it brings.
    pub fn next_timer(&self) -> Option<(u64, Stimulus)> {
        let waits = self.waits().filter(|_| !self.is_held());
        let timers = waits.filter_map(|(.., wait)| Some((wait.due?, Stimulus::Due { token: wait.token })));
        timers.chain(self.progress.deadline.map(|at| (at, Stimulus::Deadline))).min_by_key(|(at, _)| *at)
    }
}
