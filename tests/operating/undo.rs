use super::*;

#[tokio::test]
async fn a_channel_and_an_agent_are_deleted_and_open_runs_finish() {
    let (mut node, agent) = (Node::start(&[]).await, Agent::echo().await);
    node.api.deploy("support", "1.0.0", 100, Some(&agent.url)).await;
    node.cli("canary support 1.0.0 100 --channel beta").await.ok();
    let in_session = |key| json!({"agent": "support@beta", "runKey": key, "sessionKey": "chat"});
    assert_eq!(pin(&node.api, in_session("before")).await["version"], "1.0.0");
    node.cli("delete channel support@beta").await.ok();
    assert_eq!(pin(&node.api, in_session("after")).await["details"]["reason"], "no_active_deployment");
    assert_contains(&node.cli("delete channel support@beta").await.refusal(), &["no channel beta"]);

    node.api.publish("support", "2.0.0", None).await;
    node.cli("rollout start support 2.0.0").await.ok();
    for path in [AGENT.to_owned(), format!("{AGENT}/channels/stable")] {
        node.api.send("DELETE", &path, "").await.refused(409, "deployment_state_conflict", &["rollout"]);
    }
    node.cli("rollout abort support").await.ok();
    agent.hold();
    let meanwhile = async {
        until("the agent is called", async || (agent.waiting() > 0).then_some(())).await;
        node.cli("delete agent support").await.ok();
        let other = json!({"version": "1.0.0"});
        node.api.post(&format!("{AGENT}/versions"), other).await.refused(409, "version_conflict", &["open runs"]);
        agent.release();
    };
    assert_eq!(tokio::join!(node.api.invoke("support", json!(1)), meanwhile).0["status"], "completed");
    node.crash_and_restart().await;
    node.api.get(AGENT).await.expect(404);
    assert_eq!(pin(&node.api, json!({"runKey": "new"})).await["error"], "not_found");
    assert_eq!(node.api.get("/host/pinion/agents").await.expect(200)["agents"], json!([]));
    assert_contains(&node.cli("audit export").await.ok(), &["agent.publish", "channel.delete", "agent.delete"]);

    node.api.deploy("support", "2.0.0", 100, None).await;
    assert_eq!(pin(&node.api, json!({"runKey": "new"})).await["version"], "2.0.0");
    node.api.get(&format!("{AGENT}/rollouts/current")).await.expect(404);
}

#[tokio::test]
async fn a_version_moves_within_its_credentials_prefix_and_is_copied_from_there() {
    let (node, old, new) = (Node::start(&[]).await, Agent::echo().await, Agent::echo().await);
    let (api, publish) =
        (&node.api, |url: &str| json!({"version": "1.0.0", "endpoint": {"url": url, "credentialRef": "key"}}));
    let bind = async |url: &str| {
        api.send("PUT", "/host/pinion/credentials/key", json!({"value": "secret", "urlPrefix": url})).await.expect(204)
    };
    bind(&old.url).await;
    api.post(&format!("{AGENT}/versions"), publish(&old.url)).await.expect(201);
    node.cli("promote support 1.0.0 --channel stable").await.ok();
    let moving = format!("move support 1.0.0 {}", new.url);
    assert_contains(&node.cli(&moving).await.refusal(), &["credential key"]);
    bind(&new.url).await;
    node.cli(&moving).await.ok();
    for url in [&new.url, &old.url] {
        api.post(&format!("{AGENT}/versions"), publish(url)).await.expect(200);
    }
    assert_eq!(api.invoke("support", json!(1)).await["status"], "completed");
    assert_eq!((old.calls().len(), new.calls().len()), (0, 1));
    assert_contains(&node.cli("audit export").await.ok(), &["version.move"]);

    node.cli("publish support 1.0.1 --from 1.0.0 --config model=small").await.ok();
    let copy = api.get(&format!("{AGENT}/versions/1.0.1")).await.expect(200);
    assert_eq!(
        [&copy["endpoint"]["url"], &copy["endpoint"]["credentialRef"], &copy["config"]["model"]],
        [&new.url, "key", "small"]
    );
}
