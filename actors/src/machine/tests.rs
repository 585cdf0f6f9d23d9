use std::{collections::BTreeMap, fmt::Write, io::Read, path::Path, sync::Arc};

use data_encoding::HEXLOWER;
use pinion_raft::{Entry, Machine, Position};
use pinion_router::{Batch, Verdict};
use pinion_schemas::{
    KeyId, Principal, RunId, Tenant,
    key::{Caller, Role},
    pin::{Outcome, OutcomeStatus, PinRequest},
    run::{Fork, ForkMode},
};
use proptest::prelude::*;
use serde_json::{Value, from_value, json};
use tempfile::TempDir;

use super::*;
use crate::{
    KeyDigest, NewKey, RunCommand, Start, Stride, Subject, View,
    run::Stored,
    store::{Import, Space, encode_compact},
};

const START_MS: u64 = 1_800_000_000_000;
const LIFETIMES: Lifetimes = Lifetimes { pin_deadline_ms: 5_000, retention_ms: 10_000 };

/// A state machine with no Raft around it, and the log of all that it was given.
struct Replica {
    machine: StateMachine,
    live: Arc<Live>,
    caller: Arc<Caller>,
    now: u64,
    log: Vec<(u64, Vec<u8>)>,
    _folder: TempDir,
}

fn open(folder: &Path) -> (StateMachine, Arc<Live>) {
    let live = Live::open(folder).unwrap();
    (StateMachine::new(Arc::clone(&live)).unwrap(), live)
}

impl Replica {
    fn empty() -> Self {
        let folder = TempDir::new().unwrap();
        let (machine, live) = open(folder.path());
        let caller = Caller {
            tenant: Tenant::DEFAULT,
            principal: Principal::ADMIN,
            roles: vec![Role::Admin],
            key: Some(KeyId::from_random(1)),
            expires_at: None,
        };
        Self { machine, live, caller: Arc::new(caller), now: START_MS, log: Vec::new(), _folder: folder }
    }

    /// With 1.0.0 on `stable` and 2.0.0 as its canary at 50%.
    fn founded() -> Self {
        let mut replica = Self::empty();
        let admin = NewKey {
            id: KeyId::from_random(1),
            digest: KeyDigest::of(b"key"),
            tenant: Tenant::DEFAULT,
            principal: Principal::ADMIN,
            roles: vec![Role::Admin],
            expires_at: None,
        };
        replica.apply(&Command::Tick(LIFETIMES)).unwrap();
        replica
            .apply(&Command::Found {
                constants: Constants { seed: 42, origin: 0xab, hash_key: (1, 2) },
                admin,
                agents: None,
            })
            .unwrap();
        for (version, percent) in [("1.0.0", 100), ("2.0.0", 50)] {
            let published =
                from_value(json!({"version": version, "endpoint": {"url": "http://127.0.0.1:9001/"}})).unwrap();
            replica.request(Action::Publish { agent: "support".parse().unwrap(), published }).unwrap();
            replica
                .transition(
                    json!({"version": version, "transition": "promote", "toState": "active", "canaryPercent": percent}),
                )
                .unwrap();
        }
        replica
    }

    fn apply_bytes(&mut self, at: u64, command: &[u8]) -> Result<Reply, Error> {
        self.log.push((at, command.to_vec()));
        let position = Position { applied: Some(self.log.len().to_string().into()), membership: None };
        decode::<Applied>(&self.machine.apply(Entry { position, command: Some((at, command)) }).unwrap())
            .unwrap()
            .result
    }

    fn apply(&mut self, command: &Command) -> Result<Reply, Error> {
        self.now += 1;
        let is_hot = matches!(command, Command::Pins(_) | Command::Outcomes { .. });
        self.apply_bytes(self.now, &if is_hot { encode_compact(&[], command, 0) } else { encode(command) }.unwrap())
    }

    fn request(&mut self, action: Action) -> Result<Reply, Error> {
        let idempotency = Some(Idempotency::new("test", &self.now.to_be_bytes(), &[]));
        self.apply(&Command::Request { caller: Arc::clone(&self.caller), idempotency, action: Box::new(action) })
    }

