//! The life of one node: start, attempts, and end.

use pinion_schemas::{
    Error,
    json::{Fields, Json, JsonObject},
    limits,
    run::{Failure, NodeStatus},
    workflow::{CONFIG_INPUT, Kind, Node},
};
use serde_json::{Value, json};

use super::{Engine, agent, child, data, eval, gate, remote, schedule, supervisor};
use crate::{
    event,
    event::Logged,
    run::record::progress::{Awaited, NodeRun},
};

const LONGEST_BACKOFF_MS: u64 = 30_000;

pub(super) fn begin<'a>(engine: &mut Engine<'a>, node: &'a Node) {
    let asked = engine.setting("recursionLimit").and_then(Value::as_u64);
    let limit = asked.unwrap_or(u64::MAX).min(limits::NODE_EXECUTIONS.into());
    let observed = u64::from(engine.run.progress.executions) + 1;
    if observed > limit {
        engine.emit(Logged::new(
            "cap.breached",
            json!({"kind": "node-executions", "limit": limit, "observed": observed}),
        ));
        return engine.fail_run(
            Failure::new("recursion_limit_exceeded", format!("a run may execute at most {limit} nodes")),
            None,
        );
    }
    engine.run.progress.executions += 1;
    let state = engine.state(node);
    *state = NodeRun {
        status: Some(NodeStatus::Running),
        visits: state.visits + 1,
        asked: state.asked,
        ..NodeRun::default()
    };
    engine.emit(event::node_started(&node.id, &node.type_id));
    attempt(engine, node);
}

/// Takes out the input that is the node's configuration, if it has one.
fn with_late_config(node: &Node, inputs: Fields) -> Result<(Fields, Option<Kind>), Error> {
    let Some(config) = inputs.get(CONFIG_INPUT).filter(|_| node.is_configured_late()) else {
        return Ok((inputs, None));
    };
    let kind = node.configured(&*config.parse_within(limits::BODY_BYTES)?)?;
    let mut rest = Fields::default();
    for (port, _) in node.inputs.iter().filter(|(port, _)| port != CONFIG_INPUT) {
        inputs.get(port).into_iter().for_each(|value| rest.insert(port, value.clone()));
    }
    Ok((rest, Some(kind)))
}

fn attempt<'a>(engine: &mut Engine<'a>, node: &'a Node) {
    if engine.state(node).invocation.is_some() {
        return agent::begin_attempt(engine, node);
    }
    let inputs = match data::inputs_of(engine, node) {
        Ok(inputs) => inputs,
        Err(failure) => return fail(engine, node, failure),
    };
    let (inputs, late) = match with_late_config(node, inputs) {
        Ok(both) => both,
        Err(why) => return fail(engine, node, Failure::new("node_config_invalid", why.message)),
    };
    match late.as_ref().unwrap_or(&node.kind) {
        Kind::Noop => complete(engine, node, json!({})),
        Kind::Identity => complete(engine, node, inputs),
        Kind::Agent => agent::invoke(engine, node, inputs),
        Kind::Delay { configured_ms } => {
            let given =
                inputs.get("delayMs").map(|ms| ms.shallow().as_f64().filter(|ms| *ms >= 0.0).map(|ms| ms as u64));
            match given.unwrap_or(*configured_ms) {
                Some(ms) => engine.wait(node, Awaited::Delay, Some(ms)),
                None => fail(
                    engine,
                    node,
                    Failure::new(
                        "node_config_invalid",
                        "a delay needs the input delayMs or the setting durationMs, of 0 or more",
                    ),
                ),
            }
        }
        Kind::Fail(failure) => retry_or_fail(engine, node, failure.clone()),
        Kind::Gate(gate) => gate::ask(engine, node, gate.clone()),
        Kind::SubWorkflow(config) => {
            child::start_child(engine, node, &config.workflow_id, &config.input_mapping, inputs)
        }
        Kind::Supervisor { script, .. } => supervisor::supervise(engine, node, script, inputs),
        Kind::Dispatch(config) => supervisor::dispatch(engine, node, config),
        Kind::Remote { call, arguments } => {
            let variables = || node.inputs.is_empty().then(|| engine.run.progress.variables.clone());
            let mut input = arguments.clone().map(JsonObject::from).or_else(variables).unwrap_or_default();
            input.extend(inputs);
            remote::call_remote(engine, node, call.clone(), input.into());
        }
    }
}

