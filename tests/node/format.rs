//! Data that was stored in format 1 must open in every later release.
//!
//! `tests/golden/format-1` holds a node's identity and log, and a backup of it. The format is released, so they never
//! change.

use std::{fs, path::Path};

use crate::support::*;

const FOR_GOOD: [&str; 4] = ["--retention", "3650d", "--pin-deadline", "3650d"];

fn copy(from: &Path, to: &Path) {
    for folder in ["", "log"] {
        fs::create_dir_all(to.join(folder)).unwrap();
        for entry in fs::read_dir(from.join(folder)).unwrap().map(Result::unwrap) {
            if entry.path().extension().is_some_and(|extension| extension == "wal") || entry.file_name() == "node.json"
            {
                fs::copy(entry.path(), to.join(folder).join(entry.file_name())).unwrap();
            }
        }
    }
}

/// It is derived on reading, and so is no part of the format.
fn without_trace(mut pin: Value) -> Value {
    pin.as_object_mut().unwrap().remove("traceparent").unwrap();
    pin
}

#[tokio::test]
async fn a_log_and_a_backup_of_format_1_open_whole() {
    let golden = Path::new(env!("CARGO_MANIFEST_DIR")).join("../tests/golden/format-1");
    let expected: Value = serde_json::from_slice(&fs::read(golden.join("expected.json")).unwrap()).unwrap();
    let (from_log, restored) = (Node::new(&FOR_GOOD), Node::new(&FOR_GOOD));
    copy(&golden, &from_log.data());
    fs::copy(golden.join("backup"), restored.folder.path().join("backup")).unwrap();
    restored.cli("restore backup --data data").await.ok();

    for mut node in [from_log, restored] {
        node.up().await;
        let (api, run) = (&node.api, text(&expected["run"]["runId"]));
        assert_eq!(
            json!(
                as_first_given(&json!(api.pins("support", "run", 8).await))
                    .into_iter()
                    .map(without_trace)
                    .collect::<Vec<_>>()
            ),
            expected["pins"]
        );
        assert_eq!(
            (api.run(&run).await, json!(api.events(&run).await)),
            (expected["run"].clone(), expected["events"].clone())
        );
        api.resolve(&run, "gate", json!({"action": "accept"})).await.expect(200);
        assert_eq!(api.reaches(&run, "completed").await["agent"], expected["run"]["agent"]);
    }
}
