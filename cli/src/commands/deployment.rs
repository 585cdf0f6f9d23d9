//! Moving versions between states.

use anyhow::{Result, bail};
use clap::Args;
use pinion_client::{Change, Client};
use pinion_schemas::{
    AgentId, Channel, Version,
    agent::AgentStatus,
    deployment::{Percent, Record, State, Transition, TransitionRequest},
    governance::{Remarks, Review},
};

use super::{guard::Guard, status::channels};
use crate::{connection::Connection, output};

#[derive(Args)]
pub struct ChangeFlags {
    /// Recorded with the transition
    #[arg(long)]
    reason: Option<String>,
    #[command(flatten)]
    guard: Guard,
}

#[derive(Args)]
#[command(
    after_help = "With no option, a version takes one step: draft, test, staged, active; a canary becomes the primary.\n\n\
    Example: pinion promote support 1.0.0 --channel stable"
)]
pub struct Promote {
    agent: AgentId,
    version: Version,
    /// Go all the way to active, on this channel
    #[arg(long)]
    channel: Option<Channel>,
    /// Go all the way to active, with this share [default: 100]
    #[arg(long)]
    percent: Option<Percent>,
    /// Go as far as this state: test, staged or active
    #[arg(long, value_name = "STATE")]
    to: Option<State>,
    #[command(flatten)]
    flags: ChangeFlags,
}

impl Promote {
    pub async fn run(self, connection: &Connection) -> Result<()> {
        let client = connection.client()?;
        let status = client.agent(&self.agent).await?;
        let record = status.record(&self.version);
        let is_placed = self.channel.is_some() || self.percent.is_some();
        let mut request = TransitionRequest::new(self.version.clone(), Transition::Promote);
        (request.channel, request.canary_percent, request.reason) = (self.channel, self.percent, self.flags.reason);
        request.to_state = self.to.or(is_placed.then_some(State::Active));
        match record {
            Some(record) if record.state == State::Active && self.to.is_none_or(|to| to == State::Active) => {
                request.transition = Transition::AdjustCanary;
                request.canary_percent.get_or_insert(Percent::ALL);
                if record.channels.is_empty() && self.percent.is_some() {
                    request.channel.get_or_insert(Channel::STABLE);
                }
            }
            _ if is_placed && request.to_state != Some(State::Active) => {
                bail!("--channel and --percent apply only to an active version")
            }
            _ => {}
        }
        let opened = request
            .channel
            .clone()
            .filter(|channel| !status.channels.is_empty() && !status.channels.contains_key(channel));
        let is_made = make(connection, &client, self.flags.guard, Change::transition(&self.agent, &request)).await?;
        if let Some(channel) = opened.filter(|_| is_made) {
            output::note(&format!("Note: {channel} is a new channel of {}.", self.agent));
        }
        Ok(())
    }
}

#[derive(Args)]
#[command(after_help = "A draft is first promoted to active.\n\nExample: pinion canary support 2.0.0 10")]
pub struct Canary {
    agent: AgentId,
    version: Version,
    /// Its share of new runs, from 0 to 100
    percent: Percent,
    /// [default: the version's only channel, else stable]
    #[arg(long)]
    channel: Option<Channel>,
    #[command(flatten)]
    flags: ChangeFlags,
}

impl Canary {
    pub async fn run(self, connection: &Connection) -> Result<()> {
        let Self { agent, version, percent, channel, flags } = self;
        Promote { agent, version, channel, percent: Some(percent), to: None, flags }.run(connection).await
    }
}

#[derive(Args)]
pub struct Withdraw {
    agent: AgentId,
    /// [default: the agent's canary; for resume, its paused version]
    version: Option<Version>,
    #[command(flatten)]
    flags: ChangeFlags,
}

impl Withdraw {
    pub async fn pause(self, connection: &Connection) -> Result<()> {
        self.withdraw(connection, Transition::Pause).await
    }

    pub async fn roll_back(self, connection: &Connection) -> Result<()> {
        self.withdraw(connection, Transition::Rollback).await
    }

