//! A workflow as it is written. Keys that only an editor uses are allowed and have no effect.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize, de::IgnoredAny};
use serde_json::{Map, Value, json};

use super::{Expression, Pattern, expression::Operator};
use crate::{
    AgentId, Channel, Principal, Reference, Selector, Timestamp, Version, WorkflowId, limits, spelled::spelled,
};

/// Declares a struct that refuses unknown keys, but accepts and discards those listed after `ignoring`.
macro_rules! closed {
    (struct $name:ident { $($(#[$attribute:meta])* $field:ident: $kind:ty,)* } ignoring $($ignored:ident),*) => {
        #[derive(Deserialize)]
        #[serde(rename_all = "camelCase", deny_unknown_fields)]
        pub(super) struct $name {
            $($(#[$attribute])* pub $field: $kind,)*
            $(#[allow(dead_code)] #[serde(default)] $ignored: IgnoredAny,)*
        }
    };
}

closed!(struct Definition {
    name: String,
    version: String,
    nodes: Vec<Value>,
    edges: Vec<EdgeDefinition>,
    triggers: Vec<Trigger>,
    variables: Vec<Variable>,
    settings: Settings,
} ignoring id, description, r#type, is_active, status, tenant_id, scope_id, slug, groups, channels, configurable_schema,
    defaults, metadata, accepts_inherited_artifacts, created_at, updated_at);

closed!(struct NodeDefinition {
    id: String,
    type_id: String,
    config: Value,
    inputs: BTreeMap<String, Port>,
    agent: Option<AgentRef>,
    #[serde(default)]
    disabled: bool,
    #[serde(default)]
    settings: Settings,
    #[serde(default)]
    output_sensitivity: BTreeMap<String, bool>,
} ignoring name, position, credentials_ref, output_role, notes, group_id, envelope_contract, artifact_type, card_type);

closed!(struct EdgeDefinition {
    id: String,
    source_node_id: String,
    target_node_id: String,
    source_output: Option<String>,
    target_input: Option<String>,
    condition: Option<Condition>,
    trigger_rule: Option<Rule>,
} ignoring label);

closed!(struct Trigger {
    id: String,
    r#type: String,
    enabled: Option<bool>,
} ignoring name, description, config, node_id, event_type);

closed!(struct AgentRef {
    agent_id: AgentId,
    version: Option<Version>,
    channel: Option<Channel>,
} ignoring name, model_class, memory_ref, source_manifest_id);

impl AgentRef {
    pub fn reference(self) -> Result<Reference, &'static str> {
        let selector = match (self.version, self.channel) {
            (Some(_), Some(_)) => return Err("give a version or a channel, not both"),
            (Some(version), None) => Selector::Exact(version),
            (None, Some(channel)) => Selector::Channel(channel),
            (None, None) => Selector::Default,
        };
        Ok(Reference { agent: self.agent_id, selector })
    }
}

#[derive(Default, Deserialize)]
#[serde(rename_all = "camelCase")]
pub(super) struct Settings {
    /// Milliseconds; 0 means none.
    #[serde(alias = "timeoutMs")]
    pub timeout: Option<u64>,
    pub max_retries: Option<u32>,
    pub retry_delay_ms: Option<u64>,
    pub max_loopback_iterations: Option<u32>,
}

#[derive(Deserialize)]
#[serde(tag = "type", rename_all = "camelCase", rename_all_fields = "camelCase", deny_unknown_fields)]
pub(super) enum Port {
    Static {
        value: Value,
    },
    Variable {
        variable_name: String,
        #[serde(default)]
        optional: bool,
    },
    Connection {
        node_id: String,
        output_key: String,
        #[serde(default)]
        optional: bool,
    },
    Expression {
        expression: String,
    },
    Template {
        template: Value,
    },
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields)]
pub(super) struct Condition {
    r#type: Option<ConditionKind>,
    left: Option<String>,
    #[serde(default)]
    right: Value,
    expression: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
enum ConditionKind {
    Expression,
    Equals,
    NotEquals,
    Contains,
    Regex,
}

impl Condition {
    pub fn compile(self) -> Result<Expression, String> {
        let left = || {
            self.left
                .as_deref()
                .ok_or("left is missing; give a path such as \"output.approved\"")?
                .parse()
                .map(Box::new)
        };
        let operator = match self.r#type {
            None | Some(ConditionKind::Expression) => {
                return self.expression.ok_or("give an expression, or a type with left and right")?.parse();
            }
            Some(ConditionKind::Regex) => {
                let pattern = self.right.as_str().filter(|pattern| pattern.len() <= limits::EXPRESSION_BYTES);
                let pattern =
                    pattern.ok_or(format!("right must be a pattern of at most {} bytes", limits::EXPRESSION_BYTES))?;
                return Ok(Expression::Matches(left()?, Pattern::new(pattern).map_err(|why| format!("right: {why}"))?));
            }
            Some(ConditionKind::Equals) => Operator::Equal,
            Some(ConditionKind::NotEquals) => Operator::NotEqual,
            Some(ConditionKind::Contains) => Operator::Contains,
        };
        Ok(Expression::Binary(operator, left()?, Box::new(Expression::Literal(self.right.into()))))
    }
}

spelled! {
    /// When a node runs, given how its incoming edges have settled.
    pub enum Rule {
        AllSuccess = "all_success",
        AnySuccess = "any_success",
        AllComplete = "all_complete",
        NoneFailed = "none_failed",
        AnyFailed = "any_failed",
    }
}

spelled! {
    pub enum VariableType {
        String = "string",
        Number = "number",
        Boolean = "boolean",
        Object = "object",
        Array = "array",
    }
}

#[derive(Debug, Clone, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Variable {
    pub name: String,
    pub r#type: VariableType,
    #[serde(default)]
    pub required: bool,
    #[serde(default)]
    pub default_value: Value,
    #[serde(default)]
    pub sensitive: bool,
    pub description: Option<String>,
}

impl Variable {
    /// It looks only at the kind of `value`.
    pub fn accepts(&self, value: &Value) -> bool {
        match self.r#type {
            VariableType::String => value.is_string(),
            VariableType::Number => value.is_number(),
            VariableType::Boolean => value.is_boolean(),
            VariableType::Object => value.is_object(),
            VariableType::Array => value.is_array(),
        }
    }
}

/// Adds the keys that OpenWOP requires and a person writing by hand has no use for.
pub(super) fn fill_in(definition: &mut Map<String, Value>, id: &WorkflowId) {
    fn default(object: &mut Map<String, Value>, defaults: Value) {
        for (key, value) in defaults.as_object().into_iter().flatten() {
            object.entry(key).or_insert_with(|| value.clone());
        }
    }
    fn objects<'a>(
        definition: &'a mut Map<String, Value>,
        key: &str,
    ) -> impl Iterator<Item = &'a mut Map<String, Value>> + use<'a> {
        definition.get_mut(key).and_then(Value::as_array_mut).into_iter().flatten().filter_map(Value::as_object_mut)
    }

    let empty = json!({"id": id, "name": id, "version": "1", "edges": [], "triggers": [], "variables": [], "metadata": {}, "settings": {}});
    default(definition, empty);
    for node in objects(definition, "nodes") {
        let name = node.get("id").cloned();
        default(node, json!({"name": name, "position": {"x": 0, "y": 0}, "config": {}, "inputs": {}}));
    }
    for (index, edge) in objects(definition, "edges").enumerate() {
        default(edge, json!({"id": format!("edge-{}", index + 1)}));
    }
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct WorkflowSummary {
    pub workflow_id: WorkflowId,
    pub name: String,
    pub version: String,
    pub node_count: usize,
    /// The namespace in which its references to agents resolve.
    pub owner: Principal,
    pub updated_at: Timestamp,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
pub struct WorkflowList {
    pub workflows: Vec<WorkflowSummary>,
}
