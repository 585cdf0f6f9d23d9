use super::*;

async fn gated(api: &Api, config: Value, edges: Value) -> String {
    let nodes = json!([{"id": "gate", "typeId": "core.openwop.governance.approvalGate", "config": config}, {"id": "ship", "typeId": "core.noop"}, {"id": "mend", "typeId": "core.noop"}]);
    api.put_workflow("release", graph(nodes, edges)).await;
    api.start("release", json!({})).await
}

fn decision(what: &str) -> Value {
    json!({"decision": what})
}

#[tokio::test]
async fn a_governance_gate_counts_distinct_principals_of_its_role() {
    let node = Node::start(&[]).await;
    let (api, ann, bob) =
        (&node.api, node.api.member("ann", "approver").await, node.api.member("bob", "approver").await);
    let config =
        json!({"requiredRole": "approver", "quorum": 2, "resumeSchema": {"properties": {"reason": {"maxLength": 5}}}});
    let run = gated(api, config, json!(["gate>ship"])).await;
    api.resolve(&run, "gate", decision("granted")).await.expect(403);
    for malformed in [decision("maybe"), json!({"decision": "granted", "reason": "far too long"})] {
        ann.resolve(&run, "gate", malformed).await.refused(400, "INVALID_RESUME_VALUE", &["resumeValue"]);
    }
    assert_eq!(ann.resolve(&run, "gate", decision("granted")).await.expect(200)["status"], "waiting-approval");
    ann.resolve(&run, "gate", decision("granted")).await.expect(409);
    bob.resolve(&run, "gate", decision("granted")).await.expect(200);
    let events = api.log_at(&run, "completed").await;
    assert_eq!(of_type(&events, "interrupt.requested")[0]["data"]["gateId"], "gate");
    assert_eq!(
        of_type(&events, "approval.granted")[1],
        &json!({"gateId": "gate", "principal": "bob", "quorumProgress": {"granted": 2, "required": 2}})
    );
    assert!(
        !types(&api.log_at(&api.fork(&run, "replay", 0).await, "completed").await)
            .contains(&"replay.diverged".to_owned())
    );
}

#[tokio::test]
async fn a_rejection_or_a_timeout_follows_only_edges_with_a_condition() {
    let node = Node::start(&[]).await;
    let api = &node.api;
    let edges = json!(["gate>ship", {"sourceNodeId": "gate", "targetNodeId": "mend", "condition": {"expression": "output.decision == 'rejected'"}}]);
    let rejected = gated(api, json!({"requiredScope": "deploy:promote"}), edges.clone()).await;
    api.resolve(&rejected, "gate", decision("rejected")).await.expect(200);
    for run in [rejected, gated(api, json!({"requiredRole": "admin", "timeoutMs": 20}), edges).await] {
        let states = api.reaches(&run, "completed").await["nodeStates"].clone();
        assert_eq!([&states["ship"]["status"], &states["mend"]["status"]], ["skipped", "completed"]);
    }
    let run = gated(api, json!({"requiredRole": "admin"}), json!(["gate>ship"])).await;
    api.resolve(&run, "gate", decision("rejected")).await.expect(200);
    assert_eq!(api.reaches(&run, "failed").await["error"]["code"], "approval_rejected");
}

#[tokio::test]
async fn an_override_of_a_gate_needs_its_role_and_a_reason_and_is_audited() {
    let node = Node::start(&[]).await;
    let (api, ann) = (&node.api, node.api.member("ann", "approver").await);
    let forced = json!({"decision": "granted", "override": true, "reason": "outage"});
    for (bypasses, status) in [(false, "waiting-approval"), (true, "completed")] {
        let config = json!({"requiredRole": "approver", "quorum": 3, "override": {"requiredRole": "admin", "audited": true}, "overrideBypassesQuorum": bypasses});
        let run = gated(api, config, json!([])).await;
        ann.resolve(&run, "gate", forced.clone()).await.expect(403);
        api.resolve(&run, "gate", json!({"decision": "granted", "override": true})).await.expect(400);
        assert_eq!(api.resolve(&run, "gate", forced.clone()).await.expect(200)["status"], status);
    }
    assert_eq!(api.audited("action=approval.override").await[0]["details"]["reason"], "outage");
}
