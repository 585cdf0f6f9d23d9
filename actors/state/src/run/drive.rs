//! Runs the engine inside apply, stores what it did, and carries messages between runs.

use std::{collections::BTreeSet, io};

use pinion_schemas::{
    AgentKey, Error, RunId, Tenant, Version,
    federation::Negotiation,
    json::Json,
    run::{Failure, Status},
    workflow::Graph,
};
use serde_json::Value;

use super::{
    budget,
    children::start_child,
    engine,
    engine::Stepped,
    indexes::{index_eval, index_run, is_listed, note_end, recount},
    judged,
    record::{
        Plan, Run,
        call::{Breach, CallFailure, Provenance, Target, Task},
        progress::Awaited,
        step::{Evaluation, Step, Stimulus},
    },
    stored::Stored,
    timers::set_alarm,
};
use crate::{
    context::{Context, Effect},
    event::Logged,
    pin::RunCounts,
    rows::tables,
    webhook,
};

/// A run that is loaded to be changed. It remembers what the indexes say of it, so that [`store_run`] writes only the
/// difference.
pub(super) struct Open {
    pub id: RunId,
    pub tenant: Tenant,
    pub run: Run,
    pub graph: std::sync::Arc<Graph>,
    /// Stimuli to deliver to other runs once this one is stored.
    pub outbox: Vec<(RunId, Stimulus)>,
    /// The status and call tokens as last stored. `None` for a new run.
    stored: Option<(Status, Vec<u32>)>,
    /// The versions whose counts of open runs include this run.
    counted: BTreeSet<(AgentKey, Version)>,
}

impl Open {
    pub fn new(id: RunId, tenant: &Tenant, run: Run, graph: std::sync::Arc<Graph>) -> Self {
        Self { id, tenant: tenant.clone(), run, graph, outbox: Vec::new(), stored: None, counted: BTreeSet::new() }
    }

    fn indexed(&self) -> (Status, Vec<u32>) {
        (self.run.status(), self.run.outgoing_tokens().collect())
    }
}

pub(super) fn reopen(
    cx: &mut Context,
    counts: &mut RunCounts,
    tenant: &Tenant,
    id: RunId,
    run: Run,
) -> io::Result<Open> {
    let graph = run.plan.graph(cx.replica, &cx.rows, tenant)?;
    // The graph counts whether or not it had to be compiled, since each replica's cache differs.
    counts.work += graph.stored_bytes;
    budget::count_read(counts, &run);
    let mut open = Open::new(id, tenant, run, graph);
    (open.stored, open.counted) = (Some(open.indexed()), open.run.versions(tenant));
    Ok(open)
}

/// Loads a run for the engine. `None` if it has ended, is gone, or is a pin or a management run.
fn open_run(cx: &mut Context, counts: &mut RunCounts, tenant: &Tenant, id: RunId) -> io::Result<Option<Open>> {
    match Stored::read(&cx.rows, &cx.meta, tenant, id)? {
        Some(Stored::Run(run)) if run.progress.end.is_none() && run.plan != Plan::Management => {
            reopen(cx, counts, tenant, id, *run).map(Some)
        }
        _ => Ok(None),
    }
}

/// Loads a run even if it has ended, since it may still have remote tasks to cancel.
fn any_run(cx: &mut Context, counts: &mut RunCounts, tenant: &Tenant, id: RunId) -> io::Result<Option<Open>> {
    match Stored::find(&cx.rows, tenant, id.serial())? {
        Some(Stored::Run(run)) => reopen(cx, counts, tenant, id, *run).map(Some),
        _ => Ok(None),
    }
}

/// Gives a call's result to its run. Returns the version that was called if the answer shows that it is not what was
/// published.
pub(crate) fn record_answer(
    cx: &mut Context,
    counts: &mut RunCounts,
    tenant: &Tenant,
    id: RunId,
    token: u32,
    result: Result<Json, CallFailure>,
    provenance: Option<Box<Provenance>>,
) -> io::Result<Option<(AgentKey, Version, Breach)>> {
    let Some(mut open) = any_run(cx, counts, tenant, id)? else { return Ok(None) };
    open.run.progress.farewells.retain(|farewell| farewell.token != token);
    let breach =
        provenance.as_ref().and_then(|told| told.breach.clone()).filter(|_| !matches!(open.run.plan, Plan::Eval(_)));
    let called = breach
        .as_ref()
        .and_then(|_| open.run.calls().find(|(each, ..)| *each == token))
        .and_then(|(.., call)| open.run.target(tenant, call));
    if let Some(told) = provenance.as_ref().filter(|told| !told.amounts.is_empty()) {
        judged::add_amounts(&mut open.run, token, &told.amounts);
    }
    let _ = feed(cx, counts, &mut open, Stimulus::Answered { token, result, provenance })?;
    settle_run(cx, counts, open)?;
    Ok(match (breach, called) {
        (Some(breach), Some(Target::Agent(agent, version))) => Some((agent, version, breach)),
        _ => None,
    })
}

