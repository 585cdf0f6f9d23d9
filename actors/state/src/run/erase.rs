//! Erasing what users gave and got, from format 2 on. A run keeps its version, its status, its times and its numbers.

use std::io;

use pinion_schemas::{
    AgentKey, Code, Error, RunId, Tenant,
    json::{Fields, Json},
    run::Failure,
};

use super::{
    record::{
        Plan, Run,
        step::{Step, Stimulus},
    },
    stored::Stored,
};
use crate::{
    context::{Context, Effect, Fault, Reply},
    event::Logged,
    observed::Observed,
    pin,
    pin::{Erasure, Pin},
    rows::tables,
    session::key_hash,
};

const ERASED: &str = "its text has been erased";

/// The fields of events that only Pinion or a workflow's author can have written.
const KEPT_FIELDS: [&str; 18] = [
    "workflowId",
    "owner",
    "nodeId",
    "typeId",
    "attempt",
    "attempts",
    "failedNodeId",
    "invocationId",
    "agentId",
    "source",
    "resolvedAgentVersion",
    "resolvedChannel",
    "outcome",
    "interruptId",
    "kind",
    "key",
    "childRunId",
    "parentRunId",
];

#[derive(Clone, Copy, PartialEq)]
enum Extent {
    Payloads,
    PayloadsAndKeys,
}

pub(crate) fn erase(cx: &mut Context, tenant: &Tenant, runs: &[RunId]) -> Result<Reply, Fault> {
    for id in runs {
        let Some(stored) = Stored::find(&cx.rows, tenant, id.serial())? else { continue };
        if !stored.status(*id, &cx.meta).is_terminal() {
            return Err(
                Error::new(Code::RunStateConflict, format!("the run {id} is open; cancel it, or let it end")).into()
            );
        }
        erase_stored(cx, tenant, *id, stored, Extent::PayloadsAndKeys)?;
    }
    Ok(Reply::Done)
}

/// For a policy's `keepPayloadsMs`. The keys stay, so that the run can still be found.
pub(crate) fn drop_payloads(cx: &mut Context, tenant: &Tenant, at: u64, serial: u64) -> io::Result<()> {
    let row = tables::payloads_by_age(tenant).number(at).number(serial);
    if at > cx.meta.clock || cx.rows.get(&row)?.is_none() {
        return Ok(());
    }
    cx.rows.delete(row);
    let stored = Stored::find(&cx.rows, tenant, serial)?;
    stored.map_or(Ok(()), |stored| erase_stored(cx, tenant, cx.meta.run_id(serial), stored, Extent::Payloads))
}

fn erase_stored(cx: &mut Context, tenant: &Tenant, id: RunId, stored: Stored, extent: Extent) -> io::Result<()> {
    cx.meta.erasures += 1;
    cx.effects.push(Effect::RunChanged(id));
    match stored {
        Stored::Pin(pin) => erase_pin(cx, tenant, id, pin, extent),
        Stored::Run(run) => erase_run(cx, tenant, id, *run, extent),
    }
}

fn blank(failure: &mut Failure) {
    *failure = Failure::new(&failure.code, ERASED);
}

/// Returns the errors that it held.
fn blank_observed(observed: &mut Observed) -> Vec<Failure> {
    observed.said.iter_mut().for_each(|said| said.message.iter_mut().for_each(|message| ERASED.clone_into(message)));
    let tried = observed.pair.iter_mut().flat_map(|pair| [&mut pair.primary, &mut pair.canary]);
    tried.filter_map(|tried| tried.failure.as_mut()).map(take_text).collect()
}

fn take_text(failure: &mut Failure) -> Failure {
    let whole = failure.clone();
    blank(failure);
    whole
}

fn forget_errors(cx: &mut Context, agents: impl IntoIterator<Item = AgentKey>, errors: &[Failure]) -> io::Result<()> {
    agents
        .into_iter()
        .filter(|_| !errors.is_empty())
        .try_for_each(|agent| pin::forget_errors(&mut cx.rows, &agent, errors, ERASED))
}

