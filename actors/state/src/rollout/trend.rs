//! A rollout's counts over time, for charts.

use std::io;

use pinion_router::judge::{Ledger, Rules};
use pinion_schemas::{
    AgentId, RunId, Version,
    overview::{Trend, TrendPoint},
    rollout::Sides,
    run::Status,
};
use pinion_store::{decode, number};

use super::{record::Rollout, view::find_rollout};
use crate::{
    context::{Context, Fault, View},
    rows::{serials, tables},
    run::Stored,
};

/// The gap between points is the rollout's age divided by this, so a week-long rollout stores under a thousand.
const POINTS: u64 = 60;
const LEAST_GAP_MS: u64 = 200;
const SAMPLED_RUNS: usize = 25;

/// Stores the current counts as a point, if enough time has passed since the last or there is a verdict.
pub(super) fn record_point(cx: &mut Context, rollout: &mut Rollout, has_verdict: bool) -> io::Result<()> {
    let now = cx.meta.clock;
    let gap = LEAST_GAP_MS.max(now.saturating_sub(rollout.id.started_at().0) / POINTS);
    if rollout.status.has_ended() || (now < rollout.charted_at + gap && !has_verdict) {
        return Ok(());
    }
    rollout.charted_at = now;
    let row = tables::trend(&rollout.agent.tenant, rollout.id.serial()).number(now);
    cx.rows.write(row, &(rollout.percent.basis_points(), rollout.judge().step_rates().collect::<Vec<_>>()))
}

pub fn trend(view: &View, agent: &AgentId, id: Option<RunId>) -> Result<Trend, Fault> {
    let rollout = find_rollout(view, agent, id, None)?;
    let (serial, rules) = (rollout.id.serial(), Rules::new(&rollout.plan, rollout.judge().step_amounts().count()));
    let mut before = rollout.id.started_at().0;
    let (gap, mut points) = (rollout.charted_at.saturating_sub(before) / POINTS, Vec::new());
    for row in view.rows.under(&tables::trend(view.tenant(), serial)) {
        let (at, counts) = row.map(|(at, counts)| (number(&at), counts))?;
        if at < before + gap && at != rollout.charted_at {
            continue;
        }
        let (share, ledgers): (_, Vec<Ledger>) = decode(&counts)?;
        let median = |version| median_ms(view, &rollout, version, before, at);
        points.push(TrendPoint {
            at: view.replica.wall_time(at),
            metrics: ledgers.iter().map(|ledger| ledger.status(rules, share)).collect(),
            median_ms: Sides { canary: median(&rollout.plan.version)?, primary: median(&rollout.primary)? },
        });
        before = at;
    }
    Ok(Trend { points })
}

/// The median duration of a sample of the version's runs that started between these times and have ended.
fn median_ms(view: &View, rollout: &Rollout, version: &Version, from: u64, to: u64) -> io::Result<Option<u64>> {
    let ([from, to], mut times) = ([from, to].map(RunId::first_serial_at), Vec::new());
    let serials = view.replica.index.serials(&view.meta, &rollout.agent, version, from..to);
    for serial in serials::oldest_first(serials).take(SAMPLED_RUNS) {
        let id = view.meta.run_id(serial?);
        let ended_at = match Stored::read(&view.rows, &view.meta, view.tenant(), id)?.filter(Stored::is_live_work) {
            Some(Stored::Pin(pin)) => (pin.status(id, view.meta.clock) != Status::Running).then(|| pin.ends_at(id)),
            Some(Stored::Run(run)) => run.progress.end.map(|end| end.at),
            None => None,
        };
        times.extend(ended_at.map(|at| at.saturating_sub(id.started_at().0)));
    }
    times.sort_unstable();
    Ok(times.get(times.len() / 2).copied())
}
