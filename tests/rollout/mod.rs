mod amounts;
mod asides;
mod channels;
mod drain;
mod judging;
mod keys;
mod steering;
mod workflows;

use std::sync::atomic::{AtomicU32, Ordering};

use crate::support::*;

const ROLLOUTS: &str = "/host/pinion/agents/support/rollouts";
const NEW: &str = "2.0.0";

/// With a fixed seed and keys that are counted up, the draws are the same in every run of a test.
async fn host() -> Node {
    let node = Node::start(&["--seed", "1"]).await;
    node.api.deploy("support", "1.0.0", 100, None).await;
    node
}

/// Pins runs and reports them, as a fleet does.
struct Fleet {
    api: Api,
    batches: AtomicU32,
}

fn half() -> Value {
    json!({"steps": [{"percent": 50}]})
}

/// It stays at 50%.
fn held_at_half() -> Value {
    json!({"steps": [{"percent": 50, "holdMs": 3_600_000}]})
}

fn is_new(pin: &Value) -> bool {
    pin["version"] != "1.0.0"
}

impl Fleet {
    fn new(api: &Api) -> Self {
        Self { api: api.clone(), batches: AtomicU32::new(0) }
    }

    async fn pin(&self, count: usize) -> Vec<Value> {
        self.api.pins("support", &format!("batch-{}", self.batches.fetch_add(1, Ordering::Relaxed)), count).await
    }

    /// `is_good` is given each pin's place among these, and the pin. With nothing from it, no outcome is sent.
    async fn report(&self, pins: &[Value], is_good: impl Fn(usize, &Value) -> Option<bool>) {
        self.tell(pins, |index, pin| {
            Some(json!({"status": if is_good(index, pin)? { "completed" } else { "failed" }}))
        })
        .await;
    }

    /// One run for each of the customers.
    async fn pin_for(&self, customers: impl IntoIterator<Item = impl ToString>) -> Vec<Value> {
        let batch = self.batches.fetch_add(1, Ordering::Relaxed);
        let pin = |(n, key): (usize, String)| json!({"agent": "support", "runKey": format!("{batch}-{n}"), "routingKey": key});
        let pins: Vec<_> = customers.into_iter().map(|key| key.to_string()).enumerate().map(pin).collect();
        items(&self.api.post("/host/pinion/pins", json!({"pins": pins})).await.expect(200)["pins"])
    }

    /// Sends the outcome that `say` gives for each pin, if any, and returns the answers.
    async fn tell(&self, pins: &[Value], say: impl Fn(usize, &Value) -> Option<Value>) -> Vec<Value> {
        let outcome = |(index, pin): (usize, &Value)| {
            let mut outcome = say(index, pin)?;
            outcome["runId"] = pin["runId"].clone();
            Some(outcome)
        };
        let outcomes: Vec<_> = pins.iter().enumerate().filter_map(outcome).collect();
        items(&self.api.post("/host/pinion/outcomes", json!({"outcomes": outcomes})).await.expect(200)["outcomes"])
    }

    async fn run(&self, count: usize, is_good: impl Fn(usize, &Value) -> bool) {
        self.report(&self.pin(count).await, |index, pin| Some(is_good(index, pin))).await;
    }
}

impl Api {
    async fn stage(&self, version: &str, url: Option<&str>) {
        self.publish("support", version, url).await;
        let staging = json!({"version": version, "transition": "promote", "toState": "staged"});
        self.post("/host/pinion/agents/support/transitions", staging).await.expect(200);
    }

    async fn roll_out(&self, version: &str, url: Option<&str>, mut plan: Value) -> Value {
        self.stage(version, url).await;
        plan["version"] = json!(version);
        self.post(ROLLOUTS, plan).await.expect(201)
    }

    async fn rollout(&self) -> Value {
        self.get(&format!("{ROLLOUTS}/current")).await.expect(200)
    }

    async fn steer(&self, verb: &str) -> Answer {
        self.post(&format!("{ROLLOUTS}/current/{verb}"), json!({})).await
    }

    /// Waits until the field at `pointer` is `expected`, and fails at once if the rollout ends otherwise.
    async fn rollout_has(&self, pointer: &str, expected: impl Into<Value>) -> Value {
        let expected = expected.into();
        until(&format!("the rollout's {pointer} is {expected}"), async || {
            let rollout = self.try_get(&format!("{ROLLOUTS}/current")).await?.body;
            let is_so = rollout.pointer(pointer).unwrap_or(&Value::Null) == &expected;
            assert!(
                is_so || rollout.get("endedAt").is_none() || rollout.get("watchedUntil").is_some(),
                "expected {pointer} to be {expected}: {rollout}"
            );
            is_so.then_some(rollout)
        })
        .await
    }

    /// Waits until every run that has started is judged by the first metric, and returns how it stands.
    async fn judged(&self) -> Value {
        let runs = self.rollout().await["runs"].clone();
        self.rollout_has("/metrics/0/canary/runs", runs["canary"]["started"].clone()).await;
        self.rollout_has("/metrics/0/primary/runs", runs["primary"]["started"].clone()).await
    }

    async fn history(&self) -> Vec<Value> {
        items(&self.get("/v1/runs?agentId=support&workflowId=pinion-deployment&limit=200").await.expect(200)["runs"])
    }

    async fn stable(&self) -> Value {
        self.get("/host/pinion/agents/support").await.expect(200)["channels"]["stable"].clone()
    }
}
