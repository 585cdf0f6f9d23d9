use std::sync::atomic::{AtomicUsize, Ordering::SeqCst};

use futures_util::future::join_all;
use pinion_schemas::{encoding::Encoding, pin::PinRequest};

use crate::support::*;

fn on(version: &str, pins: &[Value]) -> usize {
    pins.iter().filter(|pin| pin["version"] == version).count()
}

async fn canary_at(percent: u8, arguments: &[&str]) -> Node {
    let node = Node::start(arguments).await;
    node.api.deploy("support", "1.0.0", 100, None).await;
    node.api.deploy("support", "2.0.0", percent, None).await;
    node
}

#[tokio::test]
async fn a_zero_share_gets_no_traffic_and_is_shown_as_zero() {
    let node = canary_at(0, &[]).await;
    assert_eq!(on("1.0.0", &node.api.pins("support@stable", "run", 10_000).await), 10_000);
    let records = node.api.get("/v1/agents/support/deployments").await.expect(200);
    assert_eq!(
        records[1],
        json!({"agentId": "support", "version": "2.0.0", "state": "active", "canaryPercent": 0, "channels": ["stable"]})
    );
}

#[tokio::test]
async fn callers_who_send_no_context_are_split_and_then_all_moved() {
    let node = canary_at(50, &[]).await;
    let api = &node.api;
    api.put_workflow(
        "ask",
        graph(
            json!([{"id": "a", "typeId": "core.identity", "agent": {"agentId": "support", "channel": "stable"}}]),
            json!([]),
        ),
    )
    .await;
    let bare_run = async |_| {
        let created = api.post("/v1/runs", json!({"workflowId": "ask"})).await.expect(201);
        api.run(&text(&created["runId"])).await["agent"].clone()
    };
    // Six standard deviations either way.
    let canaries = on("2.0.0", &join_all((0..200).map(bare_run)).await);
    assert!((58..=142).contains(&canaries), "{canaries}");
    api.adjust("support", "2.0.0", 100).await;
    assert_eq!(on("2.0.0", &join_all((0..200).map(bare_run)).await), 200);
}

#[tokio::test]
async fn the_seed_fixes_the_draw_and_a_higher_share_keeps_everyone_on_the_canary() {
    let node = canary_at(10, &["--seed", "42"]).await;
    let by_user = async |round: &str| {
        let pins: Vec<_> = (0..2_000)
            .map(|n| json!({"agent": "support", "runKey": format!("{round}-{n}"), "routingKey": format!("run-{n}")}))
            .collect();
        items(&node.api.post("/host/pinion/pins", json!({"pins": pins})).await.expect(200)["pins"])
    };
    let before = by_user("first").await;
    node.api.adjust("support", "2.0.0", 30).await;
    let after = by_user("second").await;
    assert!((150..=250).contains(&on("2.0.0", &before)) && (520..=680).contains(&on("2.0.0", &after)));
    assert!(before.iter().zip(&after).all(|(was, is)| was["version"] == "1.0.0" || is["version"] == "2.0.0"));

    let golden = include_str!("../../router/golden/draw.tsv").lines();
    let roll = golden
        .filter_map(|line| line.strip_prefix("42\tdefault\tsystem\tsupport\tstable\t2.0.0\trun-1\t"))
        .next()
        .unwrap();
    let explained = node.api.get(&format!("/host/pinion/runs/{}/explain", text(&before[1]["runId"]))).await.expect(200);
    assert_eq!(
        (explained["pins"][0]["roll"].to_string(), &explained["pins"][0]["share"]),
        (roll.to_owned(), &json!(1_000))
    );
}

