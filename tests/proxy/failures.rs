//! Judging proxied runs, falling back, and serving without a quorum.

use super::*;

async fn withdrawn_after(api: &Api, mut send: impl AsyncFnMut()) {
    until("the canary is withdrawn", async || {
        send().await;
        (api.chat_rollout().await["status"] == "rolled-back").then_some(())
    })
    .await
}

#[tokio::test]
async fn a_canary_that_fails_inside_its_200s_is_withdrawn() {
    let (old, new) = (Upstream::named(OLD).await, Upstream::start(|_| reply(200, json!({"error": "no"}))).await);
    let node = host_of(&old, json!({})).await;
    node.api.proxy_to(NEW, None, &new.url, json!({})).await;
    node.api.start_chat_rollout(json!({})).await;
    withdrawn_after(&node.api, async || drop(node.api.post(CHAT, hello()).await.expect(200))).await;
}

#[tokio::test]
async fn with_fallback_a_broken_canary_is_withdrawn_and_no_caller_sees_it() {
    let (old, new) = (Upstream::named(OLD).await, Upstream::start(|_| reply(500, json!({}))).await);
    let node = host_of(&old, json!({"set": {"model": "old"}})).await;
    let api = &node.api;
    api.proxy_to(NEW, None, &new.url, json!({"set": {"model": "new", "extra": 1}})).await;
    api.start_chat_rollout(json!({"fallback": true})).await;

    let mut fallbacks = 0;
    withdrawn_after(api, async || {
        for answer in futures_util::future::join_all((0..8).map(|_| api.post(CHAT, hello()))).await {
            assert_eq!((answer.status, answer.version()), (200, OLD));
            fallbacks += usize::from(answer.header("pinion-fallback-from") == Some(NEW));
        }
    })
    .await;
    assert!(old.seen().iter().all(|seen| seen.json()["model"] == "old" && seen.json().get("extra").is_none()));
    let started = api.chat_rollout().await["started"].clone();
    assert_eq!([new.seen().len(), fallbacks].map(Value::from), [started["canary"].clone(), started["canary"].clone()]);
    assert_eq!(started["primary"], old.seen().len() - fallbacks - count_after_the_end(api).await);
}

/// Runs of the primary that began once the rollout had ended.
async fn count_after_the_end(api: &Api) -> usize {
    let mut count = 0;
    for run in items(&api.get("/v1/runs?workflowId=pinion-pin&limit=32").await.expect(200)["runs"]) {
        let explained = api.get(&format!("/host/pinion/runs/{}/explain", text(&run["runId"]))).await.expect(200);
        count += usize::from(text(&explained["pins"][0]["reason"]).contains("no live canary"));
    }
    count
}

#[tokio::test]
async fn a_fallback_takes_its_ids_to_the_primary_and_leaves_held_state_alone() {
    let old = Upstream::start(|_| reply(200, json!({"id": "made-up"}))).await;
    let new = Upstream::start(|seen| reply(if seen.json()["input"] == "bad" { 422 } else { 404 }, json!({}))).await;
    let node = host_of(&old, json!({"path": "/responses"})).await;
    let api = &node.api;
    api.proxy_to(NEW, None, &new.url, json!({"path": "/responses"})).await;
    node.cli("rollout start chat 2.0.0 --steps 99:1h --fallback").await.ok();
    let respond = async |body| api.with("pinion-routing-key", "k").post(&format!("{PROXY}/responses"), body).await;

    assert_eq!(respond(json!({})).await.header("pinion-fallback-from"), Some(NEW));
    let next = respond(json!({"previous_response_id": "made-up"})).await;
    assert_eq!((next.version(), next.header("pinion-fallback-from")), (OLD, None));
    assert_eq!(respond(json!({"previous_response_id": "on-the-canary"})).await.status, 404);
    assert_eq!(respond(json!({"input": "bad"})).await.status, 422);

    let keyed = api.with("idempotency-key", "once");
    let invoke =
        async || keyed.post("/host/pinion/invoke", json!({"agent": "chat", "input": {}, "routingKey": "k"})).await;
    let (first, again) = (invoke().await, invoke().await);
    assert_eq!((first.header("pinion-fallback-from"), &first.body["output"]), (Some(NEW), &json!({"id": "made-up"})));
    let held = json!({"agent": "chat", "input": {"previous_response_id": "on-the-canary"}, "routingKey": "k"});
    assert_eq!(api.post("/host/pinion/invoke", held).await.expect(200)["status"], "failed");
    assert_eq!((&first.body, old.seen().len()), (&again.body, 3));
}

#[tokio::test]
async fn the_watch_after_a_promotion_leaves_out_the_callers_own_mistakes() {
    let upstream = Upstream::start(|seen| reply(seen.json()["status"].as_u64().unwrap() as u16, json!({}))).await;
    let node = host_of(&upstream, json!({})).await;
    let api = &node.api;
    api.proxy_to(NEW, None, &upstream.url, json!({})).await;
    let watch = json!({"durationMs": 600_000, "maxErrorRate": 0.5, "sustainMs": 1_500, "minRuns": 3});
    api.post(&format!("{AGENT}/rollouts"), json!({"version": NEW, "steps": [{"percent": 100}], "watch": watch}))
        .await
        .expect(201);
    // If the 400s and 422s counted, the share of failures would be the same but the count three times as large.
    let mut sent = 0;
    withdrawn_after(api, async || {
        for status in [400, 422, 500] {
            api.post(CHAT, json!({"status": status})).await.expect(status);
        }
        sent += 1;
    })
    .await;
    let summary = text(&api.chat_rollout().await["summary"]);
    let counted = summary.split(" runs").next().unwrap().rsplit(' ').next().unwrap();
    assert!(counted.parse::<u32>().unwrap() <= sent, "{sent} were 500s: {summary}");
}

#[tokio::test]
async fn only_a_node_that_is_told_to_serves_without_a_quorum() {
    let (old, new) = (Upstream::named(OLD).await, Upstream::named(NEW).await);
    let mut cluster = Cluster::start(2, &[]).await;
    let willing = cluster.prepare().await;
    cluster.nodes[willing].arguments.push("--proxy-without-quorum".to_owned());
    cluster.up(willing).await;
    cluster.settles_at(0, 3).await;
    let api = cluster.api(willing);
    api.proxy_to(OLD, Some(100), &old.url, json!({})).await;
    assert_eq!(api.turn("early").await.header("pinion-unpinned"), None);
    api.proxy_to(NEW, Some(100), &new.url, json!({})).await;
    api.get(AGENT).await.expect(200);

    cluster.nodes[0].kill();
    cluster.isolate(willing);
    for (session, version) in [("early", OLD), ("late", NEW)] {
        let answer =
            until("it serves", async || Some(api.turn(session).await).filter(|answer| answer.status != 503)).await;
        assert_eq!(
            (answer.version(), answer.header("pinion-unpinned"), answer.header("pinion-run-id")),
            (version, Some("true"), None)
        );
    }
    cluster.api(1).turn("early").await.expect(503);
    cluster.heal();
    until("it pins again", async || api.turn("early").await.header("pinion-run-id").map(drop)).await;
}
