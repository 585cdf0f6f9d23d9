//! The ledger of an amount: a number that runs report, such as their cost or a score.

use pinion_schemas::{
    MetricName, RunId,
    rollout::{AmountMetric, AmountSide, AmountStatus, Plan, Sides},
    trace::span_id,
};
use serde::{Deserialize, Serialize};

use super::{
    Book, Marks, Pairing, Progress, Rules, Standing, Taken, Tally, Unit, Work,
    bets::{Wealth, chance, evidence, log_mean, odds},
    book::mark_of,
};

/// So many units only move the mean, which later ones are measured against. It is a moving mean over `RECENT_UNITS`.
const WARM_UP_UNITS: u64 = 20;
const RECENT_UNITS: u64 = 200;
/// A value over so many times the mean is clipped, and counts as a runaway.
const RUNAWAY: f64 = 6.0;
const DEFAULT_RATIO: f64 = 1.5;
/// The default amount is dropped if so many of the canary's runs report none of it.
const SILENT_RUNS: u64 = 100;
/// About what an equal canary needs, for as long as its own units are too few to tell.
const USUAL_UNITS: u64 = 300;

/// How much worse the canary's mean may be.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Allowance {
    Ratio(f64),
    Drop(f64),
}

/// Why an amount is judged.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Basis {
    Named,
    Graded,
    /// The plan names no metrics, and no run of the primary has shown yet which it reports. It keeps its part of `alpha`.
    Undecided,
    Default,
    /// It was the default, and the canary does not report it.
    Dropped,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct AmountLedger {
    pub name: MetricName,
    pub allowance: Allowance,
    pub basis: Basis,
    deadline_ms: Option<u64>,
    /// Its place in [`Unit::amounts`].
    pub slot: u8,
    /// It judges the pairs of shadow steps.
    pub is_paired: bool,
    cursor: u64,
    pub blocked_by: Option<RunId>,
    seen: Sides<Seen>,
    /// Runs whose value was outside 0 to 1, where it must be within.
    pub out_of_range: u64,
    units: u64,
    mean: f64,
    harm: Wealth,
    runaways: Tally,
    step_from: u64,
    step: Step,
}

/// Over all of one side's runs, whether or not they are units.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
struct Seen {
    runs: u64,
    reported: u64,
    sum: f64,
    worst: Option<(f64, RunId)>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
struct Step {
    safety: Wealth,
    /// Of the canary, as are the next: its units, and all its runs that reported.
    units: u64,
    reports: u64,
}

enum Value {
    Awaited,
    Absent,
    Is(f64),
}

impl AmountLedger {
    pub(super) fn new(metric: &AmountMetric, basis: Basis, slot: usize, is_paired: bool, from: u64) -> Self {
        let allowance = metric.max_drop.map_or(Allowance::Ratio(metric.max_ratio.unwrap_or(1.0)), Allowance::Drop);
        let (name, deadline_ms, slot, cursor) = (metric.name.clone(), metric.deadline_ms, slot as u8, from);
        let (blocked_by, seen, out_of_range, units, mean, harm, runaways, step) = Default::default();
        Self {
            name,
            allowance,
            basis,
            deadline_ms,
            slot,
            is_paired,
            cursor,
            blocked_by,
            seen,
            out_of_range,
            units,
            mean,
            harm,
            runaways,
            step_from: from,
            step,
        }
    }

    pub(super) fn default_metric() -> AmountMetric {
        AmountMetric::ratio(MetricName::COST, DEFAULT_RATIO)
    }

    /// Whether it is given runs, and has a say.
    pub fn is_judged(&self) -> bool {
        !matches!(self.basis, Basis::Undecided | Basis::Dropped)
    }

    /// Whether the step waits for it. Nobody sees a shadow copy's answer, so nobody but a grader is sure to rate it.
    pub fn is_required(&self) -> bool {
        let is_feedback = self.basis == Basis::Named && matches!(self.allowance, Allowance::Drop(_));
        self.is_judged() && !(self.is_paired && is_feedback && self.seen.canary.reported == 0)
    }

    pub(super) fn begin_step(&mut self, from: u64) {
        (self.step_from, self.step) = (from, Step::default());
    }

    /// How long after a run's start its value may come. `None` if it must come with the outcome.
    pub fn deadline_ms(&self, plan: &Plan) -> Option<u64> {
        self.deadline_ms.or(matches!(self.allowance, Allowance::Drop(_)).then_some(plan.deadline_ms))
    }

