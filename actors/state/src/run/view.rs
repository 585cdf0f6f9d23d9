//! Reading one run. A bare pin's snapshot and events are derived here, on every read.

use std::collections::BTreeMap;

use itertools::Itertools;
use pinion_schemas::{
    RunId, Tenant, Timestamp, Version,
    json::{Json, JsonObject},
    limits,
    run::{
        Cause, Effect, EffectState, Event, Failure, Invoked, NodeState, OpenInterrupt, Owner, RunAgent, RunOptions,
        Snapshot, Status,
    },
};
use pinion_store::Rows;
use serde_json::Map;

use super::{
    engine,
    record::{Origin, Plan, Run, options::Options, step::Step},
    stored::{Stored, unknown_run},
};
use crate::{
    context::{Fault, View},
    event,
    event::Logged,
    pin::Pin,
    rows::{block, tables},
};

/// The `eventLogSchemaVersion` of a log that is stored with OpenWOP v2's names.
const EVENT_LOG_SCHEMA: u32 = 3;

/// An event. The wire type's own payload is null, since that cannot hold users' data as it was sent.
pub struct RunEvent {
    pub envelope: Event,
    pub payload: Json,
}

/// A run's state. The wire type's own variables and metadata are empty, for the same reason.
pub struct RunState {
    pub snapshot: Snapshot,
    pub variables: JsonObject,
    pub metadata: JsonObject,
}

/// Part of a run's log, and how the run stood when it was read.
pub struct Events {
    pub events: Vec<RunEvent>,
    /// The number of events in the whole log.
    pub length: u32,
    pub status: Status,
}

/// How a run stands, for a caller that came by MCP or A2A.
pub struct RunOutcome {
    pub status: Status,
    pub error: Option<Failure>,
    /// Once it has completed: a lone agent's answer, or a workflow's outputs.
    pub output: Option<Json>,
    /// The id and time of its latest event.
    pub last_event: (String, Timestamp),
    pub agent: Option<RunAgent>,
    pub origin: Option<Origin>,
    pub interrupts: Vec<OpenInterrupt>,
}

pub fn read_stored(view: &View, id: RunId) -> Result<Stored, Fault> {
    Ok(Stored::read(&view.rows, &view.meta, view.tenant(), id)?.ok_or_else(|| unknown_run(id))?)
}

pub fn is_bare_pin(id: RunId) -> bool {
    block::is_pin(id.serial())
}

/// Whether the run's row is small and still in memory, so that reading it takes only microseconds.
pub fn is_at_hand(rows: &Rows, tenant: &Tenant, id: RunId) -> bool {
    rows.recent_size(&block::key_of(rows, tenant, id.serial())).is_some_and(|bytes| bytes <= 4 * limits::SMALL_BYTES)
}

pub fn snapshot(view: &View, id: RunId) -> Result<RunState, Fault> {
    snapshot_of(view, id, read_stored(view, id)?)
}

