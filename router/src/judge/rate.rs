//! The ledger of a rate, which marks each run good or bad.

use std::ops::Range;

use pinion_schemas::{
    RunId,
    rollout::{Judged, Metric, MetricStatus, Plan, Sides},
};
use serde::{Deserialize, Serialize};

use super::{
    Book, Mark, Marks, Pairing, Progress, Rules, Standing, Taken, Tally, Unit,
    bets::{LateStake, STAKES, Wealth, chance, evidence, odds},
    book::mark_of,
    floor::Floor,
};

/// In a pair, either side is as likely to be the bad one if the versions are equal.
const EVEN: u16 = 5_000;
/// The recent rate of bad units is a moving mean over about this many.
const RECENT_UNITS: f64 = 50.0;

/// The counts of one rate in one rollout, and how far through the runs it has got.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Ledger {
    pub metric: Metric,
    cursor: u64,
    pub blocked_by: Option<RunId>,
    /// Every run that it has counted.
    judged: Sides<u64>,
    /// The bad units. A key is among them at most once.
    bad: Tally,
    /// Only runs from this serial on count for the step.
    step_from: u64,
    step: StepCounts,
    /// From format 2 on. Without it, only first runs are judged, by plain bets.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    keyed: Option<Box<Keyed>>,
}

/// The step's first runs: the canary's good and bad ones, and the primary's bad ones. Of pairs, `good` counts those
/// whose sides are alike.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct StepCounts {
    good: u64,
    bad: u64,
    primary_bad: u64,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct Keyed {
    /// It judges the pairs of shadow steps.
    is_paired: bool,
    units: u64,
    bad_runs: Sides<u64>,
    late: LateStake,
    /// Runs that were counted in format 1, whose bad keys have yet to be marked.
    unmarked: Range<u64>,
    step: KeyedStep,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
struct KeyedStep {
    safety: Wealth,
    recent_rate: f64,
    runs: Sides<Judged>,
    first_runs: u64,
    runs_since_new_key: u64,
    floor: Floor,
}

impl Ledger {
    /// It counts the runs from the serial number `from` on.
    pub(super) fn new(metric: Metric, from: u64, is_paired: bool) -> Self {
        let (judged, bad, step) = Default::default();
        let keyed = is_paired.then(|| Box::new(Keyed { is_paired, ..Keyed::default() }));
        Self { metric, cursor: from, blocked_by: None, judged, bad, step_from: from, step, keyed }
    }

    /// Goes on under format 2's rules, with the evidence that it has. `from` is the rollout's first serial.
    pub(super) fn raise(&mut self, plan: &Plan, share: u16, from: u64) {
        if self.keyed.is_none() {
            let step = KeyedStep { safety: self.safety(plan, share), ..KeyedStep::default() };
            let (units, bad_runs) = (self.judged.canary + self.judged.primary, self.bad.total());
            let unmarked = if bad_runs == Sides::default() { 0..0 } else { from..self.cursor };
            self.keyed = Some(Box::new(Keyed { units, bad_runs, unmarked, step, ..Keyed::default() }));
        }
    }

    pub fn is_raised(&self) -> bool {
        self.keyed.is_some()
    }

    pub fn is_paired(&self) -> bool {
        self.keyed.as_ref().is_some_and(|keyed| keyed.is_paired)
    }

    /// Whether the two follow the same rules, in the same step.
    pub fn is_alike(&self, other: &Self) -> bool {
        (self.step_from, self.is_raised(), self.is_paired()) == (other.step_from, other.is_raised(), other.is_paired())
    }

    /// Resets the counts for advancing. The evidence of harm carries over from earlier steps.
    pub(super) fn begin_step(&mut self, from: u64) {
        (self.step_from, self.step) = (from, StepCounts::default());
        self.keyed.iter_mut().for_each(|keyed| keyed.step = KeyedStep::default());
    }

    /// Like [`Book::take`], but does not wait for an open unit: it assumes the outcome that favours the canary. The true
    /// evidence of harm can only be higher, so a rollback decided this way is sound. Call it on a copy of the ledger and
    /// of the marks, since the assumed outcomes must not be kept.
    pub fn take_early(&mut self, rules: Rules, unit: &Unit, marks: &mut dyn Marks) -> Taken {
        let taken = self.take(rules, unit, marks);
        if taken != Taken::Blocked {
            return taken;
        }
        self.skip(unit.run.serial());
        let (is_paired, is_canary) = (self.is_paired(), unit.draw.canary_wins());
        self.keyed.iter_mut().for_each(|keyed| keyed.step.floor.take(is_canary, !is_canary));
        if is_paired {
            self.bad.add(EVEN, false, 1);
            mark_of(unit, self.number()).into_iter().for_each(|mark| marks.add(mark));
        } else if unit.standing != Standing::Bystander {
            // The key may have gone bad here, and then counts no more.
            mark_of(unit, self.number()).filter(|_| is_canary).into_iter().for_each(|mark| marks.add(mark));
            self.weigh(unit, !is_canary);
        }
        Taken::GoOn
    }

    fn number(&self) -> u8 {
        2 * self.metric as u8 + u8::from(self.is_paired())
    }

    /// Uses up the unit's key, and returns whether it was still unused.
    fn use_key(&self, unit: &Unit, marks: &mut dyn Marks) -> bool {
        let Some(mark) = mark_of(unit, self.number()).filter(|_| self.is_raised()) else { return true };
        let is_unused = (unit.standing == Standing::First && !self.is_paired()) || !marks.has(mark);
        if is_unused {
            marks.add(mark);
        }
        is_unused
    }

    fn count_run(&mut self, is_canary: bool, is_bad: bool, is_in_step: bool) {
        *self.judged.side(is_canary) += 1;
        let Some(keyed) = &mut self.keyed else { return };
        *keyed.bad_runs.side(is_canary) += u64::from(is_bad);
        if is_in_step {
            let runs = keyed.step.runs.side(is_canary);
            (runs.runs, runs.bad) = (runs.runs + 1, runs.bad + u64::from(is_bad));
            if self.metric == Metric::Failure {
                keyed.step.floor.take(is_canary, is_bad);
            }
        }
    }

    fn count_key(&mut self, is_new: bool) {
        if let Some(step) = self.keyed.as_mut().map(|keyed| &mut keyed.step) {
            step.first_runs += u64::from(is_new);
            step.runs_since_new_key = if is_new { 0 } else { step.runs_since_new_key + 1 };
        }
    }

    /// Adds a unit to the evidence of harm.
    fn weigh(&mut self, unit: &Unit, is_bad: bool) {
        let (share, is_canary) = (unit.draw.share, unit.draw.canary_wins());
        if is_bad {
            self.bad.add(share, is_canary, 1);
        }
        if let Some(keyed) = &mut self.keyed {
            if is_bad && unit.standing == Standing::First {
                keyed.late.take(keyed.units, share, is_canary);
            }
            keyed.units += 1;
        }
    }

    /// Adds a first run to the evidence for the step.
    fn credit(&mut self, plan: &Plan, unit: &Unit, is_bad: bool) {
        let (share, is_canary, margin) = (unit.draw.share, unit.draw.canary_wins(), self.margin(plan));
        self.step.good += u64::from(is_canary && !is_bad);
        self.step.bad += u64::from(is_canary && is_bad);
        self.step.primary_bad += u64::from(!is_canary && is_bad);
        if let Some(step) = self.keyed.as_mut().map(|keyed| &mut keyed.step) {
            let bad = f64::from(is_bad);
            if is_canary || is_bad {
                let gain = if is_canary { margin - bad } else { odds(share) };
                step.safety.bet(gain, most_stake(margin, step.recent_rate, share));
            }
            step.recent_rate += (bad - step.recent_rate) / RECENT_UNITS;
        }
    }

    fn take_run(&mut self, rules: Rules, unit: &Unit, marks: &mut dyn Marks) -> Taken {
        let (is_canary, is_in_step) = (unit.draw.canary_wins(), unit.run.serial() >= self.step_from);
        let is_wanted = match unit.standing {
            Standing::First => true,
            Standing::Later => self.is_raised(),
            Standing::Bystander => self.is_raised() && is_in_step,
        };
        let is_bad = match unit.mark(self.metric, rules.plan) {
            _ if !is_wanted => return Taken::GoOn,
            Mark::Void => return Taken::GoOn,
            Mark::Open => return Taken::Blocked,
            mark => mark == Mark::Bad,
        };
        self.count_run(is_canary, is_bad, is_in_step);
        if unit.standing == Standing::Bystander {
            return Taken::GoOn;
        }
        if is_in_step {
            self.count_key(unit.standing == Standing::First);
            if unit.standing == Standing::First {
                self.credit(rules.plan, unit, is_bad);
            }
        }
        let is_newly_bad = is_bad && self.use_key(unit, marks);
        self.weigh(unit, is_newly_bad);
        self.verdict(rules, is_newly_bad && is_canary)
    }

    fn take_pair(&mut self, rules: Rules, unit: &Unit, marks: &mut dyn Marks) -> Taken {
        let Pairing::Made(pair) = &unit.pairing else {
            return if unit.awaits_pair(rules.plan) { Taken::Blocked } else { Taken::GoOn };
        };
        let [primary, canary] =
            [&pair.primary, &pair.canary].map(|side| side.mark(self.metric, rules.plan) == Mark::Bad);
        let (is_in_step, is_new) = (unit.run.serial() >= self.step_from, self.use_key(unit, marks));
        self.count_run(false, primary, is_in_step);
        self.count_run(true, canary, is_in_step);
        if is_in_step {
            self.count_key(is_new);
            self.step.good += u64::from(is_new && primary == canary);
            self.step.bad += u64::from(is_new && canary && !primary);
            self.step.primary_bad += u64::from(is_new && primary && !canary);
        }
        if is_new && primary != canary {
            self.bad.add(EVEN, canary, 1);
        }
        self.verdict(rules, is_new && canary && !primary)
    }

    /// Only a bad canary unit raises the evidence.
    fn verdict(&self, rules: Rules, has_risen: bool) -> Taken {
        if has_risen && self.log_harm() >= rules.log_bar { Taken::RollBack } else { Taken::GoOn }
    }

    pub(super) fn log_harm(&self) -> f64 {
        let late = self.keyed.as_ref().filter(|keyed| !keyed.is_paired).map(|keyed| keyed.late);
        late.map_or_else(|| self.bad.log_harm(), |late| late.log_harm(self.bad.log_harm()))
    }

    /// What each stake would have gained from such counts, if it was never over `most`.
    fn gains(&self, counts: StepCounts, margin: f64, share: u16, most: f64) -> [f64; 6] {
        let for_primary = if self.is_paired() { 1.0 + margin } else { odds(share) };
        let results = [(counts.good, margin), (counts.bad, margin - 1.0), (counts.primary_bad, for_primary)];
        STAKES.map(|stake| results.iter().map(|(count, gain)| *count as f64 * (stake.min(most) * gain).ln_1p()).sum())
    }

    /// The evidence that the canary is not worse by the margin.
    fn safety(&self, plan: &Plan, share: u16) -> Wealth {
        match self.keyed.as_ref().filter(|keyed| !keyed.is_paired) {
            Some(keyed) => keyed.step.safety,
            None => Wealth(self.gains(self.step, self.margin(plan), share, 1.0)),
        }
    }

    fn units_in(&self, counts: StepCounts) -> u64 {
        counts.good + counts.bad + if self.is_paired() { counts.primary_bad } else { 0 }
    }

    /// Whether, by this metric, the canary may leave its step at `share`.
    pub fn clears(&self, rules: Rules, share: u16) -> bool {
        self.units_in(self.step) >= rules.plan.min_canary
            && self.safety(rules.plan, share).log() >= rules.log_advance_bar()
    }

    pub(super) fn progress(&self, rules: Rules, share: u16) -> Progress {
        let (plan, units, margin) = (rules.plan, self.units_in(self.step), self.margin(rules.plan));
        let so_far = if units == 0 { StepCounts { good: 1, ..StepCounts::default() } } else { self.step };
        let keyed = self.keyed.as_ref().filter(|keyed| !keyed.is_paired);
        let most = keyed.map_or(1.0, |keyed| most_stake(margin, keyed.step.recent_rate, share));
        let growth = self.gains(so_far, margin, share, most).map(|gain| gain / self.units_in(so_far) as f64);
        let to_go = self.safety(plan, share).units_to(rules.log_advance_bar(), growth);
        let sample = plan.score.filter(|_| self.metric == Metric::Score).and_then(|score| score.sample_percent);
        Progress {
            name: self.metric.to_string(),
            units,
            to_go: to_go.map(|to_go| to_go.max(plan.min_canary.saturating_sub(units))),
            reporting: sample.map_or(1.0, |sample| chance(sample.basis_points())),
            blocked_by: self.blocked_by,
        }
    }

    pub(super) fn margin(&self, plan: &Plan) -> f64 {
        let own = match self.metric {
            Metric::Latency => plan.latency.and_then(|metric| metric.margin),
            Metric::Score => plan.score.and_then(|metric| metric.margin),
            _ => None,
        };
        own.unwrap_or(plan.margin)
    }

    /// Over every run of the step.
    pub fn step_runs(&self) -> Sides<Judged> {
        self.keyed.as_ref().map(|keyed| keyed.step.runs).unwrap_or_default()
    }

    /// The step's keys, and how many runs have come since the last new one.
    pub fn step_keys(&self) -> (u64, u64) {
        self.keyed.as_ref().map_or((0, 0), |keyed| (keyed.step.first_runs, keyed.step.runs_since_new_key))
    }

    pub(super) fn floor(&self) -> Option<&Floor> {
        self.keyed.as_ref().map(|keyed| &keyed.step.floor)
    }

    pub fn floor_breach(&self) -> Option<Sides<Judged>> {
        self.floor()?.breach()
    }

    /// The counts behind the evidence, to be recorded with a transition so that the decision can be checked.
    pub fn counts(&self) -> impl Serialize + use<> {
        #[derive(Serialize)]
        #[serde(rename_all = "camelCase")]
        struct Counts {
            metric: Metric,
            runs: Sides<u64>,
            bad_by_basis_points: Tally,
            step: StepCounts,
            #[serde(skip_serializing_if = "std::ops::Not::not")]
            shadow: bool,
        }
        let (metric, runs, step, shadow) = (self.metric, self.judged, self.step, self.is_paired());
        Counts { metric, runs, bad_by_basis_points: self.bad.clone(), step, shadow }
    }

    pub fn status(&self, rules: Rules, share: u16) -> MetricStatus {
        let bad = self.keyed.as_ref().map_or_else(|| self.bad.total(), |keyed| keyed.bad_runs);
        MetricStatus {
            metric: self.metric,
            judged: Sides {
                canary: Judged { runs: self.judged.canary, bad: bad.canary },
                primary: Judged { runs: self.judged.primary, bad: bad.primary },
            },
            step_runs: self.units_in(self.step),
            rollback: evidence(self.log_harm(), rules.bar),
            advance: evidence(self.safety(rules.plan, share).log(), 1.0 / rules.plan.beta),
            blocked_by: self.blocked_by,
        }
    }
}

/// Lowers the stakes while failures are common, so that an outage does not wipe out the evidence.
fn most_stake(margin: f64, recent_rate: f64, share: u16) -> f64 {
    margin / (margin * margin + recent_rate / (1.0 - chance(share)).max(f64::EPSILON))
}

impl Book for Ledger {
    fn cursor(&self) -> u64 {
        let unmarked = self.keyed.as_ref().map(|keyed| &keyed.unmarked).filter(|unmarked| !unmarked.is_empty());
        unmarked.map_or(self.cursor, |unmarked| unmarked.start)
    }

    fn skip(&mut self, serial: u64) {
        self.keyed.iter_mut().for_each(|keyed| keyed.unmarked.start = keyed.unmarked.end.min(serial + 1));
        (self.cursor, self.blocked_by) = (self.cursor.max(serial + 1), None);
    }

    fn take(&mut self, rules: Rules, unit: &Unit, marks: &mut dyn Marks) -> Taken {
        let taken = if unit.run.serial() < self.cursor {
            if unit.standing == Standing::First && unit.mark(self.metric, rules.plan) == Mark::Bad {
                self.use_key(unit, marks);
            }
            Taken::GoOn
        } else if self.is_paired() {
            self.take_pair(rules, unit, marks)
        } else {
            self.take_run(rules, unit, marks)
        };
        match taken {
            Taken::Blocked => self.blocked_by = Some(unit.run),
            _ => self.skip(unit.run.serial()),
        }
        taken
    }
}
