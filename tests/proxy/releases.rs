//! Versions of a chat agent that get worse without failing at once, and one that does not.

use std::sync::atomic::{AtomicUsize, Ordering};

use axum::{body::Body, http::Response};
use futures_util::future::join_all;

use super::{upstream::Seen, *};

const TURNS: usize = 4;

/// A model server. Each version names one of its models.
fn answer(seen: &Seen) -> Response<Body> {
    let (request, model) = (seen.json(), text(&seen.json()["model"]));
    let messages = items(&request["messages"]);
    if model == "forgetful" && messages.len() >= 3 {
        return reply(400, json!({"error": {"type": "invalid_request_error", "code": "context_length_exceeded"}}));
    }
    let content = match &*model {
        "critic" if text(&messages[0]["content"]).contains("It is Paris.") => "```json\n{\"score\": 0.9}\n```",
        "critic" => "{\"score\": 0.3}",
        "vague" => "It depends.",
        _ => "It is Paris.",
    };
    let tokens = (80 + seen.bytes.iter().map(|byte| usize::from(*byte)).sum::<usize>() % 40)
        * if model == "wordy" { 2 } else { 1 };
    let usage = json!({"prompt_tokens": tokens / 2, "completion_tokens": tokens / 2});
    if request["stream"] != true {
        return reply(200, json!({"model": model, "choices": [{"message": {"content": content}}], "usage": usage}));
    }
    let frames = content.split_inclusive(' ').map(word).chain([json!({"model": model, "choices": [], "usage": usage})]);
    let frames: Vec<_> = frames.map(frame).chain([Ok("data: [DONE]\n\n".into())]).collect();
    let body = Body::from_stream(futures_util::stream::iter(frames));
    Response::builder().header("content-type", "text/event-stream").body(body).unwrap()
}

struct Release {
    api: Api,
    models: Upstream,
    conversations: AtomicUsize,
    /// How many answers to callers were the new version's.
    met: AtomicUsize,
}

impl Release {
    async fn begin(api: Api, model: &str, mut plan: Value) -> Self {
        let models = Upstream::start(answer).await;
        api.proxy_to(OLD, Some(100), &models.url, json!({"set": {"model": "usual"}})).await;
        api.proxy_to(NEW, None, &models.url, json!({"set": {"model": model}, "systemPrompt": "the new prompt"})).await;
        let critic = json!({"version": "7.0.0", "endpoint": {"url": models.url, "protocol": "proxy", "set": {"model": "critic"}}});
        api.post("/host/pinion/agents/critic/versions", critic).await.expect(201);
        let promotion = json!({"version": "7.0.0", "transition": "promote", "toState": "active", "canaryPercent": 100});
        api.post("/host/pinion/agents/critic/transitions", promotion).await.expect(200);
        plan["version"] = json!(NEW);
        api.post(&format!("{AGENT}/rollouts"), plan).await.expect(201);
        Self { api, models, conversations: AtomicUsize::new(0), met: AtomicUsize::new(0) }
    }

    async fn converse(&self, turns: usize) {
        let number = self.conversations.fetch_add(1, Ordering::Relaxed);
        let (api, mut messages) = (self.api.with("pinion-session", &number.to_string()), Vec::new());
        for turn in 0..turns {
            messages.push(json!({"role": "user", "content": format!("a private question, {number}")}));
            let answer = api
                .try_post(
                    CHAT,
                    json!({"model": "any", "messages": messages, "stream": (number + turn).is_multiple_of(2)}),
                )
                .await;
            let is_new = answer.is_some_and(|answer| answer.header("pinion-version") == Some(NEW));
            self.met.fetch_add(is_new.into(), Ordering::Relaxed);
        }
    }

    async fn talk_until(&self, turns: usize, is_done: impl Fn(&Value) -> bool) -> Value {
        until("the rollout is as expected", async || {
            join_all((0..32).map(|_| self.converse(turns))).await;
            Some(self.api.try_get(&format!("{AGENT}/rollouts/current")).await?.body).filter(&is_done)
        })
        .await
    }

    async fn verdict(&self, turns: usize) -> (String, String) {
        let rollout = self.talk_until(turns, |rollout| rollout.get("endedAt").is_some()).await;
        (text(&rollout["status"]), text(&rollout["summary"]))
    }

    async fn is_withdrawn(&self, turns: usize, words: &[&str]) {
        let (status, summary) = self.verdict(turns).await;
        assert_eq!(status, "rolled-back", "{summary}");
        assert_contains(&summary, words);
    }
}

fn at_half() -> Value {
    json!({"steps": [{"percent": 50}]})
}

#[tokio::test]
async fn twice_the_tokens_is_withdrawn_by_default_though_the_leader_is_lost_halfway() {
    let mut cluster = Cluster::start(3, &["--seed", "1"]).await;
    let leader = cluster.leader(0).await;
    let release = Release::begin(cluster.api(cluster.others(leader)[0]), "wordy", at_half()).await;
    let half = release.talk_until(1, |rollout| rollout["amounts"][0]["stepRuns"].as_u64() > Some(40)).await;
    assert_eq!(half["status"], "running");
    cluster.nodes[leader].kill();
    cluster.client().agents().await.unwrap();
    release.is_withdrawn(1, &["the mean tokens of 2.0.0"]).await;
}

