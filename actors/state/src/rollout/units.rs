//! Reads the runs of a rollout in start order, and reduces each to a `Unit`: the one observation that the judge counts.

use std::io;

use pinion_router::{
    Choice, Draw,
    judge::{AmountLedger, Basis, Pairing, Reading, Standing, Unit, Work},
};
use pinion_schemas::{
    RunId, UserKey,
    rollout::{JudgeBy, Sides},
    run::{Failure, Status},
};
use pinion_store::Snapshot;

use super::record::Rollout;
use crate::{
    observed::{Observed, Tried},
    pin::{Pin, Trouble},
    replica::Replica,
    rows::{Meta, serials},
    run::{Plan, Run, Stored},
    session::key_hash,
};

pub struct Reader<'a> {
    pub replica: &'a Replica,
    pub rows: &'a Snapshot,
    pub meta: &'a Meta,
    pub rollout: &'a Rollout,
    /// The amounts to read of each run; see `Judge::slots`.
    pub amounts: Vec<AmountLedger>,
}

impl Reader<'_> {
    /// The serial of every run of either version in `from..to`, with its unit if the judge should count it. After the
    /// rollout has ended, only the promoted version is read, and every run that the channel gave it counts.
    pub fn between(&self, from: u64, to: u64) -> impl Iterator<Item = io::Result<(u64, Option<Unit>)>> {
        let Rollout { agent, plan, primary, status, .. } = self.rollout;
        let serials = |version, to| self.replica.index.serials(self.meta, agent, version, from..to);
        let both = [serials(&plan.version, to), serials(primary, if status.has_ended() { from } else { to })];
        let mut block = None;
        serials::oldest_first(both.into_iter().flatten()).map(move |serial| {
            let id = self.meta.run_id(serial?);
            let unit = match Stored::read_next(self.rows, self.meta, &agent.tenant, id, &mut block)? {
                Some(Stored::Pin(pin)) => self.of_pin(id, &pin),
                Some(Stored::Run(run)) => self.of_run(id, &run)?,
                None => None,
            };
            Ok((id.serial(), unit))
        })
    }

    /// The draw that chose the run's version and how far the run counts, if it is one of this rollout's.
    fn draw_of(&self, choice: &Choice, [is_first, is_later, is_earlier]: [bool; 3]) -> Option<(Draw, Standing)> {
        let Rollout { plan, status, .. } = self.rollout;
        let standing = match (is_first, is_later) {
            (true, _) => Standing::First,
            (_, true) => Standing::Later,
            _ => Standing::Bystander,
        };
        let draw = match status.has_ended() {
            true => (choice.version == plan.version).then_some(Draw { roll: 0, share: 10_000 }),
            false => choice.draw.filter(|_| !is_earlier),
        };
        draw.filter(|_| choice.channel.as_ref() == Some(&plan.channel)).zip(Some(standing))
    }

    fn age_of(&self, id: RunId) -> u64 {
        self.meta.clock.saturating_sub(id.started_at().0)
    }

    fn key_of(&self, stored: Option<u128>, routing_key: &Option<UserKey>) -> Option<u128> {
        stored.or_else(|| routing_key.as_ref().map(|key| key_hash(self.meta, key)))
    }

    /// Adds a run's amounts, and what came of its asides. `own` is what is known of its calls to the agent, and `whole`
    /// of the run. `ended_after` is how long the run took, if it has ended.
    fn with_amounts(
        &self,
        mut unit: Unit,
        [own, whole]: [Option<&Observed>; 2],
        ended_after: Option<u64>,
        first_byte_ms: Option<u64>,
    ) -> Unit {
        let read = |ledger: &AmountLedger| -> Reading {
            let in_one =
                |observed: &Observed| observed.reading(&ledger.name, ledger.basis == Basis::Named, ended_after);
            let observed =
                own.and_then(in_one).or_else(|| whole.filter(|_| ledger.basis != Basis::Graded).and_then(in_one));
            observed.or_else(|| match ledger.name.as_str() {
                "score" => unit.score.map(|(score, after)| (score, if Some(after) <= ended_after { 0 } else { after })),
                "durationMs" if unit.work == Work::Succeeded => Some((unit.took_ms as f64, 0)),
                "firstByteMs" => first_byte_ms.map(|ms| (ms as f64, 0)),
                _ => None,
            })
        };
        unit.amounts = self.amounts.iter().map(read).collect();
        let asides = own.and_then(|own| own.asides.as_ref()).filter(|asides| asides.rollout == self.rollout.id);
        let may_be_answered = !matches!(unit.work, Work::Failed | Work::Unused);
        unit.awaits_grade = may_be_answered && asides.is_some_and(|asides| asides.grader.is_some());
        if let Some(pair) = own.and_then(|own| own.pair.as_ref()) {
            let [canary, primary] = [&pair.canary, &pair.primary].map(|tried| self.of_tried(&unit, tried));
            unit.pairing = Pairing::Made(Box::new(Sides { canary, primary }));
        } else if asides.is_some_and(|asides| asides.copy_to.is_some()) {
            unit.pairing = Pairing::Awaited;
        }
        unit
    }

    fn of_tried(&self, run: &Unit, Tried { duration_ms, amounts, failure }: &Tried) -> Unit {
        let read = |ledger: &AmountLedger| {
            let took = (ledger.name.as_str() == "durationMs" && failure.is_none()).then_some(*duration_ms as f64);
            amounts.get(&ledger.name, ledger.basis == Basis::Named).or(took).map(|value| (value, 0))
        };
        let work = if failure.is_some() { Work::Failed } else { Work::Succeeded };
        Unit {
            took_ms: *duration_ms,
            amounts: self.amounts.iter().map(read).collect(),
            ..Unit::new(run.run, run.draw, work)
        }
    }

    fn of_pin(&self, id: RunId, pin: &Pin) -> Option<Unit> {
        let (details, seen, status) = (pin.details.as_deref(), pin.exchange(), pin.status(id, self.meta.clock));
        let (is_later, is_earlier) = details.map_or((false, false), |details| (details.is_later, details.is_earlier));
        let (draw, standing) =
            self.draw_of(&pin.choice, [pin.is_unit, is_later, is_earlier]).filter(|_| pin.is_live_work())?;
        let (age_ms, ended_after) = (self.age_of(id), pin.end.map(|(_, after)| after));
        let unit = Unit {
            took_ms: seen.map_or(ended_after.unwrap_or(age_ms), |seen| seen.duration_ms),
            age_ms,
            score: pin.score.map(|score| (score, pin.scored_after)),
            standing,
            key: self.key_of(details.and_then(|details| details.key), &pin.routing_key),
            is_callers_fault: status == Status::Cancelled
                || seen.and_then(|seen| seen.trouble).is_some_and(Trouble::is_the_callers),
            ..Unit::new(id, draw, work_of(status))
        };
        Some(self.with_amounts(unit, [pin.observed(), None], ended_after, seen.and_then(|seen| seen.first_byte_ms)))
    }

    fn of_run(&self, id: RunId, run: &Run) -> io::Result<Option<Unit>> {
        let (Rollout { agent, plan, .. }, clock) = (self.rollout, self.meta.clock);
        // A run can have several bindings that share one draw, such as `support` and `support@stable`.
        let is_ours = |index: &usize| {
            let pin = &run.bindings[*index];
            !pin.inherited
                && pin.agent_key(&agent.tenant) == *agent
                && pin.choice.channel.as_ref() == Some(&plan.channel)
        };
        let ours: Vec<_> = (0..run.bindings.len()).filter(is_ours).collect();
        let first = ours
            .first()
            .map(|index| &run.bindings[*index])
            .filter(|_| run.source.is_none() && !matches!(run.plan, Plan::Eval(_)));
        let counted =
            first.and_then(|pin| Some((pin, self.draw_of(&pin.choice, [pin.is_unit, pin.is_later, pin.is_earlier])?)));
        let Some((pin, (draw, standing))) = counted else { return Ok(None) };
        let (age_ms, progress) = (self.age_of(id), &run.progress);
        let ended_after = progress.end.as_ref().map(|end| end.at.saturating_sub(id.started_at().0));
        let whole = Unit {
            took_ms: ended_after.unwrap_or(age_ms),
            age_ms,
            score: progress.score,
            standing,
            key: self.key_of(pin.key, &run.routing_key),
            is_callers_fault: progress.end.as_ref().is_some_and(|end| is_the_callers(end.status, end.error.as_ref())),
            ..Unit::new(id, draw, work_of(run.status()))
        };
        let own = progress.observed.get(&ours[0]);
        if plan.judge_by == JudgeBy::Run {
            let mut all = own.cloned().unwrap_or_default();
            progress
                .observed
                .iter()
                .filter(|(index, _)| **index != ours[0])
                .for_each(|(_, more)| all.measured.add(&more.measured));
            return Ok(Some(self.with_amounts(whole, [Some(&all), Some(&progress.feedback)], ended_after, None)));
        }

        let deadline = id.started_at().0 + plan.deadline_ms;
        let calls = progress.nodes.values().filter_map(|node| node.invocation.as_ref());
        let open: Vec<_> = calls
            .filter(|call| call.binding.is_some_and(|index| ours.contains(&index)))
            .map(|call| call.began)
            .collect();
        let served: Vec<_> = ours.iter().filter_map(|index| progress.served.get(index)).collect();
        let was_called =
            open.iter().chain(served.iter().map(|served| &served.first_began)).any(|began| *began <= deadline);
        let graph = run.plan.graph(self.replica, self.rows, &agent.tenant)?;
        let mut its_nodes = graph
            .nodes
            .iter()
            .filter(|node| ours.iter().any(|index| node.agent.as_ref() == Some(&run.bindings[*index].reference)));
        let may_call_again = progress.end.is_none()
            && clock <= deadline
            && its_nodes.any(|node| {
                progress.nodes.get(&node.id).is_none_or(|state| state.status.is_none() || state.turn.is_some())
            });
        let work = match (was_called, may_call_again) {
            (false, true) => Work::Awaited,
            (false, false) => Work::Unused,
            _ if served.iter().any(|served| served.failed) => Work::Failed,
            _ if may_call_again || !open.is_empty() => Work::Open,
            _ => Work::Succeeded,
        };
        let took_ms = open
            .iter()
            .map(|began| clock.saturating_sub(*began))
            .chain(served.iter().map(|served| served.slowest_ms))
            .max();
        let unit = Unit { work, took_ms: took_ms.unwrap_or(0), ..whole };
        Ok(Some(self.with_amounts(unit, [own, Some(&progress.feedback)], ended_after, None)))
    }
}

fn is_the_callers(status: Status, failure: Option<&Failure>) -> bool {
    let refusal = failure.and_then(|failure| u16::try_from(failure.details.get("status")?.as_u64()?).ok());
    status == Status::Cancelled || refusal.is_some_and(|status| Trouble::Status(status).is_the_callers())
}

fn work_of(status: Status) -> Work {
    match status {
        Status::Completed => Work::Succeeded,
        Status::Failed | Status::Cancelled => Work::Failed,
        _ => Work::Open,
    }
}
