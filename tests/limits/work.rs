//! Work that is too much for one log entry is still done, and gives the same result.

use super::*;

fn matching(pattern: &str) -> Value {
    let condition = json!({"type": "regex", "left": "variables.text", "right": pattern});
    let nodes = json!([{"id": "first", "typeId": "core.noop"}, {"id": "then", "typeId": "core.noop"}]);
    graph(nodes, json!([{"sourceNodeId": "first", "targetNodeId": "then", "condition": condition}]))
}

#[tokio::test]
async fn a_costly_condition_is_evaluated_on_the_leader_and_every_replica_and_replay_agrees() {
    let cluster = Cluster::start(3, &[]).await;
    let api = cluster.api(1);
    until("the format is 2", async || (cluster.status(1).await["format"] == 2).then_some(())).await;
    api.put_workflow("match", matching("[a-z]{300}!")).await;
    for (end, status) in [("!", "completed"), ("?", "skipped")] {
        let run = api.start("match", json!({"text": "a".repeat(3_000) + end})).await;
        let events = api.log_at(&run, "completed").await;
        for index in 0..3 {
            assert_eq!(cluster.api(index).run(&run).await["nodeStates"]["then"]["status"], status);
        }
        assert_eq!(types(&api.log_at(&api.fork(&run, "replay", 0).await, "completed").await), types(&events));
    }
}

#[tokio::test]
async fn a_pattern_may_be_as_long_as_the_docs_say() {
    let (node, literal) = (Node::start(&[]).await, "ab".repeat(512));
    node.api.put_workflow("long", matching(&literal)).await;
    let run = node.api.start("long", json!({"text": literal})).await;
    assert_eq!(node.api.reaches(&run, "completed").await["nodeStates"]["then"]["status"], "completed");
    let put = async |pattern: &str| node.api.send("PUT", "/host/pinion/workflows/long", matching(pattern)).await;
    put(&format!("{literal}c")).await.refused(400, "validation_error", &["1024 bytes"]);
    put("(a{100}){100}").await.refused(400, "validation_error", &["repeats written out"]);
}

fn agents(count: usize, persona: &str) -> Value {
    let payload = |n| json!({"agentId": format!("agent-{n}"), "version": "1.0.0", "persona": persona, "modelClass": "general", "systemPrompt": "Help."});
    let items: Value =
        (0..count).map(|n| json!({"kind": "agent", "ref": n.to_string(), "payload": payload(n)})).collect();
    json!({"bundleVersion": "1", "source": {"origin": "elsewhere"}, "items": items})
}

#[tokio::test]
async fn a_large_import_is_all_or_none_through_a_crash_and_lets_pins_and_rollbacks_by() {
    const AGENTS: usize = 4_000;
    let mut node = Node::new(&[]);
    node.variables.push(("PINION_CRASH", "imports=1000".to_owned()));
    node.up().await;
    let api = node.api.clone();
    api.deploy("support", "1.0.0", 100, None).await;
    api.deploy("support", "2.0.0", 10, None).await;
    let (once, bundle) = (api.with("idempotency-key", "once"), json!({"bundle": agents(AGENTS, "Helper")}));
    let meanwhile = async {
        node.logged("the task \"imports\" failed").await;
        let refused = api.post("/host/pinion/agents/support/versions", json!({"version": "3.0.0"})).await;
        refused.refused(429, "rate_limited", &["import is under way"]);
        api.pin("support", "during").await;
        api.transition("support", "2.0.0", "rollback").await.expect(200);
    };
    tokio::select! { early = once.post("/host/pinion/import", bundle.clone()) => panic!("{early:?}"), () = meanwhile => {} }
    node.variables.pop();
    node.crash_and_restart().await;

    let again = until("the import has ended", async || {
        Some(once.post("/host/pinion/import", bundle.clone()).await).filter(|answer| answer.status != 429)
    });
    assert_eq!(again.await.expect(200)["counts"], json!({"created": AGENTS, "updated": 0, "skipped": 0, "failed": 0}));
    let count = async || items(&api.get("/v1/agents").await.expect(200)["agents"]).len();
    assert_eq!(count().await, AGENTS + 1);

    let conflicting = api.import(&agents(AGENTS + 1_000, "Another")).await;
    assert_eq!((&conflicting["migrated"], items(&conflicting["conflicts"]).len()), (&json!(false), AGENTS));
    assert_eq!(count().await, AGENTS + 1);
}
