//! Seeded rollouts through the real judge. With `--nocapture` they print the table of `docs/rollouts.md`.
//!
//! The medians that they are held to are those of the method's own, independent simulation.

use pinion_schemas::{
    MetricName,
    deployment::Percent,
    rollout::{AmountMetric, Plan, StepSpec},
};
use rand::{RngExt, seq::SliceRandom};

use super::{
    Standing, Unit, Work,
    simulation::{Dice, Simulation},
    tests::{plan, plan_with},
};

const SHARES: [u16; 2] = [500, 2_500];

type Play<'a> = &'a dyn Fn(u64, &mut Dice, bool, &mut Unit);

/// Each is a number of canary runs and of all runs, if it came to that.
#[derive(Default)]
struct Trial {
    rolled_back: Option<[u64; 2]>,
    cleared: Option<[u64; 2]>,
}

#[derive(Clone, Copy)]
struct Case<'a> {
    plan: &'a Plan,
    /// Absent for a shadow step.
    share: Option<u16>,
    trials: u64,
    runs: u64,
    /// The canary's runs are counted from here.
    from: u64,
}

impl Case<'_> {
    fn run(self, ends_when_cleared: bool, play: Play) -> Vec<Trial> {
        let one = |seed| {
            let (mut simulation, mut trial, mut earlier) =
                (Simulation::new(self.plan, self.share, seed), Trial::default(), 0);
            for run in 0..self.runs {
                let before = simulation.canary_runs;
                earlier = if run <= self.from { before } else { earlier };
                let is_rolled_back = simulation.run(|dice, is_canary, unit| play(run, dice, is_canary, unit));
                let counts = [simulation.canary_runs - earlier, simulation.runs];
                if is_rolled_back {
                    return Trial { rolled_back: Some(counts), ..trial };
                } else if trial.cleared.is_none() && simulation.canary_runs > before && simulation.clears() {
                    trial.cleared = Some(counts);
                }
                if ends_when_cleared && trial.cleared.is_some() {
                    break;
                }
            }
            trial
        };
        (0..self.trials).map(one).collect()
    }

    fn at_most(self, name: &str, most: f64, count: fn(&Trial) -> bool, play: Play) {
        let percent =
            100.0 * self.run(false, play).iter().filter(|trial| count(trial)).count() as f64 / self.trials as f64;
        println!("{name}, share {:?}, {} trials: {percent:.2}%", self.share, self.trials);
        assert!(percent <= most, "{name}");
    }

    fn is_seldom_rolled_back(self, name: &str, play: Play) {
        self.at_most(name, 1.0, |trial| trial.rolled_back.is_some(), play);
    }

    fn is_caught(self, name: &str, specified: u64, play: Play) {
        let units = self.run(false, play).into_iter().map(|trial| Some(trial.rolled_back?[0]));
        assert_median(&format!("{name}, share {:?}", self.share), specified, units);
    }

    /// `which` is 0 to count the canary's runs, and 1 to count all.
    fn advances(self, name: &str, which: usize, specified: u64, play: Play) {
        let units = self.run(true, play).into_iter().map(|trial| Some(trial.cleared?[which]));
        assert_median(&format!("{name}, share {:?}", self.share), specified, units);
    }
}

fn assert_median(name: &str, specified: u64, values: impl Iterator<Item = Option<u64>>) {
    let mut values: Vec<_> = values.map(|value| value.unwrap_or(u64::MAX)).collect();
    values.sort_unstable();
    let median = values[values.len() / 2];
    println!("{name}, {} trials: {median}, against {specified}", values.len());
    assert!(median as f64 <= 1.25 * specified as f64, "{name}");
}

/// `rates` gives the primary's and the canary's chance to fail, by the run's number.
fn failing(rates: impl Fn(u64) -> [f64; 2]) -> impl Fn(u64, &mut Dice, bool, &mut Unit) {
    move |run, dice, is_canary, unit| {
        if dice.random::<f64>() < rates(run)[usize::from(is_canary)] {
            unit.work = Work::Failed;
        }
    }
}

fn reporting(value: impl Fn(&mut Dice, bool) -> Option<f64>) -> impl Fn(u64, &mut Dice, bool, &mut Unit) {
    move |_, dice, is_canary, unit| unit.amounts.push(value(dice, is_canary).map(|value| (value, 0)))
}

fn log_normal(dice: &mut Dice, sigma: f64) -> f64 {
    let radius = (-2.0 * (1.0 - dice.random::<f64>()).ln()).sqrt();
    (sigma * radius * (std::f64::consts::TAU * dice.random::<f64>()).cos()).exp()
}

