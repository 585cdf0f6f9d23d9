//! Turns a pack's workflow chain into a workflow. Its parameters become the workflow's variables.

use std::collections::BTreeSet;

use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::prompt::{fill_parameters, parameter};
use crate::{
    Error, WorkflowId,
    error::quoted,
    json::without_nulls,
    workflow::{CONFIG_INPUT, Graph, Kind},
};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Chain {
    chain_id: String,
    version: Option<String>,
    label: Option<String>,
    description: Option<String>,
    #[serde(default)]
    parameters: Value,
    dag: Dag,
}

#[derive(Deserialize)]
struct Dag {
    nodes: Vec<Map<String, Value>>,
    #[serde(default)]
    edges: Vec<Edge>,
}

#[derive(Deserialize)]
struct Edge {
    from: String,
    to: String,
    condition: Option<Value>,
    #[serde(rename = "triggerRule")]
    rule: Option<Value>,
}

/// The parameters whose defaults are fixed in the workflow, and those that each run must give.
#[derive(Default)]
struct Used {
    fixed: BTreeSet<String>,
    required: BTreeSet<String>,
}

/// `core.identity@1.0.0` names a version of the type, and Pinion has one of each.
fn type_of(node: &Map<String, Value>) -> &str {
    node.get("typeId").and_then(Value::as_str).and_then(|id| id.split('@').next()).unwrap_or_default()
}

/// As a workflow writes it. A chain's paths may leave out that they start at the source's output.
fn condition_of(written: &Value) -> Value {
    let Some(left) = written["left"].as_str() else {
        return written.as_str().map_or(written.clone(), |text| json!({"type": "expression", "expression": text}));
    };
    let is_rooted = matches!(left.split('.').next(), Some("output" | "variables" | "nodes"));
    let left = if is_rooted { left.to_owned() } else { format!("output.{left}") };
    match written["type"].as_str() {
        Some("truthy") => json!({"type": "expression", "expression": left}),
        Some("falsy") => json!({"type": "expression", "expression": format!("!{left}")}),
        _ => {
            let mut condition = written.clone();
            condition["left"] = left.into();
            condition
        }
    }
}

impl Chain {
    pub fn unknown_types(&self) -> BTreeSet<String> {
        let unknown = self.dag.nodes.iter().filter(|node| !Kind::is_known(type_of(node), node.contains_key("agent")));
        unknown.map(|node| quoted(type_of(node))).collect()
    }

    fn default_of(&self, name: &str) -> Option<&Value> {
        self.parameters["properties"][name].get("default")
    }

    /// Any value of the parameter's type, with which a node's configuration can be checked before there is a real one.
    fn sample_of(&self, name: &str) -> Value {
        match self.parameters["properties"][name]["type"].as_str() {
            Some("integer" | "number") => json!(1),
            Some("boolean") => json!(false),
            Some("array") => json!([]),
            Some("object") => json!({}),
            _ => json!(name),
        }
    }

    /// Fills in the parameters of `value`, and returns it with whether it must be filled in again for each run, since
    /// one has no default. Those go into `required`; if there are none, the rest go into `fixed`.
    fn filled(&self, value: &Value, Used { fixed, required }: &mut Used) -> Result<(Value, bool), Error> {
        let mut names = BTreeSet::new();
        let filled = fill_parameters(value, &mut |name| {
            names.insert(name.to_owned());
            Ok(self.default_of(name).cloned().unwrap_or_else(|| self.sample_of(name)).into())
        })?;
        let late: Vec<_> = names.iter().filter(|name| self.default_of(name).is_none()).cloned().collect();
        let is_late = !late.is_empty();
        if is_late {
            required.extend(late)
        } else {
            fixed.extend(names)
        }
        Ok((filled.into_value(), is_late))
    }

    pub fn as_workflow(&self, notes: &mut Vec<String>) -> Result<(WorkflowId, Value), Error> {
        let id = self
            .chain_id
            .to_ascii_lowercase()
            .replace('.', "-")
            .parse()
            .map_err(|why| Error::invalid("chainId", why))?;
        let (mut nodes, mut used) = (Vec::new(), Used::default());
        for written in &self.dag.nodes {
            let (mut node, no_config) = (json!(written), json!({}));
            node["typeId"] = type_of(written).into();
            if !node["inputs"].is_object() && !node["inputs"].is_null() {
                return Err(Error::invalid("inputs", "expected an object"));
            }
            let config = written.get("config").unwrap_or(&no_config);
            let (filled, is_late) = self.filled(config, &mut used)?;
            node["config"] = filled;
            // An agent is not sent its node's configuration.
            if is_late && !written.contains_key("agent") {
                node["inputs"][CONFIG_INPUT] = json!({"type": "template", "template": config});
            }
            for (port, value) in written.get("inputs").and_then(Value::as_object).into_iter().flatten() {
                let is_wired =
                    ["static", "variable", "connection", "expression"].iter().any(|kind| value["type"] == *kind);
                let plain = if value["type"] == "static" { &value["value"] } else { value };
                node["inputs"][port] = match parameter(value) {
                    Some(name) => json!({"type": "variable", "variableName": name}),
                    None => match self.filled(value, &mut used)? {
                        (_, true) if is_wired && value["type"] != "static" => {
                            return Err(Error::invalid(&format!("inputs.{port}"), "a parameter here needs a default"));
                        }
                        (_, true) => json!({"type": "template", "template": plain}),
                        (filled, _) if is_wired => filled,
                        (filled, _) => json!({"type": "static", "value": filled}),
                    },
                };
            }
            nodes.push(node);
        }
        let end = |text: &str| match text.rsplit_once('.').filter(|_| nodes.iter().all(|node| node["id"] != text)) {
            Some((node, port)) => (node.to_owned(), Some(port.to_owned())),
            None => (text.to_owned(), None),
        };
        let edges = self.dag.edges.iter().map(|Edge { from, to, condition, rule }| {
            let ((source, output), (target, input)) = (end(from), end(to));
            let condition = condition.as_ref().map(condition_of);
            without_nulls(json!({"sourceNodeId": source, "sourceOutput": output, "targetNodeId": target, "targetInput": input, "condition": condition, "triggerRule": rule}))
        });
        let variables = self.parameters["properties"].as_object().into_iter().flatten().filter_map(|(name, schema)| {
            let kind = schema["type"].as_str().map(|kind| if kind == "integer" { "number" } else { kind })?;
            let required = self.parameters["required"].as_array().is_some_and(|all| all.contains(&json!(name)))
                || used.required.contains(name);
            Some(without_nulls(
                json!({"name": name, "type": kind, "required": required, "defaultValue": schema.get("default")}),
            ))
        });
        let (edges, variables): (Vec<_>, Vec<_>) = (edges.collect(), variables.collect());
        let mut definition = without_nulls(
            json!({"name": self.label, "version": self.version, "description": self.description, "nodes": nodes, "edges": edges, "variables": variables}),
        );
        Graph::accept(&id, &mut definition)?;
        let fixed = Vec::from_iter(used.fixed);
        notes.extend(
            (!fixed.is_empty())
                .then(|| format!("in {id}, the defaults of {fixed:?} are fixed wherever they are not a whole input")),
        );
        Ok((id, definition))
    }
}