#[tokio::test]
async fn the_first_pin_of_a_run_key_stands_whatever_a_retry_names() {
    let node = canary_at(100, &[]).await;
    let retries = ["support@stable", "support@1.0.0", "support@nowhere", "support"]
        .map(|agent| json!({"agent": agent, "runKey": "k", "routingKey": agent}));
    let first = items(&node.api.post("/host/pinion/pins", json!({"pins": retries})).await.expect(200)["pins"]);
    assert_eq!((&first[0]["version"], &first[0]["channel"]), (&json!("2.0.0"), &json!("stable")));
    assert!(first.iter().all(|pin| *pin == first[0]), "{first:?}");

    node.api.transition("support", "2.0.0", "rollback").await.expect(200);
    node.api.transition("support", "1.0.0", "pause").await.expect(200);
    assert_eq!(
        as_first_given(&node.api.post("/host/pinion/pins", json!({"pins": retries})).await.expect(200)["pins"]),
        first
    );
    assert_eq!(node.api.pin("support", "new").await["details"]["reason"], "no_active_deployment");

    node.api.deploy("billing", "1.0.0", 100, None).await;
    let other =
        node.api.post("/host/pinion/pins", json!({"pins": [{"agent": "billing", "runKey": "k"}]})).await.expect(200);
    assert_eq!(other["pins"][0]["agentId"], "billing");
}

/// Promise 2, for every kind of reference.
#[tokio::test(flavor = "multi_thread")]
async fn no_pin_sent_after_a_rollback_or_pause_gets_that_version() {
    const ROUNDS: usize = 30;
    let node = Node::start(&[]).await;
    let api = &node.api;
    api.deploy("support", "1.0.0", 100, None).await;
    let (withdrawn, seen) = (AtomicUsize::new(0), AtomicUsize::new(0));

    let release = async {
        for round in 1..=ROUNDS {
            let version = format!("1.{round}.0");
            api.deploy("support", &version, 50, None).await;
            until("the canary has traffic", async || (seen.load(SeqCst) >= round).then_some(())).await;
            api.transition("support", &version, if round % 2 == 0 { "pause" } else { "rollback" }).await.expect(200);
            withdrawn.store(round, SeqCst);
            if round % 2 == 0 {
                api.post(
                    "/host/pinion/agents/support/transitions",
                    json!({"version": version, "transition": "rollback"}),
                )
                .await
                .expect(200);
            }
        }
    };
    let (withdrawn, seen) = (&withdrawn, &seen);
    let pin = |worker: usize| async move {
        for batch in 0.. {
            let gone = withdrawn.load(SeqCst);
            let agent = [
                "support@stable".to_owned(),
                "support@latest".to_owned(),
                format!("support@1.{}.0", gone + worker % 2),
            ][batch % 3]
                .clone();
            for pin in api
                .pins(&agent, &format!("{worker}-{batch}"), 5)
                .await
                .iter()
                .filter(|pin| pin.get("version").is_some())
            {
                let round: usize = text(&pin["version"]).split('.').nth(1).unwrap().parse().unwrap();
                assert!(round == 0 || round > gone, "{pin} came after round {gone} was withdrawn");
                seen.fetch_max(round, SeqCst);
            }
            if gone == ROUNDS {
                break;
            }
        }
    };
    tokio::join!(release, join_all((0..12).map(pin)));
    assert!(
        api.metric("pinion_pins_redrawn_total").await > 0.0,
        "no transition overtook a draw, so nothing was tested"
    );
}

#[tokio::test]
async fn a_pin_is_a_run_whose_first_outcome_stands() {
    let node = canary_at(100, &[]).await;
    let (api, run) = (&node.api, text(&node.api.pin("support", "k").await["runId"]));
    assert_eq!(api.run(&run).await["status"], "running");
    let outcomes = json!([
        {"runId": run, "status": "failed"},
        {"runId": "nobody", "status": "failed"},
        {"runId": run, "status": "fine"},
        {"runId": run, "status": "completed", "score": 0.25},
        {"runId": run, "status": "completed", "score": 1},
    ]);
    let results =
        items(&api.post("/host/pinion/outcomes", json!({"outcomes": outcomes})).await.expect(200)["outcomes"]);
    assert_eq!(results[0], json!({"runId": run, "status": "failed"}));
    assert_eq!((&results[1]["error"], &results[2]["error"]), (&json!("not_found"), &json!("validation_error")));
    assert_eq!(results[4], json!({"runId": run, "status": "failed", "score": 0.25}));

    let events = api.log_at(&run, "failed").await;
    assert_eq!(
        types(&events),
        [
            "run.started",
            "node.started",
            "agent.invocation.started",
            "agent.invocation.completed",
            "node.failed",
            "run.failed"
        ]
    );
    assert_eq!(events[2]["payload"]["resolvedAgentVersion"], "2.0.0");

    api.transition("support", "2.0.0", "rollback").await.expect(200);
    let replayed = api.log_at(&api.fork(&run, "replay", 0).await, "failed").await;
    assert!(replayed.iter().zip(&events).all(|(ours, theirs)| ours["payload"] == theirs["payload"]));
    api.post(&format!("/v1/runs/{run}:fork"), json!({"mode": "branch", "fromSeq": 0})).await.refused(
        409,
        "deployment_state_conflict",
        &["rolled-back"],
    );
}

