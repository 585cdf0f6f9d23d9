use crate::support::*;

#[tokio::test]
async fn a_release_from_the_command_line() {
    let (node, agent) = (Node::start(&[]).await, Agent::echo().await);
    let url = &agent.url;
    for (line, parts) in [
        ("status", &["no agents yet"][..]),
        (&format!("publish support 1.0.0 --endpoint {url}"), &["draft"]),
        ("promote support 1.0.0", &["is test", "--channel stable"]),
        ("promote support 1.0.0 --channel stable", &["stable: 100% 1.0.0"]),
        (&format!("publish support 2.0.0 --endpoint {url}"), &["draft"]),
        ("canary support 2.0.0 10%", &["stable: 90% 1.0.0, 10% 2.0.0 (canary)"]),
        ("pause support", &["stable: 100% 1.0.0 (the canary 2.0.0 is paused at 10%)"]),
        ("resume support", &["10% 2.0.0"]),
        ("promote support 2.0.0", &["stable: 100% 2.0.0"]),
        ("invoke support {\"q\":\"\\u001b[2J\"}", &["\"version\": \"2.0.0\"", "\\u001b[2J"]),
        ("canary support 2.0.0 25", &["75% 1.0.0"]),
        ("pause support", &["is paused"]),
        ("rollback support --reason slow", &["2.0.0 is rolled-back", "stable: 100% 1.0.0"]),
        ("status support", &["rolled-back to 1.0.0", "latest: 1.0.0"]),
        ("run list --agent support --workflow pinion-deployment --limit 1", &["support 2.0.0 (rollback)"]),
        ("key create fleet --role runner,viewer", &["pk_"]),
        ("key list", &["fleet", "runner,viewer"]),
    ] {
        assert_contains(&node.cli(line).await.ok(), parts);
    }
    assert_contains(&node.cli("rollback support").await.refusal(), &["no canary", "pinion rollback support VERSION"]);
    assert_contains(&node.cli("rollback support 1.0.0").await.refusal(), &["pause it instead"]);
    assert_contains(&node.cli("resume support 1.0.0").await.refusal(), &["not paused"]);

    let pinned: Value = serde_json::from_str(&node.cli("pin support@latest order-1 --json").await.ok()).unwrap();
    assert_contains(
        &node.cli(&format!("explain {}", text(&pinned["runId"]))).await.ok(),
        &["\"order-1\"", "highest active version"],
    );
    assert_contains(&node.cli("deprecate support 1.0.0").await.ok(), &["deprecated"]);
    assert_contains(&node.cli("invoke support").await.refusal(), &["no active version"]);
    assert_contains(
        &node.cli(&format!("status --url 127.0.0.1:{}", free_port())).await.refusal(),
        &["cannot reach Pinion"],
    );
}

#[tokio::test]
async fn a_workflow_from_the_command_line() {
    let node = Node::start(&[]).await;
    let mut definition = graph(
        json!([{"id": "gate", "typeId": "core.approvalGate"}, {"id": "done", "typeId": "core.noop"}]),
        json!(["gate>done"]),
    );
    definition["id"] = "review".into();
    let as_powershell_writes: Vec<u8> =
        format!("\u{feff}{definition:#}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    std::fs::write(node.folder.path().join("review.json"), as_powershell_writes).unwrap();
    assert_contains(&node.cli("workflow put review.json").await.ok(), &["2 nodes"]);
    assert_contains(&node.cli("workflow list").await.ok(), &["review"]);

    let run = node.cli("run start review {\"n\":1}").await.ok().trim().to_owned();
    assert_contains(
        &node.cli(&format!("run show {run}")).await.ok(),
        &["waiting-approval", "gate waits for approval", "{\"n\":1}"],
    );
    assert_contains(&node.cli(&format!("run respond {run} approve")).await.refusal(), &["accept", "reject"]);
    assert_contains(&node.cli("run list --status waiting-approval").await.ok(), &[&run]);
    let (watch, respond) = (format!("run watch {run}"), format!("run respond {run} accept"));
    let (watched, _) = tokio::join!(node.cli(&watch), node.cli(&respond));
    assert_contains(&watched.ok(), &["run.started", "approval.received", "run.completed"]);
    assert_contains(&node.cli(&format!("run replay {run}")).await.ok(), &["replay", "completed"]);

    let other = node.cli("run start review").await.ok().trim().to_owned();
    assert_contains(&node.cli(&format!("run cancel {other}")).await.ok(), &["cancelled"]);
    assert_eq!(node.cli(&format!("run watch {other}")).await.code, 1);
    node.cli("workflow delete review").await.ok();
    assert_contains(&node.cli("run start review").await.refusal(), &["no workflow"]);
}

#[tokio::test]
async fn the_demo_kills_its_leader_and_ignores_the_users_settings() {
    let folder = tempfile::tempdir().unwrap();
    let output =
        pinion(folder.path(), &[("PINION_DATA", "precious"), ("PINION_URL", "nonsense")], &["demo", "--nodes", "3"])
            .await
            .ok();
    assert_contains(
        &output,
        &["1000 of the 1000 pins", "pinion rollback support", "It is pinned to support 2.0.0", "the new agent"],
    );
    assert_eq!(std::fs::read_dir(folder.path()).unwrap().count(), 0);
}
