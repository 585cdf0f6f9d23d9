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
        (api.rpc("/v1/a2a/", "SubscribeToTask", json!({"id": task["id"]})).await, -32004),
        (stranger.rpc("/v1/a2a", "SubscribeToTask", json!({"id": task["id"]})).await, -32001),
        (api.rpc("/v1/a2a", "SendStreamingMessage", json!({})).await, -32602),
        (api.rpc("/v1/a2a", "SendMessage", json!({"configuration": {"taskPushNotificationConfig": {}}})).await, -32003),
        (api.with("content-type", "text/plain").send("POST", "/v1/a2a", "hello").await.expect(200), -32005),
        (api.with("a2a-version", "9.0").rpc("/v1/a2a", "GetTask", json!({})).await, -32009),
        (api.rpc("/v1/a2a", "Dance", json!({})).await, -32601),
        (api.rpc("/v1/a2a", "SendMessage", json!([])).await, -32602),
        (send(api, message("m-1", "support", "other words")).await, -32602),
        (send(api, message("m-2", "nobody", "hello")).await, -32602),
        (send(api, json!({"messageId": "m-3", "parts": []})).await, -32602),
        (api.send("POST", "/v1/a2a", "{").await.expect(200), -32700),
    ] {
        assert_eq!(answer["error"]["code"], code, "{answer}");
        let info = &answer["error"]["data"][0];
        assert_eq!([&info["@type"], &info["domain"]], ["type.googleapis.com/google.rpc.ErrorInfo", "a2a-protocol.org"]);
        assert_eq!(info["reason"] == "TASK_NOT_FOUND", code == -32001);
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

#[tokio::test]
async fn the_card_can_be_cached_and_has_only_the_keys_of_the_version_asked_for() {
    const CARD: &str = "/.well-known/agent-card.json";
    let node = Node::start(&[]).await;
    let (both, current) = (node.api.with_key("").get(CARD).await, node.api.with("a2a-version", "1.0").get(CARD).await);
    assert_eq!(
        [&both, &current].map(|card| card.header("cache-control").unwrap()),
        ["public, max-age=300", "private, max-age=60"]
    );
    assert_eq!(
        (&both.body["protocolVersion"], &both.body["supportedInterfaces"]),
        (&json!("0.3.0"), &current.body["supportedInterfaces"])
    );
    let keys = "capabilities defaultInputModes defaultOutputModes description name securityRequirements securitySchemes skills supportedInterfaces version";
    assert!(current.body.as_object().unwrap().keys().eq(keys.split(' ')), "{}", current.body);
    assert_eq!(current.body["securitySchemes"], json!({"key": {"httpAuthSecurityScheme": {"scheme": "bearer"}}}));

    let again = node.api.with("a2a-version", "1.0").with("if-none-match", current.header("etag").unwrap());
    assert_eq!(again.get(CARD).await.status, 304);
    node.api.put_node("idle", json!({"typeId": "core.noop"})).await;
    assert_eq!(again.get(CARD).await.status, 200);
}

#[tokio::test]
async fn tasks_are_listed_by_page_and_filter_and_only_to_their_tenant() {
    let node = Node::start(&[]).await;
    let api = &node.api;
    api.put_node("idle", json!({"typeId": "core.noop"})).await;
    api.put_node("broken", json!({"typeId": "core.fail"})).await;
    api.start("idle", json!({})).await;
    let mut tasks = Vec::new();
    for (number, skill) in ["idle", "broken", "idle"].into_iter().enumerate() {
        let mut message = message(&number.to_string(), skill, "hello");
        message["contextId"] = json!(if number < 2 { "first" } else { "second" });
        tasks.push(send(api, message).await["result"]["task"].clone());
    }
    let list = async |api: &Api, params| api.rpc("/v1/a2a", "ListTasks", params).await;
    let numbers = |page: &Value| {
        let place = |listed: &Value| tasks.iter().position(|task| task["id"] == listed["id"]).unwrap();
        items(&page["result"]["tasks"]).iter().map(place).collect::<Vec<_>>()
    };
    let first = list(api, json!({"pageSize": 2})).await;
    let second = list(api, json!({"pageToken": first["result"]["nextPageToken"], "includeArtifacts": true})).await;
    assert_eq!(
        (numbers(&first), numbers(&second), &second["result"]["nextPageToken"]),
        (vec![2, 1], vec![0], &json!(""))
    );
    assert_eq!((&first["result"]["totalSize"], first["result"]["tasks"][0].get("artifacts")), (&json!(3), None));
    assert_eq!(second["result"]["tasks"][0], tasks[0]);
    for (params, wanted) in [
        (json!({"contextId": "first"}), vec![1, 0]),
        (json!({"status": "TASK_STATE_FAILED"}), vec![1]),
        (json!({"statusTimestampAfter": "2200-01-01T00:00:00Z"}), vec![]),
    ] {
        assert_eq!(numbers(&list(api, params).await), wanted);
    }
    for params in
        [json!({"pageSize": 0}), json!({"pageSize": -1}), json!({"pageToken": "x"}), json!({"status": "DONE"})]
    {
        assert_eq!(list(api, params).await["error"]["code"], -32602);
    }
    assert!(numbers(&list(&api.key_for("other", "eve", "admin").await, json!({})).await).is_empty());
}
