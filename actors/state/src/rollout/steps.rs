//! Moving a rollout to its next share or status, whoever asks for it.

use pinion_router::judge::Ledger;
use pinion_schemas::{
    RunId,
    deployment::{Percent, Transition, TransitionRequest},
    key::Caller,
    rollout::{Plan, Status},
    run::Failure,
};
use pinion_store::Transaction;
use serde_json::json;

use super::record::Rollout;
use crate::{
    audit,
    audit::Note,
    context::{Context, Effect, Fault},
    deployment,
    deployment::Agent,
    policy,
    policy::Grounds,
    rows::tables,
    run, transition,
    transition::Stride,
};

/// Gives the canary this share, or makes the rollout wait if that needs approval. At 100% the rollout ends.
pub(super) fn move_to(
    cx: &mut Context,
    caller: &Caller,
    agent: &mut Agent,
    rollout: &mut Rollout,
    share: Percent,
    why: &str,
    released_by: Option<&Caller>,
) -> Result<(), Fault> {
    let request = share_request(agent, rollout, share);
    rollout.approval = rollout_transition(cx, caller, agent, rollout, request, why, released_by)?;
    if rollout.approval.is_some() {
        return set_status(cx, caller, agent, rollout, Status::Waiting, format!("its step to {share} needs approval"));
    }
    rollout.percent = share;
    if share < Percent::ALL {
        begin_step(cx, rollout);
    }
    let status = if share == Percent::ALL { Status::Promoted } else { Status::Running };
    set_status(cx, caller, agent, rollout, status, why.to_owned())
}

fn share_request(agent: &Agent, rollout: &Rollout, share: Percent) -> TransitionRequest {
    let Plan { version, channel, .. } = &rollout.plan;
    let transition = if agent.is_active(version) { Transition::AdjustCanary } else { Transition::Promote };
    TransitionRequest {
        channel: Some(channel.clone()),
        canary_percent: Some(share),
        ..TransitionRequest::new(version.clone(), transition)
    }
}

/// Makes an ordinary transition, and adds the rollout's current counts to its record. Returns the run that it waits on,
/// if it needs votes.
pub(super) fn rollout_transition(
    cx: &mut Context,
    caller: &Caller,
    agent: &mut Agent,
    rollout: &Rollout,
    request: TransitionRequest,
    why: &str,
    released_by: Option<&Caller>,
) -> Result<Option<RunId>, Fault> {
    let request =
        TransitionRequest { reason: Some(why.chars().take(pinion_schemas::limits::REASON_CHARS).collect()), ..request };
    let evidence =
        json!({"rolloutId": rollout.id, "evidence": rollout.ledgers.iter().map(Ledger::counts).collect::<Vec<_>>()});
    let grounds = Grounds { facts: Some(evidence), rollout: Some(rollout.id.serial()), successor: None, released_by };
    transition::make_transitions(cx, caller, agent, &request, Stride::Through, &grounds)
}

/// Takes the step that was waiting for votes.
pub(crate) fn release_step(
    cx: &mut Context,
    requester: &Caller,
    by: &Caller,
    agent: &mut Agent,
    serial: u64,
    request: &TransitionRequest,
) -> Result<(), Fault> {
    let (mut rollout, share) =
        (Rollout::read(&cx.rows, &agent.key, serial)?, request.canary_percent.unwrap_or(Percent::ALL));
    move_to(
        cx,
        requester,
        agent,
        &mut rollout,
        share,
        request.reason.as_deref().unwrap_or("it was approved"),
        Some(by),
    )?;
    cx.effects.push(Effect::Rollouts(agent.key.clone()));
    Ok(write_rollout(&mut cx.rows, &mut rollout)?)
}

/// Restarts the step's hold time and counts. Only runs that start from now on count for the step.
pub(super) fn begin_step(cx: &Context, rollout: &mut Rollout) {
    rollout.step_started_at = cx.meta.clock;
    rollout.ledgers.iter_mut().for_each(|ledger| ledger.begin_step(cx.meta.last_serial + 1));
}

/// Sets the status, and records it in the audit log and as an event, which is how webhooks hear of it.
pub(super) fn set_status(
    cx: &mut Context,
    caller: &Caller,
    agent: &mut Agent,
    rollout: &mut Rollout,
    status: Status,
    note: String,
) -> Result<(), Fault> {
    (rollout.status, rollout.note) = (status, note);
    if let Some(run) = rollout.approval.take_if(|_| status != Status::Waiting)
        && agent.standing(&rollout.plan.version)?.pending == Some(run)
    {
        policy::drop_pending(
            cx,
            caller,
            agent,
            &rollout.plan.version,
            Failure::new("cancelled", format!("its rollout is {status}")),
        )?;
    }
    if status.has_ended() {
        agent.rollouts.insert(rollout.id.serial(), None);
        rollout.ended_at = Some(cx.meta.clock);
        rollout.watched_until =
            rollout.plan.watch.filter(|_| status == Status::Promoted).map(|watch| cx.meta.clock + watch.duration_ms);
    }
    let facts = json!({
        "agentId": agent.key.id(), "version": rollout.plan.version, "channel": rollout.plan.channel, "rolloutId": rollout.id,
        "status": status, "percent": rollout.percent, "reason": rollout.note,
    });
    run::record_event(cx, caller, &agent.key, "pinion.rollout.changed", facts)?;
    let note = Note::new("rollout.changed", format!("agent:{}@{}", agent.key.id(), rollout.plan.version));
    Ok(audit::record(
        cx,
        caller,
        note.with("status", status).with("percent", rollout.percent).with("reason", &rollout.note),
    )?)
}

pub(super) fn write_rollout(rows: &mut Transaction, rollout: &mut Rollout) -> std::io::Result<()> {
    rollout.turn += 1;
    rows.write(tables::rollouts(&rollout.agent).number(rollout.id.serial()), rollout)
}

/// Rolls the canary back. If that is illegal because of another channel, or would have to wait for approval, it sets
/// the share to 0% instead, which protects this channel just as well. Returns `why`, extended to say so.
pub(super) fn withdraw_version(
    cx: &mut Context,
    caller: &Caller,
    agent: &mut Agent,
    rollout: &Rollout,
    mut why: String,
) -> Result<String, Fault> {
    let version = &rollout.plan.version;
    let rollback = TransitionRequest::new(version.clone(), Transition::Rollback);
    let mut trial = agent.clone();
    if !agent.is_active(version) {
        trial.transition(&TransitionRequest::new(version.clone(), Transition::Promote))?;
    }
    let is_primary = agent.places(version).iter().any(|(_, share)| *share == Percent::ALL);
    let would_wait = is_primary && !caller.is_system() && deployment::policy_of(&cx.rows, agent)?.approve_rollback;
    let obstacle = trial
        .transition(&rollback)
        .err()
        .map(|refusal| refusal.message)
        .or(would_wait.then(|| "rolling it back needs approval".to_owned()));
    let Some(obstacle) = obstacle else {
        return rollout_transition(cx, caller, agent, rollout, rollback, &why, None).map(|_| why);
    };
    why = format!("{why}. Its share was set to 0% instead, because {obstacle}");
    rollout_transition(cx, caller, agent, rollout, share_request(agent, rollout, Percent::NONE), &why, None)?;
    if let Some(slots) = agent.channels.get_mut(&rollout.plan.channel).filter(|_| cx.meta.format() >= 2) {
        slots.withdrawn.insert(version.clone(), agent.revision);
    }
    let standing = agent.standing_mut(version)?;
    (standing.is_withdrawn, standing.gives_way) = (true, true);
    Ok(why)
}
