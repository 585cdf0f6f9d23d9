//! Nothing that is logged, stored or sent between peers may change its serialised shape unnoticed.
//!
//! The shapes are read from the source, so this does not see inside a hand-written `Serialize`, a function that a serde
//! attribute names, or a type of another project.

mod definition;
mod imports;

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
    path::Path,
};

use self::definition::{Definition, definitions};
use crate::source::{Source, crates};

/// Whatever these crates serialise is taken to be part of the format, so a new command or row needs no listing.
const FORMAT_CRATES: [&str; 5] = ["pinion_raft", "pinion_router", "pinion_store", "pinion_state", "pinion_actors"];

/// What they serialise only for people to read.
const ONLY_SHOWN: [&str; 1] = ["pinion_state::audit::Verified"];

/// The wire types that are stored as rows by themselves, or as the JSON in a holding.
const WIRE_ROWS: [&str; 12] = [
    "pinion_schemas::AgentKey",
    "pinion_schemas::agent::VersionSpec",
    "pinion_schemas::audit::Checkpoint",
    "pinion_schemas::audit::Entry",
    "pinion_schemas::eval::Suite",
    "pinion_schemas::federation::Remote",
    "pinion_schemas::governance::Evidence",
    "pinion_schemas::governance::StageEntry",
    "pinion_schemas::portability::Connection",
    "pinion_schemas::portability::Holding",
    "pinion_schemas::portability::Roster",
    "pinion_schemas::portability::Template",
];

/// The types that a full path may mean. A re-export can hide a type's module, so when none is under the path's own,
/// the search widens. Following too many is harmless.
fn resolve<'a>(all: &'a [Definition], path: &str) -> Vec<&'a Definition> {
    let parts: Vec<_> = path.split("::").map(str::to_owned).collect();
    let (name, module) = parts.split_last().unwrap();
    let named = all.iter().filter(|each| each.name == *name);
    let exact = named.clone().filter(|each| each.module == module).collect();
    let under = |depth| named.clone().filter(|each| each.module.starts_with(&module[..depth])).collect::<Vec<_>>();
    [exact].into_iter().chain((1..=module.len()).rev().map(under)).find(|found| !found.is_empty()).unwrap_or_default()
}

fn reachable<'a>(all: &'a [Definition], wire_rows: &[&str]) -> Vec<&'a Definition> {
    let is_root = |each: &&Definition| {
        each.derives_serde && FORMAT_CRATES.contains(&&*each.module[0]) && !ONLY_SHOWN.contains(&&*each.title())
    };
    let mut waiting: Vec<_> = all.iter().filter(is_root).collect();
    for path in wire_rows {
        let found = resolve(all, path);
        assert!(!found.is_empty(), "{path} is gone; correct WIRE_ROWS");
        waiting.extend(found);
    }
    let mut found = BTreeMap::new();
    while let Some(next) = waiting.pop() {
        if found.insert((next.title(), &next.shape, &next.module), next).is_none() {
            waiting.extend(next.mentions.iter().flat_map(|path| resolve(all, path)));
        }
    }
    found.into_values().collect()
}

fn shapes(types: &[&Definition]) -> String {
    types.iter().map(|each| format!("{}: {}\n", each.title(), each.shape)).collect::<Vec<_>>().join("\n")
}

/// Each shape that is on one side only.
fn differences(before: &str, after: &str) -> Vec<String> {
    let [before, after] = [before, after].map(|text| BTreeSet::from_iter(text.split("\n\n").map(str::trim)));
    let was = before.difference(&after).map(|shape| format!("was {shape}"));
    was.chain(after.difference(&before).map(|shape| format!("now {shape}"))).collect()
}

fn workspace() -> Vec<Definition> {
    let in_crate = |(folder, sources): (String, Vec<Source>)| {
        let name = format!("pinion_{}", folder.rsplit('/').next().unwrap());
        sources.into_iter().flat_map(move |source| definitions(&name, &source))
    };
    crates().into_iter().flat_map(in_crate).collect()
}

#[test]
fn what_is_logged_stored_or_sent_keeps_its_shape() {
    let now = shapes(&reachable(&workspace(), &WIRE_ROWS));
    let golden = Path::new(env!("CARGO_MANIFEST_DIR")).join("../actors/golden/shapes.txt");
    if std::env::var_os("UPDATE_GOLDEN").is_some() {
        fs::write(&golden, &now).unwrap();
    }
    let found = differences(&fs::read_to_string(golden).unwrap(), &now);
    assert!(
        found.is_empty(),
        "{}\n\nThese types are logged, stored or sent between peers, and an older node must still understand them. \
         Gate the change under the unreleased format, as docs/architecture.md says; moving or renaming a type needs no \
         gate. Then rewrite actors/golden/shapes.txt: UPDATE_GOLDEN=1 cargo test --workspace --test system shapes",
        found.join("\n\n")
    );
}

#[test]
fn no_wire_struct_that_can_grow_is_logged_stored_or_sent() {
    let all = workspace();
    // A bundle's parts hold these too, where `state` cannot name a log type. Its `logged/tests.rs` checks their gate.
    let is_gated = |each: &Definition| ["VersionSpec", "EndpointSpec", "Prices"].contains(&&*each.name);
    let found: Vec<_> =
        reachable(&all, &WIRE_ROWS).into_iter().filter(|each| each.can_grow && !is_gated(each)).collect();
    assert!(found.is_empty(), "use a log type from actors/state/src/logged in place of:\n{}", shapes(&found));
}

#[test]
fn a_change_is_noticed_only_if_it_is_serialised() {
    const COMMAND: &str = "use pinion_schemas::{pin::{self, Note as Remark}, eval::Note};
        #[derive(Serialize)] enum Command { Note(Vec<pin::Pin>), Say { remark: Remark, #[serde(skip)] cache: Note } }";
    const PIN: &str = "pub struct Pin { key: Map<u8, u8>, end: End } struct Note(u8);
        spelled! { pub enum End { Done = \"done\", } }";
    let shapes_with = |old: &str, new: &str| {
        let files = [
            ("pinion_state", "a.rs", COMMAND),
            ("pinion_schemas", "pin.rs", PIN),
            ("pinion_schemas", "eval.rs", "struct Note(i8);"),
        ];
        let all = files.map(|(name, path, text)| definitions(name, &Source::new(path, &text.replace(old, new))));
        shapes(&reachable(&Vec::from_iter(all.into_iter().flatten()), &[]))
    };
    let is_noticed = |old, new| !differences(&shapes_with(old, old), &shapes_with(old, new)).is_empty();
    for (old, new) in [
        ("end: End", "end: End, #[serde(default)] more: bool"),
        ("Say {", "Tick, Say {"),
        ("\"done\",", "\"done\", Lost = \"lost\","),
        ("key: Map<u8, u8>, end: End", "end: End, key: Map<u8, u8>"),
        ("pub struct", "#[serde(deny_unknown_fields)] pub struct"),
        ("Note(u8)", "Note(u16)"),
    ] {
        assert!(is_noticed(old, new), "{new}");
    }
    for (old, new) in [("end: End", "/// Why.\npub(crate) end: End"), ("cache:", "memo:"), ("Note(i8)", "Note(i16)")] {
        assert!(!is_noticed(old, new), "{new}");
    }
}
