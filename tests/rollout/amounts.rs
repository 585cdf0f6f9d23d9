//! Numbers that fleets report: costs, and feedback on a few runs.

use super::*;

fn completed(metrics: Value) -> Option<Value> {
    Some(json!({"status": "completed", "metrics": metrics}))
}

#[tokio::test]
async fn cost_is_guarded_by_default_and_dropped_if_the_canary_reports_none() {
    let node = host().await;
    let (api, fleet) = (&node.api, Fleet::new(&node.api));
    node.cli("load support --pins 100 --metric cost=2 --metric tokens=800").await.ok();
    api.roll_out(NEW, None, held_at_half()).await;
    node.cli("load support --pins 3000 --batch 100 --connections 1 --metric cost=2 --metric cost=2.0.0=5").await.ok();
    let rollout = api.rollout_has("/status", "rolled-back").await;
    let amount = &rollout["amounts"][0];
    assert_eq!(
        [&amount["name"], &amount["maxRatio"], &amount["isDefault"]],
        [&json!("cost"), &json!(1.5), &json!(true)]
    );
    assert!(
        amount["canary"]["mean"].as_f64() > Some(4.0) && amount["primary"]["mean"].as_f64() < Some(2.5),
        "{amount}"
    );
    assert_contains(&text(&rollout["summary"]), &["the mean cost of 2.0.0", "1.5 times"]);
    // A released client refuses a plan with fields that it does not know.
    assert_eq!(rollout["plan"].get("metrics"), None);

    api.roll_out("2.0.1", None, half()).await;
    fleet
        .tell(&fleet.pin(700).await, |_, pin| completed(if is_new(pin) { json!({}) } else { json!({"cost": 2}) }))
        .await;
    assert_contains(&text(&api.rollout_has("/status", "promoted").await["summary"]), &["not judged by cost"]);
}

#[tokio::test]
async fn feedback_on_a_few_runs_decides_and_an_unrated_run_is_not_a_bad_one() {
    let node = host().await;
    let (api, fleet) = (&node.api, Fleet::new(&node.api));
    for (version, score, verdict) in [(NEW, 0.4, "rolled-back"), ("2.0.1", 0.8, "promoted")] {
        api.publish("support", version, None).await;
        let started =
            node.cli(&format!("rollout start support {version} --steps 50 --metric score=-0.05:6s")).await.ok();
        assert_eq!(started.contains("Nobody reports score"), version == NEW, "{started}");
        for _ in 0..12 {
            let pins = fleet.pin(1_000).await;
            fleet.report(&pins, |_, _| Some(true)).await;
            fleet
                .tell(&pins, |n, pin| (n % 20 == 0).then(|| json!({"score": if is_new(pin) { score } else { 0.8 }})))
                .await;
        }
        let rollout = api.rollout_has("/status", verdict).await;
        let canary = &rollout["amounts"][0]["canary"];
        assert!(10 * canary["reported"].as_u64().unwrap() < canary["runs"].as_u64().unwrap(), "{canary}");
        assert_eq!(rollout["runs"]["canary"]["failed"], 0);
    }
}

#[tokio::test]
async fn a_plan_that_begins_in_the_shadow_also_says_that_nobody_reports_its_metric() {
    let (node, never_called) = (Node::start(&[]).await, Some("http://127.0.0.1:9/"));
    node.api.deploy("support", "1.0.0", 100, never_called).await;
    node.api.publish("support", NEW, never_called).await;
    let started =
        node.cli(&format!("rollout start support {NEW} --steps shadow:50,50 --metric score=-0.05")).await.ok();
    assert_contains(&started, &["Nobody reports score"]);
}

#[tokio::test]
async fn a_canary_that_reports_nothing_waits_and_says_so() {
    let node = host().await;
    let (api, fleet) = (&node.api, Fleet::new(&node.api));
    let plan =
        json!({"steps": [{"percent": 50, "advanceAfterMs": 1}], "metrics": [{"name": "steps", "maxRatio": 1.2}]});
    assert_eq!(api.roll_out(NEW, None, plan).await["waiting"]["cause"], "unreported");
    fleet
        .tell(&fleet.pin(1_000).await, |_, pin| completed(if is_new(pin) { json!({}) } else { json!({"steps": 3}) }))
        .await;
    let rollout = api.judged().await;
    assert_eq!([&rollout["status"], &rollout["waiting"]["metric"]], ["running", "steps"]);
    assert_contains(&text(&rollout["summary"]), &["1.0.0 reports steps, but 2.0.0 does not"]);
}

