use crate::support::*;

const ROLES: [&str; 7] = ["admin", "deployer", "author", "approver", "operator", "runner", "viewer"];
const ANYONE: &str = "anyone";
const READERS: &str = "admin deployer author approver operator runner viewer";

/// Who may use each operation. A route that is missing here fails the test.
fn allowed(operation: &str) -> &'static str {
    match operation {
        "discover"
        | "getOpenApi"
        | "health"
        | "readiness"
        | "getAgentCard"
        | "getA2aAgentCard"
        | "getSignIn"
        | "getMcpSignIn"
        | "getV1McpSignIn"
        | "metrics"
        | "inspectInterruptByToken"
        | "resolveInterruptByToken" => ANYONE,
        "listAgents" | "getAgent" | "listDeployments" | "getVersion" | "listAgentStatuses" | "getAgentStatus"
        | "explain" | "getWorkflow" | "listWorkflows" | "listRuns" | "getRun" | "getAncestry" | "getEffects"
        | "pollEvents" | "streamEvents" | "listInterrupts" | "getEffectSeams" | "getCluster" | "mcp" | "a2a"
        | "listCredentials" | "listRemotes" | "listRollouts" | "getRollout" | "listIncidents" | "whoAmI"
        | "getTenantPolicy" | "getPolicy" | "getLifecycle" | "listApprovals" | "getReport" | "getEvalSuite"
        | "listEvalSuites" | "getEvalSummary" | "verifyAudit" | "listAudit" | "exportAudit" => READERS,
        "getRunSummary" | "getOverview" | "getAgentHealth" | "getRolloutTrend" | "export" | "exportSample"
        | "exportBundle" | "getState" | "listHoldings" | "listRoster" | "getOrgChart" | "listSchedules" => READERS,
        "getTraffic" | "findRuns" | "forecastRollout" | "listEvals" | "listDecisions" => READERS,
        preview if preview.ends_with("Preview") => allowed(preview.trim_end_matches("Preview")),
        "deleteAgent" | "deleteChannel" => "admin deployer author",
        "keepAlive" => "admin runner",
        "addWebhook" | "testWebhook" => "admin deployer",
        "moveVersion" | "eraseRun" | "eraseRuns" => "admin",
        // Anyone may rehearse one. tests/portability checks who may carry it out.
        "import" | "importSample" | "importBundle" => READERS,
        "apply" | "deleteHolding" | "putSchedule" | "enableSchedule" | "disableSchedule" => "admin deployer author",
        "startEval" => "admin deployer author runner",
        "putAgent" | "forkAgent" | "shareAgent" | "proposeVersion" | "deployVersion" | "deprecateVersion"
        | "verifyVersion" | "postEvidence" | "putEvalSuite" | "startRollout" | "resumeRollout" | "promoteRollout"
        | "restartRollout" | "publish" | "putWorkflow" | "deleteWorkflow" => "admin deployer author",
        "pauseRollout"
        | "abortRollout"
        | "openIncident"
        | "resolveIncident"
        | "transitionDeployment"
        | "transitionThrough" => "admin deployer author operator",
        "pin" | "report" | "invoke" | "createRun" | "forkRun" | "retryRun" => "admin runner",
        "cancelRun" | "pauseRun" | "resumeRun" | "bulkCancelRuns" => "admin operator",
        "resolveInterrupt" | "approveVersion" | "rejectVersion" => "admin approver",
        "registerWebhook" | "unregisterWebhook" | "listDeadLetters" | "listWebhooks" => "admin deployer",
        "putTenantPolicy" | "putPolicy" | "putOverride" | "deleteOverride" | "createKey" | "listKeys" | "revokeKey"
        | "removeNode" | "transferLeadership" | "backup" | "putCredential" | "deleteCredential" | "putRemote"
        | "deleteRemote" | "upgradeCluster" => "admin",
        other => panic!("say who may use {other}"),
    }
}

