//! A rollout as the terminal shows it.

use pinion_actors::state::rollout::rounded;
use pinion_schemas::rollout::{
    AmountSide, AmountStatus, Evidence, Judged, MetricStatus, Rollout, RolloutDetail, RunTotals, Status,
};

use crate::output::table;

const ERRORS: usize = 3;

fn gauge(evidence: Evidence) -> String {
    format!("[{:<10}] {:>3.0}%", "#".repeat((evidence.nearness() * 10.0) as usize), 100.0 * evidence.nearness())
}

pub fn describe(RolloutDetail { rollout, amounts, runs, .. }: &RolloutDetail) -> String {
    let Rollout { agent_id, version, primary, status, .. } = rollout;
    let steps = rollout.plan.step_specs().into_iter().enumerate().map(|(index, step)| {
        let is_here = if step.is_trial() { rollout.percent.get() == 0 } else { step.percent == rollout.percent };
        if is_here && index == rollout.step { format!("[{step}]") } else { step.to_string() }
    });
    let bad = |Judged { runs, bad }| format!("{bad} of {runs} bad ({:.1}%)", 100.0 * bad as f64 / runs.max(1) as f64);
    let rate = |each: &MetricStatus| {
        [
            each.metric.to_string(),
            bad(each.judged.canary),
            bad(each.judged.primary),
            gauge(each.rollback),
            gauge(each.advance),
        ]
    };
    let mean = |AmountSide { runs, reported, mean, .. }| match mean {
        Some(mean) => format!("mean {} in {:.0}% of runs", rounded(mean), 100.0 * reported as f64 / runs.max(1) as f64),
        None => "-".to_owned(),
    };
    let amount = |each: &AmountStatus| {
        [
            each.name.to_string(),
            mean(each.sides.canary),
            mean(each.sides.primary),
            gauge(each.rollback),
            gauge(each.advance),
        ]
    };
    let rows = rollout.metrics.iter().map(rate).chain(amounts.iter().filter(|each| !each.is_dropped).map(amount));
    let mut lines = vec![
        format!("{agent_id} {version}: {status}   {}\n", steps.collect::<Vec<_>>().join(" > ")),
        table(["METRIC", &format!("ON {version}"), &format!("ON {primary}"), "TO ROLL BACK", "TO ADVANCE"], rows)
            + "\n",
        rollout.summary.replace(". ", ".\n"),
    ];
    for (version, RunTotals { errors, failed_runs, .. }) in [(version, &runs.canary), (primary, &runs.primary)] {
        if let Some(newest) = failed_runs.first() {
            lines.push(format!("\nThe commonest errors of {version}:"));
            let errors = errors.iter().take(ERRORS);
            lines.extend(
                errors.map(|error| format!("{:>7}  {}: {}", error.count, error.code, error.message.replace('\n', " "))),
            );
            lines.push(format!("To look at the newest: pinion run show {newest}"));
        }
    }
    let suspects = amounts.iter().filter(|each| each.rollback.nearness() >= 0.5);
    let worst = suspects.filter_map(|each| Some((&each.name, each.sides.canary.worst_run?)));
    lines.extend(worst.map(|(name, run)| format!("To look at the run with the worst {name}: pinion run show {run}")));
    if *status == Status::RolledBack {
        lines.extend(rollout.incident_id.map(|id| format!("It opened the incident {id}.")));
        if runs.canary.failed > 0 {
            lines.push(format!(
                "To start its failed runs again: pinion run retry --agent {agent_id} --version {version}"
            ));
        }
    }
    lines.join("\n")
}
