//! `pinion apply` and `pinion get`: making the server match files, and writing its state as files.

use std::{path::PathBuf, process::ExitCode};

use anyhow::Result;
use clap::Args;
use pinion_schemas::{
    AgentId,
    portability::{Changes, Verb, secrets},
};

use crate::{connection::Connection, files, output};

#[derive(Args)]
#[command(
    after_help = "What the files do not name is left alone. It exits with 2 if the policy blocks a change.\n\nExample: pinion apply agents/ --dry-run"
)]
pub struct Apply {
    /// YAML, JSON or TOML files, folders of them, or - for standard input
    #[arg(required = true, value_name = "FILE|DIR")]
    paths: Vec<PathBuf>,
    /// Only show the diff
    #[arg(long)]
    dry_run: bool,
}

impl Apply {
    pub async fn run(self, connection: &Connection) -> Result<ExitCode> {
        let desired = files::desired(&self.paths)?;
        let changes = connection.client()?.apply_spec(&desired, self.dry_run).await?;
        connection.show(&changes, describe);
        Ok(ExitCode::from(if changes.changes.iter().any(|change| change.action == Verb::Block) { 2 } else { 0 }))
    }
}

fn describe(Changes { dry_run, changes }: &Changes) -> String {
    let mut lines = Vec::new();
    for change in changes {
        let (sign, state) = match change.action {
            Verb::Create => ('+', ""),
            Verb::Wait => ('?', " waits for approval"),
            Verb::Hold => ('=', " is left as it is"),
            Verb::Block => ('!', " is blocked by the policy"),
            _ => ('~', ""),
        };
        lines.push(format!("{sign} {}{state}", change.subject));
        lines.extend(change.details.iter().map(|detail| format!("    {}", output::plain(detail, &[]))));
    }
    lines.push(
        match (changes.iter().filter(|change| matches!(change.action, Verb::Create | Verb::Update)).count(), dry_run) {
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
