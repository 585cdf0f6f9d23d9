//! A change does what its preview said, or nothing.

use crate::support::*;

const MOVES: &str = "/host/pinion/agents/support/transitions";

async fn with_rollout(arguments: &[&str]) -> Node {
    let node = Node::start(arguments).await;
    node.api.deploy("support", "1.0.0", 100, None).await;
    node.api.publish("support", "2.0.0", None).await;
    node.cli("rollout start support 2.0.0 --steps 30:1h,50:1h").await.ok();
    node
}

#[tokio::test]
async fn a_command_is_refused_at_a_stale_revision_in_either_format() {
    for arguments in [&[][..], &["--hold-format"]] {
        let node = with_rollout(arguments).await;
        let written = async || node.api.get("/host/pinion/audit").await.expect(200)["entries"][0]["seq"].clone();
        let (before, said) = (written().await, node.cli("rollout promote support --dry-run").await.ok());
        assert_contains(&said, &["goes from 30% to 50%", "go 50% to 2.0.0 and 50% to 1.0.0", "Nothing was changed"]);
        assert_eq!(written().await, before);
        let guarded = format!("rollout promote support --expect-revision {}", said.split_whitespace().last().unwrap());
        node.cli(&guarded).await.ok();
        assert_contains(&node.cli(&guarded).await.refusal(), &["nothing was done", "is running at 50%"]);

        node.cli("pause support").await.ok();
        assert_contains(&node.cli("rollout resume support").await.err, &["Warning: 2.0.0 itself was paused by admin"]);
        for line in ["delete agent support", "delete channel support@stable"] {
            assert_contains(&node.cli(&format!("{line} --dry-run")).await.refusal(), &["rollout"]);
        }
        assert_contains(&node.cli("rollback support --dry-run").await.ok(), &["withdrawn for good", "100% to 1.0.0"]);
        assert_eq!(
            node.api.get("/host/pinion/agents/support").await.body["channels"]["stable"]["canary"]["percent"],
            50
        );
    }
}

#[tokio::test]
async fn a_revision_covers_what_the_agents_own_does_not_and_is_never_ignored() {
    let node = Node::start(&[]).await;
    let api = &node.api;
    api.deploy("support", "1.0.0", 100, None).await;
    api.publish("support", "2.0.0", None).await;
    let promotion = json!({"version": "2.0.0", "transition": "promote", "toState": "active", "channel": "stable"});
    let preview =
        async |api: &Api| api.post("/host/pinion/preview/agents/support/transitions", promotion.clone()).await;
    let expecting = |revision: &str| api.with("pinion-expected-revision", revision);

    api.send("PUT", "/host/pinion/policy", json!({"approvals": 1})).await.expect(200);
    let harmless = preview(api).await.expect(200);
    assert_contains(&harmless["effects"].to_string(), &["will wait for approval, with 0 of 1 votes"]);
    api.send("PUT", "/host/pinion/policy", json!({})).await.expect(200);
    let refused = expecting(&text(&harmless["revision"])).post(MOVES, promotion.clone()).await;
    assert_eq!(refused.refused(409, "deployment_state_conflict", &["100% to 1.0.0"])["reason"], "stale-revision");

    preview(&api.key_for("default", "val", "viewer").await).await.expect(403);
    preview(&api.key_for("other", "eve", "admin").await).await.expect(404);
    expecting("soon").post(MOVES, promotion.clone()).await.refused(
        400,
        "validation_error",
        &["Pinion-Expected-Revision"],
    );
    expecting("1").post("/host/pinion/pins", Api::pins_body("support", "k", 1)).await.refused(
        400,
        "validation_error",
        &["no preview"],
    );
    let own = api.get("/host/pinion/agents/support").await.body["revision"].to_string();
    let keyed = expecting(&own).with("idempotency-key", "once");
    assert_eq!(
        keyed.post(MOVES, promotion.clone()).await.expect(200),
        keyed.post(MOVES, promotion.clone()).await.expect(200)
    );
}

#[tokio::test]
async fn whoever_asks_for_a_promotion_has_no_vote_if_the_policy_says_so() {
    const VERSION: &str = "/host/pinion/agents/support/versions/2.0.0";
    let node = Node::start(&[]).await;
    let api = &node.api;
    api.deploy("support", "1.0.0", 100, None).await;
    api.publish("support", "2.0.0", None).await;
    let policy = json!({"approvals": 1, "approveStable": true, "forbidSelfApproval": true});
    api.send("PUT", "/host/pinion/policy", policy).await.expect(200);
    let (ann, bob) = (api.key_for("default", "ann", "admin").await, api.key_for("default", "bob", "approver").await);
    let vote = async |voter: &Api| voter.post(&format!("{VERSION}/approve"), json!({})).await;

    ann.post(MOVES, json!({"version": "2.0.0", "transition": "promote", "toState": "staged"})).await.expect(200);
    vote(&ann).await.expect(200);
    let plan = json!({"version": "2.0.0", "steps": [{"percent": 50, "holdMs": 3_600_000}]});
    assert_eq!(ann.post("/host/pinion/agents/support/rollouts", plan).await.expect(201)["status"], "waiting");
    vote(&ann).await.refused(403, "forbidden", &["forbidSelfApproval"]);
    assert_eq!(vote(&bob).await.expect(200)["canaryPercent"], 50);

    api.post("/host/pinion/agents/support/rollouts/current/promote", json!({})).await.expect(200);
    vote(&ann).await.refused(403, "forbidden", &["ann asked for this"]);
    assert_eq!(vote(&bob).await.expect(200)["canaryPercent"], 100);
}
