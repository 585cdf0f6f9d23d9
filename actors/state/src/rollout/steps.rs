//! Moving a rollout to its next share or status, whoever asks for it.

use pinion_schemas::{
    RunId,
    deployment::{Percent, Transition, TransitionRequest},
    key::Caller,
    rollout::{Plan, Status},
    run::Failure,
};
use pinion_store::Transaction;
use serde_json::json;

use super::record::{Rollout, Stop};
use crate::{
    audit,
    audit::Note,
    context::{Context, Effect, Fault},
    deployment::Agent,
    policy,
    policy::Grounds,
    rows::tables,
    run, transition,
    transition::Stride,
};

/// Takes the canary to this stop, or makes the rollout wait if that needs approval. At 100% the rollout ends.
pub(super) fn move_to(
    cx: &mut Context,
    caller: &Caller,
    agent: &mut Agent,
    rollout: &mut Rollout,
    stop: Stop,
    why: &str,
    released_by: Option<&Caller>,
) -> Result<(), Fault> {
    let share = stop.share();
    let request = share_request(agent, rollout, share);
    rollout.approval = rollout_transition(cx, caller, agent, rollout, request, why, released_by)?;
    if rollout.approval.is_some() {
        let step =
            if let Stop::Trial(index) = stop { rollout.plan.step_spec(index).to_string() } else { share.to_string() };
        return set_status(cx, caller, agent, rollout, Status::Waiting, format!("its step to {step} needs approval"));
    }
    (rollout.percent, rollout.trial) = (share, if let Stop::Trial(index) = stop { Some(index) } else { None });
    (rollout.floored_at, rollout.advice) = (None, None);
    if share < Percent::ALL {
        begin_step(cx, rollout);
    }
    let status = if share == Percent::ALL { Status::Promoted } else { Status::Running };
    set_status(cx, caller, agent, rollout, status, why.to_owned())
}

pub(super) fn share_request(agent: &Agent, rollout: &Rollout, share: Percent) -> TransitionRequest {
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
    let rates = rollout.ledgers.iter().map(|rate| json!(rate.counts()));
    let amounts = rollout.amounts.iter().filter(|amount| amount.is_judged()).map(|amount| json!(amount.counts()));
    let evidence = json!({"rolloutId": rollout.id, "evidence": rates.chain(amounts).collect::<Vec<_>>()});
    let grounds = Grounds {
        facts: Some(evidence),
        rollout: Some(rollout.id.serial()),
        successor: None,
        released_by,
        started_by: Some(&rollout.started_by),
    };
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
    // Of the shadow and cohort steps, only the first can need votes.
    let stop = if share == Percent::NONE { Stop::first(&rollout.plan) } else { Stop::Share(share) };
    move_to(
        cx,
        requester,
        agent,
        &mut rollout,
        stop,
        request.reason.as_deref().unwrap_or("it was approved"),
        Some(by),
    )?;
    cx.effects.push(Effect::Rollouts(agent.key.clone()));
    Ok(write_rollout(&mut cx.rows, &mut rollout)?)
}

/// Restarts the step's hold time and counts. Only runs that start from now on count for the step.
pub(super) fn begin_step(cx: &Context, rollout: &mut Rollout) {
    rollout.step_started_at = cx.meta.clock;
    let mut judge = rollout.judge();
    judge.begin_step(cx.meta.last_serial + 1);
    rollout.set_judge(judge);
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
    if !status.has_ended() && cx.meta.format() >= 2 {
        rollout.visited.insert(rollout.step_index());
    }
    if status.has_ended() {
        agent.rollouts.insert(rollout.id.serial(), None);
        rollout.ended_at = Some(cx.meta.clock);
        rollout.watched_until =
            rollout.plan.watch.filter(|_| status == Status::Promoted).map(|watch| cx.meta.clock + watch.duration_ms);
    }
    let (channel, errands) = (rollout.plan.channel.clone(), rollout.errands());
    // An ended rollout may be followed by another on its channel, whose errands these are not.
    if agent.rollout_on(&channel).is_none_or(|serial| serial == rollout.id.serial()) {
        let before = agent.errands.remove(&channel);
        // A draw against the earlier errands must be made again.
        agent.revision += u64::from(before != errands);
        agent.errands.extend(errands.map(|errands| (channel, errands)));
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
