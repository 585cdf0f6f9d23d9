//! Management runs: the record of a change. They have no graph, so their events are written here and not by the engine.

use std::io;

use pinion_schemas::{
    AgentKey, RunId, Tenant,
    json::Json,
    key::Caller,
    run::{Failure, NodeStatus, Status},
    workflow::{Gate, InterruptKind},
};
use serde_json::{Value, json};

use super::{
    drive::log_events,
    indexes::{index_run, note_end},
    record::{
        Plan, Run,
        progress::{Awaited, End, Interrupt, NodeRun, Wait},
    },
    stored::Stored,
};
use crate::{
    context::{Context, Effect},
    event,
    event::Logged,
    rows::tables,
};

pub(crate) const APPROVAL_NODE: &str = "approval";

/// How a run that waited for approval ends.
pub enum Management {
    /// The transition was made. Holds its event and, if an override replaced the votes, the reason for that.
    Made(Logged, Option<String>),
    Failed(Failure),
    Cancelled(String),
}

fn interrupt_id(run: RunId) -> String {
    format!("{run}-ask-2")
}

fn begin(id: RunId, caller: &Caller, inputs: Value) -> (Run, Logged) {
    let inputs = Json::from(inputs).as_object().unwrap_or_default();
    let started = event::run_started(Plan::Management.workflow_id(), &caller.tenant, &caller.principal);
    let started = started.with("inputs", inputs.clone());
    (Run::new(id, Plan::Management, caller.principal.clone(), inputs, Default::default()), started)
}

/// Stores a run that is already complete, with `events` between `run.started` and `run.completed`.
pub(crate) fn record_management(
    cx: &mut Context,
    caller: &Caller,
    agent: Option<&AgentKey>,
    inputs: Value,
    events: Vec<Logged>,
) -> io::Result<RunId> {
    let id = cx.next_run_id();
    let (mut run, started) = begin(id, caller, inputs);
    run.progress.end = Some(End { status: Status::Completed, at: cx.meta.clock, error: None });
    let events = [started].into_iter().chain(events).chain([event::run_completed(Default::default())]).collect();
    store_new(cx, &caller.tenant, id, run, cx.meta.clock, events)?;
    agent.into_iter().for_each(|agent| cx.rows.put(tables::history(agent).number(id.serial()), []));
    Ok(id)
}

pub(super) fn store_new(
    cx: &mut Context,
    tenant: &Tenant,
    id: RunId,
    mut run: Run,
    at: u64,
    events: Vec<Logged>,
) -> io::Result<()> {
    log_events(cx, tenant, id, &mut run, at, events)?;
    index_run(&mut cx.rows, tenant, id.serial(), &run, true);
    note_end(&mut cx.rows, tenant, id.serial(), &run);
    cx.rows.put(tables::runs(tenant).number(id.serial()), Stored::encode_run(&run)?);
    Ok(())
}

/// Stores a run that waits on the interrupt `approval`.
pub(crate) fn open_management(
    cx: &mut Context,
    caller: &Caller,
    agent: &AgentKey,
    inputs: Value,
    decided: Logged,
    data: Value,
) -> io::Result<RunId> {
    let (id, kind) = (cx.next_run_id(), InterruptKind::Approval);
    let ((mut run, started), key) = (begin(id, caller, inputs), format!("{id}:{APPROVAL_NODE}:1"));
    let events = vec![
        started,
        decided,
        Logged::new("interrupt.requested", json!({"kind": kind, "key": key, "data": data})).on(APPROVAL_NODE),
        Logged::of_node(
            "node.suspended",
            APPROVAL_NODE,
            json!({"interruptId": interrupt_id(id), "kind": kind, "key": key}),
        ),
    ];
    let interrupt = Interrupt {
        id: interrupt_id(id),
        key,
        gate: Gate::plain(kind, data),
        requested_at: cx.meta.clock,
        votes: Vec::new(),
    };
    let wait = Some(Wait { token: 1, due: None, on: Awaited::Interrupt(interrupt) });
    let node = NodeRun { status: Some(NodeStatus::Suspended), visits: 1, asked: true, wait, ..NodeRun::default() };
    run.progress.nodes.insert(APPROVAL_NODE.to_owned(), node);
    cx.rows.put(tables::by_status(&caller.tenant, Status::WaitingApproval).number(id.serial()), []);
    cx.rows.put(tables::history(agent).number(id.serial()), []);
    store_new(cx, &caller.tenant, id, run, cx.meta.clock, events).map(|()| id)
}

