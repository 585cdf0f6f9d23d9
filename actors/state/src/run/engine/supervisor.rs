//! The supervisor and dispatch loop: decide, run the workers, and decide again.

use pinion_schemas::{
    RunId, WorkflowId,
    json::{Fields, Json, JsonObject},
    limits,
    run::Failure,
    workflow::{Decision, Dispatch, Gate, InterruptKind, Kind, Node},
};
use serde_json::{Value, json};

use super::{Engine, agent, child, child::Ended, data, gate, node};
use crate::{event::Logged, run::record::progress::Turn};

/// A decision with less confidence than this needs approval. OpenWOP sets the value, and a run may raise it.
const CONFIDENCE_FLOOR: f64 = 0.5;

fn partner_of<'a>(engine: &Engine<'a>, node: &Node) -> Option<&'a Node> {
    node.partner.map(|index| &engine.graph.nodes[index])
}

/// The turn that the dispatch node `node` is carrying out.
fn turn_of<'e>(engine: &'e mut Engine, node: &Node) -> Option<&'e mut Turn> {
    let supervisor = partner_of(engine, node)?;
    engine.state(supervisor).turn.as_mut()
}

pub(super) fn supervise<'a>(engine: &mut Engine<'a>, node: &'a Node, script: &[Decision], inputs: Fields) {
    let iteration = engine.state(node).visits;
    let limit = loop_limit(engine, node);
    if u64::from(iteration) > limit {
        engine.emit(
            Logged::new("cap.breached", json!({"kind": "loop-iterations", "limit": limit, "observed": iteration}))
                .on(&node.id),
        );
        return node::fail(
            engine,
            node,
            Failure::new("loop_limit_exceeded", format!("the supervisor may take at most {limit} turns")),
        );
    }
    if !script.is_empty() {
        agent::take_binding(engine, node);
        let last = Decision::Terminate { reason: Some("the script has ended".to_owned()), confidence: None };
        return decide(engine, node, script.get(iteration as usize - 1).cloned().unwrap_or(last));
    }
    let previous = partner_of(engine, node)
        .and_then(|dispatch| engine.run.progress.nodes.get(&dispatch.id))
        .map(|state| state.output.clone());
    let input = Json::of([
        ("iteration", json!(iteration).into()),
        ("inputs", inputs.into()),
        ("variables", engine.run.progress.variables.clone().into()),
        ("previous", previous.unwrap_or_default()),
    ]);
    if agent::open_call(engine, node, input) == Some(false) {
        node::fail(
            engine,
            node,
            Failure::new("node_config_invalid", "the supervisor's agent has no endpoint to ask for a decision"),
        );
    }
}

fn loop_limit(engine: &Engine, node: &Node) -> u64 {
    let cap = partner_of(engine, node).and_then(|dispatch| match &dispatch.kind {
        Kind::Dispatch(config) => config.iteration_cap,
        _ => None,
    });
    let set = [cap, engine.graph.loop_limit].into_iter().flatten().map(u64::from);
    set.chain(engine.setting("maxLoopIterations").and_then(Value::as_u64))
        .min()
        .unwrap_or(limits::LOOP_ITERATIONS_DEFAULT.into())
}

pub(super) fn read_decision<'a>(engine: &mut Engine<'a>, node: &'a Node, answer: &Json) {
    match Decision::read(answer) {
        Ok(decision) => {
            agent::close_invocation(engine, node, "completed");
            decide(engine, node, decision);
        }
        Err(error) => node::fail(
            engine,
            node,
            Failure::new("invalid_decision", format!("the agent's answer is not a decision: {error}")),
        ),
    }
}

fn decide<'a>(engine: &mut Engine<'a>, node: &'a Node, decision: Decision) {
    let Kind::Supervisor { agent_id, .. } = &node.kind else { return };
    let decided = engine
        .emit(Logged::new("orchestrator.decided", json!({"agentId": agent_id, "decision": decision})).on(&node.id));
    engine.state(node).turn = Some(Turn { decision: decision.clone(), decided, chained: decided, results: Vec::new() });
    let floor = engine.setting("escalationThreshold").and_then(Value::as_f64).unwrap_or_default().max(CONFIDENCE_FLOOR);
    let Some(confidence) = decision.confidence().filter(|confidence| *confidence < floor) else {
        return act_on_decision(engine, node);
    };
    let escalated = json!({
        "confidence": confidence, "floor": floor, "escalationKind": "escalate", "parentRunId": engine.label(),
        "workerId": decision.workers().first(), "originalDecision": decision,
    });
    engine.emit(Logged::new("workflow-chain.confidence-escalated", escalated).on(&node.id).caused_by(decided));
    let data = json!({
        "artifactId": node.id, "artifactType": "orchestrator-decision", "artifactData": decision, "actions": ["accept", "reject"],
        "title": format!("Act on a decision made with confidence {confidence}?"),
    });
    gate::ask(engine, node, Gate::plain(InterruptKind::Approval, data));
}

pub(super) fn act_on_decision<'a>(engine: &mut Engine<'a>, node: &'a Node) {
    let state = engine.state(node);
    let output = json!({"decision": state.turn.as_ref().map(|turn| &turn.decision)});
    state.turn.take_if(|_| node.partner.is_none());
    node::complete(engine, node, output);
}

