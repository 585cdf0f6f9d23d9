//! The conditions on edges. One that is too much work for a step is evaluated by the leader, outside the log, and comes
//! back as a stimulus, as an agent's answer does.

use pinion_schemas::{
    limits,
    workflow::{Graph, Node},
};

use super::{
    Engine,
    names::{Meter, Names},
};
use crate::run::record::{
    Run,
    progress::{Awaited, Wait},
    step::Evaluation,
};

/// Whether the condition of the node's incoming edge holds. `None` if the leader must evaluate it.
pub(super) fn holds(engine: &Engine, node: &Node, edge: usize) -> Option<bool> {
    let known = engine.run.progress.nodes.get(&node.id).and_then(|state| state.conditions.get(&edge));
    known
        .copied()
        .or_else(|| test(engine.run, engine.graph, node, edge, &engine.meter, limits::CONDITION_WORK_PER_STEP))
}

fn test(run: &Run, graph: &Graph, node: &Node, edge: usize, meter: &Meter, most_work: usize) -> Option<bool> {
    let edge = node.incoming.get(edge)?;
    let Some(condition) = &edge.condition else { return Some(true) };
    let output = &run.progress.nodes.get(&graph.nodes[edge.source].id)?.output;
    Names::for_condition(run, output, meter, most_work).test(condition)
}

pub(super) fn ask_leader(engine: &mut Engine, node: &Node, edges: Vec<usize>) {
    if engine.state(node).wait.is_none() {
        engine.wait(node, Awaited::Condition { edges }, None);
    }
}

pub(super) fn evaluated(engine: &mut Engine, node: &Node, Evaluation { holds, compared }: &Evaluation) {
    let state = engine.state(node);
    if let Some(Wait { on: Awaited::Condition { edges }, .. }) = state.wait.take() {
        state.conditions.extend(edges.into_iter().zip(holds.iter().copied()));
    }
    engine.meter.compared.set(engine.meter.compared.get().saturating_add(*compared));
}

/// Evaluates the conditions that the run waits for under `token`, however much work that is. Apply never calls this.
pub fn evaluate_condition(run: &Run, graph: &Graph, token: u32) -> Option<Evaluation> {
    let (id, _, wait) = run.waits().find(|(.., wait)| wait.token == token)?;
    let Awaited::Condition { edges } = &wait.on else { return None };
    let (meter, node) = (Meter::new(run), graph.nodes.iter().find(|node| node.id == *id)?);
    let holds = edges.iter().map(|edge| test(run, graph, node, *edge, &meter, usize::MAX)).collect::<Option<_>>()?;
    Some(Evaluation { holds, compared: meter.compared.get() - run.progress.compared_bytes })
}
