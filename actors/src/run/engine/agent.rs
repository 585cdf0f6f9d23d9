//! Nodes that call an agent.

use pinion_schemas::{
    Selector,
    run::Failure,
    workflow::{Kind, Node},
};
use serde_json::{Map, Value, json};

use super::Engine;
use crate::{
    CallFailure,
    run::{
        Logged, events,
        record::{Awaited, Invocation, Plan},
    },
};

impl<'a> Engine<'a> {
    pub(super) fn invoke(&mut self, node: &'a Node, inputs: Map<String, Value>) {
        let variables = &self.run.progress.variables;
        let (input, unanswered) = match self.run.plan {
            Plan::Invoke { .. } => (variables.get("input").cloned().unwrap_or_default(), Value::Null),
            _ if node.inputs.is_empty() => (variables.clone().into(), json!({})),
            _ => (inputs.clone().into(), inputs.into()),
        };
        if self.call(node, input) == Some(false) {
            self.close_invocation(node, "completed");
            self.complete(node, unanswered);
        }
    }

    /// Opens an invocation, and says whether the pinned version has an endpoint to wait for.
    /// Nothing means that the node has failed.
    pub(super) fn call(&mut self, node: &'a Node, input: Value) -> Option<bool> {
        let index = self.take_binding(node);
        let charged = self
            .charge(&input)
            .and(index.ok_or_else(|| Failure::new("internal_error", "the node's agent was never pinned")));
        let index = charged.map_err(|failure| self.fail(node, failure)).ok()?;
        let binding = &self.run.bindings[index];
        let (id, callable) = (events::invocation_id(self.label(), self.run.progress.events), binding.callable);
        let (source, by_channel) = match self.run.plan {
            Plan::Invoke { .. } => ("run-api", true),
            _ => ("workflow-node", binding.reference.selector != Selector::Default),
        };
        self.emit(events::invocation_started(&node.id, &id, &binding.agent_id(), &binding.choice, by_channel, source));
        self.state(node).invocation = Some(Invocation { id, key: None, binding: index, input });
        if callable {
            self.wait(node, Awaited::Call, node.timeout_ms);
        }
        Some(callable)
    }

    /// Makes the node's agent the run's current one.
    pub(super) fn take_binding(&mut self, node: &Node) -> Option<usize> {
        let index = self.run.bindings.iter().position(|binding| Some(&binding.reference) == node.agent.as_ref())?;
        let to = self.run.bindings[index].agent_id();
        let from = self.run.progress.last_agent.replace(index).map(|last| self.run.bindings[last].agent_id());
        if let Some(from) = from.filter(|from| *from != to) {
            self.emit(Logged::new("agent.handoff", json!({"fromAgentId": from, "toAgentId": to})).on(&node.id));
        }
        Some(index)
    }

    pub(super) fn answered(&mut self, node: &'a Node, result: &Result<Value, CallFailure>) {
        self.state(node).wait = None;
        match result {
            Ok(answer) if matches!(node.kind, Kind::Supervisor { .. }) => self.read_decision(node, answer),
            Ok(answer) => {
                self.close_invocation(node, "completed");
                self.complete(node, answer.clone());
            }
            Err(CallFailure { failure, retryable: true }) => self.retry_or_fail(node, failure.clone()),
            Err(CallFailure { failure, .. }) => self.fail(node, failure.clone()),
        }
    }

    pub(super) fn close_invocation(&mut self, node: &Node, outcome: &str) {
        let Some(invocation) = self.state(node).invocation.take() else { return };
        let agent = self.run.bindings[invocation.binding].agent_id();
        if outcome == "completed" {
            // The answer itself is on `node.completed`, where sensitive outputs are masked.
            self.emit(
                Logged::new("agent.decided", json!({"agentId": agent, "decision": {"kind": "completed"}})).on(&node.id),
            );
        }
        self.emit(events::invocation_completed(&node.id, &invocation.id, &agent, outcome));
    }
}