/// Makes one of each thing that a path can name, and returns them by parameter.
async fn things_of(api: &Api) -> Value {
    api.deploy("ours", "1.0.0", 100, None).await;
    api.put_workflow("ours", graph(json!([{"id": "gate", "typeId": "core.approvalGate"}]), json!([]))).await;
    let task =
        json!({"taskId": "t", "input": 1, "expected": {"kind": "golden", "match": {"strategy": "exact", "value": 1}}});
    api.send(
        "PUT",
        "/host/pinion/eval-suites/ours.evals.a",
        json!({"suiteId": "ours.evals.a", "version": "1.0.0", "modes": ["golden"], "tasks": [task]}),
    )
    .await
    .expect(201);
    api.send("PUT", "/host/pinion/credentials/ours", json!({"value": "v", "urlPrefix": "https://example.org"}))
        .await
        .expect(204);
    api.send("PUT", "/host/pinion/remotes/ours", json!({"url": "https://example.org"})).await.expect(204);
    api.send("PUT", "/host/pinion/schedules/ours", json!({"cron": "@yearly", "workflow": "ours"})).await.expect(201);
    let made = async |path, body| api.post(path, body).await.expect(201);
    json!({
        "agentId": "ours", "workflowId": "ours", "ref": "ours", "name": "ours", "suiteId": "ours.evals.a",
        "kind": "schedule", "id": "ours", "scheduleId": "ours", "channel": "stable",
        "version": "1.0.0", "rolloutId": "current", "nodeId": "gate", "runId": api.start("ours", json!({})).await,
        "incidentId": made("/host/pinion/agents/ours/incidents", json!({"title": "ours"})).await["incidentId"],
        "keyId": made("/host/pinion/keys", json!({"principal": "ours", "roles": ["viewer"]})).await["keyId"],
        "webhookId": made("/v1/webhooks", json!({"url": "https://ours.invalid/", "events": ["eval.started"]})).await["webhookId"],
    })
}

/// The path with real names in it, if it names anything of a tenant's.
fn naming(template: &str, things: &Value) -> Option<String> {
    let part = |(index, part): (usize, &str)| if index % 2 == 0 { part.to_owned() } else { text(&things[part]) };
    (template.contains('{') && !template.contains("{token}") && !template.ends_with("{kind}"))
        .then(|| template.split(['{', '}']).enumerate().map(part).collect())
}

#[tokio::test]
async fn every_route_admits_exactly_its_roles() {
    let node = Node::start(&[]).await;
    let mut keys = Vec::new();
    for role in ROLES {
        keys.push((role, node.api.key_for("default", role, role).await));
    }
    let (outsider, ours) = (node.api.key_for("other", "them", "admin").await, things_of(&node.api).await);
    for document in ["/v1/openapi.json", "/openapi.json"] {
        for (template, operations) in node.api.get(document).await.expect(200)["paths"].as_object().unwrap() {
            let path: String = template
                .split(['{', '}'])
                .enumerate()
                .map(|(index, part)| if index % 2 == 0 { part } else { "nothing" })
                .collect();
            for (method, operation) in operations.as_object().unwrap() {
                let (method, allowed) = (method.to_uppercase(), allowed(&text(&operation["operationId"])));
                let body = if method == "GET" || method == "DELETE" { "" } else { "{}" };
                for stranger in ["", "made-up"].iter().filter(|_| allowed != ANYONE) {
                    node.api.with_key(stranger).send(&method, &path, body).await.refused(
                        401,
                        "unauthenticated",
                        &["key"],
                    );
                }
                if let Some(real) = naming(template, &ours) {
                    let answer = outsider.send(&method, &real, body).await;
                    assert!((400..500).contains(&answer.status), "another tenant: {method} {real}: {}", answer.text);
                } else if method == "GET" && !template.ends_with("openapi.json") {
                    // Their own audit log has the paths that they asked for, and nothing else of ours.
                    let seen = outsider.get(&template.replace("{kind}", "schedule")).await.text.replace("/ours", "");
                    assert!(!seen.contains("ours"), "another tenant: {path}: {seen}");
                }
                for (role, api) in &keys {
                    let answer = api.send(&method, &path, body).await;
                    assert!(answer.status < 500, "{method} {path}: {}", answer.text);
                    assert_eq!(
                        answer.status != 403,
                        allowed == ANYONE || allowed.contains(role),
                        "{role}: {method} {path}: {}",
                        answer.text
                    );
                }
            }
        }
    }
}

#[tokio::test]
async fn an_operator_withdraws_but_cannot_release() {
    let node = Node::start(&[]).await;
    node.api.deploy("support", "1.0.0", 100, None).await;
    node.api.deploy("support", "2.0.0", 10, None).await;
    let operator = node.api.key_for("default", "on-call", "operator").await;
    operator.transition("support", "2.0.0", "deprecate").await.expect(403);
    operator.transition("support", "2.0.0", "pause").await.expect(200);
    assert_eq!(
        operator.transition("support", "2.0.0", "promote").await.refused(403, "forbidden", &["deployer"])["scopeRequired"],
        "deploy:promote"
    );
    operator.transition("support", "2.0.0", "rollback").await.refused(409, "deployment_state_conflict", &["paused"]);
    let record = operator
        .post(
            "/host/pinion/agents/support/transitions",
            json!({"version": "2.0.0", "transition": "rollback", "reason": "errors"}),
        )
        .await
        .expect(200);
    let run = text(&record["transitionRunId"]);
    assert_eq!(node.api.run(&run).await["owner"]["principal"], "on-call");
    assert_eq!(of_type(&node.api.events(&run).await, "deployment.rolled-back")[0]["reason"], "errors");
}

