//! All the ledgers of one rollout, and what they say together of its step.

use pinion_schemas::{
    MetricName,
    rollout::{AmountMetric, Judged, Metric, Plan},
};

use super::{AmountLedger, Basis, Book, Ledger, Progress, Rules, Tally, book::rates};

/// A step passes unproven only if the canary has finished so many runs in it, and no evidence of harm is over `DOUBT`.
const UNPROVEN_RUNS: u64 = 20;
const DOUBT: f64 = 3.0;

#[derive(Debug, Clone, PartialEq)]
pub struct Judge {
    pub rates: Vec<Ledger>,
    pub amounts: Vec<AmountLedger>,
    /// Whether the present step is a shadow. Its evidence is in ledgers of their own.
    pub is_shadow: bool,
}

/// Whether there is strong evidence that the runs are not split between the versions as configured.
pub fn is_mismatched(plan: &Plan, started: &Tally) -> bool {
    started.log_mismatch() >= -plan.gamma.ln()
}

impl Judge {
    /// It counts the runs from the serial number `from` on, by format 1's rules until it is raised.
    pub fn open(plan: &Plan, from: u64) -> Self {
        let mut judge = Self { rates: Vec::new(), amounts: Vec::new(), is_shadow: false };
        for is_paired in [false, true].into_iter().filter(|is_paired| !is_paired || plan.has_shadow()) {
            let metrics = rates(plan).filter(|metric| !is_paired || *metric != Metric::Score);
            judge.rates.extend(metrics.map(|metric| Ledger::new(metric, from, is_paired)));
        }
        plan.metrics.iter().flatten().for_each(|metric| judge.add(plan, metric, Basis::Named, from));
        plan.grader.iter().for_each(|grader| judge.add(plan, &grader.metric(), Basis::Graded, from));
        judge
    }

    fn add(&mut self, plan: &Plan, metric: &AmountMetric, basis: Basis, from: u64) {
        let slot = self.slots().count();
        self.amounts.push(AmountLedger::new(metric, basis, slot, false, from));
        self.amounts.extend(plan.has_shadow().then(|| AmountLedger::new(metric, basis, slot, true, from)));
    }

    /// Makes room for the amount that is guarded when the plan names none.
    pub fn guard_by_default(&mut self, plan: &Plan, from: u64) {
        if plan.metrics.is_none() {
            self.add(plan, &AmountLedger::default_metric(), Basis::Undecided, from);
        }
    }

    pub fn is_undecided(&self) -> bool {
        self.amounts.iter().any(|amount| amount.basis == Basis::Undecided)
    }

    /// Says which amount that is, or that there is none.
    pub fn decide_default(&mut self, name: Option<MetricName>) {
        self.amounts.retain_mut(|amount| match (amount.basis, &name) {
            (Basis::Undecided, Some(name)) => {
                (amount.name, amount.basis) = (name.clone(), Basis::Default);
                true
            }
            (basis, _) => basis != Basis::Undecided,
        });
    }

    /// Takes up format 2's rules. `from` is the rollout's first serial.
    pub fn raise(&mut self, plan: &Plan, share: u16, from: u64) {
        self.rates.iter_mut().for_each(|rate| rate.raise(plan, share, from));
    }

    pub fn begin_step(&mut self, from: u64) {
        self.rates.iter_mut().for_each(|rate| rate.begin_step(from));
        self.amounts.iter_mut().for_each(|amount| amount.begin_step(from));
    }

    /// One ledger for each place in a unit's amounts, in order.
    pub fn slots(&self) -> impl Iterator<Item = &AmountLedger> {
        self.amounts.iter().filter(|amount| !amount.is_paired)
    }

    pub fn rules<'a>(&self, plan: &'a Plan) -> Rules<'a> {
        Rules::new(plan, self.slots().count())
    }

    /// Those of the present step, here and below. The rate of failures comes first.
    pub fn step_rates(&self) -> impl Iterator<Item = &Ledger> {
        self.rates.iter().filter(|rate| rate.is_paired() == self.is_shadow)
    }

    pub fn step_amounts(&self) -> impl Iterator<Item = &AmountLedger> {
        self.amounts.iter().filter(|amount| amount.is_paired == self.is_shadow && amount.basis != Basis::Undecided)
    }

    fn required_amounts(&self) -> impl Iterator<Item = &AmountLedger> {
        self.step_amounts().filter(|amount| amount.is_required())
    }

    /// The books that are to be given runs now: the step's rates, and then its amounts.
    pub fn books(&mut self) -> Vec<&mut dyn Book> {
        let is_shadow = self.is_shadow;
        let rates =
            self.rates.iter_mut().filter(|rate| rate.is_paired() == is_shadow).map(|rate| rate as &mut dyn Book);
        let amounts = self.amounts.iter_mut().filter(|amount| amount.is_paired == is_shadow && amount.is_judged());
        rates.chain(amounts.map(|amount| amount as _)).collect()
    }

    /// Moves the other kind of step's books on, so that they have no backlog when their turn comes.
    pub fn keep_up(&mut self) {
        let Some(counted) = self.step_rates().map(Book::cursor).min().and_then(|next| next.checked_sub(1)) else {
            return;
        };
        self.is_shadow ^= true;
        self.books().into_iter().for_each(|book| book.skip(counted));
        self.is_shadow ^= true;
    }

    /// Whether every metric has enough evidence for the canary to leave its step at `share`.
    pub fn clears(&self, rules: Rules, share: u16) -> bool {
        self.step_rates().all(|rate| rate.clears(rules, share))
            && self.required_amounts().all(|each| each.clears(rules))
    }

    pub fn progress(&self, rules: Rules, share: u16) -> Vec<Progress> {
        let rates = self.step_rates().map(|rate| rate.progress(rules, share));
        rates.chain(self.required_amounts().map(|amount| amount.progress(rules))).collect()
    }

    /// What speaks against letting the canary pass unproven, as in a cohort step.
    pub fn doubt(&self) -> Option<String> {
        let rates = self.step_rates().map(|rate| (rate.metric.to_string(), rate.log_harm()));
        let mut all = rates.chain(self.required_amounts().map(|amount| (amount.name.to_string(), amount.log_harm())));
        let suspect = all.find(|(_, harm)| *harm > DOUBT.ln());
        suspect.map(|(name, _)| format!("there is some evidence that its {name} is worse")).or_else(|| {
            let Judged { runs, bad } = self.step_rates().next()?.floor()?.objection()?.canary;
            Some(format!("{bad} of its newest {runs} runs failed"))
        })
    }

    /// What keeps the step from passing by `advanceAfterMs`, once that time is over.
    pub fn objection(&self, plan: &Plan) -> Option<String> {
        let finished = self.step_rates().next().map_or(0, |failure| failure.step_runs().canary.runs);
        if finished < UNPROVEN_RUNS {
            return Some(format!("the canary has finished {finished} of the {UNPROVEN_RUNS} runs that it must"));
        }
        let rate_of = |Judged { runs, bad }| bad as f64 / runs.max(1) as f64;
        let is_worse =
            |rate: &&Ledger| rate_of(rate.step_runs().canary) > rate_of(rate.step_runs().primary) + rate.margin(plan);
        let worse = self.step_rates().find(is_worse);
        let silent = self.required_amounts().find(|amount| amount.step_reports() == 0);
        (worse.map(|rate| format!("its {} rate is over the primary's by more than the margin", rate.metric)))
            .or_else(|| silent.map(|amount| format!("the canary has no {} in this step", amount.name)))
            .or_else(|| self.doubt())
    }
}
