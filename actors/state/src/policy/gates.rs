//! The seven gates. Their results are stored and shown, so they never quote a prompt, or any part of a manifest except
//! the names of tools.

use std::collections::BTreeSet;

use pinion_schemas::{
    Version,
    agent::VersionSpec,
    governance::{Compatibility, Evidence, Gate, GateResult},
};

use super::check::Case;
use crate::{context::Fault, deployment};

/// The error is the problem and its remedy.
pub type GateOutcome = Result<(), (String, String)>;

impl Case<'_> {
    /// Returns the result, and the remedy for a failure.
    pub fn run_gate(&self, gate: Gate, chain: &[Evidence]) -> Result<(GateResult, String), Fault> {
        let (id, version) = (self.agent.key.id(), self.version);
        let outcome = match gate {
            Gate::Schema | Gate::Semantic | Gate::Policy => {
                match (gate, deployment::published_with_baseline(self.rows, self.agent, version)?) {
                    (Gate::Schema, (_, new)) => schema(&new),
                    (Gate::Semantic, (Some(old), new)) => semantic(&old, &new),
                    (_, (Some(old), new)) => privileges(&old, &new),
                    (_, (None, _)) => Ok(()),
                }
            }
            Gate::Behavioural => self.check_eval(self.eval)?,
            Gate::Runtime | Gate::Resilience | Gate::Observability => {
                let remedy = match gate {
                    Gate::Runtime => format!("pinion verify {id} {version}"),
                    _ => format!("pinion evidence {id} {version} {gate} passed"),
                };
                let none = GateResult {
                    gate,
                    passed: false,
                    detail: Some("there is no evidence".to_owned()),
                    test_run_ids: Vec::new(),
                };
                return Ok((
                    chain.iter().rfind(|each| each.result.gate == gate).map_or(none, |last| last.result.clone()),
                    remedy,
                ));
            }
        };
        let test_run_ids = self.eval.filter(|_| gate == Gate::Behavioural).iter().map(ToString::to_string).collect();
        let (detail, remedy) = outcome.err().unzip();
        Ok((GateResult { gate, passed: detail.is_none(), detail, test_run_ids }, remedy.unwrap_or_default()))
    }
}

fn schema(new: &VersionSpec) -> GateOutcome {
    let missing = [("inputSchema", &new.input_schema), ("outputSchema", &new.output_schema)];
    let missing: Vec<_> = missing.into_iter().filter(|(_, schema)| schema.is_none()).map(|(name, _)| name).collect();
    if missing.is_empty() {
        Ok(())
    } else {
        Err((format!("it has no {}", missing.join(" and no ")), "publish a version with both".to_owned()))
    }
}

/// Before 1.0.0 the minor number plays the major's part.
fn major(version: &Version) -> Vec<&str> {
    let mut numbers = version.as_str().split('.');
    numbers.next().into_iter().chain(numbers.next().filter(|_| version.as_str().starts_with("0."))).collect()
}

fn semantic(old: &VersionSpec, new: &VersionSpec) -> GateOutcome {
    let (class, before) = (Compatibility::of_change(old, new), &old.version);
    let hurts = matches!(class, Compatibility::Breaking | Compatibility::Constrained);
    let wanted = [
        (new.version < *before, format!("a version above {before}")),
        (class == Compatibility::Breaking && major(&new.version) == major(before), "a new major version".to_owned()),
        (hurts && new.migration_note.is_none(), "a migrationNote".to_owned()),
    ];
    let wanted: Vec<_> = wanted.into_iter().filter_map(|(is_missing, what)| is_missing.then_some(what)).collect();
    if wanted.is_empty() {
        return Ok(());
    }
    Err((
        format!("its change from {before} is {class}, and needs {}", wanted.join(" and ")),
        "publish it again so".to_owned(),
    ))
}

/// The tools, credential and delegates that a version may use, named as in `grants`.
fn powers(published: &VersionSpec) -> BTreeSet<String> {
    let tools = published.manifest.iter().flat_map(|manifest| manifest.tool_allowlist.iter().flatten());
    let credential = published.endpoint.iter().flat_map(|endpoint| &endpoint.credential_ref);
    (tools.map(|tool| format!("tool:{tool}")))
        .chain(credential.map(|name| format!("credential:{name}")))
        .chain(published.delegates.iter().map(|agent| format!("delegate:{agent}")))
        .collect()
}

/// Fails a version that may use more than its baseline, unless it lists each addition under `grants`.
fn privileges(old: &VersionSpec, new: &VersionSpec) -> GateOutcome {
    let had = powers(old);
    let silent = powers(new).into_iter().filter(|power| !had.contains(power) && !new.grants.contains(power));
    let silent: Vec<_> =
        silent.take(10).map(|power| format!("{:?}", power.chars().take(80).collect::<String>())).collect();
    if silent.is_empty() {
        return Ok(());
    }
    Err((
        format!("it gains {} over {} without saying so", silent.join(", "), old.version),
        "publish a version that lists each under grants".to_owned(),
    ))
}
