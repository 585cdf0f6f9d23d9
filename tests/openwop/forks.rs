use super::*;
use crate::support::*;

/// A finished run that called an agent, had a child, was approved, and called the agent again.
async fn finished(api: &Api, agent: &Agent) -> (String, Vec<Value>) {
    api.deploy("support", "1.0.0", 100, Some(&agent.url)).await;
    api.deploy("support", "2.0.0", 100, Some(&agent.url)).await;
    api.put_workflow("inner", graph(json!([noop("a")]), json!([]))).await;
    let nodes = json!([
        calls("first", "support"),
        node("child", "subWorkflow", json!({"workflowId": "inner"})),
        gate("gate"),
        calls("last", "support")
    ]);
    api.put_workflow("outer", graph(nodes, json!(["first>child", "child>gate", "gate>last"]))).await;
    let run = api.start("outer", json!({"n": 1})).await;
    api.reaches(&run, "waiting-approval").await;
    api.resolve(&run, "gate", accept()).await.expect(200);
    let events = api.log_at(&run, "completed").await;
    (run, events)
}

fn place(events: &[Value], kind: &str, node: &str) -> u64 {
    events.iter().position(|event| event["type"] == kind && event["nodeId"] == node).unwrap() as u64
}

async fn children(api: &Api) -> usize {
    items(&api.get("/v1/runs?workflowId=inner").await.expect(200)["runs"]).len()
}

#[tokio::test]
async fn a_replay_from_anywhere_uses_the_recorded_child_answers_and_pins() {
    let (server, agent) = (Node::start(&[]).await, Agent::echo().await);
    let api = &server.api;
    let (run, events) = finished(api, &agent).await;
    api.transition("support", "2.0.0", "rollback").await.expect(200);
    let mut source = run.clone();
    for from in [0, place(&events, "node.completed", "child") + 1, events.len() as u64] {
        source = api.fork(&source, "replay", from).await;
        assert_eq!(shape(&api.log_at(&source, "completed").await), shape(&events));
    }
    assert_eq!((agent.calls().len(), children(api).await), (2, 1));
    assert_eq!(api.get(&format!("/v1/runs/{source}/effects")).await.expect(200)["effects"], json!([]));
    assert_eq!(api.get(&format!("/v1/runs/{source}/ancestry")).await.expect(200)["parent"], Value::Null);

    let open = api.start("outer", json!({})).await;
    api.reaches(&open, "waiting-approval").await;
    assert_eq!(
        api.reaches(&api.fork(&open, "replay", 0).await, "failed").await["error"]["code"],
        "replay_source_missing"
    );
    assert_eq!(api.run(&open).await["status"], "waiting-approval");
}

#[tokio::test]
async fn a_branch_keeps_the_history_and_the_pins_and_does_the_rest_again() {
    let (server, agent) = (Node::start(&[]).await, Agent::echo().await);
    let api = &server.api;
    let (run, events) = finished(api, &agent).await;
    api.deploy("support", "3.0.0", 100, Some(&agent.url)).await;

    for from in 0..events.len() as u64 {
        let (calls_before, children_before) = (agent.calls().len(), children(api).await);
        let body = json!({"mode": "branch", "fromSeq": from, "runOptionsOverlay": {"tags": ["again"]}});
        let branch = text(&api.post(&format!("/v1/runs/{run}:fork"), body).await.expect(201)["runId"]);
        if from <= place(&events, "approval.received", "gate") {
            api.reaches(&branch, "waiting-approval").await;
            api.resolve(&branch, "gate", accept()).await.expect(200);
        }
        let theirs = api.log_at(&branch, "completed").await;
        assert_eq!(
            (shape(&theirs[..from as usize]), types(&theirs)),
            (shape(&events[..from as usize]), types(&events)),
            "from {from}"
        );
        assert_eq!(api.run(&branch).await["tags"], json!(["again"]));

        let redone = ["first", "last"].iter().filter(|node| from <= place(&events, "agent.decided", node)).count();
        let calls = agent.calls().split_off(calls_before);
        assert_eq!(calls.len(), redone, "from {from}");
        assert!(
            calls
                .iter()
                .all(|call| call.body["version"] == "2.0.0" && call.header("idempotency-key").starts_with(&branch))
        );
        assert_eq!(
            items(&api.get(&format!("/v1/runs/{branch}/effects")).await.expect(200)["effects"]).len(),
            redone,
            "from {from}"
        );
        assert_eq!(
            children(api).await - children_before,
            usize::from(from <= place(&events, "node.completed", "child")),
            "from {from}"
        );
        assert_eq!(
            shape(&api.log_at(&api.fork(&branch, "replay", 0).await, "completed").await),
            shape(&theirs),
            "from {from}"
        );
    }

    api.transition("support", "2.0.0", "pause").await.expect(200);
    api.post(&format!("/v1/runs/{run}:fork"), json!({"mode": "branch", "fromSeq": 1})).await.refused(
        409,
        "deployment_state_conflict",
        &["2.0.0", "paused"],
    );
    api.fork(&run, "branch", events.len() as u64 - 1).await;
    assert_eq!(api.events(&run).await, events);
}

#[tokio::test]
async fn forks_within_a_family_leave_it_alone_and_keep_its_pins() {
    let (server, agent) = (Node::start(&[]).await, Agent::echo().await);
    let api = &server.api;
    api.deploy("support", "1.0.0", 100, Some(&agent.url)).await;
    api.put_workflow("leaf", graph(json!([calls("a", "support"), gate("gate")]), json!(["a>gate"]))).await;
    for (id, below) in [("inner", "leaf"), ("outer", "inner")] {
        api.put_workflow(id, graph(json!([node("child", "subWorkflow", json!({"workflowId": below}))]), json!([])))
            .await;
    }
    let run = api.start("outer", json!({})).await;
    let leaf = text(&agent.has_had(1).await[0].body["runId"]);
    let inner = text(&api.reaches(&leaf, "waiting-approval").await["parentRunId"]);

    api.reaches(&api.fork(&run, "replay", 0).await, "failed").await;
    assert_eq!(api.run(&leaf).await["status"], "waiting-approval");

    api.deploy("support", "2.0.0", 100, Some(&agent.url)).await;
    api.fork(&inner, "branch", 0).await;
    assert_eq!(agent.has_had(2).await[1].body["version"], "1.0.0");
}
