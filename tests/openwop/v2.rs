use super::{streams::Stream, *};
use crate::support::*;

#[tokio::test]
async fn the_path_and_the_header_choose_the_major() {
    let server = Node::start(&[]).await;
    for (path, header, status, served) in [
        ("/.well-known/openwop", None, 200, Some("1.0")),
        ("/.well-known/openwop", Some("2"), 200, Some("2.0")),
        ("/.well-known/openwop", Some("3"), 406, Some("1.0")),
        ("/agents", None, 200, Some("2.0")),
        ("/agents", Some("2.7"), 200, Some("2.0")),
        ("/agents", Some("9.0"), 406, Some("2.0")),
        ("/v1/agents", Some("1.0"), 200, Some("1.0")),
        ("/v1/agents", Some("2"), 400, Some("1.0")),
        ("/runs/nothing", None, 404, Some("2.0")),
        ("/host/pinion/agents", Some("9"), 200, None),
        ("/v1/host/pinion/agents", None, 200, None),
        ("/v1/host/sample/test/runs/__probe__/events", None, 404, Some("1.0")),
    ] {
        let answer =
            header.map_or(server.api.clone(), |value| server.api.with("openwop-version", value)).get(path).await;
        assert_eq!((answer.status, answer.header("openwop-version")), (status, served), "{path} {header:?}");
    }
    let v2 = server.api.with_key("").with("openwop-version", "2");
    let discovery = v2.get("/.well-known/openwop").await;
    assert!(discovery.body["preferredVersion"] == "1.0" && !discovery.text.contains("supported"));
    let again = v2.with("if-none-match", discovery.header("etag").unwrap()).get("/.well-known/openwop").await;
    assert_eq!((again.status, again.text.as_str()), (304, ""));
}

#[tokio::test]
async fn one_store_has_two_spellings() {
    let server = Node::start(&[]).await;
    let api = &server.api;
    api.deploy("support", "1.0.0", 100, None).await;
    api.put_workflow(
        "flow",
        graph(json!([calls("a", "support"), gate("gate"), node("z", "fail", json!({}))]), json!(["a>gate", "gate>z"])),
    )
    .await;
    let body = json!({"workflowId": "flow", "inputs": {"runId": "mine"}, "configurable": {"version": 1, "run": {"recursionLimit": 9}, "ai": null}});
    let created = api.post("/runs", body).await.expect(201);
    let bare = text(&created["runId"]).strip_prefix("default/").unwrap().to_owned();
    let url = format!("/runs/default~2F{bare}");
    assert_eq!(created["statusUrl"], url);
    for spelling in [url.clone(), format!("/runs/default%2F{bare}"), format!("/runs/{bare}")] {
        let run = api.get(&spelling).await.expect(200);
        assert_eq!(
            [&run["runId"], &run["eventLogSchemaVersion"], &run["owner"]["subject"]["subjectId"]],
            [&created["runId"], &json!(3), &json!("admin")]
        );
    }
    api.post(&format!("{url}/interrupts/gate"), json!({"resumeValue": accept()})).await.expect(200);

    let page = api.get(&format!("{url}/events/poll")).await.expect(200);
    let (new, old) = (items(&page["events"]), api.events(&bare).await);
    assert_eq!(
        [&page["lastSequence"], &page["status"], &page["isTerminal"]],
        [&json!(old.len() - 1), &json!("failed"), &json!(true)]
    );
    assert_eq!(
        (&new[2]["type"], &old[2]["type"]),
        (&json!("agent.invocation-started"), &json!("agent.invocation.started"))
    );
    assert_eq!(new[0]["payload"]["inputs"], json!({"runId": "mine"}), "users' data is never respelled");
    assert_eq!(of_type(&new, "approval.received")[0]["resolvedBy"]["lane"], "api-key");
    assert_eq!(
        of_type(&new, "node.suspended")[0]["interruptId"],
        format!("default/{}", text(&of_type(&old, "node.suspended")[0]["interruptId"]))
    );
    assert_eq!(
        (&of_type(&new, "run.failed")[0]["error"]["code"], &of_type(&old, "run.failed")[0]["error"]["code"]),
        (&json!("pinion.deterministic_fail"), &json!("deterministic_fail"))
    );
    assert_eq!(Stream::open(api, &format!("{url}/events?streamMode=debug")).await.rest().await, new);

    let forked = api.post(&format!("{url}:fork"), json!({"mode": "replay"})).await.expect(201);
    assert_eq!(
        api.get(text(&forked["eventsUrl"]).trim_end_matches("/events")).await.expect(200)["parentRunId"],
        created["runId"]
    );
    let record =
        api.post("/agents/support/deployments", json!({"version": "1.0.0", "transition": "pause"})).await.expect(200);
    let management = api
        .get(&format!("/runs/{}/events/poll", text(&record["transitionRunId"]).replace('/', "~2F")))
        .await
        .expect(200);
    assert_eq!(management["events"][2]["type"], "deployment.state-changed");

    api.post(&format!("{url}/cancel"), json!({})).await.refused(409, "run_terminal", &[]);
    assert_eq!(api.post(&format!("/v1/runs/{bare}/cancel"), json!({})).await.expect(200)["status"], "failed");
    api.post(&format!("{url}:fork"), json!({"mode": "replay", "fromSeq": old.len()})).await.refused(
        422,
        "fork_point_invalid",
        &[],
    );
    api.post("/runs", json!({"workflowId": "flow", "configurable": {"recursionLimit": 3}})).await.refused(
        400,
        "validation_error",
        &["configurable"],
    );
    api.with("idempotency-key", "short").post("/runs", json!({"workflowId": "flow"})).await.refused(
        400,
        "idempotency_key_invalid",
        &["22"],
    );
    api.post("/agents/support/deployments", json!({"version": "1.0.0", "transition": "promote", "evalRunId": "x"}))
        .await
        .refused(422, "eval_gate_unmet", &[]);
    assert_eq!(items(&api.get("/host/effect-seams").await.expect(200)["seams"]).len(), 3);
}
