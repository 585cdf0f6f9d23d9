use std::{collections::BTreeMap, sync::Arc};

use pinion_router::PinResult;
use pinion_schemas::{Principal, RunId, Tenant};
use pinion_store::Space;
use rand::{
    RngExt, SeedableRng,
    rngs::StdRng,
    seq::{IndexedRandom, IteratorRandom},
};

use crate::{
    action::Action,
    machine::{
        Command,
        harness::{Harness, LIFETIMES},
    },
    pin::{Pin, forget_run_keys_of_format_1, tests::check_index},
    rows::{block, tables},
};

const AGENTS: [&str; 2] = ["support", "sales"];

/// By agent and run key: the pin, and when it ends.
type Model = BTreeMap<(&'static str, u8), (RunId, u64)>;

fn ends_at(harness: &Harness, run: RunId) -> u64 {
    Pin::find(&harness.replica.store.snapshot(), &Tenant::DEFAULT, run.serial()).unwrap().unwrap().ends_at(run)
}

fn pin(harness: &mut Harness, model: &mut Model, agent: &'static str, keys: &[u8]) {
    for (key, result) in keys.iter().zip(harness.pin(harness.draw(agent, keys))) {
        match (result, model.get(&(agent, *key)).filter(|(_, end)| *end >= harness.replica.meta().watermark)) {
            (PinResult::Existing(pin), Some((first, _))) => assert_eq!(pin.run_id, *first),
            (PinResult::New(run), None) => drop(model.insert((agent, *key), (run, ends_at(harness, run)))),
            (result, first) => panic!("{result:?} after {first:?}"),
        }
    }
}

fn rows_of_pins(harness: &Harness) -> usize {
    let is_of_pins = |(space, key, _): &(Space, Vec<u8>, _)| match (space, tables::letter_of(key)) {
        (Space::Runs, _) => block::is_pin(u64::from(key[key.len() - 1])),
        (Space::Segments, _)
        | (Space::Indexes, Some(b'p'))
        | (Space::Lookups, Some(b'k'))
        | (Space::Queues, Some(b'n')) => true,
        _ => false,
    };
    harness.rows().into_iter().filter(is_of_pins).count()
}

#[test]
fn pins_stand_until_they_expire_wherever_they_are_kept_and_then_leave_nothing() {
    let (mut harness, mut model, mut random) = (Harness::founded(), Model::new(), StdRng::seed_from_u64(3));
    harness.deploy("sales");
    let (mut most_outliving, mut snapshot) = (0, (0, Vec::new()));
    for turn in 0..400 {
        match turn {
            30 => drop(harness.apply(&Command::RaiseFormat(2)).unwrap()),
            150 => snapshot = (harness.log.len(), harness.export()),
            _ => {}
        }
        let (agent, watermark) = (*AGENTS.choose(&mut random).unwrap(), harness.replica.meta().watermark);
        let kept = model.values_mut().filter(|(_, end)| *end >= watermark);
        let is_young = |(run, _): &&mut (RunId, u64)| run.started_at().0 + 3_000 > harness.now;
        match (random.random_range(0..20), turn > 30) {
            (0..4, _) => harness.pass(random.random_range(0..2_500)),
            (4..7, _) => kept.sample(&mut random, 2).into_iter().for_each(|(run, end)| {
                harness.complete(*run, Some(0.5));
                *end = ends_at(&harness, *run);
            }),
            (7..9, true) => kept.filter(is_young).choose(&mut random).into_iter().for_each(|(run, end)| {
                harness.apply(&Command::Heartbeats(Arc::clone(&harness.caller), vec![(*run, 40_000)])).unwrap();
                *end = ends_at(&harness, *run);
            }),
            // An open one is refused.
            (9, true) => kept
                .choose(&mut random)
                .into_iter()
                .for_each(|(run, _)| drop(harness.request(Action::Erase(vec![*run])))),
            (10, _) => harness = harness.restart(),
            _ => {
                let keys = Vec::from_iter((0..random.random_range(1..20)).map(|_| random.random()));
                pin(&mut harness, &mut model, agent, &keys);
            }
        }
        let routes = harness.replica.routes.find(&Tenant::DEFAULT, &Principal::ADMIN, &agent.parse().unwrap()).unwrap();
        routes.states.keys().for_each(|version| check_index(&harness, &routes.agent, version, &mut random));
        forget_run_keys_of_format_1(&harness.replica).unwrap();
        most_outliving = most_outliving.max(harness.replica.meta().outliving_pins);
    }
    assert!(most_outliving >= 3, "{most_outliving}");

    // Its segments are cut elsewhere, since it counts its entries from the snapshot.
    let mut follower = Harness::empty();
    follower.install(&snapshot.1).unwrap();
    harness.log[snapshot.0..].iter().for_each(|(at, command)| drop(follower.apply_bytes(*at, command)));
    assert_eq!(follower.replica.meta(), harness.replica.meta());
    let rows =
        |harness: &Harness| Vec::from_iter(harness.rows().into_iter().filter(|row| row.1 != tables::applied().bytes));
    assert!(rows(&follower) == rows(&harness));

    assert!(rows_of_pins(&harness) > 0);
    harness.pass(100_000);
    assert_eq!((rows_of_pins(&harness), harness.replica.meta().outliving_pins), (0, 0));
    forget_run_keys_of_format_1(&harness.replica).unwrap();
    assert_eq!(harness.replica.store.db().hash_index.written_below().unwrap(), 0);
}

#[test]
fn pins_that_only_wait_for_the_usual_deadline_are_never_moved() {
    let mut harness = Harness::founded();
    harness.apply(&Command::RaiseFormat(2)).unwrap();
    let mut model = Model::new();
    for step in 0..50 {
        pin(&mut harness, &mut model, "support", &Vec::from_iter(5 * step..5 * step + 5));
        harness.pass(500);
        let oldest = harness.serials().into_iter().find(|serial| block::is_pin(*serial)).unwrap();
        let age = harness.now - RunId::new(oldest, 0).started_at().0;
        assert!(age <= LIFETIMES.pin_deadline_ms + LIFETIMES.retention_ms + 10, "{age}");
        assert_eq!(harness.replica.meta().outliving_pins, 0);
    }
}

#[test]
fn many_long_pins_together_hold_back_the_others_only_for_the_usual_deadline() {
    let (mut harness, mut model) = (Harness::founded(), Model::new());
    harness.apply(&Command::RaiseFormat(2)).unwrap();
    let long = Vec::from_iter(0..100);
    pin(&mut harness, &mut model, "support", &long);
    let beats = model.values().map(|(run, _)| (*run, 1_000_000)).collect();
    harness.apply(&Command::Heartbeats(Arc::clone(&harness.caller), beats)).unwrap();
    model.values_mut().for_each(|(run, end)| *end = ends_at(&harness, *run));
    pin(&mut harness, &mut model, "support", &[200, 201]);

    harness.pass(LIFETIMES.pin_deadline_ms + LIFETIMES.retention_ms * 11 / 10 + 10);
    assert_eq!(harness.serials().into_iter().filter(|serial| block::is_pin(*serial)).count(), 100);
    assert_eq!(harness.replica.meta().outliving_pins, 100);
    pin(&mut harness, &mut model, "support", &long);
}
