use crate::support::*;

#[tokio::test]
async fn an_agent_is_sent_its_call_and_never_the_callers_key() {
    let (node, agent) = (Node::start(&[]).await, Agent::echo().await);
    let manifest =
        json!({"agentId": "support", "persona": "Helper", "modelClass": "general", "systemPrompt": "Be kind."});
    let version = json!({"version": "1.0.0", "manifest": manifest, "endpoint": {"url": agent.url}});
    node.api.post("/host/pinion/agents/support/versions", version).await.expect(201);
    node.cli("promote support 1.0.0 --channel stable").await.ok();

    let answer = node
        .api
        .post("/host/pinion/invoke", json!({"agent": "support", "input": [1, null], "user": "u7"}))
        .await
        .expect(200);
    let (run, call) = (text(&answer["runId"]), &agent.calls()[0]);
    assert_eq!(
        answer,
        json!({"runId": run, "version": "1.0.0", "status": "completed", "output": {"version": "1.0.0", "input": [1, null]}})
    );
    let wanted = json!({
        "runId": run, "invocationId": call.header("idempotency-key"), "agentId": "support", "version": "1.0.0", "channel": "stable",
        "manifest": manifest, "memoryKey": "agent:system:support:u:u7", "input": [1, null],
    });
    assert_eq!(call.body, wanted);
    assert!(!format!("{:?}", call.headers).contains(KEY));

    let entry = node.api.get("/v1/agents/support").await;
    assert!(entry.body["persona"] == "Helper" && !entry.text.contains("Be kind"));
}

#[tokio::test]
async fn only_passing_failures_are_retried_and_always_with_the_same_key() {
    let node = Node::start(&[]).await;
    let recovers = Agent::answering(|earlier, _| ([503, 429, 200][earlier], "\"at last\"".to_owned())).await;
    node.api.deploy("recovers", "1.0.0", 100, Some(&recovers.url)).await;
    assert_eq!(node.api.invoke("recovers", json!({})).await["output"], "at last");
    let keys: Vec<_> = recovers.calls().iter().map(|call| call.header("idempotency-key").to_owned()).collect();
    assert_eq!(keys, [keys[0].as_str(); 3]);

    for (name, status, body, calls, code, says) in [
        ("down", 500, "{}".to_owned(), 3, "upstream_unavailable", "500"),
        ("refuses", 400, "{}".to_owned(), 1, "agent_refused", "400"),
        ("redirects", 307, "{}".to_owned(), 1, "agent_refused", "307"),
        ("garbles", 200, "<html>".to_owned(), 1, "invalid_agent_answer", "JSON"),
        (
            "poisons",
            200,
            r#"{"a": 1, "$serde_json::private::RawValue": 1}"#.to_owned(),
            1,
            "invalid_agent_answer",
            "reserved",
        ),
        ("floods", 200, " ".repeat((4 << 20) + 1), 1, "payload_too_large", "4194304"),
    ] {
        let agent = Agent::answering(move |_, _| (status, body.clone())).await;
        node.api.deploy(name, "1.0.0", 100, Some(&agent.url)).await;
        let answer = node.api.invoke(name, json!({})).await;
        assert_eq!(
            (&answer["status"], &answer["error"]["code"], agent.calls().len()),
            (&json!("failed"), &json!(code), calls),
            "{name}"
        );
        assert_contains(&text(&answer["error"]["message"]), &[says]);
    }

    let slow = Agent::echo().await;
    slow.hold();
    node.cli(&format!("publish slow 1.0.0 --endpoint {} --timeout 50ms", slow.url)).await.ok();
    node.cli("promote slow 1.0.0 --channel stable").await.ok();
    assert_contains(&node.cli("invoke slow").await.refusal(), &["failed on version 1.0.0", "within 50 ms"]);
}

#[tokio::test]
async fn an_invocation_resumes_after_a_crash_on_its_pin_and_with_its_key() {
    let (mut node, agent) = (Node::start(&[]).await, Agent::echo().await);
    node.api.deploy("support", "1.0.0", 100, Some(&agent.url)).await;
    agent.hold();
    let client = Api::client_of([&node.api.url], KEY);
    let invoke = pinion_schemas::run::Invoke::new("support".parse().unwrap(), json!("hello"));
    let waiting = tokio::spawn(async move { client.invoke(&invoke).await });
    agent.has_had(1).await;
    node.api.deploy("support", "2.0.0", 100, Some(&agent.url)).await;

    node.crash_and_restart().await;
    let calls = agent.has_had(2).await;
    agent.release();
    let invoked = waiting.await.unwrap().unwrap();
    assert_eq!(invoked.output, Some(json!({"version": "1.0.0", "input": "hello"})));
    assert_eq!(
        (calls[0].header("idempotency-key"), &calls[0].body),
        (calls[1].header("idempotency-key"), &calls[1].body)
    );
    assert_eq!(agent.calls().len(), 2, "the client's retry started no second run");
    assert_eq!(of_type(&node.api.events(&invoked.run_id.to_string()).await, "run.completed").len(), 1);
}

