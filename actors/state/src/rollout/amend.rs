//! Editing the plan of a rollout that is under way.

use pinion_schemas::{
    AgentId,
    key::{Caller, Scope},
    rollout::{Plan, Status, StepSpec},
};

use super::{
    apply::{check_cohorts, store_rollout},
    record::Rollout,
    steps::set_status,
};
use crate::{
    audit,
    audit::Note,
    context::{Context, Fault},
    deployment,
};

/// Replaces the plan, or says why that cannot be done. The evidence so far is kept.
pub(crate) fn amend_rollout(
    cx: &mut Context,
    caller: &Caller,
    id: &AgentId,
    mut rollout: Rollout,
    plan: Plan,
) -> Result<Result<(), String>, Fault> {
    let mut agent = deployment::agent_for(&cx.rows, caller, id, Scope::Promote)?;
    check_cohorts(&agent, &plan)?;
    if let Some(why) = obstacle(&rollout, &plan) {
        return Ok(Err(why.to_owned()));
    }
    let note = Note::new("rollout.amend", format!("agent:{}@{}", agent.key.id(), plan.version));
    audit::record(cx, caller, note.listing("steps", plan.step_specs()))?;
    rollout.plan = plan;
    let (status, note) = (rollout.status, rollout.note.clone());
    set_status(cx, caller, &mut agent, &mut rollout, status, note)?;
    store_rollout(cx, caller, agent, rollout).map(|_| Ok(()))
}

fn obstacle(rollout: &Rollout, wanted: &Plan) -> Option<&'static str> {
    let mut allowed = rollout.plan.clone();
    allowed.set_step_specs(wanted.step_specs());
    (allowed.watch, allowed.fallback) = (wanted.watch, wanted.fallback);
    let amended = Rollout { plan: wanted.clone(), ..rollout.clone() };
    let at = rollout.step_index();
    let is_same_share = |one: StepSpec, other: StepSpec| {
        (one.percent, one.shadow, one.cohort) == (other.percent, other.shadow, other.cohort)
    };
    if serde_json::json!(allowed) != serde_json::json!(wanted) || wanted.has_shadow() != rollout.plan.has_shadow() {
        Some("how a rollout is judged is fixed when it starts; only its steps, watch and fallback can change")
    } else if amended.step_index() != at
        || (0..at).any(|index| wanted.step_spec(index) != rollout.plan.step_spec(index))
        || !is_same_share(amended.step(), rollout.step())
    {
        Some("a step that the rollout has reached cannot change; edit only those after it")
    } else if rollout.status == Status::Waiting && amended.step() != rollout.step() {
        Some("it has passed this step and waits for a person, so the step cannot change")
    } else if rollout.approval.is_some() && amended.next_stop() != rollout.next_stop() {
        Some("its next step waits for votes, and cannot change meanwhile")
    } else {
        None
    }
}
