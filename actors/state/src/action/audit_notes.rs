//! What the audit log says of each kind of request. Content appears only as a digest.

use std::io;

use pinion_schemas::{AgentId, Version, governance::Policy, key::Caller, workflow::read_vote};
use serde::Serialize;

use super::Action;
use crate::{
    audit,
    audit::Note,
    context::Context,
    deployment,
    governance::GovernanceRequest,
    logged::{self, LogType},
    rows::{canonical, sha256},
    run::RunCommand,
};

fn digest_of(content: &impl Serialize) -> String {
    sha256(canonical(content))
}

/// Routing keys may be personal data, so cohorts appear by name alone.
fn policy_note(target: String, policy: &Policy) -> Note {
    let mut redacted = policy.clone();
    redacted.cohorts.values_mut().for_each(|keys| keys.clear());
    Note::new("policy.set", target)
        .with("policy", canonical(&logged::Policy::from_wire(&redacted)))
        .with("sha256", digest_of(&logged::Policy::from_wire(policy)))
}

/// Writes a request's audit entry. Call it before the action: if that is refused, the entry is undone with it. A key
/// made for another tenant is recorded in both tenants' logs.
pub(crate) fn audit_request(cx: &mut Context, caller: &Caller, action: &Action) -> io::Result<()> {
    if let Action::CreateKey(key) = action
        && key.tenant != caller.tenant
    {
        let there = Caller { tenant: key.tenant.clone(), ..caller.clone() };
        note_of(cx, caller, action)
            .map_or(Ok(()), |note| audit::record(cx, &there, note.with("byTenant", &caller.tenant)))?;
    }
    note_of(cx, caller, action).map_or(Ok(()), |note| audit::record(cx, caller, note))
}

fn note_of(cx: &Context, caller: &Caller, action: &Action) -> Option<Note> {
    let agent = |id: &AgentId| format!("agent:{}", deployment::publish_target(&cx.replica.routes, caller, id).id());
    let version = |id: &AgentId, version: &Version| format!("{}@{version}", agent(id));
    Some(match action {
        Action::Publish { agent, published } => {
            Note::new("agent.publish", version(agent, &published.version)).with("sha256", digest_of(published))
        }
        Action::Transition { agent, request, .. } => {
            Note::new(format!("deployment.{}", request.transition), version(agent, &request.version))
                .maybe("toState", request.to_state)
                .maybe("channel", request.channel.as_ref())
                .maybe("percent", request.canary_percent)
                .maybe("evalRunId", request.eval_run_id.as_ref())
                .maybe("reason", request.reason.as_ref())
        }
        Action::Govern { agent: id, change } => match &**change {
            GovernanceRequest::Policy(policy) => policy_note(agent(id), policy),
            GovernanceRequest::Share(with) => Note::new("agent.share", agent(id)).with("with", canonical(with)),
            GovernanceRequest::Fork(name) => Note::new("agent.fork", agent(id)).maybe("name", name.as_ref()),
            GovernanceRequest::Put(published) => {
                Note::new("agent.put", version(id, &published.version)).with("sha256", digest_of(published))
            }
            GovernanceRequest::Review(of, review, remarks) => {
                Note::new(format!("version.{review}"), version(id, of)).maybe("reason", remarks.reason.as_ref())
            }
            GovernanceRequest::DeleteChannel(name) => Note::new("channel.delete", agent(id)).with("channel", name),
            GovernanceRequest::Delete => Note::new("agent.delete", agent(id)),
            // The query may hold a key.
            GovernanceRequest::Move(of, url) => Note::new("version.move", version(id, of))
                .with("url", url.split('?').next().unwrap_or_default())
                .with("sha256", digest_of(url)),
            GovernanceRequest::Verify(of, _) => Note::new("version.verify", version(id, of)),
            GovernanceRequest::Evidence(of, result) => {
                Note::new("evidence.post", version(id, of)).with("gate", result.gate)
            }
            GovernanceRequest::Override(of, None) => Note::new("override.revoke", version(id, of)),
            GovernanceRequest::Override(of, Some(waiver)) => Note::new("override.grant", version(id, of))
                .with("reason", &waiver.reason)
                .with("incidentId", waiver.incident_id)
                .with("expiresAt", waiver.expires_at),
        },
        Action::SetPolicy(policy) => policy_note("tenant".to_owned(), policy),
        Action::PutSuite(suite) => {
            Note::new("suite.put", format!("suite:{}", suite.reference())).with("sha256", digest_of(suite))
        }
        Action::CreateKey(key) => Note::new("key.create", format!("key:{}", key.id))
            .with("tenant", &key.tenant)
            .with("principal", &key.principal)
            .listing("roles", &key.roles)
            .maybe("expiresAt", key.expires_at),
        Action::RevokeKey(id) => Note::new("key.revoke", format!("key:{id}")),
        Action::PutWorkflow { id, definition } => {
            Note::new("workflow.put", format!("workflow:{id}")).with("sha256", digest_of(definition))
        }
        Action::DeleteWorkflow(id) => Note::new("workflow.delete", format!("workflow:{id}")),
        Action::Steer { run, command: RunCommand::Resolve { node, value, .. } } => {
            let is_granted = read_vote(value).ok()?;
            Note::new(
                if value.field("override").shallow() == true { "approval.override" } else { "approval.vote" },
                format!("run:{run}"),
            )
            .with("node", node)
            .with("decision", if is_granted { "granted" } else { "rejected" })
            .maybe("reason", pinion_schemas::workflow::reason_of_vote(value))
        }
        Action::AddWebhook(webhook) => Note::new("webhook.add", "webhooks").listing("events", &webhook.events),
        Action::RemoveWebhook(id) => Note::new("webhook.remove", format!("webhook:{id}")),
        Action::StartRollout { agent, plan } => Note::new("rollout.start", version(agent, &plan.version))
            .with("channel", &plan.channel)
            .listing("steps", plan.step_specs()),
        Action::SteerRollout { agent: id, verb, steer, .. } => {
            Note::new(format!("rollout.{verb}"), agent(id)).maybe("reason", steer.reason.as_ref())
        }
        Action::PutSchedule(schedule) => Note::new("schedule.put", format!("schedule:{}", schedule.id))
            .with("enabled", schedule.enabled)
            .with("sha256", digest_of(schedule)),
        Action::SwitchSchedule(id, enabled) => {
            Note::new("schedule.switch", format!("schedule:{id}")).with("enabled", enabled)
        }
        Action::DeleteHolding(kind, id) => Note::new(format!("{kind}.delete"), format!("{kind}:{id}")),
        Action::Erase(runs) => {
            Note::new("run.erase", runs.first().map_or("runs".to_owned(), |run| format!("run:{run}")))
                .listing("runs", runs)
        }
        // These write their own entries.
        Action::Import { .. }
        | Action::StageImport(_)
        | Action::Apply(_)
        | Action::OpenIncident { .. }
        | Action::ResolveIncident(_) => {
            return None;
        }
        Action::PutCredential(credential) => Note::new("credential.put", format!("credential:{}", credential.name)),
        Action::DeleteCredential(name) => Note::new("credential.delete", format!("credential:{name}")),
        Action::SetRemote(name, remote) => {
            Note::new(if remote.is_some() { "remote.put" } else { "remote.delete" }, format!("remote:{name}"))
        }
        Action::Start(_)
        | Action::StartEval(_)
        | Action::Fork { .. }
        | Action::Retry(_)
        | Action::FallBack(_)
        | Action::Steer { .. }
        | Action::CancelAll { .. } => return None,
    })
}
