//! Making and ending pins: the hot path.

use std::{io, sync::Arc};

use pinion_router::{Batch, Drawn, PinResult, Placed, Purpose, Routes};
use pinion_schemas::{
    AgentId, MetricName, RunId, Tenant,
    key::{Caller, Scope},
    pin::{Pinned, Recorded},
    run::{Failure, Status},
    trace::PinTrace,
};
use pinion_store::Hash;

use super::{
    counts::RunCounts,
    format_1::RunKeys,
    placed::{Place, place},
    record::{Details, Pin},
    run_keys::{find_by_run_key, run_key_hash},
    units::{Entrant, count_end, count_in_rollout, count_proxied},
};
use crate::{
    context::{Context, Effect, Fault},
    deployment,
    observed::Said,
    rows::block,
    session::{Visit, key_hash},
    webhook,
};

/// Whether a draw was made against the agent's current routes. If so, those are here if the pin needs them.
enum Freshness<'a> {
    Stale,
    Current(Option<&'a Routes>),
}

impl<'a> Freshness<'a> {
    fn of(drawn: &Drawn, routes: Option<&'a Routes>) -> Self {
        if drawn.is_current(routes) { Self::Current(routes) } else { Self::Stale }
    }
}

pub(crate) fn apply_batch(
    cx: &mut Context,
    counts: &mut RunCounts,
    batch: Batch,
    run_keys: &mut RunKeys,
) -> io::Result<Vec<PinResult>> {
    let mut hashes = Vec::with_capacity(batch.groups.iter().map(|group| group.pins.len()).sum());
    for group in &batch.groups {
        hashes.extend(
            group.pins.iter().map(|pin| run_key_hash(&cx.meta, &group.caller.tenant, &pin.agent, &pin.run_key)),
        );
    }
    let mut results = Vec::with_capacity(hashes.len());
    let is_fresh = batch.route_changes == Some(cx.meta.route_changes);
    for group in batch.groups {
        if let Err(denial) = cx.replica.keys.check(&group.caller, Scope::CreateRuns, cx.meta.wall().0) {
            results.extend(group.pins.iter().map(|_| PinResult::Denied(Box::new(denial.clone()))));
            continue;
        }
        let mut found: Option<(AgentId, Option<Arc<Routes>>)> = None;
        for drawn in group.pins {
            // Skip looking up the routes if none have changed and no rollout needs them: with many agents, each look-up
            // is a CPU cache miss.
            let freshness = if is_fresh && !drawn.has_rollout && drawn.placing.is_none() {
                Freshness::Current(None)
            } else {
                found.take_if(|(agent, _)| *agent != drawn.agent);
                let (_, routes) = found.get_or_insert_with(|| {
                    (drawn.agent.clone(), cx.replica.routes.find_for(&group.caller, &drawn.agent))
                });
                Freshness::of(&drawn, routes.as_deref())
            };
            hashes.get(results.len() + 1).into_iter().for_each(|next| cx.rows.prefetch(next));
            let drawn = (drawn, hashes[results.len()]);
            results.push(apply_pin(cx, counts, &group.caller, group.trace, drawn, freshness, run_keys)?);
        }
    }
    Ok(results)
}

