//! A verdict acts on the channel that was judged.

use super::*;

/// The new version is the primary of `stable`, and rolls out on `staging`.
async fn on_two_channels() -> Node {
    let node = host().await;
    node.cli("promote support 1.0.0 --channel staging").await.ok();
    node.api.deploy("support", NEW, 100, None).await;
    node.cli("rollout start support 2.0.0 --channel staging --steps 50:1h").await.ok();
    node
}

async fn channels(api: &Api) -> Value {
    api.get("/host/pinion/agents/support").await.expect(200)["channels"].clone()
}

#[tokio::test]
async fn a_bad_canary_leaves_its_channel_and_stays_the_primary_of_another() {
    let node = on_two_channels().await;
    let api = &node.api;
    let session = |key: usize| json!({"agent": "support@staging", "runKey": format!("first-{key}"), "sessionKey": key.to_string()});
    let mut sessions: Vec<_> = (0..20).map(session).collect();
    let first = items(&api.post("/host/pinion/pins", json!({"pins": sessions})).await.expect(200)["pins"]);
    assert!(first.iter().any(is_new));
    Fleet::new(api).report(&first, |_, _| Some(true)).await;
    let load = "load support@staging --pins 2000 --batch 50 --connections 2 --fail 2.0.0=50% --delay 5ms";
    assert_contains(&node.cli(load).await.ok(), &["REPORTED FAILED"]);
    assert_contains(
        &text(&api.rollout_has("/status", "rolled-back").await["summary"]),
        &["of staging", "still serves stable"],
    );
    assert_eq!(channels(api).await, json!({"stable": {"primary": NEW}, "staging": {"primary": "1.0.0"}}));
    assert_contains(&node.cli("incident list").await.ok(), &["P1", "taken off staging", "still serves stable"]);

    sessions.iter_mut().for_each(|pin| pin["runKey"] = json!(format!("second-{}", pin["sessionKey"])));
    assert!(
        !items(&api.post("/host/pinion/pins", json!({"pins": sessions})).await.expect(200)["pins"]).iter().any(is_new)
    );
    assert!(api.pins("support", "stable", 20).await.iter().all(is_new));
}

#[tokio::test]
async fn a_persons_abort_still_rolls_the_version_back_everywhere() {
    let node = on_two_channels().await;
    node.api.steer("abort").await.expect(200);
    assert_eq!(channels(&node.api).await, json!({"stable": {"primary": "1.0.0"}, "staging": {"primary": "1.0.0"}}));
}

#[tokio::test]
async fn the_floor_takes_only_this_channels_share_and_a_resume_gives_it_back() {
    let node = on_two_channels().await;
    let api = &node.api;
    let pin =
        |n: usize| json!({"agent": "support@staging", "runKey": n.to_string(), "routingKey": (n % 8).to_string()});
    let pins = api.post("/host/pinion/pins", json!({"pins": Vec::from_iter((0..480).map(pin))})).await.expect(200);
    Fleet::new(api).report(&items(&pins["pins"]), |_, pin| Some(!is_new(pin))).await;
    api.rollout_has("/status", "paused").await;
    assert!(api.pins("support", "stable", 20).await.iter().all(is_new));
    assert!(!api.pins("support@staging", "held", 20).await.iter().any(is_new));
    assert_eq!(api.steer("resume").await.expect(200)["percent"], 50);
    assert!(api.pins("support@staging", "resumed", 20).await.iter().any(is_new));
}

#[tokio::test]
async fn a_demotion_gives_only_the_watched_channel_its_earlier_primary() {
    let node = host().await;
    let (api, fleet) = (&node.api, Fleet::new(&node.api));
    let watch = json!({"durationMs": 600_000, "maxErrorRate": 0.1, "sustainMs": 900});
    let started = api.roll_out(NEW, None, json!({"steps": [{"percent": 100, "holdMs": 60_000}], "watch": watch})).await;
    assert_contains(&text(&started["summary"]), &["hold on the 100% step has no effect", "--guard-for"]);
    node.cli("promote support 2.0.0 --channel beta").await.ok();
    until("it is demoted", async || {
        fleet.run(20, |_, _| false).await;
        Some(api.rollout().await).filter(|rollout| rollout["status"] == "rolled-back")
    })
    .await;
    assert_eq!(channels(api).await, json!({"stable": {"primary": "1.0.0"}, "beta": {"primary": NEW}}));
}
