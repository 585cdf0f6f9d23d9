//! Lifecycle stages and review statuses, which are derived from a version's deployment state, and the history of the
//! stages that each version has entered.

use std::io;

use pinion_schemas::{
    AgentKey, Error, RunId, Version,
    agent::VersionSpec,
    deployment::{Percent, State},
    governance::{Compatibility, ReviewStatus, Stage, StageEntry},
    key::Caller,
};
use pinion_store::Rows;

use super::{
    agent::{Agent, Standing, leading},
    policy::policy_of,
};
use crate::{
    audit::Note,
    context::{Context, Effect, Fault, Measure},
    rows::tables,
};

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

    /// The primary of `stable` if that is active, else the highest active version; never `except`.
    pub fn serving(&self, except: Option<&Version>) -> Option<&Version> {
        let stable = self.channels.get(&pinion_schemas::Channel::STABLE);
        let candidates = stable.and_then(|slots| slots.primary.as_ref()).into_iter().chain(self.versions.keys().rev());
        candidates.into_iter().find(|version| Some(*version) != except && self.is_active(version))
    }

    /// The version that gates compare this one with. It is fixed when this one becomes active.
    pub fn baseline_of(&self, version: &Version) -> Option<&Version> {
        let deployment = self.versions.get(version)?;
        if deployment.state >= State::Active {
            deployment.standing.baseline.as_ref()
        } else {
            self.baseline_of_drafts()
        }
    }

    /// The baseline of every version that has not been active yet.
    pub fn baseline_of_drafts(&self) -> Option<&Version> {
        let primary = self.channels.get(&pinion_schemas::Channel::STABLE).and_then(|slots| slots.primary.as_ref());
        // Pausing or deprecating what served must not leave the next version with nothing to be compared with.
        let has_served =
            || self.versions.iter().rfind(|(_, each)| matches!(each.state, State::Paused | State::Deprecated));
        primary.or_else(|| self.latest()).or_else(|| has_served().map(|(version, _)| version))
    }

    /// What a rollback would go back to: the last version known to be good.
    pub fn rollback_target(&self, version: &Version) -> Option<Version> {
        let channels = self.places(version).into_iter().filter_map(|(channel, _)| {
            let slots = self.channels.get(&channel)?;
            let mut before = slots.primary.iter().chain(slots.earlier.iter().rev());
            Some((channel, before.find(|other| *other != version && self.is_active(other))?.clone()))
        });
        leading(&channels.collect::<Vec<_>>()).cloned().or_else(|| self.versions.get(version)?.rollback_pointer.clone())
    }
}

/// The audit entry for a `capability.lifecycle.*` event.
pub(crate) fn lifecycle_note(rows: &Rows, event: &str, agent: &Agent, version: &Version) -> io::Result<Note> {
    let note = Note::new(format!("capability.lifecycle.{event}"), format!("agent:{}@{version}", agent.key.id()));
    Ok(note.maybe("riskTier", policy_of(rows, agent)?.risk_tier))
}

/// Records the version's stage if that has changed; call it after anything that may have changed it. Returns the
/// previous stage and the current one.
pub(crate) fn enter_stage(
    cx: &mut Context,
    caller: &Caller,
    agent: &mut Agent,
    version: &Version,
    decision_ref: Option<RunId>,
) -> Result<(Stage, Stage), Fault> {
    let baseline = agent.baseline_of(version).cloned();
    enter_stage_against(cx, caller, agent, version, baseline.as_ref(), decision_ref)
}

pub(super) fn enter_stage_against(
    cx: &mut Context,
    caller: &Caller,
    agent: &mut Agent,
    version: &Version,
    baseline: Option<&Version>,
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
        entered_at: cx.meta.wall(),
        entered_by: caller.principal.clone(),
        evidence_ref: evidence_head,
        decision_ref,
        rollback_target: agent.rollback_target(version),
        compatibility: compatibility_with(&cx.rows, &agent.key, version, baseline)?,
    };
    let row = tables::stages(&agent.key).name(version.as_str()).number(cx.next_run_id().serial());
    cx.rows.write(row, &entry)?;
    let standing = agent.standing_mut(version)?;
    (standing.stage, standing.entered_at) = (stage, cx.meta.clock);
    if before < stage && stage <= Stage::Stable {
        cx.measure(Measure::lead_time(before).took(cx.meta.clock - entered_at));
    }
    match (before, stage) {
        (Stage::Canary, Stage::Stable) => cx.measure(Measure::canary("stable")),
        (Stage::Canary, _) => cx.measure(Measure::canary("withdrawn")),
        _ => {}
    }
    if stage >= Stage::Deprecated {
        cx.measure(Measure::deprecation(stage));
        cx.effects.push(Effect::Recheck);
    }
    Ok((before, stage))
}

pub(crate) fn stages_of(rows: &Rows, agent: &AgentKey, version: &Version) -> io::Result<Vec<StageEntry>> {
    rows.read_all(&tables::stages(agent).name(version.as_str()))
}

/// The baseline and the version, as they were published.
pub(crate) fn published_with_baseline(
    rows: &Rows,
    agent: &Agent,
    version: &Version,
) -> io::Result<(Option<VersionSpec>, VersionSpec)> {
    let read = |version| rows.read::<VersionSpec>(&tables::published(&agent.key, version));
    let old = agent.baseline_of(version).map(read).transpose()?.flatten();
    Ok((old, read(version)?.ok_or_else(|| io::Error::other("a published version is missing"))?))
}

/// How the version's schemas compare with its baseline's. `None` if it has no baseline.
pub(crate) fn compatibility(rows: &Rows, agent: &Agent, version: &Version) -> io::Result<Option<Compatibility>> {
    compatibility_with(rows, &agent.key, version, agent.baseline_of(version))
}

fn compatibility_with(
    rows: &Rows,
    agent: &AgentKey,
    version: &Version,
    baseline: Option<&Version>,
) -> io::Result<Option<Compatibility>> {
    let Some(baseline) = baseline else { return Ok(None) };
    let read = |version| rows.read::<VersionSpec>(&tables::published(agent, version));
    Ok(read(baseline)?.zip(read(version)?).map(|(old, new)| Compatibility::of_change(&old, &new)))
}
