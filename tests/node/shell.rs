//! What makes the command line pleasant.

use crate::support::*;

#[tokio::test]
async fn a_mistyped_agent_or_channel_gets_a_suggestion() {
    let node = Node::start(&[]).await;
    node.api.deploy("support", "1.0.0", 100, None).await;
    for command in
        ["status suport", "pin suport k", "invoke Suport {}", "rollback suport", "rollout start suport 2.0.0"]
    {
        assert_contains(&node.cli(command).await.refusal(), &["Did you mean support?"]);
    }
    assert_contains(&node.cli("pin support@stabel k").await.refusal(), &["did you mean stable?"]);
    assert!(!node.cli("status billing").await.refusal().contains("you mean"));
    assert_contains(&node.cli("completions zsh").await.ok(), &["#compdef pinion", "rollout"]);
}

#[tokio::test]
async fn a_context_sends_its_own_key_to_its_own_host() {
    use std::os::unix::fs::PermissionsExt;
    let node = Node::start(&[]).await;
    let (folder, key) = (node.folder.path(), node.api.key_for("default", "reader", "viewer").await.key);
    let add = format!("echo {key} | '{}' context add prod {}", env!("CARGO_BIN_EXE_pinion"), node.api.url);
    let added =
        std::process::Command::new("sh").args(["-c", &add]).env("XDG_CONFIG_HOME", folder.join("config")).output();
    assert!(added.unwrap().status.success());
    assert_eq!(folder.join("config/pinion/contexts.json").metadata().unwrap().permissions().mode() & 0o777, 0o600);

    let run = async |line: &str| pinion(folder, &[], &line.split(' ').collect::<Vec<_>>()).await;
    assert_contains(&run("whoami --context prod").await.ok(), &["reader"]);
    assert_contains(&run("context use prd").await.refusal(), &["did you mean prod?"]);
    assert!(!run("context use prod --json").await.ok().contains(&key));
    assert_contains(&run("whoami").await.ok(), &["reader"]);
    assert_contains(&run(&format!("whoami --url {}", node.api.url)).await.refusal(), &["no key was given"]);
    assert_contains(&node.cli("whoami --context prod").await.refusal(), &["unset PINION_URL"]);
    assert_contains(&run("context delete prod").await.ok(), &["no contexts"]);
}

#[tokio::test]
async fn the_overview_pages_and_an_agents_runs_span_its_versions() {
    let node = Node::start(&[]).await;
    let api = &node.api;
    for number in 0..31 {
        api.deploy(&format!("agent-{number:02}"), "1.0.0", 100, None).await;
    }
    api.deploy("agent-30", "2.0.0", 50, None).await;
    let pins = api.pins("agent-30", "k", 40).await;
    api.pins("agent-00", "k", 5).await;
    api.post("/host/pinion/outcomes", json!({"outcomes": [{"runId": pins[0]["runId"], "status": "failed"}]}))
        .await
        .expect(200);

    let first = api.get("/host/pinion/overview").await.expect(200);
    assert_eq!((&first["total"], &first["nextCursor"]), (&json!(31), &json!(30)));
    assert_eq!(first["agents"][0]["recent"][text(&pins[0]["version"])], json!({"runs": 1, "bad": 1}));
    assert_eq!(
        api.get("/host/pinion/overview?cursor=30").await.expect(200)["agents"][0]["status"]["agentId"],
        "agent-29"
    );
    assert_eq!(api.get("/host/pinion/overview?search=T-1").await.expect(200)["total"], 10);
    let listed = items(&api.get("/v1/runs?agentId=agent-30").await.expect(200)["runs"]);
    assert!(listed.iter().map(|run| &run["runId"]).eq(pins.iter().rev().map(|pin| &pin["runId"])));
}
