//! Made-up runs through the real judge, to tell how a step would go. `pinion rollout plan` and the tests use it.

use std::collections::HashSet;

use pinion_schemas::{
    RunId,
    rollout::{Plan, Sides},
};
use rand::{RngExt, SeedableRng, rngs::Xoshiro256PlusPlus};

use super::{Judge, Pairing, Rules, Standing, Taken, Unit, Work};
use crate::Draw;

pub type Dice = Xoshiro256PlusPlus;

/// One step of a rollout, at a fixed share or as a shadow.
pub struct Simulation<'a> {
    rules: Rules<'a>,
    share: u16,
    pub judge: Judge,
    pub dice: Dice,
    marks: HashSet<u128>,
    /// The runs so far, and the canary's among them.
    pub runs: u64,
    pub canary_runs: u64,
}

impl<'a> Simulation<'a> {
    /// Without a share, it is a shadow step.
    pub fn new(plan: &'a Plan, share: Option<u16>, seed: u64) -> Self {
        let mut judge = Judge { is_shadow: share.is_none(), ..Judge::open(plan, 0) };
        let (share, dice) = (share.unwrap_or(0), Dice::seed_from_u64(seed));
        judge.raise(plan, share, 0);
        Self { rules: judge.rules(plan), share, judge, dice, marks: HashSet::new(), runs: 0, canary_runs: 0 }
    }

    pub fn draw(&mut self) -> Draw {
        Draw { roll: self.dice.random_range(0..10_000), share: self.share }
    }

    /// Runs the first run of a new key, and returns whether it rolls the canary back. `play` is given a run that has
    /// succeeded, and whether it is the canary's, and says how it really went.
    pub fn run(&mut self, play: impl Fn(&mut Dice, bool, &mut Unit)) -> bool {
        let draw = self.draw();
        self.run_as(draw, None, Standing::First, play)
    }

    pub fn run_as(
        &mut self,
        draw: Draw,
        key: Option<u128>,
        standing: Standing,
        play: impl Fn(&mut Dice, bool, &mut Unit),
    ) -> bool {
        // It is so old that nothing more will come of it.
        let mut unit =
            Unit { key, standing, age_ms: u64::MAX, ..Unit::new(RunId::new(self.runs, 1), draw, Work::Succeeded) };
        if self.judge.is_shadow {
            let mut pair = Box::new(Sides { canary: unit.clone(), primary: unit.clone() });
            [false, true].into_iter().for_each(|is_canary| play(&mut self.dice, is_canary, pair.side(is_canary)));
            unit.pairing = Pairing::Made(pair);
        } else {
            play(&mut self.dice, draw.canary_wins(), &mut unit);
        }
        self.runs += 1;
        self.canary_runs += u64::from(self.judge.is_shadow || draw.canary_wins());
        let (rules, marks) = (self.rules, &mut self.marks);
        self.judge.books().into_iter().any(|book| book.take(rules, &unit, marks) == Taken::RollBack)
    }

    pub fn clears(&self) -> bool {
        self.judge.clears(self.rules, self.share)
    }
}
