//! A to B by MCP, and B to C by A2A.

use super::*;

#[tokio::test]
async fn three_hosts_give_one_trace_and_one_chain_though_the_middle_one_is_killed() {
    let (collector, agent) = (Collector::start().await, Agent::echo().await);
    let (east, mut central, west) =
        tokio::join!(collector.host("east", &[]), collector.host("central", &[]), collector.host("west", &[]));
    let (a, b, c) = (east.api.clone(), central.api.clone(), west.api.clone());
    c.deploy("shipping", "3.0.0", 100, Some(&agent.url)).await;
    c.put_node("track", agent_node("shipping")).await;
    b.trust("west", &c, "runner").await;
    b.deploy_at(
        "orders",
        json!({"url": format!("{}/v1/a2a", c.url), "protocol": "a2a", "skill": "track", "credentialRef": "west"}),
    )
    .await;
    b.put_node("look-up", agent_node("orders")).await;
    a.trust("central", &b, "runner").await;
    a.deploy_at(
        "support",
        json!({"url": format!("{}/v1/mcp", b.url), "protocol": "mcp", "tool": "look-up", "credentialRef": "central"}),
    )
    .await;
    a.put_node("answer", agent_node("support")).await;

    agent.hold();
    let on_a = traced(&a, "01").with("tracestate", "shop=7").start("answer", json!({"order": 1042})).await;
    let call = agent.has_had(1).await.remove(0);
    central.crash_and_restart().await;
    agent.release();
    let events = a.log_at(&on_a, "completed").await;
    assert_eq!(events.last().unwrap()["payload"]["outputs"], json!({"version": "3.0.0", "input": {"order": 1042}}));
    let (on_b, on_c) = (b.only_run_of("look-up").await, c.only_run_of("track").await);

    let [trace, span, flags] = fields(call.header("traceparent"));
    assert_eq!([&trace, &flags, call.header("tracestate")], [TRACE, "01", "shop=7"]);
    let path = collector.path(CALLER, &span).await;
    let expected = [("east", "answer", "support"), ("central", "look-up", "orders"), ("west", "track", "shipping")]
        .map(|(host, workflow, agent)| {
            [
                format!("{host} invoke_workflow {workflow}"),
                format!("{host} node only"),
                format!("{host} invoke_agent {agent}"),
            ]
        });
    assert_eq!(
        path.iter().map(|span| format!("{} {}", span.service, span.name)).collect::<Vec<_>>(),
        expected.concat()
    );
    assert!(path.iter().all(|span| span.trace == TRACE && span.attributes["pinion.channel"] == "stable"));
    assert_eq!(path[8].attributes["gen_ai.agent.version"], "3.0.0");

    for (child, run, parent, parent_run, host, cause) in
        [(&c, &on_c, &b, &on_b, "central", "a2a-message"), (&b, &on_b, &a, &on_a, "east", "mcp-tool-call")]
    {
        let url = format!("{}/.well-known/openwop", parent.url);
        let expected = json!({"runId": parent_run, "hostId": host, "cause": cause, "wellKnownUrl": url});
        let ancestry = child.get(&format!("/v1/runs/{run}/ancestry")).await.expect(200);
        assert_eq!(ancestry["parent"], expected);
        assert_eq!(
            child.get(&format!("/runs/{run}/ancestry")).await.expect(200)["parent"]["runId"],
            format!("default/{parent_run}")
        );

        let (below, above) = (child.events(run).await, parent.events(parent_run).await);
        let find = |kind: &str| above.iter().find(|event| event["type"] == kind).unwrap();
        assert_eq!(
            (&below[0]["causationId"], &below[0]["payload"]["causationHostId"]),
            (&find("agent.invocation.started")["eventId"], &json!(host))
        );
        let decided = find("agent.decided");
        assert_eq!(
            (&decided["causationId"], &decided["payload"]["causationHostId"]),
            (&below.last().unwrap()["eventId"], &ancestry["hostId"])
        );
    }

    let tree = west.cli(&format!("trace {on_c} --host-key {}={KEY},{}={KEY}", a.url, b.url)).await.ok();
    assert_eq!(
        tree,
        format!(
            "east  {on_a}  answer  completed  support@1.0.0\n\
             └─ central  {on_b}  look-up  completed  orders@1.0.0  (by mcp-tool-call)\n   \
             └─ west  {on_c}  track  completed  shipping@3.0.0  (by a2a-message)\n"
        )
    );
    assert_contains(
        &west.cli(&format!("trace {on_c} --host-key {}=wrong", b.url)).await.ok(),
        &["central", &on_b, "cannot be read", "not known here"],
    );

    central.kill();
    let replayed = a.log_at(&a.fork(&on_a, "replay", 0).await, "completed").await;
    let payloads = |events: &[Value]| events.iter().map(|event| event["payload"].clone()).collect::<Vec<_>>();
    assert_eq!((payloads(&replayed), agent.calls().len()), (payloads(&events), 1));
}

