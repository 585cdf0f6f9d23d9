use std::collections::BTreeSet;

use super::*;
use crate::support::*;

fn edge(from: &str, to: &str, extra: Value) -> Value {
    with(with(extra, "sourceNodeId", from.into()), "targetNodeId", to.into())
}

fn states(run: &Value) -> String {
    let nodes = run["nodeStates"].as_object().unwrap().iter();
    nodes.map(|(id, state)| format!("{id}:{}", text(&state["status"]))).collect::<Vec<_>>().join(" ")
}

#[tokio::test]
async fn a_bad_workflow_is_refused_naming_the_node() {
    let server = Node::start(&[]).await;
    let reads =
        |from: &str| with(noop("b"), "inputs", json!({"x": {"type": "connection", "nodeId": from, "outputKey": "x"}}));
    let binds = |agent| with(noop("b"), "agent", agent);
    for (nodes, edges, says) in [
        (json!([node("b", "teleport", json!({}))]), json!([]), "core.teleport"),
        (json!([noop("a")]), json!(["a>b"]), "no such node"),
        (json!([noop("after"), noop("b")]), json!(["b>after", "b>b"]), "cycle"),
        (json!([noop("b"), noop("b")]), json!([]), "two nodes"),
        (json!([noop("a"), reads("a")]), json!([]), "no edges lead"),
        (json!([binds(json!({"agentId": "support", "version": "1.0.0", "channel": "stable"}))]), json!([]), "not both"),
        (json!([binds(json!({"agentId": "support", "version": "1.0"}))]), json!([]), "1.10.0"),
        (json!([binds(json!({"agentId": "support@stable"}))]), json!([]), "agentId"),
        (json!([node("b", "approvalGate", json!({"requiredApproval": 2}))]), json!([]), "requiredApprovals"),
        (json!([node("b", "delay", json!({"durationMs": null}))]), json!([]), "durationMs"),
        (json!([node("b", "dispatch", json!({}))]), json!([]), "from a supervisor"),
        (
            json!([noop("a"), noop("b")]),
            json!([edge("a", "b", json!({"condition": {"expression": "a ="}}))]),
            "not an expression",
        ),
    ] {
        let answer = server.api.send("PUT", "/host/pinion/workflows/bad", graph(nodes, edges)).await;
        assert_eq!(answer.refused(400, "validation_error", &["node \"b\"", says])["nodeId"], "b");
    }
    server.api.get("/v1/workflows/bad").await.expect(404);

    server.api.put_workflow("early", graph(json!([calls("b", "support")]), json!([]))).await;
    let details = server.api.post("/v1/runs", json!({"workflowId": "early"})).await.refused(
        400,
        "validation_error",
        &["node \"b\"", "support"],
    );
    assert_eq!(details["reason"], "no_active_deployment");
    assert_eq!(server.api.get("/v1/runs").await.expect(200), json!({"runs": []}));
}

#[tokio::test]
async fn branches_run_in_parallel_and_data_flows_along_edges() {
    let (server, agent) = (Node::start(&[]).await, Agent::echo().await);
    let api = &server.api;
    api.deploy("support", "1.0.0", 100, Some(&agent.url)).await;
    let left = with(
        calls("left", "support"),
        "inputs",
        json!({"n": {"type": "variable", "variableName": "n"}, "fixed": {"type": "static", "value": [1]}}),
    );
    let inputs = json!({"v": {"type": "connection", "nodeId": "left", "outputKey": "input"}, "big": {"type": "expression", "expression": "nodes.left.input.n > 5"}});
    let nodes = json!([left, calls("right", "support"), with(node("join", "identity", json!({})), "inputs", inputs)]);
    let variables = json!([{"name": "n", "type": "number", "required": true}, {"name": "token", "type": "string", "defaultValue": "hush", "sensitive": true}]);
    let edges =
        json!(["left>join", edge("right", "join", json!({"sourceOutput": "version", "targetInput": "served"}))]);
    api.put_workflow("fan", with(graph(nodes, edges), "variables", variables)).await;
    api.post("/v1/runs", json!({"workflowId": "fan"})).await.refused(
        400,
        "validation_error",
        &["inputs.n", "required"],
    );
    api.post("/v1/runs", json!({"workflowId": "fan", "inputs": {"n": "7"}})).await.refused(
        400,
        "validation_error",
        &["inputs.n", "number"],
    );

    agent.hold();
    let run = api.start("fan", json!({"n": 7})).await;
    assert!(agent.has_had(2).await.iter().any(|call| call.body["input"] == json!({"n": 7, "token": "hush"})));
    // The open run keeps the definition that it began with.
    api.put_workflow("fan", graph(json!([noop("other")]), json!([]))).await;
    agent.release();
    let events = api.log_at(&run, "completed").await;
    assert_eq!(
        of_type(&events, "run.completed")[0]["outputs"],
        json!({"v": {"n": 7, "fixed": [1]}, "big": true, "served": "1.0.0"})
    );
    assert_eq!(api.run(&run).await["variables"], json!({"n": 7, "token": "[REDACTED]"}));
}

