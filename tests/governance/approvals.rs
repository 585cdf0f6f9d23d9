use super::*;

#[tokio::test]
async fn a_quorum_of_others_releases_a_transition() {
    let node = host(None).await;
    let api = &node.api;
    let (ann, bob) = (api.member("ann", "approver").await, api.member("bob", "approver").await);
    api.set_policy(json!({"approvals": 2})).await;
    api.publish("support", "2.0.0", None).await;
    let run = api.request_share("2.0.0", 10).await;
    assert_eq!(api.request_share("2.0.0", 10).await, run);
    assert_eq!(
        (&api.run(&run).await["status"], &api.version("2.0.0").await["state"]),
        (&json!("waiting-approval"), &json!("staged"))
    );

    api.vote(&run, "accept").await.refused(403, "forbidden", &["their own"]);
    api.member("admin", "approver").await.vote(&run, "accept").await.expect(403);
    ann.resolve(&run, "approval", json!({"action": "maybe"})).await.expect(400);
    assert_eq!(ann.vote(&run, "accept").await.expect(200)["status"], "waiting-approval");
    let again = json!({"action": "accept", "voter": "someone-else"});
    api.member("ann", "admin").await.resolve(&run, "approval", again).await.refused(
        409,
        "interrupt_already_resolved",
        &["already voted"],
    );
    assert_contains(&node.cli("approvals").await.ok(), &["Give support 2.0.0 10% of stable", "1 of 2"]);
    assert_eq!(bob.resolve(&run, "approval", json!({"decision": "granted"})).await.expect(200)["status"], "completed");

    assert_eq!(api.version("2.0.0").await["canaryPercent"], 10);
    assert_eq!(
        types(&api.events(&run).await)[1..],
        [
            "authorization.decided",
            "interrupt.requested",
            "node.suspended",
            "approval.received",
            "approval.received",
            "interrupt.resolved",
            "deployment.promoted",
            "run.completed"
        ]
    );
    assert_eq!(api.lifecycle("2.0.0").await["approvedBy"], json!(["ann", "bob"]));
    assert_eq!(api.get("/v1/runs?status=waiting-approval").await.expect(200)["runs"], json!([]));
    bob.vote(&run, "accept").await.expect(409);
    ann.post(&format!("{SUPPORT}/versions"), json!({"version": "3.0.0"})).await.expect(403);
}

#[tokio::test]
async fn both_majors_answer_202_and_name_the_run() {
    let node = host(None).await;
    node.api.set_policy(json!({"approvals": 1})).await;
    node.api.publish("support", "2.0.0", None).await;
    for _ in 0..2 {
        node.api.transition("support", "2.0.0", "promote").await.expect(200);
    }
    let v1 = node.api.transition("support", "2.0.0", "promote").await;
    let run = format!("default/{}", v1.header("pinion-transition-run").unwrap());
    assert_eq!(v1.expect(202), json!({"agentId": "support", "version": "2.0.0", "state": "staged", "channels": []}));
    let v2 = node
        .api
        .post("/agents/support/deployments", json!({"version": "2.0.0", "transition": "promote"}))
        .await
        .expect(202);
    assert_eq!(v2["transitionRunId"], run);
}

#[tokio::test]
async fn a_transition_is_checked_again_when_released() {
    let node = host(None).await;
    let (api, ann) = (&node.api, node.api.member("ann", "approver").await);
    api.set_policy(json!({"approvals": 1, "blockers": ["incident"]})).await;
    api.publish("support", "2.0.0", None).await;
    let run = api.request_share("2.0.0", 10).await;
    let incident = api.incident("P1").await;
    assert_eq!(ann.vote(&run, "accept").await.expect(200)["status"], "failed");
    assert_contains(&text(&api.run(&run).await["error"]["message"]), &["checked again", &incident]);
    api.post(&format!("/host/pinion/incidents/{incident}/resolve"), json!({})).await.expect(200);

    let created = api.post("/host/pinion/keys", json!({"principal": "gone", "roles": ["deployer"]})).await.expect(201);
    let run = api.with_key(&text(&created["key"])).request_share("2.0.0", 10).await;
    node.cli(&format!("key revoke {}", text(&created["keyId"]))).await.ok();
    assert_eq!(ann.vote(&run, "accept").await.expect(200)["status"], "failed");
    assert_eq!(api.version("2.0.0").await["state"], "staged");
}