    /// The version defaults only to the canary, never to the primary, so that running the same command twice cannot
    /// withdraw two versions.
    async fn withdraw(self, connection: &Connection, how: Transition) -> Result<()> {
        let client = connection.client()?;
        let version = match self.version {
            Some(version) => version,
            None => {
                let status = client.agent(&self.agent).await?;
                let canaries = status.channels.values().filter_map(|channel| Some(&channel.canary.as_ref()?.version));
                only(canaries, &status, "canary", how.as_str())?
            }
        };
        let request = TransitionRequest { reason: self.flags.reason, ..TransitionRequest::new(version, how) };
        make(connection, &client, self.flags.guard.urgent(true), Change::transition(&self.agent, &request))
            .await
            .map(drop)
    }

    pub async fn resume(self, connection: &Connection) -> Result<()> {
        let client = connection.client()?;
        let status = client.agent(&self.agent).await?;
        let paused = status.versions.iter().map(|each| &each.record).filter(|record| record.state == State::Paused);
        let version = self
            .version
            .map_or_else(|| only(paused.map(|record| &record.version), &status, "paused version", "resume"), Ok)?;
        if let Some(record) = status.record(&version).filter(|record| record.state != State::Paused) {
            bail!("{} {version} is {}, not paused", self.agent, record.state);
        }
        let request =
            TransitionRequest { reason: self.flags.reason, ..TransitionRequest::new(version, Transition::Promote) };
        make(connection, &client, self.flags.guard, Change::transition(&self.agent, &request)).await.map(drop)
    }
}

fn only<'a>(
    versions: impl Iterator<Item = &'a Version>,
    status: &AgentStatus,
    what: &str,
    command: &str,
) -> Result<Version> {
    let (agent, mut versions) = (&status.agent_id, versions.collect::<std::collections::BTreeSet<_>>());
    match (versions.pop_first(), versions.pop_first()) {
        (Some(one), None) => Ok(one.clone()),
        (Some(one), Some(_)) => {
            bail!("{agent} has more than one {what}; name the version, as in `pinion {command} {agent} {one}`")
        }
        (None, _) => bail!("{agent} has no {what}; name the version, as in `pinion {command} {agent} VERSION`"),
    }
}

#[derive(Args)]
pub struct Deprecate {
    agent: AgentId,
    version: Version,
    /// Named to callers who still ask for the old one [default: the version that serves stable]
    #[arg(long, value_name = "VERSION")]
    successor: Option<Version>,
    #[command(flatten)]
    flags: ChangeFlags,
}

impl Deprecate {
    pub async fn run(self, connection: &Connection) -> Result<()> {
        let (client, remarks) =
            (connection.client()?, Remarks { reason: self.flags.reason, successor: self.successor });
        let change = Change::review(&self.agent, &self.version, Review::Deprecate, &remarks);
        make(connection, &client, self.flags.guard, change).await.map(drop)
    }
}

/// Returns whether it was made.
async fn make(connection: &Connection, client: &Client, guard: Guard, change: Change<Record>) -> Result<bool> {
    let Some(record) = guard.make(connection, client, change).await? else { return Ok(false) };
    show_transition(connection, client, &record).await;
    Ok(true)
}

pub async fn show_transition(connection: &Connection, client: &Client, record: &Record) {
    let Record { agent_id: agent, version, state, .. } = record;
    if record.awaits_approval {
        return connection.show(record, |_| {
            format!("{agent} {version} is {state}, and waits for approval: pinion approve {agent} {version}")
        });
    }
    connection.show(record, |_| format!("{agent} {version} is {state}."));
    // The change is made, so a failure to show the channels is not the command's failure.
    if !connection.json
        && let Ok(status) = client.agent(agent).await
    {
        channels(&status).iter().for_each(|line| output::say(&format!("  {line}")));
        if record.channels.is_empty() && *state <= State::Active {
            output::say(&format!("To send it runs: pinion promote {agent} {version} --channel stable [--percent 10]"));
        }
    }
}
