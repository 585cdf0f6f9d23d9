//! A refusal goes to whoever is over their share.

use futures_util::future::join_all;

use super::*;

async fn second_tenant(api: &Api) -> Api {
    let other = api.key_for("other", "olga", "admin").await;
    other.deploy("support", "1.0.0", 100, None).await;
    other.deploy("support", "2.0.0", 10, None).await;
    other
}

async fn refusals(api: &Api, share: &str) -> Vec<String> {
    let page = api.get("/metrics").await.text;
    let lines = page.lines().filter(|line| line.starts_with(&format!("pinion_share_refusals_total{{share={share:?}")));
    lines.map(|line| line.split('"').nth(3).unwrap().to_owned()).collect()
}

#[tokio::test]
async fn runs_for_a_hung_agent_get_only_its_own_refused_also_after_a_restart() {
    let (mut node, hung, well) =
        (with_shares("calling-runs=4,queued-runs=16").await, Agent::echo().await, Agent::echo().await);
    let other = node.api.key_for("other", "olga", "admin").await;
    for (api, name, agent) in [(&node.api, "hung", &hung), (&node.api, "well", &well), (&other, "hung", &well)] {
        api.deploy(name, "1.0.0", 100, Some(&agent.url)).await;
        api.put_workflow(name, one_node(json!({"id": "a", "typeId": "core.identity", "agent": {"agentId": name}})))
            .await;
    }
    hung.hold();
    let (start, mut runs) = (json!({"workflowId": "hung"}), Vec::new());
    while let answer = node.api.post("/v1/runs", start.clone()).await
        && answer.status == 201
    {
        runs.push(text(&answer.body["runId"]));
    }
    assert!(runs.len() >= 18, "{}", runs.len());
    for restarts in [false, true] {
        if restarts {
            node.crash_and_restart().await;
        }
        let refused = until("the queue is full", async || {
            let answer = node.api.post("/v1/runs", start.clone()).await;
            runs.extend(answer.body["runId"].as_str().map(str::to_owned));
            (answer.status != 201).then_some(answer)
        });
        assert_over_share(refused.await, "queued-runs");
        assert_over_share(
            node.api.post("/host/pinion/invoke", json!({"agent": "hung", "input": 1})).await,
            "queued-runs",
        );
        node.api.reaches(&node.api.start("well", json!({})).await, "completed").await;
        other.reaches(&other.start("hung", json!({})).await, "completed").await;
        assert_eq!(refusals(&node.api, "queued-runs").await, ["default"]);
    }
    hung.release();
    for run in runs {
        node.api.reaches(&run, "completed").await;
    }
    until("runs are taken again", async || {
        (node.api.post("/v1/runs", start.clone()).await.status == 201).then_some(())
    })
    .await;
}

#[tokio::test]
async fn a_flood_of_pins_and_starts_is_refused_and_nothing_else_is() {
    let node = with_shares("pins=3000,starts=32768").await;
    let (api, other) = (&node.api, second_tenant(&node.api).await);
    api.deploy("support", "1.0.0", 100, None).await;
    let pin = api.pin("support", "first").await;
    let flood = |path, body: Value| async move {
        loop {
            join_all((0..16).map(|_| api.post(path, body.clone()))).await;
        }
    };
    let floods = async {
        let pins = flood("/host/pinion/pins", Api::pins_body("support", "many", 1_000));
        tokio::join!(pins, flood("/host/pinion/invoke", json!({"agent": "support", "input": {}})))
    };
    let others = async {
        let mut turns = 0..;
        while turns.start < 20 || refusals(api, "pins").await.is_empty() || refusals(api, "starts").await.is_empty() {
            other.pin("support", &format!("one-{}", turns.next().unwrap())).await;
            other.invoke("support", json!({})).await;
            let outcomes = json!({"outcomes": [{"runId": pin["runId"], "status": "completed"}]});
            api.post("/host/pinion/outcomes", outcomes).await.expect(200);
        }
    };
    tokio::select! { _ = floods => {}, finished = tokio::time::timeout(PATIENCE, others) => finished.unwrap() }
    assert_eq!([refusals(api, "pins").await, refusals(api, "starts").await], [["default"]; 2]);
}