pub(super) fn dispatch<'a>(engine: &mut Engine<'a>, node: &'a Node, config: &Dispatch) {
    match turn_of(engine, node).map(|turn| turn.decision.clone()) {
        Some(Decision::AskUser { prompt }) => {
            let data = json!({"questions": [{"id": "answer", "question": prompt}]});
            gate::ask(engine, node, Gate::plain(InterruptKind::Clarification, data));
        }
        Some(Decision::NextWorker { next_worker_ids, .. }) if next_worker_ids.len() > 1 && config.rejects_fan_out() => {
            node::fail(
                engine,
                node,
                Failure::new(
                    "fan_out_unsupported",
                    "the decision names several workers, and fanOutPolicy is \"reject\"",
                ),
            );
        }
        Some(Decision::NextWorker { .. }) => next_worker(engine, node, config),
        last => {
            leave_loop(engine, node);
            node::complete(engine, node, json!({"decision": last}));
        }
    }
}

fn current_worker(engine: &mut Engine, node: &Node) -> Option<WorkflowId> {
    turn_of(engine, node).and_then(|turn| turn.decision.workers().get(turn.results.len()).cloned())
}

fn next_worker<'a>(engine: &mut Engine<'a>, node: &'a Node, config: &Dispatch) {
    let Some(worker) = current_worker(engine, node) else {
        let workers = turn_of(engine, node).map(|turn| std::mem::take(&mut turn.results));
        return end_turn(engine, node, Json::of([("workers", workers.map(Json::array).unwrap_or_default())]));
    };
    // Count each worker as a node execution. Otherwise a long script could start any number of them.
    engine.run.progress.executions += 1;
    turn_of(engine, node).into_iter().for_each(|turn| turn.chained = turn.decided);
    chain(engine, node, "dispatch.began", json!({}));
    child::start_child(engine, node, &worker, config.inputs_of(&worker), Fields::default());
}

/// Logs a `workflow-chain.event` for the current worker, caused by that worker's previous event.
fn chain(engine: &mut Engine, node: &Node, phase: &str, mut payload: Value) {
    (payload["phase"], payload["workerId"], payload["parentRunId"]) =
        (json!(phase), json!(current_worker(engine, node)), json!(engine.label()));
    let sequence = engine.run.progress.events;
    let Some(cause) = turn_of(engine, node).map(|turn| std::mem::replace(&mut turn.chained, sequence)) else { return };
    engine.emit(Logged::new("workflow-chain.event", payload).on(&node.id).caused_by(cause));
}

pub(super) fn worker_started<'a>(
    engine: &mut Engine<'a>,
    node: &'a Node,
    config: &Dispatch,
    result: &Result<RunId, Failure>,
) {
    match result {
        Ok(child) => chain(engine, node, "dispatch.succeeded", json!({"childRunId": child})),
        Err(failure) => {
            chain(engine, node, "dispatch.failed", json!({"error": failure}));
            engine.state(node).wait = None;
            record_worker(engine, node, config, json!({"status": "failed", "error": failure}), None);
        }
    }
}

pub(super) fn worker_ended<'a>(engine: &mut Engine<'a>, node: &'a Node, config: &Dispatch, child: &Ended) {
    let Some(worker) = current_worker(engine, node) else { return };
    let failure = child.failure();
    chain(engine, node, &format!("child.{}", child.status), json!({"childRunId": child.id, "error": failure}));
    let mapping = config.outputs_of(&worker);
    match child::harvest(engine, mapping, child) {
        Ok(keys) if failure.is_none() && !mapping.is_empty() => {
            chain(engine, node, "output.harvested", json!({"childRunId": child.id, "harvestedKeys": keys}));
        }
        Ok(_) => {}
        Err(failure) => return node::fail(engine, node, failure),
    }
    let dispatched = json!({"childRunId": child.id, "childWorkflowId": worker, "childStatus": child.status});
    engine.emit(Logged::new("node.dispatched", dispatched).on(&node.id));
    record_worker(
        engine,
        node,
        config,
        json!({"runId": child.id, "status": child.status, "error": failure}),
        Some(child.outputs),
    );
}

/// A failed worker does not end the loop: the supervisor is told, and decides.
fn record_worker<'a>(
    engine: &mut Engine<'a>,
    node: &'a Node,
    config: &Dispatch,
    mut result: Value,
    outputs: Option<&JsonObject>,
) {
    result["workflowId"] = json!(current_worker(engine, node));
    let mut result = Json::from(result);
    outputs.into_iter().for_each(|outputs| result.set("outputs", outputs.clone()));
    if let Err(failure) = data::charge(engine, &result) {
        return node::fail(engine, node, failure);
    }
    turn_of(engine, node).into_iter().for_each(|turn| turn.results.push(result.clone()));
    next_worker(engine, node, config);
}

/// Completes the dispatch node, then resets it and its supervisor to not started. So the loop runs again, and nothing
/// after it runs yet.
pub(super) fn end_turn<'a>(engine: &mut Engine<'a>, node: &'a Node, output: Json) {
    node::complete(engine, node, output);
    if let Some(supervisor) = partner_of(engine, node).filter(|_| engine.state(node).error.is_none()) {
        engine.state(node).status = None;
        let state = engine.state(supervisor);
        (state.status, state.turn) = (None, None);
    }
}

/// Lets the nodes that follow the loop go on.
pub(super) fn leave_loop(engine: &mut Engine, node: &Node) {
    for member in [Some(node), partner_of(engine, node)].into_iter().flatten() {
        engine.run.progress.nodes.get_mut(&member.id).into_iter().for_each(|state| state.turn = None);
    }
}
