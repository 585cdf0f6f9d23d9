//! What people do to a rollout.

use super::*;

#[tokio::test]
async fn a_bad_plan_is_refused_and_changes_nothing() {
    let node = host().await;
    let api = &node.api;
    api.stage(NEW, None).await;
    api.publish("support", "3.0.0", None).await;
    for (mut plan, status, part) in [
        (json!({"steps": [{"percent": 50}, {"percent": 50}]}), 400, "steps must rise"),
        (json!({"steps": [{"percent": 0}]}), 400, "steps[0].percent"),
        (json!({"steps": []}), 400, "at least one"),
        (json!({"steps": [{"percent": 5, "holdMS": 1}]}), 400, "holdMS"),
        (json!({"alpha": 1}), 400, "strictly between"),
        (json!({"latency": {"thresholdMs": 5, "margin": 0}}), 400, "latency.margin"),
        (json!({"watch": {"durationMs": 60_000}}), 400, "objective"),
        (json!({"channel": "beta"}), 409, "no active primary"),
        (json!({"version": "1.0.0"}), 409, "already the primary"),
        (json!({"version": "3.0.0"}), 409, "is draft"),
        (json!({"version": "9.0.0"}), 404, "no version"),
    ] {
        plan.as_object_mut().unwrap().entry("version").or_insert(json!(NEW));
        assert_contains(&text(&api.post(ROLLOUTS, plan).await.expect(status)["message"]), &[part]);
    }
    api.get(&format!("{ROLLOUTS}/current")).await.expect(404);
    api.steer("abort").await.expect(409);
    assert_eq!(api.stable().await, json!({"primary": "1.0.0"}));

    assert_eq!(api.post(ROLLOUTS, json!({"version": NEW})).await.expect(201)["percent"], 5);
    assert_contains(&node.cli("rollout start support 3.0.0").await.refusal(), &["already has a rollout, of 2.0.0"]);
}

#[tokio::test]
async fn a_step_waits_for_a_person_and_a_paused_rollout_holds_its_share_across_a_restart() {
    let mut node = host().await;
    let (api, fleet) = (node.api.clone(), Fleet::new(&node.api));
    api.roll_out(NEW, None, json!({"steps": [{"percent": 40, "manual": true}, {"percent": 50}, {"percent": 90}]}))
        .await;
    fleet.run(900, |_, _| true).await;
    assert_contains(
        &text(&api.rollout_has("/status", "waiting").await["summary"]),
        &["pinion rollout promote support"],
    );
    api.steer("resume").await.refused(409, "deployment_state_conflict", &["waits for a person"]);
    assert_contains(&node.cli("rollout promote support").await.ok(), &["running", "[50%]"]);

    node.cli("rollout pause support --reason lunch").await.ok();
    fleet.run(700, |_, _| true).await;
    node.crash_and_restart().await;
    fleet.run(10, |_, _| true).await;
    assert_contains(&text(&api.judged().await["summary"]), &["has 50%", "paused it: lunch"]);
    assert_eq!(api.steer("restart").await.expect(200)["metrics"][0]["stepRuns"], 0);
    node.cli("rollout resume support").await.ok();
    fleet.run(700, |_, _| true).await;
    api.rollout_has("/percent", 90).await;
    assert_contains(&node.cli("rollout promote support --full").await.ok(), &["promoted"]);
}

#[tokio::test]
async fn a_manual_transition_wins_at_once_and_stands() {
    let node = host().await;
    let (api, fleet) = (&node.api, Fleet::new(&node.api));
    let state = async || {
        let rollout = api.rollout().await;
        (text(&rollout["status"]), rollout["percent"].as_u64().unwrap())
    };
    api.roll_out(NEW, None, json!({"steps": [{"percent": 10}, {"percent": 50}, {"percent": 80}]})).await;
    api.adjust("support", NEW, 60).await;
    assert_eq!(state().await, ("paused".to_owned(), 60));
    fleet.run(700, |_, _| true).await;
    assert_eq!(api.judged().await["percent"], 60);
    api.steer("resume").await.expect(200);
    api.rollout_has("/percent", 80).await;

    api.transition("support", NEW, "pause").await.expect(200);
    assert_eq!(state().await, ("paused".to_owned(), 80));
    assert!(!fleet.pin(50).await.iter().any(is_new));
    api.steer("resume").await.expect(200);
    assert!(fleet.pin(50).await.iter().any(is_new));
    node.cli("rollback support").await.ok();
    assert_eq!(state().await, ("aborted".to_owned(), 80));

    api.roll_out("2.0.1", None, half()).await;
    api.adjust("support", "2.0.1", 100).await;
    assert_eq!(state().await, ("promoted".to_owned(), 100));
    api.roll_out("2.0.2", None, half()).await;
    api.transition("support", "2.0.2", "pause").await.expect(200);
    assert_eq!(
        api.key_for("default", "on-call", "operator").await.steer("abort").await.expect(200)["status"],
        "aborted"
    );
    assert_eq!(api.stable().await, json!({"primary": "2.0.1"}));
    assert!(items(&api.get("/host/pinion/incidents").await.expect(200)["incidents"]).is_empty());
    assert_eq!(node.cli("rollout list support").await.ok().lines().count(), 4);
}

#[tokio::test]
async fn while_the_primary_is_paused_the_canarys_runs_do_not_count() {
    let node = host().await;
    node.api.deploy("support", NEW, 0, None).await;
    node.api.post(ROLLOUTS, json!({"version": NEW, "steps": [{"percent": 50}]})).await.expect(201);
    node.api.transition("support", "1.0.0", "pause").await.expect(200);
    assert!(node.api.pins("support", "k", 100).await.iter().any(|pin| pin["version"] == NEW));
    assert_eq!(
        node.api.get(&format!("{ROLLOUTS}/current")).await.expect(200)["started"],
        json!({"canary": 0, "primary": 0})
    );
}

#[tokio::test]
async fn an_abort_protects_its_channel_when_another_needs_the_version() {
    let node = host().await;
    node.api.publish("support", NEW, None).await;
    node.cli("promote support 2.0.0 --channel beta").await.ok();
    node.api.post(ROLLOUTS, json!({"version": NEW, "steps": [{"percent": 50}]})).await.expect(201);
    assert_contains(&node.cli("rollout abort support").await.ok(), &["set to 0% instead"]);
    assert!(!node.api.pins("support", "k", 100).await.iter().any(is_new));
}