#[tokio::test]
async fn stalled_uploads_get_only_their_own_tenant_refused() {
    let node = with_shares("bodies=400000").await;
    let (api, other) = (&node.api, second_tenant(&node.api).await);
    let (mut stalled, body) = (Vec::new(), format!("content-length: 4000000\r\n\r\n{}", " ".repeat(45_000)));
    for count in 1..=8 {
        stalled.push(api.open("POST /host/pinion/pins", &body).await);
        api.holds("bodies", count * 45_000).await;
    }
    assert_over_share(api.post("/host/pinion/pins", Api::pins_body("support", "batch", 1_000)).await, "bodies");
    assert_eq!(other.pins("support", "batch", 1_000).await.len(), 1_000);
}

#[tokio::test]
async fn a_viewers_streams_and_idle_connections_leave_room_for_pins_health_checks_and_rollbacks() {
    let mut node = Node::new(&[]);
    node.open_files = Some(256);
    node.up().await;
    let (api, other) = (&node.api, second_tenant(&node.api).await);
    api.deploy("support", "1.0.0", 100, None).await;
    api.deploy("support", "2.0.0", 10, None).await;
    api.put_workflow("gate", waits_for_approval()).await;
    let (run, viewer) = (api.start("gate", json!({})).await, api.key_for("default", "val", "viewer").await);
    let (mut connections, mut statuses) = (Vec::new(), Vec::new());
    for _ in 0..220 {
        let mut stream = viewer.open(&format!("GET /v1/runs/{run}/events"), "\r\n").await;
        statuses.push(status_of(&mut stream).await);
        connections.push(stream);
    }
    // 192 connections, of which a tenant may have 164, and one of its members 153.
    assert_eq!(statuses, [vec![200; 153], vec![429; 67]].concat());
    assert_eq!(refusals(api, "requests").await, ["default"]);
    for _ in 0..60 {
        let mut idle = viewer.open("GET /healthz", "\r\n").await;
        assert_eq!(status_of(&mut idle).await, 200);
        connections.push(idle);
    }
    node.logged("all 192 connections are in use").await;
    for api in [api, &other] {
        let fresh = Api::new(api.url.clone(), &api.key);
        assert!(fresh.pin("support", "after").await["runId"].is_string());
        fresh.transition("support", "2.0.0", "rollback").await.expect(200);
    }
}

#[tokio::test]
async fn a_rollback_is_not_refused_while_its_agents_other_changes_are() {
    let node = with_shares("transitions=16384").await;
    let api = &node.api;
    api.deploy("support", "1.0.0", 100, None).await;
    let adjust = json!({"version": "1.0.0", "transition": "adjust-canary", "channel": "beta", "canaryPercent": 100});
    let flood = async {
        loop {
            join_all((0..100).map(|_| api.post("/v1/agents/support/deployments", adjust.clone()))).await;
        }
    };
    let mut canaries = Vec::new();
    for channel in ["one", "two", "three"] {
        for (version, percent) in [(format!("1.0.0-{channel}"), 100), (format!("2.0.0-{channel}"), 10)] {
            api.publish("support", &version, None).await;
            let body = json!({"version": version, "transition": "promote", "toState": "active", "channel": channel, "canaryPercent": percent});
            api.post("/host/pinion/agents/support/transitions", body).await.expect(200);
        }
        canaries.push(format!("2.0.0-{channel}"));
    }
    let rollbacks = async {
        until("transitions are refused", async || refusals(api, "transitions").await.pop()).await;
        for version in canaries {
            api.transition("support", &version, "rollback").await.expect(200);
        }
    };
    tokio::select! { _ = flood => {}, () = rollbacks => {} }
}