pub(crate) fn extend_management(cx: &mut Context, tenant: &Tenant, id: RunId, mut event: Logged) -> io::Result<()> {
    event.payload.set("interruptId", interrupt_id(id).as_str());
    change_management(cx, tenant, id, vec![event], |_| {})
}

pub(crate) fn end_management(cx: &mut Context, by: &Caller, id: RunId, how: Management) -> io::Result<()> {
    let settled = |kind, decision: &str, reason: Option<&str>| {
        let payload = json!({"interruptId": interrupt_id(id), "kind": "approval", "decision": decision, "resolvedBy": by.principal, "reason": reason});
        Logged::of_node(kind, APPROVAL_NODE, payload)
    };
    let resolved = |decision| settled("interrupt.resolved", decision, None);
    let (status, node, error, events) = match how {
        Management::Made(change, waived) => {
            let decision = if waived.is_some() { "overridden" } else { "granted" };
            let overridden = waived.map(|reason| settled("approval.overridden", decision, Some(&reason)));
            let events =
                overridden.into_iter().chain([resolved(decision), change, event::run_completed(Default::default())]);
            (Status::Completed, NodeStatus::Completed, None, events.collect())
        }
        Management::Failed(failure) => {
            let decision = if failure.code == "approval_rejected" { "rejected" } else { "granted" };
            let events = vec![resolved(decision), event::run_failed(&failure, Some(APPROVAL_NODE))];
            (Status::Failed, NodeStatus::Failed, Some(failure), events)
        }
        Management::Cancelled(why) => {
            let events =
                vec![event::node_cancelled(APPROVAL_NODE), event::run_cancelled(Some(&why), Some(&by.principal), None)];
            (Status::Cancelled, NodeStatus::Cancelled, None, events)
        }
    };
    cx.rows.delete(tables::by_status(&by.tenant, Status::WaitingApproval).number(id.serial()));
    let end = End { status, at: cx.meta.clock, error };
    change_management(cx, &by.tenant, id, events, |run| {
        run.progress.nodes.values_mut().for_each(|state| (state.status, state.wait) = (Some(node), None));
        run.progress.end = Some(end);
    })
}

fn change_management(
    cx: &mut Context,
    tenant: &Tenant,
    id: RunId,
    events: Vec<Logged>,
    change: impl FnOnce(&mut Run),
) -> io::Result<()> {
    let Some(Stored::Run(mut run)) = Stored::read(&cx.rows, &cx.meta, tenant, id)? else {
        return Err(io::Error::other("the run of an approval is missing"));
    };
    change(&mut run);
    log_events(cx, tenant, id, &mut run, cx.meta.clock, events)?;
    cx.rows.put(tables::runs(tenant).number(id.serial()), Stored::encode_run(&run)?);
    cx.effects.push(Effect::RunChanged(id));
    Ok(())
}

/// Adds a management run with this one event to the agent's history.
pub(crate) fn record_event(
    cx: &mut Context,
    caller: &Caller,
    agent: &AgentKey,
    kind: &'static str,
    facts: Value,
) -> io::Result<()> {
    let mut inputs = facts.clone();
    inputs["event"] = kind.into();
    record_management(cx, caller, Some(agent), inputs, vec![Logged::new(kind, facts)]).map(drop)
}