#[tokio::test]
async fn a_bad_metric_fails_its_item_alone_and_the_first_value_stands() {
    let node = host().await;
    let (api, fleet) = (&node.api, Fleet::new(&node.api));
    let many = |names: std::ops::Range<u8>| Value::from_iter(names.map(|n| (format!("m{n}"), json!(n))));
    let bad = [
        (json!({"metrics": {"cost": -1}}), "metrics.cost"),
        (json!({"metrics": {"cost": "NaN"}}), "metrics.cost"),
        (json!({"metrics": {"cost": null}}), "metrics.cost"),
        (json!({"metrics": {"cost": 1e300}}), "metrics.cost"),
        (json!({"metrics": {"a b": 1}}), "metric's name"),
        (json!({"metrics": {"n".repeat(65): 1}}), "metric's name"),
        (json!({"metrics": many(0..17)}), "at most 16"),
        (json!({"status": "completed", "error": {"message": "no"}}), "failed"),
        (json!({}), "give a status"),
    ];
    let pins = fleet.pin(bad.len() + 1).await;
    let answers =
        fleet.tell(&pins, |n, _| bad.get(n).map(|(outcome, _)| outcome.clone()).or(completed(many(0..15)))).await;
    bad.iter().zip(&answers).for_each(|((_, words), answer)| assert_contains(&text(&answer["message"]), &[words]));
    assert_eq!(answers[bad.len()]["status"], "completed");

    let last = &pins[bad.len()..];
    assert_contains(
        &text(&fleet.tell(last, |_, _| Some(json!({"metrics": many(15..17)}))).await[0]["message"]),
        &["at most 16"],
    );
    fleet.tell(last, |_, _| Some(json!({"metrics": {"m1": 9, "late": 0.5}}))).await;
    let metrics =
        api.get(&format!("/host/pinion/runs/{}", text(&last[0]["runId"]))).await.expect(200)["metrics"].clone();
    assert_eq!([&metrics["m1"], &metrics["late"], &metrics["m15"]], [&json!(1), &json!(0.5), &Value::Null]);
    assert!(!api.get("/metrics").await.text.contains("m14"));

    api.stage(NEW, None).await;
    for (metrics, field) in [
        (json!([{"name": "cost"}]), "metrics[0].maxRatio"),
        (json!([{"name": "score", "maxDrop": 1}]), "metrics[0].maxDrop"),
        (json!([{"name": "cost", "maxRatio": 2}, {"name": "cost", "maxRatio": 3}]), "twice"),
    ] {
        api.post(ROLLOUTS, json!({"version": NEW, "metrics": metrics})).await.refused(
            400,
            "validation_error",
            &[field],
        );
    }
    assert_contains(&node.cli("rollout start support 2.0.0 --metric cost=20").await.err, &["+20%"]);
}

#[tokio::test]
async fn a_held_format_refuses_what_only_the_next_one_can_log() {
    let node = Node::start(&["--hold-format"]).await;
    let (api, fleet) = (&node.api, Fleet::new(&node.api));
    api.deploy("support", "1.0.0", 100, None).await;
    api.stage(NEW, None).await;
    api.post(ROLLOUTS, json!({"version": NEW, "metrics": []})).await.refused(409, "cluster_upgrade_pending", &[]);
    let feedback = json!({"outcomes": [{"runId": api.pin("support", "key").await["runId"], "metrics": {"cost": 1}}]});
    api.post("/host/pinion/outcomes", feedback).await.refused(409, "cluster_upgrade_pending", &[]);

    api.post(ROLLOUTS, json!({"version": NEW, "steps": [{"percent": 50, "holdMs": 3_600_000}]})).await.expect(201);
    let pins = fleet.pin_for(0..100).await;
    let unlucky: Vec<_> = (0..100).filter(|n| is_new(&pins[*n])).take(6).collect();
    fleet.report(&pins, |n, _| Some(!unlucky.contains(&n))).await;
    api.rollout_has("/metrics/0/canary/bad", 6).await;
    node.cli("cluster upgrade").await.ok();
    // The same keys fail again, which is no new evidence, and then four more, which is enough.
    fleet.report(&fleet.pin_for(&unlucky).await, |_, _| Some(false)).await;
    assert_eq!(api.rollout_has("/metrics/0/canary/bad", 12).await["status"], "running");
    fleet
        .report(&fleet.pin_for((0..100).filter(|n| is_new(&pins[*n])).skip(6).take(4)).await, |_, _| Some(false))
        .await;
    api.rollout_has("/status", "rolled-back").await;
}

#[tokio::test]
async fn an_agent_that_only_accepts_its_work_passes_with_a_warning() {
    let (node, agent) = (Node::start(&["--seed", "1"]).await, Agent::answering(|_, _| (202, String::new())).await);
    node.api.deploy("support", "1.0.0", 100, Some(&agent.url)).await;
    node.api.roll_out(NEW, Some(&agent.url), held_at_half()).await;
    for _ in 0..3 {
        assert_eq!(node.api.invoke("support", json!({})).await["status"], "completed");
    }
    assert_contains(&node.cli("rollout status support").await.ok(), &["3 runs got an empty 202"]);
}
