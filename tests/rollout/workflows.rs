//! Judging the runs that Pinion executes, and starting the failed ones again.

use super::*;

fn ask() -> Value {
    json!({"id": "ask", "typeId": "core.identity", "agent": {"agentId": "support"}})
}

async fn agents(node: &Node) -> (Agent, Agent) {
    let (good, bad) = (Agent::echo().await, Agent::answering(|_, _| (422, String::new())).await);
    node.api.deploy("support", "1.0.0", 100, Some(&good.url)).await;
    (good, bad)
}

async fn start(api: &Api, workflow: &str, count: usize) -> Vec<String> {
    let mut runs = Vec::new();
    for n in 0..count {
        runs.push(api.with("pinion-routing-key", &format!("{workflow}-{n}")).start(workflow, json!({"n": n})).await);
    }
    runs
}

#[tokio::test]
async fn a_bad_agent_is_withdrawn_and_its_failed_runs_are_started_again_once() {
    let node = Node::start(&["--seed", "1"]).await;
    let (api, (_good, bad)) = (&node.api, agents(&node).await);
    api.put_workflow("inner", graph(json!([ask()]), json!([]))).await;
    let child = json!({"id": "child", "typeId": "core.subWorkflow", "config": {"workflowId": "inner", "inputMapping": {"n": "n"}}});
    api.put_workflow(
        "outer",
        json!({"nodes": [child], "variables": [{"name": "n", "type": "number", "sensitive": true}]}),
    )
    .await;
    api.roll_out(NEW, Some(&bad.url), half()).await;
    start(api, "outer", 10).await;
    until("it is withdrawn", async || {
        api.invoke("support", json!({"n": 7})).await;
        (api.rollout().await["status"] == "rolled-back").then_some(())
    })
    .await;

    let touched: Value = until("all have ended", async || {
        let listed = node.cli("run list --version 2.0.0 --limit 500 --json").await.ok();
        (!listed.contains("running")).then(|| serde_json::from_str(&listed).unwrap())
    })
    .await;
    let retry =
        async || serde_json::from_str::<Value>(&node.cli("run retry --version 2.0.0 --json").await.ok()).unwrap();
    let retried = items(&retry().await["runs"]);
    assert_eq!((retried.len(), items(&touched["runs"]).len()), (bad.calls().len(), bad.calls().len()));
    let mut workflows = Vec::new();
    for each in &retried {
        let (again, old) =
            (api.reaches(&text(&each["runId"]), "completed").await, api.run(&text(&each["retryOf"])).await);
        assert_eq!(&again["metadata"]["retryOf"], old.get("parentRunId").unwrap_or(&old["runId"]));
        workflows.push(text(&again["workflowId"]));
    }
    assert!(["outer", "pinion-invoke"].iter().all(|kind| workflows.iter().any(|each| each == kind)));
    assert_eq!(items(&retry().await["runs"]), retried);
    assert_contains(&node.cli(&format!("run retry {}", text(&retried[0]["runId"]))).await.refusal(), &["is completed"]);
}

#[tokio::test]
async fn an_agent_answers_for_its_own_calls_unless_the_plan_says_the_whole_run() {
    let node = Node::start(&["--seed", "1"]).await;
    let (api, (good, _)) = (&node.api, agents(&node).await);
    let on_new = json!({"sourceNodeId": "ask", "targetNodeId": "later", "condition": {"expression": "output.version != '1.0.0'"}});
    api.put_workflow("doomed", graph(json!([ask(), {"id": "later", "typeId": "core.fail"}]), json!([on_new]))).await;
    api.put_workflow("before", graph(json!([{"id": "first", "typeId": "core.fail"}, ask()]), json!(["first>ask"])))
        .await;
    api.put_workflow(
        "gated",
        graph(json!([ask(), {"id": "gate", "typeId": "core.approvalGate"}]), json!(["ask>gate"])),
    )
    .await;

    api.roll_out(NEW, Some(&good.url), half()).await;
    start(api, "gated", 5).await;
    start(api, "before", 20).await;
    start(api, "doomed", 40).await;
    let failure = until("the runs that called it are judged", async || {
        let failure = api.rollout().await["metrics"][0].clone();
        (failure["canary"]["runs"].as_u64()? + failure["primary"]["runs"].as_u64()? == 45).then_some(failure)
    })
    .await;
    assert_eq!([&failure["canary"]["bad"], &failure["primary"]["bad"]], [0, 0]);

    api.steer("abort").await.expect(200);
    api.roll_out("2.0.1", Some(&good.url), json!({"steps": [{"percent": 50}], "judgeBy": "run"})).await;
    let runs = start(api, "doomed", 40).await;
    api.rollout_has("/status", "rolled-back").await;
    let scored = api
        .post("/host/pinion/outcomes", json!({"outcomes": [{"runId": runs[0], "status": "completed", "score": 0.5}]}))
        .await;
    assert_eq!(scored.expect(200)["outcomes"][0]["score"], 0.5);
}
