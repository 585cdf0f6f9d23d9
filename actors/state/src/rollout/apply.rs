//! Starting and steering a rollout.

use pinion_router::{Grading, judge::Judge};
use pinion_schemas::{
    AgentId, Code, Error, Reference, closest,
    deployment::{Percent, State, Transition, TransitionRequest},
    key::{Caller, Scope},
    rollout::{Plan, Status, Steer, Verb},
};

use super::{
    overrule::settle_agent,
    record::{Rollout, Stop},
    steps::{begin_step, move_to, rollout_transition, set_status, share_request, write_rollout},
    withdraw::withdraw_version,
};
use crate::{
    context::{Context, Effect, Fault, Reply},
    deployment,
    deployment::Agent,
    pin::Starts,
    rows::tables,
};

fn conflict(message: String) -> Fault {
    Error::new(Code::DeploymentStateConflict, message).into()
}

pub(crate) fn start_rollout(cx: &mut Context, caller: &Caller, id: &AgentId, plan: Plan) -> Result<Reply, Fault> {
    let mut agent = deployment::agent_for(&cx.rows, caller, id, Scope::Promote)?;
    let (version, channel) = (&plan.version, &plan.channel);
    if let Some(serial) = agent.rollout_on(channel) {
        let other = Rollout::read(&cx.rows, &agent.key, serial)?.plan.version;
        return Err(conflict(format!("{channel} already has a rollout, of {other}; let it end, or abort it")));
    }
    let state = agent.state_of(version)?;
    if !matches!(state, State::Staged | State::Active) {
        return Err(conflict(format!(
            "{id} {version} is {state}, and a rollout needs a version that is staged or active"
        )));
    }
    let primary =
        agent.channels.get(channel).and_then(|slots| slots.primary.clone()).filter(|primary| agent.is_active(primary));
    let primary = match primary {
        Some(primary) if primary != *version => primary,
        Some(_) => return Err(conflict(format!("{id} {version} is already the primary of {channel}"))),
        None => {
            return Err(conflict(format!(
                "{channel} has no active primary to compare {version} with; promote {version} to it directly"
            )));
        }
    };
    check_cohorts(&agent, &plan)?;
    let grader = plan.grader.as_ref().map(|grader| find_grader(cx, caller, &grader.agent)).transpose()?;
    let (id, first) = (cx.next_run_id(), Stop::first(&plan));
    let mut judge = Judge::open(&plan, id.serial());
    if cx.meta.format() >= 2 {
        judge.guard_by_default(&plan, id.serial());
    }
    agent.rollouts.insert(id.serial(), Some(channel.clone()));
    agent.scored.remove(channel);
    agent.scored.extend(plan.score.map(|score| (channel.clone(), score.sample_percent.unwrap_or(Percent::ALL))));
    let mut rollout = Rollout {
        id,
        agent: agent.key.clone(),
        ledgers: judge.rates,
        amounts: judge.amounts,
        primary,
        started_by: caller.principal.clone(),
        status: Status::Running,
        note: String::new(),
        percent: Percent::NONE,
        step_started_at: cx.meta.clock,
        turn: 0,
        ended_at: None,
        watched_until: None,
        incident: None,
        approval: None,
        charted_at: 0,
        trial: (first == Stop::Trial(0)).then_some(0),
        grader,
        floored_at: None,
        advice: None,
        unproven: Vec::new(),
        watched: None,
        visited: Default::default(),
        proven: Default::default(),
        plan,
    };
    let reason = rollout.plan.reason.clone().unwrap_or_else(|| format!("{} started a rollout", caller.principal));
    move_to(cx, caller, &mut agent, &mut rollout, first, &reason, None)?;
    store_rollout(cx, caller, agent, rollout)
}

pub(super) fn check_cohorts(agent: &Agent, plan: &Plan) -> Result<(), Error> {
    let (known, id) = (&agent.policy.cohorts, agent.key.id());
    for (index, step) in plan.step_specs().into_iter().enumerate() {
        if let Some(name) = step.cohort.filter(|name| !known.contains_key(name)) {
            let hint = closest(&name, known.keys()).map_or_else(
                || format!("name its routing keys under \"cohorts\": pinion policy set FILE --agent {id}"),
                |meant| format!("did you mean {meant}?"),
            );
            let problem = format!("the policy of {id} has no cohort {name:?}; {hint}");
            return Err(Error::invalid(&format!("steps[{index}].cohort"), problem));
        }
    }
    Ok(())
}

fn find_grader(cx: &Context, caller: &Caller, reference: &Reference) -> Result<Grading, Fault> {
    let refuse = |problem| Error::invalid("grader.agent", format!("{} {problem}", reference.agent));
    let grader = deployment::find_agent(&cx.rows, caller, &reference.agent)?;
    let grader = grader.ok_or_else(|| refuse("is no agent of this tenant; publish and promote it first"))?;
    let routes = grader.routes(cx.meta.constants.seed);
    let choice = routes.primary(&reference.selector).map_err(|error| Error::invalid("grader.agent", error.message))?;
    if !routes.callable.contains(&choice.version) {
        return Err(refuse("has no endpoint, so it cannot be sent runs to grade").into());
    }
    Ok(Grading { agent: grader.key, reference: reference.clone() })
}