    fn value(&self, plan: &Plan, unit: &Unit) -> Value {
        let (deadline, is_ratio) = (self.deadline_ms(plan), matches!(self.allowance, Allowance::Ratio(_)));
        let reading = unit.amounts.get(usize::from(self.slot)).copied().flatten();
        let in_time = reading.filter(|(_, after)| *after <= deadline.unwrap_or(0));
        let may_follow = deadline.is_some_and(|deadline| unit.age_ms <= deadline);
        match (unit.work, in_time) {
            (Work::Unused, _) => Value::Absent,
            (Work::Awaited, _) => Value::Awaited,
            _ if deadline.is_none() && unit.took_ms > plan.deadline_ms => Value::Absent,
            // Further calls may add to it.
            (Work::Open, _) if is_ratio && (may_follow || deadline.is_none()) => Value::Awaited,
            (_, Some((value, _))) => Value::Is(value),
            _ if may_follow && (self.basis != Basis::Graded || unit.awaits_grade) => Value::Awaited,
            _ => Value::Absent,
        }
    }

    /// Adds a run to the means, and returns its value if that can be judged.
    fn see(&mut self, run: RunId, is_canary: bool, value: Option<f64>, has_succeeded: bool) -> Option<f64> {
        let (seen, is_drop) = (self.seen.side(is_canary), matches!(self.allowance, Allowance::Drop(_)));
        // A run that failed has often nothing to report.
        seen.runs += u64::from(has_succeeded || value.is_some());
        let Some(value) = value else {
            if self.basis == Basis::Default && is_canary && seen.runs >= SILENT_RUNS && seen.reported == 0 {
                self.basis = Basis::Dropped;
            }
            return None;
        };
        if !(0.0..=if is_drop { 1.0 } else { f64::MAX }).contains(&value) {
            self.out_of_range += 1;
            return None;
        }
        (seen.reported, seen.sum) = (seen.reported + 1, seen.sum + value);
        if seen.worst.is_none_or(|(worst, _)| if is_drop { value < worst } else { value > worst }) {
            seen.worst = Some((value, run));
        }
        self.step.reports += u64::from(is_canary && run.serial() >= self.step_from);
        Some(value)
    }

    fn bet(&mut self, rules: Rules, run: RunId, share: u16, is_canary: bool, value: f64) -> Taken {
        let (mut value, cap) = match self.allowance {
            Allowance::Ratio(ratio) => (if is_canary { value / ratio } else { value }, RUNAWAY * self.mean),
            Allowance::Drop(drop) => (1.0 - value - if is_canary { drop } else { 0.0 }, 1.0 + drop),
        };
        let (is_in_step, mut has_risen) = (run.serial() >= self.step_from, false);
        self.units += 1;
        self.step.units += u64::from(is_canary && is_in_step);
        if self.units > WARM_UP_UNITS && cap > 0.0 {
            if value > cap {
                value = cap;
                self.runaways.add(share, is_canary, 1);
            }
            let weight = if is_canary { 1.0 } else { -odds(share) } * (1.0 / odds(share)).min(1.0);
            let gain = (value - self.mean) / cap * weight;
            self.harm.bet(gain, 1.0);
            if is_in_step {
                self.step.safety.bet(-gain, 1.0);
            }
            has_risen = gain > 0.0;
        }
        self.mean += (value - self.mean) / self.units.min(RECENT_UNITS) as f64;
        if has_risen && self.log_harm() >= rules.log_bar { Taken::RollBack } else { Taken::GoOn }
    }

    fn mark(&self, unit: &Unit) -> Option<u128> {
        mark_of(unit, 16 + 2 * self.slot + u8::from(self.is_paired))
    }

    fn take_run(&mut self, rules: Rules, unit: &Unit, marks: &mut dyn Marks) -> Taken {
        // Of a key's runs, the first is the unit, or where few are rated the first that is.
        let mark = self.mark(unit).filter(|_| matches!(self.allowance, Allowance::Drop(_)));
        let mut is_unit = || match unit.standing {
            Standing::First => true,
            Standing::Later => mark.is_some_and(|mark| !marks.has(mark)),
            Standing::Bystander => false,
        };
        let value = match self.value(rules.plan, unit) {
            _ if unit.standing == Standing::Bystander && unit.run.serial() < self.step_from => return Taken::GoOn,
            // The means wait for a run's end too, but not for feedback that would be no evidence.
            Value::Awaited if unit.work != Work::Succeeded || unit.awaits_grade || is_unit() => return Taken::Blocked,
            Value::Awaited | Value::Absent => None,
            Value::Is(value) => Some(value),
        };
        let is_canary = unit.draw.canary_wins();
        match self.see(unit.run, is_canary, value, unit.work == Work::Succeeded).filter(|_| is_unit()) {
            Some(value) => {
                mark.into_iter().for_each(|mark| marks.add(mark));
                self.bet(rules, unit.run, unit.draw.share, is_canary, value)
            }
            None => Taken::GoOn,
        }
    }

