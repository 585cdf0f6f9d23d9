//! Imports a bundle. Any conflict undoes all of it. Versions arrive as drafts, so it never moves traffic. A small import
//! is one Raft entry; for a large one, see `staged`.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
};

use pinion_schemas::{
    AgentId, AgentName, Code, CredentialRef, Error, RemoteName, Tenant, Version, WorkflowId,
    agent::{Manifest, VersionSpec},
    federation::Remote,
    key::{Caller, Scope},
    portability::{Action, Conflict, Entry, Imported, ImportedItem, Kind, Part},
};
use pinion_store::{Rows, Transaction};
use serde_json::{Value, json};

use super::export::placeholder_manifest;
use crate::{
    access, audit,
    audit::Note,
    context::{Context, Fault, Reply},
    deployment,
    deployment::Agent,
    event::Logged,
    federation, holding,
    holding::Pins,
    rollout,
    rows::tables,
    run, schedule, workflow,
};

#[derive(Default)]
struct ImportProgress {
    /// The credentials that the bundle refers to. Those that the tenant lacks are reported, to be set again.
    credentials: BTreeSet<CredentialRef>,
    /// The workflows that this import created. No run can be using them yet, so a later item may replace them.
    new_workflows: BTreeSet<WorkflowId>,
    /// The agents that this import created.
    new_agents: BTreeSet<AgentName>,
    /// A rehearsal of the whole import met no conflict, so any workflow that differs is one that an earlier part created.
    is_rehearsed: bool,
}

/// Imports one entry after another, and gathers the result.
#[derive(Default)]
pub(super) struct Importer {
    progress: ImportProgress,
    result: Imported,
}

fn conflict(reason: String) -> Fault {
    Error::new(Code::Conflict, reason).into()
}

pub(crate) fn import(cx: &mut Context, caller: &Caller, origin: &str, entries: Vec<Entry>) -> Result<Reply, Fault> {
    let (before, mut importer) = (cx.meta, Importer::default());
    entries.into_iter().try_for_each(|entry| importer.import(cx, caller, entry).map(drop))?;
    let result = importer.finish(&cx.rows, &caller.tenant)?;
    if !result.migrated {
        cx.undo(before);
    }
    record_import(cx, caller, origin, &result)?;
    Ok(Reply::Imported(Box::new(result)))
}

impl Importer {
    pub fn after_rehearsal() -> Self {
        Self { progress: ImportProgress { is_rehearsed: true, ..Default::default() }, ..Self::default() }
    }

