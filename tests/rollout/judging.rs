//! Verdicts, with no person.

use super::*;

#[tokio::test]
async fn failures_and_timeouts_roll_a_canary_back_once_with_an_incident_and_a_webhook() {
    let (node, receiver) =
        (Node::start(&["--seed", "1", "--webhook-networks", "127.0.0.1"]).await, Agent::echo().await);
    let (api, fleet) = (&node.api, Fleet::new(&node.api));
    api.deploy("support", "1.0.0", 100, None).await;
    api.post(
        "/v1/webhooks",
        json!({"url": receiver.url, "events": ["deployment.rolled-back", "pinion.incident.opened"]}),
    )
    .await
    .expect(201);
    api.roll_out(NEW, None, json!({"steps": [{"percent": 50}], "deadlineMs": 3_000})).await;

    // Ten bad runs are needed, so the four failures decide only together with the runs that time out.
    let pins = fleet.pin(40).await;
    let failing: Vec<_> = pins.iter().filter(|pin| is_new(pin)).take(4).collect();
    fleet.report(&pins, |_, pin| if is_new(pin) { failing.contains(&pin).then_some(false) } else { Some(true) }).await;
    let rollout = api.rollout_has("/status", "rolled-back").await;
    assert_eq!(rollout["metrics"][0]["canary"], json!({"runs": 10, "bad": 10}));
    assert!(!fleet.pin(100).await.iter().any(is_new));

    let history = api.history().await;
    let [record] = &history.iter().filter(|run| run["variables"]["transition"] == "rollback").collect::<Vec<_>>()[..]
    else {
        panic!("{history:?}")
    };
    assert_eq!(
        [&record["owner"]["principal"], &record["variables"]["evidence"][0]["badByBasisPoints"]["5000"]["canary"]],
        [&json!("pinion.rollout"), &json!(10)]
    );
    let hooks: Vec<_> = receiver.has_had(2).await.into_iter().map(|call| call.body["event"].clone()).collect();
    assert_contains(&text(&of_type(&hooks, "deployment.rolled-back")[0]["reason"]), &["2.0.0 failed 10 of 10 runs"]);
    assert_eq!(of_type(&hooks, "pinion.incident.opened")[0]["incidentId"], rollout["incidentId"]);

    assert_eq!(node.cli("rollout watch support").await.code, 1);
    let incident = text(&rollout["incidentId"]);
    assert_contains(&node.cli("incident list").await.ok(), &[&incident, "P1", "Rolled back"]);
    node.cli(&format!("incident resolve {incident}")).await.ok();
    assert_contains(&node.cli("incident list support").await.ok(), &["no open incidents"]);
}

#[tokio::test]
async fn a_good_canary_climbs_its_steps_on_evidence_and_never_on_time_alone() {
    let node = host().await;
    let (api, fleet) = (&node.api, Fleet::new(&node.api));
    api.publish("support", NEW, None).await;
    let started = node.cli("rollout start support 2.0.0 --steps 25%:1ms,50:2s").await.ok();
    assert_contains(&started, &["[25%]", "No run has been judged yet", "about 1148 more runs"]);

    // Another agent's rollout ends meanwhile, so the judge has had its turns.
    api.deploy("other", "1.0.0", 100, None).await;
    api.publish("other", NEW, None).await;
    node.cli("rollout start other 2.0.0 --steps 50").await.ok();
    node.cli("load other --pins 1000 --batch 100 --connections 1 --fail 0").await.ok();
    node.cli("rollout watch other").await.ok();
    let idle = api.rollout().await;
    assert_eq!([&idle["status"], &idle["percent"]], [&json!("running"), &json!(25)]);

    fleet.run(1_400, |_, _| true).await;
    let step = api.rollout_has("/percent", 50).await;
    fleet.run(700, |_, _| true).await;
    assert_contains(&node.cli("rollout watch support").await.ok(), &["promoted", "2.0.0 is the primary of stable"]);
    let time = |at: &Value| text(at).parse::<pinion_schemas::Timestamp>().unwrap().0;
    assert!(time(&api.rollout().await["endedAt"]) >= time(&step["stepStartedAt"]) + 2_000);
    assert_eq!(api.stable().await, json!({"primary": NEW}));
}

