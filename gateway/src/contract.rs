//! Users' JSON Schemas. None may fetch anything, and none can make a pattern run without bound.

use std::sync::{Arc, LazyLock};

use dashmap::DashMap;
use jsonschema::{PatternOptions, Validator};
use pinion_actors::CalledAgent;
use pinion_schemas::{
    AgentKey, AgentName, Error, Version, WorkflowId,
    agent::Publish,
    workflow::{Gate, Graph, Kind},
};
use serde_json::{Map, Value};

const CACHED: usize = 1_000;

pub(crate) fn compile(field: &str, schema: &Map<String, Value>) -> Result<Validator, Error> {
    let options = jsonschema::options().offline().with_pattern_options(PatternOptions::regex());
    options.build(&schema.clone().into()).map_err(|error| {
        Error::invalid(
            field,
            format!("it is not a usable JSON Schema: {}", error.to_string().chars().take(200).collect::<String>()),
        )
    })
}

/// All that can be checked of a version before it is logged.
pub fn validate_version(agent: &AgentName, published: &Publish) -> Result<(), Error> {
    published.validate(agent)?;
    let schemas = [("inputSchema", &published.input_schema), ("outputSchema", &published.output_schema)];
    schemas
        .into_iter()
        .try_for_each(|(field, schema)| schema.iter().try_for_each(|schema| compile(field, schema).map(drop)))
}

/// Also completes the definition with the keys that may be left out.
pub fn validate_workflow(id: &WorkflowId, definition: &mut Value) -> Result<(), Error> {
    Graph::accept(id, definition)?.nodes.iter().try_for_each(|node| match &node.kind {
        Kind::Gate(Gate { governance: Some(rules), .. }) => {
            rules.resume_schema.iter().try_for_each(|schema| compile("config.resumeSchema", schema).map(drop))
        }
        _ => Ok(()),
    })
}

/// The place in the schema that `value` breaks, which holds nothing of the value.
pub(crate) fn broken_place(validator: &Validator, value: &Value) -> Option<String> {
    validator.validate(value).err().map(|error| format!("#{}", error.schema_path()).chars().take(200).collect())
}

pub(crate) fn check_output(agent: &CalledAgent, output: &Value) -> Option<String> {
    static VALIDATORS: LazyLock<DashMap<(AgentKey, Version), Arc<Validator>>> = LazyLock::new(DashMap::new);
    let schema = agent.published.output_schema.as_ref().filter(|_| agent.checks_output)?;
    if VALIDATORS.len() > CACHED {
        VALIDATORS.clear();
    }
    let entry = VALIDATORS.entry((agent.key.clone(), agent.published.version.clone()));
    let validator = Arc::clone(&*entry.or_try_insert_with(|| compile("outputSchema", schema).map(Arc::new)).ok()?);
    broken_place(&validator, output)
}
