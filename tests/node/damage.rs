//! Whatever happens to a file in its data directory, a node gives right answers or says what is damaged and stops.
//!
//! For a longer run, set `DAMAGE_ROUNDS`; for other choices of file and place, `DAMAGE_SEED`.

use std::{
    collections::BTreeMap,
    fs,
    path::{Path, PathBuf},
};

use futures_util::future::join_all;
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use crate::support::*;

const SETTINGS: [&str; 2] = ["--snapshot-every", "32KiB"];
const PINS_A_BATCH: usize = 60;
/// fjall's folder for the keyspace that holds format 1's pins.
const PINS_KEYSPACE: &str = "keyspaces/3";

/// Every kind of file, as [`kind_of`] names it.
const KINDS: &[&str] = &[
    "node.json",
    "lock",
    "log-end",
    "log/LOCK",
    "log/r-#.wal",
    "store-#/#.jnl",
    "store-#/#.jnl.first-#",
    "store-#/lock",
    "store-#/version",
    "store-#/keyspaces/#/current",
    "store-#/keyspaces/#/v#",
    "store-#/keyspaces/#/tables/#",
    "store-#/segments/#.seg",
    "store-#/run-keys/current",
    "store-#/run-keys/v#",
    "store-#/run-keys/tables/#",
];

/// The contents of a data directory, by path within it.
type Files = BTreeMap<PathBuf, Vec<u8>>;

/// A node's files, and what it had answered by then.
struct Original {
    killed: Files,
    stopped: Files,
    /// By the prefix of their run keys.
    pins: BTreeMap<String, Vec<Value>>,
    /// What each path gave to a GET.
    reads: BTreeMap<String, Value>,
}

#[derive(Debug, Clone, Copy)]
enum Harm {
    Flip { byte: usize, bit: u8 },
    CutTo(usize),
    Delete,
}

#[derive(Debug, PartialEq)]
enum Outcome {
    RightAnswers,
    Refusal(String),
}

/// The path with each number replaced by `#`.
fn kind_of(path: &Path) -> String {
    let mut kind: Vec<_> = path.to_str().unwrap().replace(|c: char| c.is_ascii_digit() || c == '_', "#").into();
    kind.dedup_by(|one, other| (*one, *other) == (b'#', b'#'));
    String::from_utf8(kind).unwrap()
}

fn files_in(data: &Path) -> Files {
    let (mut files, mut folders) = (Files::new(), vec![data.to_owned()]);
    while let Some(folder) = folders.pop() {
        for path in fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()) {
            if path.is_dir() {
                folders.push(path);
            } else {
                files.insert(path.strip_prefix(data).unwrap().to_owned(), fs::read(&path).unwrap());
            }
        }
    }
    files
}

/// The manifest in use, of the tree whose folder ends in `tree`.
fn newest_manifest(files: &Files, tree: &str) -> PathBuf {
    let (current, bytes) = files.iter().find(|(path, _)| path.ends_with(format!("{tree}/current"))).unwrap();
    current.with_file_name(format!("v{}", u64::from_le_bytes(*bytes.first_chunk().unwrap())))
}

impl Original {
    /// A restore puts format 1's pins into tables and their run keys into an index. Later pins are in segments, and other
    /// rows in the journal.
    async fn build() -> Self {
        let source = Node::start(&["--hold-format"]).await;
        source.api.deploy("support", "1.0.0", 100, None).await;
        source.api.put_workflow("echo", graph(json!([{"id": "echo", "typeId": "core.identity"}]), json!([]))).await;
        let mut pins = BTreeMap::new();
        let mut pin = async |api: &Api, prefix: &str| {
            pins.insert(prefix.to_owned(), api.pins("support", prefix, PINS_A_BATCH).await);
        };
        pin(&source.api, "restored").await;
        let mut runs = vec![source.api.start("echo", json!({"n": 1})).await];
        source.api.reaches(&runs[0], "completed").await;
        let mut node = Node::new(&SETTINGS);
        source.cli(&format!("backup {}", node.folder.path().join("backup").display())).await.ok();
        node.cli("restore backup --data data").await.ok();

        node.up().await;
        node.cli("cluster upgrade").await.ok();
        node.api.deploy("support", "2.0.0", 50, None).await;
        pin(&node.api, "indexed").await;
        node.stop().await;
        node.up().await;
        pin(&node.api, "purged").await;
        let written_by_now = node.log_files().pop().unwrap();
        until("the log is purged", async || {
            node.api.pins("support", "purged", PINS_A_BATCH).await;
            (!written_by_now.exists()).then_some(())
        })
        .await;
        runs.push(node.api.start("echo", json!({"n": 2})).await);
        node.api.reaches(&runs[1], "completed").await;
        pin(&node.api, "newest").await;

        let mut paths = vec!["/host/pinion/agents/support".to_owned()];
        paths.extend(runs.iter().map(|run| format!("/v1/runs/{run}/events/poll")));
        runs.extend(pins.values().flatten().map(|pin| text(&pin["runId"])));
        paths.extend(runs.iter().map(|run| format!("/v1/runs/{run}")));
        let mut reads = BTreeMap::new();
        for path in paths {
            reads.insert(path.clone(), node.api.get(&path).await.expect(200));
        }
        node.kill();
        assert!(node.log_files().len() > 1);
        let killed = files_in(&node.data());
        node.up().await;
        node.stop().await;
        Self { killed, stopped: files_in(&node.data()), pins, reads }
    }

