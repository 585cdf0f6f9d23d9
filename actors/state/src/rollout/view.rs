//! A rollout in figures, and in plain words.

use pinion_schemas::{
    AgentId, AgentKey, Channel, Error, RunId, limits, rollout,
    rollout::{Judged, Metric, MetricStatus, Status},
};
use pinion_store::decode;

use super::record::Rollout;
use crate::{
    context::{Fault, View},
    deployment,
    rows::tables,
};

/// Newest first.
pub fn rollouts(view: &View, id: &AgentId) -> Result<Vec<rollout::Rollout>, Fault> {
    rollouts_of(view, &deployment::read_agent(view, id)?.key)
}

pub(crate) fn rollouts_of(view: &View, agent: &AgentKey) -> Result<Vec<rollout::Rollout>, Fault> {
    let rows = view.rows.under(&tables::rollouts(agent)).rev().take(limits::PAGE_RUNS);
    rows.map(|row| describe(view, decode(&row?.1)?)).collect()
}

pub(crate) fn latest_rollout(view: &View, agent: &AgentKey) -> Result<Option<rollout::Rollout>, Fault> {
    view.rows.under(&tables::rollouts(agent)).next_back().map(|row| describe(view, decode(&row?.1)?)).transpose()
}

/// The rollout with this id or, without one, the latest. `channel` narrows the search to that channel.
pub fn read_rollout(
    view: &View,
    agent: &AgentId,
    id: Option<RunId>,
    channel: Option<&Channel>,
) -> Result<rollout::Rollout, Fault> {
    let after = id.map(|id| id.serial().saturating_add(1).to_be_bytes());
    for row in view
        .rows
        .range(
            &tables::rollouts(&deployment::read_agent(view, agent)?.key),
            &id.map_or(0, RunId::serial).to_be_bytes(),
            after.as_ref().map(|to| &to[..]),
        )
        .rev()
    {
        let rollout: Rollout = decode(&row?.1)?;
        if channel.is_none_or(|channel| *channel == rollout.plan.channel) {
            return describe(view, rollout);
        }
    }
    Err(Error::not_found(format!("{agent} has no such rollout; start one: pinion rollout start {agent} VERSION"))
        .into())
}

fn describe(view: &View, rollout: Rollout) -> Result<rollout::Rollout, Fault> {
    let (plan, share) = (&rollout.plan, rollout.percent.basis_points());
    // Nothing is judged at 100%, so a promoted rollout's counts belong to the last share below that.
    let judged_at = plan
        .steps
        .iter()
        .map(|step| step.percent.basis_points())
        .rfind(|step| *step < 10_000)
        .filter(|_| share == 10_000);
    let metrics: Vec<_> =
        rollout.ledgers.iter().map(|ledger| ledger.status(plan, judged_at.unwrap_or(share))).collect();
    let sample = |metric| {
        plan.score
            .and_then(|score| score.sample_percent)
            .filter(|_| metric == Metric::Score)
            .map_or(100, |sample| sample.get())
    };
    let to_go = rollout
        .ledgers
        .iter()
        .map(|ledger| Some(ledger.units_to_go(plan, share)? * 100 / u64::from(sample(ledger.metric))));
    let to_go = to_go.collect::<Option<Vec<_>>>().and_then(|each| each.into_iter().max());
    let more_runs =
        to_go.filter(|_| !rollout.status.has_ended() && share > 0).map(|units| (units * 10_000).div_ceil(share.into()));
    let starts = rollout.starts(&view.rows)?;
    let (started, mut summary) = (starts.all.total(), in_words(&rollout, &metrics, more_runs, view));
    if starts.keyless > 0 {
        summary += &format!(
            " {}% of its proxied runs had no key, neither a session nor a routing key, so each was drawn alone.",
            (100 * starts.keyless).div_ceil(starts.proxied)
        );
    }
    if rollout.status == Status::Running
        && let Some(agent) = view.rows.read(&tables::agent(&rollout.agent))?
        && let Some(obstacle) = rollout.obstacle(&view.rows, &view.meta, view.replica, view.now, &agent)?
    {
        summary += &format!(" The policy holds back its next step: {obstacle}.");
    }
    let wall = |clock| view.replica.wall_time(clock);
    Ok(rollout::Rollout {
        rollout_id: rollout.id,
        agent_id: rollout.agent.id(),
        version: plan.version.clone(),
        channel: plan.channel.clone(),
        step: plan.step_at(rollout.percent),
        primary: rollout.primary,
        status: rollout.status,
        percent: rollout.percent,
        summary,
        more_runs,
        started,
        metrics,
        plan: rollout.plan,
        started_by: rollout.started_by,
        started_at: wall(rollout.id.started_at().0),
        step_started_at: wall(rollout.step_started_at),
        ended_at: rollout.ended_at.map(wall),
        watched_until: rollout.watched_until.map(wall),
        incident_id: rollout.incident,
        approval_run_id: rollout.approval,
    })
}

