use std::collections::BTreeSet;

use super::*;
use crate::support::*;

fn child(id: &str, workflow: &str) -> Value {
    node(id, "subWorkflow", json!({"workflowId": workflow}))
}

fn supervised(supervisor: Value, dispatch: Value) -> Value {
    graph(
        json!([supervisor, node("dispatch", "dispatch", dispatch), noop("after")]),
        json!(["boss>dispatch", "dispatch>boss", "dispatch>after"]),
    )
}

#[tokio::test]
async fn a_family_of_runs_gets_one_version_from_each_channel() {
    let (server, agent) = (Node::start(&[]).await, Agent::echo().await);
    let api = &server.api;
    api.deploy("support", "1.0.0", 100, Some(&agent.url)).await;
    api.deploy("support", "2.0.0", 100, Some(&agent.url)).await;
    api.put_workflow("leaf", graph(json!([calls("a", "support"), calls("b", "support")]), json!([]))).await;
    api.put_workflow(
        "pins-itself",
        graph(json!([gate("gate"), child("c", "leaf"), calls("own", "support")]), json!(["gate>c", "c>own"])),
    )
    .await;
    api.put_workflow(
        "siblings",
        graph(
            json!([child("first", "leaf"), gate("gate"), child("second", "leaf")]),
            json!(["first>gate", "gate>second"]),
        ),
    )
    .await;
    let runs = [api.start("pins-itself", json!({})).await, api.start("siblings", json!({})).await];
    api.reaches(&runs[1], "waiting-approval").await;
    api.transition("support", "2.0.0", "rollback").await.expect(200);
    for run in &runs {
        api.resolve(run, "gate", accept()).await.expect(200);
        api.reaches(run, "completed").await;
    }
    let calls = agent.calls();
    assert!(calls.len() == 7 && calls.iter().all(|call| call.body["version"] == "2.0.0"));

    let leaf = text(&calls[0].body["runId"]);
    let ancestry = api.get(&format!("/v1/runs/{leaf}/ancestry")).await.expect(200);
    assert_eq!(
        ancestry["parent"],
        json!({"runId": runs[1], "hostId": ancestry["hostId"], "cause": "core.subWorkflow"})
    );
}

#[tokio::test]
async fn endless_recursion_ends_at_a_cap() {
    let server = Node::start(&[]).await;
    let api = &server.api;
    api.put_workflow("deep", graph(json!([child("again", "deep")]), json!([]))).await;
    assert_eq!(
        api.reaches(&api.start("deep", json!({})).await, "failed").await["error"]["code"],
        "recursion_limit_exceeded"
    );
    assert_eq!(items(&api.get("/v1/runs?status=failed").await.expect(200)["runs"]).len(), 17);

    // Wide as well as deep, and deaf to failure: only the cap on a whole family can end this one.
    let stubborn = |id| node(id, "subWorkflow", json!({"workflowId": "wide", "onChildFailure": "absorb"}));
    api.put_workflow("wide", graph(json!([stubborn("a"), stubborn("b"), stubborn("c")]), json!([]))).await;
    let run = api.start("wide", json!({})).await;
    api.deploy("support", "1.0.0", 100, None).await;
    assert_eq!(api.reaches(&run, "completed").await["nodeStates"].as_object().unwrap().len(), 3);
}

#[tokio::test]
async fn a_real_agent_supervises_and_is_told_how_its_workers_did() {
    let server = Node::start(&[]).await;
    let api = &server.api;
    let decisions = [
        json!({"kind": "next-worker", "nextWorkerIds": ["works", "breaks", "missing"]}),
        json!({"decision": {"kind": "ask-user", "prompt": "Go on?"}}),
        json!({"kind": "terminate", "confidence": 0.2}),
    ];
    let boss =
        Agent::answering(move |turn, _| (200, decisions.get(turn).map_or("\"nonsense\"".to_owned(), Value::to_string)))
            .await;
    api.deploy("planner", "1.0.0", 100, Some(&boss.url)).await;
    let passes_on = with(
        node("a", "identity", json!({})),
        "inputs",
        json!({"result": {"type": "variable", "variableName": "task"}}),
    );
    api.put_workflow("works", graph(json!([passes_on]), json!([]))).await;
    api.put_workflow("breaks", graph(json!([node("a", "fail", json!({}))]), json!([]))).await;
    let supervisor = with(node("boss", "orchestrator.supervisor", json!({})), "agent", json!({"agentId": "planner"}));
    api.put_workflow(
        "loop",
        supervised(supervisor, json!({"inputMapping": {"task": "goal"}, "outputMapping": {"found": "result"}})),
    )
    .await;

    let run = api.start("loop", json!({"goal": 42})).await;
    api.reaches(&run, "waiting-input").await;
    let told = boss.calls()[1].body["input"].clone();
    assert_eq!(
        items(&told["previous"]["workers"]).iter().map(|worker| &worker["status"]).collect::<Vec<_>>(),
        ["completed", "failed", "failed"]
    );
    assert_eq!(told["variables"], json!({"goal": 42, "found": 42}));
    api.resolve(&run, "dispatch", json!({"answers": {"answer": "no"}})).await.expect(200);

    assert_eq!(api.reaches(&run, "waiting-approval").await["nodeStates"].get("after"), None);
    assert_eq!(boss.calls()[2].body["input"]["previous"], json!({"answers": {"answer": "no"}}));
    api.resolve(&run, "boss", accept()).await.expect(200);
    let events = api.log_at(&run, "completed").await;
    let phases: Vec<_> = of_type(&events, "core.workflowChain.event").iter().map(|link| text(&link["phase"])).collect();
    let wanted = "dispatch.began dispatch.succeeded child.completed output.harvested dispatch.began dispatch.succeeded child.failed dispatch.began dispatch.failed";
    assert_eq!(phases.join(" "), wanted);
    assert_eq!(
        events.iter().filter(|event| event["type"] == "node.completed" && event["nodeId"] == "after").count(),
        1
    );
    assert_eq!(
        boss.calls().iter().map(|call| call.header("idempotency-key").to_owned()).collect::<BTreeSet<_>>().len(),
        3
    );
    assert_eq!(shape(&api.log_at(&api.fork(&run, "replay", 0).await, "completed").await), shape(&events));

    assert_eq!(api.reaches(&api.start("loop", json!({})).await, "failed").await["error"]["code"], "invalid_decision");
}

#[tokio::test]
async fn a_supervisor_that_never_stops_is_stopped() {
    let server = Node::start(&[]).await;
    let script = vec![json!({"kind": "next-worker", "nextWorkerIds": ["idle"]}); 10];
    server.api.put_workflow("idle", graph(json!([noop("a")]), json!([]))).await;
    server
        .api
        .put_workflow(
            "loop",
            supervised(
                node("boss", "orchestrator.supervisor", json!({"mockDecisions": script})),
                json!({"iterationCap": 3}),
            ),
        )
        .await;
    let events = server.api.log_at(&server.api.start("loop", json!({})).await, "failed").await;
    assert_eq!(
        (of_type(&events, "node.dispatched").len(), &of_type(&events, "run.failed")[0]["error"]["code"]),
        (3, &json!("loop_limit_exceeded"))
    );
}