fn erase_pin(cx: &mut Context, tenant: &Tenant, id: RunId, mut pin: Pin, extent: Extent) -> io::Result<()> {
    let has_text = pin.observed().is_some_and(|observed| observed.said.is_some());
    let mut errors = Vec::from_iter(pin.failure(id, cx.meta.clock).filter(|_| has_text));
    let details = pin.details.get_or_insert_default();
    errors.extend(blank_observed(&mut details.observed));
    if extent == Extent::PayloadsAndKeys {
        let hash = |key| u128::from_le_bytes(pin::run_key_hash(&cx.meta, tenant, &pin.agent, &key));
        details.erased.get_or_insert(Erasure { run_key: pin.run_key.take().map(hash) });
        // A rollout that has yet to read it must still know its key.
        details.key = details.key.or(pin.routing_key.take().map(|key| key_hash(&cx.meta, &key)));
        details.session = None;
    }
    forget_errors(cx, [pin.agent_key(tenant)], &errors)?;
    pin::store_pin(cx, tenant, id, &pin)
}

fn erase_run(cx: &mut Context, tenant: &Tenant, id: RunId, mut run: Run, extent: Extent) -> io::Result<()> {
    let progress = &mut run.progress;
    let mut errors: Vec<_> = progress.end.iter_mut().filter_map(|end| end.error.as_mut()).map(take_text).collect();
    for node in progress.nodes.values_mut() {
        errors.extend(node.error.as_mut().map(take_text));
        (node.output, node.wait, node.invocation, node.turn) = Default::default();
    }
    errors.extend(progress.observed.values_mut().chain([&mut progress.feedback]).flat_map(blank_observed));
    progress.farewells.iter_mut().for_each(|farewell| farewell.task.prompt = None);
    (progress.variables, progress.inbox, run.inputs, run.is_erased) =
        (Default::default(), Vec::new(), Default::default(), true);
    for options in run.eras.iter_mut().map(|era| &mut era.options) {
        (options.configurable, options.metadata) = Default::default();
        options.tags.retain(|_| extent == Extent::Payloads);
    }
    if extent == Extent::PayloadsAndKeys {
        let key = run.routing_key.take().map(|key| key_hash(&cx.meta, &key));
        run.bindings.iter_mut().for_each(|binding| binding.key = binding.key.or(key));
        (run.scope, run.session, run.trace) = (None, None, None);
        run.origin.iter_mut().for_each(|origin| origin.context = None);
        if let Plan::Invoke { user, .. } = &mut run.plan {
            *user = None;
        }
    }
    forget_errors(cx, run.bindings.iter().map(|binding| binding.agent_key(tenant)), &errors)?;
    cx.rows.put(tables::runs(tenant).number(id.serial()), Stored::encode_run(&run)?);

    // Events keep their sequences, since streams and waiting deliveries name them by those.
    let steps = tables::steps(tenant, id.serial());
    for row in cx.rows.under(&steps) {
        let (key, bytes) = row?;
        let Step { at, first, events, .. } = Step::from_row(&bytes)?.0;
        let step = Step { at, first, stimulus: Stimulus::Continue, events: events.into_iter().map(emptied).collect() };
        cx.rows.put(steps.clone().raw(&key), step.to_row()?.0);
    }
    Ok(())
}

fn emptied(event: Logged) -> Logged {
    let mut kept = Fields::default().with("erased", serde_json::Value::Bool(true));
    event.payload.for_each_child(|key, value| match (key, value.field("code").as_str()) {
        ("error", Some(code)) => kept.insert(key, Json::from(serde_json::json!(Failure::new(&code, ERASED)))),
        _ if KEPT_FIELDS.contains(&key) => kept.insert(key, value.clone().detached()),
        _ => {}
    });
    Logged { payload: kept.into(), ..event }
}
