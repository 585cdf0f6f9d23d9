use std::{cell::Cell, collections::BTreeMap};

use tokio::io::AsyncWriteExt;

use crate::{node::durability::assert_pins_stand, support::*};

/// Pins through `api` until `work` is done. Every request must succeed.
async fn while_pinning(
    api: &Api,
    name: &str,
    size: usize,
    work: impl Future<Output = ()>,
) -> BTreeMap<String, Vec<Value>> {
    let (done, mut pins) = (Cell::new(false), BTreeMap::new());
    let pin = async {
        while !done.get() {
            let prefix = format!("{name}-{}", pins.len());
            pins.insert(prefix.clone(), api.pins("support", &prefix, size).await);
        }
    };
    tokio::join!(pin, async {
        work.await;
        done.set(true);
    });
    pins
}

#[tokio::test]
async fn a_node_with_data_grows_to_three_while_it_serves() {
    let mut cluster = Cluster::start(1, &["--snapshot-every", "32KiB"]).await;
    let first = cluster.api(0);
    first.deploy("support", "1.0.0", 100, None).await;
    first.deploy("support", "2.0.0", 50, None).await;
    let mut pins = BTreeMap::from([("early".to_owned(), first.pins("support", "early", 3_000).await)]);
    let grow = async {
        cluster.grow().await;
        cluster.grow().await;
    };
    pins.extend(while_pinning(&first, "growing", 20, grow).await);
    cluster.settles_at(0, 3).await;

    cluster.nodes[0].kill();
    cluster.leader(2).await;
    assert_pins_stand(&cluster.api(2), &pins).await;
}

#[tokio::test]
async fn a_lone_node_takes_peers_after_a_restart() {
    let mut alone = Node::start(&[]).await;
    alone.api.deploy("support", "1.0.0", 100, None).await;
    let pin = alone.api.pin("support", "k").await;
    alone.stop().await;
    let peer = format!("127.0.0.1:{}", free_port());
    alone.arguments = vec!["--peer-listen".to_owned(), peer.clone()];
    alone.up().await;
    let second = Node::start(&["--peer-listen", "127.0.0.1:0", "--join", &peer]).await;
    assert_eq!(second.api.pin("support", "k").await, pin);

    alone.stop().await;
    alone.arguments.clear();
    assert_contains(&alone.fails_to_start().await, &["belongs to a cluster", "--peer-listen"]);
}

#[tokio::test]
async fn a_follower_that_is_far_behind_installs_one_snapshot_and_follows() {
    let mut cluster = Cluster::start(3, &["--snapshot-every", "32KiB"]).await;
    let leader = cluster.leader(0).await;
    let (api, follower) = (cluster.api(leader), cluster.others(leader)[0]);
    api.deploy("support", "1.0.0", 100, None).await;
    cluster.nodes[follower].kill();
    api.deploy("support", "2.0.0", 50, None).await;
    // Enough for the snapshot to pass the file limit below, however few pins a slow machine adds.
    let mut pins = BTreeMap::from([("early".to_owned(), api.pins("support", "early", 3_000).await)]);
    let lacked = cluster.nodes[leader].log_files().pop().unwrap();
    let purged = async {
        let later = until("the log has a newer file", async || {
            cluster.nodes[leader].log_files().pop().filter(|file| *file != lacked)
        })
        .await;
        until("the leader has purged what the follower lacks", async || (!later.exists()).then_some(())).await;
    };
    pins.extend(while_pinning(&api, "down", 5, purged).await);

    // First with no room for the snapshot: the state that the follower has must survive that.
    cluster.nodes[follower].file_limit = Some(200);
    cluster.spawn(follower);
    cluster.nodes[follower].logged("File too large").await;
    cluster.nodes[follower].kill();
    cluster.nodes[follower].file_limit = None;

    pins.extend(while_pinning(&api, "returning", 20, cluster.up(follower)).await);
    cluster.settles_at(leader, 3).await;
    assert_eq!(cluster.api(follower).metric("pinion_raft_snapshots_installed_total").await, 1.0);
    for path in ["/host/pinion/agents", "/v1/runs?limit=200", "/host/pinion/keys"] {
        assert_eq!(cluster.api(follower).get(path).await.expect(200), api.get(path).await.expect(200));
    }
    cluster.nodes[follower].kill();
    cluster.up(follower).await;
    let id = cluster.id(follower).await;
    cluster.nodes[leader].cli(&format!("cluster transfer {id}")).await.ok();
    assert_eq!(cluster.leader(leader).await, follower);
    assert_pins_stand(&cluster.api(follower), &pins).await;
}

