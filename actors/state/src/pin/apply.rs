//! Making, ending and expiring pins: the hot path.

use std::{io, ops::Range, sync::Arc};

use pinion_router::{Batch, Drawn, PinResult, Placed, Purpose, Routes};
use pinion_schemas::{
    AgentId, RunId, Tenant,
    key::{Caller, Scope},
    pin::{Pinned, Recorded},
    run::Status,
    trace::PinTrace,
};
use pinion_store::decode;

use super::{
    counts::{RunCounts, count_in_rollout, count_proxied},
    placed::{Place, place},
    record::Pin,
    run_keys::{RunKeys, run_key_hash},
};
use crate::{
    context::{Context, Effect},
    rows::{block, tables},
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
    let mut results = Vec::with_capacity(batch.groups.iter().map(|group| group.pins.len()).sum());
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
    drawn: Drawn,
    freshness: Freshness<'_>,
    run_keys: &mut RunKeys,
) -> io::Result<PinResult> {
    let (tenant, is_placed) = (&caller.tenant, drawn.placing.is_some());
    let run_key = run_key_hash(&cx.meta, tenant, &drawn.agent, &drawn.run_key);
    if let Some(id) = run_keys.find(&run_key)?.map(|serial| cx.meta.run_id(serial))
        && let Some(pin) = Pin::find(&cx.rows, tenant, id.serial())?
        && !pin.is_expired(id, cx.meta.watermark)
    {
        return Ok(if is_placed { placed(cx, tenant, &pin, id, false) } else { PinResult::Existing(pin.pinned(id)) });
    }
    let Freshness::Current(routes) = freshness else { return Ok(PinResult::Stale) };
    let Some((owner, revision)) = drawn.basis else { return Ok(PinResult::Unresolved) };
    let (choice, revision, placement, may_be_unit) = match (drawn.placing.zip(routes), drawn.choice) {
        (Some((placing, routes)), choice) => match place(cx, routes, *placing, choice)? {
            Ok(Place { seat, placement, may_be_unit }) => {
                if placement.purpose == Purpose::Proxy {
                    let has_key = placement.session.is_some() || drawn.routing_key.is_some();
                    count_proxied(cx, counts, routes, &seat.choice, has_key)?;
                }
                (seat.choice, seat.revision, Some(Box::new(placement)), may_be_unit)
            }
            Err(refusal) => return Ok(refusal.map_or(PinResult::Unresolved, |why| PinResult::Denied(Box::new(why)))),
        },
        (None, Some(choice)) => (choice, revision, None, true),
        (None, None) => return Ok(PinResult::Unresolved),
    };
    let is_unit = match routes.filter(|_| may_be_unit) {
        Some(routes) => count_in_rollout(cx, counts, routes, &choice, drawn.routing_key.as_ref())?,
        None => false,
    };
    let pin = Pin {
        agent: drawn.agent,
        owner,
        choice,
        revision,
        principal: caller.principal.clone(),
        deadline_ms: cx.meta.lifetimes.pin_deadline_ms,
        run_key: Some(drawn.run_key),
        routing_key: drawn.routing_key,
        end: None,
        score: None,
        source: None,
        trace,
        is_unit,
        scored_after: 0,
        placement,
    };
    let id = add_pin(cx, counts, tenant, &pin)?;
    run_keys.add(run_key, id.serial(), cx.meta.lifetimes.pin_deadline_ms);
    Ok(if is_placed { placed(cx, tenant, &pin, id, true) } else { PinResult::New(id) })
}

fn placed(cx: &Context, tenant: &Tenant, pin: &Pin, id: RunId, is_new: bool) -> PinResult {
    let pinned = pin.pinned(id);
    let routes = cx.replica.routes.find(tenant, &pin.owner, &pinned.agent_id);
    PinResult::Placed(Box::new(Placed {
        pinned: Pinned { traceparent: pinned.traceparent.filter(|_| !is_new), ..pinned },
        is_new,
        moved_from: pin.session().and_then(|session| session.moved_from.clone()),
        may_fall_back: routes.is_some_and(|routes| routes.may_fall_back(&pin.choice)),
    }))
}

pub(crate) fn add_pin(cx: &mut Context, counts: &mut RunCounts, tenant: &Tenant, pin: &Pin) -> io::Result<RunId> {
    cx.meta.last_serial = block::pin_serial(&cx.rows, tables::runs(tenant), cx.least_serial());
    let id = cx.meta.run_id(cx.meta.last_serial);
    block::add_slot(&mut cx.rows, tables::runs(tenant), id.serial(), &pin.encode()?)?;
    counts.index.add_pin(pin.indexed(tenant, id));
    Ok(id)
}

/// Records an outcome. Only the first status and the first score count; later ones are ignored.
pub(crate) fn end_pin(
    cx: &mut Context,
    counts: &mut RunCounts,
    tenant: &Tenant,
    id: RunId,
    mut pin: Pin,
    status: Option<Status>,
    score: Option<f64>,
) -> io::Result<Recorded> {
    let before = (pin.end, pin.score);
    if let Some(status) = status.filter(|_| pin.status(id, cx.meta.clock) == Status::Running) {
        counts.index.close_pin(pin.indexed(tenant, id));
        pin.end = Some((status, cx.meta.clock.saturating_sub(id.started_at().0)));
    }
    if pin.score.is_none() && score.is_some() {
        (pin.score, pin.scored_after) = (score, cx.meta.clock.saturating_sub(id.started_at().0));
    }
    if (pin.end, pin.score) != before {
        block::replace_slot(&mut cx.rows, tables::runs(tenant), id.serial(), &pin.encode()?)?;
        cx.effects.push(Effect::RunChanged(id));
    }
    Ok(Recorded { run_id: id, status: pin.status(id, cx.meta.clock), score: pin.score })
}

/// Deletes the pins in `serials`, stopping at the first that has not expired. The tenant must have no earlier pin.
pub(crate) fn expire_pins(
    cx: &mut Context,
    counts: &mut RunCounts,
    tenant: &Tenant,
    serials: Range<u64>,
) -> io::Result<()> {
    for block in block::between(&cx.rows, &tables::runs(tenant), serials.start, serials.end) {
        let (block, mut last, mut is_done) = (block?, None, false);
        for (serial, bytes) in block.pins()? {
            let (id, pin): (_, Pin) = (cx.meta.run_id(serial), decode(bytes)?);
            is_done = serial >= serials.end || !pin.is_expired(id, cx.meta.watermark);
            if is_done {
                break;
            }
            counts.index.delete_pin(pin.indexed(tenant, id));
            last = Some(serial);
        }
        if let Some(last) = last {
            block::remove_slots(&mut cx.rows, tables::runs(tenant), &block, last)?;
        }
        if is_done {
            break;
        }
    }
    Ok(())
}
