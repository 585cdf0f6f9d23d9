//! Shadow copies, graders and errors, for agents that Pinion calls itself.

use futures_util::future::join_all;

use super::*;

/// Invokes `support` until its rollout is as `is_done` wants, and returns the rollout and the versions that answered.
async fn invoke_until(api: &Api, is_done: impl Fn(&Value) -> bool) -> (Value, Vec<Value>) {
    let mut versions = Vec::new();
    let rollout = until("the rollout is as expected", async || {
        let answers = join_all((0..16).map(|n| api.invoke("support", json!({"question": n})))).await;
        versions.extend(answers.into_iter().map(|answer| answer["version"].clone()));
        Some(api.rollout().await).filter(&is_done)
    });
    (rollout.await, versions)
}

async fn host_of(agent: &Agent) -> Node {
    let node = Node::start(&["--seed", "1"]).await;
    node.api.deploy("support", "1.0.0", 100, Some(&agent.url)).await;
    node
}

#[tokio::test]
async fn a_shadow_step_finds_a_failing_version_that_no_caller_meets() {
    let refusal = json!({"error": {"type": "invalid_request", "code": "no_such_model", "message": "about a secret"}});
    let (old, new) = (Agent::echo().await, Agent::answering(move |_, _| (404, refusal.to_string())).await);
    let node = host_of(&old).await;
    node.api.roll_out(NEW, Some(&new.url), json!({"steps": [{"percent": 50, "shadow": true}, {"percent": 5}]})).await;
    let (rollout, versions) = invoke_until(&node.api, |rollout| rollout["status"] == "rolled-back").await;
    assert!(versions.iter().all(|version| version == "1.0.0") && new.calls().len() < versions.len());
    let (copy, canary) = (&new.calls()[0], &rollout["runs"]["canary"]);
    assert_eq!((copy.header("pinion-shadow"), &copy.body["version"]), ("true", &json!(NEW)));
    assert_ne!(copy.body["memoryKey"], old.calls()[0].body["memoryKey"]);
    assert_eq!(canary["errors"][0]["code"], "agent_refused 404 invalid_request no_such_model");
    let example = node.api.get(&format!("/host/pinion/runs/{}", text(&canary["failedRuns"][0]))).await;
    assert_eq!([&example.body["status"], &example.body["shadow"]["version"]], ["completed", NEW]);
    assert!(!example.text.contains("secret") && !rollout.to_string().contains("secret"));
}

#[tokio::test]
async fn a_grader_sees_no_version_and_one_that_is_down_blames_none() {
    let agent =
        Agent::answering(|_, call| (200, json!(if call["version"] == NEW { "wrong" } else { "right" }).to_string()))
            .await;
    let is_up = std::sync::Arc::new(std::sync::atomic::AtomicBool::new(false));
    let switch = is_up.clone();
    let grader = Agent::answering(move |_, call| match switch.load(Ordering::Relaxed) {
        true => (200, json!({"score": if call["input"]["output"] == "right" { 0.9 } else { 0.1 }}).to_string()),
        false => (503, String::new()),
    });
    let (node, grader) = (host_of(&agent).await, grader.await);
    let (api, plan) = (&node.api, json!({"agent": "critic", "samplePercent": 100}));
    api.stage(NEW, Some(&agent.url)).await;
    let plan = json!({"version": NEW, "steps": [{"percent": 50, "advanceAfterMs": 1}], "grader": plan});
    api.post(ROLLOUTS, plan.clone()).await.refused(400, "validation_error", &["critic is no agent"]);
    api.deploy("critic", "7.0.0", 100, Some(&grader.url)).await;
    api.post(ROLLOUTS, plan).await.expect(201);

    // A grader that hangs delays no caller.
    grader.hold();
    assert_eq!(api.invoke("support", json!("first")).await["status"], "completed");
    grader.has_had(1).await;
    grader.release();
    let (waiting, _) = invoke_until(api, |rollout| rollout["metrics"][0]["canary"]["runs"].as_u64() > Some(30)).await;
    assert_eq!([&waiting["status"], &waiting["waiting"]["cause"]], ["running", "grader"]);
    assert_contains(&text(&waiting["summary"]), &["got no grade", "503"]);

    api.steer("pause").await.expect(200);
    is_up.store(true, Ordering::Relaxed);
    let (rollout, _) = invoke_until(api, |rollout| rollout["status"] == "rolled-back").await;
    assert_contains(&text(&rollout["summary"]), &["the mean grade of 2.0.0 is 0.100"]);
    for call in grader.calls() {
        let all = format!("{:?} {}", call.headers, call.text);
        assert!(!all.contains(NEW) && !all.contains("1.0.0") && call.body["runId"] == rollout["rolloutId"], "{all}");
    }
}

#[tokio::test]
async fn the_watch_shows_callers_faults_apart_and_keeps_the_version() {
    let agent = Agent::answering(|_, call| {
        (if call["input"]["question"].as_u64() < Some(6) { 422 } else { 200 }, "{}".to_owned())
    })
    .await;
    let node = host_of(&agent).await;
    let watch = json!({"durationMs": 600_000, "maxErrorRate": 0.05, "sustainMs": 600, "minRuns": 3});
    node.api.roll_out(NEW, Some(&agent.url), json!({"steps": [{"percent": 100}], "watch": watch})).await;
    let started = std::time::Instant::now();
    let is_seen =
        |rollout: &Value| rollout["watched"]["callersFaults"].as_u64() > Some(50) && started.elapsed().as_secs() >= 2;
    let (rollout, _) = invoke_until(&node.api, |rollout| is_seen(rollout) || rollout["status"] != "promoted").await;
    assert_eq!([&rollout["status"], &rollout["watched"]["failed"]], [&json!("promoted"), &json!(0)]);
    assert_contains(&text(&rollout["summary"]), &["callers cancelled or got wrong"]);
}