#[tokio::test]
async fn runs_time_out_and_expire_but_the_record_of_a_transition_stays() {
    let node = canary_at(100, &["--pin-deadline", "300ms", "--retention", "3s"]).await;
    let api = &node.api;
    let record =
        api.transition("support", "1.0.0", "deprecate").await.header("pinion-transition-run").unwrap().to_owned();
    let (pin, invoked) =
        (text(&api.pin("support", "k").await["runId"]), text(&api.invoke("support", json!(1)).await["runId"]));
    assert_eq!(api.reaches(&pin, "failed").await["error"]["code"], "run_timeout");
    for run in [&pin, &invoked] {
        until("the run has expired", async || (api.get(&format!("/v1/runs/{run}")).await.status == 404).then_some(()))
            .await;
    }
    assert_ne!(api.pin("support", "k").await["runId"], pin);
    let events = api.events(&record).await;
    assert_eq!(types(&events), ["run.started", "authorization.decided", "deployment.state.changed", "run.completed"]);
    assert_eq!(events[1]["payload"]["principal"], "admin");
}

#[tokio::test]
async fn the_client_batches_pins_that_wait_together() {
    let node = canary_at(50, &[]).await;
    let client = Api::client_of([&node.api.url], KEY);
    let request = |n: usize| {
        PinRequest::new(if n == 7 { "nobody" } else { "support" }.parse().unwrap(), format!("run-{n}").parse().unwrap())
    };
    let pins = join_all((0..500).map(|n| client.pin(request(n)))).await;
    assert!(node.api.metric("pinion_request_duration_seconds_count{operation=\"pin\"").await <= 8.0);
    for (n, again) in node.api.pins("support", "run", 500).await.into_iter().enumerate() {
        assert_eq!(pins[n].as_ref().ok().map(|pin| json!(pin)), (n != 7).then_some(again));
    }
}

#[tokio::test]
async fn a_tenant_over_its_rate_is_refused_and_others_are_not() {
    let node = canary_at(50, &["--tenant-rate", "5"]).await;
    let other = node.api.key_for("other", "them", "admin").await;
    node.api.pins("support", "burst", 500).await;
    let refused = node.api.post("/host/pinion/pins", Api::pins_body("support", "more", 1)).await;
    assert!(refused.header("retry-after").unwrap().parse::<u32>().unwrap() > 30);
    assert_eq!(refused.refused(429, "rate_limited", &["5 runs a second"])["scope"], "tenant");
    node.api.transition("support", "2.0.0", "rollback").await.expect(200);
    other.pins("support", "theirs", 1).await;
    assert_eq!(node.api.metric("pinion_refusals_total{reason=\"tenant-rate\"").await, 1.0);
}

#[tokio::test(flavor = "multi_thread")]
async fn under_overload_pins_are_refused_at_once_and_a_rollback_gets_through() {
    let node = canary_at(50, &[]).await;
    let flood = join_all((0..12).map(async |n| {
        node.api.post("/host/pinion/pins", Api::pins_body("support", &format!("flood-{n}"), 10_000)).await
    }));
    let rollback = async {
        until("pins are refused", async || (node.api.metric("pinion_refusals_total").await > 0.0).then_some(())).await;
        node.api.transition("support", "2.0.0", "rollback").await.expect(200);
    };
    let (answers, ()) = tokio::join!(flood, rollback);
    assert!(answers.iter().any(|answer| answer.status == 200) && answers.iter().any(|answer| answer.status == 429));
    assert!(answers.iter().all(|answer| answer.status == 200 || answer.header("retry-after").is_some()));
}

