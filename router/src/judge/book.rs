//! What the ledgers of rates and of amounts have in common.

use pinion_schemas::{
    RunId,
    rollout::{Metric, Plan},
};

use super::Unit;

/// Takes the runs of a rollout in start order. If they were taken as they end, a canary that merely fails sooner would
/// look worse.
pub trait Book {
    /// The serial number of the first run that has not been counted yet.
    fn cursor(&self) -> u64;

    /// Goes past a run that is none of the rollout's.
    fn skip(&mut self, serial: u64);

    fn take(&mut self, rules: Rules, unit: &Unit, marks: &mut dyn Marks) -> Taken;
}

/// What the caller should do after giving a unit to a book.
#[derive(Debug, Clone, Copy, PartialEq)]
pub enum Taken {
    GoOn,
    /// The unit's outcome is not known yet, and no later one may be given until it is.
    Blocked,
    RollBack,
}

/// The keys that books have used up: those that were bad, rated or paired once, and do not count again.
pub trait Marks {
    fn has(&mut self, mark: u128) -> bool;
    fn add(&mut self, mark: u128);
}

impl Marks for std::collections::HashSet<u128> {
    fn has(&mut self, mark: u128) -> bool {
        self.contains(&mark)
    }

    fn add(&mut self, mark: u128) {
        self.insert(mark);
    }
}

/// A key is a random hash, so a few changed bits make one for each book that is no other key.
pub(super) fn mark_of(unit: &Unit, book: u8) -> Option<u128> {
    unit.key.map(|key| key ^ (u128::from(book) + 1))
}

pub(super) fn rates(plan: &Plan) -> impl Iterator<Item = Metric> + use<> {
    [Some(Metric::Failure), plan.latency.map(|_| Metric::Latency), plan.score.map(|_| Metric::Score)]
        .into_iter()
        .flatten()
}

#[derive(Clone, Copy)]
pub struct Rules<'a> {
    pub plan: &'a Plan,
    /// The evidence of harm at which to roll back.
    pub(super) bar: f64,
    pub(super) log_bar: f64,
}

impl<'a> Rules<'a> {
    /// `alpha` is divided among the metrics, and between shadow and other steps, so that it bounds the chance that any
    /// of them rolls back wrongly.
    pub fn new(plan: &'a Plan, amounts: usize) -> Self {
        let bar = ((rates(plan).count() + amounts) << u8::from(plan.has_shadow())) as f64 / plan.alpha;
        Self { plan, bar, log_bar: bar.ln() }
    }

    pub(super) fn log_advance_bar(self) -> f64 {
        -self.plan.beta.ln()
    }
}

/// How far one metric has come in the present step.
#[derive(Debug, Clone, PartialEq)]
pub struct Progress {
    pub name: String,
    /// The canary units that it has.
    pub units: u64,
    /// About how many more it needs. `None` if, as the runs have gone so far, no number would do.
    pub to_go: Option<u64>,
    /// The part of the canary's runs that count for it.
    pub reporting: f64,
    pub blocked_by: Option<RunId>,
}