/// A sentence that compares the canary with the primary on one metric.
pub fn compared(rollout: &Rollout, status: &MetricStatus) -> String {
    let side = |Judged { runs, bad }| format!("{bad} of {runs} runs ({:.1}%)", 100.0 * bad as f64 / runs.max(1) as f64);
    let (canary, plan) = (&rollout.plan.version, &rollout.plan);
    let what = match (status.metric, plan.latency, plan.score) {
        (Metric::Latency, Some(latency), _) => format!("missed {} ms in", latency.threshold_ms),
        (Metric::Score, _, Some(score)) => format!("missed the score {} in", score.threshold),
        _ => "failed".to_owned(),
    };
    format!("{canary} {what} {}, and {} {}", side(status.judged.canary), rollout.primary, side(status.judged.primary))
}

fn in_words(rollout: &Rollout, metrics: &[MetricStatus], more_runs: Option<u64>, view: &View) -> String {
    let now = view.now;
    let Rollout { plan, percent, note, status, .. } = rollout;
    let (version, channel, agent) = (&plan.version, &plan.channel, rollout.agent.id());
    let on = if *channel == Channel::STABLE { String::new() } else { format!(" --channel {channel}") };
    let mut sentences = vec![match status {
        Status::Promoted => format!("{version} is the primary of {channel}, because {note}."),
        Status::RolledBack => format!("{version} was withdrawn at {percent} of {channel}, because {note}."),
        Status::Aborted => format!("The rollout of {version} ended at {percent} of {channel}, because {note}."),
        _ => format!("{version} has {percent} of {channel}."),
    }];
    sentences
        .extend(rollout.watched_until.map(|until| format!("It is watched until {}.", view.replica.wall_time(until))));
    if status.has_ended() {
        return sentences.join(" ");
    }
    if metrics.iter().all(|metric| metric.judged == Default::default()) {
        sentences.push("No run has been judged yet.".to_owned());
    } else {
        sentences.extend(metrics.iter().map(|metric| format!("{}.", compared(rollout, metric))));
        let harm = metrics.iter().map(|metric| metric.rollback.nearness()).fold(0.0, f64::max);
        let safety = metrics.iter().map(|metric| metric.advance.nearness()).fold(1.0, f64::min);
        sentences.push(format!(
            "The evidence is {:.0}% of the way to a rollback, and {:.0}% of the way to the next step.",
            100.0 * harm,
            100.0 * safety
        ));
    }
    sentences.push(match (status, more_runs) {
        (Status::Waiting, _) if rollout.approval.is_some() => {
            format!("It waits, because {note}: pinion approve {agent} {version}")
        }
        (Status::Waiting, _) => {
            format!("It has passed this step, and waits for a person: pinion rollout promote {agent}{on}")
        }
        (Status::Paused | Status::Frozen, _) => {
            format!("It is {status}, because {note}. To go on: pinion rollout resume {agent}{on}")
        }
        (_, None) => "As the runs have gone so far, it would never pass this step.".to_owned(),
        (_, Some(0)) => "It has enough evidence for this step.".to_owned(),
        (_, Some(runs)) if metrics.iter().any(|metric| metric.step_runs < plan.min_canary) => {
            format!("It has too few canary runs in this step, and needs about {runs} more runs in all.")
        }
        (_, Some(runs)) => format!("It has not enough evidence yet, and needs about {runs} more runs."),
    });
    if *status == Status::Running {
        let left = rollout.held_until().saturating_sub(now).div_ceil(1_000);
        sentences.extend((left > 0).then(|| format!("The step's hold time has {left} s to go.")));
        // Mention only a run that is over a second old: one that has just started is always still open.
        let blocking =
            metrics.iter().filter_map(|metric| metric.blocked_by).min().filter(|run| run.started_at().0 + 1_000 < now);
        sentences.extend(
            blocking.map(|run| format!("Later runs wait to be judged until the run {run} ends or meets its deadline.")),
        );
    }
    sentences.join(" ")
}
