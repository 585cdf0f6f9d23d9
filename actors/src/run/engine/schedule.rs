//! Which nodes start, which are skipped, and when the run is over.

use pinion_schemas::{
    run::{NodeStatus, Status},
    workflow::{Edge, Kind, Node, Rule, is_truthy},
};
use serde_json::json;

use super::{Engine, data, governance::was_rejected};
use crate::run::{Logged, events};

#[derive(Clone, Copy, PartialEq)]
enum Settled {
    Taken,
    Failed,
    NotTaken,
}

impl<'a> Engine<'a> {
    pub(super) fn advance(&mut self) {
        let mut moved = true;
        while moved && self.may_start_nodes() {
            moved = false;
            for node in self.graph.order.iter().map(|&index| &self.graph.nodes[index]) {
                if self.status_of(node).is_some() || !self.may_start_nodes() {
                    continue;
                }
                let runs = self.should_run(node);
                if let Err(failure) = self.check_compared() {
                    return self.fail_run(failure, Some(&node.id));
                }
                let Some(runs) = runs else { continue };
                moved = true;
                match (runs, node.disabled) {
                    (true, false) => self.begin(node),
                    (true, true) => self.skip(node, true),
                    (false, _) => self.skip(node, false),
                }
            }
        }
        if self.may_start_nodes() && self.run.waits().next().is_none() {
            self.finish();
        }
    }

    fn may_start_nodes(&self) -> bool {
        !self.has_ended() && self.run.progress.paused.is_none()
    }

    /// Nothing while it is too early to say.
    fn should_run(&self, node: &Node) -> Option<bool> {
        let edges: Vec<_> = node.incoming.iter().map(|edge| self.settled(edge, node)).collect();
        let any = |how| edges.contains(&Some(how));
        let all_settled = !edges.contains(&None);
        match node.rule {
            Rule::AllSuccess if any(Settled::Failed) || any(Settled::NotTaken) => Some(false),
            Rule::NoneFailed if any(Settled::Failed) => Some(false),
            Rule::AllSuccess | Rule::NoneFailed | Rule::AllComplete => all_settled.then_some(true),
            Rule::AnySuccess if any(Settled::Taken) => Some(true),
            Rule::AnyFailed if any(Settled::Failed) => Some(true),
            Rule::AnySuccess | Rule::AnyFailed => all_settled.then_some(false),
        }
    }

    fn settled(&self, edge: &Edge, target: &Node) -> Option<Settled> {
        let source = &self.graph.nodes[edge.source];
        let state = self.run.progress.nodes.get(&source.id)?;
        let is_in_loop = state.turn.is_some() && !matches!(target.kind, Kind::Dispatch(_));
        let holds = || edge.condition.as_ref().is_none_or(|test| is_truthy(&test.evaluate(&self.names(&state.output))));
        match state.status? {
            NodeStatus::Running | NodeStatus::Suspended => None,
            _ if is_in_loop => None,
            NodeStatus::Failed => Some(Settled::Failed),
            NodeStatus::Completed if edge.condition.is_none() && was_rejected(source, &state.output) => {
                Some(Settled::NotTaken)
            }
            NodeStatus::Completed if holds() => Some(Settled::Taken),
            NodeStatus::Skipped if state.visits > 0 && holds() => Some(Settled::Taken),
            _ => Some(Settled::NotTaken),
        }
    }

    /// A disabled node counts as visited, so that what follows it still runs.
    fn skip(&mut self, node: &Node, disabled: bool) {
        let state = self.state(node);
        (state.status, state.visits) = (Some(NodeStatus::Skipped), disabled.into());
        let reason = if disabled { "it is disabled".to_owned() } else { format!("its rule {} was not met", node.rule) };
        self.emit(Logged::of_node("node.skipped", &node.id, json!({"reason": reason})));
        self.leave_loop(node);
    }

    /// The nodes after `node` that can run although it has failed.
    pub(super) fn handlers(&self, node: &'a Node) -> impl Iterator<Item = &'a Node> + use<'a> {
        let graph = self.graph;
        let targets = node.targets.iter().map(move |&index| &graph.nodes[index]);
        targets.filter(|target| matches!(target.rule, Rule::AnyFailed | Rule::AllComplete | Rule::AnySuccess))
    }

    fn finish(&mut self) {
        if let Some(eval) = &self.graph.eval {
            return self.close_eval(eval);
        }
        let unhandled = self.graph.nodes.iter().find_map(|node| {
            let failure = self.run.progress.nodes.get(&node.id)?.error.clone()?;
            self.handlers(node)
                .all(|handler| self.status_of(handler) == Some(NodeStatus::Skipped))
                .then_some((node, failure))
        });
        match unhandled {
            Some((node, failure)) => self.fail_run(failure, Some(&node.id)),
            None => {
                let mut completed = events::run_completed(data::outputs_of(self.run, self.graph, true));
                let ends = || self.graph.nodes.iter().filter(|node| node.targets.is_empty());
                if ends().all(|node| self.status_of(node) == Some(NodeStatus::Skipped)) {
                    completed.payload["skippedTerminals"] = ends().map(|node| node.id.as_str()).collect();
                }
                self.end(Status::Completed, None, completed);
            }
        }
    }
}
