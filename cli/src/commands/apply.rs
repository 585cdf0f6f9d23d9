//! `pinion apply` and `pinion get`: making the server match files, and writing its state as files.

use std::{path::PathBuf, process::ExitCode};

use anyhow::Result;
use clap::Args;
use pinion_client::Client;
use pinion_schemas::{
    AgentId,
    portability::{Changes, DesiredSpec, Verb, secrets},
};

use super::{exit_code, rollout};
use crate::{connection::Connection, files, output};

#[derive(Args)]
#[command(
    after_help = "What the files do not name is left alone. It exits with 2 if a change that they ask for will not happen.\n\nExample: pinion apply agents/ --dry-run"
)]
pub struct Apply {
    /// YAML, JSON or TOML files, folders of them, or - for standard input
    #[arg(required = true, value_name = "FILE|DIR")]
    paths: Vec<PathBuf>,
    /// Only show the diff
    #[arg(long)]
    dry_run: bool,
    /// Only show the diff, and exit with 2 if the server differs from the files in any way
    #[arg(long, conflicts_with = "dry_run")]
    check: bool,
    /// Then follow the files' rollouts, and exit with 0 only if all are promoted
    #[arg(long, conflicts_with_all = ["dry_run", "check"])]
    wait: bool,
}

impl Apply {
    pub async fn run(self, connection: &Connection) -> Result<ExitCode> {
        let desired = files::desired(&self.paths)?;
        let client = connection.client()?;
        let changes = client.apply_spec(&desired, self.dry_run || self.check).await?;
        connection.show(&changes, describe);
        let has = |verb| changes.changes.iter().any(|change| change.action == verb);
        if has(Verb::Block) || (self.check && !changes.changes.is_empty()) {
            return Ok(ExitCode::from(2));
        }
        Ok(exit_code(!self.wait || are_all_promoted(connection, &client, &desired).await?))
    }
}

/// Follows each rollout of the files to its end.
async fn are_all_promoted(connection: &Connection, client: &Client, desired: &DesiredSpec) -> Result<bool> {
    let mut are_all = true;
    for agent in &desired.agents {
        for (channel, wanted) in &agent.channels {
            let Some(version) = wanted.rollout.as_ref().map(|plan| &plan.version) else { continue };
            let mut all = client.rollouts(&agent.id).await?.rollouts.into_iter();
            if let Some(its) = all.find(|rollout| rollout.channel == *channel && rollout.version == *version) {
                rollout::watch(connection, client, its).await?;
            }
            // One that was promoted long ago may have been rolled back since.
            let status = client.agent(&agent.id).await?;
            if status.channels.get(channel).and_then(|slots| slots.primary.as_ref()) != Some(version) {
                output::note(&format!("{} {version} is not the primary of {channel}.", agent.id));
                are_all = false;
            }
        }
    }
    Ok(are_all)
}

fn describe(Changes { dry_run, changes }: &Changes) -> String {
    let mut lines = Vec::new();
    for change in changes {
        let (sign, state) = match change.action {
            Verb::Create => ('+', ""),
            Verb::Wait => ('?', " waits for approval"),
            Verb::Hold => ('=', " is left as it is"),
            Verb::Block => ('!', " is blocked"),
            _ => ('~', ""),
        };
        lines.push(format!("{sign} {}{state}", change.subject));
        lines.extend(change.details.iter().map(|detail| format!("    {}", output::plain(detail, &[]))));
    }
    lines.push(
        match (changes.iter().filter(|change| matches!(change.action, Verb::Create | Verb::Update)).count(), dry_run) {
            (0, _) if changes.iter().any(|change| change.action == Verb::Block) => "Nothing was changed.".to_owned(),
            (0, _) => "No changes.".to_owned(),
            (count, true) => format!("{count} to change. This was a dry run."),
            (count, false) => format!("{count} changed."),
        },
    );
    lines.join("\n")
}

#[derive(Args)]
#[command(after_help = "Example: pinion get support > support.yaml")]
pub struct Get {
    /// [default: everything]
    agent: Option<AgentId>,
    /// [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// Write the JSON Schema of these files instead, for an editor
    #[arg(long, conflicts_with = "agent")]
    schema: bool,
}

impl Get {
    pub async fn run(self, connection: &Connection) -> Result<()> {
        if self.schema {
            return output::data(&serde_json::to_string_pretty(&files::desired_schema())?, self.output.as_deref());
        }
        let state = connection.client()?.state_spec(self.agent.as_ref()).await?;
        if let Some(path) = secrets::find("", &serde_json::json!(state)) {
            output::note(&format!(
                "Warning: {} is the first value that looks like a literal credential; keep this out of git until none is named.",
                &path[1..]
            ));
        }
        let is_json = connection.json
            || self.output.as_ref().is_some_and(|path| path.extension().is_some_and(|extension| extension == "json"));
        let text = if is_json { serde_json::to_string_pretty(&state)? } else { serde_saphyr::to_string(&state)? };
        output::data(&text, self.output.as_deref())
    }
}
