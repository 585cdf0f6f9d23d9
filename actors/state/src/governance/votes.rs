//! Votes on transitions that wait for approval.
//!
//! The deciding vote does not make the transition itself. It repeats the request in the requester's name, so the
//! request passes the same checks as before, against the state as it is by then.

use pinion_schemas::{
    Code, Error, RunId, Version,
    deployment::Transition,
    governance::{Approval, Consent},
    json::Json,
    key::Caller,
    run::{Failure, Status},
    workflow::{read_vote, reason_of_vote},
};
use serde_json::json;

use crate::{
    context::{Context, Fault, Measure, View},
    deployment::Agent,
    event::Logged,
    policy,
    policy::{Case, Grounds, Pending},
    rollout,
    rows::tables,
    run,
    run::{APPROVAL_NODE, Stored},
    transition,
    transition::Stride,
};

/// Casts a vote on the transition that waits on `run`, or cancels that transition if `vote` is `None`.
pub(crate) fn steer_approval(cx: &mut Context, caller: &Caller, run: RunId, vote: Option<&Json>) -> Result<(), Fault> {
    let closed = || Error::new(Code::InterruptAlreadyResolved, "this approval is no longer open");
    let pending: Pending = cx.rows.read(&tables::approvals(&caller.tenant).number(run.serial()))?.ok_or_else(closed)?;
    let mut agent: Agent = cx.rows.read(&tables::agent(&pending.agent))?.ok_or_else(closed)?;
    let version = &pending.request.version;
    match vote {
        Some(value) => cast_vote(cx, caller, &mut agent, version, read_vote(value)?, reason_of_vote(value))?,
        None => policy::drop_pending(cx, caller, &mut agent, version, Failure::new("cancelled", "it was cancelled"))?,
    }
    rollout::settle_agent(cx, caller, &mut agent)
}

/// Records a vote. If no transition is waiting, an approval is kept, and counts when the version is deployed.
pub(super) fn cast_vote(
    cx: &mut Context,
    caller: &Caller,
    agent: &mut Agent,
    version: &Version,
    grants: bool,
    reason: Option<String>,
) -> Result<(), Fault> {
    let (pending, voter) = (policy::read_pending(&cx.rows, agent, version)?, &caller.principal);
    let case = Case::new(&cx.rows, &cx.meta, cx.replica, cx.meta.clock, agent, version)?;
    let consent = Consent { by: voter.clone(), roles: caller.roles.clone() };
    let is_own = match pending.as_ref().filter(|pending| pending.request.transition == Transition::Rollback) {
        Some(rollback) => rollback.requester.principal == *voter,
        None => case.is_author(voter),
    };
    let step_of = pending.as_ref().and_then(|pending| pending.rollout).filter(|_| case.policy.forbid_self_approval);
    let started_by =
        step_of.map(|serial| rollout::Rollout::read(&cx.rows, &agent.key, serial)).transpose()?.map(|it| it.started_by);
    let has_asked =
        pending.iter().map(|pending| &pending.requester.principal).chain(&started_by).any(|asker| asker == voter);
    let earlier = pending.as_ref().map_or(&agent.standing(version)?.consents, |pending| &pending.consents);
    if let Some(role) = case.policy.approver_role.filter(|_| !case.counts(&consent)) {
        return Err(Error::new(Code::Forbidden, format!("the policy takes votes only from the role {role}")).into());
    } else if grants && is_own {
        return Err(
            Error::new(Code::Forbidden, format!("{voter} cannot approve what is their own; ask someone else")).into()
        );
    } else if grants && has_asked && case.policy.forbid_self_approval {
        let message = format!("{voter} asked for this, and the policy's forbidSelfApproval leaves it to others");
        return Err(Error::new(Code::Forbidden, message).into());
    } else if grants && earlier.iter().any(|earlier| earlier.by == *voter && case.counts(earlier)) {
        return Err(Error::new(Code::InterruptAlreadyResolved, format!("{voter} has already voted")).into());
    }
    cx.measure(Measure::approval(if grants { "approved" } else { "rejected" }));
    let Some(mut pending) = pending else {
        agent.standing_mut(version)?.consents.extend(grants.then_some(consent));
        return Ok(());
    };
    let received = json!({"kind": "approval", "action": if grants { "accept" } else { "reject" }, "resolvedBy": voter, "reason": reason});
    run::extend_management(
        cx,
        &caller.tenant,
        pending.run,
        Logged::of_node("approval.received", APPROVAL_NODE, received),
    )?;
    if !grants {
        return policy::drop_pending(
            cx,
            caller,
            agent,
            version,
            Failure::new("approval_rejected", format!("the approval was rejected by {voter}")),
        );
    }
    pending.consents.push(consent);
    policy::store_pending(&mut cx.rows, &pending)?;
    if pending.consents.len() >= pending.required { release_transition(cx, caller, agent, version) } else { Ok(()) }
}

/// Makes the waiting request again. If it is refused now, its run fails with the cause.
pub(super) fn release_transition(
    cx: &mut Context,
    by: &Caller,
    agent: &mut Agent,
    version: &Version,
) -> Result<(), Fault> {
    let Some(Pending { request, requester, rollout, .. }) = policy::read_pending(&cx.rows, agent, version)? else {
        return Ok(());
    };
    let grounds = Grounds { released_by: Some(by), ..Grounds::default() };
    let made = cx.replica.keys.check_standing(&requester).map_err(Fault::from).and_then(|()| match rollout {
        Some(serial) => rollout::release_step(cx, &requester, by, agent, serial, &request),
        None => transition::make_transitions(cx, &requester, agent, &request, Stride::Through, &grounds).map(drop),
    });
    match Fault::caught(made)? {
        Ok(()) => Ok(()),
        Err(Error { code, message, details }) => {
            let code = json!(code).as_str().unwrap_or_default().to_owned();
            policy::drop_pending(
                cx,
                by,
                agent,
                version,
                Failure { code, message: format!("when it was checked again: {message}"), details },
            )
        }
    }
}

pub(crate) fn approval_status(cx: &Context, caller: &Caller, run: RunId) -> Result<Status, Fault> {
    let stored = Stored::read(&cx.rows, &cx.meta, &caller.tenant, run)?;
    Ok(stored.ok_or_else(|| run::unknown_run(run))?.status(run, &cx.meta))
}

pub fn approvals(view: &View) -> Result<Vec<Approval>, Fault> {
    let all: Vec<Pending> = view.rows.read_all(&tables::approvals(view.tenant()))?;
    let shown = |Pending { run, agent, request, requester, required, consents, .. }| Approval {
        run_id: run,
        agent_id: agent.id(),
        title: policy::title(&agent, &request),
        request,
        requested_by: requester.principal,
        requested_at: view.replica.wall_time(run.started_at().0),
        required,
        approved_by: consents.into_iter().map(|consent| consent.by).collect(),
    };
    Ok(all.into_iter().map(shown).collect())
}
