//! A rollout's plan, from flags.

use anyhow::{Result, ensure};
use clap::Args;
use pinion_schemas::{
    Channel, Reference, Version,
    deployment::Percent,
    rollout::{AmountMetric, Grader, JudgeBy, LatencyMetric, Mode, Plan, ScoreMetric, StepSpec, Watch},
};

use crate::units::{Fraction, Millis};

fn step(text: &str) -> Result<StepSpec, String> {
    let mut parts = text.split(':').map(str::trim).peekable();
    // A cohort's name may be a number, but a hold never is one, apart from 0.
    let is_named = |first: &&str| {
        let then_percent =
            text.split(':').nth(1).is_some_and(|next| next.parse::<Percent>().is_ok_and(|it| it > Percent::NONE));
        first.starts_with(char::is_alphabetic) || then_percent
    };
    let name = parts.next_if(is_named);
    let percent = parts.next().ok_or("expected PERCENT, shadow:PERCENT or COHORT:PERCENT:HOLD")?;
    let mut step = StepSpec::new(percent.parse()?);
    (step.shadow, step.cohort) = (name == Some("shadow"), name.filter(|name| *name != "shadow").map(str::to_owned));
    for part in parts {
        match (part, part.strip_prefix("after=")) {
            ("manual", _) => step.manual = true,
            ("0" | "0s", _) => {}
            (_, Some(time)) => step.advance_after_ms = Some(time.parse::<Millis>()?.0),
            (time, _) => {
                step.hold_ms = time.parse::<Millis>().map_err(|why| format!("{why}, \"manual\" or \"after=TIME\""))?.0
            }
        }
    }
    Ok(step)
}

/// `None` stands for no metrics at all.
#[derive(Clone)]
struct Amount(Option<AmountMetric>);

fn amount(text: &str) -> Result<Amount, String> {
    const EXPECTED: &str = "expected NAME=+20% if less is better, NAME=-0.05 for a score from 0 to 1, or none";
    if text == "none" {
        return Ok(Amount(None));
    }
    let (name, rest) = text.split_once('=').ok_or(EXPECTED)?;
    let (allowed, deadline) =
        rest.split_once(':').map_or((rest, None), |(allowed, deadline)| (allowed, Some(deadline)));
    let (name, allowed) = (name.trim().parse()?, allowed.trim());
    let rise = allowed.strip_prefix('+').and_then(|rise| rise.strip_suffix('%')?.trim().parse::<f64>().ok());
    let drop = allowed.strip_prefix(['-', '−']).and_then(|drop| drop.parse::<Fraction>().ok());
    let mut metric = match (rise.filter(|rise| *rise >= 0.0), drop) {
        (Some(rise), _) => AmountMetric::ratio(name, (100.0 + rise) / 100.0),
        (_, Some(drop)) => AmountMetric::drop(name, drop.0),
        _ => return Err(EXPECTED.to_owned()),
    };
    metric.deadline_ms = deadline.map(|time| time.trim().parse().map(|time: Millis| time.0)).transpose()?;
    Ok(Amount(Some(metric)))
}