#[tokio::test]
async fn conditions_and_trigger_rules_choose_what_runs() {
    let server = Node::start(&[]).await;
    let api = &server.api;
    let source = with(node("a", "identity", json!({})), "inputs", json!({"tier": {"type": "static", "value": "gold"}}));
    let when =
        |to, kind, right| edge("a", to, json!({"condition": {"type": kind, "left": "output.tier", "right": right}}));
    let nodes = json!([
        source,
        noop("eq"),
        noop("ne"),
        noop("has"),
        noop("like"),
        noop("next"),
        with(noop("off"), "disabled", true.into()),
        noop("past")
    ]);
    let edges = json!([
        when("eq", "equals", "gold"),
        when("ne", "notEquals", "gold"),
        when("has", "contains", "ol"),
        when("like", "regex", "^s"),
        "ne>next",
        "eq>off",
        "off>past"
    ]);
    api.put_workflow("choose", graph(nodes, edges)).await;
    let run = api.reaches(&api.start("choose", json!({})).await, "completed").await;
    assert_eq!(
        states(&run),
        "a:completed eq:completed has:completed like:skipped ne:skipped next:skipped off:skipped past:completed"
    );

    for (rule, status, last) in [
        ("all_success", "failed", ""),
        ("none_failed", "failed", ""),
        ("any_success", "completed", " z:completed"),
        ("all_complete", "completed", " z:completed"),
        ("any_failed", "completed", " z:completed"),
    ] {
        let edges = json!([edge("a", "z", json!({"triggerRule": rule})), "b>z"]);
        api.put_workflow("rule", graph(json!([noop("a"), node("b", "fail", json!({})), noop("z")]), edges)).await;
        assert_eq!(
            states(&api.reaches(&api.start("rule", json!({})).await, status).await),
            format!("a:completed b:failed{last}"),
            "{rule}"
        );
    }
    let only_failure = json!([edge("b", "z", json!({"triggerRule": "any_success"}))]);
    api.put_workflow("rule", graph(json!([node("b", "fail", json!({"code": "broken"})), noop("z")]), only_failure))
        .await;
    assert_eq!(api.reaches(&api.start("rule", json!({})).await, "failed").await["error"]["code"], "broken");
}

#[tokio::test]
async fn retries_timeouts_and_caps_end_a_run_visibly() {
    let (server, stuck) = (Node::start(&[]).await, Agent::echo().await);
    let api = &server.api;
    stuck.hold();
    api.deploy("stuck", "1.0.0", 100, Some(&stuck.url)).await;
    let impatient = with(calls("a", "stuck"), "settings", json!({"timeout": 100, "maxRetries": 1, "retryDelayMs": 1}));
    api.put_workflow("node-limit", graph(json!([impatient, gate("beside")]), json!([]))).await;
    let events = api.log_at(&api.start("node-limit", json!({})).await, "failed").await;
    assert!(
        types(&events).ends_with(
            &["node.retried", "agent.invocation.completed", "node.failed", "node.cancelled", "run.failed"]
                .map(String::from)
        )
    );
    assert_eq!(of_type(&events, "node.failed")[0]["attempts"], 2);
    until("the calls are dropped", async || (stuck.waiting() == 0).then_some(())).await;

    api.put_workflow("run-limit", with(graph(json!([gate("a")]), json!([])), "settings", json!({"timeout": 50}))).await;
    assert_eq!(api.reaches(&api.start("run-limit", json!({})).await, "failed").await["error"]["code"], "run_timeout");

    // Each node doubles what it was given.
    let doubling = (0..60).map(|n| {
        let port = if n == 0 {
            json!({"type": "static", "value": "x".repeat(1 << 20)})
        } else {
            json!({"type": "connection", "nodeId": format!("n{}", n - 1), "outputKey": "output"})
        };
        with(node(&format!("n{n}"), "identity", json!({})), "inputs", json!({"a": port, "b": port}))
    });
    api.put_workflow("bomb", graph(doubling.collect(), (1..60).map(|n| format!("n{}>n{n}", n - 1)).collect())).await;
    assert_eq!(api.reaches(&api.start("bomb", json!({})).await, "failed").await["error"]["code"], "payload_too_large");

    api.put_workflow(
        "long",
        graph(
            (0..1_000).map(|n| noop(&format!("n{n}"))).collect(),
            (1..1_000).map(|n| format!("n{}>n{n}", n - 1)).collect(),
        ),
    )
    .await;
    assert_eq!(api.log_at(&api.start("long", json!({})).await, "completed").await.len(), 2_002);
    let capped = api
        .post("/v1/runs", json!({"workflowId": "long", "configurable": {"recursionLimit": 3, "model": null}}))
        .await
        .expect(201);
    let events = api.log_at(&text(&capped["runId"]), "failed").await;
    assert_eq!(*of_type(&events, "cap.breached")[0], json!({"kind": "node-executions", "limit": 3, "observed": 4}));
}

