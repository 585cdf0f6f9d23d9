//! Catching a node up from the leader's files.

use std::{collections::BTreeMap, fs};

use crate::{
    node::{
        durability::assert_pins_stand,
        segments::{names_in, the_moment_that},
    },
    support::*,
};

#[tokio::test(flavor = "multi_thread")]
async fn a_snapshot_goes_on_after_a_kill_and_a_file_that_was_damaged_meanwhile_is_sent_again() {
    let mut cluster = Cluster::start(1, &["--snapshot-every", "32KiB"]).await;
    let (api, mut pins) = (cluster.api(0), BTreeMap::new());
    api.deploy("support", "1.0.0", 100, None).await;
    let first_log = cluster.nodes[0].log_files().remove(0);
    // Each snapshot ends a segment.
    until("the log's start is purged, and there are some segments", async || {
        let prefix = pins.len().to_string();
        pins.insert(prefix.clone(), api.pins("support", &prefix, 500).await);
        (!first_log.exists() && pins.len() >= 20).then_some(())
    })
    .await;

    let new = cluster.prepare().await;
    // A merge would replace the file that is to be resumed. One that is due begins well within so many looks.
    let (segments, mut seen) = (cluster.nodes[0].data().join("store-1/segments"), Vec::new());
    cluster.nodes[0].cli("backup writes-the-backlog").await.ok();
    until("the segments are at rest", async || {
        seen.push(names_in(&segments));
        seen.last_chunk::<60>().filter(|last| last.iter().all(|names| *names == last[0])).map(drop)
    })
    .await;
    let incoming = cluster.nodes[new].data().join("snapshot-files");
    let with_bytes = |folder: &std::path::Path| {
        let mut files = names_in(folder).into_iter().map(|name| folder.join(name));
        files.find(|file| file.metadata().is_ok_and(|found| found.len() > 0))
    };
    cluster.spawn(new);
    let folder = incoming.clone();
    the_moment_that("part of a file has arrived", move || with_bytes(&folder).is_some()).await;
    cluster.nodes[new].kill();
    let file = with_bytes(&incoming).unwrap();
    let mut bytes = fs::read(&file).unwrap();
    bytes.truncate(bytes.len() / 2 + 1);
    bytes[0] ^= 1;
    fs::write(&file, &bytes).unwrap();

    cluster.up(new).await;
    cluster.settles_at(0, 2).await;
    let output = cluster.nodes[new].output();
    let held = output
        .lines()
        .filter_map(|line| line.split_once(" bytes of them are here")?.0.rsplit(' ').next()?.parse().ok());
    assert!(held.max() >= Some(bytes.len()), "{output}");
    assert_contains(&output, &[&format!("{} was damaged, and will be sent again", file.display())]);
    api.pin("support", "later").await;
    until("the files that arrived are cleared away", async || (!incoming.exists()).then_some(())).await;

    cluster.grow().await;
    cluster.settles_at(0, 3).await;
    cluster.nodes[0].kill();
    cluster.leader(new).await;
    assert_pins_stand(&cluster.api(new), &pins).await;
}
