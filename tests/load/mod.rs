mod faults;
mod scenarios;

use pinion_loadtest::{CancellationToken, Limits, Plan, Prepared, Target};

use crate::support::*;

async fn with_canary(percent: u8) -> Node {
    let node = Node::start(&["--seed", "1"]).await;
    node.api.deploy("support", "1.0.0", 100, None).await;
    node.api.deploy("support", "2.0.0", percent, None).await;
    node
}

/// The names of the checks that came out so.
fn checks(report: &Value, passed: bool) -> Vec<String> {
    items(&report["checks"])
        .iter()
        .filter(|check| check["passed"] == passed)
        .map(|check| text(&check["name"]))
        .collect()
}

fn report_of(output: &Output) -> Value {
    let report: Value = serde_json::from_str(&output.out).unwrap_or_else(|_| panic!("{output:?}"));
    assert_eq!(output.code, i32::from(report["passed"] != true), "{output:?}");
    report
}

async fn open_runs(api: &Api) -> u64 {
    let status = api.get("/host/pinion/agents/support").await.expect(200);
    items(&status["versions"]).iter().map(|version| version["openRuns"].as_u64().unwrap()).sum()
}

#[tokio::test]
async fn it_passes_on_a_sound_server_and_fails_when_pins_are_refused() {
    let node = with_canary(20).await;
    let report = report_of(&node.cli("load support --rate 4000 --pins 2000 --batch 10 --json").await);
    assert_eq!((&report["pins"], &report["split"][1]["configured"]), (&json!(2_000), &json!(0.2)));
    assert_eq!(checks(&report, true), ["answered", "split", "pins stand", "completed"]);
    assert_eq!(node.api.metric("pinion_pins_total").await, 2_000.0);
    assert_eq!(open_runs(&node.api).await, 0);

    node.api.transition("support", "1.0.0", "pause").await.expect(200);
    let refused = node.cli("load support --pins 200").await;
    assert_eq!(refused.code, 1);
    assert_contains(&refused.out, &["FAIL  answered", "is paused"]);
}

#[tokio::test]
async fn it_can_check_only_its_last_pins() {
    let node = with_canary(20).await;
    let report = node.cli("load support --rate 50 --pins 150 --reread 1s").await.ok();
    let reread: u32 = report.split_once("pins stand: ").unwrap().1.split(' ').next().unwrap().parse().unwrap();
    assert!((1..150).contains(&reread), "{report}");
}

#[tokio::test]
async fn a_rollout_counts_its_pins_only_when_it_plays_the_agent() {
    let node = with_canary(50).await;
    node.cli("rollout start support 2.0.0 --steps 50:1h").await.ok();
    let counted = async || {
        let rollout = node.api.get("/host/pinion/agents/support/rollouts/current").await.expect(200);
        rollout["started"]["canary"].as_u64().unwrap() + rollout["started"]["primary"].as_u64().unwrap()
    };
    let report = report_of(&node.cli("load support --pins 600 --batch 50 --turns 2 --json").await);
    assert_eq!(checks(&report, false), [""; 0]);
    assert_eq!(counted().await, 0);
    let overview = node.api.get("/host/pinion/overview").await.expect(200);
    assert!(overview["agents"][0]["recent"].as_object().unwrap().values().all(|it| it["runs"] == 0), "{overview}");
    node.cli("load support --pins 300 --batch 50 --fail 0").await.ok();
    assert_eq!(counted().await, 300);
}

#[tokio::test]
async fn ctrl_c_leaves_no_pin_open_and_is_no_success() {
    let node = with_canary(20).await;
    for played in [&[][..], &["--delay", "1h"]] {
        let mut command = tokio::process::Command::new(BINARY);
        command.args(["load", "support", "--rate", "200", "--duration", "1h", "--url", &node.api.url, "--key", KEY]);
        let load = command.args(played).stdout(std::process::Stdio::piped()).kill_on_drop(true).spawn().unwrap();
        until("it has made pins", async || (open_runs(&node.api).await > 20).then_some(())).await;
        let pid = load.id().unwrap().to_string();
        assert!(std::process::Command::new("kill").args(["-INT", &pid]).status().unwrap().success());
        let output = tokio::time::timeout(PATIENCE, load.wait_with_output()).await.unwrap().unwrap();
        assert_eq!(output.status.code(), Some(1));
        assert_contains(&String::from_utf8_lossy(&output.stdout), &["FAIL  finished", "ok    completed"]);
        assert_eq!(open_runs(&node.api).await, 0);
    }
}

#[tokio::test]
async fn each_limit_decides_the_exit_code() {
    let node = with_canary(50).await;
    let failed = async |limits: &str| {
        let line = format!("load support --pins 1000 --batch 1000 --seed 1 --fail 10% --json {limits}");
        checks(&report_of(&node.cli(&line).await), false)
    };
    assert_eq!(failed("--max-p99 1m --max-errors 15% --max-exposed 700").await, [""; 0]);
    assert_eq!(failed("--max-p99 1ms --max-errors 5% --max-exposed 300").await, ["p99", "errors", "exposed"]);
    node.cli("rollout start support 2.0.0 --steps 50").await.ok();
    assert_eq!(failed("--fail 2.0.0=90% --expect promoted").await, ["verdict"]);
}

#[tokio::test]
async fn it_says_when_its_own_connections_held_the_runs_back() {
    let node = with_canary(20).await;
    let report = report_of(&node.cli("load support --rate 1000000 --pins 300 --connections 1 --json").await);
    assert_contains(&text(&report["bottleneck"]), &["raise --connections"]);
}

/// The users and the node's seed fix every draw, so the count is the same each time.
#[tokio::test]
async fn two_hundred_seeded_loads_raise_no_more_false_alarms_than_stated() {
    let node = with_canary(30).await;
    let client = Api::client_of([&node.api.url], KEY);
    let only = pinion_loadtest::Node { url: String::new(), first: client.clone(), alone: client, direct: None };
    let target = Target { nodes: vec![only], program: None };
    let mut alarms = 0;
    for seed in 0..200 {
        let usual = Plan::new(vec!["support".parse().unwrap()]);
        let limits = Limits { false_alarm: 0.1, ..Limits::default() };
        let plan = Plan { seed, pins: Some(41), batch: 40, connections: 1, users: Some(60), limits, ..usual };
        let plan = Plan { reread: Some(std::time::Duration::ZERO), ..plan };
        let load = Prepared::new(&target, &plan).await.unwrap();
        let report = pinion_loadtest::run(load, &CancellationToken::new()).await.unwrap();
        assert!(report.checks.iter().any(|check| check.name == "split" && check.passed.is_some()));
        assert!(report.checks.iter().all(|check| check.name == "split" || check.passed != Some(false)), "{report:?}");
        alarms += u32::from(!report.passed);
    }
    assert!(alarms <= 20, "{alarms}");
}
