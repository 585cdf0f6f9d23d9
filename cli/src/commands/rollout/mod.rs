//! `pinion rollout`: starting, watching and steering rollouts.

mod flags;
mod forecast;
mod show;

use std::{
    io::IsTerminal,
    process::ExitCode,
    time::{Duration, Instant},
};

use anyhow::{Context, Result};
use clap::{Args, Subcommand};
use indicatif::{ProgressBar, ProgressStyle};
use pinion_client::{Change, Client, Error};
use pinion_schemas::{
    AgentId, Channel, Version,
    deployment::{State, Transition, TransitionRequest},
    rollout::{Plan, Rollout, RolloutDetail, Status, Steer, Verb},
};

pub use self::show::describe;
use super::{exit_code, guard::Guard};
use crate::{
    connection::Connection,
    output::{self, table},
};

const POLL_EVERY: Duration = Duration::from_millis(250);
/// When the output is not a terminal, the least time between progress lines that only update the counts.
const LINE_EVERY: Duration = Duration::from_secs(10);
/// How long `watch` keeps trying an unreachable server, so that a restart does not fail a CI pipeline.
const OUTAGE_LIMIT: Duration = Duration::from_secs(120);

#[derive(Subcommand)]
pub enum Command {
    /// Give a version a rising share of runs, for as long as they show it to be sound
    #[command(after_help = "A draft is first promoted to staged.\n\n\
        Example: pinion rollout start support 2.0.0 --steps 10:5m,50:5m:manual --watch\n         \
        pinion rollout start support 2.0.0 --steps shadow:20,staff:100:1h,5,25 --metric cost=+20% --grader critic")]
    Start {
        agent: AgentId,
        version: Version,
        #[command(flatten)]
        flags: Box<flags::Flags>,
        /// Then do as `pinion rollout watch` does
        #[arg(long)]
        watch: bool,
        #[command(flatten)]
        guard: Guard,
    },
    /// Say from recent traffic how long each step would take, and what harm it would catch; it changes nothing
    Plan {
        agent: AgentId,
        /// It makes no difference, and is taken so that the same line can then be given to `start`
        version: Option<Version>,
        #[command(flatten)]
        flags: Box<flags::Flags>,
    },
    /// Say what is known and what is awaited
    Status(Target),
    /// Follow it to its end; exits with 0 only if the version is promoted
    Watch(Target),
    /// List an agent's rollouts
    List { agent: AgentId },
    /// Hold it at its share; it can still roll back
    Pause(Steering),
    /// Let a paused or frozen rollout go on
    Resume(Steering),
    /// Roll its version back
    Abort(Steering),
    /// Go to the next step, whatever the evidence
    Promote {
        #[command(flatten)]
        steering: Steering,
        /// Go straight to 100%
        #[arg(long)]
        full: bool,
    },
    /// Count the step afresh, as after an outage
    Restart(Steering),
}

#[derive(Args)]
pub struct Target {
    agent: AgentId,
    /// Needed only when several channels have a rollout
    #[arg(long)]
    channel: Option<Channel>,
}

#[derive(Args)]
pub struct Steering {
    #[command(flatten)]
    target: Target,
    #[arg(long)]
    reason: Option<String>,
    #[command(flatten)]
    guard: Guard,
}

impl Command {
    /// The plan of the rollout that it would start.
    pub fn into_plan(self) -> Result<Option<Plan>> {
        let Self::Start { version, flags, .. } = self else { return Ok(None) };
        flags.plan(version).map(Some)
    }

