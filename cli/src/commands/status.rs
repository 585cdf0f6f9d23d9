//! `pinion status`: agents, their channels and their versions.

use anyhow::Result;
use clap::Args;
use pinion_schemas::{
    AgentId, Version,
    agent::{AgentDetail, AgentList, AgentStatus, VersionStatus},
    deployment::State,
    governance::{ReviewStatus, Stage},
};

use crate::{
    connection::Connection,
    output::{or_dash, table},
};

#[derive(Args, Default)]
pub struct Status {
    /// [default: every agent, in brief]
    agent: Option<AgentId>,
}

impl Status {
    pub async fn run(self, connection: &Connection) -> Result<()> {
        let client = connection.client()?;
        match self.agent {
            Some(agent) => {
                let (detail, rollouts) = tokio::try_join!(client.agent_detail(&agent), client.rollouts(&agent))?;
                let status = &detail.status;
                let live = rollouts
                    .rollouts
                    .iter()
                    .filter(|rollout| !rollout.status.has_ended() || rollout.watched_until.is_some());
                let notes: Vec<_> = status
                    .versions
                    .iter()
                    .rev()
                    .filter_map(|version| drain(&detail, version))
                    .chain(status.versions.iter().rev().flat_map(notices))
                    .chain(live.map(|rollout| format!("Rollout: {}", rollout.summary)))
                    .collect();
                connection.show(&detail, |status| {
                    if notes.is_empty() { one(status) } else { format!("{}\n\n{}", one(status), notes.join("\n")) }
                });
            }
            None => connection.show(&AgentList { agents: client.agents().await? }, |list| all(&list.agents)),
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

fn one(AgentDetail { status: agent, sessions, .. }: &AgentDetail) -> String {
    let rows = agent.versions.iter().rev().map(|version| {
        let record = &version.record;
        let channels = Some(record.channels.iter().map(ToString::to_string).collect::<Vec<_>>().join(", "));
        let state = match (&record.rollback_pointer, version.status) {
            (Some(to), _) => format!("{} to {to}", record.state),
            _ if version.stage == Stage::Retired => version.stage.to_string(),
            (_, ReviewStatus::Rejected | ReviewStatus::Archived) if record.state < State::Active => {
                version.status.to_string()
            }
            _ => record.state.to_string(),
        };
        [
            record.version.to_string(),
            state,
            or_dash(channels.filter(|text| !text.is_empty())),
            version.open_runs.to_string(),
            sessions.get(&record.version).unwrap_or(&0).to_string(),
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
        table(["VERSION", "STATE", "CHANNELS", "OPEN RUNS", "SESSIONS", "BY", "PUBLISHED"], rows)
    )
}

fn notices(status: &VersionStatus) -> impl Iterator<Item = String> {
    let (agent, version) = (&status.record.agent_id, &status.record.version);
    let deprecated = status.deprecation.as_ref().filter(|_| status.stage != Stage::Retired).map(|notice| {
        let next = notice.successor.as_ref().map(|next| format!("; its successor is {next}")).unwrap_or_default();
        format!("{version} is deprecated, and supported until {}{next}.", notice.supported_until)
    });
    let waits = status
        .record
        .awaits_approval
        .then(|| format!("{version} waits for approval: pinion approve {agent} {version}"));
    let drift = (!status.drift.is_empty())
        .then(|| format!("{version} serves without what the policy asks for: pinion lifecycle {agent} {version}"));
    [deprecated, waits, drift].into_iter().flatten()
}

/// A note on whether the workers of a version that has left its channels can be switched off yet.
fn drain(AgentDetail { status: agent, sessions, .. }: &AgentDetail, status: &VersionStatus) -> Option<String> {
    let (record, version) = (&status.record, &status.record.version);
    if status.standby {
        return Some(format!("{version} is on standby: keep its workers while its successor is watched."));
    }
    if status.drained {
        let caveat =
            if record.state == State::Active { ", unless you may roll back to it or name it exactly" } else { "" };
        return Some(format!("{version} is drained: its workers can be switched off{caveat}."));
    }
    let has_left =
        record.state >= State::Active && record.channels.is_empty() && agent.latest.as_ref() != Some(version);
    let at_latest = status.open_until.map(|at| format!(", by {at} at the latest")).unwrap_or_default();
    let left = match sessions.get(version) {
        Some(live) => format!("{} open runs and {live} live sessions have ended", status.open_runs),
        None => format!("{} open runs have ended{at_latest}", status.open_runs),
    };
    has_left.then(|| format!("{version} is draining: keep its workers until its {left}."))
}

/// Where each channel's new runs go now, one line each.
pub fn channels(agent: &AgentStatus) -> Vec<String> {
    let is_paused = |version: &Version| agent.record(version).is_some_and(|record| record.state == State::Paused);
    let lines = agent.channels.iter().map(|(name, channel)| {
        let live = channel.canary.as_ref().filter(|canary| !is_paused(&canary.version));
        let rest = 100 - live.map_or(0, |canary| canary.percent.get());
        let primary = match &channel.primary {
            Some(version) if is_paused(version) => format!("{rest}% refused ({version} is paused)"),
            Some(version) => format!("{rest}% {version}"),
            None => format!("{rest}% refused (no primary)"),
        };
        match &channel.canary {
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