/// A beta distribution with this mean.
fn score(dice: &mut Dice, mean: f64) -> f64 {
    dice.random::<f64>().powf((1.0 - mean) / mean)
}

#[test]
fn simulated_rates() {
    let (plan, outage) = (&plan(), failing(|run| [if (500..5_500).contains(&run) { 0.5 } else { 0.01 }; 2]));
    for (at, share) in SHARES.into_iter().enumerate() {
        let case = Case { plan, share: Some(share), trials: 1_000, runs: 20_000, from: 0 };
        case.is_seldom_rolled_back("an equal canary is rolled back", &failing(|_| [0.01; 2]));
        Case { runs: 8_000, ..case }.is_seldom_rolled_back("the same, in an outage", &outage);
        let case = Case { trials: 300, runs: 40_000, ..case };
        case.is_caught("1% to 5%", [146, 210][at], &failing(|_| [0.01, 0.05]));
        case.advances("runs for an equal canary to advance", 1, [7_741, 1_540][at], &failing(|_| [0.01; 2]));
        case.advances("the same, across an outage", 1, [12_442, 6_634][at], &outage);
        Case { runs: 20_000, ..case }.at_most(
            "one at the margin advances",
            5.0,
            |trial| trial.cleared.is_some(),
            &failing(|_| [0.01, 0.03]),
        );
    }
}

#[test]
fn simulated_late_harm() {
    for (at, share) in SHARES.into_iter().enumerate() {
        for (from, trials, specified) in [(40_000, 101, [282, 445]), (400_000, 25, [382, 649])] {
            let case = Case { plan: &plan(), share: Some(share), trials, runs: from + 40_000, from };
            let late = failing(|run| [0.01, if run < from { 0.01 } else { 0.05 }]);
            case.is_caught(&format!("1% to 5% after {from} healthy runs"), specified[at], &late);
        }
    }
}

/// Rounds in which each of 200 keys makes a run. `fails` is given a number that stays with the key.
fn is_rolled_back_with_sticky_keys(
    share: u16,
    seed: u64,
    rounds: u64,
    fails: impl Fn(&mut Dice, bool, f64) -> bool,
) -> bool {
    let plan = plan();
    let mut simulation = Simulation::new(&plan, Some(share), seed);
    let mut keys: Vec<_> =
        (0..200u128).map(|key| (key << 64, simulation.draw(), simulation.dice.random::<f64>())).collect();
    (0..rounds).any(|round| {
        keys.shuffle(&mut simulation.dice);
        keys.iter().any(|&(key, draw, own)| {
            let standing = if round == 0 { Standing::First } else { Standing::Later };
            simulation.run_as(draw, Some(key), standing, |dice, is_canary, unit| {
                unit.work = if fails(dice, is_canary, own) { Work::Failed } else { Work::Succeeded };
            })
        })
    })
}

#[test]
fn simulated_sticky_keys() {
    for (share, least_caught) in SHARES.into_iter().zip([36.0, 97.0]) {
        let percent = |name, trials, rounds, fails: &dyn Fn(&mut Dice, bool, f64) -> bool| {
            let count = (0..trials).filter(|seed| is_rolled_back_with_sticky_keys(share, *seed, rounds, fails)).count();
            let percent = 100.0 * count as f64 / trials as f64;
            println!("200 keys of {rounds} runs, {name}, share {share}, {trials} trials: {percent:.2}% rolled back");
            percent
        };
        let at = |rates: [f64; 2]| {
            move |dice: &mut Dice, is_canary: bool, _| dice.random::<f64>() < rates[usize::from(is_canary)]
        };
        assert!(percent("1% always fail", 1_000, 50, &|dice, _, own| own < 0.01 || dice.random::<f64>() < 0.01) <= 1.0);
        assert!(percent("equal", 200, 500, &at([0.01; 2])) <= 1.0);
        assert!(percent("five times better", 200, 500, &at([0.01, 0.002])) <= 1.0);
        assert!(percent("five times worse", 100, 500, &at([0.01, 0.05])) >= least_caught / 1.25);
    }
}

#[test]
fn simulated_conversations() {
    for (share, specified) in SHARES.into_iter().zip([10, 25]) {
        let conversations = |seed| {
            let plan = plan();
            let (mut simulation, mut canaries) = (Simulation::new(&plan, Some(share), seed), 0);
            (0..20_000u128).find_map(|key| {
                let draw = simulation.draw();
                canaries += u64::from(draw.canary_wins());
                let mut turn = |turn| {
                    let play = failing(|_| [0.01, if turn < 2 { 0.01 } else { 0.3 }]);
                    let standing = if turn == 0 { Standing::First } else { Standing::Later };
                    simulation
                        .run_as(draw, Some(key << 64), standing, |dice, is_canary, unit| play(0, dice, is_canary, unit))
                };
                (0..5).any(&mut turn).then_some(canaries)
            })
        };
        let name = format!("conversations of five turns to catch 30% failures from the third, share {share}");
        assert_median(&name, specified, (0..300).map(conversations));
    }
}

