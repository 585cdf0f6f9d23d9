use pinion_client::{Fleet, OnOutage};
use pinion_schemas::pin::{PinRequest, PinSpec};

use super::*;

async fn beat(api: &Api, pin: &Value, ms: u64) -> Value {
    let request = json!({"heartbeats": [{"runId": pin["runId"], "deadlineMs": ms}]});
    api.post("/host/pinion/heartbeats", request).await.expect(200)["heartbeats"][0].take()
}

#[tokio::test]
async fn heartbeats_extend_a_pin_and_hooks_hear_of_its_failure_and_of_the_drain() {
    let (node, slack) = (Node::start(&["--webhook-networks", "127.0.0.1"]).await, Agent::echo().await);
    let api = &node.api;
    node.cli(&format!("webhook add {} --format slack --event run.failed,pinion.version.drained", slack.url)).await.ok();
    api.deploy("support", "1.0.0", 100, None).await;
    pin(api, json!({"runKey": "keeps 1.0.0 from draining"})).await;
    api.deploy("support", "2.0.0", 100, None).await;
    let mut spec = PinSpec::from(PinRequest::new("support".parse().unwrap(), "rust".parse().unwrap()));
    spec.deadline_ms = Some(3_000);
    let fleet = Fleet::new(Api::client_of([&api.url], KEY), OnOutage::Raise);
    let run = fleet.run(spec).await.unwrap();
    let kept = pin(api, json!({"runKey": "kept", "deadlineMs": 3_000})).await;
    assert_eq!(beat(api, &kept, 600_000).await.get("withdrawn"), None);
    let crashed = pin(api, json!({"runKey": "crashed", "deadlineMs": 3_500})).await;
    assert_eq!(pin(api, json!({"runKey": "bad", "deadlineMs": 0})).await["error"], "validation_error");

    api.transition("support", "2.0.0", "rollback").await.expect(200);
    assert_eq!(pin(api, json!({"runKey": "kept"})).await["withdrawn"], true);
    assert_eq!(beat(api, &kept, 1).await["withdrawn"], true);
    until("the silent pin fails", async || (summary(api, &crashed).await["status"] == "failed").then_some(())).await;
    assert_eq!(beat(api, &crashed, 1_000).await["error"], "run_terminal");
    assert_eq!(api.get(AGENT).await.expect(200)["versions"][1]["openRuns"], 2);
    until("the client hears of it", async || run.is_withdrawn().then_some(())).await;
    run.complete();
    assert!(slack.calls().is_empty());

    fail(api, &kept, "<!channel>\nbroke").await;
    let lines: Vec<_> = slack.has_had(2).await.iter().map(|call| text(&call.body["text"])).collect();
    let page = format!("/console/runs/{}|", text(&kept["runId"]));
    assert_contains(
        &lines.concat(),
        &["of support@2.0.0 failed: &lt;!channel&gt; broke", &page, "support 2.0.0 is drained"],
    );
}

#[tokio::test]
async fn a_webhook_is_tried_and_shows_what_was_given_up() {
    let flags = ["--webhook-networks", "127.0.0.1", "--webhook-retry-delay", "20ms", "--webhook-attempts", "3"];
    let receiver = Agent::answering(|earlier, _| (if earlier == 0 { 200 } else { 500 }, String::new())).await;
    let node = Node::start(&flags).await;
    let added = node.cli(&format!("webhook add {} --event run.failed --json", receiver.url)).await.ok();
    let id = text(&serde_json::from_str::<Value>(&added).unwrap()["webhookId"]);
    node.cli(&format!("webhook test {id}")).await.ok();
    assert_contains(&node.cli(&format!("webhook test {id}")).await.refusal(), &["answered 500"]);
    node.api.deploy("support", "1.0.0", 100, None).await;
    fail(&node.api, &pin(&node.api, json!({"runKey": "key"})).await, "broke").await;
    let letter = until("it is given up", async || {
        let listed: Value = serde_json::from_str(&node.cli("webhook list --json").await.ok()).unwrap();
        items(&listed["webhooks"][0]["givenUp"]).pop()
    });
    assert_eq!((letter.await["attempts"].as_u64(), receiver.calls().len()), (Some(3), 5));
    node.cli(&format!("webhook delete {id}")).await.ok();
    assert_contains(&node.cli("webhook list").await.ok(), &["no webhooks"]);
}
