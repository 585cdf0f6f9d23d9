use super::*;
use crate::support::*;

async fn waiting_on(api: &Api, only_node: Value, status: &str) -> String {
    api.put_workflow("waits", graph(json!([only_node]), json!([]))).await;
    let run = api.start("waits", json!({})).await;
    assert_eq!(api.reaches(&run, status).await["currentNodeId"], "gate");
    run
}

#[tokio::test]
async fn an_old_version_is_not_shut_down_under_its_runs() {
    let (server, agent) = (Node::start(&[]).await, Agent::echo().await);
    let api = &server.api;
    api.deploy("support", "1.0.0", 100, Some(&agent.url)).await;
    api.put_workflow("review", graph(json!([gate("gate"), calls("a", "support")]), json!(["gate>a"]))).await;
    let old = api.start("review", json!({})).await;
    api.deploy("support", "2.0.0", 100, Some(&agent.url)).await;
    api.transition("support", "1.0.0", "deprecate").await.expect(200);
    for (run, version) in [(old, "1.0.0"), (api.start("review", json!({})).await, "2.0.0")] {
        api.resolve(&run, "gate", accept()).await.expect(200);
        assert_eq!(of_type(&api.log_at(&run, "completed").await, "run.completed")[0]["outputs"]["version"], version);
    }
}

#[tokio::test]
async fn only_listed_approvers_count_and_each_only_once() {
    let server = Node::start(&[]).await;
    let api = &server.api;
    let (ann, bo) = (api.key_for("default", "ann", "approver").await, api.key_for("default", "bo", "approver").await);
    let listed = node("gate", "approvalGate", json!({"requiredApprovals": 2, "approversList": ["ann", "bo"]}));
    let run = waiting_on(api, listed.clone(), "waiting-approval").await;
    api.resolve(&run, "gate", accept()).await.refused(403, "forbidden", &["approversList"]);
    ann.resolve(&run, "gate", json!({"action": "timeout"})).await.refused(400, "validation_error", &["accept"]);
    assert_eq!(ann.resolve(&run, "gate", accept()).await.expect(200)["status"], "waiting-approval");
    ann.resolve(&run, "gate", json!({"action": "accept", "voter": "bo"})).await.refused(
        409,
        "interrupt_already_resolved",
        &["voted"],
    );
    assert_eq!(
        bo.resolve(&run, "gate", json!({"action": "accept", "decidedBy": "ceo"})).await.expect(200)["status"],
        "completed"
    );
    bo.resolve(&run, "gate", accept()).await.expect(409);
    let events = api.events(&run).await;
    assert_eq!(
        of_type(&events, "approval.received").iter().map(|vote| &vote["decidedBy"]).collect::<Vec<_>>(),
        ["ann", "bo"]
    );

    let vetoed = waiting_on(api, listed, "waiting-approval").await;
    bo.resolve(&vetoed, "gate", json!({"action": "reject"})).await.expect(200);
    assert_eq!(api.run(&vetoed).await["error"]["code"], "approval_rejected");
}

#[tokio::test]
async fn answers_and_outside_events_become_the_nodes_outputs() {
    let server = Node::start(&[]).await;
    let api = &server.api;
    let outputs = async |run: &str| of_type(&api.log_at(run, "completed").await, "run.completed")[0]["outputs"].clone();
    let question = node("gate", "clarificationGate", json!({"questions": [{"id": "q", "question": "Which?"}]}));
    for answers in [json!({"q": "blue"}), json!([{"id": "q", "answer": "blue"}])] {
        let run = waiting_on(api, question.clone(), "waiting-input").await;
        api.resolve(&run, "gate", json!({"answers": {"other": 1}})).await.refused(400, "validation_error", &["\"q\""]);
        api.resolve(&run, "gate", json!({"answers": answers})).await.expect(200);
        assert_eq!(outputs(&run).await, json!({"answers": {"q": "blue"}}));
    }
    let paid = json!({"kind": "external-event", "data": {"eventType": "paid", "correlation": {"order": 7}}});
    let run = waiting_on(api, node("gate", "interrupt", paid.clone()), "waiting-external").await;
    api.resolve(&run, "gate", json!({"eventPayload": 12})).await.expect(200);
    assert_eq!(outputs(&run).await, json!({"eventPayload": 12}));

    let cancelled = waiting_on(api, node("gate", "interrupt", paid), "waiting-external").await;
    api.post(&format!("/v1/runs/{cancelled}/cancel"), json!({})).await.expect(200);
    api.resolve(&cancelled, "gate", json!({})).await.refused(422, "interrupt_cancelled", &[]);

    api.put_workflow("lapses", graph(json!([node("gate", "approvalGate", json!({"timeoutMs": 30}))]), json!([]))).await;
    let events = api.log_at(&api.start("lapses", json!({})).await, "failed").await;
    assert_eq!(of_type(&events, "interrupt.resolved")[0]["action"], "timeout");
}

#[tokio::test]
async fn a_token_answers_one_interrupt_once_on_any_node_and_dies_with_its_key() {
    let cluster = Cluster::start(2, &[]).await;
    let (api, stranger) = (cluster.api(0), cluster.api(1).with_key(""));
    let link = async |api: &Api, run: &str| {
        let open = api.get(&format!("/host/pinion/runs/{run}/interrupts")).await.expect(200);
        open["interrupts"][0]["token"].as_str().map(|token| format!("/v1/interrupts/{token}"))
    };
    let (run, body) = (waiting_on(&api, gate("gate"), "waiting-approval").await, json!({"resumeValue": accept()}));
    assert_eq!(link(&api.key_for("default", "v", "viewer").await, &run).await, None);

    let created = api.post("/host/pinion/keys", json!({"principal": "gone", "roles": ["approver"]})).await.expect(201);
    let orphan = link(&api.with_key(&text(&created["key"])), &run).await.unwrap();
    api.send("DELETE", &format!("/host/pinion/keys/{}", text(&created["keyId"])), "").await.expect(204);
    stranger.post(&orphan, body.clone()).await.expect(401);

    let link = link(&api, &run).await.unwrap();
    assert_eq!(stranger.get(&link).await.expect(200)["data"]["actions"], json!(["accept", "reject"]));
    stranger.post(&format!("{link}x"), body.clone()).await.refused(401, "interrupt_token_invalid", &[]);
    assert_eq!(stranger.post(&link, body.clone()).await.expect(200)["status"], "completed");
    stranger.post(&link, body).await.refused(409, "interrupt_already_resolved", &[]);
    stranger.get(&link).await.expect(409);
}
