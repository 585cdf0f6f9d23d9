use proptest::prelude::*;
use serde_json::{Value, json};

use super::*;

fn text(text: &str) -> Json {
    Json::read(text.to_owned().into()).unwrap()
}

fn any_value() -> impl Strategy<Value = Value> {
    let scalar = prop_oneof![
        Just(Value::Null),
        any::<bool>().prop_map(Value::from),
        any::<i64>().prop_map(Value::from),
        any::<f64>().prop_map(Value::from),
        "[a-c\"\\\\{\\[,é\n]{0,4}".prop_map(Value::from),
    ];
    scalar.prop_recursive(4, 24, 4, |inner| {
        let fields = prop::collection::btree_map("[a-c0\"é]{0,1}", inner.clone(), 0..4);
        prop_oneof![prop::collection::vec(inner, 0..4).prop_map(Value::from), fields.prop_map(Value::from_iter)]
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: proptest::test_runner::RngSeed::Fixed(1), failure_persistence: None, ..Default::default() })]

    #[test]
    fn text_behaves_as_the_value_that_it_stands_for(value in any_value(), path in prop::collection::vec("[a-c0-1\"]", 0..3)) {
        let (as_text, parsed) = (text(&format!(" {value:#}\n")), Json::from(value.clone()));
        let same = |act: &dyn Fn(&Json) -> Option<Json>| act(&as_text).map(Json::into_value) == act(&parsed).map(Json::into_value);
        prop_assert!(same(&|json| json.at(&path, &|_| true, Value::clone)));
        prop_assert!(same(&|json| json.get("a")));
        prop_assert!(same(&|json| Some(json.clone().with("b", json!([1])))));
        prop_assert!(same(&|json| Some(Json::array(vec![json.clone(), Json::NULL]))));
        prop_assert_eq!((as_text.kind(), as_text.as_str(), as_text.is_truthy()), (parsed.kind(), parsed.as_str(), parsed.is_truthy()));
        prop_assert_eq!(as_text.canonical(), value.to_string().into_bytes());
    }
}

#[test]
fn what_is_not_touched_stays_as_it_was_written() {
    let sent = text("\u{feff} {\"z\": 25000000000000000007, \"a\": [1.50, \"\\u00e9\"]}\n");
    let wrapped = Json::of([("first", json!(1).into()), ("data", sent.with("new", "x"))]);
    let wanted = r#"{"first":1,"data":{"z":25000000000000000007,"a":[1.50, "\u00e9"],"new":"x"}}"#;
    assert_eq!([wrapped.to_string(), serde_json::to_string(&wrapped).unwrap()], [wanted; 2]);
    assert_ne!(text("25000000000000000007").canonical(), text("25000000000000000008").canonical());
    assert!(Json::read("{} {}".into()).is_err());
}

#[test]
fn json_that_cannot_be_parsed_is_kept_and_read_as_the_nearest_that_can() {
    let sent = r#"{"a":1,"\ud83d":["x\udc00\ud83d\ude00\\ud83d",-1e999,"1e999"],"a":2}"#;
    let (kept, nearest) = (text(sent), json!({"a": 2, "\u{fffd}": ["x\u{fffd}😀\\ud83d", -1e308, "1e999"]}));
    assert_eq!((kept.to_string(), kept.field("a").into_value()), (sent.to_owned(), json!(2)));
    assert_eq!(
        [json!(kept), kept.clone().into_value(), Json::from(kept.fields()).into_value()],
        [0; 3].map(|_| nearest.clone())
    );
    assert_ne!(text(r#""\ud83d""#).canonical(), text(r#""\ud83e""#).canonical());
    assert!(kept.check_envelope(&[]).unwrap_err().message.contains("\"a\" is repeated"));
    let wrapped = Json::of([("inner", kept)]);
    assert!(wrapped.check_envelope(&[]).is_ok() && wrapped.check_envelope(&["inner"]).is_err());
}

#[test]
fn depth_and_parsed_size_are_found_without_parsing() {
    let nested = text(r#"[[{"a": "[[[\"{"}]]"#);
    assert_eq!([2, 3].map(|levels| nested.measure(&mut 100, levels)), [Err(Excess::Depth), Ok(())]);
    assert_eq!(nested.measure(&mut 5, 3), Err(Excess::Bytes));
    let rows = json!(vec![json!({"a": 1}); 1_000]);
    let (estimate, real) = (parsed_size(rows.to_string().as_bytes()), size_in_memory(&rows));
    assert!(estimate.abs_diff(real) < real / 10, "{estimate} {real}");
    assert!(text(&rows.to_string()).parse_within(real / 2).unwrap_err().message.contains("too many values"));
}
