use super::*;

#[tokio::test]
async fn runs_are_found_by_their_keys_before_and_after_a_restart() {
    let mut node = Node::start(&[]).await;
    node.api.deploy("support", "1.0.0", 100, None).await;
    let first = pin(&node.api, json!({"runKey": "order-1", "routingKey": "ada", "sessionKey": "chat"})).await;
    fail(&node.api, &first, "out of tokens").await;
    node.api.pins("support", "order-1", 3_000).await;
    pin(&node.api, json!({"runKey": "ada", "routingKey": "adam"})).await;
    let invoke = json!({"agent": "support", "input": 1, "routingKey": "ada", "user": "u-7"});
    let invoked = node.api.post("/host/pinion/invoke", invoke).await.expect(200);
    for _ in ["from memory", "from the index"] {
        let find = async |query: &str| node.api.get(&format!("/host/pinion/runs?{query}")).await.expect(200);
        let ids = async |query| Vec::from_iter(items(&find(query).await["runs"]).iter().map(|run| text(&run["runId"])));
        let [first, invoked] = [&first, &invoked].map(|run| text(&run["runId"]));
        for query in
            ["agent=support&runKey=order-1", "runKey=order-1", "sessionKey=chat", "routingKey=ada&status=failed"]
        {
            assert_eq!(ids(query).await, [&*first], "{query}");
        }
        assert_eq!(ids("routingKey=ada").await, [&*invoked, &first]);
        assert_eq!((ids("user=u-7").await, ids("agent=support&runKey=none").await.len()), (vec![invoked], 0));
        let cursor = text(&find("routingKey=ada&limit=1").await["nextCursor"]);
        assert_eq!(find(&format!("routingKey=ada&cursor={cursor}")).await["runs"][0]["runId"], first);
        assert_contains(&node.cli("run list --run-key order-1").await.ok(), &[&first, "out of tokens"]);
        node.crash_and_restart().await;
    }
    for list in ["/v1/runs", "/host/pinion/runs", "/host/pinion/agents", "/host/pinion/incidents"] {
        node.api.get(&format!("{list}?run_key=order-1")).await.refused(400, "validation_error", &["run_key"]);
    }
}