    pub async fn run(self, connection: &Connection) -> Result<ExitCode> {
        let client = connection.client()?;
        let steer = async |verb, Steering { target, reason, guard }, full| {
            let change = Change::steer_rollout(&target.agent, verb, &Steer { channel: target.channel, reason, full });
            guard.urgent(matches!(verb, Verb::Abort | Verb::Pause)).make(connection, &client, change).await
        };
        let rollout = match self {
            Self::Start { agent, version, flags, watch: watches, guard } => {
                let plan = flags.plan(version)?;
                let started = match guard.is_asked_for() {
                    true => guard.make(connection, &client, Change::start_rollout(&agent, &plan)).await?,
                    false => Some(start(&client, &agent, &plan).await?),
                };
                match started {
                    Some(started) if watches => return watch(connection, &client, started).await,
                    started => started,
                }
            }
            Self::Plan { agent, flags, .. } => {
                let traffic = client.traffic(&agent, &flags.channel()).await?;
                let plan = flags.plan(traffic.primary.clone())?;
                connection.show(&pinion_actors::forecast(&agent, &plan, &traffic)?, forecast::describe);
                return Ok(ExitCode::SUCCESS);
            }
            Self::Watch(Target { agent, channel }) => {
                return watch(connection, &client, current(&client, &agent, channel).await?).await;
            }
            Self::Status(Target { agent, channel }) => Some(current(&client, &agent, channel).await?),
            Self::List { agent } => {
                connection.show(&client.rollouts(&agent).await?, |list| match list.rollouts.is_empty() {
                    true => format!("{agent} has had no rollout. Start one: pinion rollout start {agent} VERSION"),
                    false => {
                        table(["VERSION", "CHANNEL", "STATUS", "SHARE", "BY", "STARTED"], list.rollouts.iter().map(row))
                    }
                });
                return Ok(ExitCode::SUCCESS);
            }
            Self::Pause(steering) => steer(Verb::Pause, steering, false).await?,
            Self::Resume(steering) => steer(Verb::Resume, steering, false).await?,
            Self::Abort(steering) => steer(Verb::Abort, steering, false).await?,
            Self::Promote { steering, full } => steer(Verb::Promote, steering, full).await?,
            Self::Restart(steering) => steer(Verb::Restart, steering, false).await?,
        };
        let Some(rollout) = rollout else { return Ok(ExitCode::SUCCESS) };
        // The change is made, so a failure to read more of it must not look as if it were not.
        let detail = client.rollout_detail(&rollout.agent_id, rollout.rollout_id).await;
        connection.show(&detail.unwrap_or_else(|_| RolloutDetail::new(rollout)), describe);
        Ok(ExitCode::SUCCESS)
    }
}

/// The rollout that a command is about. If several are open it asks for a channel rather than guess, since a CI
/// pipeline may act on the answer.
async fn current(client: &Client, agent: &AgentId, channel: Option<Channel>) -> Result<Rollout> {
    let mut open = if channel.is_none() { client.rollouts(agent).await?.rollouts } else { Vec::new() };
    open.retain(|rollout| !rollout.status.has_ended());
    anyhow::ensure!(open.len() < 2, "{agent} has several rollouts; name one, as in --channel {}", open[0].channel);
    Ok(match open.pop() {
        Some(only) => only,
        None => client.current_rollout(agent, channel.as_ref()).await?,
    })
}

fn row(Rollout { version, channel, status, percent, started_by, started_at, .. }: &Rollout) -> [String; 6] {
    [
        version.to_string(),
        channel.to_string(),
        status.to_string(),
        percent.to_string(),
        started_by.to_string(),
        started_at.to_string(),
    ]
}

pub async fn start(client: &Client, agent: &AgentId, plan: &Plan) -> Result<Rollout> {
    plan.validate()?;
    if client.agent(agent).await?.record(&plan.version).is_some_and(|record| record.state < State::Staged) {
        let staging = TransitionRequest {
            to_state: Some(State::Staged),
            ..TransitionRequest::new(plan.version.clone(), Transition::Promote)
        };
        client.transition(agent, &staging).await?;
        return client
            .start_rollout(agent, plan)
            .await
            .with_context(|| format!("{} was staged, and went no further", plan.version));
    }
    Ok(client.start_rollout(agent, plan).await?)
}

pub(super) async fn watch(connection: &Connection, client: &Client, begun: Rollout) -> Result<ExitCode> {
    let style = ProgressStyle::with_template("{msg}")?;
    let live = (std::io::stderr().is_terminal() && !connection.json).then(|| ProgressBar::new(1).with_style(style));
    let (mut told, mut heard) = (None::<(Rollout, Instant)>, Instant::now());
    let ended = loop {
        match client.rollout_detail(&begun.agent_id, begun.rollout_id).await {
            Ok(detail) if detail.rollout.status.has_ended() => break detail,
            Ok(detail) => {
                let now = &detail.rollout;
                let is_news = |(before, at): &(Rollout, Instant)| {
                    (before.status, before.percent, before.step) != (now.status, now.percent, now.step)
                        || (at.elapsed() > LINE_EVERY && before.metrics != now.metrics)
                };
                match &live {
                    Some(bar) => bar.set_message(output::plain(&describe(&detail), &['\n'])),
                    None if told.as_ref().is_none_or(is_news) => {
                        output::note(&now.summary);
                        told = Some((detail.rollout, Instant::now()));
                    }
                    None => {}
                }
                heard = Instant::now();
            }
            Err(Error::Refused(error)) if !error.is_transient() => return Err(error.into()),
            Err(error) if heard.elapsed() > OUTAGE_LIMIT => return Err(error.into()),
            Err(_) => {}
        }
        tokio::time::sleep(POLL_EVERY).await;
    };
    live.iter().for_each(ProgressBar::finish_and_clear);
    connection.show(&ended, describe);
    Ok(exit_code(ended.rollout.status == Status::Promoted))
}
