use std::path::{Path, PathBuf};

use rand::{RngExt, SeedableRng, distr::Alphanumeric, rngs::StdRng};

use super::*;

/// Nothing in it repeats, so compression leaves at least its first use in a block whole.
const MARKER: &str = "Zq7xW2vK9pLm4Tb8";

fn files_with(path: &Path, text: &str) -> Vec<PathBuf> {
    let Ok(entries) = std::fs::read_dir(path) else {
        let bytes = std::fs::read(path).unwrap_or_default();
        return Vec::from_iter(memchr::memmem::find(&bytes, text.as_bytes()).map(|_| path.to_owned()));
    };
    entries.flatten().flat_map(|entry| files_with(&entry.path(), text)).collect()
}

fn noise(seed: u64, length: usize) -> String {
    StdRng::seed_from_u64(seed).sample_iter(Alphanumeric).take(length).map(char::from).collect()
}

async fn put_family(api: &Api) {
    api.put_workflow(
        "child",
        graph(json!([{"id": "a", "typeId": "core.identity", "agent": {"agentId": "support"}}]), json!([])),
    )
    .await;
    let config = json!({"workflowId": "child", "inputMapping": {"text": "text"}});
    api.put_workflow("parent", graph(json!([{"id": "a", "typeId": "core.subWorkflow", "config": config}]), json!([])))
        .await;
}

#[tokio::test]
async fn what_is_erased_is_unreadable_at_once_and_then_in_no_file_of_any_node() {
    let (mut cluster, agent) = (Cluster::start(3, &[]).await, Agent::echo().await);
    let api = cluster.api(0);
    api.deploy("support", "1.0.0", 100, Some(&agent.url)).await;
    api.publish("support", "2.0.0", Some(&agent.url)).await;
    cluster.nodes[0].cli("rollout start support 2.0.0 --steps 50:1h").await.ok();
    put_family(&api).await;
    let others = noise(1, 100_000);
    let kept = api.invoke("support", json!(others)).await;
    let parent = api.start("parent", json!({"text": format!("{}{MARKER}", noise(2, 100_000))})).await;
    api.reaches(&parent, "completed").await;
    let fork = api.fork(&parent, "replay", 0).await;
    api.reaches(&fork, "completed").await;
    let pinned =
        pin(&api, json!({"runKey": format!("order-{MARKER}"), "routingKey": MARKER, "sessionKey": MARKER})).await;
    api.post(&format!("/host/pinion/runs/{}/erase", text(&pinned["runId"])), json!({})).await.refused(
        409,
        "run_state_conflict",
        &["open"],
    );
    assert_eq!(cluster.nodes[0].cli(&format!("run erase --routing-key {MARKER}")).await.code, 2);
    fail(&api, &pinned, MARKER).await;
    let (once, invoke) =
        (api.with("idempotency-key", "once"), json!({"agent": "support", "input": MARKER, "user": MARKER}));
    once.post("/host/pinion/invoke", invoke.clone()).await.expect(200);
    // A restart moves rows from the journal into tables.
    cluster.nodes[1].stop().await;
    cluster.up(1).await;
    assert!(cluster.nodes.iter().all(|node| !files_with(&node.data(), MARKER).is_empty()));
    cluster.nodes[2].kill();

    cluster.nodes[0].cli(&format!("run erase {parent}")).await.ok();
    assert_contains(
        &cluster.nodes[0].cli(&format!("run erase --routing-key {MARKER} --user {MARKER}")).await.ok(),
        &["Erased 2 runs"],
    );
    let mut shown = once.post("/host/pinion/invoke", invoke).await.expect(200).to_string();
    assert_contains(&shown, &["erased"]);
    for run in items(&api.get("/v1/runs?limit=200").await.expect(200)["runs"]) {
        shown += &json!([run, api.events(&text(&run["runId"])).await, summary(&api, &run).await]).to_string();
    }
    shown += &api.get(&format!("{AGENT}/rollouts/current")).await.expect(200).to_string();
    assert!(!shown.contains(MARKER) && shown.contains(&others));
    api.post(&format!("/v1/runs/{parent}:fork"), json!({"mode": "replay"})).await.refused(
        409,
        "run_state_conflict",
        &["erased"],
    );
    cluster.nodes[0].cli("backup new.backup").await.ok();
    cluster.up(2).await;
    for node in &cluster.nodes {
        let started = std::time::Instant::now();
        // The second erasure may have come during the first rewrite, and then waits for the pause after it.
        while let Some(file) = files_with(node.folder.path(), MARKER).pop() {
            assert!(started.elapsed() < 10 * PATIENCE, "{file:?} still has it: {}", node.output());
            tokio::time::sleep(std::time::Duration::from_millis(500)).await;
        }
    }
    cluster.nodes[0].kill();
    cluster.up(0).await;
    assert_eq!(pin(&api, json!({"runKey": format!("order-{MARKER}")})).await["runId"], pinned["runId"]);
    assert!(json!(api.events(&text(&kept["runId"])).await).to_string().contains(&others));
}

#[tokio::test]
async fn a_policy_drops_payloads_and_a_definition_goes_with_its_last_run() {
    let (node, agent) = (Node::start(&["--pin-deadline", "1s", "--retention", "10s"]).await, Agent::echo().await);
    let api = &node.api;
    api.deploy("support", "1.0.0", 100, Some(&agent.url)).await;
    let workflow = |name| json!({"name": name, "nodes": [{"id": "a", "typeId": "core.approvalGate"}], "edges": []});
    api.put_workflow("gate", workflow(MARKER)).await;
    let waiting = api.start("gate", json!({})).await;
    api.put_workflow("gate", workflow("next")).await;
    api.send("PUT", &format!("{AGENT}/policy"), json!({"keepPayloadsMs": 0})).await.expect(200);
    let run = api.invoke("support", json!("private")).await;
    assert_contains(&run.to_string(), &["private"]);
    until("its payloads are dropped", async || (summary(api, &run).await["erased"] == true).then_some(())).await;
    assert!(!json!(api.events(&text(&run["runId"])).await).to_string().contains("private"));

    let is_in_a_backup = async || {
        let _ = std::fs::remove_file(node.folder.path().join("new.backup"));
        node.cli("backup new.backup").await.ok();
        !files_with(&node.folder.path().join("new.backup"), MARKER).is_empty()
    };
    assert!(is_in_a_backup().await);
    api.resolve(&waiting, "a", json!({"action": "accept"})).await.expect(200);
    until("the definition is deleted", async || (!is_in_a_backup().await).then_some(())).await;
    api.start("gate", json!({})).await;
}
