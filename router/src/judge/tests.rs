use pinion_schemas::rollout::{LatencyMetric, ScoreMetric, Watch};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::*;
use crate::Draw;

fn plan() -> Plan {
    Plan::new("2.0.0".parse().unwrap())
}

fn tally(counts: &[(u16, u64, u64)]) -> Tally {
    let mut tally = Tally::default();
    for &(share, canary, primary) in counts {
        tally.add(share, true, canary);
        tally.add(share, false, primary);
    }
    tally
}

fn unit(serial: u64, share: u16, is_canary: bool, work: Work) -> Unit {
    let draw = Draw { roll: if is_canary { 0 } else { 9_999 }, share };
    Unit { run: RunId::new(serial, 1), draw, work, took_ms: 0, age_ms: 0, score: None }
}

#[test]
fn the_vectors_hold() {
    let step = |good, bad, primary_bad| StepCounts { good, bad, primary_bad }.log_safety(2_500, 0.02);
    for (log, exact) in [
        (tally(&[(500, 2, 0)]).log_harm(), 38.0115),
        (tally(&[(500, 3, 0)]).log_harm(), 377.776),
        (tally(&[(2_500, 250, 750)]).log_harm(), 1.23635e-8),
        (tally(&[(500, 2, 10), (2_500, 8, 5)]).log_harm(), 49.4438),
        (step(286, 0, 0), 19.8787),
        (step(287, 0, 0), 20.1615),
        (step(495, 5, 15), 17.5370),
        (tally(&[(2_500, 180, 820)]).log_mismatch(), 12403.1),
    ] {
        assert!((log.exp() / exact - 1.0).abs() < 1e-5, "{} is not {exact}", log.exp());
    }
    assert!(
        is_mismatched(&plan(), &tally(&[(2_500, 180, 820)])) && !is_mismatched(&plan(), &tally(&[(2_500, 240, 760)]))
    );
    assert!(tally(&[(100, u64::from(u32::MAX), 0)]).log_harm().is_finite());
}

#[test]
fn the_fewest_units_that_decide_are_as_specified() {
    let (plan, first) = (plan(), |plan: &Plan| Ledger::open(plan, 0).remove(0));
    let to_roll_back = |plan: &Plan, share| {
        let mut ledger = first(plan);
        (1..).find(|serial| ledger.take(plan, &unit(*serial, share, true, Work::Failed)) == Taken::RollBack).unwrap()
    };
    assert_eq!([100, 500, 2_500, 5_000].map(|share| to_roll_back(&plan, share)), [2, 3, 5, 9]);
    let mut two_metrics = plan.clone();
    two_metrics.latency = Some(LatencyMetric { threshold_ms: 1, margin: None });
    assert_eq!(to_roll_back(&two_metrics, 5_000), 10);

    let mut ledger = first(&plan);
    ledger.begin_step(10);
    assert_eq!(ledger.units_to_go(&plan, 2_500), Some(287));
    let clearing = (0..).find(|serial| {
        ledger.take(&plan, &unit(*serial, 2_500, true, Work::Succeeded));
        ledger.clears(&plan, 2_500)
    });
    assert_eq!((clearing, ledger.units_to_go(&plan, 2_500)), (Some(10 + 286), Some(0)));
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
    let early = |open_primaries: u64| {
        let (plan, mut ledger) = (plan(), Ledger::open(&plan(), 0).remove(0));
        assert_eq!(ledger.take(&plan, &unit(0, 2_500, true, Work::Open)), Taken::Blocked);
        let open = (0..=open_primaries).map(|serial| unit(serial, 2_500, serial == 0, Work::Open));
        open.chain((100..105).map(|serial| unit(serial, 2_500, true, Work::Failed)))
            .any(|unit| ledger.take_early(&plan, &unit) == Taken::RollBack)
    };
    assert_eq!((early(0), early(3)), (true, false));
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

/// One rollout at a fixed share. `rates` gives the primary's and the canary's chance to fail, by the run's number.
/// Returns the canary runs before a rollback, and before the step would have passed.
fn trial(seed: u64, share: u16, runs: u64, rates: impl Fn(u64) -> [f64; 2]) -> (Option<u64>, Option<u64>) {
    let (plan, mut dice) = (plan(), Xoshiro256PlusPlus::seed_from_u64(seed));
    let (mut ledger, mut canaries, mut cleared) = (Ledger::open(&plan, 0).remove(0), 0, None);
    for serial in 0..runs {
        let bits: u64 = dice.random();
        let is_canary = (bits as u32 as u64 * 10_000) >> 32 < share.into();
        let fails = ((bits >> 32) as f64) < rates(serial)[usize::from(is_canary)] * 2f64.powi(32);
        canaries += u64::from(is_canary);
        // A good run of the primary moves no test.
        if !is_canary && !fails {
            continue;
        }
        if ledger.take(&plan, &unit(serial, share, is_canary, if fails { Work::Failed } else { Work::Succeeded }))
            == Taken::RollBack
        {
            return (Some(canaries), cleared);
        }
        cleared = cleared.or_else(|| ledger.clears(&plan, share).then_some(canaries));
    }
    (None, cleared)
}

fn median(values: impl Iterator<Item = Option<u64>>) -> u64 {
    let mut values: Vec<_> = values.map(|value| value.unwrap_or(u64::MAX)).collect();
    values.sort_unstable();
    values[values.len() / 2]
}

/// With `--nocapture` it prints the table of `docs/rollouts.md`.
#[test]
fn simulated_rollouts_keep_the_guarantees() {
    const TRIALS: u64 = 2_000;
    for (share, specified_median) in [(500, 140), (2_500, 191)] {
        let trials = |count, rates: &dyn Fn(u64) -> [f64; 2]| {
            (0..count).map(|seed| trial(seed, share, 20_000, rates)).collect::<Vec<_>>()
        };
        let percent = |count: usize, of: u64| 100.0 * count as f64 / of as f64;
        let (equal, worse, far_worse) =
            (trials(TRIALS, &|_| [0.01; 2]), trials(1_000, &|_| [0.01, 0.05]), trials(1_000, &|_| [0.01, 0.2]));
        let outage = trials(500, &|run| [if (500..5_500).contains(&run) { 0.5 } else { 0.01 }; 2]);
        let at_margin = trials(500, &|_| [0.01, 0.03]);

        let false_rollbacks = percent(equal.iter().filter(|(rolled, _)| rolled.is_some()).count(), TRIALS);
        let in_outage = percent(outage.iter().filter(|(rolled, _)| rolled.is_some()).count(), 500);
        let slipped = percent(at_margin.iter().filter(|(_, cleared)| cleared.is_some()).count(), 500);
        let [caught, caught_soon] =
            [worse, far_worse].map(|trials| median(trials.into_iter().map(|(rolled, _)| rolled)));
        let passed = median(equal.into_iter().map(|(_, cleared)| cleared));
        println!(
            "share {share}: false rollbacks {false_rollbacks}%, in an outage {in_outage}%; caught after {caught} and {caught_soon}; \
             an equal canary passes after {passed}; one at the margin passes {slipped}%"
        );
        assert!(
            false_rollbacks <= 1.0
                && in_outage <= 1.0
                && slipped <= 5.0
                && caught as f64 <= 1.25 * f64::from(specified_median)
        );
    }
}
