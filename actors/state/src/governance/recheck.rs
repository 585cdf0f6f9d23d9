//! Changes that no caller asks for: overrides expire, serving versions are found to fall short of their policy (drift),
//! and deprecated versions retire.
//!
//! The leader finds them with `agents_to_recheck` and proposes a command for each agent, which `recheck` applies.

use pinion_schemas::{
    AgentKey, RunId, Version,
    audit::Outcome,
    deployment::{Percent, State, Transition, TransitionRequest},
    governance::{Demotion, Gate},
    incident::{OpenIncident, Severity},
    key::Caller,
};
use pinion_store::decode;
use serde_json::json;

use crate::{
    audit,
    audit::Note,
    context::{Context, Fault, Measure, Reply},
    deployment,
    deployment::Agent,
    eval, incident,
    policy::{Case, Grounds},
    replica::Replica,
    rollout,
    rows::{Meta, tables},
    run,
    run::Breach,
    session, transition,
    transition::Stride,
    webhook,
};

pub const RECHECK_EVERY_MS: u64 = 60_000;
const DRAIN_CHECK_MS: u64 = 1_000;
const DRAINED: &str = "pinion.version.drained";

enum Due {
    OverrideExpired,
    Retirement,
    /// It has left its channels, and nothing needs its workers any more.
    Drained,
    /// A passing eval that now satisfies the policy for this version. It is recorded, and kept from expiring.
    Citation(RunId),
    /// The rules that the version now fails, and whether the policy demotes it for that.
    Drift(Vec<String>, bool),
}

/// The agents for which something is due, and how many milliseconds may pass before the next look.
pub fn agents_to_recheck(replica: &Replica, now: u64) -> Result<(Vec<AgentKey>, u64), Fault> {
    let rows = replica.store.snapshot();
    let meta = Meta::read(&rows)?;
    let (now, mut found) = (now.max(meta.clock), Vec::new());
    let mut next = now + RECHECK_EVERY_MS;
    for row in replica.keys.tenants().iter().flat_map(|tenant| rows.under(&tables::agents(tenant)).collect::<Vec<_>>())
    {
        let (agent, mut is_due): (Agent, _) = (decode(&row?.1)?, false);
        for version in may_have_something_due(&agent) {
            let (due, at) = examine(&Case::new(&rows, &meta, replica, now, &agent, &version)?.citing_newest()?)?;
            (is_due, next) = (is_due || !due.is_empty(), next.min(at));
        }
        found.extend(is_due.then_some(agent.key));
    }
    Ok((found, next.saturating_sub(now)))
}

pub(crate) fn recheck(cx: &mut Context, key: &AgentKey) -> Result<Reply, Fault> {
    let Some(mut agent) = cx.rows.read::<Agent>(&tables::agent(key))? else { return Ok(Reply::Done) };
    let system = Caller::system(&key.tenant, "pinion.policy");
    for version in may_have_something_due(&agent).iter().rev() {
        let resource = format!("agent:{}@{version}", key.id());
        for due in
            examine(&Case::new(&cx.rows, &cx.meta, cx.replica, cx.meta.clock, &agent, version)?.citing_newest()?)?.0
        {
            match due {
                Due::OverrideExpired => {
                    agent.standing_mut(version)?.waiver = None;
                    audit::record(cx, &system, Note::new("override.expired", &resource))?;
                }
                Due::Citation(eval) => {
                    agent.standing_mut(version)?.eval = Some(eval);
                    eval::keep_eval(cx, &key.tenant, eval)?;
                }
                Due::Drained => {
                    agent.standing_mut(version)?.awaits_drain = false;
                    // It is no change, so it joins the record of changes only to reach a webhook.
                    if webhook::is_anyone_told(&cx.rows, &key.tenant, DRAINED)? {
                        let facts = json!({"agentId": key.id(), "version": version});
                        run::record_event(cx, &system, key, DRAINED, facts)?;
                    }
                }
                Due::Retirement => {
                    agent.standing_mut(version)?.retired = true;
                    let (from, to) = deployment::enter_stage(cx, &system, &mut agent, version, None)?;
                    audit::record(
                        cx,
                        &system,
                        deployment::lifecycle_note(&cx.rows, "transition", &agent, version)?
                            .with("from", from)
                            .with("to", to),
                    )?;
                }
                Due::Drift(rules, demotes) => {
                    let standing = agent.standing_mut(version)?;
                    (standing.drift, standing.drift_was_acted_on) = (rules.clone(), demotes);
                    let mut note = Note::new(if rules.is_empty() { "policy.met" } else { "policy.drift" }, &resource)
                        .listing("unmet", &rules);
                    if !rules.is_empty() {
                        note.outcome = Outcome::Refused;
                        cx.measure(Measure::drift("policy").of(key));
                    }
                    audit::record(cx, &system, note)?;
                    if demotes {
                        demote(
                            cx,
                            &system,
                            &mut agent,
                            version,
                            format!("it does not meet the policy: {}", rules.join(", ")),
                        )?;
                    }
                }
            }
        }
    }
    rollout::settle_agent(cx, &system, &mut agent)?;
    Ok(Reply::Done)
}

