//! Every change of a version's state goes through `make_transitions`. It checks that the move is legal, that the policy
//! allows it and that it has its approvals, and then makes and records it.

mod publish;

use pinion_schemas::{
    AgentId, Code, Error, RunId, Timestamp,
    agent::VersionSpec,
    deployment::{Percent, State, Transition, TransitionRequest},
    governance::{Deprecation, Gate},
    key::{Caller, Scope},
};
use serde::{Deserialize, Serialize};
use serde_json::json;

pub(crate) use self::publish::{Publisher, add_version};
use crate::{
    audit,
    audit::Note,
    context::{Context, Effect, Fault, Measure},
    deployment,
    deployment::Agent,
    eval,
    event::Logged,
    policy,
    policy::{Case, Consented, Grounds},
    rows::tables,
    run,
    run::{APPROVAL_NODE, Management},
};

const SUPPORT_WINDOW_MS: u64 = 30 * 24 * 3_600_000;

/// How far one request may go.
#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize)]
pub enum Stride {
    /// OpenWOP's rule: exactly one move.
    OneStep,
    /// Also the moves that lead up to it, all or none: a promotion passes through the states before
    /// `toState`, and a paused version is resumed in order to be rolled back or deprecated.
    /// A passing eval of the version is found, and need not be named.
    Through,
}

/// Makes a caller's transition. Returns the changed agent, which must then be stored by `rollout::settle_agent`.
pub(crate) fn apply_transition(
    cx: &mut Context,
    caller: &Caller,
    id: &AgentId,
    request: &TransitionRequest,
    stride: Stride,
) -> Result<Agent, Fault> {
    let mut agent = deployment::agent_for(&cx.rows, caller, id, request.transition.scope())?;
    make_transitions(cx, caller, &mut agent, request, stride, &Grounds::default())?;
    Ok(agent)
}

/// Checks and makes a transition, with any moves that lead up to it. If it needs votes, returns the run that it waits
/// on. The agent must then be stored by `rollout::settle_agent`.
///
/// Every refusal comes before the first write, so a caller may catch one and carry on.
pub(crate) fn make_transitions(
    cx: &mut Context,
    caller: &Caller,
    agent: &mut Agent,
    request: &TransitionRequest,
    stride: Stride,
    grounds: &Grounds,
) -> Result<Option<RunId>, Fault> {
    let (version, scope) = (&request.version, request.transition.scope());
    let (mut steps, mut after) = (preceding_moves(request, stride, agent.state_of(version)?), agent.clone());
    steps.iter().chain([request]).try_for_each(|step| after.transition(step).map(drop))?;

    let mut case = Case::new(&cx.rows, &cx.meta, cx.replica, cx.meta.clock, agent, version)?;
    if let Some(named) = &request.eval_run_id {
        case.eval = named.parse().ok();
        let checked = if case.eval.is_some() {
            case.check_eval(case.eval)?
        } else {
            Err(("it names no run".to_owned(), "name an eval of this version".to_owned()))
        };
        checked.map_err(|(problem, remedy)| {
            Error::new(Code::EvalGateUnmet, format!("evalRunId: {problem} ({remedy})")).with("field", "evalRunId")
        })?;
    } else if stride == Stride::Through {
        case = case.citing_newest()?;
    }
    // The policy binds Pinion's own transitions only when they advance a rollout. The others only withdraw, archive or
    // seed versions, and must never be blocked or wait for votes.
    let is_bound = !caller.is_system() || (grounds.rollout.is_some() && request.transition != Transition::Rollback);
    let findings = if is_bound { case.judge(&after, request, grounds)? } else { Default::default() };
    let is_waived = agent.standing(version)?.is_waived(cx.meta.clock);
    if !findings.unmet.is_empty() && !is_waived {
        return Err(policy::refusal(&case, request, &findings.unmet).into());
    }
    let is_proven = findings.results.iter().any(|result| result.gate == Gate::Behavioural && result.passed);
    if let Some(eval) = case.eval.filter(|_| is_proven || request.eval_run_id.is_some()) {
        agent.standing_mut(version)?.eval = Some(eval);
        eval::keep_eval(cx, &caller.tenant, eval)?;
    }
    policy::add_evidence(cx, caller, agent, version, findings.results)?;
    if is_waived && (findings.needs_approval || !findings.unmet.is_empty()) {
        let rules = findings
            .unmet
            .iter()
            .map(|unmet| unmet.rule.as_str())
            .chain(findings.needs_approval.then_some("approvals"));
        audit::record(
            cx,
            caller,
            Note::new("override.used", format!("agent:{}@{version}", agent.key.id())).listing("waived", rules),
        )?;
    }

    // Promotions up to `staged` are made before the wait for votes. Resuming a paused version in order to roll it back
    // is left until after, so that it does not serve while the rollback waits.
    for step in steps.extract_if(.., |_| request.transition == Transition::Promote) {
        make_move(cx, caller, scope, agent, &step, grounds, None)?;
    }
    let waited = match policy::seek_consent(cx, caller, agent, request, grounds, findings.needs_approval && !is_waived)?
    {
        Consented::Awaited(run) => return Ok(Some(run)),
        Consented::Yes(waited) => waited,
    };
    if cx.meta.format() >= 2 {
        agent.expect_drains();
        cx.effects.push(Effect::Recheck);
    }
    steps.iter().try_for_each(|step| make_move(cx, caller, scope, agent, step, grounds, None))?;
    make_move(cx, caller, scope, agent, request, grounds, waited).map(|()| None)
}