    /// Starts a node on a copy of `files` in which `harm` has come to `file`.
    async fn start_with(&self, files: &Files, file: &Path, harm: Harm) -> Outcome {
        let (mut node, mut files) = (Node::new(&SETTINGS), files.clone());
        let bytes = files.get_mut(file).unwrap();
        match harm {
            Harm::Flip { byte, bit } => bytes[byte] ^= 1 << bit,
            Harm::CutTo(length) => bytes.truncate(length),
            Harm::Delete => drop(files.remove(file)),
        }
        for (path, bytes) in files {
            let path = node.data().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, bytes).unwrap();
        }
        node.spawn();
        let is_ready = until("the node is ready or has stopped", async || {
            let is_ready = node.api.try_get("/readyz").await.is_some_and(|answer| answer.status == 200);
            (is_ready || !node.is_running()).then_some(is_ready)
        });
        if is_ready.await && self.is_answered_by(&node.api).await {
            return Outcome::RightAnswers;
        }
        assert_eq!(node.exit().await.code(), Some(1));
        let last_line = node.output().lines().last().unwrap().to_owned();
        assert_contains(&last_line, &[node.data().to_str().unwrap(), "is damaged", "--join", "pinion restore"]);
        assert!(!node.output().contains("FjallError") && !node.output().contains("LsmTreeError"));
        Outcome::Refusal(last_line)
    }

    /// Asks everything again. The node may fail to answer, but any answer must be the same as before.
    async fn is_answered_by(&self, api: &Api) -> bool {
        let given = |answer: Option<Answer>| answer.filter(|answer| answer.status < 500).map(|found| found.expect(200));
        for reads in Vec::from_iter(&self.reads).chunks(16) {
            for (answer, (path, before)) in
                join_all(reads.iter().map(|(path, _)| api.try_get(path))).await.into_iter().zip(reads)
            {
                let Some(now) = given(answer) else { return false };
                assert_eq!(without_deadlines(now), without_deadlines((*before).clone()), "{path}");
            }
        }
        for (prefix, before) in &self.pins {
            let answer = api.try_post("/host/pinion/pins", Api::pins_body("support", prefix, PINS_A_BATCH)).await;
            let Some(now) = given(answer) else { return false };
            assert!(items(&now["pins"]) == *before, "a pin of {prefix:?} was lost or changed");
        }
        true
    }
}

/// An open pin's deadline moves on when its node has been off for over a minute, as in a long run of this test.
fn without_deadlines(mut answer: Value) -> Value {
    for version in answer.get_mut("versions").and_then(Value::as_array_mut).into_iter().flatten() {
        version.as_object_mut().unwrap().remove("openUntil");
    }
    answer
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

#[tokio::test]
async fn after_any_damage_to_a_file_the_node_answers_rightly_or_refuses_clearly() {
    let seed = setting("DAMAGE_SEED", 1);
    println!("DAMAGE_SEED={seed}");
    let (original, mut dice) = (Original::build().await, StdRng::seed_from_u64(seed));
    for files in [&original.killed, &original.stopped] {
        let unlisted = files.keys().find(|path| !KINDS.contains(&&*kind_of(path)));
        assert_eq!(unlisted, None, "add its kind to KINDS");
        // With nothing of worth harmed, the node must start.
        assert_eq!(original.start_with(files, Path::new("lock"), Harm::Delete).await, Outcome::RightAnswers);
    }
    for _ in 0..setting("DAMAGE_ROUNDS", 1) {
        for (ended, files) in [("killed", &original.killed), ("stopped", &original.stopped)] {
            for kind in KINDS {
                let of_kind: Vec<_> = files.iter().filter(|(path, _)| kind_of(path) == *kind).collect();
                let (file, bytes) = *of_kind.choose(&mut dice).unwrap_or_else(|| panic!("there is no {kind}"));
                let mut harms = vec![Harm::Delete];
                if !bytes.is_empty() {
                    harms.push(Harm::Flip { byte: dice.random_range(0..bytes.len()), bit: dice.random_range(0..8) });
                    harms.push(Harm::CutTo(dice.random_range(0..bytes.len())));
                }
                for harm in harms {
                    println!("{ended}, {}, {harm:?}", file.display());
                    println!("  {:?}", original.start_with(files, file, harm).await);
                }
            }
        }
    }
}

/// Either flip leaves a manifest that still parses, but hides rows. Unchecked, it gives run keys a second pin.
#[tokio::test]
async fn a_flipped_bit_in_a_manifest_stops_the_node_for_the_pins_and_renews_the_index_of_run_keys() {
    let original = Original::build().await;
    let files = &original.stopped;

    let of_pins = newest_manifest(files, PINS_KEYSPACE);
    let outcome = original.start_with(files, &of_pins, Harm::Flip { byte: 48, bit: 0 }).await;
    let named = format!("{} is damaged", of_pins.display());
    assert!(matches!(&outcome, Outcome::Refusal(line) if line.contains(&named)), "{outcome:?}");

    let of_index = newest_manifest(files, "run-keys");
    assert_eq!(original.start_with(files, &of_index, Harm::Flip { byte: 10, bit: 1 }).await, Outcome::RightAnswers);
}
