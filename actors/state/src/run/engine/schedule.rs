//! Which nodes start, which are skipped, and when the run is over.

use pinion_schemas::{
    limits,
    run::{NodeStatus, Status},
    workflow::{Kind, Node, Rule},
};
use serde_json::{Value, json};

use super::{Engine, condition, data, eval, governance, node, supervisor};
use crate::{event, event::Logged};

#[derive(Clone, Copy, PartialEq)]
enum Settled {
    Taken,
    Failed,
    NotTaken,
}

/// The work of starting or skipping a node, apart from its data.
const NODE_WORK: usize = 4_096;

pub(crate) fn advance(engine: &mut Engine) {
    engine.run.progress.has_more = false;
    let (mut moved, mut has_moved) = (true, false);
    while moved && may_start_nodes(engine) {
        moved = false;
        for node in engine.graph.order.iter().map(|&index| &engine.graph.nodes[index]) {
            if engine.status_of(node).is_some() || !may_start_nodes(engine) {
                continue;
            }
            if has_moved && engine.run.is_metered && engine.meter.work.get() >= limits::WORK_PER_STEP {
                engine.run.progress.has_more = true;
                return;
            }
            let mut too_costly = Vec::new();
            let runs = should_run(engine, node, &mut too_costly);
            if let Err(failure) = data::check_compared(engine) {
                return engine.fail_run(failure, Some(&node.id));
            }
            if !too_costly.is_empty() {
                condition::ask_leader(engine, node, too_costly);
                continue;
            }
            let Some(runs) = runs else { continue };
            (moved, has_moved) = (true, true);
            engine.meter.add_work(NODE_WORK);
            match (runs, node.disabled) {
                (true, false) => node::begin(engine, node),
                (true, true) => skip(engine, node, true),
                (false, _) => skip(engine, node, false),
            }
        }
    }
    if may_start_nodes(engine) && engine.run.waits().next().is_none() {
        finish(engine);
    }
}

fn may_start_nodes(engine: &Engine) -> bool {
    !engine.has_ended() && engine.run.progress.paused.is_none()
}

/// Whether the node should run or be skipped. `None` while that depends on nodes that have not finished. The
/// result is of no use if any edge is added to `too_costly`.
fn should_run(engine: &Engine, node: &Node, too_costly: &mut Vec<usize>) -> Option<bool> {
    let edges: Vec<_> = (0..node.incoming.len()).map(|edge| settled(engine, node, edge, too_costly)).collect();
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

fn settled(engine: &Engine, target: &Node, index: usize, too_costly: &mut Vec<usize>) -> Option<Settled> {
    let edge = &target.incoming[index];
    let source = &engine.graph.nodes[edge.source];
    let state = engine.run.progress.nodes.get(&source.id)?;
    let is_in_loop = state.turn.is_some() && !matches!(target.kind, Kind::Dispatch(_));
    let mut holds = || {
        let holds = condition::holds(engine, target, index);
        too_costly.extend(holds.is_none().then_some(index));
        holds
    };
    match state.status? {
        NodeStatus::Running | NodeStatus::Suspended => None,
        _ if is_in_loop => None,
        NodeStatus::Failed => Some(Settled::Failed),
        NodeStatus::Completed if edge.condition.is_none() && governance::was_rejected(source, &state.output) => {
            Some(Settled::NotTaken)
        }
        NodeStatus::Completed if holds()? => Some(Settled::Taken),
        NodeStatus::Skipped if state.visits > 0 && holds()? => Some(Settled::Taken),
        _ => Some(Settled::NotTaken),
    }
}

/// A disabled node counts as visited, so that what follows it still runs.
fn skip(engine: &mut Engine, node: &Node, disabled: bool) {
    let state = engine.state(node);
    (state.status, state.visits, state.wait) = (Some(NodeStatus::Skipped), disabled.into(), None);
    state.conditions.clear();
    let reason = if disabled { "it is disabled".to_owned() } else { format!("its rule {} was not met", node.rule) };
    engine.emit(Logged::of_node("node.skipped", &node.id, json!({"reason": reason})));
    supervisor::leave_loop(engine, node);
}

/// The nodes after `node` that can run although it has failed.
pub(super) fn handlers<'a>(engine: &Engine<'a>, node: &'a Node) -> impl Iterator<Item = &'a Node> + use<'a> {
    let graph = engine.graph;
    let targets = node.targets.iter().map(move |&index| &graph.nodes[index]);
    targets.filter(|target| matches!(target.rule, Rule::AnyFailed | Rule::AllComplete | Rule::AnySuccess))
}

fn finish(engine: &mut Engine) {
    if let Some(eval) = &engine.graph.eval {
        return eval::close_eval(engine, eval);
    }
    let unhandled = engine.graph.nodes.iter().find_map(|node| {
        let failure = engine.run.progress.nodes.get(&node.id)?.error.clone()?;
        handlers(engine, node)
            .all(|handler| engine.status_of(handler) == Some(NodeStatus::Skipped))
            .then_some((node, failure))
    });
    match unhandled {
        Some((node, failure)) => engine.fail_run(failure, Some(&node.id)),
        None => {
            let mut completed = event::run_completed(data::outputs_of(engine.run, engine.graph, true));
            let ends = || engine.graph.nodes.iter().filter(|node| node.targets.is_empty());
            if ends().all(|node| engine.status_of(node) == Some(NodeStatus::Skipped)) {
                completed.payload.set("skippedTerminals", ends().map(|node| node.id.as_str()).collect::<Value>());
            }
            engine.end(Status::Completed, None, completed);
        }
    }
}