pub(crate) fn record_progress(
    cx: &mut Context,
    counts: &mut RunCounts,
    tenant: &Tenant,
    id: RunId,
    token: u32,
    (target, task): (Target, Task),
    negotiation: Option<Negotiation>,
) -> io::Result<()> {
    let Some(mut open) = any_run(cx, counts, tenant, id)? else { return Ok(()) };
    let run = &mut open.run;
    if run.waits().any(|(.., wait)| wait.token == token) {
        let (task, negotiation) = (Box::new(task), negotiation.map(Box::new));
        let _ = feed(cx, counts, &mut open, Stimulus::Progressed { token, task, negotiation })?;
    } else {
        // The node stopped waiting before the peer reported this task. Cancel the task, unless a call to the same
        // target is still open: its next attempt may be given the same task.
        let calls = run.progress.nodes.values().filter_map(|node| node.invocation.as_ref());
        let is_wanted = calls.filter_map(|call| run.target(tenant, call)).any(|wanted| wanted == target);
        if !is_wanted && run.progress.farewells.iter().all(|farewell| farewell.task.id != task.id) {
            run.queue_task_cancellation(target, task);
        }
    }
    settle_run(cx, counts, open)
}

pub(crate) fn record_evaluation(
    cx: &mut Context,
    counts: &mut RunCounts,
    tenant: &Tenant,
    id: RunId,
    token: u32,
    evaluation: Evaluation,
) -> io::Result<()> {
    let Some(mut open) = open_run(cx, counts, tenant, id)? else { return Ok(()) };
    let _ = feed(cx, counts, &mut open, Stimulus::Evaluated { token, evaluation })?;
    settle_run(cx, counts, open)
}

pub(crate) fn wake(cx: &mut Context, counts: &mut RunCounts, tenant: &Tenant, serials: Vec<u64>) -> io::Result<()> {
    for serial in serials {
        if budget::is_spent(cx, counts) {
            cx.effects.push(Effect::StillDue);
            break;
        }
        if let Some(open) = open_run(cx, counts, tenant, cx.meta.run_id(serial))? {
            settle_run(cx, counts, open)?;
        }
    }
    Ok(())
}

/// One step of the engine, logged with its stimulus.
pub(super) fn feed(
    cx: &mut Context,
    counts: &mut RunCounts,
    open: &mut Open,
    stimulus: Stimulus,
) -> io::Result<Result<(), Error>> {
    (counts.engine_steps, counts.work) = (counts.engine_steps + 1, counts.work + budget::STEP_WORK);
    let (first, now) = (open.run.progress.events, cx.meta.clock);
    match engine::step(&mut open.run, &open.graph, &open.tenant, &stimulus, now) {
        Ok(Some(Stepped { events, abandoned, dismissed, work })) => {
            counts.work = counts.work.saturating_add(work);
            let cancel =
                Stimulus::Cancel { reason: Some("parent-cancelled".to_owned()), by: None, parent: Some(open.id) };
            // The children in a replay's history are its source's.
            let own = abandoned.into_iter().filter(|_| !open.run.is_replay());
            open.outbox.extend(own.map(|child| (child, cancel.clone())));
            if !open.run.is_replay() {
                dismissed.into_iter().for_each(|(target, task)| open.run.queue_task_cancellation(target, task));
            }
            log_step(cx, &open.tenant, open.id, &mut open.run, &Step { at: now, first, stimulus, events })?;
            Ok(Ok(()))
        }
        unchanged => Ok(unchanged.map(drop)),
    }
}

pub(super) fn log_step(cx: &mut Context, tenant: &Tenant, id: RunId, run: &mut Run, step: &Step) -> io::Result<()> {
    let end = u64::from(step.first) + step.events.len() as u64;
    run.progress.steps += 1;
    // Webhooks get only new events: none from a replay, and none that a branch copied from its source.
    if !run.is_replay() {
        let first = step.first.max(run.era_at(u32::MAX).from);
        let new = step.events.get((first - step.first) as usize..).unwrap_or_default();
        webhook::announce(cx, tenant, id, &run.options().tags, first, new)?;
    }
    let (stored, size) = step.to_row()?;
    run.progress.logged_bytes += size;
    cx.rows.put(tables::steps(tenant, id.serial()).number(end << 32 | u64::from(run.progress.steps)), stored);
    Ok(())
}

/// Advances and stores the run, and then every run that it sends a stimulus to, until each waits for something outside
/// or the entry's budget is spent.
pub(super) fn settle_run(cx: &mut Context, counts: &mut RunCounts, first: Open) -> io::Result<()> {
    let tenant = first.tenant.clone();
    let mut undelivered = std::collections::VecDeque::new();
    let mut next = Some(first);
    loop {
        if let Some(mut open) = next.take() {
            work_through(cx, counts, &mut open)?;
            undelivered.extend(store_run(cx, counts, open)?);
        }
        let Some((id, stimulus)) = undelivered.pop_front() else { return Ok(()) };
        next = open_run(cx, counts, &tenant, id)?;
        next.iter_mut().for_each(|open| open.run.progress.inbox.push(stimulus.clone()));
    }
}

