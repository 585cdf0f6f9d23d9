//! A rollout in plain words.

use itertools::Itertools;
use pinion_router::judge::Rules;
use pinion_schemas::{
    Channel,
    deployment::Percent,
    rollout::{AmountSide, AmountStatus, Judged, Metric, MetricStatus, Plan, RolloutDetail, Sides, Status},
};

use super::record::Rollout;
use crate::{context::View, deployment::Agent, pin::Starts};

/// The command that steers this rollout.
pub(super) fn command(rollout: &Rollout, verb: &str) -> String {
    let channel = &rollout.plan.channel;
    let on = if *channel == Channel::STABLE { String::new() } else { format!(" --channel {channel}") };
    format!("pinion rollout {verb} {}{on}", rollout.agent.id())
}

pub(crate) fn idle_hold(plan: &Plan) -> Option<&'static str> {
    let is_idle = plan
        .step_specs()
        .last()
        .is_some_and(|last| last.percent == Percent::ALL && !last.is_trial() && last.hold_ms > 0);
    is_idle.then_some(
        "The hold on the 100% step has no effect, since 100% ends the rollout; to watch it after that, use --guard-for",
    )
}

/// Compares the canary with the primary, in a sentence for each metric.
pub struct Comparison<'a> {
    pub rollout: &'a Rollout,
    pub rules: Rules<'a>,
    /// The runs that have ended, by apply's count.
    pub ended: Sides<Judged>,
}

impl Comparison<'_> {
    /// Over all runs. The judge lags behind those that have ended, but only it knows of those that missed the deadline.
    pub(super) fn failures(&self, judged: Sides<Judged>) -> Sides<Judged> {
        let most = |one: Judged, other: Judged| Judged { runs: one.runs.max(other.runs), bad: one.bad.max(other.bad) };
        Sides { canary: most(judged.canary, self.ended.canary), primary: most(judged.primary, self.ended.primary) }
    }

    pub fn counts(&self, what: &str, Sides { canary, primary }: Sides<Judged>) -> String {
        let side =
            |Judged { runs, bad }| format!("{bad} of {runs} runs ({:.1}%)", 100.0 * bad as f64 / runs.max(1) as f64);
        format!("{} {what} {}, and {} {}", self.rollout.plan.version, side(canary), self.rollout.primary, side(primary))
    }

    pub fn rate(&self, status: &MetricStatus) -> String {
        let plan = &self.rollout.plan;
        match (status.metric, plan.latency, plan.score) {
            (Metric::Latency, Some(latency), _) => {
                self.counts(&format!("missed {} ms in", latency.threshold_ms), status.judged)
            }
            (Metric::Score, _, Some(score)) => {
                self.counts(&format!("missed the score {} in", score.threshold), status.judged)
            }
            _ if self.rollout.step().shadow => self.counts("failed", status.judged),
            _ => self.counts("failed", self.failures(status.judged)),
        }
    }

    pub fn amount(&self, AmountStatus { name, sides, max_ratio, max_drop, .. }: &AmountStatus) -> String {
        let side = |AmountSide { mean, reported, .. }| match mean {
            Some(mean) => format!("{} over {reported} runs", rounded(mean)),
            None => "unknown".to_owned(),
        };
        let allowed = max_ratio
            .map_or(format!("{} less", max_drop.unwrap_or_default()), |ratio| format!("{ratio} times as much"));
        let (canary, primary) = (&self.rollout.plan.version, &self.rollout.primary);
        format!(
            "the mean {name} of {canary} is {}, and of {primary} {}, where {allowed} is allowed",
            side(sides.canary),
            side(sides.primary)
        )
    }
}

/// To three significant digits, or to a whole number.
pub fn rounded(value: f64) -> String {
    let decimals = if value == 0.0 { 0 } else { (2.0 - value.abs().log10().floor()).clamp(0.0, 12.0) as usize };
    format!("{value:.decimals$}")
}

fn capitalised(mut text: String) -> String {
    text.get_mut(..1).into_iter().for_each(str::make_ascii_uppercase);
    text
}

/// Where the rollout stands, or how it ended.
pub(super) fn headline(view: &View, rollout: &Rollout) -> Vec<String> {
    let Rollout { plan, note, status, primary, .. } = rollout;
    let (version, channel, step, at) = (&plan.version, &plan.channel, rollout.step(), rollout.step_name());
    let place = match (rollout.trial, &step.cohort) {
        (None, _) => format!("at {at} of {channel}"),
        (_, None) => format!("in its shadow step on {channel}"),
        (_, Some(cohort)) => format!("at {} of the cohort {cohort} on {channel}", step.percent),
    };
    let mut sentences = vec![match status {
        Status::Promoted => format!("{version} is the primary of {channel}, because {note}."),
        Status::RolledBack => format!("{version} was withdrawn {place}, because {note}."),
        Status::Aborted => format!("The rollout of {version} ended {place}, because {note}."),
        _ if rollout.floored_at.is_some() => format!("{version} gets no runs, and was {place}."),
        _ if step.shadow => {
            format!("{primary} serves all of {channel}, and {version} is sent a copy of {} of its runs.", step.percent)
        }
        _ if step.is_trial() => format!("{version} is {place}, and gets nobody else's runs."),
        _ => format!("{version} has {at} of {channel}."),
    }];
    if !rollout.unproven.is_empty() {
        let steps = rollout.unproven.iter().map(|index| plan.step_spec(*index)).join(", ");
        sentences.push(format!("These steps passed unproven: {steps}."));
    }
    sentences
        .extend(rollout.watched_until.map(|until| format!("It is watched until {}.", view.replica.wall_time(until))));
    sentences.extend(rollout.watched.filter(|seen| seen.runs + seen.callers_faults > 0).map(|seen| {
        let apart =
            format!(", and {} more, which their callers cancelled or got wrong, are not counted", seen.callers_faults);
        let apart = if seen.callers_faults > 0 { &apart } else { "" };
        format!("Of the runs last watched, {} of {} failed{apart}.", seen.failed, seen.runs)
    }));
    if let Some(advice) = rollout.advice.as_ref().filter(|_| *status == Status::Promoted) {
        sentences.push(format!("The judge advises a rollback: {advice}."));
    }
    sentences
}

