use super::*;

fn typed(version: &str, input: &str) -> Value {
    json!({"version": version, "inputSchema": {"properties": {"q": {"type": input}}}, "outputSchema": {"type": "object"}})
}

fn with(mut object: Value, more: Value) -> Value {
    object.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
    object
}

#[tokio::test]
async fn a_blocked_promotion_lists_every_unmet_condition_and_changes_nothing() {
    let agent = Agent::echo().await;
    let node = Node::start(&[]).await;
    let api = &node.api;
    api.send("PUT", SUPPORT, typed("1.0.0", "string")).await.expect(201);
    let gates = ["schema", "semantic", "runtime", "policy", "resilience", "observability"];
    api.set_policy(json!({"gates": gates, "blockers": ["incident"], "maxFirstPercent": 10})).await;
    let manifest = json!({"agentId": "support", "persona": "p", "modelClass": "general", "systemPrompt": "a secret prompt", "toolAllowlist": ["shell"]});
    api.add(json!({"version": "1.1.0", "manifest": manifest, "inputSchema": {"required": ["n"]}})).await;
    api.incident("P2").await;
    // The primary is found to have drifted, in its own time.
    api.version_has("1.0.0", "drift", json!(["runtime", "resilience", "observability"])).await;
    let (incident, before) = (api.incident("P1").await, api.get(SUPPORT).await.expect(200));
    assert_eq!(api.blocked("1.1.0", 50).await, [&gates[..], &["incident", "maxFirstPercent"]].concat());
    assert_eq!((api.get(SUPPORT).await.expect(200), &api.lifecycle("1.1.0").await["evidence"]), (before, &json!([])));
    assert_contains(
        &node.cli("canary support 1.1.0 50").await.refusal(),
        &["new major version", "migrationNote", "tool:shell", "pinion verify support 1.1.0", &incident],
    );
    assert_eq!(node.cli("verify support 1.1.0").await.code, 1);
    assert_eq!(api.audited("action=capability.lifecycle.compatibility.violation").await.len(), 1);
    assert_eq!(api.metric("pinion_lifecycle_blocked_total").await, 2.0);

    let sound = json!({"manifest": manifest, "endpoint": {"url": agent.url}, "migrationNote": "send a number", "grants": ["tool:shell"]});
    api.add(with(typed("2.0.0", "number"), sound)).await;
    node.cli(&format!("incident resolve {incident}")).await.ok();
    for line in [
        "evidence support 2.0.0 resilience passed --test-run ci-1",
        "evidence support 2.0.0 observability passed",
        "verify support 2.0.0",
        "canary support 2.0.0 10",
    ] {
        node.cli(line).await.ok();
    }
    api.post(&format!("{SUPPORT}/versions/2.0.0/evidence"), json!({"gate": "runtime", "passed": true})).await.refused(
        400,
        "validation_error",
        &["itself"],
    );
    let lifecycle = api.lifecycle("2.0.0").await;
    let (evidence, stages) = (items(&lifecycle["evidence"]), items(&lifecycle["stages"]));
    assert!(evidence.len() == 6 && evidence.windows(2).all(|pair| pair[1]["prevHash"] == pair[0]["hash"]));
    assert_eq!(
        stages.iter().map(|entry| text(&entry["stage"])).collect::<Vec<_>>(),
        ["draft", "proposed", "verified", "canary"]
    );
    assert_eq!(
        [&stages[3]["evidenceRef"], &stages[3]["rollbackTarget"], &stages[3]["compatibility"]],
        [&evidence[5]["hash"], &json!("1.0.0"), &json!("breaking")]
    );
    assert_eq!(api.run(&text(&stages[3]["decisionRef"])).await["status"], "completed");
    assert!(!node.cli("audit export").await.ok().contains("secret prompt"));

    node.cli("evidence support 2.0.0 resilience failed").await.ok();
    assert_eq!(api.blocked("2.0.0", 20).await, ["resilience"]);
    api.place("2.0.0", 5).await.expect(200);
    api.post(&format!("{SUPPORT}/versions"), json!({"version": "3.0.0", "inputSchema": {"type": "strng"}}))
        .await
        .refused(400, "validation_error", &["inputSchema"]);
}

