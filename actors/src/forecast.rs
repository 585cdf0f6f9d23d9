//! How a rollout would go, from the primary's recent runs put through the real judge.

use pinion_router::judge::{
    Unit, Work,
    simulation::{Dice, Simulation},
};
use pinion_schemas::{
    AgentId, Code, Error, MetricName,
    deployment::Percent,
    rollout::{
        AmountMetric, Plan, StepSpec, Traffic,
        forecast::{Catch, Forecast, StepForecast},
    },
};
use pinion_state::rollout::rounded;
use rand::{RngExt, seq::IndexedRandom};

const FEWEST_RUNS: u64 = 20;
const TRIALS: usize = 15;
/// A trial that has decided nothing after so many canary runs is taken never to.
const MOST_UNITS: u64 = 20_000;
/// Grades are not known beforehand.
const ASSUMED_GRADES: [f64; 5] = [0.6, 0.7, 0.8, 0.9, 1.0];

#[derive(Clone, Copy)]
enum Harm {
    None,
    FailsAt(f64),
    /// Of the amount with this index.
    Worsens(usize),
}

/// What the primary's runs are like.
struct Model {
    /// Without the rates that recent runs do not show, and with every amount named.
    plan: Plan,
    failure_rate: f64,
    /// For each amount, its recent values, and the share of the runs that have one.
    amounts: Vec<(AmountMetric, Vec<f64>, f64)>,
}

impl Model {
    fn new(plan: &Plan, traffic: &Traffic, notes: &mut Vec<String>) -> Self {
        let is_used =
            |name: &MetricName| traffic.metrics.get(name).is_some_and(|values| values.iter().any(|value| *value > 0.0));
        let default =
            [MetricName::COST, MetricName::TOKENS].into_iter().find(is_used).map(|name| AmountMetric::ratio(name, 1.5));
        let mut amounts = Vec::new();
        for metric in plan.metrics.clone().unwrap_or_else(|| default.into_iter().collect()) {
            match traffic.metrics.get(&metric.name) {
                Some(values) => amounts.push((metric, values.clone(), values.len() as f64 / traffic.sampled as f64)),
                None => notes.push(format!(
                    "No recent run reports {}. No step passes until runs do; the figures leave it out.",
                    metric.name
                )),
            }
        }
        if let Some(grader) = &plan.grader {
            amounts.push((grader.metric(), ASSUMED_GRADES.into(), f64::from(grader.sample().get()) / 100.0));
            notes.push("Grades are taken to lie between 0.6 and 1.".to_owned());
        }
        if traffic.calls == 0 && (plan.grader.is_some() || plan.has_shadow()) {
            notes.push(
                "Pinion neither makes nor proxies these calls, so it cannot copy them or have them graded.".to_owned(),
            );
        }
        if plan.latency.is_some() || plan.score.is_some() {
            notes.push("The figures leave out --latency and --score, which can only make a step longer.".to_owned());
        }
        let mut plan = plan.clone();
        (plan.latency, plan.score, plan.grader) = (None, None, None);
        plan.metrics = Some(amounts.iter().map(|(metric, ..)| metric.clone()).collect());
        Self { plan, failure_rate: traffic.failed as f64 / traffic.ended.max(1) as f64, amounts }
    }

    fn harms(&self) -> Vec<(Harm, String)> {
        let worse = (self.failure_rate + 2.0 * self.plan.margin).max(2.0 * self.failure_rate);
        let rates = [worse, (4.0 * worse).max(0.2)].into_iter().filter(|rate| *rate < 1.0);
        let failing = rates.map(|rate| (Harm::FailsAt(rate), format!("fails {}% of its runs", rounded(100.0 * rate))));
        let worsening = self.amounts.iter().enumerate().map(|(index, (metric, ..))| {
            let how = metric.max_drop.map_or(format!("{} times as high", rounded(factor_of(metric))), |drop| {
                format!("{} lower", rounded(3.0 * drop))
            });
            (Harm::Worsens(index), format!("has its {} {how}", metric.name))
        });
        failing.chain(worsening).collect()
    }

    fn play(&self, harm: Harm, dice: &mut Dice, is_canary: bool, unit: &mut Unit) {
        let harm = if is_canary { harm } else { Harm::None };
        if dice.random_bool(if let Harm::FailsAt(rate) = harm { rate } else { self.failure_rate }) {
            return unit.work = Work::Failed;
        }
        for (index, (metric, values, reporting)) in self.amounts.iter().enumerate() {
            let value = values.choose(dice).copied().filter(|_| dice.random_bool(reporting.min(1.0)));
            let worse =
                |value: f64| metric.max_drop.map_or(value * factor_of(metric), |drop| (value - 3.0 * drop).max(0.0));
            let is_worse = matches!(harm, Harm::Worsens(which) if which == index);
            unit.amounts.push(value.map(|value| (if is_worse { worse(value) } else { value }, 0)));
        }
    }

