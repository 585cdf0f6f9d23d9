//! Runs that share keys: later runs, little traffic, the floor and cohorts.

use super::*;

#[tokio::test]
async fn harm_after_a_keys_first_run_rolls_back_and_the_counts_are_of_all_runs() {
    let node = host().await;
    let (api, fleet) = (&node.api, Fleet::new(&node.api));
    api.roll_out(NEW, None, held_at_half()).await;
    let pins = fleet.pin_for((0..2_400).map(|run| run % 600)).await;
    let failure = |n: usize| json!({"status": "failed", "error": {"message": format!("no tool for order {n}")}});
    fleet
        .tell(&pins, |n, pin| Some(if n >= 600 && is_new(pin) { failure(n) } else { json!({"status": "completed"}) }))
        .await;
    let rollout = api.rollout_has("/status", "rolled-back").await;

    let (runs, canary) = (pins.iter().filter(|pin| is_new(pin)).count(), &rollout["runs"]["canary"]);
    let failed = runs / 4 * 3;
    assert_contains(&text(&rollout["summary"]), &[&format!("2.0.0 failed {failed} of {runs} runs (75.0%)")]);
    assert_eq!([&canary["started"], &canary["ended"], &canary["failed"]], [runs, runs, failed]);
    assert_eq!((&canary["errors"][0]["count"], items(&canary["errors"]).len()), (&json!(failed), 1));
    let example = api.get(&format!("/host/pinion/runs/{}", text(&canary["failedRuns"][0]))).await.expect(200);
    assert_contains(&text(&example["error"]["message"]), &["no tool for order"]);
    assert_contains(
        &node.cli("rollout status support").await.ok(),
        &["commonest errors of 2.0.0", "no tool", "pinion run show"],
    );
}

#[tokio::test]
async fn one_key_that_always_fails_is_bad_once_also_after_a_restart() {
    let mut node = host().await;
    let (api, fleet) = (node.api.clone(), Fleet::new(&node.api));
    api.roll_out(NEW, None, held_at_half()).await;
    let mut evidence = Vec::new();
    for _ in 0..2 {
        let pins = fleet.pin_for((0..800).map(|run| run % 40)).await;
        let unlucky = pins.iter().position(is_new).unwrap();
        fleet.report(&pins, |n, _| Some(n % 40 != unlucky)).await;
        evidence.push(api.judged().await["metrics"][0].clone());
        node.crash_and_restart().await;
    }
    assert_eq!([&evidence[0]["canary"]["bad"], &evidence[1]["canary"]["bad"]], [20, 40]);
    assert_eq!(evidence[0]["rollback"], evidence[1]["rollback"]);
}

#[tokio::test]
async fn with_forty_keys_the_status_says_why_it_waits_and_time_can_pass_a_step() {
    let node = host().await;
    let (api, fleet) = (&node.api, Fleet::new(&node.api));
    let customers = || (0..800).map(|run| run % 40);
    fleet.report(&fleet.pin_for(customers()).await, |_, _| Some(true)).await;
    assert_contains(&node.cli("rollout plan support").await.ok(), &["from 40 keys", "for ever", "--advance-after"]);
    assert_contains(&node.cli("rollout plan support --advance-after 1h").await.ok(), &["60 min, unproven"]);

    api.roll_out(NEW, None, half()).await;
    fleet.report(&fleet.pin_for(customers()).await, |_, _| Some(true)).await;
    let rollout = api.judged().await;
    assert_eq!((&rollout["waiting"]["cause"], rollout["waiting"].get("etaMs")), (&json!("no-new-keys"), None));
    assert_contains(
        &text(&rollout["summary"]),
        &["came from 40 new", "finer routing key", "--advance-after", "pinion rollout promote"],
    );
    api.steer("abort").await.expect(200);

    // A tenth of the canary's runs fail, on too few keys to be evidence.
    let plan = json!({"steps": [{"percent": 50, "advanceAfterMs": 1}]});
    assert_contains(&text(&api.roll_out("2.0.1", None, plan.clone()).await["summary"]), &["finished 0 of the 20 runs"]);
    let pins = fleet.pin_for(customers()).await;
    let unlucky = pins.iter().position(is_new).unwrap();
    fleet.report(&pins, |n, _| Some(n % 40 != unlucky)).await;
    let held = api.judged().await;
    assert_eq!(held["status"], "running");
    assert_contains(&text(&held["summary"]), &["over the primary's by more than the margin"]);
    api.steer("abort").await.expect(200);

    api.roll_out("2.0.2", None, plan).await;
    fleet.report(&fleet.pin_for(customers()).await, |_, _| Some(true)).await;
    let promoted = api.rollout_has("/status", "promoted").await;
    assert_eq!(promoted["unproven"], json!([0]));
    assert_contains(&text(&promoted["summary"]), &["unproven"]);
}

#[tokio::test]
async fn the_forecast_and_the_status_agree_with_what_then_happens() {
    let node = host().await;
    let (api, fleet) = (&node.api, Fleet::new(&node.api));
    assert_contains(&node.cli("rollout plan support").await.refusal(), &["only 0 runs"]);
    fleet.run(1_000, |_, _| true).await;
    let forecast: Value = serde_json::from_str(&node.cli("rollout plan support --steps 50 --json").await.ok()).unwrap();
    let step = &forecast["steps"][0];
    assert!((286..=288).contains(&step["canaryRuns"].as_u64().unwrap()) && step["isProven"] == true, "{step}");
    assert!(step["catches"][0]["canaryRuns"].as_u64() > step["catches"][1]["canaryRuns"].as_u64(), "{step}");

    assert_eq!(api.roll_out(NEW, None, half()).await["waiting"]["cause"], "no-traffic");
    fleet.run(300, |_, _| true).await;
    let rollout = api.judged().await;
    assert_eq!(rollout["moreRuns"], 2 * (287 - rollout["started"]["canary"].as_u64().unwrap()));
    assert!(rollout["waiting"]["cause"] == "evidence" && rollout["waiting"]["etaMs"].as_u64() > Some(0), "{rollout}");
}

