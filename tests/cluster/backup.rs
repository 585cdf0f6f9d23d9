use std::{collections::BTreeMap, fs};

use aws_lc_rs::digest::{SHA256, digest};

use crate::{node::durability::assert_pins_stand, support::*};

#[tokio::test]
async fn a_backup_of_a_live_cluster_founds_a_new_one_with_its_canaries_paused() {
    let old = Cluster::start(3, &[]).await;
    let (api, follower) = (old.api(1), &old.nodes[1]);
    api.deploy("support", "1.0.0", 100, None).await;
    api.deploy("support", "2.0.0", 50, None).await;
    let pins = BTreeMap::from([("before".to_owned(), api.pins("support", "before", 2_000).await)]);
    let (saved, during) = tokio::join!(follower.cli("backup saved"), api.pins("support", "during", 2_000));
    assert_contains(&saved.ok(), &["checksum verified"]);
    let later = text(&api.pin("support", "later").await["runId"]);

    let mut new = Cluster::start(0, &[]).await;
    new.prepare().await;
    let restored = follower.cli(&format!("restore saved --data {}", new.nodes[0].data().display())).await.ok();
    assert_contains(&restored, &["back in time", "Paused the canary support 2.0.0"]);
    new.up(0).await;
    new.grow().await;
    assert_ne!(new.status(1).await["clusterId"], old.status(0).await["clusterId"]);

    // The node that joined has the restored state too, though no log leads up to it.
    let joined = new.api(1);
    assert_eq!(joined.run(&text(&pins["before"][0]["runId"])).await["status"], "running");
    assert_pins_stand(&joined, &pins).await;
    joined.get(&format!("/v1/runs/{later}")).await.expect(404);
    let again = joined.pins("support", "during", 2_000).await;
    let survivors = again.iter().zip(&during).filter(|(now, then)| now["runId"] == then["runId"]).count();
    assert!(survivors == 0 || survivors == 2_000, "the backup holds part of one request: {survivors}");
    assert!(joined.pins("support", "new", 200).await.iter().all(|pin| pin["version"] == "1.0.0"));
    assert_eq!(joined.get("/v1/agents/support/deployments").await.expect(200)[1]["state"], "paused");
}

#[tokio::test]
async fn a_damaged_backup_is_refused_whole() {
    let node = Node::start(&[]).await;
    node.api.deploy("support", "1.0.0", 100, None).await;
    node.api.pins("support", "k", 50).await;
    node.cli("backup saved").await.ok();
    let folder = node.folder.path();
    let whole = fs::read(folder.join("saved")).unwrap();
    let flipped = (0..whole.len()).step_by(whole.len() / 12).chain([60, whole.len() - 1]).map(|place| {
        let mut bytes = whole.clone();
        bytes[place] ^= 1;
        bytes
    });
    for damaged in flipped.chain([
        Vec::new(),
        whole[..whole.len() - 1].to_vec(),
        whole[..whole.len() / 2].to_vec(),
        [&whole[..], b"x"].concat(),
    ]) {
        fs::write(folder.join("damaged"), damaged).unwrap();
        assert_contains(&node.cli("restore damaged --data new").await.refusal(), &["nothing was restored", "damaged"]);
        assert!(!folder.join("new").exists());
    }
    node.cli("backup saved").await.ok();
    assert_contains(&node.cli("backup output").await.refusal(), &["not a backup"]);
    assert_contains(&node.cli("restore saved --data data").await.refusal(), &["not empty"]);
    let wrong = pinion(folder, &[("PINION_CLUSTER_SECRET", "another")], &["restore", "saved", "--data", "new"]).await;
    assert_contains(&wrong.refusal(), &["PINION_CLUSTER_SECRET"]);
    node.api.get("/readyz").await.expect(200);
}

#[tokio::test]
async fn a_backup_of_a_later_format_is_not_restored() {
    let node = Node::start(&[]).await;
    node.cli("backup saved").await.ok();
    let path = node.folder.path().join("saved");
    let whole = fs::read(&path).unwrap();
    let [header, _, rows] = whole.splitn(3, |byte| *byte == b'\n').collect::<Vec<_>>()[..] else { panic!() };
    let header = format!("{}\n", str::from_utf8(header).unwrap().replace("\"rowsFormat\":2", "\"rowsFormat\":99"));
    let checksum = data_encoding::HEXLOWER.encode(digest(&SHA256, header.as_bytes()).as_ref());
    fs::write(&path, [format!("{header}{checksum}\n").as_bytes(), rows].concat()).unwrap();
    assert_contains(&node.cli("restore saved --data new").await.refusal(), &["format 99", "upgrade Pinion"]);
    assert!(!node.folder.path().join("new").exists());
}