#[tokio::test]
async fn an_author_works_in_a_namespace_of_their_own() {
    let node = Node::start(&[]).await;
    node.api.deploy("shared", "1.0.0", 100, None).await;
    let alice = node.api.key_for("default", "alice", "author").await;
    alice.deploy("helper", "1.0.0", 100, None).await;
    alice.transition("shared", "1.0.0", "pause").await.refused(403, "forbidden", &["system"]);
    alice.post("/host/pinion/agents/shared/versions", json!({"version": "2.0.0"})).await.expect(403);
    assert_eq!(node.api.pin("helper", "k").await["error"], "not_found");
    assert_eq!(node.api.pin("alice:helper", "k").await["agentId"], "alice:helper");
}

#[tokio::test]
async fn nothing_of_one_tenant_is_reachable_from_another() {
    let node = Node::start(&[]).await;
    let (ours, theirs) = (&node.api, node.api.key_for("other", "them", "admin").await);
    ours.deploy("support", "1.0.0", 100, None).await;
    ours.put_workflow("wait", graph(json!([{"id": "gate", "typeId": "core.approvalGate"}]), json!([]))).await;
    let (pin, run) = (text(&ours.pin("support", "k").await["runId"]), ours.start("wait", json!({})).await);

    for id in [&pin, &run] {
        for rest in ["", "/events", "/events/poll", "/ancestry", "/effects"] {
            theirs.get(&format!("/v1/runs/{id}{rest}")).await.expect(404);
            theirs.get(&format!("/runs/default~2F{id}{rest}")).await.refused(403, "id_tenant_mismatch", &[]);
        }
        for (rest, body) in [
            (":fork", json!({"mode": "replay"})),
            ("/cancel", json!({})),
            (":pause", json!({})),
            ("/interrupts/gate", json!({"resumeValue": {"action": "accept"}})),
        ] {
            theirs.post(&format!("/v1/runs/{id}{rest}"), body).await.expect(404);
        }
    }
    let reported = theirs
        .post("/host/pinion/outcomes", json!({"outcomes": [{"runId": pin, "status": "failed"}]}))
        .await
        .expect(200);
    assert_eq!(reported["outcomes"][0]["error"], "not_found");
    assert_eq!(theirs.pin("support", "k").await["error"], "not_found");
    assert_eq!(theirs.get("/v1/agents").await.expect(200), json!({"agents": [], "total": 0}));
    assert_eq!(theirs.get("/v1/runs").await.expect(200), json!({"runs": []}));
    theirs.get("/v1/workflows/wait").await.expect(404);
    theirs
        .post("/host/pinion/keys", json!({"tenant": "default", "principal": "p", "roles": ["admin"]}))
        .await
        .expect(403);
    theirs.get("/host/pinion/backup").await.expect(403);
    theirs.post("/host/pinion/cluster/transfer", json!({})).await.expect(403);
    let our_key = text(&ours.get("/host/pinion/keys").await.expect(200)["keys"][0]["keyId"]);
    theirs.send("DELETE", &format!("/host/pinion/keys/{our_key}"), "").await.expect(404);
    assert!(ours.get("/metrics").await.text.contains("agent=\"support\""));
    assert!(
        !theirs.get("/metrics").await.text.contains("support")
            && !ours.with_key("").get("/metrics").await.text.contains("support")
    );
    assert_eq!(
        (&ours.run(&pin).await["status"], &ours.run(&run).await["status"]),
        (&json!("running"), &json!("waiting-approval"))
    );
}

#[tokio::test]
async fn a_revoked_key_fails_at_once_and_the_last_admin_stays() {
    let mut node = Node::start(&[]).await;
    let created =
        node.api.post("/host/pinion/keys", json!({"principal": "fleet", "roles": ["runner"]})).await.expect(201);
    let fleet = node.api.with_key(&text(&created["key"]));
    fleet.get("/v1/agents").await.expect(200);
    node.cli(&format!("key revoke {}", text(&created["keyId"]))).await.ok();
    fleet.get("/v1/agents").await.refused(401, "key_revoked", &[]);
    node.crash_and_restart().await;
    fleet.post("/host/pinion/pins", json!({"pins": []})).await.refused(401, "key_revoked", &[]);

    let admin = text(&node.api.get("/host/pinion/keys").await.expect(200)["keys"][0]["keyId"]);
    assert_contains(&node.cli(&format!("key revoke {admin}")).await.refusal(), &["last admin"]);
    let log: Vec<u8> = node.log_files().iter().flat_map(|file| std::fs::read(file).unwrap()).collect();
    let stored = String::from_utf8_lossy(&log).into_owned() + &node.output();
    assert!(stored.contains("fleet") && !stored.contains(KEY) && !stored.contains(&fleet.key));
}
