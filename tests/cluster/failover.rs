use std::{cell::Cell, collections::BTreeSet};

use futures_util::future::join_all;
use pinion_schemas::{pin::PinRequest, run::Invoke};

use crate::support::*;

#[tokio::test]
async fn every_node_serves_every_route_and_reads_what_another_wrote() {
    let (cluster, agent) = (Cluster::start(3, &[]).await, Agent::echo().await);
    for round in 0..6 {
        let (writer, reader, version) = (cluster.api(round % 3), cluster.api((round + 1) % 3), format!("{round}.0.0"));
        writer.deploy("support", &version, 100, Some(&agent.url)).await;
        let pin = reader.pin("support", &version).await;
        assert_eq!(
            (&pin["version"], &reader.invoke("support", json!(1)).await["output"]["version"]),
            (&json!(version), &json!(version))
        );
        assert_eq!(writer.run(&text(&pin["runId"])).await["agent"]["version"], version);

        let created =
            writer.post("/host/pinion/keys", json!({"principal": "p", "roles": ["runner"]})).await.expect(201);
        let fleet = reader.with_key(&text(&created["key"]));
        fleet.pin("support", "k").await;
        writer.send("DELETE", &format!("/host/pinion/keys/{}", text(&created["keyId"])), "").await.expect(204);
        fleet.post("/host/pinion/pins", Api::pins_body("support", "k", 1)).await.refused(401, "key_revoked", &[]);
    }
}

