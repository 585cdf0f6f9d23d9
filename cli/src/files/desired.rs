//! Reads the desired state for `pinion apply` from files and folders.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use pinion_gateway::validate_desired;
use pinion_schemas::{Code, Error, portability::DesiredSpec};
use serde_json::{Value, json};

use super::{Document, respell_workflow, spelling::widen};

const FOLDER_DEPTH: usize = 16;

pub fn desired_schema() -> Value {
    let mut schema = schemars::schema_for!(DesiredSpec).to_value();
    widen(&mut schema);
    let required = schema.pointer_mut("/$defs/Manifest/required").and_then(Value::as_array_mut);
    required.into_iter().for_each(|keys| keys.retain(|key| key != "agentId"));
    schema["title"] = "A file for pinion apply".into();
    schema
}

/// Collects the YAML, JSON and TOML files under `path`, skipping hidden files and `*.schema.json`.
fn files_under(path: &Path, depth: usize, found: &mut Vec<PathBuf>) -> Result<()> {
    ensure!(depth < FOLDER_DEPTH, "{} is over {FOLDER_DEPTH} folders deep; is there a loop of links?", path.display());
    let entries = std::fs::read_dir(path)
        .and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect::<std::io::Result<Vec<_>>>());
    let mut entries = entries.with_context(|| format!("cannot read {}", path.display()))?;
    entries.sort();
    for entry in entries {
        let name = entry.file_name().unwrap_or_default().to_string_lossy().to_ascii_lowercase();
        match [".yaml", ".yml", ".json", ".toml"].iter().any(|format| name.ends_with(format)) {
            _ if name.starts_with('.') || name.ends_with(".schema.json") => {}
            _ if entry.is_dir() => files_under(&entry, depth + 1, found)?,
            is_ours => found.extend(is_ours.then_some(entry)),
        }
    }
    Ok(())
}

fn items_of<'a>(value: &'a mut Value, key: &str) -> impl Iterator<Item = (usize, &'a mut Value)> + use<'a> {
    value.get_mut(key).and_then(Value::as_array_mut).into_iter().flatten().enumerate()
}

/// Fills in each endpoint's variables, and each manifest's `agentId`.
fn complete_versions(file: &mut Value) -> Result<(), Error> {
    for (at, agent) in items_of(file, "agents") {
        let name = agent["id"].as_str().and_then(|id| id.rsplit(':').next()).map(str::to_owned);
        for (index, version) in items_of(agent, "versions") {
            if let Some((manifest, name)) = version.get_mut("manifest").zip(name.as_ref()) {
                name_manifest(manifest, name);
            }
            if let Some(Value::String(url)) = version.pointer_mut("/endpoint/url") {
                let field = format!("agents[{at}].versions[{index}].endpoint.url");
                *url = substituted(url, |name| std::env::var(name).ok()).map_err(|why| Error::invalid(&field, why))?;
            }
        }
    }
    Ok(())
}

pub fn name_manifest(manifest: &mut Value, agent: &str) {
    manifest.as_object_mut().into_iter().for_each(|fields| _ = fields.entry("agentId").or_insert(agent.into()));
}

/// Replaces `${NAME}` and `${NAME:-default}`. An empty variable counts as unset.
fn substituted(text: &str, variable: impl Fn(&str) -> Option<String>) -> Result<String, String> {
    let (mut done, mut rest) = (String::new(), text);
    while let Some((before, after)) = rest.split_once("${") {
        let (inside, after) = after.split_once('}').ok_or("a ${ has no }")?;
        let (name, default) = inside.split_once(":-").map_or((inside, None), |(name, default)| (name, Some(default)));
        if name.is_empty()
            || !name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'_')
            || inside.contains("${")
        {
            return Err("expected ${NAME} or ${NAME:-default}".to_owned());
        }
        let value = variable(name).map(|value| value.trim().to_owned()).filter(|value| !value.is_empty());
        let unset = || format!("the variable {name} is not set; set it, or write ${{{name}:-default}}");
        done.extend([before, value.as_deref().or(default).ok_or_else(unset)?]);
        rest = after;
    }
    Ok(done + rest)
}

fn read(document: &mut Document) -> Result<DesiredSpec> {
    let Some(top) = document.value.as_object_mut() else {
        let expected = Error::new(Code::ValidationError, "expected keys such as agents, workflows or policy");
        return Err(document.locate_error(&expected));
    };
    // Ignore the keys that only hold YAML anchors, and `$schema`, which is for editors.
    top.retain(|key, _| !(key.starts_with("x-") || key.starts_with('.') || key == "$schema"));
    if top.contains_key("bundleVersion") {
        bail!("{}: this is a bundle; use pinion import", document.place(""));
    }
    let whole = [("nodes", "workflows", "workflows[0]"), ("suiteId", "evalSuites", "evalSuites[0]")];
    if let Some((_, list, prefix)) = whole.into_iter().find(|(sign, ..)| top.contains_key(*sign)) {
        (document.value, document.prefix) = (json!({list: [document.value.take()]}), prefix);
    }
    document.value.get_mut("workflows").and_then(Value::as_array_mut).into_iter().flatten().for_each(respell_workflow);
    complete_versions(&mut document.value).map_err(|error| document.locate_error(&error))?;
    let mut desired = document.typed()?;
    validate_desired(&mut desired).map_err(|error| document.locate_error(&error))?;
    Ok(desired)
}

pub fn desired(paths: &[PathBuf]) -> Result<DesiredSpec> {
    let (mut files, mut documents) = (Vec::new(), Vec::new());
    for path in paths {
        if path.is_dir() { files_under(path, 0, &mut files)? } else { files.push(path.clone()) }
    }
    for file in &files {
        documents.extend(Document::all(file)?);
    }
    ensure!(
        !documents.is_empty(),
        "there is nothing to apply in {}",
        paths.iter().map(|path| path.display().to_string()).collect::<Vec<_>>().join(", ")
    );
    let (mut all, mut seen) = (DesiredSpec::default(), HashMap::new());
    for index in 0..documents.len() {
        let desired = read(&mut documents[index])?;
        for (field, subject) in desired.subjects() {
            if let Some((other, earlier)) = seen.insert(subject.clone(), (index, field.clone())) {
                bail!(
                    "{}: {subject} is also given at {}; give it once",
                    documents[index].place(&field),
                    documents[other].place(&earlier)
                );
            }
        }
        all.absorb(desired);
    }
    Ok(all)
}