/// The promotions that must come before the request: see [`Stride::Through`].
fn preceding_moves(request: &TransitionRequest, stride: Stride, state: State) -> Vec<TransitionRequest> {
    let count = match (stride, request.transition, state, request.to_state) {
        (Stride::Through, Transition::Promote, State::Draft, Some(State::Active)) => 2,
        (Stride::Through, Transition::Promote, State::Draft, Some(State::Staged))
        | (Stride::Through, Transition::Promote, State::Test, Some(State::Active))
        | (Stride::Through, Transition::Rollback | Transition::Deprecate, State::Paused, _) => 1,
        _ => 0,
    };
    vec![
        TransitionRequest {
            reason: request.reason.clone(),
            ..TransitionRequest::new(request.version.clone(), Transition::Promote)
        };
        count
    ]
}

/// One move, recorded on a management run of its own, or on the one that `waited` for it.
fn make_move(
    cx: &mut Context,
    caller: &Caller,
    scope: Scope,
    agent: &mut Agent,
    request: &TransitionRequest,
    grounds: &Grounds,
    waited: Option<RunId>,
) -> Result<(), Fault> {
    let (version, before) = (&request.version, agent.clone());
    let (kind, mut payload) = agent.transition(request)?;
    let restarted = agent.channels.iter().filter(|(channel, slots)| {
        agent.serving_canary(slots) != before.channels.get(*channel).and_then(|slots| before.serving_canary(slots))
    });
    for channel in restarted.map(|(channel, _)| channel.clone()).collect::<Vec<_>>() {
        agent.channels.entry(channel).and_modify(|slots| slots.canary_since = cx.meta.clock);
    }
    let (baseline, state) = (before.baseline_of(version).cloned(), agent.state_of(version)?);
    let deprecation = (state == State::Deprecated).then(|| deprecation_of(cx, agent, request, grounds)).transpose()?;
    let standing = agent.standing_mut(version)?;
    (standing.baseline, standing.deprecation) = (baseline, deprecation);
    standing.gives_way &= request.canary_percent.is_none_or(|share| share == Percent::NONE);
    if kind == "deployment.promoted" {
        (payload["evalRunId"], payload["approvalGateId"]) =
            (json!(standing.eval), json!(waited.map(|_| APPROVAL_NODE)));
    }
    let (change, waiver) =
        (Logged::new(kind, payload), standing.waiver.clone().filter(|_| standing.is_waived(cx.meta.clock)));
    let run = match waited {
        Some(run) => {
            let made = Management::Made(change, waiver.map(|waiver| waiver.reason));
            run::end_management(cx, grounds.released_by.unwrap_or(caller), run, made).map(|()| run)?
        }
        None => {
            let (inputs, decided) = policy::request_record(agent, caller, scope, request, grounds);
            run::record_management(cx, caller, Some(&agent.key), inputs, vec![decided, change])?
        }
    };
    agent.versions.get_mut(version).into_iter().for_each(|deployment| deployment.last_transition = Some(run));
    let (from, to) = deployment::enter_stage(cx, caller, agent, version, Some(run))?;
    if state == State::RolledBack {
        cx.measure(Measure::rollback(caller.is_system()).of(&agent.key));
    }
    let places = agent.places(version).into_iter().map(|(channel, share)| format!("{channel}={share}"));
    let note = deployment::lifecycle_note(
        &cx.rows,
        if state == State::RolledBack { "rollback" } else { "transition" },
        agent,
        version,
    )?;
    let note = note.with("from", from).with("to", to).with("state", state).listing("channels", places);
    Ok(audit::record(cx, caller, note.with("decisionId", run).maybe("reason", request.reason.as_ref()))?)
}

fn deprecation_of(
    cx: &Context,
    agent: &Agent,
    request: &TransitionRequest,
    grounds: &Grounds,
) -> Result<Deprecation, Fault> {
    let successor = grounds.successor.or(agent.serving(None)).cloned();
    let next = successor.as_ref().map(|version| cx.rows.read::<VersionSpec>(&tables::published(&agent.key, version)));
    let advice = request.reason.clone().or(next.transpose()?.flatten().and_then(|next| next.migration_note));
    let window = deployment::policy_of(&cx.rows, agent)?.support_window_ms.unwrap_or(SUPPORT_WINDOW_MS);
    Ok(Deprecation { successor, advice, supported_until: Timestamp(cx.meta.clock + window) })
}