#[tokio::test]
async fn a_failover_pins_no_run_twice_and_repeats_calls_with_their_keys() {
    let (mut cluster, agent) = (Cluster::start(3, &[]).await, Agent::echo().await);
    let (api, client) = (cluster.api(0), cluster.client());
    api.deploy("support", "1.0.0", 100, Some(&agent.url)).await;
    api.deploy("support", "2.0.0", 50, Some(&agent.url)).await;
    api.put_workflow(
        "nap",
        graph(json!([{"id": "nap", "typeId": "core.delay", "config": {"durationMs": 1500}}]), json!([])),
    )
    .await;
    agent.hold();
    let runs = join_all(
        (0..20).map(async |n| client.invoke(&Invoke::new("support".parse().unwrap(), json!(n))).await.unwrap()),
    );
    let fail_over = async {
        agent.has_had(20).await;
        let (leader, nap) = (cluster.leader(0).await, api.start("nap", json!({})).await);
        cluster.nodes[leader].kill();
        agent.has_had(40).await;
        agent.release();
        (cluster.api(cluster.others(leader)[0]), nap)
    };
    let (runs, (survivor, nap)) = tokio::join!(runs, fail_over);

    survivor.reaches(&nap, "completed").await;
    for (n, run) in runs.iter().enumerate() {
        let calls = agent.calls().into_iter().filter(|call| call.body["input"] == n);
        let distinct: BTreeSet<_> = calls.map(|call| (call.header("idempotency-key").to_owned(), call.text)).collect();
        assert_eq!(distinct.len(), 1, "{distinct:?}");
        assert_eq!(run.output.as_ref().unwrap()["version"], run.version.as_str());
        assert_eq!(of_type(&survivor.events(&run.run_id.to_string()).await, "agent.invocation.started").len(), 1);
    }
    assert!(survivor.metric("pinion_raft_leader_changes_total").await >= 2.0);
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_leader_that_is_cut_off_answers_nothing_stale_and_stops_its_effects() {
    let (cluster, agent) = (Cluster::start(3, &[]).await, Agent::echo().await);
    let old = cluster.leader(0).await;
    let (minority, majority) = (cluster.api(old), cluster.api(cluster.others(old)[0]));
    majority.deploy("support", "1.0.0", 100, None).await;
    majority.deploy("support", "2.0.0", 100, None).await;
    majority.deploy("worker", "1.0.0", 100, Some(&agent.url)).await;
    majority
        .put_workflow(
            "work",
            graph(json!([{"id": "a", "typeId": "core.identity", "agent": {"agentId": "worker"}}]), json!([])),
        )
        .await;
    agent.hold();
    let run = majority.start("work", json!({})).await;
    agent.has_had(1).await;
    let mut stream = minority.request("GET", &format!("/v1/runs/{run}/events")).send().await.unwrap();

    cluster.isolate(old);
    let once = majority.with("idempotency-key", "roll-back");
    until("the majority rolls back", async || {
        (once.transition("support", "2.0.0", "rollback").await.status == 200).then_some(())
    })
    .await;
    let (pin, read, ready) = tokio::join!(
        minority.post("/host/pinion/pins", Api::pins_body("support", "k", 1)),
        minority.get("/v1/agents/support/deployments"),
        minority.get("/readyz")
    );
    for answer in [pin, read, ready] {
        assert!(answer.header("retry-after").is_some());
        answer.refused(503, "service_unavailable", &[]);
    }
    assert_eq!(cluster.status(old).await["leader"], Value::Null);
    until("the old leader has dropped its call", async || {
        (agent.calls().len() >= 2 && agent.waiting() == 1).then_some(())
    })
    .await;
    let end =
        until("the stream ends", async || Some(stream.chunk().await).filter(|chunk| !matches!(chunk, Ok(Some(_)))))
            .await;
    assert!(end.is_err(), "a cut stream must not end as if it were complete");

    agent.release();
    cluster.heal();
    minority.reaches(&run, "completed").await;
    assert_eq!(minority.pin("support", "k").await["version"], "1.0.0");
}

#[cfg(target_os = "linux")]
#[tokio::test]
async fn a_follower_that_comes_back_from_a_partition_disturbs_no_leader() {
    let cluster = Cluster::start(3, &[]).await;
    let leader = cluster.leader(0).await;
    let (follower, term) = (cluster.others(leader)[0], cluster.status(leader).await["term"].clone());
    cluster.isolate(follower);
    // This read waits for several election timeouts, in each of which the follower would like to stand.
    cluster.api(follower).get("/v1/agents").await.expect(503);
    assert_eq!(cluster.status(follower).await["term"], term);
    cluster.heal();
    cluster.settles_at(follower, 3).await;
    assert_eq!(cluster.status(follower).await["term"], term);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rolling_restart_fails_no_request_of_the_client() {
    let (mut cluster, agent) = (Cluster::start(3, &[]).await, Agent::echo().await);
    cluster.api(0).deploy("support", "1.0.0", 100, Some(&agent.url)).await;
    let (client, done, invoked) = (&cluster.client(), &Cell::new(false), &Cell::new(0));
    let work = |worker| async move {
        for n in (0..).take_while(|_| !done.get()) {
            client
                .pin(PinRequest::new("support".parse().unwrap(), format!("{worker}-{n}").parse().unwrap()))
                .await
                .unwrap();
            assert!(client.invoke(&Invoke::new("support".parse().unwrap(), json!(n))).await.unwrap().output.is_some());
            invoked.set(invoked.get() + 1);
        }
    };
    let restart = async {
        for index in 0..3 {
            cluster.nodes[index].stop().await;
            cluster.up(index).await;
        }
        done.set(true);
    };
    tokio::join!(join_all((0..4).map(work)), restart);
    let runs: BTreeSet<_> = agent.calls().iter().map(|call| text(&call.body["runId"])).collect();
    assert_eq!(runs.len(), invoked.get(), "a retry started a second run");
    assert!(cluster.nodes.iter().any(|node| node.output().contains("handed leadership over")));
}

#[tokio::test]
async fn a_rollback_that_was_sent_to_a_frozen_leader_goes_to_the_next() {
    let cluster = Cluster::start(3, &[]).await;
    cluster.settles_at(0, 3).await;
    let leader = cluster.leader(0).await;
    let api = cluster.api(cluster.others(leader)[0]);
    api.deploy("support", "1.0.0", 100, None).await;
    api.deploy("support", "2.0.0", 50, None).await;
    cluster.nodes[leader].signal("STOP");
    api.transition("support", "2.0.0", "rollback").await.expect(200);
    assert!(api.pins("support", "k", 50).await.iter().all(|pin| pin["version"] == "1.0.0"));
    cluster.nodes[leader].signal("CONT");
    cluster.settles_at(leader, 3).await;
    let history = items(&api.get("/v1/runs?workflowId=pinion-deployment").await.expect(200)["runs"]);
    assert_eq!(history.iter().filter(|run| run["variables"]["transition"] == "rollback").count(), 1);
}

#[tokio::test]
async fn closed_connections_start_an_election_only_if_the_leader_takes_no_new_ones() {
    const GONE: &str = "has closed its connections";
    let mut cluster = Cluster::start(3, &[]).await;
    cluster.api(0).deploy("support", "1.0.0", 100, None).await;
    for round in 0..5 {
        cluster.network.send_modify(|network| network.resets += 1);
        for node in 0..3 {
            cluster.api(node).pin("support", &format!("{round}-{node}")).await;
        }
        cluster.settles_at(0, 3).await;
    }
    assert!(cluster.nodes.iter().all(|node| !node.output().contains(GONE)));

    let leader = cluster.leader(0).await;
    let before = cluster.api(leader).pin("support", "last").await;
    cluster.nodes[leader].kill();
    let survivors = cluster.others(leader);
    assert_eq!(cluster.api(survivors[0]).pin("support", "last").await, before);
    assert!(survivors.iter().any(|node| cluster.nodes[*node].output().contains(GONE)));
}
