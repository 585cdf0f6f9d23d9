//! Makes a transition wait for approval. Each waiting transition has a management run, to which votes are addressed.

use pinion_schemas::{
    AgentKey, Principal, RunId, Version,
    deployment::{State, Transition, TransitionRequest},
    governance::Consent,
    key::{Caller, Scope},
    run::Failure,
};
use pinion_store::{Rows, Transaction};
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

use super::check::{Case, Grounds};
use crate::{
    audit,
    audit::Note,
    context::{Context, Fault, Measure},
    deployment::Agent,
    event::Logged,
    rows::tables,
    run,
    run::Management,
};

/// A transition that waits for votes. A version has at most one.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Pending {
    pub run: RunId,
    pub agent: AgentKey,
    pub request: TransitionRequest,
    pub requester: Caller,
    /// If the transition is a step of a rollout, that rollout's serial.
    pub rollout: Option<u64>,
    pub required: usize,
    pub consents: Vec<Consent>,
}

/// Whether a transition has the approvals that it needs.
pub enum Consented {
    /// It may go ahead. Holds the run on which it waited, if it did.
    Yes(Option<RunId>),
    /// It waits for votes on this run.
    Awaited(RunId),
}

pub(crate) fn title(agent: &AgentKey, request: &TransitionRequest) -> String {
    let subject = format!("{} {}", agent.id(), request.version);
    match (request.transition, &request.channel, request.canary_percent) {
        (Transition::Rollback, ..) => format!("Roll back {subject}"),
        (_, None, None) => format!("Make {subject} active"),
        (_, channel, share) => format!(
            "Give {subject} {}% of {}",
            share.map_or(100, |share| share.get()),
            channel.as_ref().map_or("its channel", |channel| channel.as_str())
        ),
    }
}

/// The request without the fields that do not matter in deciding whether it repeats a waiting one.
fn comparable(request: &TransitionRequest) -> TransitionRequest {
    TransitionRequest { reason: None, eval_run_id: None, to_state: None, ..request.clone() }
}

pub(crate) fn read_pending(rows: &Rows, agent: &Agent, version: &Version) -> Result<Option<Pending>, Fault> {
    let row = agent.standing(version)?.pending.map(|run| tables::approvals(&agent.key.tenant).number(run.serial()));
    Ok(row.map(|row| rows.read(&row)).transpose()?.flatten())
}

pub(crate) fn store_pending(rows: &mut Transaction, pending: &Pending) -> Result<(), Fault> {
    Ok(rows.write(tables::approvals(&pending.agent.tenant).number(pending.run.serial()), pending)?)
}

/// Whether the version already waits for approval of a transition on another channel.
pub(crate) fn waits_elsewhere(rows: &Rows, agent: &Agent, request: &TransitionRequest) -> Result<bool, Fault> {
    Ok(read_pending(rows, agent, &request.version)?.is_some_and(|pending| pending.request.channel != request.channel))
}

