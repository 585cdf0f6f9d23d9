//! Heartbeats, from format 2 on: they keep a pin open, and tell its worker whether its version was withdrawn.

use pinion_router::Purpose;
use pinion_schemas::{
    Code, Error, RunId, Tenant, Timestamp,
    key::{Caller, Scope},
    limits,
    run::Status,
};

use super::{
    apply::{is_withdrawn, store_pin},
    counts::RunCounts,
    record::Pin,
};
use crate::{
    context::{Context, Fault, Reply},
    rows::block,
};

/// Each of `beats` is a pin, and how long from now it is to stay open at least.
pub(crate) fn take_heartbeats(
    cx: &mut Context,
    counts: &mut RunCounts,
    caller: &Caller,
    beats: Vec<(RunId, u64)>,
) -> Result<Reply, Fault> {
    cx.replica.keys.check(caller, Scope::CreateRuns, cx.meta.wall().0)?;
    let results = beats.into_iter().map(|(id, ms)| Fault::caught(extend(cx, counts, &caller.tenant, id, ms)));
    Ok(Reply::Heartbeats(results.collect::<Result<_, _>>()?))
}

fn extend(
    cx: &mut Context,
    counts: &mut RunCounts,
    tenant: &Tenant,
    id: RunId,
    ms: u64,
) -> Result<(Timestamp, bool), Fault> {
    let is_pin = id.origin() == cx.meta.constants.origin && block::is_pin(id.serial());
    let found = is_pin.then(|| Pin::find(&cx.rows, tenant, id.serial())).transpose()?.flatten();
    let found = found.filter(|pin| pin.purpose() == Purpose::Fleet && !pin.is_expired(id, cx.meta.watermark));
    let mut pin = found.ok_or_else(|| Error::not_found(format!("there is no pin {id} of a fleet in this tenant")))?;
    let status = pin.status(id, cx.meta.clock);
    if status != Status::Running {
        let how = if pin.end.is_some() { format!("is {status}") } else { "has passed its deadline".to_owned() };
        return Err(Error::new(Code::RunTerminal, format!("the run {id} {how}"))
            .with("runStatus", status.as_str())
            .into());
    }
    let life_ms = (cx.meta.clock.saturating_sub(id.started_at().0) + ms).min(limits::PIN_LIFE_MS);
    if life_ms > pin.deadline_ms {
        let (name, before) = pin.indexed(tenant, id);
        pin.deadline_ms = life_ms;
        counts.index.extend_pin((name, before), pin.indexed(tenant, id).1.timeout);
        cx.meta.longest_extended_ms = cx.meta.longest_extended_ms.max(life_ms);
        store_pin(cx, tenant, id, &pin)?;
    }
    Ok((cx.meta.wall_at(pin.ends_at(id)), is_withdrawn(cx, counts, tenant, &pin)))
}
