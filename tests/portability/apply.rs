use super::*;

fn support(channel: &str) -> String {
    format!(
        "agents:\n- id: support\n  versions: [{{version: 1.0.0}}, {{version: 2.0.0}}]\n  channels:\n    stable: {channel}\n"
    )
}

const CANARY: &str = "{primary: 1.0.0, canary: {version: 2.0.0, percent: 10}}";

async fn serves_new(api: &Api, prefix: &str) -> bool {
    api.pins("support", prefix, 300).await.iter().any(|pin| pin["version"] == "2.0.0")
}

#[tokio::test]
async fn a_folder_is_applied_once_and_what_get_writes_builds_the_same_elsewhere() {
    let (node, other) = (Node::start(&[]).await, Node::start(&[]).await);
    node.write("state/agents.yaml", support(CANARY));
    node.write("state/README.md", "Not ours to read.");
    node.write(
        "state/flows/noop.json",
        json!({"id": "noop", "nodes": [{"id": "a", "typeId": "core.identity"}], "edges": []}).to_string(),
    );
    node.write("state/rest.yml", "policy: {blockers: [incident]}\nschedules: [{id: nightly, cron: 0 3 * * *, workflow: noop}, {id: daily, cron: 0 4 * * *, agent: support}]\n---\nsuiteId: acme.evals.a\nversion: 1.0.0\nmodes: [golden]\ntasks: [{taskId: t, input: 1, expected: {kind: golden, match: {strategy: exact, value: 1}}}]\n");
    assert_contains(
        &node.cli("apply state --dry-run").await.ok(),
        &["+ workflow noop", "canary 2.0.0: (none) -> 10%", "dry run"],
    );
    node.api.get("/host/pinion/agents/support").await.expect(404);
    node.cli("apply state").await.ok();
    assert!(serves_new(&node.api, "a").await);
    assert_eq!(node.cli("apply state").await.ok(), "No changes.\n");

    let state = node.cli("get").await.ok();
    assert_contains(&state, &["nightly", "acme.evals.a", "incident"]);
    assert_eq!(node.apply(&state).await, "No changes.\n");
    other.apply(&state).await;
    assert_eq!(other.cli("get").await.ok(), state);
}

#[tokio::test]
async fn a_file_revives_no_version_and_fights_no_rollout() {
    let node = Node::start(&[]).await;
    let rolling = support("{primary: 1.0.0, rollout: {version: 2.0.0, steps: [{percent: 20%, hold: 30s}]}}");
    node.apply(&rolling).await;
    let current = async || node.api.get("/host/pinion/agents/support/rollouts/current").await.expect(200);
    assert_eq!(current().await["plan"]["steps"][0]["holdMs"], 30_000);
    assert_eq!(node.apply(&rolling).await, "No changes.\n");
    assert_contains(&node.is_blocked(&support("{primary: 2.0.0}")).await, &["is under way", "Nothing was changed."]);
    assert_eq!(current().await["percent"], 20);

    node.cli("rollback support").await.ok();
    for file in [rolling, support(CANARY)] {
        assert_contains(&node.apply(&file).await, &["rolled-back", "No changes."]);
    }
    assert_contains(&node.is_blocked(&support("{primary: 2.0.0}")).await, &["rolled-back"]);
    assert!(!serves_new(&node.api, "a").await);
}

#[tokio::test]
async fn a_file_passes_the_usual_gates_and_a_mistake_changes_nothing() {
    let node = Node::start(&[]).await;
    node.apply(&support("{primary: 1.0.0}")).await;
    node.api.set_policy(json!({"approvals": 1, "blockers": ["incident"]})).await;
    let incident = node
        .api
        .post("/host/pinion/agents/support/incidents", json!({"title": "t", "severity": "P1"}))
        .await
        .expect(201);
    node.write("state.yaml", support(CANARY));
    let blocked = node.cli("apply state.yaml").await;
    assert_eq!((blocked.code, blocked.out.contains("the P1 incident")), (2, true), "{blocked:?}");
    node.cli(&format!("incident resolve {}", text(&incident["incidentId"]))).await.ok();
    for _ in 0..2 {
        assert_contains(&node.apply(&support(CANARY)).await, &["waits for approval"]);
    }
    assert!(!serves_new(&node.api, "a").await);

    node.write(
        "state.yaml",
        "agents:\n- id: fresh\n  versions: [{version: 1.0.0}]\n  channels: {stable: {primary: 3.0.0}}\n",
    );
    assert_contains(&node.cli("apply state.yaml").await.refusal(), &["3.0.0"]);
    node.api.get("/host/pinion/agents/fresh").await.expect(404);
}

#[tokio::test]
async fn seeds_pass_the_gate_and_are_read_only_at_the_first_start() {
    let mut node = Node::new(&[]);
    node.write("seeds/a.yaml", format!("policy: {{approvals: 2}}\n{}", support("{primary: 1.0.0}")));
    node.arguments.push(format!("--seed-agents={}", node.folder.path().join("seeds").display()));
    node.up().await;
    assert_eq!(node.api.pin("support", "a").await["version"], "1.0.0");
    node.write("seeds/a.yaml", support("{primary: 2.0.0}"));
    node.crash_and_restart().await;
    assert_eq!(node.api.pin("support", "b").await["version"], "1.0.0");
}

#[tokio::test]
async fn the_published_schema_is_current_and_takes_what_people_write() {
    let folder = std::path::Path::new(env!("CARGO_MANIFEST_DIR")).join("../docs");
    let made = pinion(&folder, &[], &["get", "--schema"]).await.ok();
    if std::env::var_os("UPDATE_GOLDEN").is_some() {
        std::fs::write(folder.join("apply.schema.json"), &made).unwrap();
    }
    assert!(std::fs::read_to_string(folder.join("apply.schema.json")).unwrap() == made, "run with UPDATE_GOLDEN=1");
    let schema = jsonschema::validator_for(&serde_json::from_str(&made).unwrap()).unwrap();
    let with = |canary| json!({"agents": [{"id": "support", "channels": {"stable": {"canary": canary}}}]});
    assert!(schema.is_valid(&with(json!({"version": "v2.0.0", "percent": "10%"}))));
    assert!(!schema.is_valid(&with(json!({"version": "2.0.0", "precent": 10}))));
}
