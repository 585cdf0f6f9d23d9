use super::{checks, open_runs, report_of, with_canary};
use crate::support::*;

const EXAMPLES: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../examples/load");

#[tokio::test]
async fn the_example_takes_three_nodes_through_a_bad_and_a_good_release() {
    let cluster = Cluster::start(3, &["--seed", "1"]).await;
    let urls = cluster.nodes.iter().map(|node| node.api.url.as_str()).collect::<Vec<_>>().join(",");
    let (folder, port) = (tempfile::tempdir().unwrap(), free_port().to_string());
    let variables = [("PINION_URL", urls.as_str()), ("PINION_KEY", KEY), ("AGENT_PORT", &port)];
    pinion(folder.path(), &variables, &["apply", &format!("{EXAMPLES}/support.yaml")]).await.ok();
    // A debug build among other tests keeps no rate and no latency, so the runs are counted instead.
    let flags =
        ["--rate", "1000000", "--connections", "32", "--max-p99", "1h", "--seed", "1", "--json", "--report", "a.html"];
    let line = [&["load", "--scenario", "release.yaml"][..], &flags].concat();
    std::fs::copy(format!("{EXAMPLES}/release.yaml"), folder.path().join("release.yaml")).unwrap();
    let report = report_of(&pinion(folder.path(), &variables, &line).await);
    assert_eq!(checks(&report, false), [""; 0], "{}", report["checks"]);
    let passed = checks(&report, true).join(", ");
    assert_contains(&passed, &["split, withdrawals hold", "sessions stay, pins stand, nodes agree, steps, verdict"]);
    let changes = report["transitions"].to_string();
    assert_contains(&changes, &["2.0.0 at 20%", "2.0.0 rolled-back", "3.0.0 at 50%", "3.0.0 serves all"]);
    let page = std::fs::read_to_string(folder.path().join("a.html")).unwrap();
    assert_contains(&page, &["Passed", "<title>3.0.0 at 50%</title>", "Latency, in ms"]);
    assert!(!page.contains("<script") && !page.contains("src=") && !page.contains("NaN"));
}

#[tokio::test]
async fn steps_move_several_agents_under_invocations_and_their_text_stays_text() {
    let (node, port) = (Node::start(&[]).await, free_port());
    for agent in ["support", "billing"] {
        node.api.deploy(agent, "1.0.0", 100, Some(&format!("http://127.0.0.1:{port}/old"))).await;
        node.api.deploy(agent, "2.0.0", 50, Some(&format!("http://localhost:{port}/new"))).await;
    }
    let scenario = json!({
        "agents": ["support", "billing"], "via": "invoke", "serve": true, "rate": 40, "duration": "1h", "turns": 3,
        "connections": 8, "play": {"2.0.0": {"fail": 1}}, "expect": "rolled-back",
        "steps": [
            {"at": "0s", "do": "pinion rollout start support 2.0.0 --steps 50:1h --reason '<b>bold</b> move'"},
            {"after": "rolled-back", "do": "rollback billing"},
        ],
    });
    std::fs::write(node.folder.path().join("s.json"), scenario.to_string()).unwrap();
    let report = report_of(&node.cli("load --scenario s.json --json --report r.html").await);
    assert_eq!(checks(&report, false), [""; 0], "{}", report["checks"]);
    assert_eq!(
        (&report["outcomes"]["1.0.0"]["failed"], &report["outcomes"]["2.0.0"]["completed"]),
        (&json!(0), &json!(0))
    );
    let moved: Vec<_> = items(&report["transitions"]).iter().map(|it| text(&it["agent"])).collect();
    assert_eq!(moved, ["support", "billing"]);
    let page = std::fs::read_to_string(node.folder.path().join("r.html")).unwrap();
    assert!(page.contains("&lt;b&gt;bold") && !page.contains("<b>"));
}

#[tokio::test]
async fn a_step_that_fails_ends_the_load_and_fails_it() {
    let node = with_canary(20).await;
    let scenario = "agent: support\nrate: 100\nduration: 1h\nsteps: [{at: 200ms, do: rollout abort support}]";
    std::fs::write(node.folder.path().join("s.yaml"), scenario).unwrap();
    let output = node.cli("load --scenario s.yaml").await;
    assert_eq!(output.code, 1);
    assert_contains(&output.out, &["FAIL  steps: `rollout abort support` failed", "no such rollout"]);
    assert_eq!(open_runs(&node.api).await, 0);
}

#[tokio::test]
async fn a_scenario_that_cannot_be_met_is_refused_at_its_line_before_any_load() {
    let node = with_canary(20).await;
    let start = "steps: [{do: rollout start support 2.0.0 --steps";
    for (line, cause) in [
        ("ratee: 5", "unknown field `ratee`"),
        ("rate: fast", "runs a second"),
        ("rate: 5..50\npins: 9", "a ramp needs a duration"),
        ("batch: 5\nvia: proxy", "only pins"),
        ("connections: 0", "1 to 10000"),
        ("skew: 1", "needs `users`"),
        ("serve: true", "pins call no agent"),
        ("serve: true\nvia: invoke", "it has no endpoint"),
        ("play: {9.0.0: {fail: 1%}}", "no version 9.0.0"),
        ("play: {2.0.0: {fail: 5}}", "such as 5%"),
        ("play: {2.0.0: {fail: 5%, harmFromTurn: 3}}", "never comes"),
        ("play: {2.0.0: {fail: 5%, harmAfter: 1m}}", "over before the harm"),
        ("steps: [{do: rollback support 9.0.0}]", "no version 9.0.0"),
        ("steps: [{do: rollback billing}]", "not among"),
        ("steps: [{do: key create}]", "a step is `rollout`"),
        ("steps: [{do: rollback support --url http://127.0.0.1:1}]", "--url"),
        ("steps: [{do: rollout watch support}]", "cannot watch"),
        ("steps: [{at: 20s, do: rollback support}]", "over by then"),
        ("steps: [{after: promoted, do: rollback support}]", "no rollout for it"),
        ("expect: promoted", "no rollout is under way"),
        (&format!("expect: promoted\n{start} 50}}]"), "play the agent"),
        (&format!("expect: [promoted, promoted]\n{start} 50}}]"), "2 verdicts"),
        (&format!("expect: promoted\nplay: {{default: {{}}}}\n{start} 50:1h}}]"), "holds of 2.0.0"),
    ] {
        std::fs::write(node.folder.path().join("s.yaml"), format!("agent: support\n{line}\n")).unwrap();
        assert_contains(&node.cli("load --scenario s.yaml").await.refusal(), &["s.yaml", "2", cause]);
    }
    assert_contains(&node.cli("load support@9.0.0").await.refusal(), &["no version 9.0.0"]);
    assert_contains(&node.cli("load support --report nowhere/r.html").await.refusal(), &["cannot write"]);
    assert!(!node.api.get("/metrics").await.text.contains("pinion_pins_total"));
}
