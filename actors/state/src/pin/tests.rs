use pinion_router::PinResult;
use pinion_schemas::{AgentKey, Principal, Tenant, Version, run::Status};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IndexedRandom};

use crate::{
    machine::{
        Command,
        harness::{Harness, LIFETIMES},
    },
    rows::{
        Meta,
        serials::{newest_first, oldest_first},
    },
    run::Stored,
};

const AGENTS: [&str; 3] = ["support", "sales", "billing"];

/// Compares the index with a reading of every pin.
pub(super) fn check_index(harness: &Harness, agent: &AgentKey, version: &Version, random: &mut StdRng) {
    let (rows, index, all) = (harness.replica.store.snapshot(), &harness.replica.index, harness.serials());
    let meta = Meta::read(&rows).unwrap();
    let pins = all.iter().filter_map(|&serial| match Stored::find(&rows, &agent.tenant, serial).unwrap() {
        Some(Stored::Pin(pin)) if pin.agent.name == agent.name && pin.choice.version == *version => Some((serial, pin)),
        _ => None,
    });
    let pins: Vec<_> = pins.collect();

    let mut ends = [(); 2].map(|()| *all.choose(random).unwrap());
    ends.sort_unstable();
    for range in [0..u64::MAX, ends[0]..ends[1]] {
        let expected: Vec<_> = pins.iter().map(|(serial, _)| *serial).filter(|serial| range.contains(serial)).collect();
        let found = || index.serials(&meta, agent, version, range.clone());
        let is_kept = |serial: &u64| all.binary_search(serial).is_ok();
        assert_eq!(oldest_first(found()).map(Result::unwrap).filter(is_kept).collect::<Vec<_>>(), expected);
        assert!(newest_first(found()).map(Result::unwrap).filter(is_kept).eq(expected.into_iter().rev()));
    }

    let running_at = |clock| {
        pins.iter().filter(|(serial, pin)| pin.status(meta.run_id(*serial), clock) == Status::Running).count() as u64
    };
    let (open, _) = index.open_runs(agent, version, meta.clock).unwrap();
    let rounding = pins.iter().map(|(_, pin)| pin.deadline_ms / 256).max().unwrap_or(0);
    assert!((running_at(meta.clock)..=running_at(meta.clock - rounding)).contains(&open), "{open} are counted open");
}

#[test]
fn the_index_by_version_agrees_with_the_pins_and_survives_restarts() {
    let (mut harness, mut random) = (Harness::founded(), StdRng::seed_from_u64(7));
    AGENTS[1..].iter().for_each(|agent| harness.deploy(agent));
    let mut made = Vec::new();
    for _ in 0..200 {
        let name = AGENTS.choose(&mut random).unwrap();
        match random.random_range(0..10) {
            0 => harness.pass(random.random_range(0..4_000)),
            1..4 if !made.is_empty() => {
                harness.complete(*made[made.len().saturating_sub(60)..].choose(&mut random).unwrap(), None)
            }
            _ => {
                let keys: Vec<u8> = (0..random.random_range(1..20)).map(|_| random.random()).collect();
                made.extend(harness.pin(harness.draw(name, &keys)).iter().filter_map(|result| match result {
                    PinResult::New(run) => Some(*run),
                    _ => None,
                }));
            }
        }
        let routes = harness.replica.routes.find(&Tenant::DEFAULT, &Principal::ADMIN, &name.parse().unwrap()).unwrap();
        routes.states.keys().for_each(|version| check_index(&harness, &routes.agent, version, &mut random));
    }
    assert!(!harness.serials().contains(&made[0].serial()), "the first pins should have been deleted");

    let mut restarted = Harness::empty();
    for (at, command) in &harness.log {
        let _ = restarted.apply_bytes(*at, command);
        restarted = restarted.restart();
    }
    assert!(restarted.rows() == harness.rows());
}