#[tokio::test]
async fn a_canary_becomes_stable_only_after_its_soak_and_within_its_budget() {
    let node = host(None).await;
    let api = &node.api;
    api.set_policy(json!({"soakMs": 3_600_000, "maxErrorRate": 0.25})).await;
    api.publish("support", "2.0.0", None).await;
    assert_eq!(api.blocked("2.0.0", 100).await, ["soakMs", "maxErrorRate"]);
    api.place("2.0.0", 50).await.expect(200);
    let report = async |prefix, count, status: &str| {
        let outcomes: Vec<_> = api
            .pins("support@2.0.0", prefix, count)
            .await
            .iter()
            .map(|pin| json!({"runId": pin["runId"], "status": status}))
            .collect();
        api.post("/host/pinion/outcomes", json!({"outcomes": outcomes})).await.expect(200);
    };
    report("bad", 2, "failed").await;
    report("good", 5, "completed").await;
    assert_eq!(api.blocked("2.0.0", 100).await, ["soakMs", "maxErrorRate"]);
    report("more", 1, "completed").await;
    assert_eq!(api.blocked("2.0.0", 100).await, ["soakMs"]);
    api.set_policy(json!({"soakMs": 1})).await;
    api.place("2.0.0", 100).await.expect(200);
    assert_eq!(api.metric("pinion_lifecycle_canaries_total{outcome=\"stable\"").await, 1.0);
    assert_eq!(api.metric("pinion_lifecycle_lead_time_seconds_count{stage=\"canary\"").await, 1.0);

    // Nothing stands in the way back to the last version known to be good.
    api.set_policy(json!({"soakMs": 3_600_000, "approvals": 1, "gates": ["schema"], "requireRollout": true})).await;
    api.place("1.0.0", 100).await.expect(200);
}

#[tokio::test]
async fn a_rollout_passes_the_same_check_and_waits_while_it_is_blocked() {
    let node = host(None).await;
    let api = &node.api;
    api.set_policy(json!({"requireRollout": true, "blockers": ["incident"]})).await;
    api.publish("support", "2.0.0", None).await;
    assert_eq!(api.blocked("2.0.0", 10).await, ["requireRollout"]);
    node.cli("rollout start support 2.0.0 --steps 50").await.ok();
    let incident = api.incident("P0").await;
    let outcomes: Vec<_> = api
        .pins("support", "k", 2_000)
        .await
        .iter()
        .map(|pin| json!({"runId": pin["runId"], "status": "completed"}))
        .collect();
    api.post("/host/pinion/outcomes", json!({"outcomes": outcomes})).await.expect(200);
    let held = until("it has the evidence", async || {
        Some(api.get(&format!("{SUPPORT}/rollouts/current")).await.expect(200)).filter(|now| now["moreRuns"] == 0)
    })
    .await;
    assert_eq!(held["status"], "running");
    assert_contains(&text(&held["summary"]), &["The policy holds back", &incident]);
    node.cli(&format!("incident resolve {incident}")).await.ok();
    api.version_has("2.0.0", "stage", json!("stable")).await;
}

#[tokio::test]
async fn unresolved_compatibility_and_a_missing_rollback_target_block() {
    let node = host(None).await;
    node.api.set_policy(json!({"blockers": ["compatibility", "rollback-target"]})).await;
    node.api.publish("support", "2.0.0", None).await;
    let body = json!({"version": "2.0.0", "transition": "promote", "toState": "active", "channel": "beta"});
    assert_eq!(
        rules(&node.api.post(&format!("{SUPPORT}/transitions"), body).await.expect(409)["details"]),
        ["compatibility", "rollback-target"]
    );
}

#[tokio::test]
async fn a_deprecated_version_names_its_successor_and_retires_once_drained() {
    let agent = Agent::echo().await;
    let node = host(Some(&agent.url)).await;
    let api = &node.api;
    api.set_policy(json!({"requireSuccessor": true, "supportWindowMs": 1})).await;
    let (done, open) =
        (text(&api.invoke("support", json!(1)).await["runId"]), api.pin("support", "open").await["runId"].clone());
    api.transition("support", "1.0.0", "deprecate").await.refused(
        409,
        "deployment_state_conflict",
        &["no other version"],
    );
    api.deploy("support", "2.0.0", 100, None).await;
    api.transition("support", "1.0.0", "deprecate").await.refused(409, "deployment_state_conflict", &["how to move"]);
    node.cli("deprecate support 1.0.0 --reason moved").await.ok();
    assert_eq!(api.pin("support@1.0.0", "late").await["details"]["successor"], "2.0.0");
    assert_contains(&node.cli("status support").await.ok(), &["1.0.0 is deprecated", "its successor is 2.0.0"]);

    api.post("/host/pinion/outcomes", json!({"outcomes": [{"runId": open, "status": "completed"}]})).await.expect(200);
    api.version_has("1.0.0", "stage", json!("retired")).await;
    assert_eq!(api.reaches(&api.fork(&done, "replay", 0).await, "completed").await["agent"]["version"], "1.0.0");
    api.post(&format!("/v1/runs/{done}:fork"), json!({"mode": "branch", "fromSeq": 0})).await.refused(
        409,
        "deployment_state_conflict",
        &["retired"],
    );
    assert_eq!(api.metric("pinion_lifecycle_deprecations_total").await, 2.0);
}