pub(super) fn due<'a>(engine: &mut Engine<'a>, node: &'a Node) {
    match stop_waiting(engine, node) {
        Some(Awaited::Delay) => complete(engine, node, json!({})),
        Some(Awaited::Retry) => attempt(engine, node),
        Some(Awaited::Interrupt(interrupt)) => gate::expire(engine, node, &interrupt),
        _ => {
            let failure = Failure::new(
                "run_timeout",
                format!("the node did not finish within {} ms", node.timeout_ms.unwrap_or_default()),
            );
            if matches!(node.kind, Kind::Dispatch(_)) {
                fail(engine, node, failure)
            } else {
                retry_or_fail(engine, node, failure)
            }
        }
    }
}

/// Gives up on what the node was waiting for, and returns that.
pub(super) fn stop_waiting(engine: &mut Engine, node: &Node) -> Option<Awaited> {
    let awaited = engine.state(node).wait.take()?.on;
    let outlives = matches!(&node.kind, Kind::SubWorkflow(config) if !config.propagate_cancellation);
    if let Awaited::Child { child: Some(child), .. } = awaited
        && !outlives
    {
        engine.stepped.abandoned.push(child);
    }
    Some(awaited)
}

pub(super) fn complete<'a>(engine: &mut Engine<'a>, node: &'a Node, output: impl Into<Json>) {
    let output = output.into();
    if let Err(failure) = data::charge(engine, &output) {
        return fail(engine, node, failure);
    }
    engine.emit(event::node_completed(&node.id, data::as_outputs(engine.run, node, &output, true)));
    let state = engine.state(node);
    (state.status, state.wait, state.output) = (Some(NodeStatus::Completed), None, output);
    eval::score_task(engine, node, true);
}

pub(super) fn retry_or_fail<'a>(engine: &mut Engine<'a>, node: &'a Node, failure: Failure) {
    retry_after_or_fail(engine, node, failure, 0);
}

/// `asked_ms` is the wait that the agent asked for.
pub(super) fn retry_after_or_fail<'a>(engine: &mut Engine<'a>, node: &'a Node, mut failure: Failure, asked_ms: u64) {
    let retries = engine.state(node).attempt;
    if retries >= node.retries {
        return fail(engine, node, failure);
    }
    let left = engine.run.progress.deadline.map_or(limits::RETRY_AFTER_MS, |at| at.saturating_sub(engine.now));
    if asked_ms > left {
        let (asked, left) = (asked_ms.div_ceil(1_000), left / 1_000);
        failure.message += &format!("; its Retry-After asks for {asked} s, and the run can wait only {left} s");
        return fail(engine, node, failure);
    }
    let backoff = node.first_retry_ms.saturating_mul(1 << retries).min(LONGEST_BACKOFF_MS.max(node.first_retry_ms));
    let delay = backoff.max(asked_ms);
    engine.state(node).attempt += 1;
    engine.emit(Logged::of_node(
        "node.retried",
        &node.id,
        json!({"attempt": retries + 1, "delayMs": delay, "lastError": failure}),
    ));
    engine.wait(node, Awaited::Retry, Some(delay));
}

/// Fails the run too, unless a node after this one may handle the failure.
pub(super) fn fail<'a>(engine: &mut Engine<'a>, node: &'a Node, failure: Failure) {
    mark_failed(engine, node, &failure);
    if !eval::score_task(engine, node, false) && schedule::handlers(engine, node).next().is_none() {
        engine.fail_run(failure, Some(&node.id));
    }
}

pub(super) fn mark_failed(engine: &mut Engine, node: &Node, failure: &Failure) {
    stop_waiting(engine, node);
    agent::close_invocation(engine, node, "failed");
    supervisor::leave_loop(engine, node);
    let state = engine.state(node);
    (state.status, state.error, state.output) =
        (Some(NodeStatus::Failed), Some(failure.clone()), json!({"error": failure}).into());
    let attempts = state.attempt + 1;
    engine.emit(event::node_failed(&node.id, failure, attempts));
}
