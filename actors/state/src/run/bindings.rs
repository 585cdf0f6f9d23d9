//! Pins every agent that a new run will call.

use std::io;

use pinion_router::{Routes, SessionId, session_channel, unknown_agent};
use pinion_schemas::{AgentId, Code, Error, Principal, Reference, Selector, Tenant, WorkflowId, workflow::Graph};
use pinion_store::Rows;

use super::record::{Binding, Plan, Run};
use crate::{
    context::{Context, Fault},
    pin,
    pin::RunCounts,
    rows::tables,
    session::{Seat, Sessions},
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
    for index in 0..run.bindings.len() {
        let (earlier, pin) = (&run.bindings[..index], &run.bindings[index]);
        let is_new_draw = !pin.inherited
            && pin.choice.draw.is_some()
            && earlier.iter().all(|other| (other.agent_id(), &other.choice) != (pin.agent_id(), &pin.choice));
        let id = AgentId { owner: Some(pin.owner.clone()), name: pin.reference.agent.name.clone() };
        if is_new_draw && let Some(routes) = cx.replica.routes.find(tenant, &pin.owner, &id) {
            run.bindings[index].is_unit =
                pin::count_in_rollout(cx, counts, &routes, &pin.choice, run.routing_key.as_ref())?;
        }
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
    let (seat, may_be_unit) = match (wish, session_channel(reference)) {
        (Wish::Session(id), Some(channel)) => {
            let key = match (&run.routing_key, &id) {
                (Some(key), _) | (None, SessionId::Named(key)) => key.to_string(),
                (None, SessionId::Digest(digest)) => digest.to_string(),
            };
            let (sessions, drawn) = (Sessions { routes, channel: &channel }, routes.resolve(&reference.selector, &key));
            let Some(turn) = sessions.next_turn(cx, id, drawn.clone().ok())? else { return Ok(drawn.map(drop)?) };
            sessions.record(cx, &turn)?;
            run.session = Some(Box::new(turn.membership));
            (turn.seat, turn.may_be_unit)
        }
        _ => (Seat::new(routes, routes.primary(&reference.selector)?), false),
    };
    let is_unit = may_be_unit && pin::count_in_rollout(cx, counts, routes, &seat.choice, run.routing_key.as_ref())?;
    let callable = routes.callable.contains(&seat.choice.version);
    let binding = Binding::new(reference.clone(), &routes.agent, seat.choice, seat.revision, callable);
    run.bindings = vec![Binding { is_unit, ..binding }];
    Ok(())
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