#[tokio::test]
async fn policy_drift_demotes_but_never_to_a_version_that_is_no_better() {
    let node = host(None).await;
    let api = &node.api;
    api.deploy("support", "2.0.0", 100, None).await;
    api.deploy("support", "3.0.0", 10, None).await;
    api.set_policy(json!({"gates": ["resilience"]})).await;
    api.version_has("3.0.0", "drift", json!(["resilience"])).await;
    assert_eq!(api.version("3.0.0").await["state"], "active");

    api.set_policy(json!({"gates": ["resilience"], "demoteOn": ["policy-drift"], "approvals": 0})).await;
    api.version_has("3.0.0", "state", json!("rolled-back")).await;
    assert_eq!(api.lifecycle("3.0.0").await["stages"][4]["demoted"], true);
    assert_eq!(api.pin("support", "k").await["version"], "2.0.0");
    let titles = api.incident_titles().await;
    assert!(
        titles.len() == 2 && titles[0].starts_with("Still serving") && titles[1].starts_with("Demoted"),
        "{titles:?}"
    );
    assert_eq!(api.audited("action=capability.lifecycle.rollback").await[0]["principal"], "pinion.policy");
}

#[tokio::test]
async fn an_answer_that_breaks_the_schema_demotes_only_where_the_policy_says_so() {
    let agent = Agent::answering(|_, _| (200, json!({"n": "a secret"}).to_string())).await;
    let node = host(None).await;
    let api = &node.api;
    let version = json!({"version": "2.0.0", "endpoint": {"url": agent.url}, "outputSchema": {"properties": {"n": {"type": "number"}}}});
    api.send("PUT", SUPPORT, version).await.expect(201);
    assert_eq!(api.invoke("support", json!(1)).await["status"], "completed");
    api.set_policy(json!({"demoteOn": ["schema-mismatch"], "approveRollback": true})).await;
    assert_eq!(api.invoke("support", json!(1)).await["error"]["code"], "invalid_agent_answer");
    assert_eq!(api.pin("support", "k").await["version"], "1.0.0");
    assert_eq!(api.incident_titles().await, ["Demoted: an answer broke its outputSchema at #/properties/n/type"]);
}

#[tokio::test]
async fn an_agent_that_names_another_version_raises_one_alert() {
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let url = format!("http://{}/", listener.local_addr().unwrap());
    tokio::spawn(
        axum::serve(listener, axum::Router::new().fallback(async || ([("pinion-agent-version", "0.9.0")], "{}")))
            .into_future(),
    );
    let node = host(Some(&url)).await;
    for _ in 0..3 {
        assert_eq!(node.api.invoke("support", json!(1)).await["status"], "completed");
    }
    assert_eq!(node.api.incident_titles().await, ["Drift: the endpoint of 1.0.0 says that it is \"0.9.0\""]);
    assert_eq!(node.api.metric("pinion_lifecycle_drift_total").await, 3.0);
    assert_contains(&node.cli("verify support 1.0.0").await.ok(), &["says that it is"]);
}

#[tokio::test]
async fn a_canary_stays_inside_its_cohorts() {
    let node = host(None).await;
    let api = &node.api;
    api.deploy("support", "2.0.0", 99, None).await;
    api.set_policy(
        json!({"cohorts": {"staff": ["staff-*", "boss-0"], "other": ["guest-*"]}, "canaryCohorts": ["staff"]}),
    )
    .await;
    let on_canary =
        async |prefix| api.pins("support", prefix, 100).await.iter().filter(|pin| pin["version"] == "2.0.0").count();
    assert!(on_canary("staff").await > 80 && on_canary("boss").await <= 1);
    assert_eq!(on_canary("guest").await, 0);
    assert!(!json!(api.audited("action=policy.set").await).to_string().contains("boss"));
}

#[tokio::test]
async fn the_report_names_unstable_agents_and_suggests_rules() {
    let node = host(None).await;
    node.api.deploy("steady", "1.0.0", 100, None).await;
    for version in ["2.0.0", "3.0.0"] {
        node.api.deploy("support", version, 10, None).await;
        node.api.transition("support", version, "rollback").await.expect(200);
    }
    let report = node.api.get("/host/pinion/report").await.expect(200);
    let worst = &report["agents"][0];
    assert_eq!(
        [&worst["agentId"], &worst["releases"], &worst["unstable"], &worst["suggested"]["requireRollout"]],
        [&json!("support"), &json!(3), &json!(true), &json!(true)]
    );
    assert_eq!((&report["agents"][1]["suggested"], &report["leadTimes"][0]["versions"]), (&json!({}), &json!(4)));
    assert_contains(&node.cli("report").await.ok(), &["2 (unstable)", "soakMs"]);
    assert_eq!(node.api.metric("pinion_lifecycle_rollbacks_total").await, 2.0);
}
