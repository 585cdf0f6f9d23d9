use std::{collections::BTreeMap, fmt::Write, path::Path};

use data_encoding::HEXLOWER;
use pinion_router::{Batch, PinResult};
use pinion_schemas::{
    Principal, RunId, Tenant, json::Fields, limits::SESSION_IDLE_MS_DEFAULT as IDLE, pin::PinSpec, run::Fork,
};
use pinion_store::{Space, Transaction};
use proptest::prelude::*;
use serde_json::json;

use super::{
    Command,
    harness::{Harness, LIFETIMES},
};
use crate::{
    action::Action,
    context::View,
    rows::tables,
    run::{self, Start, Stored, Subject},
};

/// A failure here means that stored data would be read differently. Format 1 is released, so its files never
/// change: mend the code.
#[test]
fn commands_and_rows_match_their_golden_files() {
    let harness = Harness::with_everything();
    let (mut commands, mut rows) = (String::new(), String::new());
    harness.log.iter().for_each(|(at, command)| writeln!(commands, "{at} {}", HEXLOWER.encode(command)).unwrap());
    for (space, key, value) in harness.rows() {
        writeln!(rows, "{} {} {}", space.name(), key.escape_ascii(), value.escape_ascii()).unwrap();
    }
    for (name, text) in [("format-1-commands.txt", commands), ("format-1-rows.txt", rows)] {
        let path = Path::new(env!("CARGO_MANIFEST_DIR")).join("../golden").join(name);
        let golden = std::fs::read_to_string(path).unwrap();
        text.lines().zip(golden.lines()).for_each(|(ours, golden)| assert_eq!(ours, golden, "in {name}"));
        assert_eq!(text.lines().count(), golden.lines().count(), "in {name}");
    }
}

#[test]
fn a_draw_that_a_transition_overtakes_is_stale_whatever_it_asked_for() {
    let mut harness = Harness::founded();
    let early =
        ["support", "support@latest", "support@2.0.0", "support@nowhere"].map(|agent| harness.draw(agent, &[1]));
    harness.transition(json!({"version": "2.0.0", "transition": "pause"})).unwrap();
    for batch in early.clone() {
        assert_eq!(harness.pin(batch), [PinResult::Stale]);
    }
    assert!(matches!(harness.pin(harness.draw("support", &[1]))[..], [PinResult::New(_)]));
    for batch in early {
        assert!(matches!(&harness.pin(batch)[..], [PinResult::Existing(pin)] if pin.version.as_str() == "1.0.0"));
    }
}

#[test]
fn a_draw_is_judged_by_its_own_agent_across_snapshots_and_restarts() {
    let (mut leader, mut follower) = (Harness::founded(), Harness::empty());
    follower.install(&leader.export()[..]).unwrap();
    let mut follower = follower.restart();
    let [first, second] = [1, 2].map(|key| follower.draw("support", &[key]));
    assert_eq!(first.route_changes, Some(leader.machine.meta.route_changes));
    leader.deploy("sales");
    assert!(matches!(leader.pin(first)[..], [PinResult::New(_)]), "another agent's change made it stale");

    leader.transition(json!({"version": "2.0.0", "transition": "rollback"})).unwrap();
    let mut across = follower.draw("support", &[3]);
    follower.install(&leader.export()[..]).unwrap();
    let later = pinion_router::PinOrder::new("support".parse().unwrap(), "later".parse().unwrap());
    across.draw(&follower.replica.routes, &follower.caller, None, &[later]);
    assert_eq!(follower.pin(second), [PinResult::Stale]);
    assert!(matches!(follower.pin(across)[..], [PinResult::Stale, PinResult::New(_)]));
}

#[test]
fn expiry_leaves_no_row_of_a_run_behind() {
    let counts = |harness: &Harness| {
        let mut counts = BTreeMap::new();
        let of_runs = |(space, key, _): &(Space, Vec<u8>, _)| match space {
            Space::Catalog | Space::Documents => false,
            _ => !matches!(tables::letter_of(key), Some(b'a' | b'i')),
        };
        harness
            .rows()
            .into_iter()
            .filter(of_runs)
            .for_each(|(space, key, _)| *counts.entry((space, tables::letter_of(&key))).or_insert(0) += 1);
        counts
    };
    let (mut used, mut unused) = (Harness::with_everything(), Harness::founded());
    unused.transition(json!({"version": "2.0.0", "transition": "rollback"})).unwrap();
    used.pass(6_000);
    assert_ne!(counts(&used), counts(&unused));
    used.pass(10_001);
    assert_eq!(counts(&used), counts(&unused));
}

#[test]
fn a_damaged_snapshot_never_replaces_the_state() {
    let (mut harness, other) = (Harness::founded(), Harness::with_everything());
    let (before, mut snapshot) = (harness.export(), other.export());
    assert!(harness.install(&snapshot[..snapshot.len() / 2]).is_err());
    *snapshot.last_mut().unwrap() ^= 1;
    assert!(harness.install(&snapshot[..]).is_err());
    assert_eq!(harness.export(), before);
}

#[test]
fn a_staged_snapshot_changes_nothing_and_keeps_out_another_until_it_is_dropped() {
    let (mut harness, snapshot) = (Harness::founded(), Harness::with_everything().export());
    let before = harness.export();
    let staged = super::stage(&harness.replica.store, &mut &snapshot[..], harness.folder.path()).unwrap();
    assert!(harness.install(&snapshot).unwrap_err().to_string().contains("earlier snapshot"));
    drop(staged);
    assert!(harness.export() == before && !harness.folder.path().join("store-incoming").exists());
    harness.install(&snapshot).unwrap();
    assert_eq!(harness.export(), snapshot);
}

