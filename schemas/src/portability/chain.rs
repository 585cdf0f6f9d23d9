//! Turns a pack's workflow chain into a workflow. Its parameters become the workflow's variables.

use serde::Deserialize;
use serde_json::{Map, Value, json};

use super::prompt::fill;
use crate::{Error, WorkflowId, json::without_nulls, workflow::Graph};

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Chain {
    pub chain_id: String,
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
    condition: Option<String>,
}

/// The parameter's name, if `value` is exactly one `{{params.NAME}}` placeholder.
fn parameter(value: &Value) -> Option<&str> {
    let name = value.as_str()?.strip_prefix("{{")?.strip_suffix("}}")?.trim().strip_prefix("params.")?;
    (!name.contains('}')).then_some(name)
}

impl Chain {
    /// Replaces each parameter in `value` by its default, and adds its name to `fixed`. Only a parameter that is a
    /// node's whole input can become a variable; anywhere else, Pinion needs the value before a run starts.
    fn with_defaults(&self, value: &Value, fixed: &mut Vec<String>) -> Result<Value, Error> {
        let mut default = |name: &str| {
            fixed.push(name.to_owned());
            self.parameters["properties"][name].get("default").cloned().ok_or_else(|| {
                Error::invalid("parameters", format!("{name:?} is needed before a run, and has no default"))
            })
        };
        Ok(match value {
            _ if parameter(value).is_some() => default(parameter(value).unwrap_or_default())?,
            Value::String(text) => {
                fill(text, |name| name.strip_prefix("params.").map(|name| default(name).map(Into::into)).transpose())?
                    .into()
            }
            Value::Array(items) => {
                items.iter().map(|item| self.with_defaults(item, fixed)).collect::<Result<_, _>>()?
            }
            Value::Object(fields) => Value::Object(
                fields
                    .iter()
                    .map(|(key, field)| Ok((key.clone(), self.with_defaults(field, fixed)?)))
                    .collect::<Result<_, Error>>()?,
            ),
            other => other.clone(),
        })
    }

    pub fn as_workflow(&self, notes: &mut Vec<String>) -> Result<(WorkflowId, Value), Error> {
        let id = self
            .chain_id
            .to_ascii_lowercase()
            .replace('.', "-")
            .parse()
            .map_err(|why| Error::invalid("chainId", why))?;
        let (mut nodes, mut fixed) = (Vec::new(), Vec::new());
        for written in &self.dag.nodes {
            let mut node = json!(written);
            node["config"] = self.with_defaults(written.get("config").unwrap_or(&json!({})), &mut fixed)?;
            for (port, value) in written.get("inputs").and_then(Value::as_object).into_iter().flatten() {
                let is_wired =
                    ["static", "variable", "connection", "expression"].iter().any(|kind| value["type"] == *kind);
                node["inputs"][port] = match parameter(value) {
                    Some(name) => json!({"type": "variable", "variableName": name}),
                    None if is_wired => self.with_defaults(value, &mut fixed)?,
                    None => json!({"type": "static", "value": self.with_defaults(value, &mut fixed)?}),
                };
            }
            nodes.push(node);
        }
        let end = |text: &str| match text.rsplit_once('.').filter(|_| nodes.iter().all(|node| node["id"] != text)) {
            Some((node, port)) => (node.to_owned(), Some(port.to_owned())),
            None => (text.to_owned(), None),
        };
        let edges = self.dag.edges.iter().map(|Edge { from, to, condition }| {
            let ((source, output), (target, input)) = (end(from), end(to));
            let condition = condition.as_ref().map(|text| json!({"type": "expression", "expression": text}));
            without_nulls(json!({"sourceNodeId": source, "sourceOutput": output, "targetNodeId": target, "targetInput": input, "condition": condition}))
        });
        let variables = self.parameters["properties"].as_object().into_iter().flatten().filter_map(|(name, schema)| {
            let kind = schema["type"].as_str().map(|kind| if kind == "integer" { "number" } else { kind })?;
            let required = self.parameters["required"].as_array().is_some_and(|all| all.contains(&json!(name)));
            Some(without_nulls(
                json!({"name": name, "type": kind, "required": required, "defaultValue": schema.get("default")}),
            ))
        });
        let (edges, variables): (Vec<_>, Vec<_>) = (edges.collect(), variables.collect());
        let mut definition = without_nulls(
            json!({"name": self.label, "version": self.version, "description": self.description, "nodes": nodes, "edges": edges, "variables": variables}),
        );
        Graph::accept(&id, &mut definition)?;
        fixed.sort();
        fixed.dedup();
        notes.extend(
            (!fixed.is_empty())
                .then(|| format!("in {id}, the defaults of {fixed:?} are fixed wherever they are not a whole input")),
        );
        Ok((id, definition))
    }
}