pub(super) fn snapshot_of(view: &View, id: RunId, stored: Stored) -> Result<RunState, Fault> {
    let status = stored.status(id, &view.meta);
    let common = |workflow: &str, principal| Snapshot {
        run_id: id,
        workflow_id: workflow.to_owned(),
        status,
        owner: Owner { tenant: view.tenant().clone(), principal },
        event_log_schema_version: EVENT_LOG_SCHEMA,
        started_at: view.replica.wall_time(id.started_at().0),
        completed_at: None,
        current_node_id: None,
        variables: Map::new(),
        node_states: BTreeMap::new(),
        error: None,
        agent: None,
        source_run_id: None,
        parent_run_id: None,
        parent_node_id: None,
        options: RunOptions::default(),
    };
    let (mut variables, mut metadata) = Default::default();
    let snapshot = match stored {
        Stored::Pin(pin) => Snapshot {
            completed_at: status.is_terminal().then(|| view.replica.wall_time(pin.ends_at(id))),
            current_node_id: (!status.is_terminal()).then(|| Pin::NODE.to_owned()),
            error: pin.failure(id, view.meta.clock),
            agent: Some(RunAgent { agent_id: pin.agent_id(), version: pin.choice.version.clone() }),
            source_run_id: pin.source.map(|source| source.run),
            ..common(Pin::WORKFLOW, pin.principal)
        },
        Stored::Run(run) => {
            let progress = &run.progress;
            let waiting = run.interrupts().map(|(node, ..)| node).chain(run.waits().map(|(node, ..)| node)).next();
            let states =
                progress.nodes.iter().filter_map(|(id, node)| Some((id.clone(), NodeState { status: node.status? })));
            let binding = run.bindings.get(progress.last_agent.unwrap_or(0));
            let Options { configurable, tags, metadata: given } = run.options().clone();
            metadata = given;
            variables = match run.plan {
                Plan::Management => run.inputs.clone(),
                _ => engine::masked(&*run.plan.graph(view.replica, &view.rows, view.tenant())?, &progress.variables),
            };
            Snapshot {
                completed_at: progress.end.as_ref().map(|end| view.replica.wall_time(end.at)),
                current_node_id: waiting.cloned(),
                node_states: states.collect(),
                error: progress.end.as_ref().and_then(|end| end.error.clone()),
                agent: binding
                    .map(|binding| RunAgent { agent_id: binding.agent_id(), version: binding.choice.version.clone() }),
                source_run_id: run.source.map(|source| source.run),
                parent_run_id: run.parent.as_ref().map(|parent| parent.run),
                parent_node_id: run.parent.as_ref().map(|parent| parent.node.clone()),
                options: RunOptions { configurable, tags, metadata: Map::new() },
                ..common(run.plan.workflow_id(), run.principal.clone())
            }
        }
    };
    Ok(RunState { snapshot, variables, metadata })
}

/// The events from sequence `from` on. Reads whole steps, and stops once more than `bytes` have been read.
pub fn read_events(view: &View, id: RunId, from: u32, bytes: usize) -> Result<Events, Fault> {
    let stored = read_stored(view, id)?;
    let status = stored.status(id, &view.meta);
    let shown = |sequence, at, logged: Logged| RunEvent {
        payload: logged.payload,
        envelope: Event {
            event_id: Event::id_of(id, sequence),
            run_id: id,
            kind: logged.kind,
            sequence,
            timestamp: view.replica.wall_time(at),
            schema_version: 1,
            node_id: logged.node,
            causation_id: logged.outside_cause.or(logged.cause.map(|cause| Event::id_of(id, cause))),
            payload: Default::default(),
        },
    };
    let mut events = Vec::new();
    let length = match stored {
        Stored::Pin(pin) => {
            let log = pin.events(id, view.tenant(), view.meta.clock);
            let length = log.len() as u32;
            events.extend((0..).zip(log).map(|(sequence, (at, logged))| shown(sequence, at, logged)));
            length
        }
        Stored::Run(run) => {
            let mut read = 0;
            for row in view.rows.range(
                &tables::steps(view.tenant(), id.serial()),
                &((u64::from(from) + 1) << 32).to_be_bytes(),
                None,
            ) {
                let (_, value) = row?;
                let (step, size) = Step::from_row(&value)?;
                events
                    .extend((step.first..).zip(step.events).map(|(sequence, logged)| shown(sequence, step.at, logged)));
                read += size;
                if read > bytes {
                    break;
                }
            }
            run.progress.events
        }
    };
    events.retain(|event| (from..length).contains(&event.envelope.sequence));
    Ok(Events { events, length, status })
}

/// What a webhook is sent when someone tries it.
pub fn trial_event(webhook: RunId, timestamp: Timestamp) -> RunEvent {
    let envelope = Event {
        event_id: Event::id_of(webhook, 0),
        run_id: webhook,
        kind: "pinion.webhook.test".to_owned(),
        sequence: 0,
        timestamp,
        schema_version: 1,
        node_id: None,
        causation_id: None,
        payload: Default::default(),
    };
    RunEvent { envelope, payload: JsonObject::default().into() }
}