    /// A fair coin picks one side of the pair, which makes it a unit like any other.
    fn take_pair(&mut self, rules: Rules, unit: &Unit, marks: &mut dyn Marks) -> Taken {
        let Pairing::Made(pair) = &unit.pairing else {
            return if unit.awaits_pair(rules.plan) { Taken::Blocked } else { Taken::GoOn };
        };
        let values = [(false, &pair.primary), (true, &pair.canary)].map(|(is_canary, side)| {
            let value = side.amounts.get(usize::from(self.slot)).copied().flatten().map(|(value, _)| value);
            self.see(unit.run, is_canary, value, side.work == Work::Succeeded)
        });
        let (is_canary, mark) = (span_id(unit.run, "coin", 0) % 2 == 1, self.mark(unit));
        match values[usize::from(is_canary)].filter(|_| mark.is_none_or(|mark| !marks.has(mark))) {
            Some(value) => {
                mark.into_iter().for_each(|mark| marks.add(mark));
                self.bet(rules, unit.run, 5_000, is_canary, value)
            }
            None => Taken::GoOn,
        }
    }

    pub(super) fn log_harm(&self) -> f64 {
        match self.allowance {
            Allowance::Ratio(_) => log_mean([self.harm.log(), self.runaways.log_harm()]),
            Allowance::Drop(_) => self.harm.log(),
        }
    }

    /// It is 0 on both sides, so there is nothing to bet on.
    fn is_nil(&self) -> bool {
        matches!(self.allowance, Allowance::Ratio(_)) && self.mean == 0.0
    }

    pub fn clears(&self, rules: Rules) -> bool {
        self.step.units >= rules.plan.min_canary && (self.is_nil() || self.step.safety.log() >= rules.log_advance_bar())
    }

    /// The canary's runs in this step that reported it.
    pub fn step_reports(&self) -> u64 {
        self.step.reports
    }

    pub(super) fn progress(&self, rules: Rules) -> Progress {
        let (Step { safety, units, .. }, Sides { canary, primary }) = (self.step, self.seen);
        let to_go = match units {
            1.. if self.is_nil() || safety.log() >= rules.log_advance_bar() => Some(0),
            ..50 => Some(USUAL_UNITS - units),
            _ => safety.units_to(rules.log_advance_bar(), safety.0.map(|log| log / units as f64)),
        };
        let assumed = rules.plan.grader.as_ref().filter(|_| self.basis == Basis::Graded);
        let reporting = match canary.reported + primary.reported {
            0 => assumed.map_or(1.0, |grader| chance(grader.sample().basis_points())),
            reported => reported as f64 / (canary.runs + primary.runs) as f64,
        };
        Progress {
            name: self.name.to_string(),
            units,
            to_go: to_go.map(|to_go| to_go.max(rules.plan.min_canary.saturating_sub(units))),
            reporting: if self.is_paired { reporting / 2.0 } else { reporting },
            blocked_by: self.blocked_by,
        }
    }

    pub fn status(&self, rules: Rules) -> AmountStatus {
        let side = |Seen { runs, reported, sum, worst }| AmountSide {
            runs,
            reported,
            mean: (reported > 0).then(|| sum / reported as f64),
            worst_run: worst.map(|(_, run)| run),
        };
        let (max_ratio, max_drop) = match self.allowance {
            Allowance::Ratio(ratio) => (Some(ratio), None),
            Allowance::Drop(drop) => (None, Some(drop)),
        };
        AmountStatus {
            name: self.name.clone(),
            max_ratio,
            max_drop,
            is_default: matches!(self.basis, Basis::Default | Basis::Dropped),
            is_dropped: self.basis == Basis::Dropped,
            sides: Sides { canary: side(self.seen.canary), primary: side(self.seen.primary) },
            step_runs: self.step.units,
            rollback: evidence(self.log_harm(), rules.bar),
            advance: evidence(self.step.safety.log(), 1.0 / rules.plan.beta),
            blocked_by: self.blocked_by,
        }
    }

    /// What is recorded with a transition. It holds only numbers that were logged, since replicas' own need not agree.
    pub fn counts(&self) -> impl Serialize + use<> {
        #[derive(Serialize)]
        struct Counts {
            metric: MetricName,
            runs: Sides<u64>,
            sums: Sides<f64>,
            shadow: bool,
        }
        let Sides { canary, primary } = self.seen;
        Counts {
            metric: self.name.clone(),
            runs: Sides { canary: canary.reported, primary: primary.reported },
            sums: Sides { canary: canary.sum, primary: primary.sum },
            shadow: self.is_paired,
        }
    }
}

impl Book for AmountLedger {
    fn cursor(&self) -> u64 {
        self.cursor
    }

    fn skip(&mut self, serial: u64) {
        (self.cursor, self.blocked_by) = (self.cursor.max(serial + 1), None);
    }

    fn take(&mut self, rules: Rules, unit: &Unit, marks: &mut dyn Marks) -> Taken {
        let taken = match (self.is_judged(), self.is_paired) {
            (false, _) => Taken::GoOn,
            (_, true) => self.take_pair(rules, unit, marks),
            (_, false) => self.take_run(rules, unit, marks),
        };
        match taken {
            Taken::Blocked => self.blocked_by = Some(unit.run),
            _ => self.skip(unit.run.serial()),
        }
        taken
    }
}
