//! Calls to other hosts, and the long tasks that they may turn into.

use pinion_schemas::{
    federation::{HostRun, Negotiation},
    json, limits,
    run::{Failure, Status},
    workflow::{Gate, InterruptKind, Kind, Node, RemoteCall},
};
use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::{Engine, child::Ended};
use crate::{
    Task,
    run::{
        Logged, events,
        record::{Awaited, Invocation, Wait},
    },
};

/// How a run on another host ended, as the gateway reports it.
#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct RemoteChild {
    run_id: String,
    status: Status,
    error: Option<Failure>,
    outputs: Map<String, Value>,
    variables: Map<String, Value>,
}

impl<'a> Engine<'a> {
    /// It follows `node.started` at once, which is the event that the remote is given as its cause.
    pub(super) fn call_remote(&mut self, node: &'a Node, remote: RemoteCall, input: Value) {
        if let Err(failure) = self.charge(&input) {
            return self.fail(node, failure);
        }
        let event = self.run.progress.events - 1;
        let id = events::invocation_id(self.label(), event);
        self.state(node).invocation =
            Some(Invocation { remote: Some(remote), ..Invocation::new(id, event, input, self.now) });
        self.begin_attempt(node);
    }

    pub(super) fn progressed(&mut self, node: &'a Node, task: &Task) {
        let due = self.stop_following(node);
        if let Kind::SubWorkflow(config) = &node.kind
            && !config.wait_for_completion
        {
            self.state(node).invocation = None;
            return self.complete(
                node,
                json!({"childRunId": task.id, "childStatus": Status::Running, "childHost": config.host}),
            );
        }
        if let Some(call) = &mut self.state(node).invocation {
            (call.task, call.reply) = (Some(task.clone()), None);
        }
        match &task.prompt {
            Some(_) if self.run.progress.events > limits::RUN_EVENTS => {
                self.fail(node, Failure::new("loop_limit_exceeded", "the peer keeps asking for input"));
            }
            Some(prompt) => {
                let data = json!({"questions": [{"id": "answer", "question": prompt}]});
                self.ask(node, Gate::plain(InterruptKind::Clarification, data));
            }
            None => {
                self.wait(node, Awaited::Call, node.timeout_ms);
                self.state(node).wait.iter_mut().for_each(|wait| wait.due = due.or(wait.due));
            }
        }
    }

    /// A peer that moves on by itself withdraws its question. Returns the attempt's deadline, if that still holds.
    pub(super) fn stop_following(&mut self, node: &Node) -> Option<u64> {
        match self.state(node).wait.take()? {
            Wait { on: Awaited::Interrupt(interrupt), .. } => {
                self.close_interrupt(node, &interrupt, json!({"reason": "the peer no longer asks"}));
                self.state(node)
                    .invocation
                    .iter_mut()
                    .flat_map(|call| &mut call.task)
                    .for_each(|task| task.prompt = None);
                None
            }
            wait => wait.due,
        }
    }

    pub(super) fn pass_reply(&mut self, node: &'a Node, interrupt: &str, answers: &Value) {
        let reply = (interrupt.to_owned(), answers["answers"]["answer"].clone());
        self.state(node).invocation.iter_mut().for_each(|call| call.reply = Some(reply.clone()));
        self.begin_attempt(node);
    }

    pub(super) fn remote_child_ended(&mut self, node: &'a Node, answer: &Value) {
        match json::from_value("", answer) {
            Ok(RemoteChild { run_id, status, error, outputs, variables }) => {
                self.child_ended(
                    node,
                    &Ended { id: run_id, status, error: error.as_ref(), outputs: &outputs, variables: &variables },
                );
            }
            Err(error) => {
                self.fail(
                    node,
                    Failure::new("invalid_agent_answer", format!("the remote did not describe a run: {error}")),
                );
            }
        }
    }

    pub(super) fn negotiated(&mut self, node: Option<&Node>, negotiation: Option<&Negotiation>) {
        if let Some(negotiation) = negotiation {
            self.emit(Logged {
                node: node.map(|node| node.id.clone()),
                ..Logged::new("negotiation.decided", json!(negotiation))
            });
        }
    }

    /// Names the peer's event as the cause of those that take up its answer.
    pub(super) fn credit(&mut self, node: &Node, cause: &HostRun) {
        let takes_it_up = |event: &&mut Logged| {
            event.node.as_ref() == Some(&node.id)
                && ["agent.decided", "node.completed", "node.failed"].contains(&event.kind.as_str())
        };
        self.stepped.events.iter_mut().filter(takes_it_up).for_each(|event| event.set_outside_cause(cause));
    }
}
