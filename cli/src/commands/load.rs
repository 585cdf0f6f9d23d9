//! `pinion load`: turns flags into a plan for `pinion-loadtest`, and prints its report.

use std::{collections::BTreeMap, process::ExitCode, str::FromStr, time::Duration};

use anyhow::{Result, ensure};
use clap::{Args, value_parser};
use pinion_loadtest::{Direct, Latency, MOST_PINS, Plan, Play, Report, Share};
use pinion_schemas::{MetricName, Reference, Version};

use super::exit_code;
use crate::{
    connection::Connection,
    output::{self, or_dash, table},
    units::{Fraction, Millis},
};

#[derive(Args)]
#[command(
    after_help = "It makes real pins, and exits with 1 if a check fails.\n\nExample: pinion load support --rate 5000 --duration 30s\n         pinion load support --rate 200 --fail 1% --fail 2.0.0=5% --delay 300ms"
)]
pub struct Load {
    /// AGENT, AGENT@CHANNEL, AGENT@VERSION or AGENT@latest
    agent: Reference,
    /// Pins a second, on schedule; latency then counts the wait behind earlier ones [default: flat out]
    #[arg(long, value_parser = value_parser!(u32).range(1..))]
    rate: Option<u32>,
    /// [default: 10s, unless --pins is given]
    #[arg(long, value_name = "TIME")]
    duration: Option<Millis>,
    /// Stop after this many
    #[arg(long, value_parser = value_parser!(u64).range(1..=MOST_PINS))]
    pins: Option<u64>,
    /// Requests under way at once
    #[arg(long, default_value_t = 64, value_parser = value_parser!(u16).range(1..=10_000))]
    connections: u16,
    /// Pins in each request
    #[arg(long, default_value_t = 1, value_parser = value_parser!(u16).range(1..=1_000))]
    batch: u16,
    /// Check only the pins of this last stretch, for a load that outlasts the server's retention [default: all]
    #[arg(long, value_name = "TIME")]
    reread: Option<Millis>,
    /// Play the agent: report outcomes, of which this share fail; may be repeated
    #[arg(long, value_name = "[VERSION=]SHARE", value_parser = by_version::<Fraction>)]
    fail: Vec<(Option<Version>, Fraction)>,
    /// Play the agent: report each outcome this long after its pin; may be repeated
    #[arg(long, value_name = "[VERSION=]TIME", value_parser = by_version::<Millis>)]
    delay: Vec<(Option<Version>, Millis)>,
    /// Play the agent: report this metric, scattered around its mean; may be repeated
    #[arg(long, value_name = "NAME=[VERSION=]MEAN", value_parser = metric)]
    metric: Vec<(MetricName, Option<Version>, f64)>,
}

fn metric(text: &str) -> Result<(MetricName, Option<Version>, f64), String> {
    let (name, rest) = text.split_once('=').ok_or("expected NAME=MEAN, such as tokens=800 or tokens=2.0.0=1600")?;
    let (version, mean) = rest.split_once('=').map_or((None, rest), |(version, mean)| (Some(version), mean));
    let mean =
        mean.trim().parse().ok().filter(|mean| (0.0..=1e12).contains(mean)).ok_or("expected a mean from 0 to 1e12")?;
    Ok((name.trim().parse()?, version.map(str::parse).transpose()?, mean))
}

fn by_version<T: FromStr<Err = String>>(text: &str) -> Result<(Option<Version>, T), String> {
    let (version, value) = text.split_once('=').map_or((None, text), |(version, value)| (Some(version), value));
    Ok((version.map(str::parse).transpose()?, value.parse()?))
}

impl Load {
    pub async fn run(self, connection: &Connection) -> Result<ExitCode> {
        let duration =
            self.duration.map(|time| time.0).or(self.pins.is_none().then_some(10_000)).map(Duration::from_millis);
        let client = connection.client()?;
        let status = client.agent(&self.agent.agent).await?;
        let played = self.fail.iter().map(|(version, _)| version).chain(self.delay.iter().map(|(version, _)| version));
        for version in played.chain(self.metric.iter().map(|(_, version, _)| version)).flatten() {
            ensure!(status.record(version).is_some(), "{} has no version {version} to play", status.agent_id);
        }
        let mut metrics = BTreeMap::<_, Vec<_>>::new();
        self.metric
            .into_iter()
            .for_each(|(name, version, mean)| metrics.entry(name).or_default().push((version, mean)));
        let play = (!self.fail.is_empty() || !self.delay.is_empty() || !metrics.is_empty()).then(|| Play {
            metrics,
            failure_rates: self.fail.into_iter().map(|(version, share)| (version, share.0)).collect(),
            delays: self.delay.into_iter().map(|(version, time)| (version, Duration::from_millis(time.0))).collect(),
        });
        let plan = Plan {
            play,
            agent: self.agent,
            rate: self.rate,
            duration,
            pins: self.pins,
            connections: self.connections.into(),
            batch: self.batch.into(),
            direct: Direct::new(connection.urls()[0], &connection.key()?),
            reread: self.reread.map(|time| Duration::from_millis(time.0)),
        };
        let report = pinion_loadtest::run(&client, &plan).await?;
        connection.show(&report, describe);
        if plan.play.is_some()
            && !connection.json
            && let Ok(rollout) = client.current_rollout(&plan.agent.agent, plan.agent.selector.channel().as_ref()).await
        {
            output::say(&format!("\nRollout: {}", rollout.summary));
        }
        Ok(exit_code(report.passed))
    }
}

pub fn describe(report: &Report) -> String {
    let percent = |share: f64| format!("{:.2}%", share * 100.0);
    let row = |share: &Share| {
        let interval = format!("{} to {}", percent(share.interval.0), percent(share.interval.1));
        [
            share.version.to_string(),
            share.pins.to_string(),
            percent(share.observed),
            interval,
            or_dash(share.configured.map(percent)),
        ]
    };
    let Latency { p50, p90, p99, p999, max } = report.latency_ms;
    let mut lines = vec![
        format!(
            "{} pins of {} in {:.1} s: {:.0} a second",
            report.pins, report.agent, report.seconds, report.pins_per_second
        ),
        format!("latency in ms: p50 {p50:.1}, p90 {p90:.1}, p99 {p99:.1}, p99.9 {p999:.1}, max {max:.1}\n"),
        table(["VERSION", "PINS", "OBSERVED", "99.99% INTERVAL", "CONFIGURED"], report.split.iter().map(row)) + "\n",
    ];
    if !report.outcomes.is_empty() {
        let rows = report
            .outcomes
            .iter()
            .map(|(version, counts)| [version.to_string(), counts.completed.to_string(), counts.failed.to_string()]);
        lines.push(table(["VERSION", "REPORTED COMPLETED", "REPORTED FAILED"], rows) + "\n");
    }
    lines.extend(report.checks.iter().map(|check| {
        let outcome = check.passed.map_or("skip", |passed| if passed { "ok" } else { "FAIL" });
        format!("{outcome:<4}  {}: {}", check.name, check.detail)
    }));
    lines.join("\n")
}
