//! Pins every agent that a new run will call.

use std::io;

use pinion_router::{Routes, SessionId, session_channel, unknown_agent};
use pinion_schemas::{
    AgentId, Code, Error, Principal, Reference, Selector, Tenant, WorkflowId, trace::span_id, workflow::Graph,
};
use pinion_store::Rows;

use super::record::{Binding, Plan, Run};
use crate::{
    context::{Context, Fault},
    pin,
    pin::{Entrant, RunCounts},
    rows::tables,
    session::{Seat, Sessions, Visit, key_hash},
    workflow,
    workflow::Workflow,
};

/// Counts a new run in each rollout whose canary it was drawn against.
pub(super) fn count_in_rollouts(
    cx: &mut Context,
    counts: &mut RunCounts,
    tenant: &Tenant,
    run: &mut Run,
) -> io::Result<()> {
    let key = run.routing_key.as_ref().map(|key| key_hash(&cx.meta, key));
    for index in 0..run.bindings.len() {
        let (earlier, pin) = (&run.bindings[..index], &run.bindings[index]);
        let is_new_draw = !pin.inherited
            && pin.choice.draw.is_some()
            && earlier.iter().all(|other| (other.agent_id(), &other.choice) != (pin.agent_id(), &pin.choice));
        let id = AgentId { owner: Some(pin.owner.clone()), name: pin.reference.agent.name.clone() };
        if is_new_draw && let Some(routes) = cx.replica.routes.find(tenant, &pin.owner, &id) {
            enter(cx, counts, &routes, run, index, (key, Visit::New))?;
        }
    }
    Ok(())
}

fn enter(
    cx: &mut Context,
    counts: &mut RunCounts,
    routes: &Routes,
    run: &mut Run,
    index: usize,
    (key, visit): (Option<u128>, Visit),
) -> io::Result<()> {
    let pin = &mut run.bindings[index];
    let dice = pin.callable.then(|| span_id(run.eras[0].label, "aside", index as u64));
    let counted = pin::count_in_rollout(cx, counts, routes, Entrant { choice: &pin.choice, key, visit, dice })?;
    (pin.is_unit, pin.is_later, pin.is_earlier) = (counted.is_first, counted.is_later, visit == Visit::Earlier);
    if counted.asides.is_some() {
        run.progress.observed.entry(index).or_default().asides = counted.asides;
    }
    Ok(())
}

/// What decides an invocation's version beside the draw.
pub(super) enum Wish {
    Session(SessionId),
    Primary,
}

/// Pins the one agent of an invocation as `wish` says, and counts the run in its rollout.
pub(super) fn pin_by_wish(
    cx: &mut Context,
    counts: &mut RunCounts,
    routes: &Routes,
    reference: &Reference,
    run: &mut Run,
    wish: Wish,
) -> Result<(), Fault> {
    let (seat, key, visit) = match (wish, session_channel(reference)) {
        (Wish::Session(id), Some(channel)) => {
            let key = match (&run.routing_key, &id) {
                (Some(key), _) | (None, SessionId::Named(key)) => key.to_string(),
                (None, SessionId::Digest(digest)) => digest.to_string(),
            };
            let (sessions, drawn) = (Sessions { routes, channel: &channel }, routes.resolve(&reference.selector, &key));
            let hashed = run.routing_key.as_ref().map(|key| key_hash(&cx.meta, key));
            let Some(turn) = sessions.next_turn(cx, id, drawn.clone().ok(), hashed)? else {
                return Ok(drawn.map(drop)?);
            };
            sessions.record(cx, &turn)?;
            let key = turn.seat.choice.draw.map(|_| turn.key());
            run.session = Some(Box::new(turn.membership));
            (turn.seat, key, turn.visit)
        }
        _ => (Seat::new(routes, routes.primary(&reference.selector)?), None, Visit::New),
    };
    let callable = routes.callable.contains(&seat.choice.version);
    let binding = Binding::new(reference.clone(), &routes.agent, seat.choice, seat.revision, callable);
    run.bindings = vec![Binding { key, ..binding }];
    Ok(enter(cx, counts, routes, run, 0, (key, visit))?)
}

/// The plan for a stored workflow, and its owner, in whose namespace its agents are looked up.
pub(super) fn plan_of(rows: &Rows, tenant: &Tenant, id: WorkflowId) -> Result<(Plan, Principal), Fault> {
    let unknown = || Error::invalid("workflowId", workflow::unknown_workflow(&id)).with("reason", "unknown_workflow");
    let Workflow { summary, digest, .. } = rows.read(&tables::workflow(tenant, &id))?.ok_or_else(unknown)?;
    Ok((Plan::Workflow { id, digest }, summary.owner))
}

/// Pins every agent that the graph names, with one draw for each agent and channel.
///
/// The draw is made here and not by the router, because its key can be the run's id, which
/// apply gives out. The routes are therefore never stale.
pub(super) fn pin_agents(
    cx: &Context,
    tenant: &Tenant,
    namespace: &Principal,
    graph: &Graph,
    run: &Run,
    inherited: &[Binding],
) -> Result<Vec<Binding>, Error> {
    let root = run.parent.as_ref().map_or(run.eras[0].label, |parent| parent.root);
    let key = run.routing_key.as_ref().map_or_else(|| root.to_string(), ToString::to_string);
    let mut bindings: Vec<Binding> = Vec::new();
    for (node, reference) in
        graph.nodes.iter().filter(|node| !node.disabled).filter_map(|node| Some((node, node.agent.as_ref()?)))
    {
        if bindings.iter().any(|binding| binding.reference == *reference) {
            continue;
        }
        let bind = || {
            let routes = cx
                .replica
                .routes
                .find(tenant, namespace, &reference.agent)
                .filter(|routes| matches!(run.plan, Plan::Invoke { .. }) || routes.is_open_to(namespace))
                .ok_or_else(|| unknown_agent(&reference.agent))?;
            let same = |pin: &&Binding| {
                pin.agent_key(tenant) == routes.agent
                    && match &reference.selector {
                        Selector::Exact(version) => pin.choice.version == *version,
                        by_channel => pin.choice.channel == by_channel.channel(),
                    }
            };
            if let Some(pin) = inherited.iter().find(same) {
                let choice = match reference.selector {
                    Selector::Exact(_) => pinion_router::Choice { channel: None, draw: None, ..pin.choice.clone() },
                    _ => pin.choice.clone(),
                };
                return Ok(Binding {
                    reference: reference.clone(),
                    choice,
                    inherited: true,
                    is_unit: false,
                    is_later: false,
                    ..pin.clone()
                });
            }
            let choice = routes.resolve(&reference.selector, &key)?;
            let callable = routes.callable.contains(&choice.version);
            Ok(Binding::new(reference.clone(), &routes.agent, choice, routes.revision, callable))
        };
        bindings.push(bind().map_err(|error: Error| match run.plan {
            Plan::Invoke { .. } => error,
            _ => {
                let reason = "no_active_deployment";
                Error::new(Code::ValidationError, format!("node {:?}: {error}", node.id))
                    .with("nodeId", node.id.as_str())
                    .with("reason", reason)
            }
        })?);
    }
    Ok(bindings)
}