#[tokio::test]
async fn a_run_killed_at_each_step_finishes_once_on_its_pins() {
    let (mut server, agent) = (Node::start(&[]).await, Agent::echo().await);
    let api = server.api.clone();
    api.deploy("support", "1.0.0", 100, Some(&agent.url)).await;
    api.put_workflow("inner", graph(json!([calls("third", "support")]), json!([]))).await;
    let nodes = json!([
        calls("first", "support"),
        node("nap", "delay", json!({"durationMs": 400})),
        gate("gate"),
        calls("second", "support"),
        node("child", "subWorkflow", json!({"workflowId": "inner"}))
    ]);
    api.put_workflow("outer", graph(nodes, json!(["first>nap", "nap>gate", "gate>second", "second>child"]))).await;
    agent.hold();
    let run = api.start("outer", json!({})).await;
    api.deploy("support", "2.0.0", 100, Some(&agent.url)).await;
    api.transition("support", "1.0.0", "deprecate").await.expect(200);

    let mut calls_so_far = 0;
    for step in ["first", "nap", "gate", "second", "child"] {
        until(step, async || {
            let state = api.run(&run).await["nodeStates"].take();
            state.get(step).map(drop)
        })
        .await;
        let calls_agent = matches!(step, "first" | "second" | "child");
        agent.has_had(calls_so_far + usize::from(calls_agent)).await;
        server.crash_and_restart().await;
        if calls_agent {
            calls_so_far += 2;
            agent.has_had(calls_so_far).await;
            agent.allow(calls_so_far);
        } else if step == "gate" {
            api.resolve(&run, "gate", accept()).await.expect(200);
        }
    }
    api.reaches(&run, "completed").await;
    server.crash_and_restart().await;
    let events = api.events(&run).await;
    assert_eq!(
        [
            of_type(&events, "node.started").len(),
            of_type(&events, "node.completed").len(),
            of_type(&events, "run.completed").len()
        ],
        [5, 5, 1]
    );
    let calls = agent.calls();
    assert!(calls.len() == 6 && calls.iter().all(|call| call.body["version"] == "1.0.0"));
    assert_eq!(calls.iter().map(|call| call.header("idempotency-key")).collect::<BTreeSet<_>>().len(), 3);
}

#[tokio::test]
async fn a_pause_starts_no_new_node_and_an_immediate_one_drops_the_call() {
    let (server, agent) = (Node::start(&[]).await, Agent::echo().await);
    let api = &server.api;
    api.deploy("support", "1.0.0", 100, Some(&agent.url)).await;
    api.put_workflow("two", graph(json!([calls("a", "support"), calls("b", "support")]), json!(["a>b"]))).await;
    agent.hold();
    let run = api.start("two", json!({})).await;
    let steer = async |verb: &str, body| api.post(&format!("/v1/runs/{run}:{verb}"), body).await;
    assert_eq!(steer("resume", json!({})).await.refused(409, "run_state_conflict", &[])["runStatus"], "running");
    agent.has_had(1).await;
    assert_eq!(steer("pause", json!({})).await.expect(202)["status"], "paused");
    agent.allow(1);
    until("the running node has drained", async || (states(&api.run(&run).await) == "a:completed").then_some(())).await;

    steer("resume", json!({})).await.expect(202);
    agent.has_had(2).await;
    steer("pause", json!({"drainPolicy": "immediate"})).await.expect(202);
    until("the call is dropped", async || (agent.waiting() == 0).then_some(())).await;
    agent.release();
    steer("resume", json!({})).await.expect(202);
    api.reaches(&run, "completed").await;
    let calls = agent.calls();
    assert_eq!(calls[1].header("idempotency-key"), calls[2].header("idempotency-key"));
    steer("pause", json!({})).await.refused(409, "run_terminal", &[]);
    let effects = items(&api.get(&format!("/v1/runs/{run}/effects")).await.expect(200)["effects"]);
    assert_eq!(
        effects.iter().map(|effect| (text(&effect["invocationId"]), text(&effect["state"]))).collect::<Vec<_>>(),
        [0, 1].map(|n| (calls[n].header("idempotency-key").to_owned(), "completed".to_owned()))
    );
}

