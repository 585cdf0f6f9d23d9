//! A second tenant, with work that the node must take up again by itself.

use pinion_schemas::Timestamp;

use super::{calls_agent, reads::assert_still_says};
use crate::support::*;

const ROLLOUT: &str = "/host/pinion/agents/billing/rollouts/current";
/// Long enough to outlast a backup or a stop on a busy machine.
const DELAY_MS: u64 = 8_000;
/// At a share of 50% a rollback takes ten bad runs, so it needs those from both releases.
const FAILURES_EACH: usize = 5;

pub struct UnderWay {
    api: Api,
    agent: Agent,
    receiver: Agent,
    pins: Vec<Value>,
    rollout: Value,
    calling: String,
    delayed: String,
}

impl UnderWay {
    pub async fn begin(api: &Api) -> Self {
        let (agent, receiver) = (Agent::echo().await, Agent::echo().await);
        let pins = begin_rollout(api).await;
        fail_canaries(api, &pins, 0).await;
        let rollout = rollout_has(api, "/metrics/0/canary/bad", FAILURES_EACH).await;

        api.put_workflow("tick", graph(json!([{"id": "only", "typeId": "core.noop"}]), json!([]))).await;
        let schedule = json!({"cron": "* * * * * *", "workflow": "tick"});
        api.send("PUT", "/host/pinion/schedules/often", schedule).await.expect(201);

        agent.hold();
        api.deploy("slow", "1.0.0", 100, Some(&agent.url)).await;
        api.put_workflow("ask", graph(json!([calls_agent("ask", "slow")]), json!([]))).await;
        let calling = api.start("ask", json!({})).await;
        agent.has_had(1).await;

        receiver.hold();
        let webhook = json!({"url": receiver.url, "events": ["run.completed"], "tags": ["watched"]});
        api.post("/webhooks", webhook).await.expect(201);
        api.post("/v1/runs", json!({"workflowId": "tick", "tags": ["watched"]})).await.expect(201);
        receiver.has_had(1).await;

        let nap = json!({"id": "nap", "typeId": "core.delay", "config": {"durationMs": DELAY_MS}});
        api.put_workflow("nap", graph(json!([nap]), json!([]))).await;
        let delayed = api.start("nap", json!({})).await;
        Self { api: api.clone(), agent, receiver, pins, rollout, calling, delayed }
    }

    /// A restore pauses every canary.
    pub async fn resume_canary(&self) {
        let api = &self.api;
        assert_eq!(api.get(ROLLOUT).await.expect(200)["status"], "paused");
        api.transition("billing", "2.0.0", "promote").await.expect(200);
        api.post(&format!("{ROLLOUT}/resume"), json!({})).await.expect(200);
    }

    /// `handed_over` is a time at which the old release had written its last.
    pub async fn assert_finishes(&self, handed_over: u64) {
        let api = &self.api;
        self.assert_rollout_reaches_verdict(api).await;

        let calls = self.agent.has_had(2).await;
        assert_eq!(calls[0].header("idempotency-key"), calls[1].header("idempotency-key"));
        self.agent.release();
        api.reaches(&self.calling, "completed").await;

        let deliveries = self.receiver.has_had(2).await;
        assert_still_says(&deliveries[0].body, &deliveries[1].body);
        self.receiver.release();

        let delayed = api.reaches(&self.delayed, "completed").await;
        let ended = milliseconds(&delayed["completedAt"]);
        assert!(ended >= milliseconds(&delayed["startedAt"]) + DELAY_MS && ended > handed_over, "{delayed}");

        until("the schedule ticks again", async || {
            let runs = items(&api.get("/v1/runs?workflowId=tick").await.expect(200)["runs"]);
            runs.iter().any(|run| milliseconds(&run["startedAt"]) > handed_over).then_some(())
        })
        .await;
    }

    async fn assert_rollout_reaches_verdict(&self, api: &Api) {
        // The same routing keys draw the same versions, and the judge knows that it has counted them.
        let again = pin_customers(api, "again").await;
        assert!(again.iter().map(|pin| &pin["version"]).eq(self.pins.iter().map(|pin| &pin["version"])));
        let rollout = api.get(ROLLOUT).await.expect(200);
        assert_eq!(rollout["status"], "running");
        for part in ["/rolloutId", "/started", "/metrics/0/canary/bad"] {
            assert_still_says(self.rollout.pointer(part).unwrap(), rollout.pointer(part).unwrap());
        }
        fail_canaries(api, &self.pins, FAILURES_EACH).await;
        rollout_has(api, "/status", "rolled-back").await;
        assert!(pin_customers(api, "after").await.iter().all(|pin| pin["version"] == "1.0.0"));
    }
}

fn milliseconds(time: &Value) -> u64 {
    text(time).parse::<Timestamp>().unwrap().0
}

/// Returns its first pins, of which the primary's have succeeded.
async fn begin_rollout(api: &Api) -> Vec<Value> {
    api.deploy("billing", "1.0.0", 100, None).await;
    api.publish("billing", "2.0.0", None).await;
    let staging = json!({"version": "2.0.0", "transition": "promote", "toState": "staged"});
    api.post("/host/pinion/agents/billing/transitions", staging).await.expect(200);
    let plan = json!({"version": "2.0.0", "steps": [{"percent": 50}]});
    api.post("/host/pinion/agents/billing/rollouts", plan).await.expect(201);
    let pins = pin_customers(api, "first").await;
    report(api, pins.iter().filter(|pin| pin["version"] == "1.0.0"), "completed").await;
    pins
}

async fn pin_customers(api: &Api, prefix: &str) -> Vec<Value> {
    let pin = |n| json!({"agent": "billing", "runKey": format!("{prefix}-{n}"), "routingKey": format!("customer-{n}")});
    let body = json!({"pins": (0..60).map(pin).collect::<Vec<_>>()});
    items(&api.post("/host/pinion/pins", body).await.expect(200)["pins"])
}

async fn fail_canaries(api: &Api, pins: &[Value], skipped: usize) {
    report(api, pins.iter().filter(|pin| pin["version"] == "2.0.0").skip(skipped).take(FAILURES_EACH), "failed").await;
}

async fn report(api: &Api, pins: impl Iterator<Item = &Value>, status: &str) {
    let outcomes: Vec<_> = pins.map(|pin| json!({"runId": pin["runId"], "status": status})).collect();
    api.post("/host/pinion/outcomes", json!({"outcomes": outcomes})).await.expect(200);
}

async fn rollout_has(api: &Api, pointer: &str, expected: impl Into<Value>) -> Value {
    let expected = expected.into();
    until(&format!("the rollout's {pointer} is {expected}"), async || {
        Some(api.get(ROLLOUT).await.expect(200)).filter(|rollout| rollout.pointer(pointer) == Some(&expected))
    })
    .await
}
