use anyhow::Result;
use clap::Args;
use pinion_schemas::{
    AgentId, Version,
    agent::{AgentList, AgentStatus},
    deployment::State,
};

use crate::{
    connection::Connection,
    output::{or_dash, table},
};

#[derive(Args)]
pub struct Status {
    /// [default: every agent, in brief]
    agent: Option<AgentId>,
}

impl Status {
    pub async fn run(self, at: &Connection) -> Result<()> {
        let client = at.client()?;
        match self.agent {
            Some(agent) => at.show(&client.agent(&agent).await?, one),
            None => at.show(&AgentList { agents: client.agents().await? }, |list| all(&list.agents)),
        }
        Ok(())
    }
}

fn all(agents: &[AgentStatus]) -> String {
    if agents.is_empty() {
        return "There are no agents yet. Publish one: pinion publish AGENT VERSION --endpoint URL".to_owned();
    }
    let row = |agent: &AgentStatus| {
        let channels = Some(channels(agent).join("; ")).filter(|text| !text.is_empty());
        [agent.agent_id.to_string(), agent.versions.len().to_string(), or_dash(channels)]
    };
    table(["AGENT", "VERSIONS", "NEW RUNS GO TO"], agents.iter().map(row))
}

fn one(agent: &AgentStatus) -> String {
    let rows = agent.versions.iter().rev().map(|version| {
        let record = &version.record;
        let channels = Some(record.channels.iter().map(ToString::to_string).collect::<Vec<_>>().join(", "));
        let state =
            record.rollback_pointer.as_ref().map_or(record.state.to_string(), |to| format!("{} to {to}", record.state));
        [
            record.version.to_string(),
            state,
            or_dash(channels.filter(|text| !text.is_empty())),
            version.published_by.to_string(),
            version.published_at.to_string(),
        ]
    });
    let latest = format!("latest: {}", or_dash(agent.latest.as_ref()));
    let lines: String = channels(agent).into_iter().chain([latest]).map(|line| format!("  {line}\n")).collect();
    format!(
        "{}, revision {}\n{lines}\n{}",
        agent.agent_id,
        agent.revision,
        table(["VERSION", "STATE", "CHANNELS", "BY", "PUBLISHED"], rows)
    )
}

/// Where each channel's new runs go now, one line each.
pub fn channels(agent: &AgentStatus) -> Vec<String> {
    let is_paused = |version: &Version| agent.record(version).is_some_and(|record| record.state == State::Paused);
    let lines = agent.channels.iter().map(|(name, lane)| {
        let live = lane.canary.as_ref().filter(|canary| !is_paused(&canary.version));
        let rest = 100 - live.map_or(0, |canary| canary.percent.get());
        let primary = match &lane.primary {
            Some(version) if is_paused(version) => format!("{rest}% refused ({version} is paused)"),
            Some(version) => format!("{rest}% {version}"),
            None => format!("{rest}% refused (no primary)"),
        };
        match &lane.canary {
            Some(canary) if live.is_some() => {
                format!("{name}: {primary}, {} {} (canary)", canary.percent, canary.version)
            }
            Some(canary) => {
                format!("{name}: {primary} (the canary {} is paused at {})", canary.version, canary.percent)
            }
            None => format!("{name}: {primary}"),
        }
    });
    lines.collect()
}