/// Only the amount is judged, at the whole `alpha`, as in the method's own figures.
fn alone(metric: AmountMetric) -> Plan {
    let mut plan = plan_with(metric);
    (plan.alpha, plan.margin) = (2.0 * plan.alpha, 0.5);
    plan
}

#[test]
fn simulated_costs() {
    let plan = &alone(AmountMetric::ratio(MetricName::COST, 1.2));
    let times = |ratio: f64, sigma| {
        reporting(move |dice, is_canary| Some(log_normal(dice, sigma) * if is_canary { ratio } else { 1.0 }))
    };
    for (at, share) in SHARES.into_iter().enumerate() {
        let case = Case { plan, share: Some(share), trials: 300, runs: 6_000, from: 0 };
        case.is_seldom_rolled_back("a cost at its allowance is rolled back", &times(1.2, 0.8));
        case.is_seldom_rolled_back("the same, with heavy tails", &times(1.2, 2.5));
        let case = Case { trials: 101, runs: 100_000, ..case };
        case.advances("an equal cost advances", 0, [267, 286][at], &times(1.0, 0.8));
        case.is_caught("50% more cost", [292, 331][at], &times(1.5, 0.8));
        case.is_caught("twice the cost", [103, 120][at], &times(2.0, 0.8));
        let runaway = |dice: &mut Dice, is_canary| {
            Some(log_normal(dice, 0.8) * if is_canary && dice.random_bool(0.03) { 30.0 } else { 1.0 })
        };
        case.is_caught("3% of runs cost 30 times as much", [208, 306][at], &reporting(runaway));
    }
}

#[test]
fn simulated_scores() {
    let plan = &alone(AmountMetric::drop("score".parse().unwrap(), 0.05));
    let less = |drop: f64, rated: f64| {
        reporting(move |dice, is_canary| {
            dice.random_bool(rated).then(|| score(dice, if is_canary { 0.8 - drop } else { 0.8 }))
        })
    };
    for (at, share) in SHARES.into_iter().enumerate() {
        let case = Case { plan, share: Some(share), trials: 300, runs: 6_000, from: 0 };
        case.is_seldom_rolled_back("a score at its allowance is rolled back", &less(0.05, 1.0));
        case.is_seldom_rolled_back("the same, with 3% of runs rated", &less(0.05, 0.03));
        let case = Case { trials: 101, runs: 100_000, ..case };
        case.advances("an equal score advances", 0, [146, 159][at], &less(0.0, 1.0));
        case.is_caught("a score that is 0.15 lower", [97, 102][at], &less(0.15, 1.0));
    }
}

#[test]
fn simulated_shadows() {
    let shadowing = |mut plan: Plan| {
        let mut step = StepSpec::new(Percent::ALL);
        step.shadow = true;
        plan.set_step_specs(vec![step]);
        // A shadow step has half of it.
        plan.alpha *= 2.0;
        plan
    };
    let case = Case { plan: &shadowing(plan()), share: None, trials: 1_000, runs: 4_000, from: 0 };
    case.is_seldom_rolled_back("equal pairs are rolled back", &failing(|_| [0.01; 2]));
    case.is_seldom_rolled_back("the same, in an outage", &failing(|run| [if run < 1_000 { 0.5 } else { 0.01 }; 2]));
    let case = Case { trials: 300, ..case };
    case.advances("equal pairs advance", 0, 462, &failing(|_| [0.01; 2]));
    case.is_caught("pairs, 1% to 5%", 311, &failing(|_| [0.01, 0.05]));
    case.is_caught("pairs, 1% to 20%", 48, &failing(|_| [0.01, 0.2]));

    let costs = shadowing(alone(AmountMetric::ratio(MetricName::COST, 1.2)));
    let at_allowance = reporting(|dice, is_canary| Some(log_normal(dice, 2.5) * if is_canary { 1.2 } else { 1.0 }));
    Case { plan: &costs, ..case }
        .is_seldom_rolled_back("pairs whose heavy-tailed cost is at its allowance", &at_allowance);
    let scores = shadowing(alone(AmountMetric::drop("score".parse().unwrap(), 0.05)));
    let at_allowance = reporting(|dice, is_canary| Some(score(dice, if is_canary { 0.75 } else { 0.8 })));
    Case { plan: &scores, ..case }.is_seldom_rolled_back("pairs whose score is at its allowance", &at_allowance);
}