    /// The median of the canary's new keys until it passes the step, or with harm until it is rolled back.
    fn units(&self, step: &StepSpec, harm: Harm) -> Option<u64> {
        let trial = |seed| {
            let mut simulation =
                Simulation::new(&self.plan, (!step.shadow).then(|| step.percent.basis_points()), seed as u64);
            while simulation.canary_runs < MOST_UNITS {
                let before = simulation.canary_runs;
                let is_rolled_back = simulation.run(|dice, is_canary, unit| self.play(harm, dice, is_canary, unit));
                match (harm, is_rolled_back) {
                    (Harm::None, true) => return None,
                    (Harm::None, _) if simulation.canary_runs == before || !simulation.clears() => {}
                    (Harm::None, _) | (_, true) => return Some(simulation.canary_runs),
                    _ => {}
                }
            }
            None
        };
        let mut all: Vec<_> = (0..TRIALS).map(trial).collect();
        all.sort_by_key(|units| units.unwrap_or(u64::MAX));
        all[TRIALS / 2]
    }
}

fn factor_of(metric: &AmountMetric) -> f64 {
    (metric.max_ratio.unwrap_or(1.0) * 4.0 / 3.0).max(2.0)
}

/// How keys come: those seen lately at the pace that they did, and then new ones at the pace of the newer half.
struct Keys<'a>(&'a Traffic);

impl Keys<'_> {
    fn later_per_ms(&self) -> f64 {
        2.0 * self.0.new_keys as f64 / self.0.span_ms.max(1) as f64
    }

    fn by(&self, ms: f64) -> f64 {
        let span = self.0.span_ms.max(1) as f64;
        self.0.keys as f64 * (ms / span).min(1.0) + (ms - span).max(0.0) * self.later_per_ms()
    }

    /// How long after `from_ms` there have been so many more. `None` if there never are.
    fn time_for(&self, from_ms: f64, more: f64) -> Option<f64> {
        let (wanted, known, span) = (self.by(from_ms) + more, self.0.keys as f64, self.0.span_ms as f64);
        let at = if wanted <= known { span * wanted / known } else { span + (wanted - known) / self.later_per_ms() };
        at.is_finite().then_some(at - from_ms)
    }
}

/// It takes a processor for up to seconds a step.
pub fn forecast(agent: &AgentId, plan: &Plan, traffic: &Traffic) -> Result<Forecast, Error> {
    if traffic.ended < FEWEST_RUNS {
        let (ended, channel) = (traffic.ended, &plan.channel);
        let message = format!("only {ended} runs of {agent}@{channel} have ended, and a forecast needs {FEWEST_RUNS}");
        return Err(Error::new(Code::Conflict, message));
    }
    let (mut notes, mut steps, mut began_ms) = (Vec::new(), Vec::new(), 0.0);
    let (model, keys) = (Model::new(plan, traffic, &mut notes), Keys(traffic));
    let runs_per_ms = traffic.runs as f64 / traffic.span_ms.max(1) as f64;
    for step in plan.step_specs().into_iter().filter(|step| step.is_trial() || step.percent < Percent::ALL) {
        let (share, hold_ms) = (f64::from(step.percent.get()) / 100.0, step.hold_ms as f64);
        let runs_in = |ms: f64| (ms * runs_per_ms * share).round() as u64;
        if step.cohort.is_some() {
            began_ms += hold_ms;
            let duration_ms = (!step.manual).then_some(step.hold_ms);
            steps.push(StepForecast { step, duration_ms, is_proven: false, canary_runs: None, catches: Vec::new() });
            continue;
        }
        // A shadow step has keys of its own.
        let time_for =
            |harm| keys.time_for(if step.shadow { 0.0 } else { began_ms }, model.units(&step, harm)? as f64 / share);
        let proven_ms = time_for(Harm::None).map(|ms| ms.max(hold_ms));
        let unproven_ms = step.advance_after_ms.map(|ms| (ms as f64).max(hold_ms).max(20.0 / share / runs_per_ms));
        let duration_ms = proven_ms.into_iter().chain(unproven_ms).reduce(f64::min);
        let catch = |(harm, words)| {
            let after_ms = time_for(harm);
            Catch { harm: words, canary_runs: after_ms.map(runs_in), after_ms: after_ms.map(|ms| ms as u64) }
        };
        let catches = model.harms().into_iter().map(catch).collect();
        began_ms += duration_ms.filter(|_| !step.shadow).unwrap_or(0.0);
        let (is_proven, canary_runs) = (proven_ms.is_some() && duration_ms == proven_ms, duration_ms.map(runs_in));
        steps.push(StepForecast {
            step,
            duration_ms: duration_ms.map(|ms| ms as u64),
            is_proven,
            canary_runs,
            catches,
        });
    }
    if steps.iter().any(|each| each.duration_ms.is_none() && each.step.cohort.is_none()) {
        notes.push(match traffic.new_keys {
            0 => format!(
                "These runs come from only {} routing keys or sessions, and a step is proved by some hundreds of new ones on the \
                 canary. Add --advance-after TIME, or send a finer routing key, such as a conversation's id.",
                traffic.keys
            ),
            _ => "At this failure rate or spread of values, widen --margin or the metric's allowance.".to_owned(),
        });
    }
    if traffic.keys < traffic.runs {
        notes.push("Each key is taken to show its harm in its first run. Later runs count too, so failures are often caught sooner.".to_owned());
    }
    let Traffic { runs, span_ms, keys, .. } = *traffic;
    Ok(Forecast { agent_id: agent.clone(), runs, span_ms, keys, failure_rate: model.failure_rate, steps, notes })
}
