//! Validates what users submit before it enters the Raft log, including any JSON Schemas in it. Those schemas may not
//! fetch remote references, and their patterns use a regex engine that runs in linear time.

mod expansion;
mod patterns;

use std::{
    collections::HashSet,
    sync::{Arc, LazyLock},
};

use aws_lc_rs::digest::{SHA256, digest};
use jsonschema::{PatternOptions, Validator};
use pinion_actors::{Cache, Holder, Shares, off_the_workers, validate_schedule};
use pinion_schemas::{
    AgentName, Error, Version, WorkflowId,
    agent::VersionSpec,
    json::{self, Json},
    limits,
    portability::{self, DesiredSpec, Entry, Part},
    schedule::Schedule,
    workflow::{Gate, Graph, Kind},
};
use serde_json::{Map, Value};

const CACHED_BYTES: usize = 64 << 20;
/// What one pattern may remember to match faster. With less it is only slower.
const PATTERN_CACHE_BYTES: usize = 256 << 10;

static TURNS: LazyLock<Shares> = LazyLock::new(|| Shares::measured(limits::CHECKS));
/// By the digest of the schema.
static VALIDATORS: LazyLock<Cache<Vec<u8>, Arc<Validator>>> = LazyLock::new(|| Cache::new(CACHED_BYTES));

/// Runs a request's checks, which may compile schemas and workflows, on a thread of their own.
pub(crate) async fn in_turn<T>(holder: Holder, check: impl FnOnce() -> Result<T, Error>) -> Result<T, Error> {
    let _turn = TURNS.turn(holder).await?;
    off_the_workers(check)
}

/// Returns the validator, and roughly the memory that it takes.
fn compile(field: &str, schema: &Map<String, Value>) -> Result<(Validator, usize), Error> {
    let patterns = PatternOptions::regex().dfa_size_limit(PATTERN_CACHE_BYTES);
    let (options, schema) = (jsonschema::options().offline().with_pattern_options(patterns), schema.clone().into());
    let build = || {
        expansion::check(&schema)?;
        let bytes = patterns::measure(&schema)? + 2 * json::size_in_memory(&schema);
        Ok((options.build(&schema).map_err(|error| error.to_string())?, bytes))
    };
    build().map_err(|why: String| {
        Error::invalid(field, format!("it is not a usable JSON Schema: {}", why.chars().take(200).collect::<String>()))
    })
}

/// The checks on a version that do not depend on the state.
pub(crate) fn validate_version(agent: &AgentName, published: &VersionSpec) -> Result<(), Error> {
    published.validate(agent)?;
    let schemas = [("inputSchema", &published.input_schema), ("outputSchema", &published.output_schema)];
    schemas
        .into_iter()
        .try_for_each(|(field, schema)| schema.iter().try_for_each(|schema| compile(field, schema).map(drop)))
}

/// Validates a workflow, and fills in the keys that its definition may leave out. Like the next two, it returns the
/// format that the cluster must have.
pub(crate) fn validate_workflow(id: &WorkflowId, definition: &mut Value) -> Result<u32, Error> {
    let graph = Graph::accept(id, definition)?;
    graph.nodes.iter().try_for_each(|node| match &node.kind {
        Kind::Gate(Gate { governance: Some(rules), .. }) => {
            rules.resume_schema.iter().try_for_each(|schema| compile("config.resumeSchema", schema).map(drop))
        }
        _ => Ok(()),
    })?;
    Ok(if graph.needs_format_2() { 2 } else { 1 })
}

pub(crate) fn validate_entry(entry: &mut Entry) -> Result<u32, Error> {
    let mut format = 1;
    let checked = entry.parts.iter_mut().try_for_each(|part| match part {
        Part::Versions(name, versions) => {
            versions.iter().try_for_each(|(published, _)| validate_version(name, published))
        }
        Part::Manifest(manifest) => VersionSpec::new(Version::FIRST).validate(&manifest.agent_id),
        Part::Workflow(id, definition) => validate_workflow(id, definition).map(|needed| format = format.max(needed)),
        Part::Holding(job) if entry.kind == portability::Kind::Schedule => {
            let job = job.as_object().cloned().unwrap_or_default();
            validate_schedule(&Schedule::from_job("", &entry.target_id, job, &mut Vec::new())?, pinion_actors::now())
        }
        _ => Ok(()),
    });
    checked.map(|()| format).map_err(|error| {
        Error { message: format!("the item {:?}: {error}", entry.r#ref), ..error }.with("ref", entry.r#ref.as_str())
    })
}

/// Validates a document for `apply`, and fills in the keys that its workflows may leave out.
pub fn validate_desired(desired: &mut DesiredSpec) -> Result<u32, Error> {
    fn each<T>(key: &str, items: &mut [T], mut check: impl FnMut(&mut T) -> Result<(), Error>) -> Result<(), Error> {
        items
            .iter_mut()
            .enumerate()
            .try_for_each(|(index, item)| check(item).map_err(|error| error.within(&format!("{key}[{index}]"))))
    }
    desired.policy.iter().try_for_each(|policy| policy.validate(true)).map_err(|error| error.within("policy"))?;
    each("agents", &mut desired.agents, |agent| {
        agent.validate()?;
        each("versions", &mut agent.versions, |published| validate_version(&agent.id.name, published))
    })?;
    let mut format = 1;
    each("workflows", &mut desired.workflows, |written| {
        let mut definition = Value::Object(std::mem::take(written));
        let id = definition["id"].as_str().unwrap_or_default().parse().map_err(|why| Error::invalid("id", why))?;
        format = format.max(validate_workflow(&id, &mut definition)?);
        *written = definition.as_object_mut().map(std::mem::take).unwrap_or_default();
        Ok(())
    })?;
    each("evalSuites", &mut desired.eval_suites, |suite| suite.validate())?;
    each("schedules", &mut desired.schedules, |schedule| validate_schedule(schedule, pinion_actors::now()))?;
    let mut seen = HashSet::new();
    let twice = desired.subjects().into_iter().find(|(_, subject)| !seen.insert(subject.clone()));
    twice.map_or(Ok(format), |(place, subject)| Err(Error::invalid(&place, format!("{subject} is given twice"))))
}

/// The path of the rule of `schema` that `value` violates, if any. It quotes nothing of the value, so it is safe to store.
/// The error says why the value cannot be checked.
pub(crate) async fn find_violation(
    holder: Holder,
    field: &str,
    schema: &Map<String, Value>,
    value: &Json,
) -> Result<Option<String>, Error> {
    let _turn = TURNS.take(holder, 1).await;
    off_the_workers(|| {
        let key = digest(&SHA256, &serde_json::to_vec(schema).unwrap_or_default()).as_ref().to_vec();
        let validator =
            VALIDATORS.get_or(key, || compile(field, schema).map(|(made, bytes)| (Arc::new(made), bytes)))?;
        let value = value.parse_within(limits::PARSED_BYTES)?;
        Ok(validator
            .validate(&value)
            .err()
            .map(|error| format!("#{}", error.schema_path()).chars().take(200).collect()))
    })
}