#[test]
fn a_replay_that_differs_from_its_source_says_so() {
    let mut harness = Harness::founded();
    let definition = json!({"nodes": [{"id": "echo", "typeId": "core.identity", "inputs": {"n": {"type": "variable", "variableName": "n"}}}]});
    harness.request(Action::PutWorkflow { id: "echo".parse().unwrap(), definition }).unwrap();
    let source = harness.run(Action::Start(Box::new(Start::new(
        Subject::Workflow("echo".parse().unwrap()),
        Fields::default().with("n", json!(1)).into(),
    ))));
    let Some(Stored::Run(mut run)) =
        Stored::read(&harness.replica.store.snapshot(), &harness.machine.meta, &Tenant::DEFAULT, source).unwrap()
    else {
        panic!("a run");
    };
    run.inputs.extend(Fields::default().with("n", json!(2)));
    let mut rows = Transaction::new(harness.replica.store.db());
    rows.put(tables::runs(&Tenant::DEFAULT).number(source.serial()), Stored::encode_run(&run).unwrap());
    rows.commit().unwrap();

    let replay = harness.run(Action::Fork { source, fork: Fork::REPLAY });
    let view = View::new(&harness.replica, &harness.caller, harness.now).unwrap();
    let events = run::read_events(&view, replay, 0, usize::MAX).unwrap().events;
    assert_eq!(
        events.iter().rev().take(2).map(|event| event.envelope.kind.as_str()).collect::<Vec<_>>(),
        ["run.completed", "replay.diverged"]
    );
}

#[derive(Debug, Clone)]
enum Turn {
    /// Draws a batch but leaves it for a later `Commit`, so that other turns can make it stale.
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
        let (mut leader, mut waiting, mut pins) = (Harness::founded(), Vec::new(), BTreeMap::new());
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
                    let routes = leader.replica.routes.find(&Tenant::DEFAULT, &Principal::ADMIN, &"support".parse().unwrap()).unwrap();
                    for (drawn, result) in batch.pins().zip(leader.pin(batch.clone())) {
                        let is_kept = |(run, _): &&(RunId, _)| run.started_at().0 + LIFETIMES.pin_deadline_ms >= leader.machine.meta.watermark;
                        match (result, pins.get(&drawn.run_key).filter(is_kept)) {
                            (PinResult::Existing(pin), Some(first)) => prop_assert_eq!(&(pin.run_id, pin.version), first),
                            (PinResult::New(run), None) => {
                                let version = drawn.choice.clone().unwrap().version;
                                prop_assert_eq!(routes.states[&version], pinion_schemas::deployment::State::Active);
                                pins.insert(drawn.run_key.clone(), (run, version));
                            }
                            (PinResult::Stale | PinResult::Unresolved, None) => {}
                            (result, first) => prop_assert!(false, "{result:?} after {first:?}"),
                        }
                    }
                }
            }
        }
        let mut follower = Harness::empty();
        follower.install(&snapshot.1[..]).unwrap();
        follower.log = leader.log[..snapshot.0].to_vec();
        leader.log[snapshot.0..].iter().for_each(|(at, command)| drop(follower.apply_bytes(*at, command)));
        prop_assert!(follower.export() == leader.export());
    }
}

#[test]
fn a_session_lasts_while_it_is_used_and_then_leaves_no_row() {
    let mut harness = Harness::founded();
    harness.apply(&Command::RaiseFormat(2)).unwrap();
    let turn = |harness: &mut Harness, run_key: &str| {
        let spec = json!({"agent": "support", "runKey": run_key, "sessionKey": "s"});
        let (order, mut batch) = (serde_json::from_value::<PinSpec>(spec).unwrap().into(), Batch::default());
        batch.draw(&harness.replica.routes, &harness.caller, None, &[order]);
        let PinResult::Placed(placed) = harness.pin(batch).remove(0) else { panic!("a placed pin") };
        let named = crate::proxy::ProxyNote::Named { run: placed.pinned.run_id, ids: vec![7], taken_over: None };
        harness.apply(&Command::Proxied(Tenant::DEFAULT, vec![named])).unwrap();
    };
    let rows_after = |harness: &mut Harness, ms: u64| {
        harness.pass(ms);
        let (replica, cursors) = (&harness.replica, Default::default());
        let (expire, _) = super::find_expired(replica, &replica.meta(), Tenant::DEFAULT, cursors, 100).unwrap();
        // Twice, as after a failover.
        expire.iter().chain(&expire).for_each(|expire| drop(harness.apply(expire).unwrap()));
        let is_of_sessions = |key: &[u8]| matches!(crate::rows::tables::letter_of(key), Some(b'x' | b'y'));
        harness.rows().iter().filter(|(space, key, _)| *space != Space::Catalog && is_of_sessions(key)).count()
    };
    // The session and its second name, each with an entry by age, and one count.
    turn(&mut harness, "first");
    assert_eq!(rows_after(&mut harness, IDLE / 2), 5);
    turn(&mut harness, "second");
    assert_eq!(rows_after(&mut harness, IDLE * 3 / 4), 3);
    assert_eq!(rows_after(&mut harness, IDLE / 2), 0);
}
