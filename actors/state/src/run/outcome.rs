//! Outcomes that callers report: the end of a pin, or feedback on any run.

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
    observed::Said,
    pin,
    pin::{Ending, RunCounts},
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
    Outcome { run_id, status, score, more }: Outcome,
) -> Result<Recorded, Fault> {
    budget::check_batch(cx, counts)?;
    let stored = Stored::read(&cx.rows, &cx.meta, tenant, run_id)?.ok_or_else(|| unknown_run(run_id))?;
    if let Stored::Run(run) = &stored {
        budget::count_read(counts, run);
    }
    let (metrics, error) = more.map(|more| *more).unwrap_or_default();
    let has_feedback = score.is_some() || !metrics.is_empty();
    let mut ending = Ending { score, metrics, ..Ending::default() };
    match stored {
        Stored::Pin(pin) if pin.purpose() == Purpose::Fleet => {
            ending.said = error.map(|(code, message)| Box::new(Said { kind: None, code, message: Some(message) }));
            ending.status = status.map(|status| match status {
                OutcomeStatus::Completed => Status::Completed,
                OutcomeStatus::Failed => Status::Failed,
            });
            pin::end_pin(cx, counts, tenant, run_id, pin, ending)
        }
        Stored::Pin(pin) if has_feedback && error.is_none() => pin::end_pin(cx, counts, tenant, run_id, pin, ending),
        Stored::Run(mut run) if has_feedback && error.is_none() && run.plan != Plan::Management => {
            let age_ms = cx.meta.clock.saturating_sub(run_id.started_at().0);
            run.progress.feedback.report(ending.metrics, age_ms)?;
            run.progress.score = run.progress.score.or(score.map(|score| (score, age_ms)));
            cx.rows.put(tables::runs(tenant).number(run_id.serial()), Stored::encode_run(&run)?);
            Ok(Recorded { run_id, status: run.status(), score: run.progress.score.map(|(score, _)| score) })
        }
        _ => {
            let allowed = if cx.meta.format() < 2 { "a score" } else { "a score or metrics" };
            let message = format!("Pinion executes the run {run_id} itself; only {allowed} can be reported for it");
            Err(Error::new(Code::RunStateConflict, message).into())
        }
    }
}
