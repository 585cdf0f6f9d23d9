//! Replays and branches. Both reuse the source's pins, and never draw again.

use std::io;

use pinion_router::unknown_agent;
use pinion_schemas::{
    AgentId, AgentKey, Code, Error, RunId, Tenant, Version,
    deployment::State,
    key::Caller,
    limits,
    run::{Fork, ForkMode, Status},
    workflow::{Kind, Node},
};
use pinion_store::Rows;
use serde_json::json;

use super::{
    drive::{Open, feed, log_step, settle_run},
    engine,
    management::store_new,
    record::{
        Era, Plan, Run,
        progress::{End, Progress},
        step::{Step, Stimulus},
    },
    stored::{Stored, erased_run, unknown_run},
};
use crate::{
    context::{Context, Fault, Reply},
    deployment::Agent,
    event::Logged,
    pin,
    pin::{Pin, RunCounts, Source},
    rows::tables,
};

pub(crate) fn start_fork(
    cx: &mut Context,
    counts: &mut RunCounts,
    caller: &Caller,
    source: RunId,
    fork: Fork,
) -> Result<Reply, Fault> {
    let tenant = &caller.tenant;
    let stored = Stored::read(&cx.rows, &cx.meta, tenant, source)?.ok_or_else(|| unknown_run(source))?;
    if stored.is_erased() {
        return Err(erased_run(source).into());
    }
    let length = match &stored {
        Stored::Pin(pin) => pin.events(source, tenant, cx.meta.clock).len() as u32,
        Stored::Run(run) => run.progress.events,
    };
    let from = u32::try_from(fork.from_seq.unwrap_or(0)).ok().filter(|from| *from <= length).ok_or_else(|| {
        Error::new(Code::InvalidFromSeq, format!("fromSeq: the run has {length} events, so expected 0 to {length}"))
    })?;
    let direct = match &stored {
        Stored::Pin(pin) => Some(pin.agent_key(tenant)),
        Stored::Run(run) => {
            run.bindings.first().filter(|_| matches!(run.plan, Plan::Invoke { .. })).map(|pin| pin.agent_key(tenant))
        }
    };
    if let Some(key) = direct.filter(|_| fork.mode == ForkMode::Branch) {
        let id = AgentId { owner: Some(key.owner), name: key.name };
        cx.replica.routes.find_for(caller, &id).ok_or_else(|| unknown_agent(&id))?;
    }
    let (id, status) = match stored {
        Stored::Pin(pin) => fork_pin(cx, counts, tenant, source, pin, fork.mode, from == length)?,
        Stored::Run(mut run) => {
            if let Plan::Workflow { id, digest } = &run.plan {
                crate::workflow::keep_definition(cx, tenant, id, *digest)?;
            }
            if fork.mode == ForkMode::Branch {
                run.principal = caller.principal.clone();
            }
            fork_executed_run(cx, counts, tenant, source, *run, fork, from)?
        }
    };
    Ok(Reply::Run { id, status, at: cx.meta.wall() })
}

/// Forks a bare pin, which the fleet executes as it did the source. If the source has ended, a replay keeps its
/// outcome, and so does a branch from the very end (`whole`).
fn fork_pin(
    cx: &mut Context,
    counts: &mut RunCounts,
    tenant: &Tenant,
    source: RunId,
    mut pin: Pin,
    mode: ForkMode,
    whole: bool,
) -> Result<(RunId, Status), Fault> {
    let status = pin.status(source, cx.meta.clock);
    let keeps_outcome = status.is_terminal() && (mode == ForkMode::Replay || whole);
    if mode == ForkMode::Branch && !keeps_outcome {
        check_callable(&cx.rows, &pin.agent_key(tenant), &pin.choice.version)?;
    }
    pin.source = Some(Source { run: source, mode, label: pin.source.map_or(source, |earlier| earlier.label) });
    pin.run_key = None;
    if let Some(details) = pin.details.as_mut().filter(|_| !keeps_outcome) {
        (details.purpose, details.exchange, details.observed) = Default::default();
    }
    (pin.end, pin.score, pin.deadline_ms) = match keeps_outcome {
        true => (pin.end.map(|(status, _)| (status, 0)), pin.score, 0),
        false => (None, None, cx.meta.lifetimes.pin_deadline_ms),
    };
    let id = pin::add_pin(cx, counts, tenant, &pin)?;
    Ok((id, pin.status(id, cx.meta.clock)))
}

