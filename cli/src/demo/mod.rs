//! `pinion demo`: a canary by hand, two that Pinion judges, and chats through the proxy. Every figure that it prints is measured.

mod conversations;
mod federation;
mod fixtures;
mod live;
mod rollouts;

use std::time::Instant;

use anyhow::{Context, Result, bail, ensure};
use clap::{Args, builder::TypedValueParser};
use futures_util::{StreamExt, TryStreamExt, stream};
use pinion_client::Client;
use pinion_loadtest::{CancellationToken, Node, Plan, Prepared, Target};
use pinion_schemas::{
    AgentId, Channel, Reference, Selector, Version,
    agent::{Endpoint, Publish},
    deployment::{Percent, State, Transition, TransitionRequest},
    pin::PinRequest,
    run::{Fork, Invoke, Invoked, Status},
};
use serde_json::json;

use self::fixtures::{LocalCluster, start_agent};
use crate::{
    commands::{cluster, invoke::explained, load, status::channels},
    output::say,
    serve::stop_signal,
};

const RUNS: usize = 500;
/// An unoptimised build would spend half the demo on more.
const PINS: u64 = if cfg!(debug_assertions) { 5_000 } else { 50_000 };
const CANARY_PERCENT: u8 = 10;

#[derive(Args)]
pub struct Demo {
    /// With several nodes, the leader is killed on the way
    #[arg(long, default_value = "1", value_parser = clap::builder::PossibleValuesParser::new(["1", "3", "5"]).try_map(|count| count.parse::<u8>()))]
    nodes: u8,
    /// Show one request crossing three hosts, by MCP and A2A
    #[arg(long, conflicts_with = "nodes")]
    federation: bool,
    /// Keep running afterwards, with live traffic, to be watched in the console
    #[arg(long, conflicts_with = "federation")]
    stay: bool,
}

impl Demo {
    pub async fn run(self) -> Result<()> {
        let (stop, started) = (stop_signal()?, Instant::now());
        let mut clusters = Vec::new();
        let show = async {
            if self.federation {
                return federation::play(&mut clusters).await;
            }
            clusters.push(LocalCluster::start(self.nodes, &[]).await?);
            let release = play(&mut clusters[0]).await?;
            if self.stay { release.stay(&clusters[0]).await } else { Ok(()) }
        };
        let result = tokio::select! {
            result = show => result,
            () = stop => if self.stay { Ok(()) } else { Err(anyhow::anyhow!("the demo was interrupted")) },
        };
        for cluster in &mut clusters {
            cluster.stop().await;
        }
        result?;
        say(&format!(
            "\nDone in {:.1} s. `pinion demo --stay` shows it in the console, and `pinion serve` takes your own agent.",
            started.elapsed().as_secs_f64()
        ));
        Ok(())
    }
}

struct Release {
    client: Client,
    agent: AgentId,
    old: Version,
    new: Version,
}

fn heading(text: &str) {
    say(&format!("\n== {text}"));
}

fn indented(text: &str) {
    text.lines().for_each(|line| say(format!("   {line}").trim_end()));
}

fn parsed<T: std::str::FromStr<Err = String>>(text: &str) -> Result<T> {
    text.parse().map_err(anyhow::Error::msg)
}

async fn deploy(
    client: &Client,
    agent: &AgentId,
    version: &Version,
    endpoint: Endpoint,
    percent: Percent,
) -> Result<()> {
    client.publish(agent, &Publish { endpoint: Some(endpoint), ..Publish::new(version.clone()) }).await?;
    give_share(client, agent, version, percent).await
}

async fn give_share(client: &Client, agent: &AgentId, version: &Version, percent: Percent) -> Result<()> {
    let mut request = TransitionRequest::new(version.clone(), Transition::Promote);
    (request.to_state, request.channel, request.canary_percent) =
        (Some(State::Active), Some(Channel::STABLE), Some(percent));
    Ok(client.transition(agent, &request).await.map(drop)?)
}

async fn play(cluster: &mut LocalCluster) -> Result<Release> {
    let release =
        Release { client: cluster.client()?, agent: parsed("support")?, old: parsed("1.0.0")?, new: parsed("2.0.0")? };
    say(&format!(
        "Pinion is running at {}",
        cluster.nodes.iter().map(|(url, _)| url.as_str()).collect::<Vec<_>>().join(", ")
    ));

    release.deploy(&release.old, "the old agent", Percent::ALL).await?;
    release.deploy(&release.new, "the new agent", Percent::new(CANARY_PERCENT).context("a share")?).await?;
    heading(&format!("Send {RUNS} runs, each of which calls the agent that it is pinned to"));
    let canary_run = release
        .send_runs()
        .await?
        .into_iter()
        .find(|run| run.version == release.new)
        .context("no run reached the canary")?;
    release.load().await?;
    if cluster.nodes.len() > 1 {
        release.kill_leader(cluster).await?;
    }
    release.roll_back().await?;
    release.replay(&canary_run).await?;
    release.roll_out(parsed("2.1.0")?, Some(5)).await?;
    release.roll_out(parsed("2.1.1")?, None).await?;
    conversations::play(cluster).await?;
    Ok(release)
}

impl Release {
    fn stable(&self) -> Reference {
        Reference { agent: self.agent.clone(), selector: Selector::Channel(Channel::STABLE) }
    }

