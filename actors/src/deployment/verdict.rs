//! Decides what becomes of a rollout that is under way: roll back, hold, freeze, advance or wait, in that order.

use std::{collections::HashMap, io};

use pinion_router::judge::{self, Book, Judge, Ledger};
use pinion_schemas::{
    limits,
    rollout::{Judged, Metric, Mode, Sides, Status},
};
use pinion_state::rollout::{Comparison, Reader, Rollout, Verdict, lasting};

use super::{
    counting::{Counted, Walk, Walked},
    pausing::Pausing,
};

/// The walks that have not reached the newest run yet.
#[derive(Default)]
pub(super) struct Walks {
    unfinished: HashMap<Metric, Walk>,
    pausing: Pausing,
}

pub(super) struct Hearing<'a> {
    pub reader: &'a Reader<'a>,
    pub judge: &'a mut Judge,
    pub counted: &'a Counted,
    pub now: u64,
}

impl Hearing<'_> {
    pub fn verdict(mut self, walks: &mut Walks) -> io::Result<Option<Verdict>> {
        let Rollout { plan, status, advice, floored_at, .. } = self.reader.rollout;
        let starts = self.reader.rollout.starts(self.reader.rows)?;
        let comparison =
            Comparison { rollout: self.reader.rollout, rules: self.judge.rules(plan), ended: starts.ended };
        if advice.is_some() {
            return Ok(None);
        } else if let Some(place) = self.counted.condemning {
            return Ok(self.compared(&comparison).into_iter().nth(place).map(Verdict::RollBack));
        }
        let mut floor = self.judge.step_rates().next().and_then(Ledger::floor_breach);
        if let Some(why) = self.decide_early(&comparison, walks, &mut floor)? {
            return Ok(Some(Verdict::RollBack(why)));
        }
        Ok(if let Some(newest) = floor.filter(|_| floored_at.is_none() && !self.counted.has_more) {
            Some(Verdict::Hold(format!("of their newest runs, {}", comparison.counts("failed", newest))))
        } else if !matches!(status, Status::Running | Status::Waiting) {
            None
        } else if judge::is_mismatched(plan, &starts.recent) {
            let total = starts.recent.total();
            let (canary, all) = (total.canary, total.canary + total.primary);
            Some(Verdict::Freeze(format!(
                "the canary got {canary} of {all} runs, which its share does not explain; are keys being chosen by their version?"
            )))
        } else if starts.keys >= limits::ROLLOUT_KEYS {
            Some(Verdict::Freeze(format!(
                "it has seen {} routing keys, and can remember no more; promote it or abort it by hand",
                limits::ROLLOUT_KEYS
            )))
        } else if *status == Status::Running && !self.counted.has_more {
            self.passage(&comparison)
        } else {
            None
        })
    }

    /// A sentence for each of the judge's books.
    fn compared(&self, comparison: &Comparison) -> Vec<String> {
        let (rules, share) = (comparison.rules, self.reader.rollout.percent.basis_points());
        let rates = self.judge.step_rates().map(|rate| comparison.rate(&rate.status(rules, share)));
        let amounts = self.judge.step_amounts().filter(|amount| amount.is_judged());
        rates.chain(amounts.map(|amount| comparison.amount(&amount.status(rules)))).collect()
    }

    /// Looks past the open runs that the rates wait for, so that one of them cannot delay a rollback or the floor.
    fn decide_early(
        &mut self,
        comparison: &Comparison,
        Walks { unfinished, pausing }: &mut Walks,
        floor: &mut Option<Sides<Judged>>,
    ) -> io::Result<Option<String>> {
        let (is_shadow, share) = (self.judge.is_shadow, self.reader.rollout.percent.basis_points());
        let walk_all = || {
            for ledger in
                self.judge.rates.iter_mut().filter(|rate| rate.is_paired() == is_shadow && rate.blocked_by.is_some())
            {
                let is_ahead = |walk: &Walk| walk.ledger.is_alike(ledger) && walk.ledger.cursor() > ledger.cursor();
                let walk = unfinished.remove(&ledger.metric).filter(is_ahead);
                let mut walk = walk.unwrap_or_else(|| Walk::new(ledger.clone(), self.counted.marks.clone()));
                match walk.go_on(self.reader, comparison.rules)? {
                    Walked::Condemns => {
                        let words = comparison.rate(&walk.ledger.status(comparison.rules, share));
                        // An adviser's rollout goes on, so its ledger must keep to what is known.
                        if self.reader.rollout.plan.mode == Mode::Act {
                            *ledger = walk.ledger;
                        }
                        return Ok(Some(format!("{words}, with every open run counted in the canary's favour")));
                    }
                    Walked::IsDone => *floor = floor.or(walk.ledger.floor_breach()),
                    Walked::HasMore => drop(unfinished.insert(ledger.metric, walk)),
                }
            }
            Ok(None)
        };
        pausing.unless_pausing(walk_all).unwrap_or(Ok(None))
    }

    fn passage(&self, comparison: &Comparison) -> Option<Verdict> {
        let (rollout, now) = (self.reader.rollout, self.now.max(self.reader.meta.clock));
        let (step, name, compared) = (rollout.step(), rollout.step_name(), || self.compared(comparison).join("; "));
        let unproven = |after_ms| {
            Verdict::PassUnproven(format!(
                "it passed the step at {name} unproven, after {}: {}",
                lasting(after_ms),
                compared()
            ))
        };
        if now < rollout.held_until() {
            None
        } else if step.cohort.is_some() {
            self.judge.doubt().is_none().then(|| unproven(step.hold_ms))
        } else if self.judge.clears(comparison.rules, rollout.percent.basis_points()) {
            Some(Verdict::Advance(format!("it passed the step at {name}: {}", compared())))
        } else {
            let is_due = |after_ms: &u64| now >= rollout.step_started_at + after_ms;
            step.advance_after_ms.filter(is_due).filter(|_| self.judge.objection(&rollout.plan).is_none()).map(unproven)
        }
    }
}
