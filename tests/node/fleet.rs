//! What fleets use: a version's config, a trace for each pin, and the Rust client's policies for an outage.

use std::time::Duration;

use futures_util::FutureExt;
use pinion_client::{Client, Error, Fleet, OnOutage, Options};
use pinion_schemas::pin::PinRequest;

use crate::support::*;

const VERSIONS: &str = "/host/pinion/agents/support/versions";

async fn release(api: &Api, version: &str, percent: u8, config: Value) {
    api.post(VERSIONS, json!({"version": version, "config": config})).await.expect(201);
    let promote = json!({"version": version, "transition": "promote", "toState": "active", "canaryPercent": percent});
    api.post("/host/pinion/agents/support/transitions", promote).await.expect(200);
}

async fn serving(on_outage: OnOutage) -> (Node, Fleet) {
    let node = Node::start(&[]).await;
    release(&node.api, "1.0.0", 100, json!({"model": "small-1"})).await;
    let fleet = Fleet::new(Client::with_options([&node.api.url], KEY, patient_for(200)).unwrap(), on_outage);
    (node, fleet)
}

fn order(key: &str) -> PinRequest {
    PinRequest::new("support".parse().unwrap(), key.parse().unwrap())
}

async fn pin(api: &Api, key: &str) -> Value {
    let request = json!({"pins": [{"agent": "support", "runKey": key}]});
    api.post("/host/pinion/pins", request).await.expect(200)["pins"][0].take()
}

async fn run_of(api: &Api, key: &str) -> Value {
    let pin = pin(api, key).await;
    api.get(&format!("/host/pinion/runs/{}", pin["runId"].as_str().unwrap())).await.expect(200)
}

#[tokio::test]
async fn a_config_is_immutable_and_bounded_and_is_sent_to_an_agent_but_not_with_a_pin() {
    let (node, agent) = (Node::start(&[]).await, Agent::answering(|_, body| (200, body["config"].to_string())).await);
    let (api, config) = (&node.api, json!({"model": "small-2", "limits": {"turns": 3}}));
    let flags = r#"--config model=small-2 --config {"limits":{"turns":3}}"#;
    node.cli(&format!("publish support 1.0.0 {flags} --endpoint {}", agent.url)).await.ok();
    node.cli("promote support 1.0.0 --channel stable").await.ok();
    assert_eq!(api.get(&format!("{VERSIONS}/1.0.0")).await.expect(200)["config"], config);
    assert_eq!(api.invoke("support", json!({})).await["output"], config);
    assert!(!api.pin("support", "key").await.to_string().contains("small-2"));

    let other = json!({"version": "1.0.0", "endpoint": {"url": agent.url}, "config": {"model": "large-1"}});
    api.post(VERSIONS, other).await.expect(409);
    let large = json!({"version": "2.0.0", "config": {"prompt": "a".repeat(256 << 10)}});
    api.post(VERSIONS, large).await.refused(400, "validation_error", &["config", "262144"]);
    api.post(VERSIONS, json!({"version": "2.0.0", "config": [1]})).await.refused(400, "validation_error", &["config"]);
}

#[tokio::test]
async fn each_pin_of_a_batch_may_have_its_own_trace() {
    let (node, _) = serving(OnOutage::Raise).await;
    let parent = |digit: &str| format!("00-{}-00f067aa0ba902b7-01", digit.repeat(32));
    let own = [json!(parent("a")), Value::Null, json!(parent("b")), json!(parent("b")), json!("malformed")];
    let pins =
        own.iter().enumerate().map(|(n, own)| json!({"agent": "support", "runKey": n.to_string(), "traceparent": own}));
    let api = node.api.with("traceparent", &parent("c"));
    let answer = api.post("/host/pinion/pins", json!({"pins": Vec::from_iter(pins)})).await.expect(200);
    let traces: String =
        answer["pins"].as_array().unwrap().iter().map(|pin| &pin["traceparent"].as_str().unwrap()[3..4]).collect();
    assert_eq!(traces, "acbbc");
}

#[tokio::test]
async fn a_fleets_run_has_its_config_and_reports_how_it_ended() {
    let (mut node, fleet) = serving(OnOutage::Raise).await;
    let mut run = fleet.run(order("good")).await.unwrap();
    assert_eq!(run.config()["model"], "small-1");
    assert!(run.metric("tokens", f64::NAN).is_err());
    run.metric("tokens", 812.0).unwrap();
    run.complete();
    fleet.run(order("bad")).await.unwrap().fail("out of tokens");
    drop(fleet.run(order("dropped")).await.unwrap());
    assert!(fleet.flush().await);
    let good = run_of(&node.api, "good").await;
    assert_eq!((&good["status"], &good["metrics"]["tokens"]), (&json!("completed"), &json!(812)));
    assert_eq!(run_of(&node.api, "bad").await["error"]["message"], "out of tokens");
    assert_eq!(run_of(&node.api, "dropped").await["status"], "failed");

    node.kill();
    assert!(matches!(fleet.run(order("late")).await, Err(Error::Unreachable { .. })));
}

#[tokio::test]
async fn a_fleet_that_waits_outlasts_its_patience() {
    let (mut node, fleet) = serving(OnOutage::Wait).await;
    let impatient = Fleet::new(Client::with_options([&node.api.url], KEY, patient_for(600)).unwrap(), OnOutage::Raise);
    node.kill();
    let mut waiting = tokio::spawn(async move { fleet.run(order("late")).await });
    assert!(impatient.run(order("other")).await.is_err());
    assert!((&mut waiting).now_or_never().is_none());
    node.up().await;
    assert!(!waiting.await.unwrap().unwrap().is_unpinned());
}

fn patient_for(ms: u64) -> Options {
    let mut options = Options::default();
    options.patience = Duration::from_millis(ms);
    options
}

#[tokio::test]
async fn a_fleet_runs_on_the_last_primary_and_reports_only_what_it_can_then_pin() {
    let (mut node, fleet) = serving(OnOutage::Primary).await;
    fleet.run(order("first")).await.unwrap().complete();
    pin(&node.api, "drawn").await;
    release(&node.api, "2.0.0", 100, json!({"model": "small-2"})).await;
    fleet.run(order("second")).await.unwrap().complete();
    pin(&node.api, "drawn-alike").await;
    node.kill();

    for key in ["new", "drawn", "drawn-alike"] {
        let run = fleet.run(order(key)).await.unwrap();
        assert_eq!(
            (run.is_unpinned(), run.version().as_str(), &run.config()["model"]),
            (true, "2.0.0", &json!("small-2"))
        );
        run.complete();
    }
    assert!(fleet.run(PinRequest::new("unseen".parse().unwrap(), "key".parse().unwrap())).await.is_err());

    node.up().await;
    assert!(fleet.flush().await);
    let new = run_of(&node.api, "new").await;
    assert_eq!((&new["status"], &new["version"], new.get("channel")), (&json!("completed"), &json!("2.0.0"), None));
    for key in ["drawn", "drawn-alike"] {
        assert_eq!(run_of(&node.api, key).await["status"], "running");
    }
    let counter = &std::sync::atomic::AtomicUsize::new(0);
    until("runs are pinned again", async || {
        let key = counter.fetch_add(1, std::sync::atomic::Ordering::Relaxed).to_string();
        (!fleet.run(order(&key)).await.unwrap().is_unpinned()).then_some(())
    })
    .await;
}