#[derive(Args)]
#[command(group = clap::ArgGroup::new("objective").multiple(true))]
pub struct Flags {
    /// [default: stable]
    #[arg(long)]
    channel: Option<Channel>,
    /// Each [shadow:|COHORT:]PERCENT[:HOLD][:manual][:after=TIME]; a manual step waits for a person [default: 5:2m,25:5m,50:5m,100]
    #[arg(long, value_delimiter = ',', value_parser = step)]
    steps: Vec<StepSpec>,
    /// Judge a number that runs report: cost=+20% lets its mean be 20% higher, and score=-0.05 that much lower; it may
    /// come for DEADLINE after a run's start; may be repeated, or be "none" [default: cost, or else tokens, +50%]
    #[arg(long, value_name = "NAME=CHANGE[:DEADLINE]", value_parser = amount)]
    metric: Vec<Amount>,
    /// Have this agent score a sample of both versions' answers, from 0 to 1
    #[arg(long, value_name = "AGENT")]
    grader: Option<Reference>,
    /// The share of the runs that it scores [default: 25]
    #[arg(long, value_name = "PERCENT", requires = "grader")]
    grader_sample: Option<Percent>,
    /// How much lower the canary's mean score may be [default: 0.05]
    #[arg(long, value_name = "SHARE", requires = "grader")]
    grader_max_drop: Option<Fraction>,
    /// With little traffic: pass each step after this long, as unproven, if nothing speaks against the canary
    #[arg(long, value_name = "TIME")]
    advance_after: Option<Millis>,
    /// Only log and send the verdicts, for a person to act on
    #[arg(long)]
    advise: bool,
    /// A run that has not succeeded by then counts as failed [default: 15m]
    #[arg(long, value_name = "TIME")]
    deadline: Option<Millis>,
    /// How much worse a canary may be and still pass, as a difference of rates [default: 2%]
    #[arg(long, value_name = "SHARE")]
    margin: Option<Fraction>,
    /// The most chance of rolling back a canary that is no worse [default: 1%]
    #[arg(long, value_name = "SHARE")]
    alpha: Option<Fraction>,
    /// The most chance that a canary which is worse by the margin passes a step [default: 5%]
    #[arg(long, value_name = "SHARE")]
    beta: Option<Fraction>,
    /// The fewest canary runs with which a step can pass [default: 100]
    #[arg(long, value_name = "N")]
    min_canary: Option<u64>,
    /// Also judge how many runs take longer than this
    #[arg(long, value_name = "TIME")]
    latency: Option<Millis>,
    /// Also judge how many runs are reported a score below this
    #[arg(long, value_name = "NUMBER", allow_negative_numbers = true)]
    score: Option<f64>,
    /// Judge only this share of the runs by score [default: 100]
    #[arg(long, value_name = "PERCENT", requires = "score")]
    score_sample: Option<Percent>,
    /// In a workflow: the agent's own "invocations", or the whole "run" [default: invocations]
    #[arg(long, value_name = "WHAT")]
    judge_by: Option<JudgeBy>,
    /// For this long after promotion, demote it on a sustained breach of an objective
    #[arg(long, value_name = "TIME", requires = "objective")]
    guard_for: Option<Millis>,
    /// The objective for failures
    #[arg(long, value_name = "SHARE", group = "objective", requires = "guard_for")]
    max_error_rate: Option<Fraction>,
    /// The objective for latency: 95% of runs within this time
    #[arg(long, value_name = "TIME", group = "objective", requires = "guard_for")]
    max_p95: Option<Millis>,
    /// How long a breach must last [default: 1m, or --guard-for if that is shorter]
    #[arg(long, value_name = "TIME", requires = "guard_for")]
    sustain: Option<Millis>,
    /// Repeat on the primary a call that the canary fails before it answers; only for agents without side effects
    #[arg(long)]
    fallback: bool,
    /// Recorded with the first step
    #[arg(long)]
    reason: Option<String>,
}

impl Flags {
    pub fn channel(&self) -> Channel {
        self.channel.clone().unwrap_or(Channel::STABLE)
    }

    pub fn plan(self, version: Version) -> Result<Plan> {
        let (mut plan, millis) = (Plan::new(version), |time: Option<Millis>| time.map(|time| time.0));
        let mut steps = if self.steps.is_empty() { plan.step_specs() } else { self.steps };
        for step in steps.iter_mut().filter(|step| step.shadow || (!step.is_trial() && step.percent < Percent::ALL)) {
            step.advance_after_ms = step.advance_after_ms.or(millis(self.advance_after));
        }
        let is_used = self.advance_after.is_none() || steps.iter().any(|step| step.advance_after_ms.is_some());
        ensure!(is_used, "--advance-after: none of these steps waits for evidence");
        plan.set_step_specs(steps);
        let named: Vec<_> = self.metric.iter().filter_map(|amount| amount.0.clone()).collect();
        ensure!(named.is_empty() || named.len() == self.metric.len(), "--metric: give \"none\" or metrics, not both");
        plan.metrics = (!self.metric.is_empty()).then_some(named);
        plan.grader = self.grader.map(|agent| {
            let mut grader = Grader::new(agent);
            (grader.sample_percent, grader.max_drop) = (self.grader_sample, self.grader_max_drop.map(|drop| drop.0));
            grader
        });
        plan.mode = if self.advise { Mode::Advise } else { Mode::Act };
        for (value, given) in
            [(&mut plan.margin, self.margin), (&mut plan.alpha, self.alpha), (&mut plan.beta, self.beta)]
        {
            *value = given.map_or(*value, |given| given.0);
        }
        plan.channel = self.channel.unwrap_or(plan.channel);
        plan.deadline_ms = millis(self.deadline).unwrap_or(plan.deadline_ms);
        plan.min_canary = self.min_canary.unwrap_or(plan.min_canary);
        plan.judge_by = self.judge_by.unwrap_or_default();
        plan.latency = millis(self.latency).map(|threshold_ms| LatencyMetric { threshold_ms, margin: None });
        plan.score = self.score.map(|threshold| ScoreMetric {
            threshold,
            deadline_ms: None,
            margin: None,
            sample_percent: self.score_sample,
        });
        plan.watch = millis(self.guard_for).map(Watch::new).map(|watch| Watch {
            max_error_rate: self.max_error_rate.map(|rate| rate.0),
            latency_ms: millis(self.max_p95),
            sustain_ms: millis(self.sustain).unwrap_or(watch.sustain_ms.min(watch.duration_ms)),
            ..watch
        });
        (plan.reason, plan.fallback) = (self.reason, self.fallback);
        plan.validate()?;
        Ok(plan)
    }
}
