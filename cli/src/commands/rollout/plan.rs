//! A rollout's plan, from flags.

use clap::Args;
use pinion_schemas::{
    Channel, Version,
    deployment::Percent,
    rollout::{JudgeBy, LatencyMetric, Plan, ScoreMetric, Step, Watch},
};

use crate::units::{Fraction, Millis};

fn step(text: &str) -> Result<Step, String> {
    let mut parts = text.split(':').map(str::trim);
    let mut step = Step { percent: parts.next().unwrap_or_default().parse()?, hold_ms: 0, manual: false };
    for part in parts {
        match part {
            "manual" => step.manual = true,
            "0" | "0s" => {}
            time => step.hold_ms = time.parse::<Millis>().map_err(|why| format!("{why}, or \"manual\""))?.0,
        }
    }
    Ok(step)
}

#[derive(Args)]
#[command(group = clap::ArgGroup::new("objective").multiple(true))]
pub struct Flags {
    /// [default: stable]
    #[arg(long)]
    channel: Option<Channel>,
    /// Each PERCENT[:HOLD][:manual]; a manual step waits for a person [default: 5:2m,25:5m,50:5m,100]
    #[arg(long, value_delimiter = ',', value_parser = step)]
    steps: Vec<Step>,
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
    pub fn plan(self, version: Version) -> Plan {
        let (mut plan, millis) = (Plan::new(version), |time: Option<Millis>| time.map(|time| time.0));
        if !self.steps.is_empty() {
            plan.steps = self.steps;
        }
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
        plan
    }
}
