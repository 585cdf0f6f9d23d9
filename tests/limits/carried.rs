//! Users' JSON arrives as it was sent, by every way in and out.

use super::*;

/// Parsing would round the first, respell the next two, and sort the keys.
const SENT: &str = r#"{"z":25000000000000000007,"price":1.50,"name":"Zo\u00eb","a":[{"y":1e2,"x":-0}]}"#;

#[track_caller]
fn assert_carries(text: &str, times: usize) {
    assert_eq!(text.matches(SENT).count(), times, "{text}");
}

async fn answering_with_it() -> Agent {
    Agent::answering(|_, _| (200, SENT.to_owned())).await
}

async fn invoke(api: &Api, agent: &str) -> Answer {
    api.send("POST", "/host/pinion/invoke", format!(r#"{{"agent": "{agent}", "input": {SENT}}}"#)).await
}

#[tokio::test]
async fn an_agent_and_its_caller_get_what_the_other_sent_and_so_does_the_record() {
    let (mut node, agent) = (Node::start(&[]).await, answering_with_it().await);
    node.api.deploy("support", "1.0.0", 100, Some(&agent.url)).await;
    let answer = invoke(&node.api, "support").await;
    assert_carries(&answer.text, 1);
    assert_carries(&agent.calls()[0].text, 1);

    node.crash_and_restart().await;
    let (api, run) = (&node.api, text(&answer.body["runId"]));
    let replay = api.fork(&run, "replay", 0).await;
    assert!(!types(&api.log_at(&replay, "completed").await).contains(&"replay.diverged".to_owned()));
    for (path, times) in [("", 1), ("/events/poll", 3), ("/events", 3)] {
        for prefix in ["/v1", ""] {
            assert_carries(&api.get(&format!("{prefix}/runs/{replay}{path}")).await.text, times);
        }
    }
    assert_carries(&api.get("/v1/runs?workflowId=pinion-invoke").await.text, 2);
    assert_contains(&node.cli(&format!("invoke support {SENT}")).await.ok(), &["25000000000000000007", "1.50"]);
    assert_carries(&agent.calls()[1].text, 1);
    assert_carries(&node.cli(&format!("run watch {run} --json")).await.ok(), 3);
    assert_carries(&node.cli(&format!("run show {run}")).await.ok(), 1);
}

#[tokio::test]
async fn a_workflow_passes_it_through_mappings_children_answers_and_webhooks() {
    let (mut node, receiver) = (Node::new(&[]), Agent::echo().await);
    node.variables.push(("PINION_WEBHOOK_NETWORKS", "127.0.0.1".to_owned()));
    node.up().await;
    let api = &node.api;
    api.post("/v1/webhooks", json!({"url": receiver.url, "events": ["interrupt.resolved"]})).await.expect(201);
    let copy = |id, from| json!({"id": id, "typeId": "core.identity", "inputs": {"data": {"type": "expression", "expression": from}}});
    api.put_workflow("child", one_node(copy("copy", "variables.given"))).await;
    let mapping = json!({"workflowId": "child", "inputMapping": {"given": "order"}, "outputMapping": {"back": "data"}});
    let nodes = json!([
        {"id": "ask", "typeId": "core.clarificationGate", "config": {"questions": [{"id": "q", "question": "?"}]}},
        {"id": "child", "typeId": "core.subWorkflow", "config": mapping},
        copy("last", "variables.back"),
    ]);
    let differs = json!({"expression": "variables.order.z != variables.next"});
    let edges = json!(["ask>child", {"sourceNodeId": "child", "targetNodeId": "last", "condition": differs}]);
    api.put_workflow("parent", graph(nodes, edges)).await;

    let body = format!(
        "{{\"workflowId\": \"parent\", \"metadata\": {SENT},\r\n\"inputs\": {{\"order\": {SENT},\r\n\"next\": 25000000000000000008}}}}"
    );
    let run = text(&api.send("POST", "/v1/runs", body).await.expect(201)["runId"]);
    let answer = format!(r#"{{"resumeValue": {{"answers": {{"q": {SENT}}}}}}}"#);
    api.send("POST", &format!("/v1/runs/{run}/interrupts/ask"), answer).await.expect(200);
    let stream = api.get(&format!("/v1/runs/{run}/events")).await.text;
    let frames: Vec<_> = stream.lines().filter_map(|line| line.strip_prefix("data: ")).collect();
    assert!(frames.iter().all(|frame| serde_json::from_str::<Value>(frame).is_ok()), "{stream}");
    assert_carries(frames[0], 2);
    assert_carries(frames[frames.len() - 1], 1);
    assert_carries(&api.get(&format!("/v1/runs/{run}")).await.text, 3);
    assert_carries(&receiver.has_had(1).await[0].text, 1);
}

#[tokio::test]
async fn it_crosses_hosts_by_mcp_a2a_and_openwop() {
    let (near, far, agent) = (Node::start(&[]).await, Node::start(&[]).await, answering_with_it().await);
    far.api.deploy("support", "1.0.0", 100, Some(&agent.url)).await;
    let credential = json!({"value": far.api.key, "urlPrefix": far.api.url});
    near.api.send("PUT", "/host/pinion/credentials/far", credential).await.expect(204);
    for (protocol, name) in [("mcp", "tool"), ("a2a", "skill")] {
        let url = format!("{}/v1/{protocol}", far.api.url);
        let endpoint = json!({"url": url, "protocol": protocol, name: "support", "credentialRef": "far"});
        let put = json!({"version": "1.0.0", "endpoint": endpoint});
        near.api.post(&format!("/host/pinion/agents/{protocol}/versions"), put).await.expect(201);
        let promotion = json!({"version": "1.0.0", "transition": "promote", "toState": "active", "channel": "stable"});
        near.api.post(&format!("/host/pinion/agents/{protocol}/transitions"), promotion).await.expect(200);
        assert_carries(&invoke(&near.api, protocol).await.text, 1);
        assert_carries(&agent.calls().pop().unwrap().text, 1);
    }

    let copy = json!({"id": "copy", "typeId": "core.identity", "inputs": {"data": {"type": "variable", "variableName": "given"}}});
    far.api.put_workflow("child", one_node(copy)).await;
    near.api
        .send("PUT", "/host/pinion/remotes/far", json!({"url": far.api.url, "credentialRef": "far"}))
        .await
        .expect(204);
    let config = json!({"workflowId": "child", "host": "far", "inputMapping": {"given": "order"}, "outputMapping": {"back": "data"}});
    near.api
        .put_workflow("parent", one_node(json!({"id": "child", "typeId": "core.subWorkflow", "config": config})))
        .await;
    // Large outputs are fetched in another way than small ones.
    for copies in [1, 200] {
        let body = format!(r#"{{"workflowId": "parent", "inputs": {{"order": [{}]}}}}"#, vec![SENT; copies].join(","));
        let run = text(&near.api.send("POST", "/v1/runs", body).await.expect(201)["runId"]);
        near.api.reaches(&run, "completed").await;
        assert_carries(&near.api.get(&format!("/v1/runs/{run}")).await.text, 2 * copies);
    }
}

#[tokio::test]
async fn a_request_is_the_same_with_its_keys_reordered_and_another_with_one_digit_changed() {
    let node = Node::start(&[]).await;
    node.api.deploy("support", "1.0.0", 100, None).await;
    let once = node.api.with("idempotency-key", "once");
    let send = async |input| {
        once.send("POST", "/host/pinion/invoke", format!(r#"{{"input": {input}, "agent": "support"}}"#)).await
    };
    let first = send(r#"{"a": 25000000000000000007, "b": "\u00e9"}"#).await.expect(200);
    assert_eq!(send(r#"{"b":"é","a":25000000000000000007}"#).await.expect(200), first);
    send(r#"{"a": 25000000000000000008, "b": "é"}"#).await.refused(409, "idempotency_key_mismatch", &[]);
}

#[tokio::test]
async fn json_that_only_other_parsers_take_passes_too() {
    const ODD: &str = r#"{"a":1,"a":2,"cut":"\ud83d","\udc00":-1e999}"#;
    let (mut node, agent) = (Node::start(&[]).await, Agent::answering(|_, _| (200, ODD.to_owned())).await);
    node.api.deploy("support", "1.0.0", 100, Some(&agent.url)).await;
    let message = format!(r#"{{"messageId": "m", "parts": [{{"data": {{"odd": {ODD}}}}}]}}"#);
    for (path, body) in [
        ("/host/pinion/invoke", format!(r#"{{"agent": "support", "input": {ODD}}}"#)),
        (
            "/v1/mcp",
            format!(
                r#"{{"jsonrpc": "2.0", "id": 1, "method": "tools/call", "params": {{"name": "support", "arguments": {ODD}}}}}"#
            ),
        ),
        (
            "/v1/a2a",
            format!(r#"{{"jsonrpc": "2.0", "id": 1, "method": "SendMessage", "params": {{"message": {message}}}}}"#),
        ),
    ] {
        assert_contains(
            &node.api.with("idempotency-key", "an-idempotency-key").send("POST", path, body).await.text,
            &[ODD],
        );
        assert_contains(&agent.calls().last().unwrap().text, &[ODD]);
    }

    let nodes = json!([
        {"id": "first", "typeId": "core.noop"},
        {"id": "copy", "typeId": "core.identity", "inputs": {"data": {"type": "expression", "expression": "variables.odd"}}},
    ]);
    let edge = json!({"id": "e", "sourceNodeId": "first", "targetNodeId": "copy", "condition": {"expression": "variables.odd.a == 2"}});
    node.api.put_workflow("last-wins", json!({"nodes": nodes, "edges": [edge]})).await;
    let start = format!(r#"{{"workflowId": "last-wins", "inputs": {{"odd": {ODD}}}, "metadata": {ODD}}}"#);
    let run = text(&node.api.send("POST", "/v1/runs", start).await.expect(201)["runId"]);
    node.crash_and_restart().await;
    let events = node.api.get(&format!("/v1/runs/{run}/events")).await.text;
    assert_contains(&events, &[&format!(r#""outputs":{{"data":{ODD}}}"#), "run.completed"]);
    assert_contains(&node.api.get(&format!("/v1/runs/{run}")).await.text, &[ODD]);
    for command in ["run list".to_owned(), format!("run show {run}"), format!("run watch {run}")] {
        assert!(!node.cli(&command).await.ok().is_empty());
    }
}
