//! Using an agent from the command line, and asking why a run got its version.

use std::process::ExitCode;

use anyhow::Result;
use clap::Args;
use pinion_schemas::{
    Reference, RunId, UserKey,
    pin::{PinRequest, PinSpec},
    run::{self, ExplanationDetail, InvokeSpec, RunSession, Status},
};

use super::exit_code;
use crate::{
    connection::Connection,
    files,
    output::{self, Spaced},
};

#[derive(Args)]
#[command(after_help = "The output goes to standard output, and the run's id and version to standard error.\n\n\
    Example: pinion invoke support '{\"text\": \"Where is my order?\"}'")]
pub struct Invoke {
    /// AGENT, AGENT@CHANNEL, AGENT@VERSION or AGENT@latest
    agent: Reference,
    /// JSON, @FILE, or - for standard input
    #[arg(default_value = "{}")]
    input: String,
    /// Runs that share this land on the same side of a split
    #[arg(long)]
    routing_key: Option<UserKey>,
    /// Runs that share this get the version of the first, until that is withdrawn
    #[arg(long)]
    session_key: Option<UserKey>,
    /// The end user, for the memory key that the agent is sent
    #[arg(long)]
    user: Option<UserKey>,
}

impl Invoke {
    pub async fn run(self, connection: &Connection) -> Result<ExitCode> {
        let mut invoke = InvokeSpec::from(run::Invoke::new(self.agent, Default::default()));
        (invoke.routing_key, invoke.session_key, invoke.user) = (self.routing_key, self.session_key, self.user);
        let input = files::json_argument(&self.input)?;
        let answer = connection.client()?.invoke_text(&invoke, input).await?;
        let invoked: run::Invoked = serde_json::from_value(answer.clone().into_value())?;
        if connection.json {
            output::json(&Spaced(answer));
        } else {
            let why = invoked.error.as_ref().map(|failure| format!(": {}", failure.message)).unwrap_or_default();
            output::note(&format!("run {} {} on version {}{why}", invoked.run_id, invoked.status, invoked.version));
            answer
                .get("output")
                .filter(|given| !given.is_null())
                .into_iter()
                .for_each(|given| output::json(&Spaced(given)));
        }
        Ok(exit_code(invoked.status == Status::Completed))
    }
}

#[derive(Args)]
#[command(after_help = "Example: pinion pin support@stable order-1042")]
pub struct Pin {
    /// AGENT, AGENT@CHANNEL, AGENT@VERSION or AGENT@latest
    agent: Reference,
    /// Your own name for the run; its first pin stands
    run_key: UserKey,
    /// Runs that share this land on the same side of a split
    #[arg(long)]
    routing_key: Option<UserKey>,
    /// Runs that share this get the version of the first, until that is withdrawn
    #[arg(long)]
    session_key: Option<UserKey>,
}

impl Pin {
    pub async fn run(self, connection: &Connection) -> Result<()> {
        let mut request = PinSpec::from(PinRequest::new(self.agent, self.run_key));
        (request.routing_key, request.session_key) = (self.routing_key, self.session_key);
        let pinned = connection.client()?.pin_spec(request).await?;
        connection.show(&pinned, |pinned| {
            format!("run {} is pinned to {} {}", pinned.run_id, pinned.agent_id, pinned.version)
        });
        Ok(())
    }
}

#[derive(Args)]
pub struct Explain {
    run: RunId,
}

impl Explain {
    pub async fn run(self, connection: &Connection) -> Result<()> {
        connection.show(&connection.client()?.explain_detail(self.run).await?, explained);
        Ok(())
    }
}

fn in_session(RunSession { key, digest, continued, moved_from, .. }: &RunSession) -> String {
    let name = key.as_ref().map_or_else(
        || format!("whose id has the digest {}", digest.as_deref().unwrap_or("-")),
        |key| format!("{key:?}"),
    );
    match moved_from {
        Some(version) => format!("It moved the session {name} off {version}, which was withdrawn."),
        None if *continued => format!("It is part of the session {name}, and keeps its version."),
        None => format!("It began the session {name}."),
    }
}

pub fn explained(ExplanationDetail { explanation: run, session, .. }: &ExplanationDetail) -> String {
    let mut lines = vec![format!("Run {} ({}) started at {}.", run.run_id, run.status, run.started_at)];
    for (name, key) in [("run key", &run.run_key), ("routing key", &run.routing_key)] {
        lines.extend(key.as_ref().map(|key| format!("Its {name} is {key:?}.")));
    }
    lines.extend(session.as_ref().map(in_session));
    lines.extend(run.inherited_from.map(|source| format!("It reuses the pins of the run {source}.")));
    lines.extend(run.pins.iter().map(|pin| {
        format!("It is pinned to {} {}: at revision {}, {}.", pin.agent_id, pin.version, pin.revision, pin.reason)
    }));
    lines.extend(run.pins.is_empty().then(|| "It uses no agent.".to_owned()));
    lines.join("\n")
}