#[tokio::test]
async fn the_rows_of_expired_runs_are_deleted() {
    let node = canary_at(50, &["--pin-deadline", "100ms", "--retention", "100ms"]).await;
    // Each backup adds an audit entry, so the rows of that log are left out.
    let stored = async || {
        let backup = node.api.request("GET", "/host/pinion/backup").send().await.unwrap().bytes().await.unwrap();
        let (mut rest, mut size) = (backup.splitn(3, |byte| *byte == b'\n').last().unwrap(), 0);
        while rest[0] != u8::MAX {
            let [key, value] = [1, 5].map(|at| u32::from_be_bytes(rest[at..at + 4].try_into().unwrap()) as usize);
            let is_audit = rest[0] == 1 && rest[9..].starts_with(b"default\0a");
            (size, rest) = (size + if is_audit { 0 } else { key + value }, &rest[9 + key + value..]);
        }
        size
    };
    let empty = stored().await;
    node.api.pins("support", "k", 9_000).await;
    for _ in 0..5 {
        let run = node.api.post("/host/pinion/invoke", json!({"agent": "support", "input": 1})).await;
        assert!(matches!(run.status, 200 | 404), "{}", run.text);
    }
    // Less than one run's rows: the position and the counters vary by a few bytes.
    until("the store is as small as before", async || (stored().await < empty + 100).then_some(())).await;
}

#[tokio::test]
async fn batches_in_message_pack_get_the_same_answers_as_in_json() {
    let node = Node::start(&[]).await;
    node.api.deploy("support", "1.0.0", 100, None).await;
    let post = async |route: &str, body: Vec<u8>, headers: &[(&str, &str)]| {
        let request = node.api.request("POST", &format!("/host/pinion/{route}")).body(body);
        let answer = headers.iter().fold(request, |request, (name, value)| request.header(*name, *value));
        let answer = answer.send().await.unwrap();
        let (status, kind) = (answer.status().as_u16(), answer.headers()["content-type"].to_str().unwrap().to_owned());
        let body: Value = Encoding::of(&kind).decode(&answer.bytes().await.unwrap()).unwrap();
        (status, kind, body)
    };
    let packed = |body: &Value| Encoding::MessagePack.encode(body, 0).unwrap();
    let (usual, json) = (("content-type", "application/msgpack"), "application/json");

    let pins =
        json!({"pins": [{"agent": "support", "runKey": "a"}, {"agent": "support"}, {"agent": "none", "runKey": "b"}]});
    let (status, kind, answer) = post("pins", packed(&pins), &[usual]).await;
    assert_eq!((status, kind.as_str(), &answer["pins"][0]["version"]), (200, usual.1, &json!("1.0.0")));
    assert_eq!(node.api.post("/host/pinion/pins", pins.clone()).await.expect(200), answer);
    assert_eq!(post("pins", packed(&pins), &[usual, ("accept", json)]).await, (200, json.to_owned(), answer.clone()));
    let registered = ("accept", "application/vnd.msgpack");
    assert_eq!(
        post("pins", pins.to_string().into(), &[registered]).await,
        (200, registered.1.to_owned(), answer.clone())
    );

    let run = &answer["pins"][0]["runId"];
    let beats = json!({"heartbeats": [{"runId": run, "deadlineMs": 60_000}]});
    assert_eq!(&post("heartbeats", packed(&beats), &[usual]).await.2["heartbeats"][0]["runId"], run);
    let outcomes = json!({"outcomes": [{"runId": run, "status": "completed", "score": 1, "metrics": {"cost": 0.5}}]});
    let recorded = post("outcomes", packed(&outcomes), &[usual]).await.2;
    assert_eq!(recorded, json!({"outcomes": [{"runId": run, "status": "completed", "score": 1.0}]}));

    let (status, kind, refusal) = post("pins", packed(&pins)[..20].to_vec(), &[usual]).await;
    assert_eq!(
        (status, kind.as_str(), &refusal["message"]),
        (400, json, &json!("malformed MessagePack: it ends too soon"))
    );
}
