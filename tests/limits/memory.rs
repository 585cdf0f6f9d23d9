//! What a node holds in memory for bodies, answers, schemas and streams.

use futures_util::future::join_all;

use super::*;

const MIB: usize = 1 << 20;

fn rows(count: usize) -> String {
    format!("[{}]", vec![r#"{"a":1}"#; count].join(","))
}

/// The most memory that the process has had at any time.
#[cfg(target_os = "linux")]
fn peak_bytes(node: &Node) -> usize {
    let status = std::fs::read_to_string(format!("/proc/{}/status", node.pid().unwrap())).unwrap();
    let kib = status.split("VmHWM:").nth(1).and_then(|rest| rest.split_whitespace().next());
    kib.unwrap().parse::<usize>().unwrap() << 10
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn many_small_values_take_little_more_memory_than_their_text() {
    let (node, agent) = (Node::start(&[]).await, Agent::answering(|_, _| (200, rows(100_000))).await);
    let api = &node.api;
    api.deploy("support", "1.0.0", 100, Some(&agent.url)).await;
    let nodes = json!([{"id": "ask", "typeId": "core.identity", "agent": {"agentId": "support"}}, {"id": "then", "typeId": "core.noop"}]);
    let edge =
        json!({"sourceNodeId": "ask", "targetNodeId": "then", "condition": {"expression": "output[99999].a == 1"}});
    api.put_workflow("rows", graph(nodes, json!([edge]))).await;

    let before = peak_bytes(&node);
    let body = format!(r#"{{"workflowId": "rows", "inputs": {{"t": {}}}}}"#, rows(100_000));
    let run = text(&api.with("idempotency-key", "once").send("POST", "/v1/runs", body).await.expect(201)["runId"]);
    assert_contains(&api.get(&format!("/v1/runs/{run}/events")).await.text, &[r#""nodeId":"then""#, "run.completed"]);
    // One parsed copy of either would take 67 MB.
    let grown = peak_bytes(&node) - before;
    assert!(grown < 64 * MIB, "{grown}");
}

#[tokio::test]
async fn what_must_be_parsed_is_refused_if_that_would_take_too_much() {
    let node = Node::start(&[]).await;
    let definition =
        format!(r#"{{"nodes": [{{"id": "n", "typeId": "core.noop"}}], "metadata": {{"t": {}}}}}"#, rows(200_000));
    let options = format!(r#"{{"workflowId": "any", "configurable": {{"t": {}}}}}"#, rows(200_000));
    for (method, path, body) in [("PUT", "/host/pinion/workflows/any", definition), ("POST", "/v1/runs", options)] {
        node.api.send(method, path, body).await.refused(413, "payload_too_large", &["too many values", "96"]);
    }
}

#[tokio::test]
async fn large_inputs_and_answers_keep_to_their_shares_also_when_calls_are_recovered() {
    const RUNS: usize = 24;
    const SHARES: [&str; 3] = ["sending", "answers", "late-answers"];
    let mut node = with_shares(&SHARES.map(|share| format!("{share}={MIB}")).join(",")).await;
    let large = json!({"text": "x".repeat(MIB / 3)});
    let answer = large.to_string();
    let agent = Agent::answering(move |_, _| (200, answer.clone())).await;
    node.api.deploy("support", "1.0.0", 100, Some(&agent.url)).await;
    node.api
        .put_workflow("ask", one_node(json!({"id": "a", "typeId": "core.identity", "agent": {"agentId": "support"}})))
        .await;
    agent.hold();
    let mut runs = Vec::new();
    for _ in 0..RUNS {
        runs.push(node.api.start("ask", large.clone()).await);
    }
    // An input is let go once it is sent, so a slow agent still gets all the calls.
    agent.has_had(RUNS).await;
    node.crash_and_restart().await;
    agent.has_had(2 * RUNS).await;
    agent.release();

    let (api, mut most) = (&node.api, [0; 3]);
    let watch = async {
        loop {
            for (share, most) in SHARES.iter().zip(&mut most) {
                *most = api.held(share).await.max(*most);
            }
        }
    };
    let ended = async {
        for run in &runs {
            api.reaches(run, "completed").await;
        }
    };
    tokio::select! { () = watch => {}, () = ended => {} }
    assert!(most.iter().all(|bytes| *bytes <= MIB) && most[2] > 0, "{most:?}");
    assert_eq!(agent.calls().len(), 2 * RUNS);
    until("all is given back", async || (join_all(SHARES.map(|share| api.held(share))).await == [0; 3]).then_some(()))
        .await;
}

#[tokio::test]
async fn the_patterns_of_a_schema_are_bounded_in_all() {
    let node = Node::start(&[]).await;
    let publish = async |count: usize| {
        let properties: Value =
            (0..count).map(|n| (format!("p{n}"), json!({"pattern": format!(r"^\p{{L}}{{1,100}}x{n}$")}))).collect();
        let version = json!({"version": format!("{count}.0.0"), "inputSchema": {"properties": properties}});
        node.api.post("/host/pinion/agents/support/versions", version).await
    };
    publish(800).await.refused(400, "validation_error", &["inputSchema", "patterns compile to over 64 MiB"]);
    publish(1).await.expect(201);
}

#[tokio::test]
async fn streams_that_nobody_reads_share_one_copy_and_hold_up_no_reader() {
    let node = with_shares(&format!("unread={}", 14 * MIB)).await;
    let api = &node.api;
    let copy = |id| json!({"id": id, "typeId": "core.identity", "inputs": {"text": {"type": "variable", "variableName": "text"}}});
    api.put_workflow("copy", one_node(copy("copy"))).await;
    // All three events come in one chunk or another, and are more than a socket's buffers take.
    let start = async |letter: &str| api.start("copy", json!({"text": letter.repeat(4_000_000)})).await;
    let (run, mut unread) = (start("a").await, Vec::new());
    for _ in 0..12 {
        unread.push(api.open(&format!("GET /v1/runs/{run}/events"), "\r\n").await);
    }
    for stream in &mut unread {
        assert_eq!(status_of(stream).await, 200);
    }
    assert_contains(&api.get(&format!("/v1/runs/{run}/events")).await.text, &["run.completed"]);
    api.holds("unread", 4_000_000).await;
    assert!(api.held("unread").await < 3 * 4_100_000);

    // Different answers cannot be shared, so their reader is refused, and nobody else is.
    let other = api.key_for("other", "olga", "admin").await;
    other.put_workflow("gate", waits_for_approval()).await;
    let others_run = other.start("gate", json!({"text": "b".repeat(MIB)})).await;
    let mut poll = api.open(&format!("GET /v1/runs/{run}/events/poll"), "\r\n").await;
    assert_eq!(status_of(&mut poll).await, 429);
    other.run(&others_run).await;
    drop(unread);
    until("all is given back", async || (api.held("unread").await == 0).then_some(())).await;
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_node_that_is_short_of_memory_gives_less_to_whoever_holds_much() {
    let mut node = Node::new(&["--memory", "1MB"]);
    node.variables.push(("PINION_SHARES", "requests=64".to_owned()));
    node.up().await;
    let (api, other) = (&node.api, node.api.key_for("other", "olga", "admin").await);
    api.put_workflow("gate", waits_for_approval()).await;
    let (events, mut streams) = (format!("/v1/runs/{}/events", api.start("gate", json!({})).await), Vec::new());
    while let mut stream = api.open(&format!("GET {events}"), "\r\n").await
        && status_of(&mut stream).await == 200
    {
        streams.push(stream);
    }
    // With memory to spare it would be 60.
    assert!((14..=16).contains(&streams.len()), "{}", streams.len());
    assert_eq!(
        api.get(&events).await.refused(429, "rate_limited", &["short of memory", "requests"])["reason"],
        "memory_short"
    );
    for api in [api, &other] {
        api.deploy("support", "1.0.0", 100, None).await;
        assert_eq!(api.pins("support", "key", 1).await[0]["version"], "1.0.0");
    }
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_node_whose_memory_is_nearly_full_gives_up_a_large_import_and_takes_a_small_one() {
    let node = Node::start(&["--memory", "1MB"]).await;
    let bundle = |count| {
        let payload = |n| json!({"agentId": format!("agent-{n}"), "persona": "Helper", "modelClass": "general", "systemPrompt": "Help."});
        let items: Value =
            (0..count).map(|n| json!({"kind": "agent", "ref": format!("r{n}"), "payload": payload(n)})).collect();
        json!({"bundle": {"bundleVersion": "1", "source": {"origin": "elsewhere"}, "items": items}})
    };
    node.api.post("/import", bundle(4_000)).await.refused(429, "rate_limited", &["import", "--memory"]);
    node.api.get("/host/pinion/agents/agent-0").await.expect(404);
    assert_eq!(node.api.post("/import", bundle(10)).await.expect(200)["counts"]["created"], 10);
}
