//! Packs in the shapes that public ones have.

use super::*;

async fn import(node: &Node, name: &str, mut pack: Value) -> String {
    (pack["name"], pack["version"]) = (name.into(), "1.0.0".into());
    node.write("pack.json", pack.to_string());
    node.cli("import pack.json").await.ok()
}

#[tokio::test]
async fn a_token_url_a_role_and_prompts_import() {
    let node = Node::start(&[]).await;
    let provider = |token| json!({"provider": {"auth": {"endpoints": {"token": token}}}});
    import(&node, "acme.login", provider("https://login.example.org/oauth/token")).await;
    for secret in ["abc123", "https://login.example.org/?api_key=abc123"] {
        node.api.post(IMPORT, json!({"bundle": bundle([item("pack", "p", provider(secret))])})).await.expect(422);
    }
    let mut agent = manifest("packed");
    agent["role"] = "worker".into();
    assert_contains(&import(&node, "acme.crew", json!({"agents": [agent]})).await, &["not used", "role"]);
    node.api.get("/host/pinion/agents/packed").await.expect(200);
    import(&node, "acme.prompts", json!({"prompts": [{"templateId": "hello", "kind": "system", "text": "Hi."}]})).await;
    assert_contains(&node.cli("list prompt-template").await.ok(), &["hello@1.0.0"]);
}

#[tokio::test]
async fn a_chain_takes_its_parameters_when_it_runs_and_one_that_cannot_run_is_listed_by_type() {
    let node = Node::start(&[]).await;
    let nodes = json!([
        {"id": "ask", "typeId": "core.approvalGate@1.0.0", "config": {"title": "Send {{params.item}}?", "onTimeout": "reject"}},
        {"id": "say", "typeId": "core.identity", "inputs": {"text": "{{params.greeting}}, {{params.item}}"}},
    ]);
    let edges =
        json!([{"from": "ask", "to": "say", "condition": {"type": "equals", "left": "approved", "right": true}}]);
    let parameters =
        json!({"properties": {"item": {"type": "string"}, "greeting": {"type": "string", "default": "Hi"}}});
    let chains = json!([
        {"chainId": "acme.sign", "parameters": parameters, "dag": {"nodes": nodes, "edges": edges}},
        {"chainId": "acme.mail", "dag": {"nodes": [{"id": "send", "typeId": "core.email.send@1.0.0"}]}},
        {"chainId": "acme.broken", "dag": 7},
    ]);
    let said = import(&node, "acme.chains", json!({"chains": chains})).await;
    assert_contains(&said, &["is the workflow acme-sign", "core.email.send", "acme.broken"]);
    node.api.post("/v1/runs", json!({"workflowId": "acme-sign"})).await.refused(400, "validation_error", &["item"]);
    let run = node.api.start("acme-sign", json!({"item": "{{params.greeting}}"})).await;
    assert_contains(&node.cli(&format!("run show {run}")).await.ok(), &["Send {{params.greeting}}?"]);
    node.api.resolve(&run, "ask", json!({"action": "accept"})).await.expect(200);
    let log = node.api.log_at(&run, "completed").await;
    assert_eq!(of_type(&log, "run.completed")[0]["outputs"], json!({"text": "Hi, {{params.greeting}}"}));
}