/// What the runs have shown so far.
pub(super) fn evidence(comparison: &Comparison, detail: &RolloutDetail) -> Vec<String> {
    let (metrics, amounts) = (&detail.rollout.metrics, detail.amounts.iter().filter(|amount| !amount.is_dropped));
    if metrics.iter().all(|metric| metric.judged == Default::default()) {
        return vec!["No run has been judged yet.".to_owned()];
    }
    let known = amounts.clone().filter(|amount| amount.sides.canary.reported + amount.sides.primary.reported > 0);
    let compared =
        metrics.iter().map(|metric| comparison.rate(metric)).chain(known.map(|amount| comparison.amount(amount)));
    let tests = metrics
        .iter()
        .map(|each| (each.rollback, each.advance))
        .chain(amounts.map(|each| (each.rollback, each.advance)));
    let (harm, safety) = tests.fold((0.0, 1.0), |(harm, safety): (f64, f64), (rollback, advance)| {
        (harm.max(rollback.nearness()), safety.min(advance.nearness()))
    });
    let nearness = format!(
        "The evidence is {:.0}% of the way to a rollback, and {:.0}% of the way to the next step.",
        100.0 * harm,
        100.0 * safety
    );
    compared.map(|words| capitalised(words) + ".").chain([nearness]).collect()
}

/// For a rollout that is under way but not running, what a person is to do.
pub(super) fn next_move(rollout: &Rollout) -> String {
    let Rollout { note, status, plan, .. } = rollout;
    let [promote, abort, resume] = ["promote", "abort", "resume"].map(|verb| command(rollout, verb));
    match (status, &rollout.advice) {
        (_, Some(advice)) => {
            format!("The judge advises a rollback, because {advice}. To do so: {abort}, or to go on: {promote}")
        }
        (Status::Waiting, _) if rollout.approval.is_some() => {
            format!("It waits, because {note}: pinion approve {} {}", rollout.agent.id(), plan.version)
        }
        (Status::Waiting, _) => format!("It has passed this step, and waits for a person: {promote}"),
        _ => format!("It is {status}, because {note}. To go on: {resume}"),
    }
}

/// What a person might otherwise not notice.
pub(super) fn notices(
    rollout: &Rollout,
    agent: Option<&Agent>,
    starts: &Starts,
    amounts: &[AmountStatus],
) -> Vec<String> {
    let mut notices = Vec::new();
    if starts.keyless > 0 {
        notices.push(format!(
            "{}% of its proxied runs had no key, neither a session nor a routing key, so each was drawn alone.",
            (100 * starts.keyless).div_ceil(starts.proxied)
        ));
    }
    for AmountStatus { name, .. } in amounts.iter().filter(|amount| amount.is_dropped) {
        notices.push(format!("It is not judged by {name}, since its first 100 runs reported none."));
    }
    for amount in rollout.amounts.iter().filter(|amount| amount.out_of_range > 0) {
        notices
            .push(format!("{} values of {} were out of range, and are not counted.", amount.out_of_range, amount.name));
    }
    if starts.only_accepted > 0 {
        notices.push(format!(
            "{} runs got an empty 202, which counts as success whatever comes of the work. Have the agent answer when it is done, or pin runs and report their outcomes.",
            starts.only_accepted
        ));
    }
    if starts.garbled > 0 {
        notices.push(format!(
            "{} runs had a header Pinion-Metrics that could not all be used; it takes up to 16 of name=number, none negative.",
            starts.garbled
        ));
    }
    if let Some(policy) = agent.map(|agent| &agent.policy).filter(|_| !rollout.status.has_ended()) {
        match rollout.step().cohort.filter(|_| rollout.trial.is_some()) {
            Some(name) if !policy.cohorts.contains_key(&name) => {
                notices.push(format!("The policy no longer has the cohort {name}."))
            }
            None if !policy.canary_cohorts.is_empty() => notices.push(format!(
                "The policy's canaryCohorts keep it to {} until 100%, which makes it everyone's primary.",
                policy.canary_cohorts.iter().join(", ")
            )),
            _ => {}
        }
    }
    notices.extend(idle_hold(&rollout.plan).map(|remark| format!("{remark}.")));
    notices
}
