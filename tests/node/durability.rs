use std::{cell::RefCell, collections::BTreeMap, fs};

use futures_util::future::join_all;
use rand::{RngExt, SeedableRng, rngs::StdRng};

use crate::support::*;

/// Asks again for every batch, and requires the very same answer.
pub async fn assert_pins_stand(api: &Api, acknowledged: &BTreeMap<String, Vec<Value>>) {
    let keys = acknowledged
        .iter()
        .flat_map(|(prefix, pins)| pins.iter().enumerate().map(move |(n, pin)| (format!("{prefix}-{n}"), pin)));
    for chunk in keys.collect::<Vec<_>>().chunks(2_000) {
        let asked: Vec<_> = chunk.iter().map(|(key, _)| json!({"agent": "support", "runKey": key})).collect();
        let again = as_first_given(&api.post("/host/pinion/pins", json!({"pins": asked})).await.expect(200)["pins"]);
        assert!(
            again.len() == chunk.len() && chunk.iter().zip(&again).all(|((_, pin), again)| *pin == again),
            "a pin was lost or changed"
        );
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn every_acknowledged_pin_and_transition_survives_sigkill_under_load() {
    let mut node = Node::start(&["--snapshot-every", "64KiB"]).await;
    let (api, mut dice) = (&node.api.clone(), StdRng::seed_from_u64(7));
    api.deploy("support", "1.0.0", 100, None).await;
    api.deploy("support", "2.0.0", 50, None).await;
    let (pins, transitions) = (&RefCell::new(BTreeMap::new()), &RefCell::new(Vec::new()));

    for round in 0..20 {
        let pin = |worker: usize| async move {
            for batch in 0.. {
                let prefix = format!("{round}-{worker}-{batch}");
                let Some(answer) =
                    api.try_post("/host/pinion/pins", Api::pins_body("support", &prefix, 1 + 7 * worker)).await
                else {
                    return;
                };
                // Transitions that come back to back may overtake every draw that a pin is allowed.
                if answer.status == 503 {
                    assert_contains(&text(&answer.expect(503)["message"]), &["keeps changing"]);
                    continue;
                }
                pins.borrow_mut().insert(prefix, items(&answer.expect(200)["pins"]));
            }
        };
        let adjust = async {
            for percent in (1..100).cycle() {
                let body = json!({"version": "2.0.0", "transition": "adjust-canary", "canaryPercent": percent});
                let Some(answer) = api.try_post("/host/pinion/agents/support/transitions", body).await else { return };
                transitions.borrow_mut().push((text(&answer.expect(200)["transitionRunId"]), percent));
            }
        };
        let target = (pins.borrow().len() + dice.random_range(5..60), transitions.borrow().len());
        let kill = async {
            until("there has been load", async || {
                (pins.borrow().len() >= target.0 && transitions.borrow().len() > target.1).then_some(())
            })
            .await;
            node.kill();
        };
        tokio::join!(join_all((0..6).map(pin)), adjust, kill);

        // From its first moment, the node either declines to answer or knows all that it acknowledged.
        node.spawn();
        let first = until("the node answers", async || {
            api.try_get("/host/pinion/agents/support").await.filter(|answer| answer.status != 503)
        })
        .await;
        let revision = first.expect(200)["revision"].as_u64().unwrap() as usize;
        assert!(revision >= 6 + transitions.borrow().len(), "round {round}: revision {revision} is stale");
    }

    let (pins, transitions) = (pins.take(), transitions.take());
    assert_pins_stand(api, &pins).await;
    for (run, percent) in transitions {
        assert_eq!(of_type(&api.events(&run).await, "deployment.canary.adjusted")[0]["toPercent"], percent);
    }
}

#[tokio::test]
async fn a_node_restarts_twice_once_its_log_has_been_purged() {
    let mut node = Node::start(&["--snapshot-every", "32KiB"]).await;
    node.api.deploy("support", "1.0.0", 100, None).await;
    let (first_file, mut pins) = (node.log_files().remove(0), BTreeMap::new());
    until("the log's first file is gone", async || {
        let prefix = pins.len().to_string();
        pins.insert(prefix.clone(), node.api.pins("support", &prefix, 200).await);
        (!first_file.exists()).then_some(())
    })
    .await;
    for round in ["first", "second"] {
        node.crash_and_restart().await;
        assert_pins_stand(&node.api, &pins).await;
        pins.insert(round.to_owned(), node.api.pins("support", round, 10).await);
    }
    assert_eq!(node.api.run(&text(&pins["0"][0]["runId"])).await["agent"]["version"], "1.0.0");
}

#[tokio::test]
async fn a_disk_that_fills_during_an_append_loses_nothing_that_was_acknowledged() {
    let mut node = Node::start(&[]).await;
    node.api.deploy("support", "1.0.0", 100, None).await;
    let mut pins = BTreeMap::from([("all".to_owned(), node.api.pins("support", "all", 1_000).await)]);
    node.stop().await;
    node.file_limit = Some(4_000);
    node.up().await;
    // Asking again for known keys grows the log and not the store, so the log is what fills.
    for batch in 0.. {
        let prefix = if batch % 2 == 0 { "all".to_owned() } else { batch.to_string() };
        let body = Api::pins_body("support", &prefix, if prefix == "all" { 1_000 } else { 3 });
        let Some(answer) = node.api.try_post("/host/pinion/pins", body).await.filter(|answer| answer.status == 200)
        else {
            break;
        };
        pins.insert(prefix, items(&answer.body["pins"]));
    }
    assert_eq!(node.exit().await.code(), Some(1));
    assert_contains(
        node.output().lines().last().unwrap(),
        &[node.data().join("log").to_str().unwrap(), "File too large"],
    );

    node.file_limit = None;
    node.up().await;
    assert!(pins.len() > 10);
    assert_pins_stand(&node.api, &pins).await;
}

#[tokio::test]
async fn a_disk_that_fills_under_the_store_loses_nothing_either() {
    // In format 1 pins go to fjall, whose journal soon reaches the limit.
    let mut node = Node::start(&["--snapshot-every", "64KiB", "--hold-format"]).await;
    node.api.deploy("support", "1.0.0", 100, None).await;
    node.stop().await;
    node.file_limit = Some(2_000);
    node.up().await;
    let mut pins = BTreeMap::new();
    for prefix in (0..).map(|batch| format!("{batch}")) {
        let answer = node.api.try_post("/host/pinion/pins", Api::pins_body("support", &prefix, 200)).await;
        let Some(answer) = answer.filter(|answer| answer.status == 200) else { break };
        pins.insert(prefix, items(&answer.body["pins"]));
    }
    assert_eq!(node.exit().await.code(), Some(1));
    assert_contains(node.output().lines().last().unwrap(), &["the store in", "File too large"]);

    node.file_limit = None;
    node.up().await;
    assert_pins_stand(&node.api, &pins).await;
}

#[tokio::test]
async fn with_little_disk_left_new_runs_are_refused_and_rollbacks_work() {
    let node = Node::start(&["--min-free-disk", "1000PB"]).await;
    node.api.deploy("support", "1.0.0", 100, None).await;
    node.api.deploy("support", "2.0.0", 10, None).await;
    for (path, body) in
        [("pins", Api::pins_body("support", "k", 1)), ("invoke", json!({"agent": "support", "input": 1}))]
    {
        let answer = node.api.post(&format!("/host/pinion/{path}"), body).await;
        assert!(answer.header("retry-after").is_some());
        answer.refused(503, "service_unavailable", &["disk"]);
    }
    node.cli("rollback support").await.ok();
}

#[tokio::test]
async fn with_little_disk_left_a_retry_gets_its_first_answer() {
    let mut node = Node::start(&[]).await;
    let (api, once) = (node.api.clone(), node.api.with("idempotency-key", "once"));
    api.deploy("support", "1.0.0", 100, None).await;
    api.put_workflow("quick", graph(json!([{"id": "a", "typeId": "core.identity"}]), json!([]))).await;
    let (pinned, run) = (api.pin("support", "k").await, once.start("quick", json!({})).await);
    node.arguments.push("--min-free-disk=1000PB".to_owned());
    node.crash_and_restart().await;

    let [old, new] = &api.pins("support", "k", 2).await[..] else { panic!() };
    assert_eq!([&old["runId"], &new["error"]], [&pinned["runId"], &json!("service_unavailable")]);
    assert_eq!(once.start("quick", json!({})).await, run);
    let another = api.with("idempotency-key", "another").post("/v1/runs", json!({"workflowId": "quick"})).await;
    another.refused(503, "service_unavailable", &["disk"]);
}

#[tokio::test]
async fn damage_inside_the_log_stops_the_node_and_a_torn_tail_does_not() {
    let mut node = Node::start(&[]).await;
    node.api.deploy("support", "1.0.0", 100, None).await;
    let pins = BTreeMap::from([("k".to_owned(), node.api.pins("support", "k", 5).await)]);
    node.stop().await;
    let file = node.log_files().remove(0);
    let whole = fs::read(&file).unwrap();

    for place in (whole.len() / 2..).step_by(3).take(40) {
        let mut damaged = whole.clone();
        damaged[place] ^= 0x41;
        fs::write(&file, &damaged).unwrap();
        assert_contains(
            &node.fails_to_start().await,
            &[file.file_name().unwrap().to_str().unwrap(), "--join", "pinion restore"],
        );
        assert_eq!(fs::read(&file).unwrap(), damaged, "the evidence was altered");
    }
    fs::write(&file, [&whole[..], &[0, 0, 0, 1, 0, 0]].concat()).unwrap();
    node.up().await;
    assert_pins_stand(&node.api, &pins).await;
}

#[tokio::test]
async fn a_node_that_was_killed_while_it_made_its_directory_starts_again() {
    for made in ["0.jnl", "version", "keyspaces/1", "run-keys", "../log"] {
        let mut node = Node::new(&[]);
        node.spawn();
        let started = std::time::Instant::now();
        // Each moment is far shorter than `until` pauses for.
        while !["store-incoming", "store-1"].iter().any(|store| node.data().join(store).join(made).exists()) {
            assert!(started.elapsed() < PATIENCE, "{made} was never made");
        }
        node.crash_and_restart().await;
        node.api.deploy("support", "1.0.0", 100, None).await;
    }
}

#[tokio::test]
async fn a_write_that_fails_in_the_background_stops_the_node_with_its_cause() {
    // In format 1 pins go to fjall, and long run keys soon make it write a table.
    let mut node = Node::start(&["--hold-format"]).await;
    node.api.deploy("support", "1.0.0", 100, None).await;
    let spaces = std::fs::read_dir(node.data().join("store-1/keyspaces")).unwrap();
    for tables in spaces.map(|space| space.unwrap().path().join("tables")) {
        if std::fs::remove_dir(&tables).is_ok() {
            std::fs::write(&tables, "in the way").unwrap();
        }
    }
    for prefix in (0..1_000).map(|batch| format!("{batch:0200}")) {
        let answer = node.api.try_post("/host/pinion/pins", Api::pins_body("support", &prefix, 1_000)).await;
        if answer.is_none_or(|answer| answer.status != 200) {
            break;
        }
    }
    assert_eq!(node.exit().await.code(), Some(1));
    assert_contains(node.output().lines().last().unwrap(), &["the store in", "Not a directory"]);
}