    fn run(&mut self, action: Action) -> RunId {
        match self.request(action) {
            Ok(Reply::Run { id, .. }) => id,
            other => panic!("{other:?}"),
        }
    }

    fn transition(&mut self, request: Value) -> Result<Reply, Error> {
        self.request(Action::Transition {
            agent: "support".parse().unwrap(),
            request: from_value(request).unwrap(),
            stride: Stride::Through,
        })
    }

    fn draw(&self, agent: &str, keys: &[u8]) -> Batch {
        let requests: Vec<_> = keys
            .iter()
            .map(|key| PinRequest::new(agent.parse().unwrap(), format!("run-{key}").parse().unwrap()))
            .collect();
        let mut batch = Batch::default();
        batch.draw(&self.live.routes, &self.caller, None, &requests);
        batch
    }

    fn pin(&mut self, batch: Batch) -> Vec<Verdict> {
        match self.apply(&Command::Pins(batch)) {
            Ok(Reply::Pins(verdicts)) => verdicts,
            other => panic!("{other:?}"),
        }
    }

    fn serials(&self) -> Vec<u64> {
        block::serials(&self.live.store.snapshot(), &Key::runs(&Tenant::DEFAULT), 0, u64::MAX)
            .map(Result::unwrap)
            .collect()
    }

    /// Lets time pass, and has every run woken and, if it can be, expired.
    fn pass(&mut self, ms: u64) {
        self.now += ms;
        self.apply(&Command::Tick(LIFETIMES)).unwrap();
        self.apply(&Command::Wake { tenant: Tenant::DEFAULT, serials: self.serials() }).unwrap();
        self.apply(&Command::Expire { tenant: Tenant::DEFAULT, serials: self.serials(), answers: Vec::new() }).unwrap();
    }

    fn export(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        self.machine.export().unwrap().read_to_end(&mut bytes).unwrap();
        bytes
    }

    fn rows(&self) -> Vec<(Space, Vec<u8>, Vec<u8>)> {
        let mut export = &self.export()[..];
        let mut import = Import::new(&mut export);
        std::iter::from_fn(|| import.next().unwrap()).collect()
    }

    /// One of each kind of command and row.
    fn with_everything() -> Self {
        let mut replica = Self::founded();
        let Verdict::New(pin) = replica.pin(replica.draw("support@stable", &[1, 2]))[0] else { panic!("a new pin") };
        let outcomes = vec![Outcome { run_id: pin, status: OutcomeStatus::Completed, score: Some(0.5) }];
        replica.apply(&Command::Outcomes { caller: Arc::clone(&replica.caller), outcomes }).unwrap();
        let child = json!({"nodes": [{"id": "gate", "typeId": "core.approvalGate"}]});
        let parent = json!({"settings": {"timeout": 4_000}, "nodes": [
            {"id": "ask", "typeId": "core.identity", "agent": {"agentId": "support", "channel": "stable"}},
            {"id": "child", "typeId": "core.subWorkflow", "config": {"workflowId": "child"}},
        ]});
        for (id, definition) in [("child", child), ("parent", parent)] {
            replica.request(Action::PutWorkflow { id: id.parse().unwrap(), definition }).unwrap();
        }
        let start = Start {
            scope: "one".parse().ok(),
            ..Start::new(Subject::Workflow("parent".parse().unwrap()), Default::default())
        };
        let run = replica.run(Action::Start(Box::new(start)));
        replica
            .apply(&Command::Answered {
                tenant: Tenant::DEFAULT,
                run,
                token: 1,
                result: Ok(json!({"ok": true})),
                provenance: None,
            })
            .unwrap();
        replica.run(Action::Fork { source: pin, fork: Fork::REPLAY });
        replica.run(Action::Fork { source: run, fork: Fork::REPLAY });
        let branch = replica.run(Action::Fork {
            source: run,
            fork: Fork { mode: ForkMode::Branch, from_seq: Some(3), ..Fork::REPLAY },
        });
        replica.run(Action::Steer { run: branch, command: RunCommand::Cancel { reason: None } });
        replica.transition(json!({"version": "2.0.0", "transition": "rollback"})).unwrap();
        replica.pass(10);
        replica
    }
}

