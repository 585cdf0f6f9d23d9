//! Pinion as an MCP server.

use super::*;

async fn call(api: &Api, name: &str, arguments: Value, meta: Value) -> Value {
    api.rpc("/v1/mcp", "tools/call", json!({"name": name, "arguments": arguments, "_meta": meta})).await
}

#[tokio::test]
async fn workflows_and_agents_are_tools_under_the_same_keys_pins_and_idempotency() {
    let (node, agent) = (Node::start(&[]).await, Agent::echo().await);
    let api = &node.api;
    api.deploy("support", "1.0.0", 100, Some(&agent.url)).await;
    api.deploy("support", "2.0.0", 50, Some(&agent.url)).await;
    api.publish("unreleased", "1.0.0", None).await;
    let variables = json!([{"name": "text", "type": "string", "required": true}]);
    api.put_workflow(
        "broken",
        json!({"description": "It fails", "variables": variables, "nodes": [{"id": "n", "typeId": "core.fail"}]}),
    )
    .await;

    let tools = items(&api.rpc("/v1/mcp", "tools/list", json!({})).await["result"]["tools"]);
    assert_eq!(tools.iter().map(|tool| text(&tool["name"])).collect::<Vec<_>>(), ["broken", "support"]);
    assert_eq!(
        (&tools[0]["description"], &tools[0]["inputSchema"]["required"]),
        (&json!("It fails"), &json!(["text"]))
    );
    for method in ["ping", "resources/list", "prompts/list"] {
        assert!(api.rpc("/v1/mcp", method, json!({})).await["result"].is_object(), "{method}");
    }

    for customer in (0..12).map(|number| format!("customer-{number}")) {
        let result = &call(api, "support", json!({"n": 1}), json!({"pinion/routingKey": customer})).await["result"];
        let pins = json!({"pins": [{"agent": "support", "runKey": customer, "routingKey": customer}]});
        let version = api.post("/host/pinion/pins", pins).await.expect(200)["pins"][0]["version"].clone();
        assert_eq!(result["structuredContent"], json!({"version": version, "input": {"n": 1}}));
    }
    let once = async |n| call(api, "support@2.0.0", json!({"n": n}), json!({"pinion/idempotencyKey": "once"})).await;
    assert_eq!((once(1).await, agent.calls().len()), (once(1).await, 13));
    assert_eq!(once(2).await["error"]["code"], -32602);

    for (arguments, part) in [(json!({}), "inputs.text"), (json!({"text": "x"}), "deterministic_fail")] {
        let result = &call(api, "broken", arguments, json!({})).await["result"];
        assert_eq!(result["isError"], true);
        assert_contains(&text(&result["content"][0]["text"]), &[part]);
    }
    let stranger = api.key_for("other", "eve", "admin").await;
    assert_eq!(call(&stranger, "support", json!({}), json!({})).await["error"]["code"], -32602);
    let request = json!({"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {"name": "support"}});
    api.with_key("").post("/v1/mcp", request.clone()).await.expect(401);
    api.key_for("default", "val", "viewer").await.post("/v1/mcp", request).await.expect(403);
    api.send("POST", "/v1/mcp", "{").await.expect(400);
}

#[tokio::test]
async fn the_context_in_the_message_wins_unless_it_is_malformed() {
    let (node, agent) = (Node::start(&[]).await, Agent::echo().await);
    node.api.deploy("support", "1.0.0", 100, Some(&agent.url)).await;
    let inner = "4bf92f3577b34da6a3ce929d0e0e4736";
    for (carried, expected) in
        [(json!(format!("00-{inner}-{CALLER}-01")), inner), (json!("00-nonsense"), TRACE), (json!(7), TRACE)]
    {
        call(&traced(&node.api, "01"), "support", json!({}), json!({"traceparent": carried})).await;
        let message = json!({"messageId": carried.to_string(), "role": "user", "parts": [], "metadata": {"openwop": {"traceparent": carried}}});
        traced(&node.api, "01").rpc("/v1/a2a", "message/send", json!({"message": message})).await;
        for call in agent.calls().iter().rev().take(2) {
            assert_eq!(fields(call.header("traceparent"))[0], expected);
        }
    }
    assert_eq!(agent.calls().len(), 6);
}

#[tokio::test]
async fn a_client_that_hangs_up_cancels_its_run() {
    let node = Node::start(&[]).await;
    node.api.put_node("slow", json!({"typeId": "core.delay", "config": {"durationMs": 600_000}})).await;
    let runner = node.api.key_for("default", "bot", "runner").await;
    let run = tokio::select! {
        run = node.api.only_run_of("slow") => run,
        answer = call(&runner, "slow", json!({}), json!({})) => panic!("{answer}"),
    };
    assert_eq!(
        of_type(&node.api.log_at(&run, "cancelled").await, "run.cancelled")[0]["reason"],
        "mcp-request-cancelled"
    );
}

#[tokio::test]
async fn a_notification_on_any_node_cancels_that_sessions_call_and_no_other() {
    let cluster = Cluster::start(2, &[]).await;
    let (here, there) = (cluster.api(0), cluster.api(1));
    let mut sessions = Vec::new();
    for workflow in ["mine", "theirs"] {
        here.put_node(workflow, json!({"typeId": "core.delay", "config": {"durationMs": 600_000}})).await;
        let params =
            json!({"protocolVersion": "2025-06-18", "capabilities": {}, "clientInfo": {"name": "c", "version": "1"}});
        let greeted =
            here.post("/v1/mcp", json!({"jsonrpc": "2.0", "id": 0, "method": "initialize", "params": params})).await;
        sessions.push(greeted.header("mcp-session-id").unwrap().to_owned());
    }
    let [mine, theirs] = [0, 1].map(|number| here.with("mcp-session-id", &sessions[number]));
    let cancel = async {
        let runs = (here.only_run_of("mine").await, here.only_run_of("theirs").await);
        let notice = json!({"jsonrpc": "2.0", "method": "notifications/cancelled", "params": {"requestId": 7}});
        there.with("mcp-session-id", &sessions[0]).post("/v1/mcp", notice).await.expect(202);
        runs
    };
    let both = async {
        let (answer, (cancelled, other)) = tokio::join!(call(&mine, "mine", json!({}), json!({})), cancel);
        assert_eq!(answer["result"]["content"][0]["text"], "the run was cancelled");
        assert_eq!(
            [&here.run(&cancelled).await["status"], &here.run(&other).await["status"]],
            ["cancelled", "running"]
        );
    };
    tokio::select! {
        () = both => {}
        answer = call(&theirs, "theirs", json!({}), json!({})) => panic!("{answer}"),
    }
}

#[tokio::test]
async fn only_known_origins_may_call_and_a_wrong_method_is_told_the_right_one() {
    let node = Node::start(&["--public-url", "https://pinion.example.org/x", "--mcp-origins", "app://editor"]).await;
    for (origin, status) in [
        ("https://pinion.example.org", 200),
        ("http://localhost:6274", 200),
        ("app://editor", 200),
        ("http://pinion.example.org", 403),
        ("https://localhost.example.org", 403),
        ("null", 403),
    ] {
        let api = node.api.with("origin", origin).with("host", origin.rsplit('/').next().unwrap());
        assert_eq!(
            api.post("/v1/mcp/", json!({"jsonrpc": "2.0", "id": 1, "method": "ping"})).await.status,
            status,
            "{origin}"
        );
    }
    let answer = node.api.get("/v1/mcp").await;
    assert_eq!((answer.status, answer.header("allow")), (405, Some("POST")));
    node.api.get("/.well-known/oauth-protected-resource").await.refused(404, "not_found", &["only API keys"]);
}
