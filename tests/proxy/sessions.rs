//! A conversation stays on one version until that is withdrawn.

use std::sync::atomic::{AtomicU32, Ordering};

use futures_util::{StreamExt, stream};

use super::*;

const CONVERSATIONS: usize = 200;

/// The version of the next turn of each conversation, each sent to another node than its last. Like an SDK, it retries.
async fn round(apis: &[Api], turn: usize) -> Vec<(String, Option<String>)> {
    let next = async |number: usize| {
        let api = &apis[(number + turn) % apis.len()];
        let answer =
            until("a turn is answered", async || Some(api.turn(number).await).filter(|it| it.status != 503)).await;
        assert_eq!(answer.body["by"], answer.version(), "{}", answer.text);
        (answer.version().to_owned(), answer.header("pinion-moved-from").map(str::to_owned))
    };
    stream::iter(0..CONVERSATIONS).map(next).buffered(16).collect().await
}

#[tokio::test]
async fn conversations_keep_their_version_through_all_but_a_rollback() {
    let (old, new, (slow, mut feeds)) = (Upstream::named(OLD).await, Upstream::named(NEW).await, Upstream::fed().await);
    let mut cluster = Cluster::start(3, &["--seed", "1"]).await;
    cluster.settles_at(0, 3).await;
    let leader = cluster.leader(0).await;
    let survivors: Vec<_> = cluster.others(leader).into_iter().map(|index| cluster.api(index)).collect();
    let (all, api) = ([0, 1, 2].map(|index| cluster.api(index)), &survivors[0]);
    api.proxy_to("0.1.0", Some(100), &slow.url, json!({})).await;
    let ((answer, run), feed) = (api.open_stream().await, feeds.recv().await.unwrap());
    api.proxy_to(OLD, Some(100), &old.url, json!({})).await;
    api.proxy_to(NEW, Some(30), &new.url, json!({})).await;

    let first = round(&all, 0).await;
    let on_canary = first.iter().filter(|(version, _)| version == NEW).count();
    assert!((35..=85).contains(&on_canary), "{on_canary}");
    for (turn, percent) in [(1, 80), (2, 0), (3, 100)] {
        api.adjust("chat", NEW, percent).await;
        assert_eq!(round(&all, turn).await, first, "at {percent}%");
    }
    let status = api.get(AGENT).await.expect(200);
    assert_eq!(status["sessions"], json!({OLD: CONVERSATIONS - on_canary, NEW: on_canary}));
    assert_eq!(status["versions"][1]["drained"], false);

    cluster.nodes[leader].kill();
    feed.send(Ok("data: [DONE]\n\n".into())).await.unwrap();
    drop(feed);
    assert_eq!(answer.text().await.unwrap(), "data: [DONE]\n\n");
    assert_eq!(round(&survivors, 4).await, first);
    assert_eq!(api.ended(&run).await["status"], "completed");

    api.transition("chat", NEW, "rollback").await.expect(200);
    let (calls, moved) =
        (new.seen().len(), |(was, _): &(String, _)| (OLD.to_owned(), (was == NEW).then(|| was.clone())));
    assert_eq!(round(&survivors, 5).await, first.iter().map(moved).collect::<Vec<_>>());
    assert_eq!(round(&survivors, 6).await, vec![(OLD.to_owned(), None); CONVERSATIONS]);
    assert_eq!(new.seen().len(), calls);
}

/// Makes up an id in each answer, which begins with its name.
async fn making_up_ids(name: &'static str) -> Upstream {
    let count = AtomicU32::new(0);
    Upstream::start(move |seen| {
        let id = format!("{name}-{}", count.fetch_add(1, Ordering::Relaxed));
        let task = json!({"id": format!("{id}-task"), "contextId": id});
        let mut answer = reply(200, json!({"by": name, "id": id, "thread_id": id, "result": task}));
        if seen.json()["method"] == "initialize" {
            answer.headers_mut().insert("mcp-session-id", id.parse().unwrap());
        }
        answer
    })
    .await
}

#[tokio::test]
async fn an_id_that_the_agent_makes_up_leads_back_to_its_version() {
    let (old, new) = (making_up_ids(OLD).await, making_up_ids(NEW).await);
    let mut node = host_of(&old, json!({})).await;
    let api = node.api.clone();
    api.proxy_to(NEW, Some(50), &new.url, json!({})).await;
    let post = async |path: &str, body: Value| api.post(&format!("{PROXY}{path}"), body).await;
    let rpc = |method: &str, params: Value| json!({"jsonrpc": "2.0", "id": 1, "method": method, "params": params});
    let openings = [
        ("/responses", json!({})),
        ("/threads", json!({})),
        ("/apps/a/users/u/sessions", json!({})),
        ("/a2a", rpc("message/send", json!({}))),
        ("/mcp", rpc("initialize", json!({}))),
    ];
    let mut made = Vec::new();
    for (path, body) in &openings {
        let on_canary = until("the canary opens one", async || {
            Some(post(path, body.clone()).await).filter(|it| it.version() == NEW)
        });
        made.push(text(&on_canary.await.body["id"]));
    }
    api.adjust("chat", NEW, 0).await;
    node.crash_and_restart().await;

    let second = post("/responses", json!({"previous_response_id": made[0]})).await;
    let later = [
        post("/responses", json!({"previous_response_id": second.body["id"]})).await,
        api.get(&format!("{PROXY}/responses/{}", made[0])).await,
        post(&format!("/threads/{}/runs/wait", made[1]), json!({})).await,
        post("/run", json!({"appName": "a", "userId": "u", "sessionId": made[2]})).await,
        post("/a2a", rpc("tasks/get", json!({"id": format!("{}-task", made[3])}))).await,
        post("/a2a", rpc("message/send", json!({"message": {"contextId": made[3]}}))).await,
        api.with("mcp-session-id", &made[4]).post(&format!("{PROXY}/mcp"), rpc("tools/call", json!({}))).await,
    ];
    assert_eq!(later.each_ref().map(|answer| text(&answer.body["by"])), [NEW; 7]);
    assert_eq!(api.get(AGENT).await.body["sessions"][NEW], openings.len());
    assert_eq!(post("/run", json!({"appName": "a", "userId": "other", "sessionId": made[2]})).await.version(), OLD);
    let explained = node.cli(&format!("explain {}", second.run_id())).await.ok();
    assert_contains(&explained, &["part of the session whose id has the digest"]);
}