pub(crate) fn steer_rollout(
    cx: &mut Context,
    caller: &Caller,
    id: &AgentId,
    serial: Option<u64>,
    verb: Verb,
    steer: Steer,
) -> Result<Reply, Fault> {
    let mut agent = deployment::agent_for(&cx.rows, caller, id, verb.scope())?;
    let mut open = agent.rollouts.iter().filter(|(each, channel)| {
        channel.is_some()
            && serial.is_none_or(|serial| serial == **each)
            && (steer.channel.is_none() || steer.channel == **channel)
    });
    let mut rollout = match (open.next(), open.next()) {
        (Some((serial, _)), None) => Rollout::read(&cx.rows, &agent.key, *serial)?,
        (Some(_), Some(_)) => {
            return Err(Error::invalid("channel", format!("{id} has several rollouts; name the channel")).into());
        }
        (None, _) => {
            return Err(conflict(format!(
                "{id} has no such rollout under way; `pinion rollout status {id}` shows the last"
            )));
        }
    };
    let (version, status) = (rollout.plan.version.clone(), rollout.status);
    let said = |done: &str| {
        steer.reason.iter().fold(format!("{} {done}", caller.principal), |text, reason| format!("{text}: {reason}"))
    };
    let has_begun = agent.state_of(&version)? > State::Staged;
    match (verb, status) {
        (Verb::Abort, _) if !has_begun => {
            set_status(cx, caller, &mut agent, &mut rollout, Status::Aborted, said("aborted it"))?
        }
        (_, _) if !has_begun => {
            return Err(conflict(format!("the rollout waits for approval: pinion approve {id} {version}")));
        }
        (Verb::Pause, Status::Running | Status::Waiting) => {
            set_status(cx, caller, &mut agent, &mut rollout, Status::Paused, said("paused it"))?
        }
        (Verb::Resume, Status::Paused | Status::Frozen) => {
            prepare_to_continue(cx, caller, &mut agent, &mut rollout)?;
            set_status(cx, caller, &mut agent, &mut rollout, Status::Running, said("resumed it"))?;
        }
        (Verb::Abort, _) => {
            let note = withdraw_version(cx, caller, &mut agent, &rollout, said("rolled it back"))?;
            set_status(cx, caller, &mut agent, &mut rollout, Status::Aborted, note)?;
        }
        (Verb::Promote, _) => {
            prepare_to_continue(cx, caller, &mut agent, &mut rollout)?;
            let stop = if steer.full { Stop::Share(Percent::ALL) } else { rollout.next_stop() };
            move_to(cx, caller, &mut agent, &mut rollout, stop, &said("advanced it by hand"), None)?;
        }
        (Verb::Restart, _) => {
            begin_step(cx, &mut rollout);
            rollout.advice = None;
            let status = if status == Status::Waiting { Status::Running } else { status };
            set_status(cx, caller, &mut agent, &mut rollout, status, said("restarted the step's counts"))?;
        }
        (_, Status::Waiting) => {
            return Err(conflict(format!("the rollout waits for a person; to go on: pinion rollout promote {id}")));
        }
        _ => return Err(conflict(format!("cannot {verb} a rollout that is {status}"))),
    }
    store_rollout(cx, caller, agent, rollout)
}

/// Prepares a stopped rollout to go on. It resumes a paused canary and, if the rollout is frozen, clears the recent
/// start counts that made the traffic split look wrong.
fn prepare_to_continue(
    cx: &mut Context,
    caller: &Caller,
    agent: &mut Agent,
    rollout: &mut Rollout,
) -> Result<(), Fault> {
    if !agent.is_active(&rollout.primary) {
        return Err(conflict(format!("the primary, {}, is paused; resume it first", rollout.primary)));
    }
    if !agent.is_active(&rollout.plan.version) {
        let request = TransitionRequest::new(rollout.plan.version.clone(), Transition::Promote);
        rollout_transition(cx, caller, agent, rollout, request, "the rollout was resumed", None)?;
        begin_step(cx, rollout);
    }
    if let Some(share) = rollout.floored_at.take() {
        if share != rollout.percent {
            let request = share_request(agent, rollout, share);
            rollout_transition(cx, caller, agent, rollout, request, "the rollout was resumed", None)?;
            rollout.percent = share;
        }
        begin_step(cx, rollout);
    }
    if rollout.status == Status::Frozen {
        let starts = Starts { recent: Default::default(), ..rollout.starts(&cx.rows)? };
        cx.rows.write(tables::starts(&agent.key.tenant, rollout.id.serial()), &starts)?;
        begin_step(cx, rollout);
    }
    Ok(())
}

/// Stores the rollout and its agent, and tells the leader to look at the agent's rollouts.
pub(super) fn store_rollout(
    cx: &mut Context,
    caller: &Caller,
    mut agent: Agent,
    mut rollout: Rollout,
) -> Result<Reply, Fault> {
    write_rollout(&mut cx.rows, &mut rollout)?;
    settle_agent(cx, caller, &mut agent)?;
    cx.effects.push(Effect::Rollouts(agent.key));
    Ok(Reply::Rollout(rollout.id))
}
