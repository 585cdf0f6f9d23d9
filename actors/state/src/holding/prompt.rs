//! Resolves prompt templates into the manifest that an agent is sent.
//!
//! A reference with no version keeps the template that was newest when the agent's version was published, or else
//! the first to arrive. So a later template never changes a version that is serving.

use std::{collections::BTreeMap, io};

use pinion_schemas::{
    AgentKey, Tenant, Version,
    agent::{Manifest, VersionSpec},
    json::{Json, from_value},
    portability::{Holding, Kind, PromptRef, Template},
    run::Failure,
};
use pinion_store::{Rows, Transaction};
use serde_json::json;

use super::read_holding;
use crate::rows::tables;

/// The version that each template id is fixed to. These have nothing to do with the pins of runs.
pub type Pins = BTreeMap<String, Version>;

/// A template's versions, in the order in which they were imported.
fn versions_of(rows: &Rows, tenant: &Tenant, template: &str) -> io::Result<Vec<Version>> {
    Ok(rows.read(&tables::template_versions(tenant, template))?.unwrap_or_default())
}

/// The template's version for each of a manifest's references that names none.
pub(crate) fn pins_of(rows: &Rows, agent: &AgentKey, version: &Version, manifest: &Manifest) -> io::Result<Pins> {
    let floating: Vec<_> = PromptRef::all_in(manifest).into_iter().filter(|(_, each)| each.version.is_none()).collect();
    let stored = (!floating.is_empty()).then(|| rows.read(&tables::prompt_pins(agent, version)));
    let mut pins: Pins = stored.transpose()?.flatten().unwrap_or_default();
    for (_, PromptRef { template_id, .. }) in floating {
        if let Some(first) = versions_of(rows, &agent.tenant, &template_id)?.into_iter().next() {
            pins.entry(template_id).or_insert(first);
        }
    }
    Ok(pins)
}

/// Adds `target_id`, which has the form `ID@VERSION`, to its template's list of versions.
pub(crate) fn index_template(rows: &mut Transaction, tenant: &Tenant, target_id: &str) -> io::Result<()> {
    let Some((id, Ok(version))) = target_id.split_once('@').map(|(id, version)| (id, version.parse())) else {
        return Ok(());
    };
    let mut versions = versions_of(rows, tenant, id)?;
    versions.push(version);
    rows.write(tables::template_versions(tenant, id), &versions)
}

/// Fixes each template reference that names no version to the newest one. An import passes as `pins` the choices made
/// on the exporting host, and those win.
pub(crate) fn pin_prompts(
    rows: &mut Transaction,
    agent: &AgentKey,
    published: &VersionSpec,
    mut pins: Pins,
) -> io::Result<()> {
    for (_, reference) in
        published.manifest.iter().flat_map(PromptRef::all_in).filter(|(_, each)| each.version.is_none())
    {
        if let Some(newest) = versions_of(rows, &agent.tenant, &reference.template_id)?.into_iter().max() {
            pins.entry(reference.template_id).or_insert(newest);
        }
    }
    if pins.is_empty() { Ok(()) } else { rows.write(tables::prompt_pins(agent, &published.version), &pins) }
}

/// Replaces the manifest's template references with their text, filled in from `input`. The outer error is the store's;
/// the inner one fails the call.
pub fn compose_prompts(
    rows: &Rows,
    agent: &AgentKey,
    published: &mut VersionSpec,
    input: &Json,
) -> io::Result<Result<(), Failure>> {
    let Some(manifest) = &mut published.manifest else { return Ok(Ok(())) };
    let pins = pins_of(rows, agent, &published.version, manifest)?;
    for (kind, reference) in PromptRef::all_in(manifest) {
        let (id, version) = (&reference.template_id, reference.version.as_ref().or(pins.get(&reference.template_id)));
        let stored =
            version.map(|version| read_holding(rows, &agent.tenant, Kind::PromptTemplate, &format!("{id}@{version}")));
        let Some(Holding { payload, .. }) = stored.transpose()?.flatten() else {
            return Ok(Err(Failure::new(
                "node_config_invalid",
                format!("the manifest names the prompt template {id:?}, which is not here in that version; import it"),
            )));
        };
        let text = match from_value::<Template>("", &payload).and_then(|template| template.compose(&reference, input)) {
            Ok(text) => text,
            Err(error) => {
                return Ok(Err(Failure::new("validation_error", format!("the prompt template {id:?}: {error}"))));
            }
        };
        match kind {
            None => (manifest.system_prompt, manifest.system_prompt_ref) = (Some(text), None),
            Some(kind) => drop(
                manifest
                    .prompt_overrides
                    .get_or_insert_default()
                    .insert(kind, json!({"templateId": id, "version": version, "text": text})),
            ),
        }
    }
    Ok(Ok(()))
}