#[test]
fn a_restart_need_not_read_again_the_pins_of_a_version_that_has_many() {
    let mut harness = Harness::founded();
    let mut waits_after = |keys: std::ops::Range<u8>| {
        harness.pin(harness.draw("support@1.0.0", &keys.collect::<Vec<_>>()));
        let meta = Meta::read(&harness.replica.store.snapshot()).unwrap();
        meta.filed_below <= meta.last_serial
    };
    assert_eq!([0..15, 15..16, 16..17].map(&mut waits_after), [true, false, true]);
}

#[test]
fn a_replica_finds_every_run_key_from_a_snapshot_alone() {
    let (mut leader, mut follower) = (Harness::founded(), Harness::empty());
    leader.deploy("sales");
    let keys: Vec<_> = (0..=u8::MAX).collect();
    let pin_all = |harness: &mut Harness| ["support", "sales"].map(|agent| harness.pin(harness.draw(agent, &keys)));
    pin_all(&mut leader);
    let standing = pin_all(&mut leader);
    assert!(standing.iter().flatten().all(|result| matches!(result, PinResult::Existing(_))));
    follower.install(&leader.export()[..]).unwrap();
    assert_eq!(pin_all(&mut follower), standing);
    assert_eq!(pin_all(&mut follower.restart()), standing);
}

#[test]
fn deleting_an_expired_pin_spares_the_pin_that_took_its_run_key() {
    let mut harness = Harness::founded();
    let pin = |harness: &mut Harness| harness.pin(harness.draw("support", &[1])).remove(0);
    let PinResult::New(old) = pin(&mut harness) else { panic!("a new pin") };
    harness.now += LIFETIMES.pin_deadline_ms + LIFETIMES.retention_ms;
    harness.apply(&Command::Tick(LIFETIMES)).unwrap();
    let PinResult::New(new) = pin(&mut harness) else { panic!("the key should be free again") };
    assert!(harness.serials().contains(&old.serial()));
    harness.pass(0);
    assert!(!harness.serials().contains(&old.serial()));
    assert!(matches!(pin(&mut harness), PinResult::Existing(found) if found.run_id == new));
}

/// A harness whose index has a few blocks of run keys on disk and none in memory, with those keys.
fn with_keys_on_disk() -> (Harness, Vec<u8>) {
    let (mut harness, keys) = (Harness::founded(), Vec::from_iter(0..=255));
    harness.pin(harness.draw("support", &keys));
    (harness.restart(), keys)
}

#[test]
fn an_index_of_run_keys_that_is_damaged_while_in_use_is_made_again_and_the_entry_applies_once() {
    let (mut harness, keys) = with_keys_on_disk();
    let (before, folder) = (harness.serials(), harness.folder.path().join("store-1/run-keys/tables"));
    let tables = || std::fs::read_dir(&folder).unwrap().map(|table| table.unwrap().path());
    tables().for_each(|table| std::fs::write(table, "cut").unwrap());

    let mut batch = harness.draw("support", &[]);
    let fresh = pinion_router::PinOrder::new("support".parse().unwrap(), "fresh".parse().unwrap());
    batch.draw(&harness.replica.routes, &harness.caller, None, &[fresh]);
    batch.groups.extend(harness.draw("support", &keys).groups);
    let results = harness.pin(batch);
    assert!(matches!(results[0], PinResult::New(_)));
    assert!(results[1..].iter().all(|result| matches!(result, PinResult::Existing(_))));
    assert_eq!(harness.serials().len(), before.len() + 1);
    assert!(tables().all(|table| std::fs::read(table).unwrap() != b"cut"), "the damage was never met");
}

#[test]
fn an_index_of_run_keys_that_is_ahead_of_the_store_is_made_again() {
    let (harness, keys) = with_keys_on_disk();
    let db = harness.replica.store.db();
    db.hash_index.clear("it is to claim keys that it lacks").unwrap();
    db.hash_index.add_table([], u64::MAX, |_| false).unwrap();
    let mut harness = harness.restart();
    let results = harness.pin(harness.draw("support", &keys));
    assert!(results.iter().all(|result| matches!(result, PinResult::Existing(_))));
}