/// Says whether a request has the votes that it needs, and if not, makes it wait for them. It supersedes any different
/// request that waits for the same version.
pub(crate) fn seek_consent(
    cx: &mut Context,
    caller: &Caller,
    agent: &mut Agent,
    request: &TransitionRequest,
    grounds: &Grounds,
    is_needed: bool,
) -> Result<Consented, Fault> {
    let version = &request.version;
    let same = read_pending(&cx.rows, agent, version)?
        .filter(|pending| comparable(&pending.request) == comparable(request) && pending.rollout == grounds.rollout);
    if same.is_none() {
        drop_pending(
            cx,
            caller,
            agent,
            version,
            Failure::new("superseded", "another transition of the version was asked for"),
        )?;
    }
    if !is_needed && same.is_none() {
        return Ok(Consented::Yes(None));
    }
    let case = Case::new(&cx.rows, &cx.meta, cx.replica, cx.meta.clock, agent, version)?;
    let activates = agent.state_of(version)? < State::Active;
    let mut consents = match &same {
        Some(pending) => pending.consents.clone(),
        None if activates => agent.standing(version)?.consents.clone(),
        None => Vec::new(),
    };
    let has_asked = |voter: &Principal| *voter == caller.principal || Some(voter) == grounds.started_by;
    consents.retain(|consent| case.counts(consent) && !(case.policy.forbid_self_approval && has_asked(&consent.by)));
    let (required, role) = (case.policy.approvals, case.policy.approver_role);
    if !is_needed || consents.len() >= required {
        if is_needed && request.transition != Transition::Rollback {
            cx.measure(Measure::approval("deployed"));
        }
        let standing = agent.standing_mut(version)?;
        if activates {
            standing.consents = consents;
        }
        let run = standing.pending.take();
        run.iter().for_each(|run| cx.rows.delete(tables::approvals(&caller.tenant).number(run.serial())));
        return Ok(Consented::Yes(run));
    }
    if let Some(pending) = same {
        store_pending(&mut cx.rows, &Pending { required, consents, ..pending.clone() })?;
        return Ok(Consented::Awaited(pending.run));
    }
    let mut data = json!({
        "artifactId": format!("{}@{version}", agent.key.id()), "artifactType": "agent-deployment", "artifactData": request,
        "title": title(&agent.key, request), "actions": ["accept", "reject"], "requiredApprovals": required,
    });
    role.into_iter().for_each(|role| data["approverRoleRefs"] = json!([role]));
    let (inputs, decided) = request_record(agent, caller, request.transition.scope(), request, grounds);
    let run = run::open_management(cx, caller, &agent.key, inputs, decided, data)?;
    store_pending(
        &mut cx.rows,
        &Pending {
            run,
            agent: agent.key.clone(),
            request: request.clone(),
            requester: caller.clone(),
            rollout: grounds.rollout,
            required,
            consents,
        },
    )?;
    agent.standing_mut(version)?.pending = Some(run);
    agent.versions.get_mut(version).into_iter().for_each(|deployment| deployment.last_transition = Some(run));
    audit::record(
        cx,
        caller,
        Note::new("approval.requested", format!("agent:{}@{version}", agent.key.id()))
            .with("runId", run)
            .with("required", required),
    )?;
    Ok(Consented::Awaited(run))
}

/// Closes the version's waiting transition, if it has one, without making it.
pub(crate) fn drop_pending(
    cx: &mut Context,
    caller: &Caller,
    agent: &mut Agent,
    version: &Version,
    why: Failure,
) -> Result<(), Fault> {
    let Some(run) = agent.standing_mut(version)?.pending.take() else { return Ok(()) };
    cx.rows.delete(tables::approvals(&caller.tenant).number(run.serial()));
    let note = Note::new("approval.closed", format!("agent:{}@{version}", agent.key.id()));
    audit::record(cx, caller, note.with("runId", run).with("cause", &why.code))?;
    let end = match why.code.as_str() {
        "superseded" | "cancelled" => Management::Cancelled(why.message),
        _ => Management::Failed(why),
    };
    Ok(run::end_management(cx, caller, run, end)?)
}

/// The inputs of a transition's management run, and its first event after the start.
pub(crate) fn request_record(
    agent: &Agent,
    caller: &Caller,
    scope: Scope,
    request: &TransitionRequest,
    grounds: &Grounds,
) -> (Value, Logged) {
    let resource = format!("agent:{}@{}", agent.key.id(), request.version);
    let decided = json!({"principal": caller.principal, "action": scope, "resource": resource, "allowed": true});
    let mut inputs = json!(request);
    inputs["agentId"] = json!(agent.key.id());
    grounds.facts.iter().filter_map(Value::as_object).flatten().for_each(|(key, value)| inputs[key] = value.clone());
    (inputs, Logged::new("authorization.decided", decided))
}
