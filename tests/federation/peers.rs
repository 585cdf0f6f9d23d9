//! Calls to MCP servers and A2A peers that are not Pinion, sound and unsound.

use std::sync::{
    Arc,
    atomic::{AtomicBool, Ordering},
};

use super::*;

/// `answer` gives each request's result or, with a `code` in it, its error.
async fn rpc_peer(answer: impl Fn(&str, &Value) -> Value + Send + Sync + 'static) -> Agent {
    Agent::answering(move |_, request| {
        let body = answer(request["method"].as_str().unwrap_or_default(), &request["params"]);
        let key = if body["code"].is_number() { "error" } else { "result" };
        match request.get("id") {
            Some(id) => (200, json!({"jsonrpc": "2.0", "id": id, key: body}).to_string()),
            None => (202, String::new()),
        }
    })
    .await
}

fn no_such_method() -> Value {
    json!({"code": -32601, "message": "no such method"})
}

/// Of the revision 2025-06-18.
async fn mcp_server(result: Value) -> Agent {
    rpc_peer(move |method, _| match method {
        "initialize" => json!({"protocolVersion": "2025-06-18", "capabilities": {"tools": {}}, "serverInfo": {"name": "old", "version": "1"}}),
        "tools/call" => result.clone(),
        _ => no_such_method(),
    })
    .await
}

fn task(state: &str) -> Value {
    let artifacts = json!([{"artifactId": "a", "parts": [{"kind": "text", "text": "done"}]}]);
    json!({"kind": "task", "id": "t-1", "contextId": "c-1", "status": {"state": state}, "artifacts": artifacts})
}

fn calls_of(peer: &Agent, method: &str) -> Vec<Received> {
    peer.calls().into_iter().filter(|call| call.body["method"] == method).collect()
}

async fn has_been_asked(peer: &Agent, method: &str) -> Received {
    until(&format!("the peer is sent {method}"), async || calls_of(peer, method).pop()).await
}

#[tokio::test]
async fn a_plain_mcp_call_carries_the_trace_in_its_header_and_its_meta() {
    let (node, server) =
        (Node::start(&[]).await, mcp_server(json!({"content": [{"type": "text", "text": "pong"}]})).await);
    let api = &node.api;
    api.put_node(
        "ping",
        json!({"typeId": "core.ai.callPrompt", "config": {"mcp": {"tool": "echo", "arguments": {"text": "ping"}}}}),
    )
    .await;
    assert_contains(
        &text(&api.reaches(&api.start("ping", json!({})).await, "failed").await["error"]["message"]),
        &["pinion remote set mcp"],
    );

    node.cli(&format!("remote set mcp {}", server.url)).await.ok();
    let run = traced(api, "01").start("ping", json!({})).await;
    let events = api.log_at(&run, "completed").await;
    assert_eq!(of_type(&events, "run.completed")[0]["outputs"], json!({"text": "pong"}));
    let negotiated = of_type(&events, "pinion.negotiation.decided")[0];
    assert_eq!([&negotiated["negotiated"], &negotiated["outcome"]], ["2025-06-18", "downgraded"]);

    let call = has_been_asked(&server, "tools/call").await;
    let params = &call.body["params"];
    assert_eq!(
        (&params["arguments"], &params["_meta"]["traceparent"]),
        (&json!({"text": "ping"}), &json!(call.header("traceparent")))
    );
    assert_eq!(
        (fields(call.header("traceparent"))[0].as_str(), &params["_meta"]["pinion/parent"]["eventId"]),
        (TRACE, &events[1]["eventId"])
    );
    let effects = api.get(&format!("/v1/runs/{run}/effects")).await.expect(200)["effects"].clone();
    assert_eq!([&effects[0]["state"], &effects[0]["invocationId"]], ["completed", call.header("idempotency-key")]);
}

#[tokio::test]
async fn a_long_task_of_an_older_peer_is_followed_across_a_restart_and_keeps_the_flags() {
    let is_done = Arc::new(AtomicBool::new(false));
    let seen = Arc::clone(&is_done);
    let peer = rpc_peer(move |method, _| match method {
        "tasks/get" if seen.load(Ordering::Relaxed) => task("completed"),
        "message/send" | "tasks/get" => task("working"),
        _ => no_such_method(),
    })
    .await;
    let mut node = Node::start(&[]).await;
    node.api.put_remote("a2a", json!({"url": peer.url})).await;
    node.api.put_node("ask", json!({"typeId": "core.a2a.invoke", "config": {"skill": "echo"}})).await;
    let run = traced(&node.api, "03").start("ask", json!({"text": "hello"})).await;
    has_been_asked(&peer, "tasks/get").await;
    node.crash_and_restart().await;
    is_done.store(true, Ordering::Relaxed);
    assert_eq!(
        of_type(&node.api.log_at(&run, "completed").await, "run.completed")[0]["outputs"],
        json!({"text": "done"})
    );

    let [sent] = &calls_of(&peer, "message/send")[..] else { panic!("it was sent again") };
    let ([trace, _, flags], message) = (fields(sent.header("traceparent")), &sent.body["params"]["message"]);
    assert_eq!([trace, flags], [TRACE, "03"]);
    assert_eq!(
        [&message["metadata"]["openwop"]["traceparent"], &message["parts"][0]["text"]],
        [sent.header("traceparent"), "hello"]
    );
    assert!(calls_of(&peer, "tasks/cancel").is_empty());
}