#[tokio::test]
async fn a_shared_outage_and_a_canary_that_only_fails_sooner_withdraw_nothing() {
    let node = host().await;
    let (api, fleet) = (&node.api, Fleet::new(&node.api));
    api.roll_out(NEW, None, json!({"steps": [{"percent": 25, "holdMs": 3_600_000}]})).await;
    fleet.run(2_000, |index, _| index % 2 == 0).await;
    assert_eq!(api.judged().await["status"], "running");

    api.steer("abort").await.expect(200);
    api.roll_out("2.0.1", None, json!({"steps": [{"percent": 25, "holdMs": 3_600_000}]})).await;
    let pins = fleet.pin(2_000).await;
    fleet.report(&pins, |index, pin| (is_new(pin) && index % 10 == 0).then_some(false)).await;
    let blocked = until("the open run is named", async || {
        Some(api.rollout().await).filter(|rollout| text(&rollout["summary"]).contains("until the run"))
    })
    .await;
    assert_contains(&text(&blocked["summary"]), &[&text(&blocked["metrics"][0]["blockedBy"])]);
    fleet.report(&pins, |index, _| Some(index % 10 != 0)).await;
    let rollout = api.judged().await;
    assert!(rollout["status"] == "running" && rollout["metrics"][0]["canary"]["bad"].as_u64() > Some(30), "{rollout}");
}

#[tokio::test]
async fn a_run_that_never_ends_does_not_shield_a_bad_canary() {
    let node = host().await;
    let fleet = Fleet::new(&node.api);
    node.api.roll_out(NEW, None, half()).await;
    fleet.pin(1).await;
    fleet.run(100, |_, pin| !is_new(pin)).await;
    assert_contains(
        &text(&node.api.rollout_has("/status", "rolled-back").await["summary"]),
        &["in the canary's favour"],
    );
}

#[tokio::test]
async fn a_new_version_does_not_inherit_the_old_ones_runs() {
    let node = host().await;
    let (api, fleet) = (&node.api, Fleet::new(&node.api));
    api.roll_out(NEW, None, half()).await;
    fleet.run(100, |_, _| true).await;
    let late = fleet.pin(40).await;
    api.steer("abort").await.expect(200);
    assert_eq!(api.roll_out("2.0.1", None, half()).await["started"], json!({"canary": 0, "primary": 0}));
    fleet.report(&late, |_, pin| Some(!is_new(pin))).await;
    fleet.run(10, |_, _| true).await;
    let rollout = api.judged().await;
    assert_eq!([&rollout["status"], &rollout["metrics"][0]["canary"]["bad"]], [&json!("running"), &json!(0)]);
}

#[tokio::test]
async fn only_drawn_runs_count_and_only_the_first_outcome() {
    let node = host().await;
    let (api, fleet) = (&node.api, Fleet::new(&node.api));
    api.roll_out(NEW, None, half()).await;
    let sticky: Vec<_> = (0..200)
        .map(|n| json!({"agent": "support", "runKey": format!("k{n}"), "routingKey": format!("customer-{}", n % 8)}))
        .collect();
    let mut pins = items(&api.post("/host/pinion/pins", json!({"pins": sticky})).await.expect(200)["pins"]);
    assert_eq!(api.post("/host/pinion/pins", json!({"pins": sticky})).await.expect(200)["pins"], json!(pins));
    pins.extend(
        [api.pins("support@2.0.0", "exact", 20).await, api.pins("support@latest", "latest", 20).await].concat(),
    );
    let canary = text(&pins[..8].iter().find(|pin| is_new(pin)).unwrap()["runId"]);
    pins.push(json!({"runId": api.fork(&canary, "replay", 0).await, "version": NEW}));

    fleet.report(&pins, |index, pin| Some(index < 200 || !is_new(pin))).await;
    fleet.report(&pins, |_, _| Some(false)).await;
    fleet.run(2, |_, _| true).await;
    let failure = api.judged().await["metrics"][0].clone();
    let total = |key: &str| failure["canary"][key].as_u64().unwrap() + failure["primary"][key].as_u64().unwrap();
    assert_eq!((total("runs"), total("bad")), (202, 0));

    let outcomes =
        json!({"outcomes": [{"runId": canary, "status": "failed"}, {"runId": "unknown", "status": "failed"}]});
    let answers = api.key_for("other", "eve", "runner").await.post("/host/pinion/outcomes", outcomes).await.expect(200);
    assert_eq!([&answers["outcomes"][0]["error"], &answers["outcomes"][1]["error"]], ["not_found"; 2]);
}

