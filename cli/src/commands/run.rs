//! `pinion run`: starting, listing, following and steering runs.

use std::process::ExitCode;

use anyhow::{Result, bail};
use clap::{Args, Subcommand};
use pinion_client::Client;
use pinion_schemas::{
    Code, RunId, UserKey, WorkflowId,
    json::Json,
    run::{
        Control, Controlled, CreateRun, DrainPolicy, Event, Failure, Fork, ForkMode, OpenInterrupt, ShadowCopy,
        Snapshot, Status,
    },
};
use serde_json::{Value, json};

use super::{
    exit_code,
    finding::{Erase, List},
    retry::Retry,
};
use crate::{
    connection::Connection,
    files,
    output::{self, Spaced, table},
};

#[derive(Subcommand)]
pub enum Command {
    /// Start a run of a workflow, and print its id
    Start(Start),
    /// Show a run's state
    Show { run: RunId },
    /// List runs, newest first
    List(List),
    /// Erase the payloads and keys of a run, or of all runs of a routing key, session or user
    Erase(Erase),
    /// Print a run's events until it ends; exits with 1 unless it completes
    Watch { run: RunId },
    /// Cancel a run and its children
    Cancel {
        run: RunId,
        #[arg(long)]
        reason: Option<String>,
    },
    /// Start no more of a run's nodes
    Pause {
        run: RunId,
        /// Also drop the agent calls that are under way
        #[arg(long)]
        immediate: bool,
    },
    /// Let a paused run go on
    Resume { run: RunId },
    /// Answer what a run is waiting for
    Respond {
        run: RunId,
        /// An approval's action, such as accept or reject; or the resume value, as JSON or @FILE
        answer: String,
        /// Needed only when several nodes are waiting
        #[arg(long)]
        node: Option<String>,
    },
    /// Start failed runs again, as new runs
    Retry(Retry),
    /// Run it again from its record, on its pins, calling no agent
    Replay { run: RunId },
    /// Run it again from an event on, on its pins, calling agents anew
    Branch {
        run: RunId,
        /// The sequence number of the first event to do again
        #[arg(long, default_value_t = 0)]
        from: u64,
    },
}

#[derive(Args)]
pub struct Start {
    workflow: WorkflowId,
    /// A JSON object, @FILE, or - for standard input
    #[arg(default_value = "{}")]
    inputs: String,
    /// Runs that share this land on the same side of a split
    #[arg(long)]
    routing_key: Option<UserKey>,
    /// May be repeated
    #[arg(long = "tag", value_name = "TAG")]
    tags: Vec<String>,
    /// Then do as `pinion run watch` does
    #[arg(long)]
    watch: bool,
}

impl Command {
    pub async fn run(self, connection: &Connection) -> Result<ExitCode> {
        let client = connection.client()?;
        let steered = |run: Controlled| connection.show(&run, |run| format!("Run {} is {}.", run.run_id, run.status));
        match self {
            Self::Start(start) => return start.run(connection, &client).await,
            Self::Watch { run } => return watch(connection, &client, run).await,
            Self::Show { run } => {
                let (mut text, open) = tokio::try_join!(client.run_text(run), client.interrupts(run))?;
                // A server of the first release has no metrics.
                let (metrics, shadow, is_erased) = match client.run_summary(run).await {
                    Err(pinion_client::Error::Refused(error)) if error.code == Code::NotFound => Default::default(),
                    summary => summary.map(|summary| (summary.metrics, summary.shadow, summary.erased))?,
                };
                let snapshot = serde_json::from_value(text.clone().into_value())?;
                let described = describe(&snapshot, Spaced(text.field("variables")), &metrics, shadow.as_ref());
                let described = described + if is_erased { "\n\nIts payloads have been erased." } else { "" };
                if !metrics.is_empty() {
                    text.set("metrics", json!(metrics));
                }
                if let Some(copy) = shadow {
                    text.set("shadow", json!(copy));
                }
                connection.show(&Spaced(text), |_| open.iter().fold(described, |text, each| text + &asked(each)));
            }
            Self::Erase(erase) => return erase.run(connection, &client).await,
            Self::Retry(retry) => retry.run(connection, &client).await?,
            Self::List(list) => list.run(connection, &client).await?,
            Self::Cancel { run, reason } => {
                steered(client.cancel_run(run, &Control { reason, drain_policy: None }).await?)
            }
            Self::Pause { run, immediate } => {
                steered(
                    client
                        .pause_run(
                            run,
                            &Control { reason: None, drain_policy: immediate.then_some(DrainPolicy::Immediate) },
                        )
                        .await?,
                );
            }
            Self::Resume { run } => steered(client.resume_run(run).await?),
            Self::Respond { run, answer, node } => steered(respond(&client, run, &answer, node).await?),
            Self::Replay { run } => fork(connection, &client, run, Fork::REPLAY).await?,
            Self::Branch { run, from } => {
                fork(connection, &client, run, Fork { mode: ForkMode::Branch, from_seq: Some(from), ..Fork::REPLAY })
                    .await?
            }
        }
        Ok(ExitCode::SUCCESS)
    }
}

impl Start {
    async fn run(self, connection: &Connection, client: &Client) -> Result<ExitCode> {
        let Some(inputs) = files::json_argument(&self.inputs)?.as_object() else {
            bail!("the inputs must be a JSON object, by variable name")
        };
        let run = CreateRun { tags: Some(self.tags), ..CreateRun::new(self.workflow) };
        let created = client.start_run_text(&run, inputs, self.routing_key.as_ref()).await?;
        if self.watch {
            output::note(&format!("run {}", created.run_id));
            return watch(connection, client, created.run_id).await;
        }
        connection.show(&created, |created| created.run_id.to_string());
        Ok(ExitCode::SUCCESS)
    }
}

