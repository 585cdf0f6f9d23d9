//! Pinion as an A2A server.

use super::*;

fn message(id: &str, skill: &str, text: &str) -> Value {
    json!({"messageId": id, "role": "ROLE_USER", "parts": [{"text": text}], "metadata": {"skillId": skill}})
}

async fn send(api: &Api, message: Value) -> Value {
    api.with("a2a-version", "1.0").rpc("/v1/a2a", "SendMessage", json!({"message": message})).await
}

#[tokio::test]
async fn a_message_starts_one_run_in_either_version() {
    let (node, agent) = (Node::start(&[]).await, Agent::echo().await);
    let api = &node.api;
    api.deploy("support", "1.0.0", 100, Some(&agent.url)).await;
    api.put_node("idle", json!({"typeId": "core.noop"})).await;
    let card = async |api: Api| items(&api.get("/.well-known/agent-card.json").await.expect(200)["skills"]).len();
    assert_eq!((card(api.with_key("")).await, card(api.clone()).await), (0, 2));

    let task = send(api, message("m-1", "support", "hello")).await["result"]["task"].clone();
    let output = json!({"version": "1.0.0", "input": {"text": "hello"}});
    assert_eq!(
        (&task["status"]["state"], &task["artifacts"][0]["parts"]),
        (&json!("TASK_STATE_COMPLETED"), &json!([{"data": output}]))
    );
    assert_eq!(send(api, message("m-1", "support", "hello")).await["result"]["task"], task);
    let colleague = api.key_for("default", "bob", "runner").await;
    assert_ne!(send(&colleague, message("m-1", "support", "hello")).await["result"]["task"]["id"], task["id"]);
    assert_eq!(agent.calls().len(), 2);

    let older = api.rpc("/v1/a2a", "tasks/get", json!({"id": task["id"]})).await["result"].clone();
    assert_eq!(
        [&older["kind"], &older["status"]["state"], &older["artifacts"][0]["parts"][0]["kind"]],
        ["task", "completed", "data"]
    );

    let stranger = api.key_for("other", "eve", "admin").await;
    for (answer, code) in [
        (stranger.rpc("/v1/a2a", "GetTask", json!({"id": task["id"]})).await, -32001),
        (stranger.rpc("/a2a", "CancelTask", json!({"id": format!("default/{}", text(&task["id"]))})).await, -32001),
        (api.rpc("/v1/a2a", "CancelTask", json!({"id": task["id"]})).await, -32002),
        (api.rpc("/v1/a2a", "SendStreamingMessage", json!({})).await, -32004),
        (api.with("a2a-version", "9.0").rpc("/v1/a2a", "GetTask", json!({})).await, -32009),
        (api.rpc("/v1/a2a", "Dance", json!({})).await, -32601),
        (api.rpc("/v1/a2a", "SendMessage", json!([])).await, -32602),
        (send(api, message("m-1", "support", "other words")).await, -32602),
        (send(api, message("m-2", "nobody", "hello")).await, -32602),
        (send(api, json!({"messageId": "m-3", "parts": []})).await, -32602),
        (api.send("POST", "/v1/a2a", "{").await.expect(200), -32700),
    ] {
        assert_eq!(answer["error"]["code"], code, "{answer}");
    }
}

#[tokio::test]
async fn a_message_answers_a_question_and_never_an_approval() {
    let node = Node::start(&[]).await;
    let nodes = json!([
        {"id": "ask", "typeId": "core.clarificationGate", "config": {"questions": [{"id": "colour", "question": "Which colour?"}]}},
        {"id": "gate", "typeId": "core.approvalGate"},
    ]);
    node.api.put_workflow("paint", graph(nodes, json!(["ask>gate"]))).await;
    let (runner, other) =
        (node.api.key_for("default", "bot", "runner").await, node.api.key_for("default", "bob", "runner").await);
    let task = send(&runner, message("m-1", "paint", "a door")).await["result"]["task"].clone();
    assert_eq!(
        [&task["status"]["state"], &task["status"]["message"]["parts"][0]["text"]],
        ["TASK_STATE_INPUT_REQUIRED", "Which colour?"]
    );

    let reply = |id: &str, part: Value| json!({"messageId": id, "taskId": task["id"], "parts": [part]});
    send(&runner, reply("m-2", json!({"text": "blue"}))).await;
    let run = text(&task["id"]);
    assert_eq!(
        of_type(&node.api.log_at(&run, "waiting-approval").await, "node.completed")[0]["outputs"]["answers"],
        json!({"colour": "blue"})
    );
    assert_eq!(send(&node.api, reply("m-3", json!({"data": {"action": "accept"}}))).await["error"]["code"], -32004);

    other
        .post("/v1/a2a", json!({"jsonrpc": "2.0", "id": 1, "method": "CancelTask", "params": {"id": run}}))
        .await
        .expect(403);
    assert_eq!(
        runner.rpc("/v1/a2a", "CancelTask", json!({"id": run})).await["result"]["status"]["state"],
        "TASK_STATE_CANCELED"
    );
}