/// The agent that a run used or, for the record of a change, that was changed.
pub fn agent_of(view: &View, id: RunId) -> Result<Option<String>, Fault> {
    Ok(match read_stored(view, id)? {
        Stored::Pin(pin) => Some(format!("{}@{}", pin.agent_id(), pin.choice.version)),
        Stored::Run(run) if run.plan == Plan::Management => run.inputs.field("agentId").as_str().map(Into::into),
        Stored::Run(run) => {
            let last = run.bindings.get(run.progress.last_agent.unwrap_or(0));
            last.map(|pin| format!("{}@{}", pin.agent_id(), pin.choice.version))
        }
    })
}

/// All of a run's events, read a few at a time.
pub fn each_event(view: &View, id: RunId) -> impl Iterator<Item = Result<RunEvent, Fault>> {
    let mut next = Some(0);
    let pages = std::iter::from_fn(move || {
        let page = read_events(view, id, next.take()?, 1 << 20).map(|page| page.events);
        next = page.as_ref().ok().and_then(|events| events.last()).map(|last| last.envelope.sequence + 1);
        Some(page)
    });
    pages.flatten_ok()
}

/// The answer to `/invoke` as it stands.
pub struct InvokeState {
    /// Its own output is empty, as in [`RunState`].
    pub invoked: Invoked,
    pub output: Option<Json>,
    pub moved_from: Option<Version>,
    pub is_due_to_fall_back: bool,
}

pub fn invoked(view: &View, id: RunId) -> Result<InvokeState, Fault> {
    let Stored::Run(mut run) = read_stored(view, id)? else { return Err(unknown_run(id).into()) };
    let version = run.bindings.first().map(|binding| binding.choice.version.clone()).ok_or_else(|| unknown_run(id))?;
    let (status, is_due_to_fall_back) = (run.status(), run.is_due_to_fall_back());
    let has_output = status == Status::Completed && !run.is_erased;
    let output = run.progress.nodes.pop_first().filter(|_| has_output).map(|(_, node)| node.output);
    let erased = || run.is_erased.then(|| Failure::new("erased", "the run's output has been erased"));
    let error = run.progress.end.take().and_then(|end| end.error).or_else(erased);
    let invoked = Invoked { run_id: id, version, status, output: None, error };
    Ok(InvokeState {
        invoked,
        output,
        moved_from: run.session.and_then(|session| session.moved_from),
        is_due_to_fall_back,
    })
}

pub fn parent_of(view: &View, id: RunId) -> Result<Option<(RunId, Cause)>, Fault> {
    Ok(executed(view, id)?.and_then(|run| run.parent).map(|parent| (parent.run, parent.cause)))
}

/// How the run was requested from outside. `None` for a fork, which was requested here whatever its source's origin.
pub fn origin_of(view: &View, id: RunId) -> Result<Option<Origin>, Fault> {
    Ok(executed(view, id)?.filter(|run| run.source.is_none()).and_then(|run| run.origin).map(|origin| *origin))
}

pub fn outcome_of(view: &View, id: RunId) -> Result<RunOutcome, Fault> {
    let Snapshot { status, error, agent, completed_at, started_at, .. } = snapshot(view, id)?.snapshot;
    let output = match executed(view, id)?.filter(|_| status == Status::Completed) {
        Some(run) if matches!(run.plan, Plan::Invoke { .. }) => invoked(view, id)?.output,
        Some(run) if run.plan != Plan::Management => {
            Some(engine::outputs_of(&run, &*run.plan.graph(view.replica, &view.rows, view.tenant())?, true).into())
        }
        _ => None,
    };
    let last = read_events(view, id, u32::MAX, 0)?.length.saturating_sub(1);
    let last_event = (Event::id_of(id, last), completed_at.unwrap_or(started_at));
    Ok(RunOutcome {
        status,
        error,
        output,
        last_event,
        agent,
        origin: origin_of(view, id)?,
        interrupts: interrupts_of(view, id)?,
    })
}