fn fork_executed_run(
    cx: &mut Context,
    counts: &mut RunCounts,
    tenant: &Tenant,
    source: RunId,
    original: Run,
    fork: Fork,
    from: u32,
) -> Result<(RunId, Status), Fault> {
    let (id, mode) = (cx.next_run_id(), fork.mode);
    if original.progress.logged_bytes > limits::FORK_BYTES {
        let message = format!("a run whose log has over {} bytes cannot be forked", limits::FORK_BYTES);
        return Err(Error::new(Code::PayloadTooLarge, message).into());
    }
    let rows = cx.rows.under(&tables::steps(tenant, source.serial()));
    let mut steps = rows.map(|row| Ok(Step::from_row(&row?.1)?.0)).collect::<io::Result<Vec<_>>>()?;
    // A fork has no parent, so it is the root of any children that it starts. It keeps the pins of the source's root
    // and descendants.
    let root = original.parent.as_ref().map(|parent| Stored::read(&cx.rows, &cx.meta, tenant, parent.root));
    let family_pins = match root.transpose()?.flatten() {
        Some(Stored::Run(root)) => [root.bindings, root.progress.family_pins].concat(),
        _ => original.progress.family_pins.clone(),
    };
    let (end, is_eval) = (original.progress.end.clone(), matches!(original.plan, Plan::Eval(_)));
    if mode == ForkMode::Branch && (is_eval || original.plan == Plan::Management) {
        return Err(Error::new(
            Code::RunStateConflict,
            "an eval, or the record of a transition, can be replayed but not branched",
        )
        .into());
    }
    let mut run = Run {
        source: Some(Source { run: source, mode, label: original.eras[0].label }),
        parent: None,
        scope: None,
        progress: Progress { family_pins, ..Progress::default() },
        ..original
    };
    if run.plan == Plan::Management {
        let end = end.ok_or_else(|| Error::new(Code::RunStateConflict, "this transition still waits for approval"))?;
        let (status, events) = (end.status, steps.into_iter().flat_map(|step| step.events).collect());
        run.progress.end = Some(End { at: cx.meta.clock, ..end });
        store_new(cx, tenant, id, run, source.started_at().0, events)?;
        return Ok((id, status));
    }
    if mode == ForkMode::Branch {
        let options = run.era_at(from).options.overlaid(fork.run_options_overlay.unwrap_or_default());
        run.eras.retain(|era| era.from < from);
        run.eras.push(Era { from, label: id, options });
        steps.retain(|step| step.first < from);
    }
    let graph = run.plan.graph(cx.replica, &cx.rows, tenant)?;
    let mut open = Open::new(id, tenant, run, graph);
    retrace(cx, &mut open, source, steps)?;
    if open.run.progress.events == 0 {
        feed(cx, counts, &mut open, Stimulus::Start)??;
    } else if mode == ForkMode::Branch {
        feed(cx, counts, &mut open, Stimulus::Branched)??;
    }
    if mode == ForkMode::Branch {
        check_branch(&cx.rows, &open, from)?;
    }
    let status = open.run.status();
    settle_run(cx, counts, open)?;
    Ok((id, status))
}

/// Feeds the engine the source's stimuli again, and keeps the source's times on the events.
fn retrace(cx: &mut Context, open: &mut Open, source: RunId, steps: Vec<Step>) -> Result<(), Fault> {
    // Timers that are still open afterwards have as long left as they had at the last step.
    let shift = steps.last().map_or(0, |last| cx.meta.clock.saturating_sub(last.at));
    let mut agreed = open.run.is_replay();
    for recorded in steps {
        let first = open.run.progress.events;
        let stepped = engine::step(&mut open.run, &open.graph, &open.tenant, &recorded.stimulus, recorded.at + shift);
        let mut events = stepped.ok().flatten().map(|stepped| stepped.events).unwrap_or_default();
        if agreed && events != recorded.events {
            agreed = false;
            let same = events.iter().zip(&recorded.events).take_while(|(ours, theirs)| ours == theirs).count();
            let payload = json!({"sourceRunId": source, "atSequence": first + same as u32, "divergenceKind": "output"});
            // The terminal event stays the last.
            let place = events.len().saturating_sub(open.run.progress.end.is_some().into());
            events.insert(place, Logged::new("replay.diverged", payload));
            open.run.progress.events += 1;
        }
        log_step(cx, &open.tenant, open.id, &mut open.run, &Step { first, events, ..recorded })?;
    }
    Ok(())
}

/// Refuses a branch that could still call a version that was withdrawn.
fn check_branch(rows: &Rows, open: &Open, from: u32) -> Result<(), Fault> {
    let run = &open.run;
    let is_ahead = |node: &&Node| {
        let state = run.progress.nodes.get(&node.id);
        from == 0
            || (run.progress.end.is_none()
                && state.is_none_or(|state| state.status.is_none() || state.wait.is_some() || state.turn.is_some()))
    };
    let ahead: Vec<_> = open.graph.nodes.iter().filter(is_ahead).filter_map(|node| node.agent.as_ref()).collect();
    let own = run.bindings.iter().filter(|binding| ahead.contains(&&binding.reference));
    let makes_children = |node: &Node| is_ahead(&node) && matches!(node.kind, Kind::SubWorkflow(_) | Kind::Dispatch(_));
    let childrens = run.progress.family_pins.iter().filter(|_| open.graph.nodes.iter().any(makes_children));
    own.chain(childrens)
        .try_for_each(|binding| check_callable(rows, &binding.agent_key(&open.tenant), &binding.choice.version))
}

fn check_callable(rows: &Rows, agent: &AgentKey, version: &Version) -> Result<(), Fault> {
    let Some(mut stored) = Agent::read(rows, agent)? else { return Ok(()) };
    let Some(deployment) = stored.versions.remove(version) else {
        let message =
            format!("a branch would call {} {version}, which was deleted; start a new run instead", agent.id());
        return Err(Error::new(Code::DeploymentStateConflict, message).into());
    };
    let state = match deployment.state {
        _ if deployment.standing.retired => "retired",
        state @ (State::Paused | State::RolledBack) => state.as_str(),
        _ => return Ok(()),
    };
    let message = format!("a branch would call {} {version}, which is {state}; start a new run instead", agent.id());
    Err(Error::new(Code::DeploymentStateConflict, message)
        .with("state", deployment.state.as_str())
        .with("transition", "branch")
        .into())
}
