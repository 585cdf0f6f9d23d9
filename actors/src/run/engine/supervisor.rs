//! The supervisor and dispatch loop: decide, run the workers, and decide again.

use pinion_schemas::{
    RunId, WorkflowId, limits,
    run::Failure,
    workflow::{Decision, Dispatch, Gate, InterruptKind, Kind, Node},
};
use serde_json::{Map, Value, json};

use super::{Engine, child::Ended};
use crate::run::{Logged, record::Turn};

/// OpenWOP's floor. A run may raise it.
const CONFIDENCE_FLOOR: f64 = 0.5;

impl<'a> Engine<'a> {
    fn partner(&self, node: &Node) -> Option<&'a Node> {
        node.partner.map(|index| &self.graph.nodes[index])
    }

    /// The turn that the dispatch node `node` is carrying out.
    fn turn(&mut self, node: &Node) -> Option<&mut Turn> {
        let supervisor = self.partner(node)?;
        self.state(supervisor).turn.as_mut()
    }

    pub(super) fn supervise(&mut self, node: &'a Node, script: &[Decision], inputs: Map<String, Value>) {
        let iteration = self.state(node).visits;
        let limit = self.loop_limit(node);
        if u64::from(iteration) > limit {
            self.emit(
                Logged::new("cap.breached", json!({"kind": "loop-iterations", "limit": limit, "observed": iteration}))
                    .on(&node.id),
            );
            return self.fail(
                node,
                Failure::new("loop_limit_exceeded", format!("the supervisor may take at most {limit} turns")),
            );
        }
        if !script.is_empty() {
            self.take_binding(node);
            let last = Decision::Terminate { reason: Some("the script has ended".to_owned()), confidence: None };
            return self.decide(node, script.get(iteration as usize - 1).cloned().unwrap_or(last));
        }
        let previous = self
            .partner(node)
            .and_then(|dispatch| self.run.progress.nodes.get(&dispatch.id))
            .map(|state| &state.output);
        let input = json!({"iteration": iteration, "inputs": inputs, "variables": self.run.progress.variables, "previous": previous});
        if self.call(node, input) == Some(false) {
            self.fail(
                node,
                Failure::new("node_config_invalid", "the supervisor's agent has no endpoint to ask for a decision"),
            );
        }
    }

    fn loop_limit(&self, node: &Node) -> u64 {
        let cap = self.partner(node).and_then(|dispatch| match &dispatch.kind {
            Kind::Dispatch(config) => config.iteration_cap,
            _ => None,
        });
        let set = [cap, self.graph.loop_limit].into_iter().flatten().map(u64::from);
        set.chain(self.setting("maxLoopIterations").and_then(Value::as_u64))
            .min()
            .unwrap_or(limits::LOOP_ITERATIONS_DEFAULT.into())
    }

    pub(super) fn read_decision(&mut self, node: &'a Node, answer: &Value) {
        match Decision::read(answer) {
            Ok(decision) => {
                self.close_invocation(node, "completed");
                self.decide(node, decision);
            }
            Err(error) => self
                .fail(node, Failure::new("invalid_decision", format!("the agent's answer is not a decision: {error}"))),
        }
    }

    fn decide(&mut self, node: &'a Node, decision: Decision) {
        let Kind::Supervisor { agent_id, .. } = &node.kind else { return };
        let decided = self
            .emit(Logged::new("orchestrator.decided", json!({"agentId": agent_id, "decision": decision})).on(&node.id));
        self.state(node).turn =
            Some(Turn { decision: decision.clone(), decided, chained: decided, results: Vec::new() });
        let floor =
            self.setting("escalationThreshold").and_then(Value::as_f64).unwrap_or_default().max(CONFIDENCE_FLOOR);
        let Some(confidence) = decision.confidence().filter(|confidence| *confidence < floor) else {
            return self.act_on_decision(node);
        };
        let escalated = json!({
            "confidence": confidence, "floor": floor, "escalationKind": "escalate", "parentRunId": self.label(),
            "workerId": decision.workers().first(), "originalDecision": decision,
        });
        self.emit(Logged::new("workflow-chain.confidence-escalated", escalated).on(&node.id).caused_by(decided));
        let data = json!({
            "artifactId": node.id, "artifactType": "orchestrator-decision", "artifactData": decision, "actions": ["accept", "reject"],
            "title": format!("Act on a decision made with confidence {confidence}?"),
        });
        self.ask(node, Gate::plain(InterruptKind::Approval, data));
    }

    pub(super) fn act_on_decision(&mut self, node: &'a Node) {
        let state = self.state(node);
        let output = json!({"decision": state.turn.as_ref().map(|turn| &turn.decision)});
        state.turn.take_if(|_| node.partner.is_none());
        self.complete(node, output);
    }

    pub(super) fn dispatch(&mut self, node: &'a Node, config: &Dispatch) {
        match self.turn(node).map(|turn| turn.decision.clone()) {
            Some(Decision::AskUser { prompt }) => {
                let data = json!({"questions": [{"id": "answer", "question": prompt}]});
                self.ask(node, Gate::plain(InterruptKind::Clarification, data));
            }
            Some(Decision::NextWorker { next_worker_ids, .. })
                if next_worker_ids.len() > 1 && config.rejects_fan_out() =>
            {
                self.fail(
                    node,
                    Failure::new(
                        "fan_out_unsupported",
                        "the decision names several workers, and fanOutPolicy is \"reject\"",
                    ),
                );
            }
            Some(Decision::NextWorker { .. }) => self.next_worker(node, config),
            last => {
                self.leave_loop(node);
                self.complete(node, json!({"decision": last}));
            }
        }
    }

    fn current_worker(&mut self, node: &Node) -> Option<WorkflowId> {
        self.turn(node).and_then(|turn| turn.decision.workers().get(turn.results.len()).cloned())
    }

    fn next_worker(&mut self, node: &'a Node, config: &Dispatch) {
        let Some(worker) = self.current_worker(node) else {
            let workers = self.turn(node).map(|turn| std::mem::take(&mut turn.results));
            return self.end_turn(node, json!({"workers": workers}));
        };
        // A worker costs as much as a node, or a long script could start any number of them.
        self.run.progress.executions += 1;
        self.turn(node).into_iter().for_each(|turn| turn.chained = turn.decided);
        self.chain(node, "dispatch.began", json!({}));
        self.start_child(node, &worker, config.inputs_of(&worker), Map::new());
    }

    /// Logs the next link of the current worker's chain.
    fn chain(&mut self, node: &Node, phase: &str, mut payload: Value) {
        (payload["phase"], payload["workerId"], payload["parentRunId"]) =
            (json!(phase), json!(self.current_worker(node)), json!(self.label()));
        let sequence = self.run.progress.events;
        let Some(cause) = self.turn(node).map(|turn| std::mem::replace(&mut turn.chained, sequence)) else { return };
        self.emit(Logged::new("workflow-chain.event", payload).on(&node.id).caused_by(cause));
    }

    pub(super) fn worker_started(&mut self, node: &'a Node, config: &Dispatch, result: &Result<RunId, Failure>) {
        match result {
            Ok(child) => self.chain(node, "dispatch.succeeded", json!({"childRunId": child})),
            Err(failure) => {
                self.chain(node, "dispatch.failed", json!({"error": failure}));
                self.state(node).wait = None;
                self.record_worker(node, config, json!({"status": "failed", "error": failure}));
            }
        }
    }

    pub(super) fn worker_ended(&mut self, node: &'a Node, config: &Dispatch, child: &Ended) {
        let Some(worker) = self.current_worker(node) else { return };
        let failure = child.failure();
        self.chain(node, &format!("child.{}", child.status), json!({"childRunId": child.id, "error": failure}));
        let mapping = config.outputs_of(&worker);
        match self.harvest(mapping, child) {
            Ok(keys) if failure.is_none() && !mapping.is_empty() => {
                self.chain(node, "output.harvested", json!({"childRunId": child.id, "harvestedKeys": keys}));
            }
            Ok(_) => {}
            Err(failure) => return self.fail(node, failure),
        }
        let dispatched = json!({"childRunId": child.id, "childWorkflowId": worker, "childStatus": child.status});
        self.emit(Logged::new("node.dispatched", dispatched).on(&node.id));
        self.record_worker(
            node,
            config,
            json!({"runId": child.id, "status": child.status, "outputs": child.outputs, "error": failure}),
        );
    }

    /// A failed worker does not end the loop: the supervisor is told, and decides.
    fn record_worker(&mut self, node: &'a Node, config: &Dispatch, mut result: Value) {
        result["workflowId"] = json!(self.current_worker(node));
        if let Err(failure) = self.charge(&result) {
            return self.fail(node, failure);
        }
        self.turn(node).into_iter().for_each(|turn| turn.results.push(result.clone()));
        self.next_worker(node, config);
    }

    /// Both nodes go back to not having started, so that nothing after them runs yet.
    pub(super) fn end_turn(&mut self, node: &'a Node, output: Value) {
        self.complete(node, output);
        if let Some(supervisor) = self.partner(node).filter(|_| self.state(node).error.is_none()) {
            self.state(node).status = None;
            let state = self.state(supervisor);
            (state.status, state.turn) = (None, None);
        }
    }

    /// Lets the nodes that follow the loop go on.
    pub(super) fn leave_loop(&mut self, node: &Node) {
        for member in [Some(node), self.partner(node)].into_iter().flatten() {
            self.run.progress.nodes.get_mut(&member.id).into_iter().for_each(|state| state.turn = None);
        }
    }
}
