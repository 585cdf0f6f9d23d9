//! How a version's schemas differ from an earlier version's.

use serde_json::{Map, Value};

use crate::{
    publish::{Publish, VersionSpec},
    spelled::spelled,
};

spelled! {
    /// From the mildest to the worst.
    pub enum Compatibility {
        /// Nothing changes but for new optional fields.
        Additive = "additive",
        /// Every caller still works: more is accepted, less is promised optionally, or a default fills a gap.
        Tolerant = "tolerant",
        /// A bound, pattern or list of values has moved against callers.
        Constrained = "constrained",
        /// A schema is missing, or differs in a keyword that cannot be compared.
        Unresolved = "unresolved",
        /// A type or a required field has moved against callers.
        Breaking = "breaking",
    }
}

use Compatibility::*;

const ANNOTATIONS: [&str; 8] =
    ["title", "description", "default", "examples", "deprecated", "$comment", "$schema", "$id"];
const FLOORS: [&str; 5] = ["minimum", "exclusiveMinimum", "minLength", "minItems", "minProperties"];
const CEILINGS: [&str; 5] = ["maximum", "exclusiveMaximum", "maxLength", "maxItems", "maxProperties"];

impl Compatibility {
    pub fn between(old: &Publish, new: &Publish) -> Self {
        Self::of_change(&old.clone().into(), &new.clone().into())
    }

    #[doc(hidden)]
    pub fn of_change(old: &VersionSpec, new: &VersionSpec) -> Self {
        // The new version must take every old input, and old callers must take every new output.
        let sides = [(&old.input_schema, &new.input_schema, true), (&new.output_schema, &old.output_schema, false)];
        let classes = sides.into_iter().filter_map(|side| match side {
            (Some(sent), Some(taken), is_input) => Some(fit(sent, taken, is_input)),
            (None, None, _) => None,
            _ => Some(Unresolved),
        });
        classes.max().unwrap_or(Unresolved)
    }
}

/// How well values that match the schema `sent` will match the schema `taken`.
fn fit(sent: &Map<String, Value>, taken: &Map<String, Value>, is_input: bool) -> Compatibility {
    let differing = sent.keys().chain(taken.keys()).filter(|key| sent.get(*key) != taken.get(*key));
    let keywords: std::collections::BTreeSet<_> = differing.map(String::as_str).collect();
    let class = |keyword: &str| {
        let (ours, theirs) = (sent.get(keyword), taken.get(keyword));
        let unless = |fits: bool, otherwise| if fits { Tolerant } else { otherwise };
        let numbers = ours.and_then(Value::as_f64).zip(theirs.and_then(Value::as_f64));
        match keyword {
            _ if ANNOTATIONS.contains(&keyword) => Additive,
            "properties" => properties(sent, taken, is_input),
            "required" => required(sent, taken, is_input),
            "items" => nested(ours, theirs, is_input),
            "additionalProperties" => nested(ours, theirs, is_input).max(Tolerant),
            "type" => {
                let takes = |kind: &&Value| {
                    listed(theirs).iter().any(|other| other == kind || (*kind == "integer" && *other == "number"))
                };
                unless(theirs.is_none() || (ours.is_some() && listed(ours).iter().all(takes)), Breaking)
            }
            "enum" => unless(
                theirs.is_none() || (ours.is_some() && listed(ours).iter().all(|value| listed(theirs).contains(value))),
                Constrained,
            ),
            "const" | "pattern" | "format" | "multipleOf" | "uniqueItems" => unless(theirs.is_none(), Constrained),
            _ if FLOORS.contains(&keyword) => {
                unless(theirs.is_none() || numbers.is_some_and(|(ours, theirs)| ours >= theirs), Constrained)
            }
            _ if CEILINGS.contains(&keyword) => {
                unless(theirs.is_none() || numbers.is_some_and(|(ours, theirs)| ours <= theirs), Constrained)
            }
            _ => Unresolved,
        }
    };
    keywords.into_iter().map(class).max().unwrap_or(Additive)
}

fn listed(value: Option<&Value>) -> Vec<&Value> {
    value.map(|value| value.as_array().map_or(vec![value], |all| all.iter().collect())).unwrap_or_default()
}

