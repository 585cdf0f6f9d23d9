use tokio::io::{AsyncReadExt, AsyncWriteExt};

use crate::support::*;

#[tokio::test]
async fn bad_requests_name_the_field_and_change_nothing() {
    let node = Node::start(&[]).await;
    let api = &node.api;
    api.deploy("support", "1.0.0", 100, None).await;
    api.deploy("support", "2.0.0", 10, None).await;
    let state = async || {
        [
            api.get("/host/pinion/agents").await.expect(200),
            api.get("/v1/runs").await.expect(200),
            api.get("/host/pinion/keys").await.expect(200),
        ]
    };
    let before = state().await;

    let (moves, versions) = ("/v1/agents/support/deployments", "/host/pinion/agents/support/versions");
    let adjust = |rest: &str| format!(r#"{{"version": "2.0.0", "transition": "adjust-canary", {rest}}}"#);
    let deep = format!(r#"{{"agent": "support", "input": {}{}}}"#, "[".repeat(100_000), "]".repeat(100_000));
    let many = Api::pins_body("support", "k", 10_001).to_string();
    let invalid: &[(&str, &str, &[&str])] = &[
        (versions, r#"{"version": 1.10}"#, &["version", "\"1.10.0\""]),
        (versions, r#"{"version": "1.10"}"#, &["version", "\"1.10.0\""]),
        (versions, r#"{"version": "3.0.0", "endpoint": {"uri": "http://a/"}}"#, &["endpoint.uri", "`url`"]),
        (versions, r#"{"version": "3.0.0", "endpoint": {"url": "ftp://a/"}}"#, &["endpoint.url", "https://"]),
        (versions, r#"{"version": "3.0.0", "endpoint": {"url": "http://u:p@a/"}}"#, &["endpoint.url", "password"]),
        (
            versions,
            r#"{"version": "3.0.0", "manifest": {"agentId": "other", "persona": "p", "modelClass": "general"}}"#,
            &["manifest.agentId"],
        ),
        ("/host/pinion/agents/a%20b/versions", r#"{"version": "3.0.0"}"#, &["agentId"]),
        ("/host/pinion/agents/roster/versions", r#"{"version": "3.0.0"}"#, &["reserves"]),
        (moves, &adjust(r#""canaryPercnt": 5"#), &["canaryPercnt", "canaryPercent"]),
        (moves, &adjust(r#""canaryPercent": 5, "canaryPercent": 50"#), &["canaryPercent", "repeated"]),
        (moves, &adjust(r#""canaryPercent": 101"#), &["canaryPercent", "0 to 100"]),
        (moves, &adjust(r#""canaryPercent": 5, "channel": "latest""#), &["channel", "stable"]),
        (moves, &adjust(r#""reason": "no share""#), &["canaryPercent"]),
        (moves, r#"{"version": "2.0.0", "transition": "rollback""#, &["malformed JSON"]),
        ("/host/pinion/invoke", &deep, &["64 levels"]),
        ("/host/pinion/invoke", r#"{"agent": "support@v1", "input": 1}"#, &["no active version on the channel v1"]),
        ("/host/pinion/invoke", r#"{"agent": "support", "input": 1, "input": 2}"#, &["\"input\" is repeated"]),
        (
            "/host/pinion/invoke",
            r#"{"agent": "support", "input": {"a": 1, "$serde_json::private::RawValue": 1}}"#,
            &["reserved"],
        ),
        ("/host/pinion/pins", &many, &["at most 10000"]),
        ("/host/pinion/pins", r#"{"pins": [], "pins": []}"#, &["duplicate field `pins`"]),
        ("/host/pinion/pins", r#"{"pins": {}}"#, &["pins"]),
        ("/host/pinion/keys", r#"{"principal": "p", "roles": ["root"]}"#, &["roles[0]", "admin"]),
        ("/host/pinion/keys", r#"{"principal": "system", "roles": ["author"]}"#, &["principal", "reserved"]),
    ];
    for (path, body, parts) in invalid {
        api.send("POST", path, body).await.refused(400, "validation_error", parts);
    }
    api.send("POST", versions, " ".repeat((4 << 20) + 1)).await.refused(413, "payload_too_large", &["4194304"]);
    api.post(versions, json!({"version": "1.0.0", "endpoint": {"url": "http://a/"}})).await.refused(
        409,
        "version_conflict",
        &["new version"],
    );
    api.post(versions, json!({"version": "1.0.0"})).await.expect(200);
    api.transition("nobody", "1.0.0", "pause").await.refused(404, "not_found", &["nobody"]);
    api.transition("support", "9.0.0", "pause").await.refused(404, "not_found", &["9.0.0", "publish"]);
    let details = api.transition("support", "1.0.0", "rollback").await.refused(
        409,
        "deployment_state_conflict",
        &["under the canary 2.0.0"],
    );
    assert_eq!(details, json!({"state": "active", "transition": "rollback"}));
    api.send("POST", moves, adjust(r#""canaryPercent": 5, "evalRunId": "made-up""#)).await.refused(
        403,
        "eval_gate_unmet",
        &["evalRunId"],
    );
    api.send("DELETE", moves, "").await.refused(405, "method_not_allowed", &["GET or POST"]);
    api.get("/v1/runs/%FF").await.refused(404, "not_found", &["no run"]);
    api.get("/v1/runs?limit=many").await.refused(400, "validation_error", &["limit"]);
    assert_eq!(state().await, before);
}

#[tokio::test]
async fn a_promotion_through_several_states_is_all_or_nothing() {
    let node = Node::start(&[]).await;
    node.api.publish("support", "1.0.0", None).await;
    assert_contains(&node.cli("canary support 1.0.0 10").await.refusal(), &["no other version"]);
    assert_eq!(node.api.get("/v1/agents/support/deployments").await.expect(200)[0]["state"], "draft");
    assert_eq!(node.api.get("/v1/runs").await.expect(200), json!({"runs": []}));
}

#[tokio::test]
async fn one_bad_item_fails_alone_and_keeps_its_place() {
    let node = Node::start(&[]).await;
    node.api.deploy("support", "1.0.0", 100, None).await;
    let long = "k".repeat(257);
    let body = format!(
        r#"{{"pins": [7, {{"agent": "support", "runKey": "a"}}, {{"agent": "support", "runKey": "{long}"}}, {{"agent": "nobody", "runKey": "b"}},
        {{"agent": "support", "runKey": "c", "runKey": "d"}}, {{"agent": "support", "runKey": "\u0000é"}}, ["support", "e"], {{"agent": "support", "key": "f"}}]}}"#
    );
    let pins = items(&node.api.send("POST", "/host/pinion/pins", body).await.expect(200)["pins"]);
    let wanted = [
        "a JSON object",
        "1.0.0",
        "256 bytes",
        "no agent",
        "duplicate field `runKey`",
        "1.0.0",
        "a JSON object",
        "`key`",
    ];
    assert_eq!(pins.len(), wanted.len());
    for (pin, part) in pins.iter().zip(wanted) {
        assert_contains(&text(pin.get("message").unwrap_or(&pin["version"])), &[part]);
    }
}

#[tokio::test]
async fn a_body_with_no_stated_length_is_bounded_too() {
    let node = Node::start(&[]).await;
    let mut socket = tokio::net::TcpStream::connect(("127.0.0.1", node.port)).await.unwrap();
    let head = format!(
        "POST /host/pinion/pins HTTP/1.1\r\nHost: a\r\nAuthorization: Bearer {KEY}\r\nConnection: close\r\nTransfer-Encoding: chunked\r\n\r\n"
    );
    let chunk = format!("100000\r\n{}\r\n", " ".repeat(1 << 20));
    socket.write_all(format!("{head}{}0\r\n\r\n", chunk.repeat(5)).as_bytes()).await.unwrap();
    let mut answer = String::new();
    socket.read_to_string(&mut answer).await.unwrap();
    assert_contains(&answer, &["413", "payload_too_large"]);
}

#[tokio::test]
async fn an_idempotency_key_makes_one_change_and_remembers_no_mendable_refusal() {
    let node = Node::start(&[]).await;
    node.api.deploy("support", "1.0.0", 100, None).await;
    let (path, body) = ("/host/pinion/invoke", json!({"agent": "support", "input": {"a": 1, "b": 2}}));
    let viewer = node.api.key_for("default", "v", "viewer").await.with("idempotency-key", "once");
    viewer.post(path, body.clone()).await.refused(403, "forbidden", &["runs:create"]);

    let once = node.api.with("idempotency-key", "once");
    let racers = futures_util::future::join_all((0..8).map(|_| once.post(path, body.clone()))).await;
    assert!(racers.iter().all(|answer| answer.status == 200 && answer.body == racers[0].body));
    assert_eq!(racers.iter().filter(|answer| answer.header("openwop-idempotent-replay").is_none()).count(), 1);
    assert_eq!(
        once.send("POST", path, r#"{ "input": {"b": 2, "a": 1}, "agent": "support" }"#).await.body,
        racers[0].body
    );
    once.post(path, json!({"agent": "support", "input": 2})).await.refused(
        409,
        "idempotency_key_mismatch",
        &["new key"],
    );
    viewer.post(path, body).await.expect(403);

    node.api.publish("support", "2.0.0", None).await;
    for _ in 0..2 {
        assert_eq!(once.transition("support", "2.0.0", "promote").await.expect(200)["state"], "test");
    }
    let key = json!({"principal": "p", "roles": ["viewer"]});
    let first = once.post("/host/pinion/keys", key.clone()).await.expect(201);
    assert_eq!(once.post("/host/pinion/keys", key).await.expect(201), json!({"keyId": first["keyId"]}));
}