#[tokio::test]
async fn votes_belong_to_one_request_and_a_rejection_ends_it() {
    let node = host(None).await;
    let (api, ann) = (&node.api, node.api.member("ann", "approver").await);
    api.set_policy(json!({"approvals": 2})).await;
    api.publish("support", "2.0.0", None).await;
    let small = api.request_share("2.0.0", 5).await;
    ann.vote(&small, "accept").await.expect(200);
    let large = api.request_share("2.0.0", 100).await;
    assert_eq!(api.run(&small).await["status"], "cancelled");
    assert_eq!(api.get("/host/pinion/approvals").await.expect(200)["approvals"][0]["approvedBy"], json!([]));
    api.post(&format!("/v1/runs/{large}:fork"), json!({"mode": "replay"})).await.expect(409);
    ann.vote(&large, "reject").await.expect(200);
    assert_eq!(api.run(&large).await["error"]["code"], "approval_rejected");
    assert_eq!(api.run(&api.fork(&large, "replay", 0).await).await["status"], "failed");

    let run = api.request_share("2.0.0", 5).await;
    api.post(&format!("/v1/runs/{run}/cancel"), json!({})).await.expect(200);
    assert_eq!(api.get("/host/pinion/approvals").await.expect(200)["approvals"], json!([]));
}

#[tokio::test]
async fn a_tier_sets_the_quorum_and_the_role_and_an_agent_cannot_loosen_them() {
    let node = host(None).await;
    let api = &node.api;
    let tenant = json!({"tiers": {"critical": {"approvals": 1, "approverRole": "admin"}}});
    api.send("PUT", "/host/pinion/policy", tenant).await.expect(200);
    api.deploy("support", "1.1.0", 100, None).await;
    api.set_policy(json!({"riskTier": "critical", "approvals": 0})).await;
    api.publish("support", "2.0.0", None).await;
    let run = api.request_share("2.0.0", 100).await;
    api.member("ann", "approver").await.vote(&run, "accept").await.refused(403, "forbidden", &["role admin"]);
    assert_eq!(api.member("boss", "admin").await.vote(&run, "accept").await.expect(200)["status"], "completed");
    for (policy, field) in [
        (json!({"aprovals": 1}), "aprovals"),
        (json!({"evalPassScore": 90}), "evalPassScore"),
        (json!({"tiers": {"low": {}}}), "tiers"),
    ] {
        api.send("PUT", &format!("{SUPPORT}/policy"), policy).await.refused(400, "validation_error", &[field]);
    }
}

#[tokio::test]
async fn a_rollout_waits_for_votes_and_its_rollback_does_not() {
    let node = host(None).await;
    let (api, ann) = (&node.api, node.api.member("ann", "approver").await);
    api.set_policy(json!({"approvals": 1, "approveStable": true, "approveRollback": true})).await;
    let rollout = async || api.get(&format!("{SUPPORT}/rollouts/current")).await.expect(200);
    let start = async |version: &str| {
        api.publish("support", version, None).await;
        assert_contains(
            &node.cli(&format!("rollout start support {version} --steps 50")).await.ok(),
            &["waiting", "pinion approve"],
        );
        text(&rollout().await["approvalRunId"])
    };

    ann.vote(&start("2.0.0").await, "reject").await.expect(200);
    assert_eq!(rollout().await["status"], "aborted");

    let run = start("3.0.0").await;
    assert!(api.pins("support", "early", 50).await.iter().all(|pin| pin["version"] == "1.0.0"));
    ann.vote(&run, "accept").await.expect(200);
    assert_eq!((&rollout().await["status"], &rollout().await["percent"]), (&json!("running"), &json!(50)));
    let outcome = |pin: &Value| json!({"runId": pin["runId"], "status": if pin["version"] == "3.0.0" { "failed" } else { "completed" }});
    let outcomes: Vec<_> = api.pins("support", "bad", 200).await.iter().map(outcome).collect();
    api.post("/host/pinion/outcomes", json!({"outcomes": outcomes})).await.expect(200);
    api.version_has("3.0.0", "state", json!("rolled-back")).await;

    ann.vote(&start("4.0.0").await, "accept").await.expect(200);
    let last = api.post(&format!("{SUPPORT}/rollouts/current/promote"), json!({})).await.expect(200);
    assert_eq!((&last["status"], &last["percent"]), (&json!("waiting"), &json!(50)));
    ann.verb("4.0.0", "approve").await.expect(200);
    assert_eq!(rollout().await["status"], "promoted");

    api.transition("support", "4.0.0", "rollback").await.expect(202);
    assert_eq!(api.version("4.0.0").await["state"], "active");
    ann.verb("4.0.0", "approve").await.expect(200);
    assert_eq!(api.version("4.0.0").await["state"], "rolled-back");
}

