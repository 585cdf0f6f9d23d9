//! A rollout as it is stored.

use std::{collections::BTreeSet, io};

use pinion_router::{
    Errands, Grading, Trial,
    judge::{AmountLedger, Judge, Ledger},
};
use pinion_schemas::{
    AgentKey, Channel, Principal, RunId, Version,
    deployment::Percent,
    rollout::{Plan, Status, StepSpec, Watched},
};
use pinion_store::Rows;
use serde::{Deserialize, Serialize};

use crate::{
    context::Fault,
    deployment::Agent,
    logged::{self, As},
    pin::Starts,
    policy::{Case, Grounds},
    replica::Replica,
    rows::{Meta, is_default, tables},
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Rollout {
    /// Taken from the same sequence as run ids, so every run that started during the rollout has a higher serial.
    pub id: RunId,
    pub agent: AgentKey,
    #[serde(with = "As::<logged::Plan>")]
    pub plan: Plan,
    /// The version that the canary, `plan.version`, is compared with.
    pub primary: Version,
    pub started_by: Principal,
    pub status: Status,
    /// Why it has this status.
    pub note: String,
    /// The canary's share of the channel.
    pub percent: Percent,
    pub step_started_at: u64,
    /// The judge's counts, one ledger for each rate.
    pub ledgers: Vec<Ledger>,
    /// A counter that every write raises. Apply drops a `Finding` that was computed from an earlier value.
    pub turn: u64,
    pub ended_at: Option<u64>,
    /// After promotion, the time until which the judge watches the version and may still roll it back.
    pub watched_until: Option<u64>,
    pub incident: Option<RunId>,
    /// The run on which its next step waits for votes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub approval: Option<RunId>,
    /// The time of the newest point of its trend.
    #[serde(default)]
    pub charted_at: u64,
    /// From format 2 on, as are the rest.
    #[serde(default, skip_serializing_if = "is_default")]
    pub amounts: Vec<AmountLedger>,
    /// The index of the present step, if that is a shadow or cohort step.
    #[serde(default, skip_serializing_if = "is_default")]
    pub trial: Option<usize>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub grader: Option<Grading>,
    /// While the floor keeps the canary from its runs, the share that it had.
    #[serde(default, skip_serializing_if = "is_default")]
    pub floored_at: Option<Percent>,
    /// In the mode `advise`, why the judge would withdraw the canary.
    #[serde(default, skip_serializing_if = "is_default")]
    pub advice: Option<String>,
    /// The steps that passed by time alone.
    #[serde(default, skip_serializing_if = "is_default")]
    pub unproven: Vec<usize>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub watched: Option<Watched>,
    /// The steps at which it has stood, and those that the evidence passed.
    #[serde(default, skip_serializing_if = "is_default")]
    pub visited: BTreeSet<usize>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub proven: BTreeSet<usize>,
}

/// Where a rollout can go.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(super) enum Stop {
    /// The shadow or cohort step with this index.
    Trial(usize),
    Share(Percent),
}

impl Stop {
    pub fn first(plan: &Plan) -> Self {
        if plan.trials() > 0 { Self::Trial(0) } else { Self::Share(plan.share_after(Percent::NONE)) }
    }

    pub fn share(self) -> Percent {
        if let Self::Share(share) = self { share } else { Percent::NONE }
    }
}

impl Rollout {
    pub fn read(rows: &Rows, agent: &AgentKey, serial: u64) -> io::Result<Self> {
        rows.read(&tables::rollouts(agent).number(serial))?
            .ok_or_else(|| io::Error::other("an agent's rollout is missing"))
    }

    /// How many runs have started on each side of the split.
    pub fn starts(&self, rows: &Rows) -> io::Result<Starts> {
        Ok(rows.read(&tables::starts(&self.agent.tenant, self.id.serial()))?.unwrap_or_default())
    }

    pub fn judge(&self) -> Judge {
        Judge { rates: self.ledgers.clone(), amounts: self.amounts.clone(), is_shadow: self.step().shadow }
    }

    pub(super) fn set_judge(&mut self, judge: Judge) {
        (self.ledgers, self.amounts) = (judge.rates, judge.amounts);
    }

    pub fn step_index(&self) -> usize {
        self.trial.unwrap_or_else(|| self.plan.step_at(self.floored_at.unwrap_or(self.percent)))
    }

    pub fn step(&self) -> StepSpec {
        self.plan.step_spec(self.step_index())
    }

