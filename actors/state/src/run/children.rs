//! Starting child runs. A root run and its descendants are a family, and share their pins.

use std::{io, sync::Arc};

use pinion_schemas::{Code, Error, RunId, limits, run::Cause, trace::span_id, workflow::Kind};

use super::{
    bindings::{count_in_rollouts, pin_agents, plan_of},
    drive::{Open, store_run},
    indexes::recount,
    record::{Binding, Parent, Run, progress::Awaited, step::Stimulus},
    stored::Stored,
};
use crate::{
    context::{Context, Fault},
    pin::RunCounts,
    rows::tables,
};

/// Creates the child that `parent` waits for under `token`. It starts once the parent is stored.
pub(super) fn start_child(
    cx: &mut Context,
    counts: &mut RunCounts,
    parent: &mut Open,
    token: u32,
) -> io::Result<Result<RunId, Error>> {
    Fault::caught(try_start_child(cx, counts, parent, token))
}

fn try_start_child(cx: &mut Context, counts: &mut RunCounts, parent: &mut Open, token: u32) -> Result<RunId, Fault> {
    let tenant = parent.tenant.clone();
    let waiting = parent.run.waits().find_map(|(node, _, wait)| match &wait.on {
        Awaited::Child { workflow, inputs, .. } if wait.token == token => {
            Some((node.clone(), workflow.clone(), inputs.clone()))
        }
        _ => None,
    });
    let (node, workflow, inputs) = waiting.ok_or_else(|| io::Error::other("no node waits for this child"))?;
    let dispatched = parent.graph.nodes.iter().any(|each| each.id == node && matches!(each.kind, Kind::Dispatch(_)));
    let (root, depth) = parent.run.parent.as_ref().map_or((parent.id, 1), |above| (above.root, above.depth + 1));
    let endless = |limit| {
        Error::new(Code::ValidationError, format!("a run may have at most {limit}")).with("reason", "recursion")
    };
    if depth > limits::RUN_DEPTH {
        return Err(endless(format!("{} levels of child runs", limits::RUN_DEPTH)).into());
    }
    let (plan, namespace) = plan_of(&cx.rows, &tenant, workflow)?;
    let graph = plan.graph(cx.replica, &cx.rows, &tenant)?;
    counts.work += graph.stored_bytes;
    graph.variables_for(&inputs)?;
    let (family, descendants) = join_family(cx, counts, parent, root)?;
    if descendants > limits::RUN_DESCENDANTS {
        return Err(endless(format!("{} child runs in all", limits::RUN_DESCENDANTS)).into());
    }
    let id = cx.next_run_id();
    let mut run = Run::new(id, plan, parent.run.principal.clone(), inputs, Default::default());
    run.is_metered = cx.meta.format() >= 2;
    let visits = parent.run.progress.nodes.get(&node).map_or(0, |state| state.visits);
    run.trace = parent.run.trace.as_ref().map(|trace| trace.under(span_id(parent.id, &node, visits.into())));
    run.parent = Some(Parent {
        run: parent.id,
        node,
        cause: if dispatched { Cause::Dispatch } else { Cause::SubWorkflow },
        root,
        depth,
    });
    (run.routing_key, run.hops) = (parent.run.routing_key.clone(), parent.run.hops);
    run.bindings = pin_agents(cx, &tenant, &namespace, &graph, &run, &family)?;
    count_in_rollouts(cx, counts, &tenant, &mut run)?;
    share_with_family(cx, counts, parent, root, &run.bindings)?;
    parent.outbox.push((id, Stimulus::Start));
    store_run(cx, counts, Open::new(id, &tenant, run, Arc::clone(&graph)))?;
    Ok(id)
}

/// Counts one more descendant of `root`, and returns the count and the pins that the family has.
fn join_family(
    cx: &mut Context,
    counts: &mut RunCounts,
    parent: &mut Open,
    root: RunId,
) -> io::Result<(Vec<Binding>, u32)> {
    let own = parent.run.bindings.clone();
    change_root(cx, counts, parent, root, |root| {
        root.progress.descendants += 1;
        ([own, root.bindings.clone(), root.progress.family_pins.clone()].concat(), root.progress.descendants)
    })
}

/// Records a child's new draws on the root run, so that two runs of a family never get different versions from one
/// channel.
fn share_with_family(
    cx: &mut Context,
    counts: &mut RunCounts,
    parent: &mut Open,
    root: RunId,
    bindings: &[Binding],
) -> io::Result<()> {
    let drawn: Vec<_> = bindings.iter().filter(|binding| !binding.inherited).cloned().collect();
    if drawn.is_empty() {
        Ok(())
    } else {
        change_root(cx, counts, parent, root, |root| root.progress.family_pins.extend(drawn))
    }
}

/// Applies `change` to the family's root run, or to the parent if the root has already expired.
fn change_root<T>(
    cx: &mut Context,
    counts: &mut RunCounts,
    parent: &mut Open,
    root: RunId,
    change: impl FnOnce(&mut Run) -> T,
) -> io::Result<T> {
    let stored = if root == parent.id { None } else { Stored::read(&cx.rows, &cx.meta, &parent.tenant, root)? };
    let Some(Stored::Run(mut run)) = stored else { return Ok(change(&mut parent.run)) };
    let before = run.versions(&parent.tenant);
    let result = change(&mut run);
    recount(counts, &before, &run.versions(&parent.tenant));
    cx.rows.put(tables::runs(&parent.tenant).number(root.serial()), Stored::encode_run(&run)?);
    Ok(result)
}
