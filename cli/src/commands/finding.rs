//! `pinion run list` and `pinion run erase`: runs by what they are, or by whose they are.

use std::process::ExitCode;

use anyhow::Result;
use clap::{ArgGroup, Args};
use pinion_client::Client;
use pinion_schemas::{
    AgentId, RunId, UserKey, Version,
    run::{EraseRuns, Failure, RunFilter, RunPage, RunSearch, Snapshot, Status},
};
use serde_json::json;

use super::{retry::agent_with, run::subject};
use crate::{
    connection::Connection,
    output::{self, or_dash, table},
};

const ERROR_CHARS: usize = 80;
const ON_DISK: &str = "Each node now clears its files, and logs when it has. Earlier backups are not changed.";

#[derive(Args)]
pub struct List {
    /// Also pinion-pin, pinion-invoke, or pinion-deployment for the record of transitions
    #[arg(long)]
    workflow: Option<String>,
    #[arg(long)]
    status: Option<Status>,
    #[arg(long)]
    agent: Option<AgentId>,
    /// The runs that were pinned to it
    #[arg(long)]
    version: Option<Version>,
    /// Quickest with --agent
    #[arg(long, value_name = "KEY")]
    run_key: Option<UserKey>,
    #[command(flatten)]
    whose: Whose,
    #[arg(long, default_value_t = 20)]
    limit: usize,
    /// Go on from an earlier list
    #[arg(long)]
    cursor: Option<String>,
}

#[derive(Args)]
struct Whose {
    #[arg(long, value_name = "KEY")]
    routing_key: Option<UserKey>,
    #[arg(long, alias = "session-key", value_name = "KEY")]
    session: Option<UserKey>,
    /// Of an invocation, or in the body of a proxied call
    #[arg(long)]
    user: Option<UserKey>,
}

/// Has the same runs as a list, but by their keys.
async fn find(client: &Client, search: &mut RunSearch, filter: &RunFilter) -> Result<RunPage> {
    let RunFilter { workflow_id, status, agent_id, version, limit, cursor } = filter.clone();
    (search.workflow_id, search.status, search.agent, search.version) = (workflow_id, status, agent_id, version);
    (search.limit, search.cursor) = (limit, cursor);
    let (found, mut runs) = (client.find_runs(search).await?, Vec::new());
    for run in found.runs {
        runs.push(client.run(run.run_id).await?);
    }
    Ok(RunPage { runs, next_cursor: found.next_cursor })
}

fn in_brief(Failure { code, message, .. }: &Failure) -> String {
    let whole = format!("{message} ({code})");
    whole.char_indices().nth(ERROR_CHARS).map_or(whole.clone(), |(end, _)| format!("{}…", &whole[..end]))
}

impl List {
    pub async fn run(self, connection: &Connection, client: &Client) -> Result<()> {
        let Self {
            workflow,
            status,
            agent,
            version,
            run_key,
            whose: Whose { routing_key, session, user },
            limit,
            cursor,
        } = self;
        let agent = agent_with(client, agent, version.as_ref()).await?;
        let mut filter =
            RunFilter { workflow_id: workflow, status, agent_id: agent, version, limit: Some(limit), cursor };
        let (mut search, has_key) =
            (RunSearch::default(), [&run_key, &routing_key, &session, &user].iter().any(|key| key.is_some()));
        (search.run_key, search.routing_key, search.session_key, search.user) = (run_key, routing_key, session, user);
        let mut all = RunPage { runs: Vec::new(), next_cursor: None };
        while all.runs.len() < limit {
            filter.limit = Some(limit - all.runs.len());
            let page = if has_key { find(client, &mut search, &filter).await? } else { client.runs(&filter).await? };
            all.runs.extend(page.runs);
            (filter.cursor, all.next_cursor) = (page.next_cursor.clone(), page.next_cursor);
            if filter.cursor.is_none() {
                break;
            }
        }
        let row = |run: &Snapshot| {
            [
                run.run_id.to_string(),
                run.workflow_id.clone(),
                run.status.to_string(),
                or_dash(subject(run)),
                run.owner.principal.to_string(),
                run.started_at.to_string(),
                or_dash(run.error.as_ref().map(in_brief)),
            ]
        };
        connection.show(&all, |all| match all.runs.is_empty() {
            true => "No runs match.".to_owned(),
            false => table(["RUN", "WORKFLOW", "STATUS", "AGENT", "BY", "STARTED", "ERROR"], all.runs.iter().map(row)),
        });
        if let Some(cursor) = all.next_cursor.filter(|_| !connection.json) {
            output::note(&format!("For more, add --cursor {cursor}"));
        }
        Ok(())
    }
}

#[derive(Args)]
#[command(group = ArgGroup::new("which").required(true).multiple(true).args(["run", "routing_key", "session", "user"]))]
#[command(
    after_help = "It covers children, forks and retries, and cannot be undone. It exits with 2 if open runs are left."
)]
pub struct Erase {
    #[arg(conflicts_with_all = ["routing_key", "session", "user"])]
    run: Option<RunId>,
    #[command(flatten)]
    whose: Whose,
}

impl Erase {
    pub async fn run(self, connection: &Connection, client: &Client) -> Result<ExitCode> {
        if let Some(run) = self.run {
            client.erase_run(run).await?;
            connection.show(&json!({"erased": run}), |_| {
                format!("Erased the run {run}, with all that was made from it. {ON_DISK}")
            });
            return Ok(ExitCode::SUCCESS);
        }
        let (mut keys, Whose { routing_key, session, user }) = (EraseRuns::default(), self.whose);
        (keys.routing_key, keys.session_key, keys.user) = (routing_key, session, user);
        let result = client.erase_runs(&keys).await?;
        connection.show(&result, |result| {
            let done = match result.erased {
                0 => "No run that has ended matches, so nothing was erased.".to_owned(),
                count => format!("Erased {count} runs. {ON_DISK}"),
            };
            result.open.iter().fold(done, |text, run| {
                format!("{text}\nThe run {run} is open, and was left; cancel it, or let it end.")
            })
        });
        Ok(ExitCode::from(if result.open.is_empty() { 0 } else { 2 }))
    }
}
