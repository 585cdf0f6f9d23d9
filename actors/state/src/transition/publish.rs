//! Publishing a version, which may archive older ones.

use pinion_schemas::{
    AgentId, Version,
    agent::VersionSpec,
    deployment::{State, Transition, TransitionRequest},
    key::Caller,
};
use pinion_store::Rows;

use super::{Stride, make_transitions};
use crate::{
    audit,
    audit::Note,
    context::{Context, Fault},
    deployment,
    deployment::Agent,
    holding,
    policy::Grounds,
};

/// Adds versions to one agent, each in a time that does not grow with how many it has. If any was new, the agent must
/// then be stored by `rollout::settle_agent`.
pub(crate) struct Publisher {
    pub agent: Agent,
    baseline: Option<Version>,
    /// How many more versions may be added before the cap can have one to archive.
    room: usize,
}

impl Publisher {
    pub fn begin(rows: &Rows, caller: &Caller, id: &AgentId) -> Result<Self, Fault> {
        deployment::agent_to_publish(rows, caller, id).map(Self::of)
    }

    pub fn of(agent: Agent) -> Self {
        Self { baseline: agent.baseline_of_drafts().cloned(), agent, room: 0 }
    }

    /// Returns whether the version is new.
    pub fn add(
        &mut self,
        cx: &mut Context,
        caller: &Caller,
        published: &VersionSpec,
        is_deployed_next: bool,
    ) -> Result<bool, Fault> {
        let Self { agent, baseline, room } = self;
        let is_new = deployment::add_draft(cx, caller, agent, published, baseline.as_ref(), is_deployed_next)?;
        if is_new {
            holding::pin_prompts(&mut cx.rows, &agent.key, published, Default::default())?;
        }
        if is_new && *room > 0 {
            *room -= 1;
        } else if is_new {
            *room = cap_versions(cx, agent)?;
            *baseline = agent.baseline_of_drafts().cloned();
        }
        Ok(is_new)
    }
}

/// As [`Publisher::add`], for one version.
pub(crate) fn add_version(
    cx: &mut Context,
    caller: &Caller,
    agent: &mut Agent,
    published: &VersionSpec,
    is_deployed_next: bool,
) -> Result<bool, Fault> {
    let mut publisher = Publisher::of(agent.clone());
    let is_new = publisher.add(cx, caller, published, is_deployed_next)?;
    *agent = publisher.agent;
    Ok(is_new)
}

/// Archives the oldest unused versions beyond the policy's `maxVersions`. That deletes nothing: open runs go on, and
/// replays work. Returns how many more drafts it would have nothing to do for; it never takes one of those.
fn cap_versions(cx: &mut Context, agent: &mut Agent) -> Result<usize, Fault> {
    let Some(most) = deployment::policy_of(&cx.rows, agent)?.max_versions else { return Ok(usize::MAX) };
    let mut kept: Vec<_> = agent
        .versions
        .iter()
        .filter(|(_, each)| {
            each.state <= State::Paused && !each.standing.shelved && each.standing.rejected_by.is_none()
        })
        .collect();
    let (excess, room, latest) = (kept.len().saturating_sub(most), most.saturating_sub(kept.len()), agent.latest());
    let fallbacks: Vec<_> = agent
        .channels
        .values()
        .filter_map(|slots| slots.earlier.iter().rfind(|earlier| agent.is_active(earlier)))
        .collect();
    kept.retain(|(version, each)| {
        let is_in_use = !agent.places(version).is_empty() || latest == Some(version) || fallbacks.contains(version);
        !is_in_use && each.standing.pending.is_none() && !matches!(each.state, State::Draft | State::Paused)
    });
    kept.sort_by_key(|(_, each)| each.published_at);
    let has_unused = !kept.is_empty();
    let oldest: Vec<Version> = kept.into_iter().take(excess).map(|(version, _)| version.clone()).collect();
    let cap = Caller::system(&agent.key.tenant, "pinion.cap");
    for version in oldest {
        audit::record(
            cx,
            &cap,
            Note::new("version.archive", format!("agent:{}@{version}", agent.key.id())).with("maxVersions", most),
        )?;
        if agent.is_active(&version) {
            let reason = Some(format!("the policy keeps at most {most} versions"));
            let request = TransitionRequest { reason, ..TransitionRequest::new(version, Transition::Deprecate) };
            make_transitions(cx, &cap, agent, &request, Stride::OneStep, &Grounds::default())?;
        } else {
            agent.standing_mut(&version)?.shelved = true;
        }
    }
    Ok(if has_unused { room } else { usize::MAX })
}
