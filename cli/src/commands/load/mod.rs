//! `pinion load`: turns flags and a scenario into a plan for `pinion-loadtest`, and prints its report.

mod scenario;
mod steps;

use std::{
    io::{IsTerminal, Write},
    path::PathBuf,
    process::ExitCode,
};

use anyhow::{Result, ensure};
use clap::Args;
use pinion_loadtest::{CancellationToken, Direct, Latency, Node, Prepared, Report, Target, loopback_address};
use pinion_schemas::json;

use self::scenario::Scenario;
use super::exit_code;
use crate::{
    atomic_file::AtomicFile,
    connection::Connection,
    files::Document,
    output::{self, table},
    serve::stop_signal,
};

#[derive(Args)]
#[command(after_help = "It makes real runs, and exits with 1 if a check fails.\n\n\
    Example: pinion load support --rate 5000 --duration 30s\n         \
    pinion load support --rate 200 --duration 5m --fail 1% --fail 2.0.0=10% --expect rolled-back\n         \
    pinion load --scenario release.yaml --report release.html")]
pub struct Load {
    /// A file with any of these settings, and with steps to take during the load; flags override it
    #[arg(long, value_name = "FILE")]
    scenario: Option<PathBuf>,
    /// Also write the report as one page, with charts
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// Do not ask before feeding made-up outcomes to a rollout on another machine
    #[arg(long)]
    yes: bool,
    #[command(flatten)]
    flags: Scenario,
}

impl Load {
    pub async fn run(self, connection: &Connection) -> Result<ExitCode> {
        let file = self.scenario.as_deref().map(Document::only).transpose()?;
        let located = |error: pinion_client::Error| match (&file, error) {
            (Some(file), pinion_client::Error::Refused(error)) if error.details.contains_key("field") => {
                file.locate_error(&error)
            }
            (_, error) => error.into(),
        };
        let written = file.as_ref().map(|file| json::from_value("", &file.value)).transpose();
        let mut scenario = self.flags.over(written.map_err(|error| located(error.into()))?.unwrap_or_default());
        let (steps, target) = (std::mem::take(&mut scenario.steps), target(connection)?);
        let mut plan = scenario.plan().map_err(|error| located(error.into()))?;
        plan.steps = steps::read(&target.nodes[0].first, &plan, steps).await.map_err(located)?;
        let load = Prepared::new(&target, &plan).await.map_err(located)?;
        if load.lacks_unjudged_pins() {
            output::note(
                "Note: this cluster has no unjudged pins before format 2, so a rollout counts these as successes.",
            );
        }
        if load.feeds_a_rollout() && !self.yes {
            confirm(connection)?;
        }
        let page = self.report.as_deref().map(AtomicFile::beside).transpose()?;
        let report = pinion_loadtest::run(load, &on_interrupt()?).await?;
        connection.show(&report, describe);
        if let Some(page) = page {
            page.reopen()?.write_all(pinion_loadtest::page(&report).as_bytes())?;
            page.finish()?;
        }
        Ok(exit_code(report.passed))
    }
}

fn target(connection: &Connection) -> Result<Target> {
    let (urls, key) = (connection.urls(), connection.key()?);
    let node = |(index, url): (usize, &&str)| {
        let first = connection.client_of([&urls[index..], &urls[..index]].concat(), &key)?;
        let alone = if urls.len() == 1 { first.clone() } else { connection.client_of(vec![url], &key)? };
        Ok(Node { url: (*url).to_owned(), first, alone, direct: Direct::new(url, &key) })
    };
    let nodes = urls.iter().enumerate().map(node).collect::<Result<_>>()?;
    let mut variables =
        vec![("PINION_URL", urls.join(",").into()), ("PINION_KEY", key.into()), ("PINION_CONTEXT", "".into())];
    variables.extend(connection.ca_cert.clone().map(|path| ("PINION_CA_CERT", path.into())));
    Ok(Target { nodes, program: std::env::current_exe().ok().map(|program| (program, variables)) })
}

fn confirm(connection: &Connection) -> Result<()> {
    let is_local = |url: &&str| {
        let url = if url.contains("://") { url.parse() } else { format!("http://{url}").parse() };
        url.is_ok_and(|url| loopback_address(&url).is_some())
    };
    let Some(url) = connection.urls().into_iter().find(|url| !is_local(url)).filter(|_| std::io::stdin().is_terminal())
    else {
        return Ok(());
    };
    output::note(&format!(
        "A rollout at {url} will be judged by made-up outcomes, and may promote or roll back. Go on? [y/N]"
    ));
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer)?;
    ensure!(matches!(answer.trim().to_lowercase().as_str(), "y" | "yes"), "no load was sent");
    Ok(())
}

/// The first signal ends the load in good order, and the second at once.
fn on_interrupt() -> Result<CancellationToken> {
    let (first, interrupt) = (stop_signal()?, CancellationToken::new());
    let seen = interrupt.clone();
    tokio::spawn(async move {
        first.await;
        let second = stop_signal();
        output::note("Stopping, and ending the pins that were made. Ctrl-C again leaves them open.");
        seen.cancel();
        if let Ok(second) = second {
            second.await;
            std::process::exit(130);
        }
    });
    Ok(interrupt)
}

pub fn describe(report: &Report) -> String {
    let Latency { p50, p90, p99, p999, max } = report.latency_ms;
    let mut parts = vec![format!(
        "{}\nlatency in ms: p50 {p50:.1}, p90 {p90:.1}, p99 {p99:.1}, p99.9 {p999:.1}, max {max:.1}",
        report.headline()
    )];
    parts.extend(report.bottleneck.iter().map(|cause| format!("The load was its own bottleneck: {cause}.")));
    if !report.transitions.is_empty() {
        let rows =
            report.transitions.iter().map(|it| [format!("{:.1}", it.seconds), it.agent.to_string(), it.change.clone()]);
        parts.push(table(["SECONDS", "AGENT", "CHANGE"], rows));
    }
    if !report.periods.is_empty() {
        parts.push(table(Report::SPLIT_HEADINGS, report.split_rows()));
    }
    if !report.outcomes.is_empty() {
        let rows = report
            .outcomes
            .iter()
            .map(|(version, it)| [version.to_string(), it.completed.to_string(), it.failed.to_string()]);
        parts.push(table(["VERSION", "REPORTED COMPLETED", "REPORTED FAILED"], rows));
    }
    let checks = report.checks.iter().map(|check| format!("{:<4}  {}: {}", check.outcome(), check.name, check.detail));
    parts.push(checks.collect::<Vec<_>>().join("\n"));
    parts.extend(report.rollouts.iter().map(|rollout| format!("Rollout: {}", rollout.summary)));
    parts.join("\n\n")
}
