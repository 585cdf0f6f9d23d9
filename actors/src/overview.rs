//! Agents with their health, a page at a time.

use std::io;

use pinion_schemas::{
    AgentId, AgentKey, Version,
    overview::{AgentHealth, Overview, OverviewFilter},
    rollout::Judged,
    run::Status,
};

use crate::{
    Fault, View,
    deployment::Agent,
    incident::open_incidents,
    machine::{Live, Meta},
    run::Stored,
    store::{Key, Rows, serials::newest_first},
};

const PAGE: usize = 30;
const RECENT_RUNS: usize = 100;

/// Of the version's `newest` runs, how many were live work that ended, and how many of those failed.
pub(crate) fn recent_runs(
    live: &Live,
    rows: &impl Rows,
    meta: &Meta,
    agent: &AgentKey,
    version: &Version,
    newest: usize,
) -> io::Result<Judged> {
    let mut ended = Judged::default();
    for serial in newest_first(live.index.serials(meta, agent, version, 0..u64::MAX)).take(newest) {
        let id = meta.run_id(serial?);
        let stored = Stored::read(rows, meta, &agent.tenant, id)?.filter(Stored::is_live_work);
        let status = stored.map(|stored| stored.status(id, meta));
        ended.bad += u64::from(status == Some(Status::Failed));
        ended.runs += u64::from(matches!(status, Some(Status::Failed | Status::Completed)));
    }
    Ok(ended)
}

impl View<'_> {
    pub fn overview(&self, filter: &OverviewFilter) -> Result<Overview, Fault> {
        let (wanted, first) = (filter.search.as_deref().unwrap_or_default().to_lowercase(), filter.cursor.unwrap_or(0));
        let mut found: Vec<_> = (self.live.routes.all_for(self.caller).into_iter())
            .map(|routes| {
                let is_settled = routes.splits().all(|split| split.canary.is_none());
                (is_settled, routes.agent.id().to_string(), routes)
            })
            .filter(|(_, id, _)| id.to_lowercase().contains(&wanted))
            .collect();
        found.sort_unstable_by(|one, other| (one.0, &one.1).cmp(&(other.0, &other.1)));
        let mut agents = Vec::new();
        for (.., routes) in found.iter().skip(first).take(PAGE) {
            let Some(mut agent) = self.rows.read::<Agent>(&Key::agent(&routes.agent))? else { continue };
            let placed = placed(&agent);
            agent.versions.retain(|version, _| placed.contains(version) || routes.latest.as_ref() == Some(version));
            agents.push(self.health_of(&agent)?);
        }
        Ok(Overview {
            agents,
            total: found.len(),
            next_cursor: first.checked_add(PAGE).filter(|next| *next < found.len()),
        })
    }

    pub fn health(&self, id: &AgentId) -> Result<AgentHealth, Fault> {
        self.health_of(&self.agent(id)?)
    }

    fn health_of(&self, agent: &Agent) -> Result<AgentHealth, Fault> {
        let recent = |version: Version| {
            Ok((version.clone(), recent_runs(self.live, &self.rows, &self.meta, &agent.key, &version, RECENT_RUNS)?))
        };
        Ok(AgentHealth {
            status: self.status_of(agent)?,
            recent: placed(agent).into_iter().map(recent).collect::<io::Result<_>>()?,
            rollout: self.latest_rollout(&agent.key)?,
            open_incidents: open_incidents(&self.rows, &agent.key)?.len(),
        })
    }
}

fn placed(agent: &Agent) -> Vec<Version> {
    let lanes = agent.channels.values();
    lanes
        .flat_map(|lane| lane.primary.iter().chain(lane.canary.iter().map(|canary| &canary.version)))
        .cloned()
        .collect()
}