#[tokio::test]
async fn a_rollback_moves_new_runs_and_leaves_open_ones_on_their_pins() {
    let (node, slow) = (Node::start(&[]).await, Agent::echo().await);
    let api = &node.api;
    slow.hold();
    api.deploy("support", "1.0.0", 100, Some(&slow.url)).await;
    let (old, new, later) = tokio::join!(
        api.invoke("support", json!("old")),
        async {
            slow.has_had(1).await;
            api.deploy("support", "2.0.0", 100, Some(&slow.url)).await;
            api.invoke("support", json!("new")).await
        },
        async {
            slow.has_had(2).await;
            assert_eq!(api.transition("support", "2.0.0", "rollback").await.expect(200)["rollbackPointer"], "1.0.0");
            let release = async {
                slow.has_had(22).await;
                slow.release();
            };
            tokio::join!(
                futures_util::future::join_all((0..20).map(|_| api.invoke("support", json!("later")))),
                release
            )
            .0
        }
    );
    assert_eq!((&old["output"]["version"], &new["output"]["version"]), (&json!("1.0.0"), &json!("2.0.0")));
    assert!(later.iter().all(|run| run["output"]["version"] == "1.0.0"));

    let (source, replay) = (text(&new["runId"]), api.fork(&text(&new["runId"]), "replay", 0).await);
    let shape = |events: Vec<Value>| {
        events
            .iter()
            .map(|event| [&event["type"], &event["payload"], &event["timestamp"]].map(Value::clone))
            .collect::<Vec<_>>()
    };
    assert_eq!(shape(api.log_at(&replay, "completed").await), shape(api.events(&source).await));
    assert_eq!(slow.calls().len(), 22, "a replay calls no agent");
}

#[tokio::test]
async fn loopback_is_refused_unless_allowed() {
    let (node, agent) = (Node::start(&["--allow-loopback=false"]).await, Agent::echo().await);
    for (name, url) in [("literal", agent.url.clone()), ("named", agent.url.replace("127.0.0.1", "localhost"))] {
        node.api.deploy(name, "1.0.0", 100, Some(&url)).await;
        assert_eq!(node.api.invoke(name, json!({})).await["error"]["code"], "egress_denied");
    }
    assert!(agent.calls().is_empty());
}

#[tokio::test]
async fn an_agent_that_hangs_holds_up_only_its_own_runs() {
    let (node, hung, healthy) = (Node::start(&[]).await, Agent::echo().await, Agent::echo().await);
    let api = &node.api;
    rlimit::increase_nofile_limit(8_192).unwrap();
    hung.hold();
    api.deploy("hung", "1.0.0", 100, Some(&hung.url)).await;
    api.deploy("healthy", "1.0.0", 100, Some(&healthy.url)).await;
    api.put_workflow(
        "ask",
        graph(json!([{"id": "a", "typeId": "core.identity", "agent": {"agentId": "hung"}}]), json!([])),
    )
    .await;
    for _ in 0..22 {
        futures_util::future::join_all((0..50).map(|_| api.start("ask", json!({})))).await;
    }
    until("its share is in use", async || (hung.waiting() == 1_024).then_some(())).await;
    assert_eq!(api.invoke("healthy", json!(1)).await["status"], "completed");
    assert_eq!(hung.waiting(), 1_024);
    hung.release();
    let open = async || api.get("/v1/runs?workflowId=ask&status=running").await.expect(200);
    until("the rest have had their turn", async || (open().await == json!({"runs": []})).then_some(())).await;
    assert_eq!(hung.calls().len(), 1_100);
}

#[tokio::test]
async fn the_callers_trace_reaches_agents_through_waits_restarts_and_children() {
    let (mut node, agent) = (Node::start(&[]).await, Agent::echo().await);
    let api = node.api.clone();
    api.deploy("support", "1.0.0", 100, Some(&agent.url)).await;
    let ask = |id| json!({"id": id, "typeId": "core.identity", "agent": {"agentId": "support"}});
    api.put_workflow("inner", graph(json!([ask("a"), ask("b")]), json!([]))).await;
    let child = json!({"id": "child", "typeId": "core.subWorkflow", "config": {"workflowId": "inner"}});
    api.put_workflow(
        "outer",
        graph(json!([{"id": "gate", "typeId": "core.approvalGate"}, child]), json!(["gate>child"])),
    )
    .await;
    let (trace, span) = ("0af7651916cd43dd8448eb211c80319c", "b7ad6b7169203331");
    let traced =
        api.with("traceparent", &format!("00-{trace}-{span}-03")).with("tracestate", "a=1").with("tracestate", "b=2");
    let run = traced.start("outer", json!({})).await;
    node.crash_and_restart().await;
    api.resolve(&run, "gate", json!({"action": "accept"})).await.expect(200);

    let calls = agent.has_had(2).await;
    let [first, second] = [0, 1].map(|n| calls[n].header("traceparent").split('-').collect::<Vec<_>>());
    assert_eq!([first[1], first[3], second[1], calls[0].header("tracestate")], [trace, "03", trace, "a=1,b=2"]);
    assert!(first[2] != span && first[2] != second[2]);

    api.with("traceparent", &format!("00-{trace}-short-01"))
        .with("tracestate", "a=1")
        .invoke("support", json!(1))
        .await;
    let call = agent.calls().pop().unwrap();
    assert!(call.header("traceparent").len() == 55 && !call.header("traceparent").contains(trace));
    assert!(!call.headers.contains_key("tracestate"));
}