#[tokio::test]
async fn a_claim_grants_nothing_and_draws_no_key() {
    let (node, impostor) = (Node::start(&[]).await, Agent::echo().await);
    let api = &node.api;
    api.put_node("idle", json!({"typeId": "core.noop"})).await;
    let other = api.key_for("other", "eve", "admin").await;
    let claim = json!({"runId": "r-1", "eventId": "e-1", "hostId": "elsewhere", "tenant": "other", "wellKnownUrl": format!("{}.well-known/openwop", impostor.url)});
    let run = api.with("pinion-parent", &claim.to_string()).start("idle", json!({})).await;
    assert_eq!(api.run(&run).await["owner"], json!({"tenant": "default", "principal": "admin"}));
    other.get(&format!("/v1/runs/{run}")).await.expect(404);
    assert_contains(
        &node.cli(&format!("trace {run}")).await.ok(),
        &["elsewhere  r-1  cannot be read: no key was given", "--host-key"],
    );
    assert!(impostor.calls().is_empty());

    let parent = async |run: String| api.get(&format!("/v1/runs/{run}/ancestry")).await.expect(200)["parent"].clone();
    assert_eq!(parent(api.fork(&run, "replay", 0).await).await, Value::Null);
    assert_eq!(parent(api.with("pinion-parent", "{\"runId\": 1").start("idle", json!({})).await).await, Value::Null);
}

#[tokio::test]
async fn a_loop_between_hosts_ends_at_the_hop_limit() {
    let (one, two) = tokio::join!(Node::start(&[]), Node::start(&[]));
    for (api, other, protocol) in [(&one.api, &two.api, "mcp"), (&two.api, &one.api, "a2a")] {
        api.trust("other", other, "runner").await;
        api.deploy_at(
            "echo",
            json!({"url": format!("{}/v1/{protocol}", other.url), "protocol": protocol, "credentialRef": "other"}),
        )
        .await;
    }
    assert_contains(&text(&one.api.invoke("echo", json!({})).await["error"]["message"]), &["at most 8 times"]);
    assert_eq!(one.api.runs_of("pinion-invoke").await.len() + two.api.runs_of("pinion-invoke").await.len(), 9);
}

#[tokio::test]
async fn both_majors_advertise_what_is_served() {
    let node = Node::start(&["--host-id", "east", "--public-url", "https://east.example.org/"]).await;
    for major in ["1", "2"] {
        let found = node.api.with("openwop-version", major).get("/.well-known/openwop").await.expect(200);
        let model = &found["multiAgent"]["executionModel"];
        assert_eq!((&model["version"], &model["crossHostCausation"]["hostId"]), (&json!(3), &json!("east")));
        assert_eq!(found["a2a"]["agentCardUrl"], "https://east.example.org/.well-known/agent-card.json");
        assert_eq!(found["mcp"]["serverMount"]["transports"], json!(["streamable-http"]));
    }
}

#[tokio::test]
async fn the_demo_shows_three_hosts() {
    let folder = tempfile::TempDir::new().unwrap();
    let shown = pinion(folder.path(), &[], &["demo", "--federation"]).await.ok();
    assert_contains(&shown, &["(by mcp-tool-call)", "(by a2a-message)", "invoke_agent shipping"]);
}
