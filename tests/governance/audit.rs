use aws_lc_rs::{
    digest::{SHA256, digest},
    signature::{ED25519, UnparsedPublicKey},
};
use data_encoding::{BASE64, HEXLOWER};

use super::*;

#[tokio::test]
async fn requests_decisions_and_denials_are_recorded_and_runs_are_not() {
    let node = host(None).await;
    let (api, viewer, other) =
        (&node.api, node.api.member("vic", "viewer").await, node.api.key_for("other", "them", "admin").await);
    api.send("PUT", "/host/pinion/credentials/c", json!({"value": "hunter2", "urlPrefix": "https://example.org"}))
        .await
        .expect(204);
    let before = api.audited("").await.len();
    api.pins("support", "k", 5).await;
    api.invoke("support", json!(1)).await;
    api.post("/v1/runs", json!({"workflowId": "nothing"})).await.expect(400);
    viewer.transition("support", "1.0.0", "pause").await.expect(403);
    api.transition("support", "1.0.0", "rollback").await.expect(409);
    api.with_key("hunter2").get("/v1/agents").await.expect(401);
    api.with_key("").get("/v1/interrupts/hunter2").await.expect(401);
    api.transition("support", "1.0.0", "pause").await.expect(200);
    node.cli("backup backup").await.ok();

    let entries = api.audited("").await;
    let told = entries[..entries.len() - before]
        .iter()
        .rev()
        .map(|each| ["principal", "action", "outcome"].map(|key| text(&each[key])).join(" "));
    assert_eq!(
        told.collect::<Vec<_>>(),
        [
            "vic transitionDeployment denied",
            "admin transitionDeployment refused",
            "pinion.anonymous listAgents denied",
            "pinion.anonymous inspectInterruptByToken denied",
            "admin deployment.pause allowed",
            "admin capability.lifecycle.transition allowed",
            "admin cluster.backup allowed"
        ]
    );
    assert!(!json!(entries).to_string().contains("hunter2"));
    assert_eq!(other.audited("").await.iter().map(|each| text(&each["action"])).collect::<Vec<_>>(), ["key.create"]);
    assert_contains(&node.cli("audit list --outcome denied").await.ok(), &["vic", "scopeRequired=deploy:pause"]);
}

#[tokio::test]
async fn checkpoints_verify_by_openwops_recipe_with_the_advertised_key() {
    let node = host(None).await;
    let api = &node.api;
    let first = api.get("/v1/audit/verify?fromSeq=0&toSeq=999").await.expect(200);
    assert_eq!([&first["toSeq"], &first["chainValid"], &first["anomalies"]], [&json!(999), &json!(true), &json!([])]);
    api.get("/v1/audit/verify?fromSeq=5&toSeq=4").await.expect(400);
    for version in ["2.0.0", "3.0.0", "4.0.0"] {
        api.publish("support", version, None).await;
    }
    let after = first["checkpoints"][0]["atSequence"].as_u64().unwrap();
    let part = api.get(&format!("/audit/verify?fromSeq={}&toSeq=999", after + 2)).await.expect(200);
    assert_eq!((&part["chainValid"], items(&part["checkpoints"]).len()), (&json!(true), 1));

    let hash = |text: String| HEXLOWER.encode(digest(&SHA256, text.as_bytes()).as_ref());
    let newest: Vec<_> = api
        .audited("")
        .await
        .into_iter()
        .take(3)
        .map(|mut entry| {
            hash({
                entry.sort_all_objects();
                entry.to_string()
            })
        })
        .collect();
    let (root, checkpoint) = (hash(hash(newest[2].clone() + &newest[1]) + &newest[0]), &part["checkpoints"][0]);
    assert_eq!(checkpoint["merkleRoot"], root);
    let key =
        text(&api.get("/.well-known/openwop").await.expect(200)["auth"]["auditLogIntegrity"]["checkpointPublicKey"]);
    let [key, signature] = [key, text(&checkpoint["signature"])].map(|text| BASE64.decode(text.as_bytes()).unwrap());
    UnparsedPublicKey::new(&ED25519, &key).verify(&HEXLOWER.decode(root.as_bytes()).unwrap(), &signature).unwrap();
}

#[tokio::test]
async fn a_changed_dropped_or_reordered_entry_is_detected_offline() {
    let mut node = host(None).await;
    node.cli("audit verify").await.ok();
    node.api.deploy("support", "2.0.0", 10, None).await;
    node.cli("audit export -o audit.jsonl").await.ok();
    node.stop().await;
    let export = std::fs::read_to_string(node.folder.path().join("audit.jsonl")).unwrap();
    let lines: Vec<_> = export.lines().map(str::to_owned).collect();
    let verify = async |bytes: &[u8], flags: &str| {
        std::fs::write(node.folder.path().join("copy"), bytes).unwrap();
        node.cli(format!("audit verify copy {flags}").trim()).await
    };
    let as_powershell_saves: Vec<_> =
        format!("\u{feff}{}", export.replace('\n', "\r\n")).encode_utf16().flat_map(u16::to_le_bytes).collect();
    assert_contains(&verify(&as_powershell_saves, "").await.ok(), &["verifies", "2 checkpoints"]);
    for index in 1..lines.len() {
        let [mut changed, mut dropped, mut moved] = [(); 3].map(|()| lines.clone());
        changed[index] =
            changed[index].replace("allowed", "refused").replace("\"merkleRoot\":\"", "\"merkleRoot\":\"00");
        dropped.remove(index);
        moved.swap(index, if index == 1 { 2 } else { index - 1 });
        for tampered in [changed, dropped, moved, lines[..index].to_vec()] {
            let output = verify(tampered.join("\n").as_bytes(), "").await;
            assert!(output.code == 1 && output.out.contains("does NOT verify"), "line {index}: {output:?}");
        }
    }
    let other = format!("--public-key MCowBQYDK2VwAyEA{}", BASE64.encode(&[9; 32]));
    assert_contains(&verify(export.as_bytes(), &other).await.out, &["not signed by this key"]);
    assert_contains(&verify(b"hello", "").await.refusal(), &["copy", "first line"]);
}

#[tokio::test]
async fn a_flood_of_denials_adds_few_entries_and_hides_no_other() {
    let node = Node::start(&[]).await;
    let (stranger, viewer) = (node.api.with_key("wrong"), node.api.member("vic", "viewer").await);
    for _ in 0..30 {
        futures_util::future::join_all((0..50).map(|_| stranger.get("/v1/agents"))).await;
    }
    viewer.post("/host/pinion/keys", json!({})).await.expect(403);
    let newest = node.api.audited("principal=vic").await.remove(0);
    assert!(newest["seq"].as_u64().unwrap() < 220, "{newest}");
}
