//! Nodes that call an agent.

use pinion_schemas::{
    Selector,
    run::Failure,
    workflow::{Kind, Node},
};
use serde_json::{Map, Value, json};

use super::Engine;
use crate::{
    CallFailure, Provenance,
    run::{
        Logged, events,
        record::{Awaited, Invocation, Plan, Served},
    },
};

impl<'a> Engine<'a> {
    pub(super) fn invoke(&mut self, node: &'a Node, inputs: Map<String, Value>) {
        let task_input = self.eval_input(node);
        let variables = &self.run.progress.variables;
        let (input, unanswered) = match self.run.plan {
            Plan::Invoke { .. } => (variables.get("input").cloned().unwrap_or_default(), Value::Null),
            Plan::Eval(_) => (task_input.unwrap_or_default(), Value::Null),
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
            Plan::Invoke { .. } | Plan::Eval(_) => ("run-api", true),
            _ => ("workflow-node", binding.reference.selector != Selector::Default),
        };
        let event = self.emit(events::invocation_started(
            &node.id,
            &id,
            &binding.agent_id(),
            &binding.choice,
            by_channel,
            source,
        ));
        self.state(node).invocation =
            Some(Invocation { binding: Some(index), ..Invocation::new(id, event, input, self.now) });
        if callable {
            self.begin_attempt(node);
        }
        Some(callable)
    }

    pub(super) fn begin_attempt(&mut self, node: &Node) {
        self.restart_clock(node);
        self.wait(node, Awaited::Call, node.timeout_ms);
    }

    /// What is sent next is a new attempt, with a span of its own.
    pub(super) fn restart_clock(&mut self, node: &Node) {
        if let Some(call) = self.run.progress.nodes.get_mut(&node.id).and_then(|state| state.invocation.as_mut()) {
            call.since = self.now;
            call.task.iter_mut().for_each(|task| task.span = None);
        }
    }

    /// Makes the node's agent the run's current one.
    pub(super) fn take_binding(&mut self, node: &Node) -> Option<usize> {
        let index = self.run.bindings.iter().position(|binding| Some(&binding.reference) == node.agent.as_ref())?;
        let to = self.run.bindings[index].agent_id();
        let from = self.run.progress.last_agent.replace(index).map(|last| self.run.bindings[last].agent_id());
        if let Some(from) = from.filter(|from| *from != to && self.graph.eval.is_none()) {
            self.emit(Logged::new("agent.handoff", json!({"fromAgentId": from, "toAgentId": to})).on(&node.id));
        }
        Some(index)
    }

    pub(super) fn answered(
        &mut self,
        node: &'a Node,
        result: &Result<Value, CallFailure>,
        provenance: Option<&Provenance>,
    ) {
        self.negotiated(Some(node), provenance.and_then(|told| told.negotiation.as_ref()));
        self.stop_following(node);
        self.measure_task(node, provenance);
        if result.is_ok() || provenance.is_some_and(|told| told.task_ended) {
            self.state(node).invocation.iter_mut().for_each(|call| call.task = None);
        }
        match result {
            Ok(answer) if matches!(node.kind, Kind::Supervisor { .. }) => self.read_decision(node, answer),
            Ok(answer) => {
                self.close_invocation(node, "completed");
                match node.kind {
                    Kind::SubWorkflow(_) => self.remote_child_ended(node, answer),
                    _ => self.complete(node, answer.clone()),
                }
            }
            Err(CallFailure { failure, retryable: true }) => self.retry_or_fail(node, failure.clone()),
            Err(CallFailure { failure, .. }) => self.fail(node, failure.clone()),
        }
        provenance.iter().flat_map(|told| &told.cause).for_each(|cause| self.credit(node, cause));
    }

    pub(super) fn close_invocation(&mut self, node: &Node, outcome: &str) {
        if let Some(&Invocation { binding: Some(index), began, .. }) = self.state(node).invocation.as_ref() {
            let served = self.run.progress.served.entry(index).or_insert(Served {
                first_began: began,
                slowest_ms: 0,
                failed: false,
            });
            served.slowest_ms = served.slowest_ms.max(self.now.saturating_sub(began));
            served.failed |= outcome != "completed";
        }
        self.drop_invocation(node, outcome);
    }

    /// Without holding it against the agent.
    pub(super) fn drop_invocation(&mut self, node: &Node, outcome: &str) {
        let Some(invocation) = self.state(node).invocation.take() else { return };
        let outlives = matches!(&node.kind, Kind::SubWorkflow(config) if !config.propagate_cancellation);
        if let Some(task) = invocation.task.clone().filter(|_| !outlives) {
            self.stepped.dismissed.extend(self.run.target(self.tenant, &invocation).map(|target| (target, task)));
        }
        let Some(agent) = invocation.binding.map(|index| self.run.bindings[index].agent_id()) else { return };
        if outcome == "completed" {
            // The answer itself is on `node.completed`, where sensitive outputs are masked.
            self.emit(
                Logged::new("agent.decided", json!({"agentId": agent, "decision": {"kind": "completed"}})).on(&node.id),
            );
        }
        self.emit(events::invocation_completed(&node.id, &invocation.id, &agent, outcome));
    }
}
