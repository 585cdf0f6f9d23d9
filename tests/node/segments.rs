//! The files that hold pins: they are written, merged and dropped while the node may be killed.

use std::{
    cell::RefCell,
    collections::{BTreeMap, BTreeSet},
    ffi::OsString,
    fs,
    path::Path,
    time::Instant,
};

use super::durability::assert_pins_stand;
use crate::support::*;

pub fn names_in(folder: &Path) -> BTreeSet<OsString> {
    fs::read_dir(folder).into_iter().flatten().flatten().map(|entry| entry.file_name()).collect()
}

/// Watches without a pause, since the moments that matter are far shorter than `until` pauses for.
pub async fn the_moment_that(what: &'static str, mut has_come: impl FnMut() -> bool + Send + 'static) {
    let started = Instant::now();
    let watch = move || {
        while !has_come() {
            assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
            std::thread::yield_now();
        }
    };
    tokio::task::spawn_blocking(watch).await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_kill_while_segments_are_written_merged_or_dropped_loses_no_pin_and_brings_none_back() {
    let mut node = Node::start(&["--pin-deadline=1h", "--hold-format"]).await;
    let (api, folder) = (&node.api.clone(), node.data().join("store-1/segments"));
    api.deploy("support", "1.0.0", 100, None).await;
    api.deploy("support", "2.0.0", 50, None).await;
    let mut lasting = BTreeMap::from([("format-1".to_owned(), api.pins("support", "format-1", 20).await)]);
    node.arguments = ["--snapshot-every=64KiB", "--pin-deadline=2s", "--retention=1s"].map(str::to_owned).into();
    node.crash_and_restart().await;
    node.cli("cluster upgrade").await.ok();
    let (open, ended) = (&RefCell::new(BTreeMap::new()), &RefCell::new(Vec::new()));
    let mut expired = Vec::new();
    for round in 0..8 {
        let load = async {
            for batch in 0.. {
                let prefix = format!("{round}-{batch}");
                // The first pin of each batch outlives its segment.
                let mut body = Api::pins_body("support", &prefix, 100);
                body["pins"][0]["deadlineMs"] = json!(3_600_000);
                let pins = api.try_post("/host/pinion/pins", body).await?;
                let pins = items(&pins.expect(200)["pins"]);
                open.borrow_mut().insert(prefix, pins[..1].to_vec());
                let outcomes =
                    Vec::from_iter(pins[1..].iter().map(|pin| json!({"runId": pin["runId"], "status": "completed"})));
                api.try_post("/host/pinion/outcomes", json!({"outcomes": outcomes})).await?.expect(200);
                ended.borrow_mut().push(format!("/v1/runs/{}", text(&pins[1]["runId"])));
            }
            Some(())
        };
        let kill = async {
            let is_gone = async || {
                let run = ended.borrow().get(expired.len()).cloned()?;
                (api.get(&run).await.status == 404).then_some(run)
            };
            let gone = until("a pin has expired", is_gone).await;
            expired.push(gone);
            let (before, folder) = (names_in(&folder), folder.clone());
            match round % 2 {
                0 => the_moment_that("a segment is begun", move || !names_in(&folder).is_subset(&before)).await,
                _ => {
                    let mut seen = before;
                    let is_deleted = move || {
                        let now = names_in(&folder);
                        !std::mem::replace(&mut seen, now.clone()).is_subset(&now)
                    };
                    the_moment_that("a segment is deleted", is_deleted).await;
                }
            }
            node.kill();
        };
        tokio::join!(load, kill);
        node.up().await;
        lasting.append(&mut open.borrow_mut());
        assert_pins_stand(api, &lasting).await;
        for run in &expired {
            assert_eq!(api.get(run).await.status, 404, "an expired pin came back");
        }
    }
    until("no segment is left", async || names_in(&folder).is_empty().then_some(())).await;
    node.crash_and_restart().await;
    assert_pins_stand(api, &lasting).await;
}

#[tokio::test]
async fn a_node_that_cannot_write_a_segment_stops_and_loses_nothing() {
    let mut node = Node::start(&[]).await;
    node.api.deploy("support", "1.0.0", 100, None).await;
    let mut pins = BTreeMap::from([("first".to_owned(), node.api.pins("support", "first", 10).await)]);
    let (folder, aside) = (node.data().join("store-1/segments"), node.folder.path().join("aside"));
    node.cli("backup writes-the-backlog").await.ok();
    fs::rename(&folder, &aside).and_then(|()| fs::write(&folder, "in the way")).unwrap();
    for prefix in (0..).map(|batch| format!("{batch}")) {
        let answer = node.api.try_post("/host/pinion/pins", Api::pins_body("support", &prefix, 10)).await;
        let Some(answer) = answer.filter(|answer| answer.status == 200) else { break };
        pins.insert(prefix, items(&answer.body["pins"]));
    }
    assert_eq!(node.exit().await.code(), Some(1));
    assert_contains(node.output().lines().last().unwrap(), &["cannot write", folder.to_str().unwrap()]);

    fs::remove_file(&folder).and_then(|()| fs::rename(&aside, &folder)).unwrap();
    node.up().await;
    assert_pins_stand(&node.api, &pins).await;
}
