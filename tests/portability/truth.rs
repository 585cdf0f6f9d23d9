//! `pinion apply` exits with 0 only if the server does what the file says.

use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use super::*;

impl Node {
    /// Returns the exit code, and what was printed.
    async fn try_apply(&self, file: &str, flags: &str) -> (i32, String) {
        self.write("file.yaml", file);
        let done = self.cli(format!("apply file.yaml {flags}").trim_end()).await;
        (done.code, done.out + &done.err)
    }

    pub(super) async fn is_blocked(&self, file: &str) -> String {
        let (code, said) = self.try_apply(file, "").await;
        assert_eq!(code, 2, "{said}");
        said
    }
}

fn file(agent: &str, channel: impl ToString) -> String {
    let versions = "[{version: 1.0.0}, {version: 2.0.0}, {version: 3.0.0}]";
    format!("agents:\n- id: {agent}\n  versions: {versions}\n  channels:\n    stable: {}\n", channel.to_string())
}

fn rolling(version: &str, steps: &str) -> String {
    file("support", format!("{{primary: 1.0.0, rollout: {{version: {version}, steps: [{steps}]}}}}"))
}

#[tokio::test]
async fn steps_ahead_of_a_rollout_change_and_other_edits_are_refused() {
    let node = Node::start(&[]).await;
    node.apply(&rolling("2.0.0", "{percent: 10}, {percent: 50}")).await;
    let edited = rolling("2.0.0", "{percent: 10}, {percent: 30, manual: true}, {percent: 50}");
    assert_eq!(node.try_apply(&edited, "--check").await.0, 2);
    assert_contains(&node.apply(&edited).await, &["steps[1].manual", "1 changed"]);
    assert_eq!(node.try_apply(&edited, "--check").await, (0, "No changes.\n".to_owned()));
    node.cli("rollout promote support").await.ok();
    let now = node.api.get("/host/pinion/agents/support/rollouts/current").await.expect(200);
    assert_eq!((&now["percent"], &now["plan"]["steps"][1]["manual"]), (&json!(30), &json!(true)));

    assert_contains(&node.is_blocked(&rolling("2.0.0", "{percent: 10}, {percent: 50}")).await, &["has reached"]);
    assert_contains(
        &node.is_blocked(&edited.replace("steps:", "margin: 0.1, steps:")).await,
        &["fixed when it starts"],
    );
    node.cli("rollout pause support").await.ok();
    assert_contains(&node.apply(&edited).await, &["is paused"]);
    assert_eq!(node.try_apply(&edited, "--check").await.0, 2);
}

#[tokio::test]
async fn a_promoted_rollout_is_not_undone_by_the_next_and_wait_tells_how_it_ended() {
    let node = Node::start(&[]).await;
    let first = rolling("2.0.0", "{percent: 10}");
    node.apply(&first).await;
    let promote =
        async { node.api.post("/host/pinion/agents/support/rollouts/current/promote", json!({"full": true})).await };
    let (waited, promoted) = tokio::join!(node.try_apply(&first, "--wait"), promote);
    assert_eq!((waited.0, promoted.status), (0, 200), "{}", waited.1);
    assert_eq!(node.try_apply(&first, "--check").await.0, 0);

    let next = rolling("3.0.0", "{percent: 10}");
    assert_contains(&node.is_blocked(&next).await, &["update primary to 2.0.0, or leave it out"]);
    let next = next.replace("primary: 1.0.0, ", "");
    node.apply(&next).await;
    node.cli("rollback support").await.ok();
    assert_eq!(node.try_apply(&next, "--wait").await.0, 1);
    assert_contains(
        &node.apply(&file("support", "{primary: 1.0.0}")).await,
        &["2.0.0 -> 1.0.0", "takes everyone back"],
    );
}

