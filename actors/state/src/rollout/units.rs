//! Reads the runs of a rollout in start order, and reduces each to a `Unit`: the one observation that the judge counts.

use std::io;

use pinion_router::{
    Choice, Draw,
    judge::{Unit, Work},
};
use pinion_schemas::{RunId, rollout::JudgeBy, run::Status};
use pinion_store::Snapshot;

use super::record::Rollout;
use crate::{
    pin::{Pin, Trouble},
    replica::Replica,
    rows::{Meta, serials},
    run::{Plan, Run, Stored},
};

pub struct Reader<'a> {
    pub replica: &'a Replica,
    pub rows: &'a Snapshot,
    pub meta: &'a Meta,
    pub rollout: &'a Rollout,
}

impl Reader<'_> {
    /// The serial of every run of either version in `from..to`, with its unit if the judge should count it. After the
    /// rollout has ended, only the promoted version is read, and every run that the channel gave it counts.
    pub fn between(&self, from: u64, to: u64) -> impl Iterator<Item = io::Result<(u64, Option<Unit>)>> {
        let Rollout { agent, plan, primary, status, .. } = self.rollout;
        let serials = |version, to| self.replica.index.serials(self.meta, agent, version, from..to);
        let both = [serials(&plan.version, to), serials(primary, if status.has_ended() { from } else { to })];
        serials::oldest_first(both.into_iter().flatten()).map(|serial| {
            let id = self.meta.run_id(serial?);
            let unit = match Stored::read(self.rows, self.meta, &agent.tenant, id)? {
                Some(Stored::Pin(pin)) => self.of_pin(id, &pin),
                Some(Stored::Run(run)) => self.of_run(id, &run)?,
                None => None,
            };
            Ok((id.serial(), unit))
        })
    }

    /// The draw that chose the run's version, if the run counts for this rollout.
    fn draw_of(&self, choice: &Choice, is_unit: bool) -> Option<Draw> {
        let is_ours = choice.channel.as_ref() == Some(&self.rollout.plan.channel);
        match self.rollout.status.has_ended() {
            true => (is_ours && choice.version == self.rollout.plan.version).then_some(Draw { roll: 0, share: 10_000 }),
            false => choice.draw.filter(|_| is_ours && is_unit),
        }
    }

    fn age_of(&self, id: RunId) -> u64 {
        self.meta.clock.saturating_sub(id.started_at().0)
    }

    fn of_pin(&self, id: RunId, pin: &Pin) -> Option<Unit> {
        let draw = self.draw_of(&pin.choice, pin.is_unit).filter(|_| pin.source.is_none())?;
        let (age_ms, work) = (self.age_of(id), work_of(pin.status(id, self.meta.clock)));
        // With no other side to compare with, callers' own mistakes would count against the version.
        if self.rollout.status.has_ended()
            && pin.exchange().and_then(|seen| seen.trouble).is_some_and(Trouble::is_the_callers)
        {
            return None;
        }
        let took_ms = pin.exchange().map_or(pin.end.map_or(age_ms, |(_, after)| after), |seen| seen.duration_ms);
        Some(Unit { run: id, draw, work, took_ms, age_ms, score: pin.score.map(|score| (score, pin.scored_after)) })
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
        let Some(draw) = first.and_then(|pin| self.draw_of(&pin.choice, pin.is_unit)) else { return Ok(None) };
        let (age_ms, progress) = (self.age_of(id), &run.progress);
        let whole = Unit {
            run: id,
            draw,
            work: work_of(run.status()),
            took_ms: progress.end.as_ref().map_or(age_ms, |end| end.at.saturating_sub(id.started_at().0)),
            age_ms,
            score: progress.score,
        };
        if plan.judge_by == JudgeBy::Run {
            return Ok(Some(whole));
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
        Ok(Some(Unit { work, took_ms: took_ms.unwrap_or(0), ..whole }))
    }
}

fn work_of(status: Status) -> Work {
    match status {
        Status::Completed => Work::Succeeded,
        Status::Failed | Status::Cancelled => Work::Failed,
        _ => Work::Open,
    }
}
