//! The lifecycle's view of the one state machine, and the record of each stage that a version enters.

use std::io;

use pinion_schemas::{
    AgentId, AgentKey, Error, Principal, RunId, Timestamp, Version,
    deployment::{Percent, State},
    governance::{Consent, Deprecation, Lifecycle, Override, ReviewStatus, Stage, StageEntry},
    key::Caller,
};
use serde::{Deserialize, Serialize};

use super::{Case, Measure, evidence::chain_of};
use crate::{
    Fault, Note, View,
    deployment::{Agent, leading},
    machine::{Apply, Effect},
    node::now,
    store::{Key, Rows},
};

/// What governance knows of one version.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct Standing {
    pub stage: Stage,
    pub entered_at: u64,
    /// The version that was serving when this one became active.
    pub baseline: Option<Version>,
    pub consents: Vec<Consent>,
    /// The run of a transition that waits for approval.
    pub pending: Option<RunId>,
    pub rejected_by: Option<Principal>,
    /// Archived by the cap on versions before it ever served.
    pub shelved: bool,
    /// A rollout could not roll it back, and set its share to 0% instead.
    pub is_withdrawn: bool,
    /// As a canary at 0%, it leaves its channel when another version needs the place.
    pub gives_way: bool,
    pub eval: Option<RunId>,
    pub waiver: Option<Override>,
    /// The length of its chain of evidence, and the last hash.
    pub evidence: u64,
    pub evidence_head: Option<String>,
    pub deprecation: Option<Deprecation>,
    pub retired: bool,
    pub drift: Vec<String>,
    pub drift_was_acted_on: bool,
    /// The incident for its naming another version than the pinned one.
    pub mismatch: Option<RunId>,
}

impl Standing {
    pub fn is_waived(&self, now: u64) -> bool {
        self.waiver.as_ref().is_some_and(|waiver| now < waiver.expires_at.0)
    }
}

impl Agent {
    pub fn standing(&self, version: &Version) -> Result<&Standing, Error> {
        self.versions.get(version).map(|deployment| &deployment.standing).ok_or_else(|| self.unknown(version))
    }

    pub fn standing_mut(&mut self, version: &Version) -> Result<&mut Standing, Error> {
        let unknown = self.unknown(version);
        self.versions.get_mut(version).map(|deployment| &mut deployment.standing).ok_or(unknown)
    }

    pub fn stage_and_status(&self, version: &Version) -> (Stage, ReviewStatus) {
        let Some(deployment) = self.versions.get(version) else { return Default::default() };
        let (standing, share) = (&deployment.standing, leading(&self.places(version)).copied());
        let stage = match deployment.state {
            State::Draft => Stage::Draft,
            State::Test => Stage::Proposed,
            State::Staged | State::RolledBack => Stage::Verified,
            State::Active | State::Paused if share.is_some_and(|share| share < Percent::ALL) => Stage::Canary,
            State::Active | State::Paused => Stage::Stable,
            State::Deprecated if standing.retired => Stage::Retired,
            State::Deprecated => Stage::Deprecated,
        };
        let status = match deployment.state {
            _ if standing.rejected_by.is_some() => ReviewStatus::Rejected,
            State::Draft => ReviewStatus::Draft,
            State::Test | State::Staged if !standing.shelved => ReviewStatus::Proposed,
            _ if share.is_some() => ReviewStatus::Deployed,
            _ => ReviewStatus::Archived,
        };
        (stage, status)
    }

    /// The active version, other than `except`, that best stands for the agent.
    pub fn serving(&self, except: Option<&Version>) -> Option<&Version> {
        let stable = self.channels.get(&pinion_schemas::Channel::STABLE);
        let candidates = stable.and_then(|lane| lane.primary.as_ref()).into_iter().chain(self.versions.keys().rev());
        candidates.into_iter().find(|version| Some(*version) != except && self.is_active(version))
    }

    pub fn baseline_of(&self, version: &Version) -> Option<&Version> {
        let deployment = self.versions.get(version)?;
        if deployment.state >= State::Active {
            deployment.standing.baseline.as_ref()
        } else {
            // Pausing or deprecating what served must not leave the next version with nothing to be compared with.
            let primary = self.channels.get(&pinion_schemas::Channel::STABLE).and_then(|lane| lane.primary.as_ref());
            let mut newest_first = self.versions.iter().rev();
            let has_served = newest_first.find(|(_, each)| matches!(each.state, State::Paused | State::Deprecated));
            primary.or(self.serving(Some(version))).or(has_served.map(|(version, _)| version))
        }
    }