/// Handles an agent's answer that contradicts what was published. One that breaks the output schema demotes the
/// version; one that names another version opens an incident.
pub(crate) fn note_breach(cx: &mut Context, key: &AgentKey, version: &Version, breach: &Breach) -> Result<(), Fault> {
    let Some(mut agent) = cx.rows.read::<Agent>(&tables::agent(key))? else { return Ok(()) };
    let system = Caller::system(&key.tenant, "pinion.policy");
    cx.measure(Measure::drift(if let Breach::Schema(_) = breach { "schema" } else { "version" }).of(key));
    let reported = agent.standing(version)?.mismatch;
    if !agent.is_active(version)
        || incident::open_incidents(&cx.rows, key)?
            .iter()
            .any(|open| Some(open.incident_id) == reported && matches!(breach, Breach::Version(_)))
    {
        return Ok(());
    }
    match breach {
        Breach::Schema(place) => {
            if demote(cx, &system, &mut agent, version, format!("an answer broke its outputSchema at {place}"))? {
                audit::record(
                    cx,
                    &system,
                    deployment::lifecycle_note(&cx.rows, "compatibility.violation", &agent, version)?
                        .with("schemaPath", place),
                )?;
            }
        }
        Breach::Version(other) => {
            let title = format!("Drift: the endpoint of {version} says that it is {other:?}");
            let incident = incident::add_incident(
                cx,
                &system,
                key,
                OpenIncident { title, severity: Severity::P2, version: Some(version.clone()) },
            )?;
            agent.standing_mut(version)?.mismatch = Some(incident.incident_id);
        }
    }
    rollout::settle_agent(cx, &system, &mut agent)
}

/// What is due for one version now, and the earliest time at which more could fall due with no other change.
fn examine(case: &Case) -> Result<(Vec<Due>, u64), Fault> {
    let (agent, version, now) = (case.agent, case.version, case.now);
    let (standing, mut due, mut next) = (agent.standing(version)?, Vec::new(), u64::MAX);
    match &standing.waiver {
        Some(waiver) if standing.is_waived(now) => next = waiver.expires_at.0,
        Some(_) => due.push(Due::OverrideExpired),
        None => {}
    }
    match standing.deprecation.as_ref().filter(|_| !standing.retired).map(|deprecation| deprecation.supported_until.0) {
        Some(until) if until > now => next = next.min(until),
        Some(_) if case.replica.index.open_runs(&agent.key, version, now)?.0 > 0 => {
            next = next.min(now + DRAIN_CHECK_MS)
        }
        Some(_) => due.push(Due::Retirement),
        None => {}
    }
    // Only a change to the agent, which is looked at anyway, ends its place on a channel or as `latest`.
    if standing.awaits_drain && agent.places(version).is_empty() && agent.latest() != Some(version) {
        let is_live = matches!(agent.state_of(version)?, State::Active | State::Paused);
        let is_needed = case.replica.index.open_runs(&agent.key, version, now)?.0 > 0
            || (is_live && session::live_sessions(case.rows, &agent.key, version, now)? > 0)
            || (agent.is_active(version) && rollout::watched_fallbacks(case.rows, agent)?.contains(version));
        if is_needed { next = next.min(now + DRAIN_CHECK_MS) } else { due.push(Due::Drained) }
    }
    let is_bound = agent.is_active(version) && !agent.places(version).is_empty() && !standing.is_waived(now);
    if let Some(eval) =
        case.eval.filter(|_| is_bound && case.eval != standing.eval && case.gates(true).contains(&Gate::Behavioural))
        && case.check_eval(Some(eval))?.is_ok()
    {
        due.push(Due::Citation(eval));
    }
    let drift: Vec<_> =
        if is_bound { case.lacking()?.into_iter().map(|unmet| unmet.rule).collect() } else { Vec::new() };
    // Compare `demotes` too: the policy may have been changed to demote for drift that was already recorded.
    let demotes = !drift.is_empty() && case.policy.demote_on.contains(&Demotion::PolicyDrift);
    if drift != standing.drift || demotes != standing.drift_was_acted_on {
        due.push(Due::Drift(drift, demotes));
    }
    Ok((due, next))
}

fn may_have_something_due(agent: &Agent) -> Vec<Version> {
    let versions = agent.versions.iter().filter(|(version, each)| {
        let standing = &each.standing;
        standing.waiver.is_some()
            || standing.awaits_drain
            || !standing.drift.is_empty()
            || (each.state == State::Deprecated && !standing.retired)
            || !agent.places(version).is_empty()
    });
    versions.map(|(version, _)| version.clone()).collect()
}

/// Rolls a version back if it can (a primary only to a version that meets the policy), and opens an incident either
/// way. If it cannot, and an incident already says so, it does nothing and returns false.
fn demote(cx: &mut Context, system: &Caller, agent: &mut Agent, version: &Version, why: String) -> Result<bool, Fault> {
    let reason = Some(why.chars().take(pinion_schemas::limits::REASON_CHARS).collect());
    let rollback = TransitionRequest { reason, ..TransitionRequest::new(version.clone(), Transition::Rollback) };
    let is_primary = agent.places(version).iter().any(|(_, share)| *share == Percent::ALL);
    let is_target_sound = match agent.rollback_target(version) {
        Some(target) if is_primary => Case::new(&cx.rows, &cx.meta, cx.replica, cx.meta.clock, agent, &target)?
            .citing_newest()?
            .lacking()?
            .is_empty(),
        _ => true,
    };
    let grounds = Grounds::default();
    let is_made = is_target_sound
        && Fault::caught(transition::make_transitions(cx, system, agent, &rollback, Stride::Through, &grounds))?
            .is_ok();
    let is_known = incident::open_incidents(&cx.rows, &agent.key)?.iter().any(|open| {
        open.opened_by == system.principal && open.severity == Severity::P1 && open.version.as_ref() == Some(version)
    });
    if is_made {
        let standing = agent.standing_mut(version)?;
        (standing.drift, standing.drift_was_acted_on) = Default::default();
    } else if is_known {
        return Ok(false);
    }
    let title = if is_made {
        format!("Demoted: {why}")
    } else {
        format!("Still serving, with nothing sound to go back to, though {why}")
    };
    incident::add_incident(
        cx,
        system,
        &agent.key,
        OpenIncident { title, severity: Severity::P1, version: Some(version.clone()) },
    )?;
    Ok(true)
}