#[tokio::test]
async fn an_override_needs_a_reason_an_incident_and_an_expiry() {
    let node = host(None).await;
    let api = &node.api;
    api.set_policy(json!({"approvals": 2})).await;
    api.publish("support", "2.0.0", None).await;
    let (run, incident, path) =
        (api.request_share("2.0.0", 10).await, api.incident("P0").await, format!("{SUPPORT}/versions/2.0.0/override"));
    let whole = json!({"reason": "hotfix", "incidentId": incident, "expiresAt": in_ms(3_600_000)});
    for (field, wrong) in
        [("reason", json!(" ")), ("incidentId", json!(run)), ("expiresAt", json!("2020-01-01T00:00:00Z"))]
    {
        let mut body = whole.clone();
        body[field] = wrong;
        api.send("PUT", &path, &body).await.refused(400, "validation_error", &[field]);
        body.as_object_mut().unwrap().remove(field);
        api.send("PUT", &path, &body).await.refused(400, "validation_error", &[field]);
    }
    node.cli(&format!("override support 2.0.0 --reason hotfix --incident {incident} --for 1h")).await.ok();
    assert_eq!(of_type(&api.log_at(&run, "completed").await, "approval.overridden")[0]["reason"], "hotfix");
    assert_eq!(api.audited("action=override.used").await[0]["details"]["waived"], "approvals");

    api.send("PUT", &path, json!({"reason": "briefly", "incidentId": incident, "expiresAt": in_ms(2_000)}))
        .await
        .expect(200);
    api.version_has("2.0.0", "drift", json!(["approvals"])).await;
    assert_eq!(api.audited("action=override.expired").await.len(), 1);
}

#[tokio::test]
async fn a_pending_approval_survives_failover() {
    let mut cluster = Cluster::start(3, &[]).await;
    cluster.settles_at(0, 3).await;
    let leader = cluster.leader(0).await;
    let (survivor, api) = (cluster.others(leader)[0], cluster.api(cluster.others(leader)[0]));
    let (ann, bob) = (api.member("ann", "approver").await, api.member("bob", "approver").await);
    api.publish("support", "1.0.0", None).await;
    api.set_policy(json!({"approvals": 2})).await;
    let run = api.request_share("1.0.0", 100).await;
    ann.vote(&run, "accept").await.expect(200);
    cluster.nodes[leader].kill();
    until("another node leads", async || (cluster.leader(survivor).await != leader).then_some(())).await;
    let vote = async |voter: &Api| {
        until("a vote is answered", async || {
            Some(voter.vote(&run, "accept").await).filter(|answer| answer.status != 503)
        })
        .await
    };
    vote(&ann).await.expect(409);
    vote(&bob).await;
    api.reaches(&run, "completed").await;
    assert_eq!(api.pin("support", "k").await["version"], "1.0.0");
    assert_eq!(api.get("/v1/audit/verify").await.expect(200)["chainValid"], true);
}
