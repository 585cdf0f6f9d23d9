use super::*;

fn golden(id: &str, question: &str, wanted: &str) -> Value {
    json!({"taskId": id, "input": {"q": question}, "expected": {"kind": "golden", "match": {"strategy": "contains", "value": wanted}}})
}

fn suite(modes: Value, tasks: Value) -> Value {
    json!({"suiteId": SUITE, "version": "1.0.0", "modes": modes, "thresholds": {"passScore": 0.5}, "tasks": tasks})
}

/// Version N.0.0 knows the answers to the first N questions, and 3.0.0 refuses the last.
async fn pupil() -> Agent {
    Agent::answering(|_, call| {
        let (known, asked) = (&text(&call["version"])[..1], text(&call["input"]["q"]));
        match &*asked {
            "4" if known == "3" => (422, "{}".to_owned()),
            asked => {
                (200, json!({"text": if asked <= known { "a secret right answer" } else { "no idea" }}).to_string())
            }
        }
    })
    .await
}

async fn school(modes: Value) -> (Node, Agent) {
    let agent = pupil().await;
    let node = host(Some(&agent.url)).await;
    let mut tasks: Vec<_> = ["1", "2", "3", "4"].iter().map(|n| golden(&format!("q{n}"), n, "right")).collect();
    tasks[0]["fixtures"] = json!({"toolResponses": [{"tool": "search", "response": 1}]});
    node.api.send("PUT", &format!("/host/pinion/eval-suites/{SUITE}"), suite(modes, json!(tasks))).await.expect(201);
    for version in ["2.0.0", "3.0.0"] {
        node.api.publish("support", version, Some(&agent.url)).await;
        node.api
            .post(
                &format!("{SUPPORT}/transitions"),
                json!({"version": version, "transition": "promote", "toState": "staged"}),
            )
            .await
            .expect(200);
    }
    (node, agent)
}

impl Api {
    async fn ask_for_eval(&self, ours: Value, modes: Value) -> Answer {
        let configurable = json!({"evalModes": modes, "extensions": {"pinion": ours}});
        self.post("/v1/runs", json!({"mode": "eval", "evalSuiteRef": format!("{SUITE}@1.0.0"), "agentId": "support", "configurable": configurable})).await
    }

    async fn begin_eval(&self, version: &str) -> String {
        text(&self.ask_for_eval(json!({"version": version}), Value::Null).await.expect(201)["runId"])
    }

    async fn scores(&self, run: &str) -> Value {
        self.reaches(run, "completed").await;
        self.get(&format!("/v1/runs/{run}/eval-summary")).await.expect(200)
    }
}

#[tokio::test]
async fn a_suite_runs_against_the_real_version_and_tells_only_scores() {
    let (node, agent) = school(json!(["golden"])).await;
    let api = &node.api;
    agent.hold();
    let run = api.begin_eval("3.0.0").await;
    api.get(&format!("/v1/runs/{run}/eval-summary")).await.expect(409);
    agent.release();
    let summary = api.scores(&run).await;
    assert_eq!(
        [&summary["aggregateScore"], &summary["passed"], &summary["passedCount"]],
        [&json!(0.75), &json!(true), &json!(3)]
    );
    assert!(agent.calls().iter().all(|call| call.body["version"] == "3.0.0"));
    assert_eq!(
        agent.calls().iter().filter(|call| call.body["fixtures"]["toolResponses"][0]["tool"] == "search").count(),
        1
    );

    let events = api.events(&run).await;
    let kinds = types(&events);
    assert_eq!(
        (&*kinds[1], &kinds[kinds.len() - 2..]),
        ("eval.started", &["eval.completed", "run.completed"].map(String::from)[..])
    );
    assert_eq!(
        (of_type(&events, "eval.scored").len(), &of_type(&events, "run.completed")[0]["outputs"]),
        (4, &summary)
    );
    let told: Vec<_> = events.iter().filter(|event| text(&event["type"]).starts_with("eval.")).collect();
    assert!(!json!([told, summary]).to_string().contains("secret"));

    assert_eq!(api.scores(&api.fork(&run, "replay", 0).await).await, summary);
    assert_eq!(agent.calls().len(), 4);
    api.get(&format!("/v1/runs/{}/eval-summary", text(&api.pin("support", "k").await["runId"]))).await.expect(404);
}

#[tokio::test]
async fn the_gate_takes_only_a_finished_passing_eval_of_that_very_version() {
    let (node, agent) = school(json!(["golden"])).await;
    let api = &node.api;
    api.set_policy(json!({"evalPassScore": 0.7})).await;
    let (failed, too_low, passed) =
        (api.begin_eval("1.0.0").await, api.begin_eval("2.0.0").await, api.begin_eval("3.0.0").await);
    for run in [&failed, &too_low, &passed] {
        api.scores(run).await;
    }
    let replay = api.fork(&passed, "replay", 0).await;
    agent.hold();
    let (running, pin) = (api.begin_eval("3.0.0").await, text(&api.pin("support", "k").await["runId"]));
    let promote = async |prefix: &str, version: &str, eval: Option<&str>| {
        api.post(
            &format!("{prefix}/agents/support/deployments"),
            json!({"version": version, "transition": "promote", "evalRunId": eval}),
        )
        .await
    };
    for (version, eval, why) in [
        ("3.0.0", None, "no eval is cited"),
        ("3.0.0", Some("nonsense"), "names no run"),
        ("3.0.0", Some(&*pin), "not an eval"),
        ("3.0.0", Some(&*replay), "not an eval"),
        ("3.0.0", Some(&*running), "is running"),
        ("2.0.0", Some(&*passed), "another agent or version"),
        ("2.0.0", Some(&*too_low), "asks for 0.7"),
    ] {
        promote("/v1", version, eval).await.refused(403, "eval_gate_unmet", &[why]);
        promote("", version, eval).await.refused(422, "eval_gate_unmet", &[why]);
    }
    api.set_policy(json!({"evalSuiteRef": "acme.evals.other"})).await;
    promote("/v1", "3.0.0", Some(&passed)).await.refused(403, "eval_gate_unmet", &["of the suite"]);
    api.set_policy(json!({"evalPassScore": 0.7, "evalSuiteRef": SUITE})).await;
    let bound = format!("default/{passed}");
    assert_eq!(promote("", "3.0.0", Some(&bound)).await.expect(200)["evalRunId"], bound);
}