#[tokio::test]
async fn failures_from_the_third_turn_are_withdrawn_by_the_default_plan() {
    let node = Node::start(&["--seed", "1"]).await;
    let release = Release::begin(node.api.clone(), "forgetful", json!({})).await;
    release.is_withdrawn(TURNS, &["withdrawn at 5%", "2.0.0 failed"]).await;
    let errors = node.api.chat_rollout().await["runs"]["canary"]["errors"].clone();
    assert_eq!(errors[0]["code"], "upstream_status 400 invalid_request_error context_length_exceeded");
}

#[tokio::test]
async fn worse_answers_are_withdrawn_with_a_grader_that_learns_nothing_of_the_version() {
    let node = Node::start(&["--seed", "1"]).await;
    let plan = json!({"steps": [{"percent": 50}], "grader": {"agent": "critic", "samplePercent": 50}});
    let release = Release::begin(node.api.clone(), "vague", plan).await;
    release.is_withdrawn(1, &["the mean grade of 2.0.0 is 0.300", "1.0.0 0.900"]).await;

    let (gradings, runs): (Vec<_>, Vec<_>) =
        release.models.seen().into_iter().partition(|seen| seen.json()["model"] == "critic");
    assert!(gradings.len() > 40 && 3 * gradings.len() < 2 * runs.len());
    for grading in gradings {
        let [message] = &items(&grading.json()["messages"])[..] else { panic!("{grading:?}") };
        let asked: Value = serde_json::from_str(&text(&message["content"])).unwrap();
        assert!(["It is Paris.", "It depends."].contains(&&*text(&asked["output"])), "{asked}");
        assert_contains(&text(&asked["input"][0]["content"]), &["a private question"]);
        let all = format!("{grading:?}");
        assert!([NEW, OLD, "vague", "usual", "the new prompt"].iter().all(|telling| !all.contains(telling)), "{all}");
    }
    let log: Vec<_> = node.log_files().into_iter().flat_map(|file| std::fs::read(file).unwrap()).collect();
    assert!(
        !String::from_utf8_lossy(&log).contains("private question") && !String::from_utf8_lossy(&log).contains("Paris")
    );
}

#[tokio::test]
async fn an_equal_version_passes_a_shadow_step_and_a_share_and_is_promoted() {
    let node = Node::start(&["--seed", "1"]).await;
    let steps = json!([{"percent": 100, "shadow": true}, {"percent": 50}]);
    let release = Release::begin(
        node.api.clone(),
        "as-good",
        json!({"steps": steps, "grader": {"agent": "critic", "samplePercent": 100}}),
    )
    .await;
    let (status, summary) = release.verdict(1).await;
    assert_eq!(status, "promoted", "{summary}");
    let rollout = node.api.chat_rollout().await;
    assert!(rollout["shadow"]["copied"].as_u64() >= Some(287) && rollout.get("unproven").is_none(), "{rollout}");
    assert_eq!([&rollout["amounts"][0]["name"], &rollout["amounts"][1]["name"]], ["grade", "tokens"]);
}

#[tokio::test]
async fn a_shadow_step_withdraws_bad_versions_that_no_caller_has_met() {
    for (model, words) in [("wordy", "the mean tokens"), ("vague", "the mean grade")] {
        let node = Node::start(&["--seed", "1"]).await;
        let mut plan = json!({"steps": [{"percent": 100, "shadow": true}, {"percent": 5}]});
        if model == "vague" {
            plan["grader"] = json!({"agent": "critic", "samplePercent": 100});
        }
        let release = Release::begin(node.api.clone(), model, plan).await;
        release.is_withdrawn(1, &["in its shadow step", words]).await;
        assert_eq!(release.met.load(Ordering::Relaxed), 0);
        let is_marked = |seen: &Seen| (seen.json()["model"] == model) == (seen.header("pinion-shadow") == Some("true"));
        assert!(release.models.seen().iter().all(is_marked));
    }
}

#[tokio::test]
async fn a_call_that_names_state_is_not_copied_and_a_copy_that_hangs_delays_nobody() {
    let (old, (new, mut copies)) = (Upstream::named(OLD).await, Upstream::fed().await);
    let node = host_of(&old, json!({})).await;
    let api = &node.api;
    api.proxy_to(NEW, None, &new.url, json!({})).await;
    let plan = json!({"version": NEW, "steps": [{"percent": 100, "shadow": true}], "deadlineMs": 2_000});
    api.post(&format!("{AGENT}/rollouts"), plan).await.expect(201);
    api.post(&format!("{PROXY}/threads/7/runs/wait"), json!({})).await.expect(200);
    let waiting = api.chat_rollout().await;
    assert_eq!(waiting["waiting"]["cause"], "no-copies");
    assert_contains(&text(&waiting["summary"]), &["names state"]);

    let answer = api.with("idempotency-key", "once").post(CHAT, hello()).await;
    let _hanging = copies.recv().await.unwrap();
    assert_eq!((answer.version(), new.seen().len(), new.last().header("idempotency-key")), (OLD, 1, None));
    let copy = until("the copy is given up", async || api.ended(answer.run_id()).await.get("shadow").cloned()).await;
    assert_eq!(copy["error"]["code"], "run_timeout");
}