#[tokio::test]
async fn a_task_is_cancelled_when_its_run_is_or_when_it_takes_too_long() {
    let node = Node::start(&[]).await;
    let api = &node.api;
    api.put_node("ask", json!({"typeId": "core.a2a.invoke", "config": {"host": "slow"}})).await;
    for how in ["while it is sent", "while it is followed", "by time"] {
        let peer = rpc_peer(|_, _| task("TASK_STATE_WORKING")).await;
        api.put_remote("slow", json!({"url": peer.url, "timeoutMs": if how == "by time" { 1_000 } else { 60_000 }}))
            .await;
        if how == "while it is sent" {
            peer.hold();
        }
        let run = api.start("ask", json!({})).await;
        has_been_asked(&peer, if how == "while it is sent" { "SendMessage" } else { "GetTask" }).await;
        if how == "by time" {
            assert_contains(&text(&api.reaches(&run, "failed").await["error"]["message"]), &["within 1000 ms"]);
        } else {
            api.post(&format!("/v1/runs/{run}/cancel"), json!({})).await.expect(200);
        }
        peer.release();
        assert_eq!(has_been_asked(&peer, "CancelTask").await.body["params"]["id"], "t-1", "{how}");
        assert_eq!(calls_of(&peer, "SendMessage").len(), 1, "{how}");
    }
}

#[tokio::test]
async fn an_unsound_peer_fails_the_node_clearly_after_bounded_retries() {
    let node = Node::start(&[]).await;
    let fixed = async |status, body: String| Agent::answering(move |_, _| (status, body.clone())).await;
    let slow = Agent::echo().await;
    slow.hold();
    let huge = json!({"jsonrpc": "2.0", "id": 1, "result": {"pad": "x".repeat(13 << 20)}}).to_string();
    let peers = [
        fixed(200, "<html>".to_owned()).await,
        fixed(200, huge).await,
        fixed(503, String::new()).await,
        fixed(401, String::new()).await,
        slow,
    ];
    let urls = peers.iter().map(|peer| peer.url.clone()).chain([format!("http://127.0.0.1:{}/", free_port())]);
    let expected = [
        ("invalid_agent_answer", "is not", 0),
        ("payload_too_large", "at most", 0),
        ("upstream_unavailable", "503", 2),
        ("agent_refused", "401", 0),
        ("upstream_unavailable", "within 300 ms", 2),
        ("upstream_unavailable", "could not be reached", 2),
    ];
    for (number, (url, (code, part, retries))) in urls.zip(expected).enumerate() {
        for protocol in ["mcp", "a2a"] {
            let (agent, limit) =
                (format!("{protocol}-{number}"), if part.starts_with("within") { 300 } else { 30_000 });
            node.api.deploy_at(&agent, json!({"url": url, "protocol": protocol, "timeoutMs": limit})).await;
            let invoked = node.api.invoke(&agent, json!({})).await;
            assert_eq!(invoked["error"]["code"], code, "{agent}: {invoked}");
            assert_contains(&text(&invoked["error"]["message"]), &[part]);
            assert_eq!(
                of_type(&node.api.events(&text(&invoked["runId"])).await, "node.retried").len(),
                retries,
                "{agent}"
            );
        }
    }
    let rejecting = rpc_peer(|_, _| json!({"task": task("TASK_STATE_REJECTED")})).await;
    node.api.deploy_at("rejecting", json!({"url": rejecting.url, "protocol": "a2a"})).await;
    assert_eq!(node.api.invoke("rejecting", json!({})).await["error"]["code"], "rejected_by_remote");
}

