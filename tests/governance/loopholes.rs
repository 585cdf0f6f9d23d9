//! Ways round a policy that must stay shut.

use super::*;

#[tokio::test]
async fn taking_the_primary_away_first_lifts_no_rule() {
    let node = Node::start(&[]).await;
    let api = &node.api;
    let taking = |version, kind| json!({"version": version, "inputSchema": {"type": kind}, "outputSchema": {}});
    api.add(taking("1.0.0", "string")).await;
    api.place("1.0.0", 100).await.expect(200);
    api.add(taking("1.0.1", "number")).await;
    api.set_policy(json!({"gates": ["semantic"], "requireRollout": true})).await;
    for verbs in [&["pause"][..], &["promote", "deprecate"]] {
        for verb in verbs {
            api.transition("support", "1.0.0", verb).await.expect(200);
        }
        assert_eq!(api.blocked("1.0.1", 100).await, ["semantic", "requireRollout"]);
    }
    assert_contains(&node.cli("promote support 1.0.1 --channel side").await.refusal(), &["requireRollout"]);
}

#[tokio::test]
async fn every_way_back_from_a_primary_needs_the_votes_of_a_rollback() {
    let node = host(None).await;
    node.api.deploy("support", "2.0.0", 100, None).await;
    node.api.set_policy(json!({"approvals": 1, "approveRollback": true})).await;
    node.api.request_share("2.0.0", 99).await;
    node.api.request_share("1.0.0", 100).await;
    assert!(node.api.pins("support", "k", 500).await.iter().all(|pin| pin["version"] == "2.0.0"));
}

#[tokio::test]
async fn an_eval_that_passed_before_the_policy_came_counts_and_an_authors_own_suite_does_not() {
    let agent = Agent::answering(|_, _| (200, "1".to_owned())).await;
    let node = host(Some(&agent.url)).await;
    let task =
        json!({"taskId": "t", "input": 1, "expected": {"kind": "golden", "match": {"strategy": "exact", "value": 1}}});
    let alice = node.api.member("alice", "author").await;
    let suite = json!({"suiteId": SUITE, "version": "1.0.0", "modes": ["golden"], "tasks": [task]});
    alice.send("PUT", &format!("/host/pinion/eval-suites/{SUITE}"), suite).await.expect(201);
    alice.deploy("hers", "1.0.0", 100, Some(&agent.url)).await;
    for id in ["support", "alice:hers"] {
        node.cli(&format!("eval run {id} 1.0.0 {SUITE}")).await.ok();
    }
    node.api.send("PUT", "/host/pinion/policy", json!({"evalPassScore": 0.9})).await.expect(200);
    let drifted = until("drift is found", async || {
        Some(node.api.audited("action=policy.drift").await).filter(|found| !found.is_empty())
    })
    .await;
    node.api.version_has("1.0.0", "drift", Value::Null).await;
    assert_eq!((drifted.len(), &drifted[0]["resource"]), (1, &json!("agent:alice:hers@1.0.0")));
}

#[tokio::test]
async fn a_branch_is_the_callers_and_needs_an_agent_that_they_may_use() {
    let (node, agent) = (Node::start(&[]).await, Agent::echo().await);
    let (alice, runner) = (node.api.member("alice", "author").await, node.api.member("fleet", "runner").await);
    alice.deploy("hers", "1.0.0", 100, Some(&agent.url)).await;
    let run = text(&node.api.invoke("alice:hers", json!(1)).await["runId"]);
    assert_eq!(runner.run(&runner.fork(&run, "branch", 0).await).await["owner"]["principal"], "fleet");
    node.cli("share alice:hers --nobody").await.ok();
    runner.post(&format!("/v1/runs/{run}:fork"), json!({"mode": "branch", "fromSeq": 0})).await.expect(404);
}

#[tokio::test]
async fn a_key_given_in_place_of_its_id_is_not_recorded() {
    let node = Node::start(&[]).await;
    let key = node.api.member("fleet", "runner").await.key;
    assert!(!node.cli(&format!("key revoke {key}")).await.refusal().contains(&key));
    assert!(!json!(node.api.audited("").await).to_string().contains(&key));
}
