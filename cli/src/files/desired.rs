//! Reads the desired state for `pinion apply` from files and folders.

use std::{
    collections::HashMap,
    path::{Path, PathBuf},
};

use anyhow::{Context, Result, bail, ensure};
use pinion_gateway::validate_desired;
use pinion_schemas::portability::DesiredSpec;
use serde_json::{Value, json};

use super::{Document, respell_workflow, spelling::widen};

const FOLDER_DEPTH: usize = 16;

pub fn desired_schema() -> Value {
    let mut schema = schemars::schema_for!(DesiredSpec).to_value();
    widen(&mut schema);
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

fn read(document: &mut Document) -> Result<DesiredSpec> {
    let Some(top) = document.value.as_object_mut() else {
        bail!("{}: expected keys such as agents, workflows or policy", document.place(""))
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