#[tokio::test]
async fn latency_and_score_are_judged_when_the_plan_asks() {
    let node = host().await;
    let (api, fleet) = (&node.api, Fleet::new(&node.api));
    api.roll_out(NEW, None, json!({"steps": [{"percent": 50}], "latency": {"thresholdMs": 2_000}})).await;
    fleet.report(&fleet.pin(60).await, |_, pin| (!is_new(pin)).then_some(true)).await;
    assert_contains(&text(&api.rollout_has("/status", "rolled-back").await["summary"]), &["missed 2000 ms"]);

    api.roll_out("2.0.1", None, json!({"steps": [{"percent": 50}], "score": {"threshold": 0.7, "samplePercent": 25}}))
        .await;
    let pins = fleet.pin(400).await;
    fleet.report(&pins, |_, _| Some(true)).await;
    let wanted = pins.iter().filter(|pin| pin["wantsScore"] == true);
    let scores: Vec<_> = wanted
        .map(|pin| json!({"runId": pin["runId"], "status": "completed", "score": if is_new(pin) { 0.6 } else { 0.7 }}))
        .collect();
    assert!((50..150).contains(&scores.len()));
    api.post("/host/pinion/outcomes", json!({"outcomes": scores})).await.expect(200);
    assert_contains(&text(&api.rollout_has("/status", "rolled-back").await["summary"]), &["missed the score 0.7"]);
}

#[tokio::test]
async fn a_split_that_is_not_the_configured_one_freezes_the_rollout() {
    let node = host().await;
    let (api, fleet) = (&node.api, Fleet::new(&node.api));
    api.deploy("support", NEW, 50, None).await;
    let pins = |prefix: &str, keys: &[usize]| json!({"pins": keys.iter().map(|key| json!({"agent": "support", "runKey": format!("{prefix}{key}"), "routingKey": key.to_string()})).collect::<Vec<_>>()});
    let tried =
        items(&api.post("/host/pinion/pins", pins("a", &(0..800).collect::<Vec<_>>())).await.expect(200)["pins"]);
    let chosen: Vec<_> = (0..800).filter(|key| is_new(&tried[*key])).collect();

    api.post(ROLLOUTS, json!({"version": NEW, "steps": [{"percent": 50}]})).await.expect(201);
    fleet
        .report(&items(&api.post("/host/pinion/pins", pins("b", &chosen)).await.expect(200)["pins"]), |_, _| Some(true))
        .await;
    api.rollout_has("/status", "frozen").await;
    assert_eq!(api.judged().await["percent"], 50);
    assert_eq!(api.get("/host/pinion/incidents").await.expect(200)["incidents"][0]["severity"], "P2");
    api.steer("resume").await.expect(200);
    fleet.run(700, |_, _| true).await;
    api.rollout_has("/status", "promoted").await;
}

#[tokio::test]
async fn a_sustained_breach_after_promotion_demotes_and_a_calm_watch_ends() {
    let node = host().await;
    let (api, fleet) = (&node.api, Fleet::new(&node.api));
    let plan = |duration| json!({"steps": [{"percent": 100}], "watch": {"durationMs": duration, "maxErrorRate": 0.1, "sustainMs": 1_500}});
    assert_eq!(api.roll_out(NEW, None, plan(600_000)).await["status"], "promoted");
    let demoted = until("it is demoted", async || {
        fleet.run(20, |index, _| index % 4 != 0).await;
        Some(api.rollout().await).filter(|rollout| rollout["status"] == "rolled-back")
    })
    .await;
    assert_contains(&text(&demoted["summary"]), &["after promotion", "10.0%"]);
    assert_eq!(api.stable().await, json!({"primary": "1.0.0"}));
    assert_contains(&node.cli("incident list").await.ok(), &["Demoted"]);

    api.roll_out("2.0.1", None, plan(1_500)).await;
    fleet.run(100, |_, _| false).await;
    assert_eq!(api.rollout_has("/watchedUntil", Value::Null).await["status"], "promoted");
}

#[tokio::test]
async fn the_evidence_survives_the_death_of_the_leader_mid_step() {
    let mut cluster = Cluster::start(3, &["--seed", "1"]).await;
    let leader = cluster.leader(0).await;
    let api = cluster.api(cluster.others(leader)[0]);
    let fleet = Fleet::new(&api);
    api.deploy("support", "1.0.0", 100, None).await;
    api.roll_out(NEW, None, half()).await;
    let pins = fleet.pin(60).await;
    let canaries: Vec<_> = (0..pins.len()).filter(|index| is_new(&pins[*index])).collect();
    let is_good = |index, _: &Value| Some(!canaries[..10].contains(&index));
    fleet.report(&pins[..=canaries[5]], is_good).await;
    api.rollout_has("/metrics/0/canary/bad", 6).await;

    cluster.nodes[leader].kill();
    cluster.client().agents().await.unwrap();
    fleet.report(&pins, is_good).await;
    assert_eq!(api.rollout_has("/status", "rolled-back").await["metrics"][0]["canary"], json!({"runs": 10, "bad": 10}));
}
