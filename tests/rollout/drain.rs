use super::*;

#[tokio::test]
async fn an_old_version_is_drained_when_its_last_run_ends_or_times_out() {
    let mut node = Node::start(&["--pin-deadline", "6s"]).await;
    let (api, fleet) = (node.api.clone(), Fleet::new(&node.api));
    let old = async || {
        let old = api.get("/host/pinion/agents/support").await.expect(200)["versions"][0].clone();
        (old["openRuns"].as_u64().unwrap(), old["drained"] == true)
    };
    api.deploy("support", "1.0.0", 100, None).await;
    api.put_workflow(
        "inner",
        graph(json!([{"id": "ask", "typeId": "core.identity", "agent": {"agentId": "support"}}]), json!([])),
    )
    .await;
    let nodes = json!([{"id": "child", "typeId": "core.subWorkflow", "config": {"workflowId": "inner"}}, {"id": "gate", "typeId": "core.approvalGate"}]);
    api.put_workflow("outer", graph(nodes, json!(["child>gate"]))).await;
    assert_eq!(old().await, (0, false));

    // The child has ended, but a later one would inherit its pin.
    let run = api.start("outer", json!({})).await;
    api.reaches(&run, "waiting-approval").await;
    api.deploy("support", NEW, 0, None).await;
    let pins = fleet.pin(5).await;
    fleet.report(&[&pins[..3], &pins[..3]].concat(), |_, _| Some(true)).await;
    assert_eq!(old().await, (3, false));
    api.adjust("support", NEW, 100).await;
    assert_contains(&node.cli("status support").await.ok(), &["1.0.0 is draining"]);

    node.crash_and_restart().await;
    until("the pins time out", async || (old().await == (1, false)).then_some(())).await;
    api.resolve(&run, "gate", json!({"action": "accept"})).await.expect(200);
    assert_eq!(old().await, (0, true));
    assert_contains(&node.cli("status support").await.ok(), &["1.0.0 is drained", "switched off"]);
}