    /// What a rollback would go back to: the last version known to be good.
    pub fn rollback_target(&self, version: &Version) -> Option<Version> {
        let lanes = self.places(version).into_iter().filter_map(|(channel, _)| {
            let lane = self.channels.get(&channel)?;
            let mut before = lane.primary.iter().chain(lane.earlier.iter().rev());
            Some((channel, before.find(|other| *other != version && self.is_active(other))?.clone()))
        });
        leading(&lanes.collect::<Vec<_>>()).cloned().or_else(|| self.versions.get(version)?.rollback_pointer.clone())
    }
}

impl Apply<'_> {
    /// The entry for one of the four lifecycle events.
    pub fn lifecycle_note(&self, event: &str, agent: &Agent, version: &Version) -> io::Result<Note> {
        let note = Note::new(format!("capability.lifecycle.{event}"), format!("agent:{}@{version}", agent.key.id()));
        Ok(note.maybe("riskTier", self.policy_of(agent)?.risk_tier))
    }

    pub fn measure(&mut self, measure: Measure) {
        self.effects.push(Effect::Measured(measure));
    }

    /// After anything that may have moved a version to another stage. Returns the stage before, and the one now.
    pub fn enter_stage(
        &mut self,
        caller: &Caller,
        agent: &mut Agent,
        version: &Version,
        decision_ref: Option<RunId>,
    ) -> Result<(Stage, Stage), Fault> {
        let (stage, demoted) = (agent.stage_and_status(version).0, agent.state_of(version)? == State::RolledBack);
        let Standing { stage: before, entered_at, evidence_head, .. } = agent.standing(version)?.clone();
        if stage == before && entered_at > 0 {
            return Ok((before, stage));
        }
        let entry = StageEntry {
            stage,
            demoted,
            entered_at: Timestamp(self.meta.clock),
            entered_by: caller.principal.clone(),
            evidence_ref: evidence_head,
            decision_ref,
            rollback_target: agent.rollback_target(version),
            compatibility: super::gates::compatibility(&self.rows, agent, version)?,
        };
        let row = Key::stages(&agent.key).name(version.as_str()).number(self.next_run_id().serial());
        self.rows.write(row, &entry)?;
        let standing = agent.standing_mut(version)?;
        (standing.stage, standing.entered_at) = (stage, self.meta.clock);
        if before < stage && stage <= Stage::Stable {
            self.measure(Measure::lead_time(before).took(self.meta.clock - entered_at));
        }
        match (before, stage) {
            (Stage::Canary, Stage::Stable) => self.measure(Measure::canary("stable")),
            (Stage::Canary, _) => self.measure(Measure::canary("withdrawn")),
            _ => {}
        }
        if stage >= Stage::Deprecated {
            self.measure(Measure::deprecation(stage));
            self.effects.push(Effect::Recheck);
        }
        Ok((before, stage))
    }
}

pub(super) fn stages_of(rows: &impl Rows, agent: &AgentKey, version: &Version) -> io::Result<Vec<StageEntry>> {
    rows.read_all(&Key::stages(agent).name(version.as_str()))
}

impl View<'_> {
    pub fn lifecycle(&self, id: &AgentId, version: &Version) -> Result<Lifecycle, Fault> {
        let agent = self.agent(id)?;
        let (standing, (stage, status)) = (agent.standing(version)?, agent.stage_and_status(version));
        let case = Case::new(&self.rows, &self.meta, self.live, now().max(self.meta.clock), &agent, version)?;
        let is_over = agent.state_of(version)? > State::Paused || standing.rejected_by.is_some() || standing.shelved;
        Ok(Lifecycle {
            agent_id: agent.key.id(),
            version: version.clone(),
            stage,
            status,
            baseline: agent.baseline_of(version).cloned(),
            compatibility: super::gates::compatibility(&self.rows, &agent, version)?,
            approved_by: standing.consents.iter().map(|consent| consent.by.clone()).collect(),
            waiver: standing.waiver.clone(),
            unmet: if is_over { Vec::new() } else { case.citing_newest()?.lacking()? },
            stages: stages_of(&self.rows, &agent.key, version)?,
            evidence: chain_of(&self.rows, &agent, version)?,
        })
    }
}