#[tokio::test]
async fn the_floor_pauses_a_canary_that_fails_for_its_few_keys() {
    let node = host().await;
    let (api, fleet) = (&node.api, Fleet::new(&node.api));
    api.roll_out(NEW, None, held_at_half()).await;
    // One run that never ends does not shield it.
    fleet.pin(1).await;
    fleet.report(&fleet.pin_for((0..480).map(|run| run % 8)).await, |_, pin| Some(!is_new(pin))).await;
    assert_contains(
        &text(&api.rollout_has("/status", "paused").await["summary"]),
        &["failed 50 of 50 runs", "rollout resume"],
    );
    assert!(!fleet.pin_for(0..8).await.iter().any(is_new));
    assert_contains(&node.cli("incident list").await.ok(), &["P1", "Paused"]);
    assert_eq!(api.steer("resume").await.expect(200)["status"], "running");
    assert!(fleet.pin_for(0..8).await.iter().any(is_new));
}

#[tokio::test]
async fn a_cohort_step_serves_only_the_cohort_and_makes_no_primary() {
    let node = host().await;
    let (api, fleet) = (&node.api, Fleet::new(&node.api));
    api.publish("support", NEW, None).await;
    let start = "rollout start support 2.0.0 --steps staff:100:1h,staff:50:manual,5";
    assert_contains(&node.cli(start).await.refusal(), &["no cohort \"staff\""]);
    api.send("PUT", "/host/pinion/agents/support/policy", json!({"cohorts": {"staff": ["staff-*"]}})).await.expect(200);
    assert_contains(&node.cli("rollout start support 2.0.0 --steps staff:100").await.refusal(), &["hold"]);
    assert_contains(&node.cli("rollout start support 2.0.0 --steps 5,shadow:20").await.refusal(), &["come first"]);
    assert_contains(&node.cli(start).await.ok(), &["[100% of staff] > 50% of staff > 5%"]);

    let staff = || (0..200).map(|n| format!("staff-{n}"));
    assert!(fleet.pin_for(staff()).await.iter().all(is_new) && !fleet.pin_for(0..200).await.iter().any(is_new));
    assert_eq!(api.stable().await, json!({"primary": "1.0.0", "canary": {"version": NEW, "percent": 0}}));
    assert_contains(&node.cli("status support").await.ok(), &["100% of the cohort staff"]);

    api.steer("promote").await.expect(200);
    assert!((70..130).contains(&fleet.pin_for(staff()).await.into_iter().filter(is_new).count()));
    api.rollout_has("/status", "waiting").await;
    assert_eq!(api.steer("promote").await.expect(200)["percent"], 5);
    assert!((1..25).contains(&fleet.pin_for(staff()).await.into_iter().filter(is_new).count()));
}

#[tokio::test]
async fn a_cohort_step_passes_by_its_hold_unless_its_runs_fail() {
    let node = host().await;
    let (api, fleet) = (&node.api, Fleet::new(&node.api));
    api.send("PUT", "/host/pinion/agents/support/policy", json!({"cohorts": {"staff": ["ann"]}})).await.expect(200);
    api.roll_out(NEW, None, json!({"steps": [{"percent": 100, "cohort": "staff", "holdMs": 3_000}, {"percent": 5}]}))
        .await;
    fleet.report(&fleet.pin_for(["ann"; 5]).await, |_, _| Some(false)).await;
    let held = until("the hold is over", async || {
        Some(api.rollout().await).filter(|rollout| !text(&rollout["summary"]).contains("hold time"))
    });
    assert_eq!(held.await["waiting"]["cause"], "objection");
    fleet.report(&fleet.pin_for(["ann"; 10]).await, |_, _| Some(true)).await;
    assert_eq!(api.rollout_has("/percent", 5).await["unproven"], json!([0]));
}

#[tokio::test]
async fn an_adviser_only_tells_and_a_person_acts() {
    let node = host().await;
    let (api, fleet) = (&node.api, Fleet::new(&node.api));
    api.roll_out(NEW, None, json!({"steps": [{"percent": 50}], "mode": "advise"})).await;
    fleet.run(200, |_, pin| !is_new(pin)).await;
    assert_contains(
        &text(&api.rollout_has("/status", "waiting").await["summary"]),
        &["advises a rollback", "rollout abort"],
    );
    fleet.run(200, |_, pin| !is_new(pin)).await;
    assert!(api.judged().await["advice"].is_string() && fleet.pin(20).await.iter().any(is_new));
    assert_eq!(items(&api.get("/host/pinion/incidents").await.expect(200)["incidents"]).len(), 1);
    api.steer("abort").await.expect(200);

    api.roll_out("2.0.1", None, json!({"steps": [{"percent": 50}], "mode": "advise"})).await;
    fleet.run(700, |_, _| true).await;
    assert_eq!(api.rollout_has("/status", "waiting").await["percent"], 50);
    assert_eq!(api.steer("promote").await.expect(200)["status"], "promoted");
}
