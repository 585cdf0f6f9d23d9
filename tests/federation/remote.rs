//! Child runs and tasks on another Pinion.

use super::*;

#[tokio::test]
async fn a_sub_workflow_runs_on_a_remote_host() {
    let (mut home, away) = tokio::join!(Node::start(&["--host-id", "home"]), Node::start(&["--host-id", "away"]));
    let (api, there) = (home.api.clone(), &away.api);
    let nodes = json!([
        {"id": "gate", "typeId": "core.approvalGate"},
        {"id": "echo", "typeId": "core.identity", "inputs": {"out": {"type": "variable", "variableName": "in"}}},
    ]);
    there.put_workflow("review", graph(nodes, json!(["gate>echo"]))).await;
    api.trust("away", there, "admin").await;
    api.put_remote("away", json!({"url": there.url, "credentialRef": "away"})).await;
    let config = json!({"host": "away", "workflowId": "review", "inputMapping": {"in": "text"}, "outputMapping": {"result": "out"}});
    api.put_node("outer", json!({"typeId": "core.subWorkflow", "config": config})).await;
    let begin = async |earlier: usize| {
        let run = api.start("outer", json!({"text": "hello"})).await;
        (
            run,
            until("the child exists", async || Some(there.runs_of("review").await).filter(|runs| runs.len() > earlier))
                .await
                .remove(0),
        )
    };

    let (run, child) = begin(0).await;
    home.crash_and_restart().await;
    there.resolve(&child, "gate", json!({"action": "accept"})).await.expect(200);
    assert_eq!(api.reaches(&run, "completed").await["variables"]["result"], "hello");
    let done = api.events(&run).await.into_iter().find(|event| event["type"] == "node.completed").unwrap();
    assert_eq!(
        done["payload"]["outputs"],
        json!({"childRunId": child, "childStatus": "completed", "childHost": "away"})
    );
    assert_eq!(
        (&done["causationId"], &done["payload"]["causationHostId"]),
        (&there.events(&child).await.last().unwrap()["eventId"], &json!("away"))
    );
    let parent = there.get(&format!("/v1/runs/{child}/ancestry")).await.expect(200)["parent"].clone();
    assert_eq!([&parent["runId"], &parent["hostId"], &parent["cause"]], [&run, "home", "core.subWorkflow"]);
    api.reaches(&api.fork(&run, "replay", 0).await, "completed").await;
    assert_eq!(there.runs_of("review").await.len(), 1);

    let (run, child) = begin(1).await;
    there.resolve(&child, "gate", json!({"action": "reject"})).await.expect(200);
    assert_eq!(api.reaches(&run, "failed").await["error"]["details"]["remoteCode"], "approval_rejected");

    let (run, child) = begin(2).await;
    api.post(&format!("/v1/runs/{run}/cancel"), json!({})).await.expect(200);
    there.reaches(&child, "cancelled").await;
}

#[tokio::test]
async fn a_peers_question_is_asked_here_and_its_approval_is_awaited() {
    let (home, away) = tokio::join!(Node::start(&[]), Node::start(&[]));
    let (api, there) = (&home.api, &away.api);
    let nodes = json!([
        {"id": "ask", "typeId": "core.clarificationGate", "config": {"questions": [{"id": "colour", "question": "Which colour?"}]}},
        {"id": "gate", "typeId": "core.approvalGate"},
        {"id": "echo", "typeId": "core.identity", "inputs": {"colour": {"type": "expression", "expression": "nodes.ask.answers.colour"}}},
    ]);
    there.put_workflow("paint", graph(nodes, json!(["ask>gate", "gate>echo"]))).await;
    api.trust("away", there, "runner").await;
    api.put_remote(
        "a2a",
        json!({"url": format!("{}/.well-known/agent-card.json", there.url), "credentialRef": "away"}),
    )
    .await;
    api.put_node("outer", json!({"typeId": "core.a2a.invoke", "config": {"skill": "paint"}})).await;

    let run = api.start("outer", json!({})).await;
    let asks = async |part: &str| {
        until(part, async || {
            api.get(&format!("/host/pinion/runs/{run}/interrupts")).await.text.contains(part).then_some(())
        })
        .await;
        assert_eq!(api.run(&run).await["status"], "waiting-input");
    };
    asks("Which colour?").await;
    api.resolve(&run, "only", json!({"answers": {"answer": "blue"}})).await.expect(200);
    asks("waits for an approver").await;
    there.resolve(&there.only_run_of("paint").await, "gate", json!({"action": "accept"})).await.expect(200);
    let events = api.log_at(&run, "completed").await;
    assert_eq!(of_type(&events, "run.completed")[0]["outputs"], json!({"colour": "blue"}));
    assert_eq!(types(&api.log_at(&api.fork(&run, "replay", 0).await, "completed").await), types(&events));
}