#[tokio::test]
async fn a_cited_eval_never_expires() {
    let agent = pupil().await;
    let node = Node::start(&["--retention", "3s"]).await;
    let api = &node.api;
    api.publish("support", "1.0.0", Some(&agent.url)).await;
    api.set_policy(json!({"evalPassScore": 1})).await;
    std::fs::write(
        node.folder.path().join("suite.json"),
        suite(json!(["golden"]), json!([golden("one", "1", "right")])).to_string(),
    )
    .unwrap();
    node.cli("eval put suite.json").await.ok();
    assert_contains(&node.cli(&format!("eval run support 1.0.0 {SUITE}")).await.ok(), &["passed: 1 of 1"]);
    let cited = text(&api.place("1.0.0", 100).await.expect(200)["evalRunId"]);
    let later = api.begin_eval("1.0.0").await;
    until("a later eval has expired", async || {
        (api.get(&format!("/v1/runs/{later}")).await.status == 404).then_some(())
    })
    .await;
    assert_eq!(api.scores(&cited).await["passed"], true);
}

#[tokio::test]
async fn regression_fails_a_version_that_scores_below_the_one_that_serves() {
    let (node, _agent) = school(json!(["golden", "regression"])).await;
    let api = &node.api;
    api.ask_for_eval(json!({"version": "3.0.0"}), json!(["regression"])).await.refused(
        400,
        "validation_error",
        &["baselineRunId"],
    );
    api.place("3.0.0", 100).await.expect(200);
    let baseline = api.begin_eval("3.0.0").await;
    api.scores(&baseline).await;
    let summary = api.scores(&api.begin_eval("2.0.0").await).await;
    assert_eq!(
        (&summary["passed"], &summary["regression"]),
        (&json!(false), &json!({"baselineRunId": baseline, "scoreDelta": -0.25}))
    );
    assert_eq!(node.cli(&format!("eval run support 2.0.0 {SUITE}")).await.code, 1);

    node.cli(&format!("eval run support 2.0.0 {SUITE} --mode golden")).await.ok();
    api.set_policy(json!({"evalPassScore": 0.5})).await;
    api.place("2.0.0", 10).await.refused(403, "eval_gate_unmet", &["left out a part"]);
}

#[tokio::test]
async fn a_grader_scores_rubrics_and_its_own_failure_is_not_the_agents() {
    let agent = pupil().await;
    let grader = Agent::answering(|number, call| {
        assert_contains(&call["input"].to_string(), &["a secret right answer", "polite"]);
        (200, if number == 0 { json!({"scores": [1, 0]}) } else { json!("fine") }.to_string())
    })
    .await;
    let node = host(Some(&agent.url)).await;
    let api = &node.api;
    api.deploy("judge", "1.0.0", 100, Some(&grader.url)).await;
    let rubric = json!([{"criterion": "right", "weight": 0.75}, {"criterion": "polite", "weight": 0.25}]);
    let mut suite = suite(
        json!(["rubric", "adversarial"]),
        json!([{"taskId": "tone", "input": {"q": "1"}, "expected": {"kind": "rubric", "rubric": rubric}}]),
    );
    let path = format!("/host/pinion/eval-suites/{SUITE}");
    api.send("PUT", &path, &suite).await.expect(201);
    for (ours, modes, why) in [
        (json!({}), json!([]), "grader"),
        (json!({"grader": "support"}), json!([]), "another agent"),
        (json!({}), json!(["golden"]), "no mode"),
        (json!({}), json!(["adversarial"]), "does not run"),
    ] {
        api.ask_for_eval(ours, modes).await.refused(400, "validation_error", &[why]);
    }
    let graded = async || text(&api.ask_for_eval(json!({"grader": "judge"}), Value::Null).await.expect(201)["runId"]);
    assert_eq!(api.scores(&graded().await).await["aggregateScore"], 0.75);
    assert_contains(
        &text(&api.reaches(&graded().await, "failed").await["error"]["message"]),
        &["the grader must answer"],
    );

    api.send("PUT", &path, &suite).await.expect(200);
    suite["thresholds"]["passScore"] = json!(0);
    api.send("PUT", &path, &suite).await.refused(409, "version_conflict", &["never changes"]);
    suite["version"] = json!("1.0.1");
    api.member("alice", "author").await.send("PUT", &path, &suite).await.expect(403);
}