fn work_through(cx: &mut Context, counts: &mut RunCounts, open: &mut Open) -> io::Result<()> {
    while open.run.progress.end.is_none() {
        let stimulus = if open.run.is_stuck_replay() {
            Stimulus::SourceExhausted
        } else if budget::is_spent(cx, counts) {
            break;
        } else if open.run.progress.has_more {
            Stimulus::Continue
        } else if !open.run.progress.inbox.is_empty() {
            open.run.progress.inbox.remove(0)
        } else if let Some(token) = child_to_create(&open.run) {
            let result = start_child(cx, counts, open, token)?
                .map_err(|error| Failure::new(failure_code(&error), error.message));
            Stimulus::ChildStarted { token, result }
        } else if let Some((_, due)) = open.run.next_timer().filter(|(at, _)| *at <= cx.meta.clock) {
            due
        } else {
            break;
        };
        let _ = feed(cx, counts, open, stimulus)?;
    }
    Ok(())
}

/// Writes the run, updates the rows that point at it, and returns its stimuli for other runs.
pub(super) fn store_run(
    cx: &mut Context,
    counts: &mut RunCounts,
    mut open: Open,
) -> io::Result<Vec<(RunId, Stimulus)>> {
    let (status, calls) = open.indexed();
    let Open { id, ref tenant, ref mut run, .. } = open;
    let serial = id.serial();
    if open.stored.is_none() {
        index_run(&mut cx.rows, tenant, serial, run, true);
    }
    let (old_status, old_calls) = open.stored.unwrap_or((Status::Pending, Vec::new()));
    if status != old_status {
        if is_listed(old_status) {
            cx.rows.delete(tables::by_status(tenant, old_status).number(serial));
        }
        if is_listed(status) {
            cx.rows.put(tables::by_status(tenant, status).number(serial), []);
        }
    }
    if calls != old_calls {
        let row = tables::calls(tenant).number(serial);
        let queue = run.queue(tenant)?;
        match &queue {
            Some(queue) => cx.rows.write(row, queue)?,
            None => cx.rows.delete(row),
        }
        cx.effects.push(Effect::Calls(id, queue));
    }
    recount(counts, &open.counted, &run.versions(tenant));
    set_alarm(cx, tenant, serial, run);
    if let Some(end) = run.progress.end.clone().filter(|_| !old_status.is_terminal()) {
        if !run.is_replay() && run.trace.as_ref().is_some_and(|trace| trace.is_sampled()) {
            cx.effects.push(Effect::Traced(tenant.clone(), id));
        }
        if let (Plan::Eval(setup), Some(pin), None, Status::Completed) =
            (&run.plan, run.bindings.first(), run.source, status)
        {
            index_eval(cx, &pin.agent_key(tenant), &pin.choice.version, setup, id)?;
        }
        judged::count_ends(cx, counts, tenant, id, run)?;
        run.progress.inbox.clear();
        note_end(&mut cx.rows, tenant, serial, run);
        if cx.meta.format() >= 2 && !matches!(run.plan, Plan::Eval(_) | Plan::Management) {
            let agents = run.bindings.iter().chain(&run.progress.family_pins).map(|binding| binding.agent_key(tenant));
            crate::deployment::limit_payloads(cx, tenant, serial, agents)?;
        }
        if let Some(parent) = &run.parent {
            let (outputs, variables) = (engine::outputs_of(run, &open.graph, false), run.progress.variables.clone());
            open.outbox
                .push((parent.run, Stimulus::ChildEnded { child: id, status, error: end.error, outputs, variables }));
        }
    }
    cx.rows.put(tables::runs(tenant).number(serial), Stored::encode_run(run)?);
    cx.effects.push(Effect::RunChanged(id));
    Ok(open.outbox)
}

/// Appends events that did not come from the engine. The step's stimulus is only a placeholder.
pub(super) fn log_events(
    cx: &mut Context,
    tenant: &Tenant,
    id: RunId,
    run: &mut Run,
    at: u64,
    events: Vec<Logged>,
) -> io::Result<()> {
    let first = run.progress.events;
    run.progress.events += events.len() as u32;
    log_step(cx, tenant, id, run, &Step { at, first, stimulus: Stimulus::Start, events })
}

/// The token of a wait whose child run has yet to be created.
pub(super) fn child_to_create(run: &Run) -> Option<u32> {
    let mut waits = run.waits().filter(|_| !run.is_held());
    waits.find(|(.., wait)| matches!(wait.on, Awaited::Child { child: None, .. })).map(|(.., wait)| wait.token)
}

fn failure_code(error: &Error) -> &'static str {
    match error.details.get("reason").and_then(Value::as_str) {
        Some("recursion") => "recursion_limit_exceeded",
        Some("no_active_deployment" | "unknown_workflow") => "not_found",
        _ => "validation_error",
    }
}
