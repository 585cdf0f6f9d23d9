//! What a rollout needs to know of a run that Pinion executes: its numbers, its end, and what came of its asides.

use std::io;

use pinion_schemas::{RunId, Tenant, run::Failure};

use super::{
    budget,
    record::{Plan, Run},
    stored::Stored,
};
use crate::{
    context::Context,
    observed::{Amounts, AsideResult, Observed},
    pin,
    pin::RunCounts,
    rows::tables,
};

pub(super) fn add_amounts(run: &mut Run, token: u32, amounts: &Amounts) {
    let called = run.calls().find(|(each, ..)| *each == token).and_then(|(.., call)| call.binding);
    if let Some(index) = called.map(|index| run.first_alike(index)) {
        run.progress.observed.entry(index).or_default().measured.add(amounts);
    }
}

/// Counts a run that has just ended in the rollout of each agent that it drew and called.
pub(super) fn count_ends(
    cx: &Context,
    counts: &mut RunCounts,
    tenant: &Tenant,
    id: RunId,
    run: &Run,
) -> io::Result<()> {
    let is_live = run.source.is_none() && !matches!(run.plan, Plan::Eval(_));
    for (index, pin) in run.bindings.iter().enumerate().filter(|_| is_live && cx.meta.format() >= 2) {
        if pin.choice.draw.is_none() || pin.inherited || pin.is_earlier || run.first_alike(index) != index {
            continue;
        }
        let calls = run.progress.served.iter().filter(|(each, _)| run.first_alike(**each) == index);
        let Some(has_failed) = calls.map(|(_, served)| served.failed).reduce(|one, other| one || other) else {
            continue;
        };
        let failure = has_failed.then(|| {
            let of_run = run.progress.end.as_ref().and_then(|end| end.error.clone());
            let of_node = || run.progress.nodes.values().find_map(|node| node.error.clone());
            of_run.or_else(of_node).unwrap_or_else(|| Failure::new("cancelled", "the run was cancelled"))
        });
        let measured = run.progress.observed.get(&index).map(|observed| &observed.measured);
        pin::count_end(cx, counts, (&pin.agent_key(tenant), &pin.choice), id, failure, measured)?;
    }
    Ok(())
}

pub(crate) fn record_aside(
    cx: &mut Context,
    counts: &mut RunCounts,
    tenant: &Tenant,
    id: RunId,
    rollout: RunId,
    result: &AsideResult,
) -> io::Result<()> {
    let age_ms = cx.meta.clock.saturating_sub(id.started_at().0);
    let take = |observed: &mut Observed| {
        observed.asides.as_ref().is_some_and(|asides| asides.rollout == rollout) && observed.take_result(result, age_ms)
    };
    match Stored::read(&cx.rows, &cx.meta, tenant, id)? {
        Some(Stored::Pin(mut pin)) => {
            if !pin.details.as_mut().is_some_and(|details| take(&mut details.observed)) {
                return Ok(());
            }
            pin::store_pin(cx, tenant, id, &pin)?;
        }
        Some(Stored::Run(mut run)) => {
            budget::count_read(counts, &run);
            if !run.progress.observed.values_mut().any(take) {
                return Ok(());
            }
            cx.rows.put(tables::runs(tenant).number(id.serial()), Stored::encode_run(&run)?);
        }
        None => return Ok(()),
    }
    pin::count_aside(cx, counts, tenant, rollout, id, result)
}