#[tokio::test]
async fn a_wiped_follower_is_rebuilt_in_its_old_place() {
    let mut cluster = Cluster::start(3, &[]).await;
    let (api, old_id) = (cluster.api(0), cluster.id(2).await);
    api.deploy("support", "1.0.0", 100, None).await;
    cluster.wipe(2);
    let pins = while_pinning(&api, "meanwhile", 5, cluster.up(2)).await;
    cluster.settles_at(0, 3).await;
    assert_ne!(cluster.id(2).await, old_id);
    assert_eq!(cluster.status(2).await["clusterId"], cluster.status(0).await["clusterId"]);
    assert_pins_stand(&cluster.api(2), &pins).await;
}

#[tokio::test]
async fn quick_restarts_that_ask_to_join_again_change_nothing() {
    let mut cluster = Cluster::start(3, &[]).await;
    let ids = |status: Value| items(&status["nodes"]).iter().map(|node| node["id"].clone()).collect::<Vec<_>>();
    let before = ids(cluster.status(0).await);
    for index in [0, 1, 2, 1, 0, 2] {
        cluster.nodes[index].kill();
        cluster.spawn(index);
    }
    cluster.settles_at(1, 3).await;
    assert_eq!(ids(cluster.status(1).await), before);
    for command in ["transfer", "remove"] {
        assert_contains(
            &cluster.nodes[1].cli(&format!("cluster {command} 00000000beef")).await.refusal(),
            &["no node 00000000beef"],
        );
    }
    cluster.settles_at(1, 3).await;
}

#[tokio::test]
async fn nodes_can_be_removed_down_to_the_last_voter() {
    let mut cluster = Cluster::start(3, &[]).await;
    cluster.api(0).deploy("support", "1.0.0", 100, None).await;
    let leader = cluster.leader(0).await;
    let [stays, goes] = cluster.others(leader)[..] else { panic!("three nodes") };
    let [leader_id, stays_id, goes_id] = [cluster.id(leader).await, cluster.id(stays).await, cluster.id(goes).await];
    let remove = async |cluster: &Cluster, id: &str| cluster.nodes[stays].cli(&format!("cluster remove {id}")).await;

    cluster.nodes[goes].kill();
    until("the node is missed", async || {
        items(&cluster.status(stays).await["nodes"])
            .iter()
            .find(|node| node["lastContactMs"].as_u64() > Some(1_000))
            .map(drop)
    })
    .await;
    assert_contains(&remove(&cluster, &stays_id).await.refusal(), &["quorum"]);
    remove(&cluster, &goes_id).await.ok();
    remove(&cluster, &leader_id).await.ok();
    assert_contains(&remove(&cluster, &stays_id).await.refusal(), &["last voter"]);

    cluster.nodes[goes].arguments.pop();
    cluster.spawn(goes);
    cluster.nodes[goes].logged("was removed").await;
    cluster.settles_at(stays, 1).await;
    assert_eq!(cluster.api(stays).pin("support", "k").await["version"], "1.0.0");
    cluster.api(leader).get("/readyz").await.expect(503);
}

#[tokio::test]
async fn strangers_on_the_peer_port_are_refused_and_logged() {
    let (mut ours, mut theirs) = (Cluster::start(2, &[]).await, Cluster::start(1, &[]).await);
    ours.api(0).deploy("support", "1.0.0", 100, None).await;
    let term = ours.status(0).await["term"].clone();

    let guesser = ours.prepare().await;
    ours.nodes[guesser].variables.push(("PINION_CLUSTER_SECRET", "a-guess-at-the-secret".to_owned()));
    assert_contains(&ours.nodes[guesser].fails_to_start().await, &["cannot join", "secrets differ"]);
    ours.nodes[0].logged("secrets differ").await;

    for garbage in [&b"GET / HTTP/1.1\r\n\r\n"[..], &[0xff; 4096]] {
        tokio::net::TcpStream::connect(&ours.peers[0]).await.unwrap().write_all(garbage).await.unwrap();
    }
    until("all three were refused", async || {
        (ours.api(0).metric("pinion_raft_refused_peers_total").await >= 3.0).then_some(())
    })
    .await;
    assert_eq!(ours.status(0).await["term"], term);
    assert_eq!(ours.api(1).pin("support", "k").await["version"], "1.0.0");

    // A node of another cluster, with the same secret, turns up at a member's address.
    ours.nodes[1].kill();
    theirs.nodes[0].stop().await;
    theirs.nodes[0].arguments[1] = ours.nodes[1].arguments[1].clone();
    theirs.up(0).await;
    theirs.nodes[0].logged("different clusters").await;
    assert_eq!(theirs.api(0).get("/v1/agents").await.expect(200)["total"], 0);
}