#[tokio::test]
async fn the_log_and_the_store_pass_openrafts_storage_suite() {
    pinion_raft::check_storage(|folder| Box::new(open(folder).0)).await.unwrap();
}

/// A failure here means that stored data would be read differently. Once a format is released, its
/// files never change; until then `UPDATE_GOLDEN=1` rewrites them.
#[test]
fn commands_and_rows_match_their_golden_files() {
    let replica = Replica::with_everything();
    let (mut commands, mut rows) = (String::new(), String::new());
    replica.log.iter().for_each(|(at, command)| writeln!(commands, "{at} {}", HEXLOWER.encode(command)).unwrap());
    for (space, key, value) in replica.rows() {
        writeln!(rows, "{} {} {}", space.name(), key.escape_ascii(), value.escape_ascii()).unwrap();
    }
    for (name, text) in [("format-1-commands.txt", commands), ("format-1-rows.txt", rows)] {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("golden").join(name);
        if std::env::var_os("UPDATE_GOLDEN").is_some() {
            std::fs::write(&path, &text).unwrap();
        }
        let golden = std::fs::read_to_string(path).unwrap();
        text.lines().zip(golden.lines()).for_each(|(ours, golden)| assert_eq!(ours, golden, "in {name}"));
        assert_eq!(text.lines().count(), golden.lines().count(), "in {name}");
    }
}

#[test]
fn a_draw_that_a_transition_overtakes_is_stale_whatever_it_asked_for() {
    let mut replica = Replica::founded();
    let early =
        ["support", "support@latest", "support@2.0.0", "support@nowhere"].map(|agent| replica.draw(agent, &[1]));
    replica.transition(json!({"version": "2.0.0", "transition": "pause"})).unwrap();
    for batch in early.clone() {
        assert_eq!(replica.pin(batch), [Verdict::Stale]);
    }
    assert!(matches!(replica.pin(replica.draw("support", &[1]))[..], [Verdict::New(_)]));
    for batch in early {
        assert!(matches!(&replica.pin(batch)[..], [Verdict::Existing(pin)] if pin.version.as_str() == "1.0.0"));
    }
}

#[test]
fn expiry_leaves_no_row_of_a_run_behind() {
    let counts = |replica: &Replica| {
        let mut counts = BTreeMap::new();
        let of_runs = |(space, key, _): &(Space, Vec<u8>, _)| match space {
            Space::Catalog | Space::Documents => false,
            _ => !matches!(Key::table_of(key), Some(b'a' | b'i')),
        };
        replica
            .rows()
            .into_iter()
            .filter(of_runs)
            .for_each(|(space, key, _)| *counts.entry((space, Key::table_of(&key))).or_insert(0) += 1);
        counts
    };
    let (mut used, mut unused) = (Replica::with_everything(), Replica::founded());
    unused.transition(json!({"version": "2.0.0", "transition": "rollback"})).unwrap();
    used.pass(6_000);
    assert_ne!(counts(&used), counts(&unused));
    used.pass(10_001);
    assert_eq!(counts(&used), counts(&unused));
}

#[test]
fn a_damaged_snapshot_never_replaces_the_state() {
    let (mut replica, other) = (Replica::founded(), Replica::with_everything());
    let (before, mut snapshot) = (replica.export(), other.export());
    assert!(replica.machine.install(&mut &snapshot[..snapshot.len() / 2]).is_err());
    *snapshot.last_mut().unwrap() ^= 1;
    assert!(replica.machine.install(&mut &snapshot[..]).is_err());
    assert_eq!(replica.export(), before);
}

