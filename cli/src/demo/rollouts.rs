//! The part of the demo in which Pinion decides by itself: it rolls a bad version back, and promotes a good one.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use futures_util::future::try_join_all;
use pinion_schemas::{
    Version,
    agent::{Endpoint, Publish},
    deployment::Percent,
    rollout::{Plan, Status, Step},
    run::Invoke,
};
use serde_json::json;

use super::{Release, fixtures::start_agent, heading, indented};
use crate::commands::rollout;

const STEPS: [u8; 3] = [25, 50, 100];
const RUNS_AT_ONCE: usize = 16;
const LIMIT: Duration = Duration::from_secs(90);

impl Release {
    /// Sends runs until the rollout ends. `version` fails one call in `fails_every`, if that is given.
    pub(super) async fn roll_out(&self, version: Version, fails_every: Option<u32>) -> Result<()> {
        let (agent, url) = (&self.agent, start_agent("the next agent", fails_every).await?);
        heading(&match fails_every {
            Some(count) => format!("Let Pinion judge {version}, which fails one run in {count}"),
            None => format!("Let Pinion judge {version}, which is sound"),
        });
        indented(&format!("$ pinion publish {agent} {version} --endpoint {url}"));
        self.client
            .publish(agent, &Publish { endpoint: Some(Endpoint::new(url)), ..Publish::new(version.clone()) })
            .await?;
        indented(&format!(
            "$ pinion rollout start {agent} {version} --steps {} --watch",
            STEPS.map(|step| step.to_string()).join(",")
        ));
        let mut plan = Plan::new(version);
        plan.steps = STEPS
            .into_iter()
            .map(|percent| Some(Step { percent: Percent::new(percent)?, hold_ms: 0, manual: false }))
            .collect::<Option<_>>()
            .context("a share")?;

        let (mut now, mut shown, started) =
            (rollout::start(&self.client, agent, &plan).await?, Percent::NONE, Instant::now());
        let invoke = Invoke::new(self.stable(), json!({"question": "Where is my order?"}));
        while !now.status.has_ended() {
            if std::mem::replace(&mut shown, now.percent) != now.percent {
                indented(&format!("At {} after {} runs.", now.percent, now.started.canary + now.started.primary));
            }
            ensure!(started.elapsed() < LIMIT, "there was no verdict: {}", now.summary);
            try_join_all((0..RUNS_AT_ONCE).map(|_| self.client.invoke(&invoke))).await?;
            now = self.client.rollout(agent, now.rollout_id).await?;
        }
        indented(&rollout::describe(&self.client.rollout_detail(agent, now.rollout_id).await?));
        ensure!((now.status == Status::Promoted) == fails_every.is_none(), "the verdict is wrong");
        self.show_channels().await
    }
}
