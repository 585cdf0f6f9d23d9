//! Agents with their status and health, which draws on their runs, rollouts and incidents.

use std::{collections::BTreeMap, io};

use pinion_schemas::{
    AgentId, Version,
    agent::{AgentDetail, AgentStatus},
    deployment::State,
    overview::{AgentHealth, Overview, OverviewFilter},
    rollout::Rollout,
};

use crate::{
    context::{Fault, View},
    deployment,
    deployment::Agent,
    incident, rollout,
    rows::tables,
    run, session,
};

const PAGE: usize = 30;
const RECENT_RUNS: usize = 100;

pub fn overview(view: &View, filter: &OverviewFilter) -> Result<Overview, Fault> {
    let (wanted, first) = (filter.search.as_deref().unwrap_or_default().to_lowercase(), filter.cursor.unwrap_or(0));
    #[expect(clippy::disallowed_methods, reason = "sorted below")]
    let mut found: Vec<_> = (view.replica.routes.all_for(view.caller).into_iter())
        .map(|routes| {
            let is_settled = !routes.has_rollout && routes.splits().all(|split| split.canary.is_none());
            (is_settled, routes.agent.id().to_string(), routes)
        })
        .filter(|(_, id, _)| id.to_lowercase().contains(&wanted))
        .collect();
    found.sort_unstable_by(|one, other| (one.0, &one.1).cmp(&(other.0, &other.1)));
    let mut agents = Vec::new();
    for (.., routes) in found.iter().skip(first).take(PAGE) {
        let Some(mut agent) = view.rows.read::<Agent>(&tables::agent(&routes.agent))? else { continue };
        let (mut shown, latest) = (placed(&agent), rollout::latest_rollout(view, &agent.key)?);
        shown.extend(routes.latest.iter().chain(latest.as_ref().map(|rollout| &rollout.version)).cloned());
        agent.versions.retain(|version, _| shown.contains(version));
        agents.push(health_of(view, &agent, latest)?);
    }
    Ok(Overview { agents, total: found.len(), next_cursor: first.checked_add(PAGE).filter(|next| *next < found.len()) })
}

pub fn agent_health(view: &View, id: &AgentId) -> Result<AgentHealth, Fault> {
    let agent = deployment::read_agent(view, id)?;
    health_of(view, &agent, rollout::latest_rollout(view, &agent.key)?)
}

fn health_of(view: &View, agent: &Agent, latest: Option<Rollout>) -> Result<AgentHealth, Fault> {
    let recent = |version: Version| {
        Ok((
            version.clone(),
            run::recent_runs(view.replica, &view.rows, &view.meta, &agent.key, &version, RECENT_RUNS)?,
        ))
    };
    let AgentDetail { status, sessions, .. } = status_of(view, agent)?;
    Ok(AgentHealth {
        status,
        sessions,
        under_way: rollout::under_way(view, agent)?,
        recent: placed(agent).into_iter().map(recent).collect::<io::Result<_>>()?,
        rollout: latest,
        open_incidents: incident::open_incidents(&view.rows, &agent.key)?.len(),
    })
}

/// The versions that are on a channel, as primary or canary.
fn placed(agent: &Agent) -> Vec<Version> {
    let channels = agent.channels.values();
    channels
        .flat_map(|slots| slots.primary.iter().chain(slots.canary.iter().map(|canary| &canary.version)))
        .cloned()
        .collect()
}

pub fn agent_status(view: &View, id: &AgentId) -> Result<AgentDetail, Fault> {
    Ok(status_of(view, &deployment::read_agent(view, id)?)?)
}

fn status_of(view: &View, agent: &Agent) -> io::Result<AgentDetail> {
    let mut sessions = BTreeMap::new();
    let (mut status, fallbacks) = (agent.status(), rollout::watched_fallbacks(&view.rows, agent)?);
    for version in status.versions.iter_mut().filter(|version| version.record.state >= State::Active) {
        (version.open_runs, version.open_until) =
            view.replica.index.open_runs(&agent.key, &version.record.version, view.meta.clock)?;
        version.standby = version.record.state == State::Active && fallbacks.contains(&version.record.version);
        // A session never runs again on a version that was rolled back or deprecated.
        if matches!(version.record.state, State::Active | State::Paused) {
            let live = session::live_sessions(&view.rows, &agent.key, &version.record.version, view.now)?;
            sessions.extend((live > 0).then(|| (version.record.version.clone(), live)));
        }
        version.drained = version.open_runs == 0
            && !sessions.contains_key(&version.record.version)
            && !version.standby
            && version.record.channels.is_empty()
            && status.latest.as_ref() != Some(&version.record.version);
    }
    // The agent's row and the index hold logged times.
    for version in &mut status.versions {
        let supported_until = version.deprecation.as_mut().map(|deprecation| &mut deprecation.supported_until);
        for time in
            [Some(&mut version.published_at), version.open_until.as_mut(), supported_until].into_iter().flatten()
        {
            *time = view.replica.wall_time(time.0);
        }
    }
    Ok(AgentDetail::new(status, sessions))
}

/// Whether the version has served, and nothing now runs on it or could.
pub(crate) fn is_drained(view: &View, agent: &Agent, version: &Version) -> io::Result<bool> {
    Ok(status_of(view, agent)?.status.versions.iter().any(|each| each.record.version == *version && each.drained))
}

pub fn agent_statuses(view: &View) -> Result<Vec<AgentStatus>, Fault> {
    Ok(deployment::all_agents(view)?
        .iter()
        .map(|agent| Ok(status_of(view, agent)?.status))
        .collect::<io::Result<_>>()?)
}
