use std::collections::HashSet;

use pinion_schemas::{
    MetricName, RunId,
    rollout::{AmountMetric, LatencyMetric, Metric, Plan, ScoreMetric, Watch},
};

use super::*;
use crate::Draw;

pub(super) fn plan() -> Plan {
    Plan::new("2.0.0".parse().unwrap())
}

pub(super) fn plan_with(metric: AmountMetric) -> Plan {
    let mut plan = plan();
    plan.metrics = Some(vec![metric]);
    plan
}

fn unit(serial: u64, share: u16, is_canary: bool, work: Work) -> Unit {
    Unit::new(RunId::new(serial, 1), Draw { roll: if is_canary { 0 } else { 9_999 }, share }, work)
}

fn work(is_bad: bool) -> Work {
    if is_bad { Work::Failed } else { Work::Succeeded }
}

struct Bench {
    plan: Plan,
    judge: Judge,
    marks: HashSet<u128>,
}

impl Bench {
    fn of_format_1(plan: Plan) -> Self {
        Self { judge: Judge::open(&plan, 0), plan, marks: HashSet::new() }
    }

    fn new(plan: Plan) -> Self {
        let mut bench = Self::of_format_1(plan);
        bench.judge.raise(&bench.plan, 0, 0);
        bench
    }

    /// Gives it to the last book.
    fn take(&mut self, unit: Unit) -> Taken {
        let rules = self.judge.rules(&self.plan);
        self.judge.books().pop().unwrap().take(rules, &unit, &mut self.marks)
    }

    fn fed(mut self, units: impl IntoIterator<Item = Unit>) -> Self {
        units.into_iter().for_each(|unit| _ = self.take(unit));
        self
    }

    /// The evidence to roll back, and to advance.
    fn evidence(&self, share: u16) -> [f64; 2] {
        let rules = self.judge.rules(&self.plan);
        let rate = self.judge.rates[0].status(rules, share);
        let amount = self.judge.amounts.first().map(|amount| amount.status(rules));
        amount.map_or([rate.rollback, rate.advance], |amount| [amount.rollback, amount.advance]).map(|each| each.value)
    }
}

#[track_caller]
fn assert_near(found: f64, exact: f64, tolerance: f64) {
    assert!((found / exact - 1.0).abs() < tolerance, "{found} is not {exact}");
}

fn reporting(value: f64, after_ms: u64, unit: Unit) -> Unit {
    Unit { amounts: [Some((value, after_ms))].into_iter().collect(), ..unit }
}

#[test]
fn the_vectors_hold() {
    let three_bad = |from| (from..from + 3).map(|serial| unit(serial, 500, true, Work::Failed));
    assert_near(Bench::new(plan()).fed(three_bad(0)).evidence(500)[0], 264.749304, 1e-6);
    let healthy = (0..50_000).map(|serial| unit(serial, 500, false, work(serial % 100 == 99)));
    assert_near(Bench::new(plan()).fed(healthy.chain(three_bad(50_000))).evidence(500)[0], 0.144845033, 1e-6);
    let outage = (0..400).map(|i| unit(i, 2_500, i % 4 == 0, work(i < 40 && i % 8 < 4)));
    assert_near(Bench::new(plan()).fed(outage).evidence(2_500)[1], 1.118133953, 1e-6);

    let costs =
        (0..100).map(|i| reporting(if i % 4 == 0 { 300.0 } else { 100.0 }, 0, unit(i, 2_500, i % 4 == 0, work(false))));
    let [up, down] = Bench::new(plan_with(AmountMetric::ratio(MetricName::COST, 1.2))).fed(costs).evidence(2_500);
    assert_near(up, 2.902583415, 1e-6);
    assert_near(down, 0.507976802, 1e-6);

    let split = |canary, primary| {
        let mut tally = Tally::default();
        [(true, canary), (false, primary)]
            .into_iter()
            .for_each(|(is_canary, count)| tally.add(2_500, is_canary, count));
        tally
    };
    assert_near(split(180, 820).log_mismatch().exp(), 12403.1, 1e-5);
    assert!(is_mismatched(&plan(), &split(180, 820)) && !is_mismatched(&plan(), &split(240, 760)));
    assert!(split(u32::MAX.into(), 0).log_harm().is_finite());
}