#[test]
fn a_replay_that_differs_from_its_source_says_so() {
    let mut replica = Replica::founded();
    let definition = json!({"nodes": [{"id": "echo", "typeId": "core.identity", "inputs": {"n": {"type": "variable", "variableName": "n"}}}]});
    replica.request(Action::PutWorkflow { id: "echo".parse().unwrap(), definition }).unwrap();
    let source = replica.run(Action::Start(Box::new(Start::new(
        Subject::Workflow("echo".parse().unwrap()),
        from_value(json!({"n": 1})).unwrap(),
    ))));
    let Some(Stored::Run(mut run)) =
        Stored::read(&replica.live.store.snapshot(), &replica.machine.meta, &Tenant::DEFAULT, source).unwrap()
    else {
        panic!("a run");
    };
    run.inputs["n"] = 2.into();
    let mut rows = Transaction::new(replica.live.store.db());
    rows.put(Key::runs(&Tenant::DEFAULT).number(source.serial()), Stored::encode_run(&run).unwrap());
    rows.commit().unwrap();

    let replay = replica.run(Action::Fork { source, fork: Fork::REPLAY });
    let events = View::new(&replica.live, &replica.caller).unwrap().events(replay, 0, usize::MAX).unwrap().events;
    assert_eq!(
        events.iter().rev().take(2).map(|event| event.kind.as_str()).collect::<Vec<_>>(),
        ["run.completed", "replay.diverged"]
    );
}

#[derive(Debug, Clone)]
enum Turn {
    /// A draw that waits, while other turns come first.
    Draw(&'static str, Vec<u8>),
    Commit,
    Move(&'static str, u8),
    Pass(u64),
}

fn any_turn() -> impl Strategy<Value = Turn> {
    use prop::sample::select;
    prop_oneof![
        3 => (select(&["support", "support@latest", "support@2.0.0"][..]), prop::collection::vec(0..40u8, 1..6)).prop_map(|(agent, keys)| Turn::Draw(agent, keys)),
        3 => Just(Turn::Commit),
        2 => (select(&["pause", "promote"][..]), 1..=2u8).prop_map(|(how, major)| Turn::Move(how, major)),
        1 => (0..8_000u64).prop_map(Turn::Pass),
    ]
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 12, rng_seed: proptest::test_runner::RngSeed::Fixed(4), failure_persistence: None, ..Default::default() })]

    #[test]
    fn pins_stand_and_replicas_agree(turns in prop::collection::vec(any_turn(), 80), cut in 0..80usize) {
        let (mut leader, mut waiting, mut pins) = (Replica::founded(), Vec::new(), BTreeMap::new());
        let mut snapshot = (0, Vec::new());
        for (index, turn) in turns.into_iter().enumerate() {
            if index == cut {
                snapshot = (leader.log.len(), leader.export());
            }
            match turn {
                Turn::Draw(agent, keys) => waiting.push(leader.draw(agent, &keys)),
                Turn::Move(how, major) => drop(leader.transition(json!({"version": format!("{major}.0.0"), "transition": how}))),
                Turn::Pass(ms) => leader.pass(ms),
                Turn::Commit => {
                    let Some(batch) = waiting.pop() else { continue };
                    let routes = leader.live.routes.find(&Tenant::DEFAULT, &Principal::ADMIN, &"support".parse().unwrap()).unwrap();
                    for (drawn, verdict) in batch.pins().zip(leader.pin(batch.clone())) {
                        let is_kept = |(run, _): &&(RunId, _)| run.started_at().0 + LIFETIMES.pin_deadline_ms >= leader.machine.meta.watermark;
                        match (verdict, pins.get(&drawn.run_key).filter(is_kept)) {
                            (Verdict::Existing(pin), Some(first)) => prop_assert_eq!(&(pin.run_id, pin.version), first),
                            (Verdict::New(run), None) => {
                                let version = drawn.choice.clone().unwrap().version;
                                prop_assert_eq!(routes.states[&version], pinion_schemas::deployment::State::Active);
                                pins.insert(drawn.run_key.clone(), (run, version));
                            }
                            (Verdict::Stale | Verdict::Unresolved, None) => {}
                            (verdict, first) => prop_assert!(false, "{verdict:?} after {first:?}"),
                        }
                    }
                }
            }
        }
        let mut follower = Replica::empty();
        follower.machine.install(&mut &snapshot.1[..]).unwrap();
        follower.log = leader.log[..snapshot.0].to_vec();
        leader.log[snapshot.0..].iter().for_each(|(at, command)| drop(follower.apply_bytes(*at, command)));
        prop_assert!(follower.export() == leader.export());
    }
}