#[tokio::test]
async fn a_credential_goes_only_under_its_prefix_and_is_never_shown() {
    const SECRET: &str = "s3cret-of-the-peer";
    let (mut node, agent) = (Node::start(&[]).await, Agent::echo().await);
    let blabbing =
        mcp_server(json!({"isError": true, "content": [{"type": "text", "text": format!("bad key {SECRET}")}]})).await;
    let api = node.api.clone();
    api.deploy_at("inside", json!({"url": format!("{}team/a", agent.url), "credentialRef": "team"})).await;
    api.deploy_at("outside", json!({"url": format!("{}teams", agent.url), "credentialRef": "team"})).await;
    api.deploy_at("blabbing", json!({"url": blabbing.url, "protocol": "mcp", "credentialRef": "tools"})).await;
    let failure = async |agent| text(&api.invoke(agent, json!({})).await["error"]["message"]);
    assert_contains(&failure("inside").await, &["no credential \"team\""]);

    std::fs::write(node.folder.path().join("secret"), format!("\u{feff}{SECRET}\r\n")).unwrap();
    node.cli(&format!("credential set team {}team --file secret", agent.url)).await.ok();
    node.cli(&format!("credential set tools {} --file secret --header X-Api-Key", blabbing.url)).await.ok();
    assert_contains(&failure("outside").await, &["outside its urlPrefix"]);
    assert_eq!(failure("blabbing").await, "the tool failed: bad key [REDACTED]");
    assert_eq!(blabbing.calls()[0].header("x-api-key"), SECRET);
    api.invoke("inside", json!({})).await;
    assert_eq!(
        agent.calls().iter().map(|call| call.header("authorization")).collect::<Vec<_>>(),
        [format!("Bearer {SECRET}")]
    );

    let put = json!({"value": "x", "urlPrefix": "http://127.0.0.1/"});
    api.key_for("default", "dee", "deployer").await.send("PUT", "/host/pinion/credentials/team", put).await.expect(403);
    let listed = node.cli("credential list").await.ok();
    node.cli("backup saved").await.ok();
    node.stop().await;
    let files = node.log_files().into_iter().chain([node.folder.path().join("saved")]);
    for kept in files
        .map(|path| String::from_utf8_lossy(&std::fs::read(path).unwrap()).into_owned())
        .chain([listed, node.output()])
    {
        assert!(!kept.contains(SECRET));
    }
}

#[tokio::test]
async fn a_card_leads_to_its_json_rpc_interface_and_an_artifacts_chunks_are_one_text() {
    let node = Node::start(&[]).await;
    let chunks = ["Hel", "lo, wor", "ld"].map(|text| json!({"text": text}));
    let done = json!({"id": "t", "status": {"state": "completed"}, "artifacts": [{"parts": chunks}, {"parts": [{"text": "Bye"}]}]});
    let peer = rpc_peer(move |method, _| if method == "GetTask" { done.clone() } else { task("working") }).await;
    let (grpc, rpc) = (json!({"url": "grpc:50051", "transport": "GRPC", "protocolBinding": "GRPC"}), &peer.url);
    let older = json!({"url": "grpc:50051", "preferredTransport": "GRPC", "additionalInterfaces": [grpc, {"url": rpc, "transport": "JSONRPC"}]});
    let current = json!({"supportedInterfaces": [grpc, {"url": rpc, "protocolBinding": "JSONRPC", "tenant": "acme"}]});
    for (name, card, tenant) in [("older", older, Value::Null), ("current", current, json!("acme"))] {
        let (card, earlier) = (Agent::answering(move |_, _| (200, card.to_string())).await, peer.calls().len());
        node.api
            .deploy_at(name, json!({"url": format!("{}.well-known/agent-card.json", card.url), "protocol": "a2a"}))
            .await;
        assert_eq!(node.api.invoke(name, json!({})).await["output"], json!({"text": "Hello, world\nBye"}));
        let named: Vec<_> = peer.calls()[earlier..].iter().map(|call| call.body["params"]["tenant"].clone()).collect();
        assert_eq!(named, [tenant.clone(), tenant]);
    }
}

#[tokio::test]
async fn a_peers_retry_after_and_redirect_count_in_every_protocol() {
    let node = Node::start(&[]).await;
    for (kind, head, part) in
        [("busy", "429 Busy\nretry-after: 900", "asks for 900 s"), ("moved", "307 Moved\nlocation: /rpc/", "/rpc/;")]
    {
        let peer = Wire::answering(move |_| http(head, "")).await;
        for protocol in ["mcp", "a2a"] {
            let agent = format!("{kind}-{protocol}");
            node.api.deploy_at(&agent, json!({"url": peer.url, "protocol": protocol})).await;
            assert_contains(&text(&node.api.invoke(&agent, json!({})).await["error"]["message"]), &[part]);
        }
        assert_eq!(peer.asked().len(), 2);
    }
}

#[tokio::test]
async fn an_older_mcp_server_is_told_when_the_run_is_cancelled_and_not_when_it_has_answered() {
    let (node, server) = (Node::start(&[]).await, mcp_server(json!({"content": []})).await);
    node.api.put_remote("mcp", json!({"url": server.url})).await;
    node.api.put_node("ask", json!({"typeId": "core.ai.callPrompt", "config": {"mcp": {"tool": "slow"}}})).await;
    node.api.reaches(&node.api.start("ask", json!({})).await, "completed").await;
    let each = server.calls().len();
    server.allow(2 * each - 1);
    let run = node.api.start("ask", json!({})).await;
    let held = server.has_had(2 * each).await.pop().unwrap();
    node.api.post(&format!("/v1/runs/{run}/cancel"), json!({})).await.expect(200);
    let notice = has_been_asked(&server, "notifications/cancelled").await;
    assert_eq!((&held.body["method"], &notice.body["params"]["requestId"]), (&json!("tools/call"), &held.body["id"]));
    assert_eq!(server.calls().len(), 2 * each + 1);
}