/// The agent and version that a run uses. For a run that records a transition, it also says which transition.
pub(super) fn subject(run: &Snapshot) -> Option<String> {
    let text = |name| run.variables.get(name)?.as_str();
    match &run.agent {
        Some(agent) => Some(format!("{} {}", agent.agent_id, agent.version)),
        None if run.workflow_id == "pinion-deployment" => Some(format!(
            "{} {} ({})",
            text("agentId").unwrap_or("-"),
            text("version").unwrap_or("-"),
            text("transition").or(text("status")).or(text("event"))?
        )),
        None => None,
    }
}

type Metrics = std::collections::BTreeMap<String, serde_json::Number>;

fn describe(run: &Snapshot, variables: Spaced, metrics: &Metrics, shadow: Option<&ShadowCopy>) -> String {
    let mut lines = vec![format!("Run {} of {} is {}.", run.run_id, run.workflow_id, run.status)];
    let listed = |metrics: &Metrics| {
        metrics.iter().map(|(name, value)| format!("{name} {value}")).collect::<Vec<_>>().join(", ")
    };
    let failure = |error: &Failure| format!("{} ({})", error.message.escape_debug(), error.code.escape_debug());
    let facts = [
        ("started", Some(format!("{} by {}", run.started_at, run.owner.principal))),
        ("ended", run.completed_at.map(|at| at.to_string())),
        ("agent", subject(run)),
        ("at node", run.current_node_id.clone()),
        ("parent", run.parent_run_id.map(|parent| parent.to_string())),
        (
            "retry of",
            run.options.metadata.get("retryOf").and_then(Value::as_str).map(|id| id.escape_debug().to_string()),
        ),
        ("fork of", run.source_run_id.map(|source| source.to_string())),
        ("error", run.error.as_ref().map(failure)),
        ("metrics", (!metrics.is_empty()).then(|| listed(metrics))),
        (
            "shadow",
            shadow.map(|copy| match &copy.error {
                Some(error) => format!("{} failed its copy: {}", copy.version, failure(error)),
                None => format!("{} answered its copy: {}", copy.version, listed(&copy.metrics)),
            }),
        ),
        ("variables", (!run.variables.is_empty()).then(|| variables.on_one_line())),
    ];
    lines.extend(facts.into_iter().filter_map(|(name, fact)| Some(format!("  {name:<9}  {}", fact?))));
    if !run.node_states.is_empty() {
        lines.push(format!(
            "\n{}",
            table(["NODE", "STATUS"], run.node_states.iter().map(|(id, node)| [id.clone(), node.status.to_string()]))
        ));
    }
    lines.join("\n")
}

fn asked(interrupt: &OpenInterrupt) -> String {
    let OpenInterrupt { run_id, node_id, kind, data, .. } = interrupt;
    format!("\n\n{node_id} waits for {kind}: {data}\nAnswer it: pinion run respond {run_id} ANSWER")
}

async fn watch(connection: &Connection, client: &Client, run: RunId) -> Result<ExitCode> {
    let mut last = None;
    loop {
        let (page, mut events) = (client.events_text(run, last).await?, Vec::new());
        page.field("events").for_each_item(|event| events.push(event));
        for text in events {
            let event: Event = serde_json::from_value(text.clone().into_value())?;
            output::say(&if connection.json {
                Spaced(text).on_one_line()
            } else {
                line(&event, &text.field("payload"))
            });
            last = Some(event.sequence);
        }
        if page.field("isComplete").shallow() == true {
            return Ok(exit_code(client.run(run).await?.status == Status::Completed));
        }
    }
}

fn line(event: &Event, payload: &Json) -> String {
    let telling =
        ["error", "lastError", "outputs", "decision", "resolvedAgentVersion", "phase", "action", "reason", "kind"];
    let detail = telling
        .iter()
        .filter_map(|key| payload.get(key))
        .find(|value| value.as_object().is_none_or(|fields| !fields.is_empty()));
    let detail = detail.map(|value| Spaced(value.get("message").unwrap_or(value)).on_one_line()).unwrap_or_default();
    let (sequence, node) = (event.sequence, event.node_id.as_deref().unwrap_or_default());
    format!("{sequence:>3}  {}  {:<27} {node:<12} {detail}", event.timestamp, event.kind).trim_end().to_owned()
}

async fn respond(client: &Client, run: RunId, answer: &str, node: Option<String>) -> Result<Controlled> {
    let value = if answer.starts_with(|c: char| c.is_ascii_alphabetic()) {
        json!({"action": answer}).into()
    } else {
        files::json_argument(answer)?
    };
    let mut open = client.interrupts(run).await?;
    open.retain(|interrupt| node.as_ref().is_none_or(|node| *node == interrupt.node_id));
    match &open[..] {
        [interrupt] => Ok(client.respond_text(interrupt, value).await?),
        [] => bail!(
            "the run {run} is not waiting for an answer{}",
            node.map(|node| format!(" on the node {node}")).unwrap_or_default()
        ),
        several => bail!(
            "add --node, with one of: {}",
            several.iter().map(|each| each.node_id.as_str()).collect::<Vec<_>>().join(", ")
        ),
    }
}

async fn fork(connection: &Connection, client: &Client, run: RunId, fork: Fork) -> Result<()> {
    let forked = client.fork(run, &fork).await?;
    connection.show(&forked, |forked| {
        format!("Run {} is a {} of {run}, and is {}.", forked.run_id, forked.mode, forked.status)
    });
    Ok(())
}
