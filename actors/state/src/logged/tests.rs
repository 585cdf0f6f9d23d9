use std::{collections::BTreeSet, fmt::Debug};

use data_encoding::HEXLOWER;
use pinion_schemas::{
    agent::{Endpoint, EndpointSpec, Prices, Publish, VersionSpec},
    pin,
};
use pinion_store::{decode, encode, encode_compact};
use schemars::{JsonSchema, schema_for};
use serde::de::DeserializeOwned;
use serde_json::{Value, from_value, json};

use super::{Desired, LogType, NeedsFormat, Outcome, Plan, Policy};

/// Values of the wire types, each with the bytes that the release of format 1 made of it. It never changes.
const FORMAT_1: &str = include_str!("../../../golden/format-1-log-types.json");

/// The value of this name, and its bytes.
fn released(name: &str) -> (Value, Vec<u8>) {
    let case = &serde_json::from_str::<Value>(FORMAT_1).unwrap()[name];
    (case["value"].clone(), HEXLOWER.decode(case["bytes"].as_str().unwrap().as_bytes()).unwrap())
}

fn assert_encodes_as_released<T: LogType<Wire: DeserializeOwned + PartialEq + Debug>>(kind: &str) {
    for name in [format!("full {kind}"), format!("least {kind}")] {
        let (value, bytes) = released(&name);
        let wire = from_value(value).unwrap();
        assert_eq!(encode(&T::from_wire(&wire)).unwrap(), bytes, "{name}");
        assert_eq!(decode::<T>(&bytes).unwrap().into_wire(), wire, "{name}");
    }
}

#[test]
fn log_types_have_the_bytes_of_format_1() {
    assert_encodes_as_released::<Policy>("policy");
    assert_encodes_as_released::<Plan>("plan");
    assert_encodes_as_released::<Desired>("desired");
}

#[test]
fn an_outcome_has_the_bytes_of_format_1() {
    for name in ["full outcome", "least outcome"] {
        let (value, bytes) = released(name);
        let outcome = Outcome::from(from_value::<pin::OutcomeSpec>(value).unwrap());
        assert_eq!(encode_compact(&[], &outcome, 0).unwrap(), bytes, "{name}");
        assert_eq!(decode::<Outcome>(&bytes).unwrap(), outcome, "{name}");
    }
}

/// `later` sets each field that the wire type has gained since format 1, to something other than its default.
fn assert_carries_every_field<T: LogType<Wire: DeserializeOwned + JsonSchema + PartialEq + Debug>>(
    kind: &str,
    later: &[(&str, Value)],
) {
    let fields = |object: &Value| BTreeSet::from_iter(object.as_object().unwrap().keys().cloned());
    let (mut value, _) = released(&format!("full {kind}"));
    later.iter().for_each(|(field, set)| value[field] = set.clone());
    assert_eq!(
        fields(&value),
        fields(&json!(schema_for!(T::Wire))["properties"]),
        "the wire's {kind} has a new field: carry it in the log type, and give it a value in this test"
    );
    let wire = from_value(value).unwrap();
    let read: T = decode(&encode(&T::from_wire(&wire)).unwrap()).unwrap();
    assert_eq!(read.into_wire(), wire, "the log drops a field of the {kind}");
}

/// These wire types are `#[non_exhaustive]`, so the compiler cannot tell that a conversion misses a field.
#[test]
fn log_types_carry_every_field_of_their_wire_types() {
    let later = [
        ("sessionIdleMs", json!(5)),
        ("keepErrorText", json!(true)),
        ("keepPayloadsMs", json!(5)),
        ("forbidSelfApproval", json!(true)),
    ];
    assert_carries_every_field::<Policy>("policy", &later);
    let later = [
        ("fallback", json!(true)),
        ("steps", json!([{"percent": 5, "shadow": true, "advanceAfterMs": 9}, {"percent": 5, "cohort": "staff"}])),
        ("metrics", json!([{"name": "cost", "maxRatio": 2.0}, {"name": "score", "maxDrop": 0.5, "deadlineMs": 9}])),
        ("grader", json!({"agent": "critic@beta", "samplePercent": 5, "maxDrop": 0.5})),
        ("mode", json!("advise")),
    ];
    assert_carries_every_field::<Plan>("plan", &later);
    for (field, value) in later {
        let plan: <Plan as LogType>::Wire = from_value(json!({"version": "1.0.0", field: value})).unwrap();
        assert_eq!(plan.format(), 2, "{field}");
    }
    assert_carries_every_field::<Desired>("desired", &[]);
}

/// A version is logged as it is on the wire, so each field that format 1 lacks must be refused or need a later format.
#[test]
fn no_later_field_of_a_version_reaches_a_log_of_format_1() {
    fn fields<T: JsonSchema>() -> BTreeSet<String> {
        json!(schema_for!(T))["properties"].as_object().unwrap().keys().cloned().collect()
    }
    let prices = json!({"input": 1, "output": 1});
    let later = json!({"set": {}, "systemPrompt": "a", "prices": prices, "allow": [], "path": "/", "usage": false});
    let later = later.as_object().unwrap();
    let advice = "gate the new field in `NeedsFormat`, and give it a value in this test";
    assert_eq!(&fields::<VersionSpec>() - &fields::<Publish>(), ["config".to_owned()].into(), "{advice}");
    assert_eq!(from_value::<VersionSpec>(json!({"version": "1.0.0", "config": {}})).unwrap().format(), 2);
    assert_eq!(&fields::<EndpointSpec>() - &fields::<Endpoint>(), later.keys().cloned().collect(), "{advice}");
    assert_eq!(fields::<Prices>(), prices.as_object().unwrap().keys().cloned().collect(), "{advice}");
    for (field, value) in later {
        for (protocol, expected) in [("http", None), ("mcp", None), ("a2a", None), ("proxy", Some(2))] {
            let endpoint = json!({"url": "http://agent", "protocol": protocol, field: value});
            let version: VersionSpec = from_value(json!({"version": "1.0.0", "endpoint": endpoint})).unwrap();
            let format = version.validate(&"support".parse().unwrap()).ok().map(|()| version.format());
            assert_eq!(format, expected, "{field} with {protocol}");
        }
    }
}