fn nested(sent: Option<&Value>, taken: Option<&Value>, is_input: bool) -> Compatibility {
    let anything = Map::new();
    match (sent.unwrap_or(&Value::Bool(true)), taken.unwrap_or(&Value::Bool(true))) {
        (sent, taken) if sent == taken => Additive,
        (Value::Bool(false), _) => Tolerant,
        (_, Value::Bool(false)) => Breaking,
        (Value::Array(_), _) | (_, Value::Array(_)) => Unresolved,
        (sent, taken) => fit(sent.as_object().unwrap_or(&anything), taken.as_object().unwrap_or(&anything), is_input),
    }
}

fn property<'a>(schema: &'a Map<String, Value>, name: &str) -> Option<&'a Value> {
    schema.get("properties")?.get(name)
}

fn properties(sent: &Map<String, Value>, taken: &Map<String, Value>, is_input: bool) -> Compatibility {
    let names =
        [sent, taken].into_iter().filter_map(|schema| schema.get("properties")?.as_object()).flat_map(Map::keys);
    let class = |name: &String| match (property(sent, name), property(taken, name)) {
        (ours @ Some(_), theirs @ Some(_)) => nested(ours, theirs, is_input),
        (Some(_), None) if taken.get("additionalProperties") == Some(&Value::Bool(false)) => Breaking,
        // The field is in the old version alone.
        (ours, _) if ours.is_some() == is_input => Tolerant,
        _ => Additive,
    };
    names.map(class).max().unwrap_or(Additive)
}

fn required(sent: &Map<String, Value>, taken: &Map<String, Value>, is_input: bool) -> Compatibility {
    let (promised, needed) = (listed(sent.get("required")), listed(taken.get("required")));
    let has_default = |name: &Value| {
        property(taken, name.as_str().unwrap_or_default()).is_some_and(|field| field.get("default").is_some())
    };
    let missing = needed.iter().filter(|name| !promised.contains(name));
    let relaxed = is_input && promised.iter().any(|name| !needed.contains(name));
    let classes = missing.map(|name| if is_input && has_default(name) { Tolerant } else { Breaking });
    classes.chain(relaxed.then_some(Tolerant)).max().unwrap_or(Additive)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn version(input: &Value, output: &Value) -> Publish {
        serde_json::from_value(json!({"version": "1.0.0", "inputSchema": input, "outputSchema": output})).unwrap()
    }

    #[test]
    fn each_change_has_its_class_as_an_input_and_as_an_output() {
        let field = |schema: Value| json!({"properties": {"a": schema}});
        let text = json!({"type": "string"});
        for (old, new, as_input, as_output) in [
            (field(text.clone()), field(json!({"type": "string", "description": "new"})), Additive, Additive),
            (json!({}), field(text.clone()), Additive, Additive),
            (field(text.clone()), json!({}), Tolerant, Tolerant),
            (field(json!({"type": "integer"})), field(json!({"type": "number"})), Tolerant, Breaking),
            (field(text.clone()), field(json!({"type": "number"})), Breaking, Breaking),
            (json!({}), json!({"required": ["a"]}), Breaking, Additive),
            (json!({"required": ["a"]}), json!({}), Tolerant, Breaking),
            (json!({}), json!({"required": ["a"], "properties": {"a": {"default": 1}}}), Tolerant, Additive),
            (field(json!({"maxLength": 9})), field(json!({"maxLength": 5})), Constrained, Tolerant),
            (json!({"items": {"enum": [1]}}), json!({"items": {"enum": [1, 2]}}), Tolerant, Constrained),
            (json!({}), json!({"additionalProperties": false}), Breaking, Tolerant),
            (json!({"oneOf": [text]}), json!({"oneOf": [{}]}), Unresolved, Unresolved),
            (json!(null), json!({}), Unresolved, Unresolved),
            (json!(null), json!(null), Unresolved, Unresolved),
        ] {
            let none = Value::Null;
            assert_eq!(
                Compatibility::between(&version(&old, &none), &version(&new, &none)),
                as_input,
                "in: {old} {new}"
            );
            assert_eq!(
                Compatibility::between(&version(&none, &old), &version(&none, &new)),
                as_output,
                "out: {old} {new}"
            );
        }
    }
}