    pub fn import(&mut self, cx: &mut Context, caller: &Caller, entry: Entry) -> io::Result<Action> {
        let (Entry { r#ref, kind, target_id, parts, mut notes }, result) = (entry, &mut self.result);
        let action = match Fault::caught(import_parts(cx, caller, kind, &target_id, parts, &mut self.progress))? {
            Ok(action) => action,
            Err(Error { message, .. }) => {
                result.conflicts.push(Conflict { r#ref: r#ref.clone(), kind, reason: message.clone() });
                notes = vec![message];
                Action::Failed
            }
        };
        let counts = &mut result.counts;
        *match action {
            Action::Created => &mut counts.created,
            Action::Updated => &mut counts.updated,
            Action::Skipped => &mut counts.skipped,
            Action::Failed => &mut counts.failed,
        } += 1;
        let reason = (!notes.is_empty()).then(|| notes.join("; "));
        result.items.push(ImportedItem { r#ref, kind, action, target_id, reason });
        Ok(action)
    }

    pub fn finish(self, rows: &Rows, tenant: &Tenant) -> io::Result<Imported> {
        let Self { progress, mut result } = self;
        for name in progress.credentials {
            let is_bound = rows.get(&tables::credentials(tenant).name(name.as_str()))?.is_some();
            result.secrets_to_rebind.extend((!is_bound).then(|| name.to_string()));
        }
        Ok(Imported { migrated: result.conflicts.is_empty(), ..result })
    }
}

pub(super) fn record_import(cx: &mut Context, caller: &Caller, origin: &str, result: &Imported) -> io::Result<()> {
    let mut note = Note::new("import.applied", "estate").with("origin", origin).with("counts", json!(result.counts));
    if result.migrated {
        let facts =
            json!({"bundleOrigin": origin, "counts": result.counts, "secretsToRebind": result.secrets_to_rebind});
        let events = vec![Logged::new("import.applied", facts)];
        run::record_management(cx, caller, None, json!({"event": "import.applied"}), events)?;
    } else {
        note.outcome = pinion_schemas::audit::Outcome::Refused;
    }
    audit::record(cx, caller, note)
}

fn import_parts(
    cx: &mut Context,
    caller: &Caller,
    kind: Kind,
    id: &str,
    parts: Vec<Part>,
    progress: &mut ImportProgress,
) -> Result<Action, Fault> {
    let mut most = Action::Skipped;
    for part in parts {
        most = most.max(match part {
            Part::Holding(payload) => {
                progress.credentials.extend(id.parse().ok().filter(|_| kind == Kind::ConnectionRef));
                match import_holding(cx, caller, kind, id, payload)? {
                    // The holding is already here, so skip its other parts too: a pack's contents were imported with
                    // it, and may have been changed on purpose since.
                    Action::Skipped => return Ok(most),
                    action => action,
                }
            }
            Part::Versions(name, versions) => import_versions(cx, caller, name, versions, progress)?,
            Part::Template(id, payload) => import_holding(cx, caller, Kind::PromptTemplate, &id, payload)?,
            Part::Manifest(manifest) => import_manifest(cx, caller, *manifest, progress)?,
            Part::Workflow(id, definition) => import_workflow(cx, caller, id, definition, progress)?,
            Part::Remote(name, remote) => {
                progress.credentials.extend(remote.credential_ref.clone());
                import_remote(&mut cx.rows, caller, name, remote)?
            }
        });
    }
    Ok(most)
}

fn import_holding(
    cx: &mut Context,
    caller: &Caller,
    kind: Kind,
    id: &str,
    mut payload: Value,
) -> Result<Action, Fault> {
    let tenant = &caller.tenant;
    if let Kind::Roster | Kind::OrgChart = kind {
        payload["owner"] = json!({"tenantId": tenant});
    }
    let (owner, action) = match holding::read_holding(&cx.rows, tenant, kind, id)? {
        None => (access::new_owner(caller), Action::Created),
        Some(held) if held.payload == payload => return Ok(Action::Skipped),
        Some(held) => {
            caller.require_for(Scope::Publish, &held.owner)?;
            let differs = |key: &str| held.payload[key] != payload[key];
            match kind {
                Kind::Pack | Kind::PromptTemplate => {
                    return Err(conflict(format!(
                        "{id} is here with other content, and never changes; use a new version"
                    )));
                }
                Kind::Roster if differs("agentRef") || differs("enabled") => {
                    return Err(conflict(format!("{id} is here, and would be served otherwise; delete it first")));
                }
                Kind::Schedule if schedule::read_timer(&cx.rows, tenant, id)?.is_some() => {
                    return Err(conflict(format!("{id} is here, differs and is switched on; switch it off first")));
                }
                _ => (held.owner, Action::Updated),
            }
        }
    };
    if kind == Kind::PromptTemplate {
        holding::index_template(&mut cx.rows, tenant, id)?;
    }
    holding::store_holding(cx, tenant, kind, id, owner, payload)?;
    Ok(action)
}

/// An author's import stays in their own namespace, even where `system` has the name.
fn imported_agent(rows: &Rows, caller: &Caller, name: AgentName) -> Result<Agent, Fault> {
    let owner = (!caller.holds_everywhere(Scope::Publish)).then(|| caller.principal.clone());
    deployment::agent_to_publish(rows, caller, &AgentId { owner, name })
}

fn import_versions(
    cx: &mut Context,
    caller: &Caller,
    name: AgentName,
    versions: Vec<(VersionSpec, Pins)>,
    progress: &mut ImportProgress,
) -> Result<Action, Fault> {
    let mut agent = imported_agent(&cx.rows, caller, name.clone())?;
    let (is_new, mut has_grown) = (agent.versions.is_empty() || progress.new_agents.contains(&name), false);
    progress.new_agents.extend(is_new.then_some(name));
    let baseline = agent.baseline_of_drafts().cloned();
    for (published, pins) in versions {
        progress.credentials.extend(published.endpoint.as_ref().and_then(|endpoint| endpoint.credential_ref.clone()));
        if deployment::add_draft(cx, caller, &mut agent, &published, baseline.as_ref(), false)? {
            has_grown = true;
            holding::pin_prompts(&mut cx.rows, &agent.key, &published, pins)?;
        }
    }
    if !has_grown {
        return Ok(Action::Skipped);
    }
    rollout::settle_agent(cx, caller, &mut agent)?;
    Ok(if is_new { Action::Created } else { Action::Updated })
}

/// Imports a manifest that has no version number as the next minor version, unless some version already has it.
fn import_manifest(
    cx: &mut Context,
    caller: &Caller,
    manifest: Manifest,
    progress: &mut ImportProgress,
) -> Result<Action, Fault> {
    let agent = imported_agent(&cx.rows, caller, manifest.agent_id.clone())?;
    for version in agent.versions.keys().rev() {
        let stored = cx
            .rows
            .read::<VersionSpec>(&tables::published(&agent.key, version))?
            .and_then(|published| published.manifest);
        if stored.unwrap_or_else(|| placeholder_manifest(&agent.key.name)) == manifest {
            return Ok(Action::Skipped);
        }
    }
    let version = agent
        .versions
        .keys()
        .next_back()
        .map_or(Ok(Version::FIRST), |highest| highest.next_minor())
        .map_err(conflict)?;
    let published = VersionSpec::with_manifest(version, manifest);
    import_versions(cx, caller, agent.key.name, vec![(published, Pins::new())], progress)
}

fn import_workflow(
    cx: &mut Context,
    caller: &Caller,
    id: WorkflowId,
    definition: Value,
    progress: &mut ImportProgress,
) -> Result<Action, Fault> {
    match workflow::definition_of(&cx.rows, &caller.tenant, &id)? {
        Some(stored) if stored == definition => return Ok(Action::Skipped),
        Some(_) if !progress.is_rehearsed && !progress.new_workflows.contains(&id) => {
            return Err(conflict(format!(
                "the workflow {id} is here with another definition, which new runs use; delete it first"
            )));
        }
        _ => progress.new_workflows.insert(id.clone()),
    };
    workflow::put_workflow(cx, caller, id, definition).map(|_| Action::Created)
}

fn import_remote(rows: &mut Transaction, caller: &Caller, name: RemoteName, remote: Remote) -> Result<Action, Fault> {
    match rows.read::<BTreeMap<RemoteName, Remote>>(&tables::remotes(&caller.tenant))?.unwrap_or_default().get(&name) {
        Some(stored) if *stored == remote => Ok(Action::Skipped),
        Some(_) => Err(conflict(format!("the remote {name} is here with other settings; delete it first"))),
        None => {
            caller.require(Scope::Administer)?;
            federation::set_remote(rows, caller, name, Some(remote)).map(|_| Action::Created)
        }
    }
}
