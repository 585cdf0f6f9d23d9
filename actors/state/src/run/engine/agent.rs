//! Nodes that call an agent.

use pinion_schemas::{
    Selector,
    json::{Fields, Json},
    run::Failure,
    workflow::{Kind, Node},
};
use serde_json::json;

use super::{Engine, data, eval, node, remote, supervisor};
use crate::{
    event,
    event::Logged,
    run::record::{
        Plan,
        call::{CallFailure, Provenance},
        progress::{Awaited, Invocation, Served},
    },
};

pub(super) fn invoke<'a>(engine: &mut Engine<'a>, node: &'a Node, inputs: Fields) {
    let task_input = eval::eval_input(engine, node);
    let variables = &engine.run.progress.variables;
    let (input, unanswered) = match engine.run.plan {
        Plan::Invoke { .. } => (variables.field("input"), Json::NULL),
        Plan::Eval(_) => (task_input.unwrap_or_default(), Json::NULL),
        _ if node.inputs.is_empty() => (variables.clone().into(), json!({}).into()),
        _ => {
            let inputs = Json::from(inputs);
            (inputs.clone(), inputs)
        }
    };
    if open_call(engine, node, input) == Some(false) {
        close_invocation(engine, node, "completed");
        node::complete(engine, node, unanswered);
    }
}

/// Opens an invocation, and returns whether the pinned version has an endpoint to wait for. `None` means that the node
/// has failed.
pub(super) fn open_call<'a>(engine: &mut Engine<'a>, node: &'a Node, input: Json) -> Option<bool> {
    let index = take_binding(engine, node);
    let charged = data::charge(engine, &input)
        .and(index.ok_or_else(|| Failure::new("internal_error", "the node's agent was never pinned")));
    let index = charged.map_err(|failure| node::fail(engine, node, failure)).ok()?;
    let binding = &engine.run.bindings[index];
    let (id, callable) = (event::invocation_id(engine.label(), engine.run.progress.events), binding.callable);
    let (source, by_channel) = match engine.run.plan {
        Plan::Invoke { .. } | Plan::Eval(_) => ("run-api", true),
        _ => ("workflow-node", binding.reference.selector != Selector::Default),
    };
    let event =
        engine.emit(event::invocation_started(&node.id, &id, &binding.agent_id(), &binding.choice, by_channel, source));
    engine.state(node).invocation =
        Some(Invocation { binding: Some(index), ..Invocation::new(id, event, input, engine.now) });
    if callable {
        begin_attempt(engine, node);
    }
    Some(callable)
}

pub(super) fn begin_attempt(engine: &mut Engine, node: &Node) {
    restart_clock(engine, node);
    engine.wait(node, Awaited::Call, node.timeout_ms);
}

/// Restarts the timing of the node's call, so that the next request is a new attempt with its own trace span.
pub(super) fn restart_clock(engine: &mut Engine, node: &Node) {
    if let Some(call) = engine.run.progress.nodes.get_mut(&node.id).and_then(|state| state.invocation.as_mut()) {
        call.since = engine.now;
        call.task.iter_mut().for_each(|task| task.span = None);
    }
}

/// Makes the node's agent the run's current one.
pub(super) fn take_binding(engine: &mut Engine, node: &Node) -> Option<usize> {
    let index = engine.run.bindings.iter().position(|binding| Some(&binding.reference) == node.agent.as_ref())?;
    let to = engine.run.bindings[index].agent_id();
    let from = engine.run.progress.last_agent.replace(index).map(|last| engine.run.bindings[last].agent_id());
    if let Some(from) = from.filter(|from| *from != to && engine.graph.eval.is_none()) {
        engine.emit(Logged::new("agent.handoff", json!({"fromAgentId": from, "toAgentId": to})).on(&node.id));
    }
    Some(index)
}

pub(super) fn answered<'a>(
    engine: &mut Engine<'a>,
    node: &'a Node,
    result: &Result<Json, CallFailure>,
    provenance: Option<&Provenance>,
) {
    remote::negotiated(engine, Some(node), provenance.and_then(|told| told.negotiation.as_ref()));
    remote::stop_following(engine, node);
    eval::measure_task(engine, node, provenance);
    if result.is_ok() || provenance.is_some_and(|told| told.task_ended) {
        engine.state(node).invocation.iter_mut().for_each(|call| call.task = None);
    }
    match result {
        Ok(answer) if matches!(node.kind, Kind::Supervisor { .. }) => supervisor::read_decision(engine, node, answer),
        Ok(answer) => {
            close_invocation(engine, node, "completed");
            match node.kind {
                Kind::SubWorkflow(_) => remote::remote_child_ended(engine, node, answer),
                _ => node::complete(engine, node, answer.clone()),
            }
        }
        Err(failed) if failed.retryable => {
            node::retry_after_or_fail(engine, node, failed.failure.clone(), failed.retry_after_ms().unwrap_or(0));
        }
        Err(CallFailure { failure, .. }) => node::fail(engine, node, failure.clone()),
    }
    provenance.iter().flat_map(|told| &told.cause).for_each(|cause| remote::attribute_answer(engine, node, cause));
}

/// Ends the node's invocation, and records its latency and outcome for judging the agent.
pub(super) fn close_invocation(engine: &mut Engine, node: &Node, outcome: &str) {
    if let Some(&Invocation { binding: Some(index), began, .. }) = engine.state(node).invocation.as_ref() {
        let served = engine.run.progress.served.entry(index).or_insert(Served {
            first_began: began,
            slowest_ms: 0,
            failed: false,
        });
        served.slowest_ms = served.slowest_ms.max(engine.now.saturating_sub(began));
        served.failed |= outcome != "completed";
    }
    drop_invocation(engine, node, outcome);
}

/// Ends the node's invocation without counting it for or against the agent.
pub(super) fn drop_invocation(engine: &mut Engine, node: &Node, outcome: &str) {
    let Some(invocation) = engine.state(node).invocation.take() else { return };
    let outlives = matches!(&node.kind, Kind::SubWorkflow(config) if !config.propagate_cancellation);
    if let Some(task) = invocation.task.clone().filter(|_| !outlives) {
        engine.stepped.dismissed.extend(engine.run.target(engine.tenant, &invocation).map(|target| (target, task)));
    }
    let Some(agent) = invocation.binding.map(|index| engine.run.bindings[index].agent_id()) else { return };
    if outcome == "completed" {
        // The answer itself is on `node.completed`, where sensitive outputs are masked.
        engine.emit(
            Logged::new("agent.decided", json!({"agentId": agent, "decision": {"kind": "completed"}})).on(&node.id),
        );
    }
    engine.emit(event::invocation_completed(&node.id, &invocation.id, &agent, outcome));
}
