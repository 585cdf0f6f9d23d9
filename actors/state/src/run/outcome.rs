//! Outcomes that callers report: the end of a pin, or a score for any run.

use std::io;

use pinion_router::Purpose;
use pinion_schemas::{
    Code, Error, Tenant,
    key::{Caller, Scope},
    pin::{OutcomeStatus, Recorded},
    run::Status,
};

use super::{
    budget,
    record::Plan,
    stored::{Stored, unknown_run},
};
use crate::{
    context::{Context, Fault, Reply},
    logged::Outcome,
    pin,
    pin::RunCounts,
    rows::tables,
};

pub(crate) fn record_outcomes(
    cx: &mut Context,
    counts: &mut RunCounts,
    caller: &Caller,
    outcomes: Vec<Outcome>,
) -> Result<Reply, Fault> {
    cx.replica.keys.check(caller, Scope::CreateRuns, cx.meta.wall().0)?;
    let results =
        outcomes.into_iter().map(|outcome| Fault::caught(record_outcome(cx, counts, &caller.tenant, outcome)));
    Ok(Reply::Outcomes(results.collect::<io::Result<_>>()?))
}

fn record_outcome(
    cx: &mut Context,
    counts: &mut RunCounts,
    tenant: &Tenant,
    Outcome { run_id, status, score }: Outcome,
) -> Result<Recorded, Fault> {
    budget::check_batch(cx, counts)?;
    let stored = Stored::read(&cx.rows, &cx.meta, tenant, run_id)?.ok_or_else(|| unknown_run(run_id))?;
    if let Stored::Run(run) = &stored {
        budget::count_read(counts, run);
    }
    let pin = match (stored, score) {
        (Stored::Pin(pin), _) if pin.purpose() == Purpose::Fleet => pin,
        (Stored::Pin(pin), Some(_)) => return Ok(pin::end_pin(cx, counts, tenant, run_id, pin, None, score)?),
        (Stored::Run(mut run), Some(score)) if run.plan != Plan::Management => {
            let (score, _) =
                *run.progress.score.get_or_insert((score, cx.meta.clock.saturating_sub(run_id.started_at().0)));
            cx.rows.put(tables::runs(tenant).number(run_id.serial()), Stored::encode_run(&run)?);
            return Ok(Recorded { run_id, status: run.status(), score: Some(score) });
        }
        _ => {
            let message = format!("Pinion executes the run {run_id} itself; only a score can be reported for it");
            return Err(Error::new(Code::RunStateConflict, message).into());
        }
    };
    let status = match status {
        OutcomeStatus::Completed => Status::Completed,
        OutcomeStatus::Failed => Status::Failed,
    };
    Ok(pin::end_pin(cx, counts, tenant, run_id, pin, Some(status), score)?)
}