fn apply_pin(
    cx: &mut Context,
    counts: &mut RunCounts,
    caller: &Caller,
    trace: Option<PinTrace>,
    (drawn, run_key): (Drawn, Hash),
    freshness: Freshness<'_>,
    run_keys: &mut RunKeys,
) -> io::Result<PinResult> {
    let (tenant, is_placed) = (&caller.tenant, drawn.placing.is_some());
    if let Some((id, pin)) = find_by_run_key(&cx.rows, &cx.meta, tenant, &run_key, || run_keys.find(&run_key))? {
        let says_more = is_placed || (cx.meta.format() >= 2 && is_withdrawn(cx, counts, tenant, &pin));
        return Ok(if says_more { placed(cx, tenant, &pin, id, false)? } else { PinResult::Existing(pin.pinned(id)) });
    }
    let deadline_ms =
        drawn.placing.as_ref().and_then(|placing| placing.deadline_ms).unwrap_or(cx.meta.lifetimes.pin_deadline_ms);
    let Freshness::Current(routes) = freshness else { return Ok(PinResult::Stale) };
    let Some((owner, revision)) = drawn.basis else { return Ok(PinResult::Unresolved) };
    let is_keyed = is_placed || routes.is_some_and(|routes| routes.has_rollout);
    let key = drawn.routing_key.as_ref().filter(|_| is_keyed).map(|key| key_hash(&cx.meta, key));
    let (choice, revision, mut details, visit) = match (drawn.placing.zip(routes), drawn.choice) {
        (Some((placing, routes)), choice) => match place(cx, routes, *placing, choice, key)? {
            Ok(Place { seat, details, visit }) => {
                if details.purpose == Purpose::Proxy {
                    count_proxied(cx, counts, routes, &seat.choice, details.key.is_some())?;
                }
                (seat.choice, seat.revision, Some(Box::new(details)), visit)
            }
            Err(refusal) => return Ok(refusal.map_or(PinResult::Unresolved, |why| PinResult::Denied(Box::new(why)))),
        },
        (None, Some(choice)) => (choice, revision, None, Visit::New),
        (None, None) => return Ok(PinResult::Unresolved),
    };
    let (key, own_key) = (details.as_ref().map_or(key, |details| details.key), u128::from_le_bytes(run_key));
    let is_proxied = details.as_ref().is_some_and(|details| details.purpose == Purpose::Proxy);
    let entrant = Entrant { choice: &choice, key, visit, dice: is_proxied.then_some(own_key as u64) };
    let judging = routes.filter(|_| details.as_ref().is_none_or(|details| !details.is_unjudged));
    let counted = judging.map(|routes| count_in_rollout(cx, counts, routes, entrant)).transpose()?.unwrap_or_default();
    if details.is_some() || counted.is_later {
        let Details { is_later, key: stored, is_earlier, observed, .. } = &mut **details.get_or_insert_default();
        // An id in a proxied answer may yet make this run the first of a session.
        *stored = key.or(is_proxied.then_some(own_key)).filter(|_| is_placed && choice.draw.is_some());
        (*is_later, *is_earlier, observed.asides) = (counted.is_later, visit == Visit::Earlier, counted.asides);
    }
    let pin = Pin {
        agent: drawn.agent,
        owner,
        choice,
        revision,
        principal: caller.principal.clone(),
        deadline_ms,
        run_key: Some(drawn.run_key),
        routing_key: drawn.routing_key,
        end: None,
        score: None,
        source: None,
        trace,
        is_unit: counted.is_first,
        scored_after: 0,
        details,
    };
    let id = add_pin(cx, counts, tenant, &pin)?;
    match cx.meta.segments_from {
        Some(_) => cx.rows.index(&run_key, id.serial()),
        None => run_keys.add(run_key, id.serial(), deadline_ms),
    }
    Ok(if is_placed { placed(cx, tenant, &pin, id, true)? } else { PinResult::New(id) })
}

pub(super) fn is_withdrawn(cx: &Context, counts: &mut RunCounts, tenant: &Tenant, pin: &Pin) -> bool {
    counts.routes_of(cx, &pin.agent_key(tenant)).is_some_and(|routes| routes.has_withdrawn(&pin.choice, pin.revision))
}

fn placed(cx: &Context, tenant: &Tenant, pin: &Pin, id: RunId, is_new: bool) -> io::Result<PinResult> {
    let pinned = pin.pinned(id);
    let routes = cx.replica.routes.find(tenant, &pin.owner, &pinned.agent_id);
    let proxied = routes.as_ref().filter(|_| pin.purpose() != Purpose::Fleet);
    let keeps_error_text =
        proxied.map(|routes| deployment::keeps_error_text(&cx.rows, routes)).transpose()? == Some(true);
    Ok(PinResult::Placed(Box::new(Placed {
        pinned: Pinned { traceparent: pinned.traceparent.filter(|_| !is_new), ..pinned },
        is_new,
        moved_from: pin.session().and_then(|session| session.moved_from.clone()),
        is_withdrawn: !is_new && routes.as_ref().is_some_and(|routes| routes.has_withdrawn(&pin.choice, pin.revision)),
        may_fall_back: routes.is_some_and(|routes| routes.may_fall_back(&pin.choice)),
        asides: pin.observed().filter(|_| is_new).and_then(|observed| observed.asides.clone()),
        keeps_error_text,
    })))
}