#[tokio::test]
async fn an_id_that_has_a_session_is_not_bound_again() {
    let same = async |name: &'static str| Upstream::start(move |_| reply(200, json!({"id": "same", "by": name}))).await;
    let (old, new) = (same(OLD).await, same(NEW).await);
    let node = host_of(&old, json!({})).await;
    let respond = async |body| text(&node.api.post(&format!("{PROXY}/responses"), body).await.body["by"]);
    assert_eq!(respond(json!({})).await, OLD);
    node.api.proxy_to(NEW, Some(100), &new.url, json!({})).await;
    assert_eq!([respond(json!({})).await, respond(json!({"previous_response_id": "same"})).await], [NEW, OLD]);
}

#[tokio::test]
async fn pins_and_invocations_have_sessions_which_hold_a_drain_until_they_end() {
    let node = Node::start(&["--pin-deadline", "2s"]).await;
    let api = &node.api;
    api.deploy("chat", OLD, 100, None).await;
    let pin = async |agent: &str, run: &str| {
        let pins = json!({"pins": [{"agent": agent, "runKey": run, "sessionKey": "s"}]});
        api.post("/host/pinion/pins", pins).await.expect(200)["pins"][0].clone()
    };
    let invoke =
        async || api.post("/host/pinion/invoke", json!({"agent": "chat", "input": 1, "sessionKey": "s"})).await;
    assert_eq!(pin("chat", "a").await["version"], OLD);
    api.deploy("chat", NEW, 100, None).await;
    let kept = pin("chat@stable", "b").await;
    assert_eq!(
        [&kept["version"], &invoke().await.body["version"], &pin("chat@latest", "c").await["version"]],
        [OLD, OLD, NEW]
    );
    assert_contains(&node.cli(&format!("explain {}", text(&kept["runId"]))).await.ok(), &["part of the session \"s\""]);
    assert_contains(&node.cli("status chat").await.ok(), &["1.0.0 is draining", "1 live sessions"]);

    api.transition("chat", OLD, "pause").await.expect(200);
    let moved = invoke().await;
    assert_eq!((&moved.body["version"], moved.header("pinion-moved-from")), (&json!(NEW), Some(OLD)));
    api.send("PUT", &format!("{AGENT}/policy"), json!({"sessionIdleMs": 300})).await.expect(200);
    assert_eq!(pin("chat", "d").await["version"], NEW);
    api.deploy("chat", "3.0.0", 100, None).await;
    until("the version is drained", async || {
        (api.get(AGENT).await.body["versions"][1]["drained"] == true).then_some(())
    })
    .await;
    assert_eq!(pin("chat", "e").await["version"], "3.0.0");
}

#[tokio::test]
async fn a_session_is_one_unit_and_leaves_a_canary_that_is_only_taken_off_its_channel() {
    let (old, new) = (Upstream::named(OLD).await, Upstream::named(NEW).await);
    let node = host_of(&old, json!({})).await;
    let api = &node.api;
    api.proxy_to(NEW, None, &new.url, json!({})).await;
    node.cli("promote chat 2.0.0 --channel beta").await.ok();
    api.start_chat_rollout(json!({})).await;
    let mut on_canary = Vec::new();
    for session in (0..3).flat_map(|_| 0..20) {
        on_canary.extend((api.turn(session).await.version() == NEW).then_some(session));
    }
    for _ in 0..20 {
        api.post(CHAT, hello()).await.expect(200);
    }
    let rollout = api.chat_rollout().await;
    assert_eq!(rollout["started"]["canary"].as_u64().unwrap() + rollout["started"]["primary"].as_u64().unwrap(), 40);
    assert_contains(&text(&rollout["summary"]), &["25% of its proxied runs had no key"]);

    let aborted = api.post(&format!("{AGENT}/rollouts/current/abort"), json!({})).await.expect(200);
    assert_contains(&text(&aborted["summary"]), &["set to 0%"]);
    let moved = api.turn(on_canary[0]).await;
    assert_eq!((moved.version(), moved.header("pinion-moved-from")), (OLD, Some(NEW)));
}
