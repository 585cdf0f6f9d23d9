use std::collections::BTreeSet;

use aws_lc_rs::hmac;

use super::*;
use crate::support::*;

const LOCAL: [&str; 6] =
    ["--webhook-networks", "127.0.0.1", "--webhook-retry-delay", "20ms", "--webhook-attempts", "3"];

async fn subscribe(api: &Api, receiver: &Agent, extra: Value) -> Value {
    api.put_workflow("quick", graph(json!([noop("a")]), json!([]))).await;
    api.post("/webhooks", with(with(extra, "url", json!(receiver.url)), "events", json!(["run.completed"])))
        .await
        .expect(201)
}

#[tokio::test]
async fn deliveries_are_signed_filtered_and_kept_within_the_tenant() {
    let (server, receiver, old_receiver) = (Node::start(&LOCAL).await, Agent::echo().await, Agent::echo().await);
    let (api, other) = (&server.api, server.api.key_for("other", "them", "admin").await);
    let webhook = subscribe(api, &receiver, json!({"tags": ["billing"]})).await;
    api.post("/v1/webhooks", json!({"url": old_receiver.url, "events": ["deployment.state.changed"]}))
        .await
        .expect(201);
    other.put_workflow("quick", graph(json!([noop("a")]), json!([]))).await;

    let tagged = json!({"workflowId": "quick", "tags": ["billing"]});
    other.post("/runs", tagged.clone()).await.expect(201);
    api.start("quick", json!({})).await;
    let run = text(&api.post("/v1/runs", tagged).await.expect(201)["runId"]);
    api.fork(&run, "replay", 0).await;
    let branch = api.fork(&run, "branch", 1).await;
    let calls = receiver.has_had(2).await;
    let runs: BTreeSet<_> = calls.iter().map(|call| text(&call.body["runId"])).collect();
    assert_eq!(runs, [&run, &branch].map(|id| format!("default/{id}")).into());

    let (call, key) = (&calls[0], hmac::Key::new(hmac::HMAC_SHA256, text(&webhook["secret"]).as_bytes()));
    let signature = hmac::sign(&key, format!("{}.{}", call.header("openwop-timestamp"), call.text).as_bytes());
    for family in ["openwop", "x-openwop"] {
        let header = |name| call.header(&format!("{family}-{name}"));
        assert_eq!(header("signature"), format!("sha256={}", data_encoding::HEXLOWER.encode(signature.as_ref())));
        assert_eq!(
            [header("webhook-id"), header("event-type"), header("signature-algorithm")],
            [&text(&webhook["webhookId"]), "run.completed", "v1"]
        );
    }
    api.deploy("support", "1.0.0", 100, None).await;
    api.transition("support", "1.0.0", "pause").await.expect(200);
    assert_eq!(old_receiver.has_had(1).await[0].body["event"]["type"], "deployment.state.changed");
    assert_eq!(receiver.calls().len(), 2);

    let log: Vec<u8> = server.log_files().iter().flat_map(|file| std::fs::read(file).unwrap()).collect();
    assert!(
        !(String::from_utf8_lossy(&log).into_owned() + &api.get("/host/pinion/webhooks").await.text)
            .contains(&text(&webhook["secret"]))
    );
    let path = format!("/webhooks/{}", text(&webhook["webhookId"]).replace('/', "~2F"));
    other.send("DELETE", &path, "").await.expect(403);
    api.send("DELETE", &path, "").await.expect(204);
    api.send("DELETE", &path, "").await.expect(404);
}

#[tokio::test]
async fn a_failing_receiver_is_retried_and_then_gets_a_dead_letter() {
    let server = Node::start(&LOCAL).await;
    let recovers = Agent::answering(|earlier, _| (if earlier < 2 { 500 } else { 200 }, String::new())).await;
    let redirects = Agent::answering(|_, _| (307, String::new())).await;
    let api = &server.api;
    let [fine, dead] = [subscribe(api, &recovers, json!({})).await, subscribe(api, &redirects, json!({})).await];
    let run = api.start("quick", json!({})).await;
    let letters = async |webhook: &Value| {
        items(
            &api.get(&format!("/webhooks/{}/dead-letters", text(&webhook["webhookId"]).replace('/', "~2F")))
                .await
                .expect(200)["deliveries"],
        )
    };
    let letter = until("there is a dead letter", async || letters(&dead).await.pop()).await;
    assert_eq!(
        [&letter["runId"], &letter["attempts"], &letter["lastStatus"]],
        [&json!(format!("default/{run}")), &json!(3), &json!(307)]
    );
    let attempts = recovers.has_had(3).await;
    assert!(attempts.iter().all(|attempt| attempt.text == attempts[0].text) && letters(&fine).await.is_empty());
    assert_eq!(redirects.calls().len(), 3);
}

#[tokio::test]
async fn a_delivery_survives_a_crash_and_its_secret_needs_the_clusters() {
    let (mut server, receiver) = (Node::start(&LOCAL).await, Agent::echo().await);
    subscribe(&server.api, &receiver, json!({"secret": "ours"})).await;
    receiver.hold();
    server.api.start("quick", json!({})).await;
    receiver.has_had(1).await;
    server.crash_and_restart().await;
    let attempts = receiver.has_had(2).await;
    assert_eq!(attempts[0].text, attempts[1].text);

    server.cli("backup saved").await.ok();
    assert_contains(
        &pinion(server.folder.path(), &[], &["restore", "saved", "--data", "new"]).await.refusal(),
        &["PINION_CLUSTER_SECRET"],
    );
    server.stop().await;
    server.variables.push(("PINION_CLUSTER_SECRET", "another-secret-altogether".to_owned()));
    assert_contains(&server.fails_to_start().await, &["PINION_CLUSTER_SECRET"]);
}

#[tokio::test]
async fn a_private_address_needs_the_operators_allow_list() {
    let (server, receiver) = (Node::start(&[]).await, Agent::echo().await);
    for url in
        [receiver.url.clone(), receiver.url.replace("http:", "https:"), receiver.url.replace("127.0.0.1", "localhost")]
    {
        server.api.post("/webhooks", json!({"url": url, "events": ["run.completed"]})).await.refused(
            400,
            "webhook_url_rejected",
            &["webhook_networks"],
        );
    }
    assert_eq!(server.api.get("/host/pinion/webhooks").await.expect(200), json!({"webhooks": []}));
}