    /// The present step in words. A person may have set a share between two of the plan's.
    pub fn step_name(&self) -> String {
        self.trial.map_or_else(|| self.floored_at.unwrap_or(self.percent).to_string(), |_| self.step().to_string())
    }

    pub(super) fn next_stop(&self) -> Stop {
        match self.trial.map(|index| index + 1).filter(|next| *next < self.plan.trials()) {
            Some(next) => Stop::Trial(next),
            None => Stop::Share(self.plan.share_after(self.percent)),
        }
    }

    /// See [`pinion_schemas::rollout::RolloutDetail::step_results`].
    pub(super) fn step_results(&self) -> Vec<String> {
        let steps = self.plan.step_specs();
        let last = steps.len()
            - usize::from(steps.last().is_some_and(|step| !step.is_trial() && step.percent == Percent::ALL));
        let now = if self.percent == Percent::ALL { last } else { self.step_index().min(last) };
        let result = |index: usize| match index {
            _ if index > now => "ahead",
            _ if index == now && self.status == Status::Promoted => "reached",
            _ if index == now && self.status.has_ended() => "stopped",
            _ if index == now => "current",
            _ if self.proven.contains(&index) => "passed",
            _ if self.unproven.contains(&index) => "unproven",
            _ if self.visited.contains(&index) => "by-hand",
            // It was begun in format 1, which recorded none of this.
            _ if self.visited.first().is_none_or(|first| index < *first) => "over",
            _ => "skipped",
        };
        (0..=last).map(|index| result(index).to_owned()).collect()
    }

    /// What it asks of its channel's runs now, if anything.
    pub(super) fn errands(&self) -> Option<Errands> {
        let step = self.trial.filter(|_| self.floored_at.is_none()).map(|_| self.step());
        let trial = step.map(|StepSpec { cohort, percent, .. }| match cohort {
            Some(name) => Trial::Cohort(name, percent),
            None => Trial::Shadow(percent),
        });
        let grader = self.grader.clone().zip(self.plan.grader.as_ref().map(|grader| grader.sample()));
        let is_any = !self.status.has_ended() && (self.plan.fallback || trial.is_some() || grader.is_some());
        is_any.then_some(Errands { falls_back: self.plan.fallback, trial, grader, deadline_ms: self.plan.deadline_ms })
    }

    /// When the current step's hold time is over.
    pub fn held_until(&self) -> u64 {
        self.step_started_at + self.step().hold_ms
    }

    /// Why the policy would block the next step, if it would.
    pub fn obstacle(
        &self,
        rows: &Rows,
        meta: &Meta,
        replica: &Replica,
        now: u64,
        agent: &Agent,
    ) -> Result<Option<String>, Fault> {
        let version = &self.plan.version;
        let Some(request) = agent.placing(version, &self.plan.channel, self.next_stop().share()) else {
            return Ok(None);
        };
        let mut after = agent.clone();
        if after.transition(&request).is_err() || agent.standing(version)?.is_waived(now) {
            return Ok(None);
        }
        let grounds = Grounds { rollout: Some(self.id.serial()), ..Grounds::default() };
        let unmet = Case::new(rows, meta, replica, now, agent, version)?
            .citing_newest()?
            .judge(&after, &request, &grounds)?
            .unmet;
        Ok((!unmet.is_empty()).then(|| unmet.iter().map(ToString::to_string).collect::<Vec<_>>().join("; ")))
    }
}

/// The former primaries of promoted rollouts that are still being watched. A rollback may yet return to them.
pub(crate) fn watched_fallbacks(rows: &Rows, agent: &Agent) -> io::Result<Vec<Version>> {
    let all =
        agent.rollouts.keys().map(|serial| Rollout::read(rows, &agent.key, *serial)).collect::<io::Result<Vec<_>>>()?;
    Ok(all.into_iter().filter(|rollout| rollout.watched_until.is_some()).map(|rollout| rollout.primary).collect())
}

/// The rollouts that a channel has had, newest first.
pub(crate) fn rollouts_on(rows: &Rows, agent: &Agent, channel: &Channel) -> io::Result<Vec<Rollout>> {
    let all = rows.read_all::<Rollout>(&tables::rollouts(&agent.key))?.into_iter().rev();
    Ok(all.filter(|rollout| rollout.plan.channel == *channel && rollout.id.serial() > agent.deleted_at).collect())
}