#[tokio::test]
async fn after_exit_0_the_server_ends_as_the_last_file_says_or_has_withdrawn_its_canary() {
    let (node, mut dice, mut codes) = (Node::start(&[]).await, StdRng::seed_from_u64(26), [0; 3]);
    for round in 0..60 {
        let (agent, mut versions) = (format!("agent-{round}"), ["1.0.0", "2.0.0", "3.0.0"]);
        let path = format!("/host/pinion/agents/{agent}");
        let plan = |dice: &mut StdRng, version| {
            let steps = [
                json!([{"percent": 10}]),
                json!([{"percent": 10}, {"percent": 40}]),
                json!([{"percent": 20}, {"percent": 40}]),
            ];
            json!({"version": version, "steps": steps.choose(dice).unwrap()})
        };
        node.apply(&file(&agent, json!({"primary": "1.0.0", "rollout": plan(&mut dice, "2.0.0")}))).await;
        for _ in 0..dice.random_range(0..4) {
            let verb = ["promote", "promote", "promote", "pause", "abort"].choose(&mut dice).unwrap();
            node.api.post(&format!("{path}/rollouts/current/{verb}"), json!({})).await;
        }
        if dice.random_bool(0.5) {
            rand::seq::SliceRandom::shuffle(&mut versions[..], &mut dice);
        }
        let ([primary, other, _], mut wanted) = (versions, json!({}));
        if dice.random_bool(0.8) {
            wanted["primary"] = primary.into();
        }
        match dice.random_range(0..4) {
            0 => wanted["primary"] = primary.into(),
            1 => wanted["canary"] = json!({"version": other, "percent": 15}),
            _ => wanted["rollout"] = plan(&mut dice, other),
        }
        let (code, said) = node.try_apply(&file(&agent, &wanted), "").await;
        codes[code as usize] += 1;
        if code != 0 {
            continue;
        }
        let rollout = node.api.get(&format!("{path}/rollouts/current")).await.expect(200);
        if matches!(rollout["status"].as_str(), Some("running" | "paused")) {
            let percents =
                |plan: &Value| Vec::from_iter(items(&plan["steps"]).iter().map(|step| step["percent"].clone()));
            assert_eq!(
                (&rollout["version"], percents(&rollout["plan"])),
                (&json!(other), percents(&wanted["rollout"])),
                "{said}"
            );
            assert!(wanted["primary"].is_null() || wanted["primary"] == rollout["primary"], "{said}");
            node.api.post(&format!("{path}/rollouts/current/promote"), json!({"full": true})).await.expect(200);
        }
        let status = node.api.get(&path).await.expect(200);
        let (stable, case) = (&status["channels"]["stable"], format!("{wanted} gave {status}: {said}"));
        let is_withdrawn =
            items(&status["versions"]).iter().any(|each| each["version"] == other && each["state"] == "rolled-back");
        let ends_with =
            if wanted["rollout"].is_null() || is_withdrawn { wanted["primary"].clone() } else { other.into() };
        assert!(ends_with.is_null() || stable["primary"] == ends_with, "{case}");
        assert_eq!(stable["canary"], if is_withdrawn { Value::Null } else { wanted["canary"].clone() }, "{case}");
    }
    assert!(codes[0] >= 15 && codes[2] >= 15, "{codes:?}");
}

#[tokio::test]
async fn variables_and_pasted_text_are_read_or_named() {
    let node = Node::start(&[]).await;
    let with_url = |url: &str| {
        let manifest = "{persona: Helper, modelClass: general, systemPrompt: '${KEPT}'}";
        format!(
            "agents:\n- id: support\n  versions:\n  - {{version: 1.0.0, manifest: {manifest}, endpoint: {{url: '{url}'}}}}\n"
        )
    };
    let (code, said) = node.try_apply(&with_url("${NO_SUCH_URL}"), "").await;
    assert_eq!(code, 1);
    assert_contains(&said, &["line 4", "NO_SUCH_URL is not set"]);
    let file = with_url("${PINION_URL}/${NO_SUCH_PATH:-agent}");
    node.apply(&format!("\n```yaml\n{file}```\n")).await;
    let stored = node.api.get("/host/pinion/agents/support/versions/1.0.0").await.expect(200);
    assert_eq!(stored["endpoint"]["url"], format!("{}/agent", node.api.url));
    assert_eq!(
        (&stored["manifest"]["agentId"], &stored["manifest"]["systemPrompt"]),
        (&json!("support"), &json!("${KEPT}"))
    );

    assert_contains(&node.try_apply(&file.replace("id: ", "id:\u{a0}"), "").await.1, &["line 2 has a no-break space"]);
    let config = r#"{"url": "http://a/*b*/ \"//"}"#;
    node.write("a.json", format!("// Ours.\n{{\"agents\":\u{a0}[{{\"id\": \"other\", /* one\n */ \"versions\": [{{\"version\": \"1.0.0\", \"config\": {config}}}]}}]}}"));
    node.cli("apply a.json").await.ok();
    assert_eq!(
        node.api.get("/host/pinion/agents/other/versions/1.0.0").await.expect(200)["config"]["url"],
        "http://a/*b*/ \"//"
    );
}