pub(crate) fn add_pin(cx: &mut Context, counts: &mut RunCounts, tenant: &Tenant, pin: &Pin) -> io::Result<RunId> {
    let least = cx.least_serial();
    let table = block::table_of_pin(&cx.rows, tenant, block::run_serial(least));
    cx.meta.last_serial = block::pin_serial(&cx.rows, table.clone(), least);
    let id = cx.meta.run_id(cx.meta.last_serial);
    block::add_slot(&mut cx.rows, table, id.serial(), &pin.encode()?)?;
    counts.index.add_pin(pin.indexed(tenant, id));
    Ok(id)
}

/// An outcome, or feedback.
#[derive(Default)]
pub(crate) struct Ending {
    pub status: Option<Status>,
    pub said: Option<Box<Said>>,
    pub score: Option<f64>,
    pub metrics: Vec<(MetricName, f64)>,
}

/// Records an outcome. Only the first status, the first score and the first value of each metric count.
pub(crate) fn end_pin(
    cx: &mut Context,
    counts: &mut RunCounts,
    tenant: &Tenant,
    id: RunId,
    mut pin: Pin,
    Ending { status, said, score, metrics }: Ending,
) -> Result<Recorded, Fault> {
    let (before, age_ms) = ((pin.end, pin.score), cx.meta.clock.saturating_sub(id.started_at().0));
    let has_metrics = !metrics.is_empty();
    if has_metrics {
        pin.details.get_or_insert_default().observed.report(metrics, age_ms)?;
    }
    if let Some(status) = status.filter(|_| pin.status(id, cx.meta.clock) == Status::Running) {
        counts.index.close_pin(pin.indexed(tenant, id));
        pin.end = Some((status, age_ms));
        if said.is_some() {
            pin.details.get_or_insert_default().observed.said = said;
        }
        if status == Status::Failed && cx.meta.format() >= 2 {
            note_failure(cx, tenant, id, &pin)?;
        }
        if pin.choice.draw.is_some() && pin.is_drawn_afresh() {
            let trouble = || pin.exchange()?.trouble.map(|trouble| trouble.failure());
            let cancelled = || trouble().unwrap_or_else(|| Failure::new("cancelled", "the run was cancelled"));
            let failure = pin.failure(id, cx.meta.clock).or_else(|| (status == Status::Cancelled).then(cancelled));
            let measured = pin.observed().map(|observed| &observed.measured);
            count_end(cx, counts, (&pin.agent_key(tenant), &pin.choice), id, failure, measured)?;
        }
    }
    if pin.score.is_none() && score.is_some() {
        (pin.score, pin.scored_after) = (score, age_ms);
    }
    if (pin.end, pin.score) != before || has_metrics {
        store_pin(cx, tenant, id, &pin)?;
        cx.effects.push(Effect::RunChanged(id));
    }
    Ok(Recorded { run_id: id, status: pin.status(id, cx.meta.clock), score: pin.score })
}

/// Tells webhooks, and has its error's text dropped in time if a policy asks for that.
fn note_failure(cx: &mut Context, tenant: &Tenant, id: RunId, pin: &Pin) -> io::Result<()> {
    if pin.observed().is_some_and(|observed| observed.said.is_some()) {
        deployment::limit_payloads(cx, tenant, id.serial(), [pin.agent_key(tenant)])?;
    }
    if !webhook::is_anyone_told(&cx.rows, tenant, "run.failed")? {
        return Ok(());
    }
    let mut events = pin.events(id, tenant, cx.meta.clock);
    let failed = Vec::from_iter(events.pop().map(|(_, event)| event));
    webhook::announce(cx, tenant, id, &[], events.len() as u32, &failed)
}

pub(crate) fn store_pin(cx: &mut Context, tenant: &Tenant, id: RunId, pin: &Pin) -> io::Result<()> {
    let table = block::table_of_pin(&cx.rows, tenant, id.serial());
    block::replace_slot(&mut cx.rows, table, id.serial(), &pin.encode()?)
}
