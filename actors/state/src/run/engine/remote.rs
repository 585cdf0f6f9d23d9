//! Calls to other hosts, and the long tasks that they may turn into.

use pinion_schemas::{
    federation::{HostRun, Negotiation},
    json,
    json::Json,
    limits,
    run::{Failure, Status},
    workflow::{Gate, InterruptKind, Kind, Node, RemoteCall},
};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::{Engine, agent, child, child::Ended, data, gate, node};
use crate::{
    event,
    event::Logged,
    run::record::{
        call::Task,
        progress::{Awaited, Invocation, Wait},
    },
};

/// How a run on another host ended, as the gateway reports it.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct RemoteChild {
    run_id: String,
    status: Status,
    error: Option<Failure>,
    /// Only their type is read here.
    #[serde(rename = "outputs")]
    _outputs: Map<String, Value>,
    #[serde(rename = "variables")]
    _variables: Map<String, Value>,
}

/// Opens a call to another host. The last event, normally `node.started`, is given to the remote as the call's cause.
pub(super) fn call_remote<'a>(engine: &mut Engine<'a>, node: &'a Node, remote: RemoteCall, input: Json) {
    if let Err(failure) = data::charge(engine, &input) {
        return node::fail(engine, node, failure);
    }
    let event = engine.run.progress.events - 1;
    let id = event::invocation_id(engine.label(), event);
    engine.state(node).invocation =
        Some(Invocation { remote: Some(remote), ..Invocation::new(id, event, input, engine.now) });
    agent::begin_attempt(engine, node);
}

pub(super) fn progressed<'a>(engine: &mut Engine<'a>, node: &'a Node, task: &Task) {
    let due = stop_following(engine, node);
    if let Kind::SubWorkflow(config) = &node.kind
        && !config.wait_for_completion
    {
        engine.state(node).invocation = None;
        return node::complete(
            engine,
            node,
            json!({"childRunId": task.id, "childStatus": Status::Running, "childHost": config.host}),
        );
    }
    if let Some(call) = &mut engine.state(node).invocation {
        (call.task, call.reply) = (Some(task.clone()), None);
    }
    match &task.prompt {
        Some(_) if engine.run.progress.events > limits::RUN_EVENTS => {
            node::fail(engine, node, Failure::new("loop_limit_exceeded", "the peer keeps asking for input"));
        }
        Some(prompt) => {
            let data = json!({"questions": [{"id": "answer", "question": prompt}]});
            gate::ask(engine, node, Gate::plain(InterruptKind::Clarification, data));
        }
        None => {
            engine.wait(node, Awaited::Call, node.timeout_ms);
            engine.state(node).wait.iter_mut().for_each(|wait| wait.due = due.or(wait.due));
        }
    }
}

/// Ends the node's wait because the peer has reported something. If the peer had asked a question, that is withdrawn.
/// Otherwise returns the attempt's deadline, which still applies.
pub(super) fn stop_following(engine: &mut Engine, node: &Node) -> Option<u64> {
    match engine.state(node).wait.take()? {
        Wait { on: Awaited::Interrupt(interrupt), .. } => {
            gate::close_interrupt(
                engine,
                node,
                &interrupt,
                (json!({"reason": "the peer no longer asks"}), &Json::NULL),
            );
            engine
                .state(node)
                .invocation
                .iter_mut()
                .flat_map(|call| &mut call.task)
                .for_each(|task| task.prompt = None);
            None
        }
        wait => wait.due,
    }
}

pub(super) fn pass_reply<'a>(engine: &mut Engine<'a>, node: &'a Node, interrupt: &str, answers: &Json) {
    let reply = (interrupt.to_owned(), answers.field("answers").field("answer"));
    engine.state(node).invocation.iter_mut().for_each(|call| call.reply = Some(reply.clone()));
    agent::begin_attempt(engine, node);
}

pub(super) fn remote_child_ended<'a>(engine: &mut Engine<'a>, node: &'a Node, answer: &Json) {
    let (rest, data) = answer.clone().take_out(["outputs", "variables"]);
    let [outputs, variables] = data.map(|data| data.and_then(|data| data.as_object()).unwrap_or_default());
    match json::from_value("", &rest.into_value()) {
        Ok(RemoteChild { run_id, status, error, .. }) => {
            child::child_ended(
                engine,
                node,
                &Ended { id: run_id, status, error: error.as_ref(), outputs: &outputs, variables: &variables },
            );
        }
        Err(error) => {
            node::fail(
                engine,
                node,
                Failure::new("invalid_agent_answer", format!("the remote did not describe a run: {error}")),
            );
        }
    }
}

pub(super) fn negotiated(engine: &mut Engine, node: Option<&Node>, negotiation: Option<&Negotiation>) {
    if let Some(negotiation) = negotiation {
        engine.emit(Logged {
            node: node.map(|node| node.id.clone()),
            ..Logged::new("negotiation.decided", json!(negotiation))
        });
    }
}

/// Marks the peer's event as the cause of this step's events that record its answer.
pub(super) fn attribute_answer(engine: &mut Engine, node: &Node, cause: &HostRun) {
    let takes_it_up = |event: &&mut Logged| {
        event.node.as_ref() == Some(&node.id)
            && ["agent.decided", "node.completed", "node.failed"].contains(&event.kind.as_str())
    };
    engine.stepped.events.iter_mut().filter(takes_it_up).for_each(|event| event.set_outside_cause(cause));
}