/// The run if Pinion executes it, or `None` for a bare pin.
fn executed(view: &View, id: RunId) -> Result<Option<Run>, Fault> {
    Ok(match read_stored(view, id)? {
        Stored::Pin(_) => None,
        Stored::Run(run) => Some(*run),
    })
}

pub fn interrupts_of(view: &View, id: RunId) -> Result<Vec<OpenInterrupt>, Fault> {
    let run = executed(view, id)?;
    let open = run.iter().flat_map(Run::interrupts).map(|(node, interrupt, due)| OpenInterrupt {
        run_id: id,
        node_id: node.clone(),
        interrupt_id: interrupt.id.clone(),
        kind: interrupt.gate.kind,
        key: interrupt.key.clone(),
        data: interrupt.gate.data.clone(),
        resume_schema: interrupt.gate.governance.as_ref().and_then(|rules| rules.resume_schema.clone()),
        requested_at: view.replica.wall_time(interrupt.requested_at),
        expires_at: due.map(|due| view.replica.wall_time(due)),
        token: None,
    });
    Ok(open.collect())
}

/// The calls that this run made itself: a replay makes none, and a branch only those after its start.
pub fn effects_of(view: &View, id: RunId) -> Result<Vec<Effect>, Fault> {
    let Some(run) = executed(view, id)?.filter(|run| !run.is_replay() && run.plan != Plan::Management) else {
        return Ok(Vec::new());
    };
    let graph = run.plan.graph(view.replica, &view.rows, view.tenant())?;
    let calls_out = |id: &str| {
        let agent = graph.nodes.iter().find(|node| node.id == id).and_then(|node| node.agent.as_ref());
        run.bindings.iter().any(|binding| Some(&binding.reference) == agent && binding.callable)
    };
    let calls_remote = |id: &str| graph.nodes.iter().any(|node| node.id == id && node.kind.calls_a_remote());
    let own_from = run.era_at(u32::MAX).from;
    let mut effects: Vec<Effect> = Vec::new();
    for event in each_event(view, id) {
        let RunEvent { envelope: event, payload } = event?;
        let node_id = event.node_id.unwrap_or_default();
        let open = effects.iter().rposition(|effect| effect.node_id == node_id && effect.state == EffectState::Claimed);
        match (event.kind.as_str(), open) {
            (kind, _)
                if (kind == "agent.invocation-started" && calls_out(&node_id))
                    || (kind == "node.started" && calls_remote(&node_id)) =>
            {
                let key = event::invocation_id(run.era_at(event.sequence).label, event.sequence);
                let key = if event.sequence < own_from { format!("{id}-{key}") } else { key };
                let (keying, state) = ("activity-recipe".to_owned(), EffectState::Claimed);
                effects.push(Effect {
                    effect_id: key.clone(),
                    node_id,
                    attempt: 0,
                    keying,
                    state,
                    at: event.timestamp,
                    invocation_id: key,
                });
            }
            ("node.retried", Some(open)) => effects[open].attempt += 1,
            ("agent.decided" | "agent.invocation-completed" | "node.completed" | "node.failed", Some(open))
                if event.sequence < own_from =>
            {
                drop(effects.remove(open))
            }
            (
                kind @ ("agent.invocation-completed" | "node.completed" | "node.failed" | "node.cancelled"),
                Some(open),
            ) => {
                let answered = kind == "node.completed" || payload.field("outcome").shallow() == "completed";
                effects[open].state = if answered { EffectState::Completed } else { EffectState::Escaped };
                effects[open].at = event.timestamp;
            }
            _ => {}
        }
    }
    Ok(effects)
}
