//! A rollout's counts over time, for charts.

use std::{collections::BTreeMap, io};

use pinion_router::judge::{AmountLedger, Ledger, Rules};
use pinion_schemas::{
    AgentId, MetricName, RunId, Version,
    overview::{Trend, TrendPoint},
    rollout::Sides,
    run::Status,
};
use pinion_store::{decode, number};
use serde::Deserialize;

use super::{record::Rollout, traffic::numbers_of, view::find_rollout};
use crate::{
    context::{Context, Fault, View},
    rows::{serials, tables},
    run::Stored,
};

/// The gap between points is the rollout's age divided by this, so a week-long rollout stores under a thousand.
const POINTS: u64 = 60;
const LEAST_GAP_MS: u64 = 200;
const SAMPLED_RUNS: usize = 25;

/// A point as it is stored: the share, the rates and, from format 2 on, any amounts.
#[derive(Deserialize)]
struct Point(u16, Vec<Ledger>, #[serde(default)] Vec<AmountLedger>);

/// Stores the current counts as a point, if enough time has passed since the last or there is a verdict.
pub(super) fn record_point(cx: &mut Context, rollout: &mut Rollout, has_verdict: bool) -> io::Result<()> {
    let now = cx.meta.clock;
    let gap = LEAST_GAP_MS.max(now.saturating_sub(rollout.id.started_at().0) / POINTS);
    if rollout.status.has_ended() || (now < rollout.charted_at + gap && !has_verdict) {
        return Ok(());
    }
    rollout.charted_at = now;
    let row = tables::trend(&rollout.agent.tenant, rollout.id.serial()).number(now);
    let (share, judge) = (rollout.percent.basis_points(), rollout.judge());
    let (rates, amounts): (Vec<_>, Vec<_>) = (judge.step_rates().collect(), judge.step_amounts().collect());
    if amounts.is_empty() { cx.rows.write(row, &(share, rates)) } else { cx.rows.write(row, &(share, rates, amounts)) }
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
        let Point(share, ledgers, amounts) = decode(&counts)?;
        let [canary, primary] =
            [&rollout.plan.version, &rollout.primary].map(|version| sample(view, &rollout, version, before, at));
        let (canary, primary) = (canary?, primary?);
        points.push(TrendPoint {
            at: view.replica.wall_time(at),
            metrics: ledgers.iter().map(|ledger| ledger.status(rules, share)).collect(),
            amounts: amounts.iter().map(|amount| amount.status(rules)).collect(),
            median_ms: Sides { canary: canary.median_ms, primary: primary.median_ms },
            means: Sides { canary: canary.means, primary: primary.means },
        });
        before = at;
    }
    Ok(Trend { points })
}

struct Sample {
    median_ms: Option<u64>,
    means: BTreeMap<MetricName, f64>,
}

/// Of some of the version's runs that started between these times and have ended.
fn sample(view: &View, rollout: &Rollout, version: &Version, from: u64, to: u64) -> io::Result<Sample> {
    let ([from, to], mut times) = ([from, to].map(RunId::first_serial_at), Vec::new());
    let mut sums = BTreeMap::<_, (f64, f64)>::new();
    let serials = view.replica.index.serials(&view.meta, &rollout.agent, version, from..to);
    for serial in serials::oldest_first(serials).take(SAMPLED_RUNS) {
        let id = view.meta.run_id(serial?);
        let Some(stored) = Stored::read(&view.rows, &view.meta, view.tenant(), id)?.filter(Stored::is_live_work) else {
            continue;
        };
        let ended_at = match &stored {
            Stored::Pin(pin) => (pin.status(id, view.meta.clock) != Status::Running).then(|| pin.ends_at(id)),
            Stored::Run(run) => run.progress.end.as_ref().map(|end| end.at),
        };
        let Some(ended_at) = ended_at else { continue };
        times.push(ended_at.saturating_sub(id.started_at().0));
        for (name, value) in numbers_of(&stored, id) {
            let (sum, count) = sums.entry(name).or_default();
            (*sum, *count) = (*sum + value, *count + 1.0);
        }
    }
    times.sort_unstable();
    let means = sums.into_iter().map(|(name, (sum, count))| (name, sum / count)).collect();
    Ok(Sample { median_ms: times.get(times.len() / 2).copied(), means })
}