#[test]
fn format_1_keeps_its_rules_and_its_evidence_goes_on_under_format_2() {
    let keyed = |key: u128, unit| Unit { key: Some(key << 64), ..unit };
    let bad = || (0..3).map(|serial| keyed(serial.into(), unit(serial, 500, true, Work::Failed)));
    let good = (3..290).map(|serial| unit(serial, 2_500, true, Work::Succeeded));
    assert_near(Bench::of_format_1(plan()).fed(good.clone()).evidence(2_500)[1], 20.1615, 1e-5);
    let mut bench = Bench::of_format_1(plan()).fed(bad().chain(good));
    let [plain, safety] = bench.evidence(2_500);
    assert_near(plain, 377.776, 1e-5);

    bench.judge.raise(&bench.plan, 2_500, 0);
    assert_near(bench.evidence(2_500)[0], 0.7 * plain + 0.3, 1e-9);
    assert_near(bench.evidence(2_500)[1], safety, 1e-9);
    // It goes over the earlier runs again, to mark the keys that were bad, and counts none of them twice.
    assert_eq!(bench.judge.rates[0].cursor(), 0);
    let again = |key| Unit { standing: Standing::Later, ..keyed(key, unit(300 + key as u64, 500, true, Work::Failed)) };
    let bench = bench.fed(bad().chain((0..3).map(again)));
    assert_near(bench.evidence(2_500)[0], 0.7 * plain + 0.3, 1e-9);
    assert_eq!(bench.judge.rates[0].status(bench.judge.rules(&bench.plan), 500).judged.canary.bad, 6);
}

#[test]
fn the_fewest_units_that_decide_are_as_specified() {
    let to_roll_back = |plan: Plan, share| {
        let mut bench = Bench::new(plan);
        (1..).find(|serial| bench.take(unit(*serial, share, true, Work::Failed)) == Taken::RollBack).unwrap()
    };
    assert_eq!([100, 500, 2_500, 5_000].map(|share| to_roll_back(plan(), share)), [3, 3, 5, 10]);
    let mut two_metrics = plan();
    two_metrics.latency = Some(LatencyMetric { threshold_ms: 1, margin: None });
    assert_eq!(to_roll_back(two_metrics, 5_000), 11);

    let mut bench = Bench::new(plan());
    bench.judge.begin_step(10);
    let to_go = |bench: &Bench| bench.judge.progress(bench.judge.rules(&bench.plan), 2_500)[0].to_go;
    assert_eq!(to_go(&bench), Some(287));
    let clearing = (0..).find(|serial| {
        bench.take(unit(*serial, 2_500, true, Work::Succeeded));
        bench.judge.clears(bench.judge.rules(&bench.plan), 2_500)
    });
    assert_eq!((clearing, to_go(&bench)), (Some(10 + 286), Some(0)));
}

#[test]
fn each_metric_marks_by_its_own_rule() {
    use {Mark::*, Work::*};
    let mut plan = plan();
    plan.deadline_ms = 100;
    plan.latency = Some(LatencyMetric { threshold_ms: 10, margin: None });
    plan.score = Some(ScoreMetric { threshold: 0.5, deadline_ms: Some(200), margin: None, sample_percent: None });
    for (work, took_ms, age_ms, score, marks) in [
        (Succeeded, 10, 50, Some((0.5, 200)), [Good, Good, Good]),
        (Succeeded, 11, 50, Some((0.4, 20)), [Good, Bad, Bad]),
        (Succeeded, 101, 150, Some((0.9, 120)), [Bad, Bad, Bad]),
        (Succeeded, 5, 200, None, [Good, Good, Mark::Open]),
        (Succeeded, 5, 300, Some((0.9, 201)), [Good, Good, Bad]),
        (Failed, 1, 1, Some((0.9, 1)), [Bad, Bad, Bad]),
        (Work::Open, 50, 50, Some((0.9, 1)), [Mark::Open, Bad, Mark::Open]),
        (Work::Open, 101, 101, None, [Bad, Bad, Bad]),
        (Awaited, 0, 90, None, [Mark::Open; 3]),
        (Unused, 0, 900, None, [Void; 3]),
    ] {
        let unit = Unit { took_ms, age_ms, score, ..unit(0, 1, true, work) };
        assert_eq!(
            [Metric::Failure, Metric::Latency, Metric::Score].map(|metric| unit.mark(metric, &plan)),
            marks,
            "{unit:?}"
        );
    }
}