    async fn show_channels(&self) -> Result<()> {
        indented(&channels(&self.client.agent(&self.agent).await?).join("\n"));
        Ok(())
    }

    async fn deploy(&self, version: &Version, name: &'static str, percent: Percent) -> Result<()> {
        let url = start_agent(name, None).await?;
        heading(&format!("Give {version} {percent} of new runs"));
        indented(&format!("$ pinion publish {} {version} --endpoint {url}", self.agent));
        indented(&match percent {
            Percent::ALL => format!("$ pinion promote {} {version} --channel stable", self.agent),
            _ => format!("$ pinion canary {} {version} {}", self.agent, percent.get()),
        });
        deploy(&self.client, &self.agent, version, Endpoint::new(url), percent).await?;
        self.show_channels().await
    }

    async fn send_runs(&self) -> Result<Vec<Invoked>> {
        let invoke = |order| async move {
            self.client
                .invoke(&Invoke::new(self.stable(), json!({"question": format!("Where is order {order}?")})))
                .await
        };
        let runs: Vec<Invoked> = stream::iter(0..RUNS).map(invoke).buffer_unordered(16).try_collect().await?;
        if let Some(failed) = runs.iter().find(|run| run.status != Status::Completed) {
            bail!("the run {} ended as {}: {:?}", failed.run_id, failed.status, failed.error);
        }
        for version in [&self.old, &self.new] {
            let count = runs.iter().filter(|run| run.version == *version).count();
            indented(
                format!(
                    "{version}  {count:>4} runs  {:>5.1}%  {}",
                    100.0 * count as f64 / RUNS as f64,
                    "#".repeat((40 * count).div_ceil(RUNS))
                )
                .trim_end(),
            );
        }
        Ok(runs)
    }

    async fn load(&self) -> Result<()> {
        heading("Pin runs as a fleet would, each on disk before its answer");
        indented(&format!("$ pinion load {} --pins {PINS} --batch 100 --connections 16", self.stable()));
        let plan = Plan { pins: Some(PINS), connections: 16, batch: 100, ..Plan::new(vec![self.stable()]) };
        let node = Node { url: String::new(), first: self.client.clone(), alone: self.client.clone(), direct: None };
        let target = Target { nodes: vec![node], program: None };
        let report = pinion_loadtest::run(Prepared::new(&target, &plan).await?, &CancellationToken::new()).await?;
        indented(&load::describe(&report));
        ensure!(report.passed, "a check failed");
        Ok(())
    }

    async fn kill_leader(&self, cluster: &mut LocalCluster) -> Result<()> {
        heading("Kill the leader with SIGKILL");
        let request =
            |number| Ok(PinRequest::new(self.stable(), format!("order-{number}").parse().map_err(anyhow::Error::msg)?));
        let requests = (0..1_000).map(request).collect::<Result<Vec<_>>>()?;
        let before = self.client.pin_all(&requests).await?;
        let status = self.client.cluster().await?;
        let leader =
            status.nodes.iter().find(|node| Some(&node.id) == status.leader.as_ref()).context("there is no leader")?;
        let (_, process) =
            cluster.nodes.iter_mut().find(|(url, _)| *url == leader.url).context("the leader is not one of ours")?;
        process.kill().await?;
        let killed = Instant::now();
        self.client.pin(request(1_000)?).await?;
        indented(&format!("Node {} is gone. Pins resumed after {:.2} s.", leader.id, killed.elapsed().as_secs_f64()));
        let standing = self
            .client
            .pin_all(&requests)
            .await?
            .iter()
            .zip(&before)
            .filter(|(now, then)| now.is_ok() && now == then)
            .count();
        indented(&format!("{standing} of the {} pins made just before it died are unchanged.", before.len()));
        ensure!(standing == before.len(), "a pin was lost");
        indented(&cluster::describe(&self.client.cluster_details().await?));
        Ok(())
    }

    async fn roll_back(&self) -> Result<()> {
        heading(&format!("Stop the canary, and send {RUNS} more runs"));
        indented(&format!("$ pinion rollback {}", self.agent));
        let asked = Instant::now();
        self.client.transition(&self.agent, &TransitionRequest::new(self.new.clone(), Transition::Rollback)).await?;
        indented(&format!("Acknowledged after {:.1} ms.", asked.elapsed().as_secs_f64() * 1_000.0));
        self.show_channels().await?;
        ensure!(
            self.send_runs().await?.iter().all(|run| run.version == self.old),
            "a run reached the version that was rolled back"
        );
        Ok(())
    }

    async fn replay(&self, run: &Invoked) -> Result<()> {
        heading("Replay a run that the canary served: its pin holds");
        indented(&format!("$ pinion run replay {}", run.run_id));
        let replay = self.client.fork(run.run_id, &Fork::REPLAY).await?.run_id;
        indented(&format!("$ pinion explain {replay}"));
        let explanation = self.client.explain_detail(replay).await?;
        indented(&explained(&explanation));
        let last = self.client.events(replay, None).await?.events.pop().context("the replay has no events")?;
        let output = &last.payload["outputs"]["output"];
        indented(&format!("Its output, from the record: {output}"));
        ensure!(
            explanation.explanation.pins.iter().map(|pin| &pin.version).eq([&self.new])
                && Some(output) == run.output.as_ref(),
            "the replay differs"
        );
        Ok(())
    }
}
