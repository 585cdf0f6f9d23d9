//! The life of one node: start, attempts, and end.

use pinion_schemas::{
    limits,
    run::{Failure, NodeStatus},
    workflow::{Kind, Node},
};
use serde_json::{Value, json};

use super::{Engine, data};
use crate::run::{
    Logged, events,
    record::{Awaited, NodeRun},
};

const LONGEST_BACKOFF_MS: u64 = 30_000;

impl<'a> Engine<'a> {
    pub(super) fn begin(&mut self, node: &'a Node) {
        let asked = self.setting("recursionLimit").and_then(Value::as_u64);
        let limit = asked.unwrap_or(u64::MAX).min(limits::NODE_EXECUTIONS.into());
        let observed = u64::from(self.run.progress.executions) + 1;
        if observed > limit {
            self.emit(Logged::new(
                "cap.breached",
                json!({"kind": "node-executions", "limit": limit, "observed": observed}),
            ));
            return self.fail_run(
                Failure::new("recursion_limit_exceeded", format!("a run may execute at most {limit} nodes")),
                None,
            );
        }
        self.run.progress.executions += 1;
        let state = self.state(node);
        *state = NodeRun {
            status: Some(NodeStatus::Running),
            visits: state.visits + 1,
            asked: state.asked,
            ..NodeRun::default()
        };
        self.emit(events::node_started(&node.id, &node.type_id));
        self.attempt(node);
    }

    fn attempt(&mut self, node: &'a Node) {
        if self.state(node).invocation.is_some() {
            return self.begin_attempt(node);
        }
        let inputs = match self.inputs(node) {
            Ok(inputs) => inputs,
            Err(failure) => return self.fail(node, failure),
        };
        match &node.kind {
            Kind::Noop => self.complete(node, json!({})),
            Kind::Identity => self.complete(node, inputs.into()),
            Kind::Agent => self.invoke(node, inputs),
            Kind::Delay { configured_ms } => {
                let given = inputs.get("delayMs").map(|ms| ms.as_f64().filter(|ms| *ms >= 0.0).map(|ms| ms as u64));
                match given.unwrap_or(*configured_ms) {
                    Some(ms) => self.wait(node, Awaited::Delay, Some(ms)),
                    None => self.fail(
                        node,
                        Failure::new(
                            "node_config_invalid",
                            "a delay needs the input delayMs or the setting durationMs, of 0 or more",
                        ),
                    ),
                }
            }
            Kind::Fail(failure) => self.retry_or_fail(node, failure.clone()),
            Kind::Gate(gate) => self.ask(node, gate.clone()),
            Kind::SubWorkflow(config) => self.start_child(node, &config.workflow_id, &config.input_mapping, inputs),
            Kind::Supervisor { script, .. } => self.supervise(node, script, inputs),
            Kind::Dispatch(config) => self.dispatch(node, config),
            Kind::Remote { call, arguments } => {
                let base = arguments.as_ref().or(node.inputs.is_empty().then_some(&self.run.progress.variables));
                let input = base.cloned().into_iter().flatten().chain(inputs).collect();
                self.call_remote(node, call.clone(), Value::Object(input));
            }
        }
    }

    pub(super) fn due(&mut self, node: &'a Node) {
        match self.stop_waiting(node) {
            Some(Awaited::Delay) => self.complete(node, json!({})),
            Some(Awaited::Retry) => self.attempt(node),
            Some(Awaited::Interrupt(interrupt)) => self.expire(node, &interrupt),
            _ => {
                let failure = Failure::new(
                    "run_timeout",
                    format!("the node did not finish within {} ms", node.timeout_ms.unwrap_or_default()),
                );
                if matches!(node.kind, Kind::Dispatch(_)) {
                    self.fail(node, failure)
                } else {
                    self.retry_or_fail(node, failure)
                }
            }
        }
    }

    /// Gives up on what the node was waiting for, and returns that.
    pub(super) fn stop_waiting(&mut self, node: &Node) -> Option<Awaited> {
        let awaited = self.state(node).wait.take()?.on;
        let outlives = matches!(&node.kind, Kind::SubWorkflow(config) if !config.propagate_cancellation);
        if let Awaited::Child { child: Some(child), .. } = awaited
            && !outlives
        {
            self.stepped.abandoned.push(child);
        }
        Some(awaited)
    }

    pub(super) fn complete(&mut self, node: &'a Node, output: Value) {
        if let Err(failure) = self.charge(&output) {
            return self.fail(node, failure);
        }
        self.emit(events::node_completed(&node.id, data::as_outputs(self.run, node, &output, true)));
        let state = self.state(node);
        (state.status, state.wait, state.output) = (Some(NodeStatus::Completed), None, output);
        self.score_task(node, true);
    }

    pub(super) fn retry_or_fail(&mut self, node: &'a Node, failure: Failure) {
        let retries = self.state(node).attempt;
        if retries >= node.retries {
            return self.fail(node, failure);
        }
        let delay = node.first_retry_ms.saturating_mul(1 << retries).min(LONGEST_BACKOFF_MS.max(node.first_retry_ms));
        self.state(node).attempt += 1;
        self.emit(Logged::of_node(
            "node.retried",
            &node.id,
            json!({"attempt": retries + 1, "delayMs": delay, "lastError": failure}),
        ));
        self.wait(node, Awaited::Retry, Some(delay));
    }

    /// Fails the run too, unless a node after this one may handle the failure.
    pub(super) fn fail(&mut self, node: &'a Node, failure: Failure) {
        self.mark_failed(node, &failure);
        if !self.score_task(node, false) && self.handlers(node).next().is_none() {
            self.fail_run(failure, Some(&node.id));
        }
    }

    pub(super) fn mark_failed(&mut self, node: &Node, failure: &Failure) {
        self.stop_waiting(node);
        self.close_invocation(node, "failed");
        self.leave_loop(node);
        let state = self.state(node);
        (state.status, state.error, state.output) =
            (Some(NodeStatus::Failed), Some(failure.clone()), json!({"error": failure}));
        let attempts = state.attempt + 1;
        self.emit(events::node_failed(&node.id, failure, attempts));
    }
}