#[test]
fn an_open_unit_blocks_the_order_and_counts_for_the_canary_when_deciding_early() {
    let early = |open_primaries: u64, failing_key: u128| {
        let Bench { plan, mut judge, mut marks } = Bench::new(plan());
        let (rules, ledger) = (judge.rules(&plan), &mut judge.rates[0]);
        let open =
            |serial| Unit { key: Some(u128::from(serial) << 64), ..unit(serial, 2_500, serial == 0, Work::Open) };
        assert_eq!(ledger.take(rules, &open(0), &mut marks), Taken::Blocked);
        let later =
            Unit { key: Some(failing_key << 64), standing: Standing::Later, ..unit(99, 2_500, true, Work::Failed) };
        let failed = (100..104).map(|serial| unit(serial, 2_500, true, Work::Failed));
        let mut all = (0..=open_primaries).map(open).chain([later]).chain(failed);
        all.any(|unit| ledger.take_early(rules, &unit, &mut marks) == Taken::RollBack)
    };
    // A key with an open run may already have been bad.
    assert_eq!([early(0, 7), early(3, 7), early(0, 0)], [true, false, false]);
}

#[test]
fn feedback_is_awaited_until_its_deadline_and_a_key_is_rated_once() {
    let mut bench = Bench::new(plan_with(AmountMetric::drop("score".parse().unwrap(), 0.05)));
    let run = |serial, age_ms| {
        let standing = if serial == 0 { Standing::First } else { Standing::Later };
        Unit { key: Some(1 << 64), standing, age_ms, ..unit(serial, 5_000, true, Work::Succeeded) }
    };
    assert_eq!(bench.take(run(0, 900_000)), Taken::Blocked);
    let rated = [reporting(0.1, 900_001, run(0, 900_002)), reporting(5.0, 9, run(1, 9)), reporting(0.5, 9, run(2, 9))];
    let rest = [reporting(1.0, 9, run(3, 9)), run(4, 9)];
    assert!(rated.into_iter().chain(rest).all(|unit| bench.take(unit) == Taken::GoOn));
    let status = bench.judge.amounts[0].status(bench.judge.rules(&bench.plan));
    assert_eq!((status.step_runs, status.sides.canary.reported, status.sides.canary.mean), (1, 2, Some(0.75)));
    assert_eq!(bench.judge.amounts[0].out_of_range, 1);
}

#[test]
fn an_amount_of_nothing_passes_and_one_that_is_not_reported_does_not() {
    let clears = |value: Option<f64>, after_ms| {
        let run = |serial| Unit {
            amounts: [value.map(|value| (value, after_ms))].into_iter().collect(),
            ..unit(serial, 5_000, serial % 2 == 0, Work::Succeeded)
        };
        let bench = Bench::new(plan_with(AmountMetric::ratio(MetricName::COST, 1.2))).fed((0..2_000).map(run));
        bench.judge.amounts[0].clears(bench.judge.rules(&bench.plan))
    };
    assert_eq!(
        [clears(Some(0.0), 0), clears(Some(7.0), 0), clears(None, 0), clears(Some(7.0), 1)],
        [true, true, false, false]
    );
}

#[test]
fn the_floor_is_met_by_a_failing_canary_and_not_by_an_outage_that_has_ended() {
    let breaches = |runs: u64, fails: fn(u64, bool) -> bool| {
        let mut bench = Bench::new(plan());
        (0..runs).any(|serial| {
            let is_canary = serial % 20 == 0;
            bench.take(Unit {
                standing: Standing::Bystander,
                ..unit(serial, 500, is_canary, work(fails(serial, is_canary)))
            });
            bench.judge.rates[0].floor_breach().is_some()
        })
    };
    assert!(breaches(981, |_, is_canary| is_canary) && !breaches(980, |_, is_canary| is_canary));
    assert!(!breaches(5_000, |serial, is_canary| is_canary && serial % 40 == 0));
    assert!(!breaches(5_000, |serial, _| (1_000..3_000).contains(&serial)));
}

#[test]
fn only_a_sustained_breach_of_enough_runs_demotes() {
    let watch = Watch { max_error_rate: Some(0.1), ..Watch::new(1) };
    let breached = |windows: &[(u64, u64)]| {
        let window = |&(runs, failed): &(u64, u64)| {
            let mut window = Window::default();
            (0..runs).for_each(|n| {
                window.take(&watch, 100, &unit(n, 0, false, if n < failed { Work::Failed } else { Work::Open }))
            });
            window
        };
        breach(&watch, &windows.iter().map(window).collect::<Vec<_>>()).map(|breach| (breach.bad, breach.runs))
    };
    assert_eq!(breached(&[(10, 0), (10, 2), (10, 2), (10, 2)]), Some((6, 30)));
    for calm in [&[(10, 9), (10, 9), (10, 1), (10, 9)][..], &[(20, 20), (0, 0), (20, 20)], &[(9, 9); 3]] {
        assert_eq!(breached(calm), None, "{calm:?}");
    }
}
