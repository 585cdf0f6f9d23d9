//! Bounds what the patterns of a user's JSON Schema compile to in all. A few dozen characters can take megabytes, and the
//! validator limits only each pattern by itself.

use std::collections::BTreeSet;

use pinion_schemas::limits;
use regex_automata::meta::{Config, Regex};
use serde_json::Value;

/// The `regex` crate's own limit on one pattern.
const ONE_PATTERN_BYTES: usize = 10 << 20;

/// Compiles each as the validator would, keeps none, and returns their size.
pub(super) fn measure(schema: &Value) -> Result<usize, String> {
    let mut patterns = BTreeSet::new();
    collect(schema, &mut patterns);
    let parts = patterns.into_iter().flat_map(|pattern| {
        jsonschema_regex::split_leading_lookaheads(pattern).unwrap_or_else(|| vec![pattern.to_owned()])
    });
    let mut total = 0;
    for part in parts {
        // The validator says what is wrong with a pattern that does not compile.
        let Ok(pattern) = jsonschema_regex::to_rust_regex(&part) else { continue };
        total += match Regex::builder().configure(Config::new().nfa_size_limit(Some(ONE_PATTERN_BYTES))).build(&pattern)
        {
            Ok(regex) => regex.memory_usage(),
            Err(error) => error.size_limit().unwrap_or(0),
        };
        if total > limits::SCHEMA_PATTERN_BYTES {
            return Err(format!(
                "its patterns compile to over {} MiB; in place of a count such as \\p{{L}}{{1,100}}, use + and maxLength",
                limits::SCHEMA_PATTERN_BYTES >> 20
            ));
        }
    }
    Ok(total)
}

fn collect<'a>(value: &'a Value, patterns: &mut BTreeSet<&'a str>) {
    if let Value::Object(fields) = value {
        patterns.extend(fields.get("pattern").and_then(Value::as_str));
        patterns.extend(value["patternProperties"].as_object().into_iter().flatten().map(|(key, _)| key.as_str()));
        fields.values().for_each(|field| collect(field, patterns));
    }
    value.as_array().into_iter().flatten().for_each(|item| collect(item, patterns));
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn schema(count: usize, pattern: impl Fn(usize) -> String) -> Value {
        json!({"properties": (0..count).map(|n| (format!("p{n}"), json!({"pattern": pattern(n)}))).collect::<Value>()})
    }

    #[test]
    fn only_what_is_really_compiled_counts() {
        let one = measure(&schema(1, |_| r"^\p{L}{1,20}x$".to_owned())).unwrap();
        assert!(one > 200 << 10);
        assert_eq!(measure(&schema(800, |_| r"^\p{L}{1,20}x$".to_owned())), Ok(one));
        assert!(measure(&json!({"patternProperties": {r"^(?=.*a)\p{L}{1,20}x$": {}}})).unwrap() >= one / 2);
        assert!(measure(&schema(800, |n| format!("^[a-z]+-{n}$"))).unwrap() < limits::SCHEMA_PATTERN_BYTES / 4);
    }
}