#[tokio::test]
async fn runs_are_listed_by_filter_and_page_and_cancelled_in_bulk() {
    let server = Node::start(&[]).await;
    let api = &server.api;
    api.deploy("support", "1.0.0", 100, None).await;
    api.put_workflow("waits", graph(json!([gate("gate")]), json!([]))).await;
    api.put_workflow("ends", graph(json!([calls("a", "support")]), json!([]))).await;
    let (mut waiting, mut ended) = (Vec::new(), Vec::new());
    for n in 0..5 {
        waiting.insert(0, api.start("waits", json!({})).await);
        ended.insert(0, api.start("ends", json!({})).await);
        api.pins("support", &n.to_string(), 2).await;
    }
    let list = async |query: &str| {
        let (mut ids, mut cursor) = (Vec::new(), String::new());
        loop {
            let page = api.get(&format!("/v1/runs?limit=2&cursor={cursor}&{query}")).await.expect(200);
            ids.extend(items(&page["runs"]).iter().map(|run| text(&run["runId"])));
            let Some(next) = page.get("nextCursor") else { return ids };
            cursor = text(next);
        }
    };
    assert_eq!(list("workflowId=ends").await, ended);
    assert_eq!(list("status=waiting-approval").await, waiting);
    assert_eq!(list("agentId=support&version=1.0.0&status=completed").await, ended);
    assert_eq!(
        [list("workflowId=pinion-pin").await.len(), list("agentId=support").await.len(), list("").await.len()],
        [10, 15, 23]
    );
    api.get("/v1/runs?cursor=made-up").await.refused(400, "validation_error", &["cursor"]);

    let results = api
        .post("/v1/runs:bulk-cancel", json!({"runIds": [waiting[0], "nobody", ended[0], waiting[1]]}))
        .await
        .expect(200)["results"]
        .take();
    assert_eq!(
        items(&results)
            .iter()
            .map(|result| result.get("status").unwrap_or(&result["error"]["error"]))
            .collect::<Vec<_>>(),
        ["cancelled", "not_found", "completed", "cancelled"]
    );
    assert_eq!(list("status=waiting-approval").await, waiting[2..]);

    let (exclusive, scoped) = (api.with("x-dedup", "enforce"), json!({"workflowId": "waits", "scopeId": "order-1"}));
    let first = text(&exclusive.post("/v1/runs", scoped.clone()).await.expect(201)["runId"]);
    assert_eq!(
        exclusive.post("/v1/runs", scoped.clone()).await.refused(409, "run_already_active", &[])["activeRunId"],
        first
    );
    api.send("POST", &format!("/v1/runs/{first}/cancel"), "").await.expect(200);
    exclusive.post("/v1/runs", scoped).await.expect(201);
}

#[tokio::test]
async fn a_workflow_cannot_multiply_the_work_of_one_large_input() {
    let server = Node::start(&[]).await;
    let api = &server.api;
    api.put_workflow("idle", graph(json!([noop("a")]), json!([]))).await;
    let reads = json!({"x": {"type": "variable", "variableName": "x"}});
    let children = (0..500)
        .map(|n| with(node(&format!("n{n}"), "subWorkflow", json!({"workflowId": "idle"})), "inputs", reads.clone()));
    let compares = edge("a", "b", json!({"condition": {"type": "equals", "left": "variables.x", "right": ""}}));
    for definition in
        [graph(children.collect(), json!([])), graph(json!([noop("a"), noop("b")]), vec![compares; 500].into())]
    {
        api.put_workflow("heavy", definition).await;
        let run = api.start("heavy", json!({"x": "a".repeat(1 << 20)})).await;
        assert_eq!(api.reaches(&run, "failed").await["error"]["code"], "payload_too_large");
    }
}
