//! Brings one channel to what a file says, without undoing what a person or a rollout has decided since.

use itertools::Itertools;
use pinion_schemas::{
    AgentId, Channel, Version,
    agent::Canary,
    deployment::{Percent, State, Transition, TransitionRequest},
    governance::Unmet,
    key::Scope,
    portability::{Change, DesiredChannel, Verb},
    rollout::{Plan, Status},
};
use serde_json::json;

use super::{apply::Applier, diff::differences};
use crate::{
    action::Action,
    audit,
    audit::Note,
    context::Fault,
    deployment,
    deployment::{Agent, ChannelSlots},
    policy, rollout,
    rollout::Rollout,
    transition::Stride,
};

const REASON: &str = "a file was applied";

struct ChannelName<'a> {
    id: &'a AgentId,
    name: &'a Channel,
}

impl Applier<'_, '_> {
    pub(super) fn channel(&mut self, id: &AgentId, name: &Channel, wanted: &DesiredChannel) -> Result<(), Fault> {
        let place = &ChannelName { id, name };
        let agent = self.current(place)?;
        let (slots, rollouts) =
            (agent.channels.get(name).cloned().unwrap_or_default(), rollout::rollouts_on(&self.cx.rows, &agent, name)?);
        let planned = wanted.rollout.as_ref().map(|plan| &plan.version);
        [wanted.primary.as_ref(), wanted.canary.as_ref().map(|canary| &canary.version), planned]
            .into_iter()
            .flatten()
            .try_for_each(|version| agent.state_of(version).map(drop))?;
        let primary_agrees = wanted.primary.is_none() || wanted.primary == slots.primary;
        if let Some(running) = rollouts.iter().find(|rollout| !rollout.status.has_ended()) {
            return self.steer_running(place, wanted, running, primary_agrees);
        }
        let (named, is_strict) = (planned.or(wanted.canary.as_ref().map(|canary| &canary.version)), self.is_strict());
        let is_promoted = planned.is_some() && planned == slots.primary.as_ref();
        if is_promoted && !is_strict {
            return Ok(());
        }
        if let Some(why) = is_strict.then(|| stale_wish(&agent, &slots, &rollouts, wanted)).transpose()?.flatten() {
            return self.refuse(place, why);
        }
        // What is left of a file whose rollout was promoted is that the channel has no canary.
        let alone = DesiredChannel::default();
        let (wanted, planned, named) = if is_promoted { (&alone, None, None) } else { (wanted, planned, named) };
        let primary_agrees = primary_agrees || is_promoted;
        let canary = slots.canary.as_ref().map(|canary| &canary.version);
        if let Some(paused) = slots.primary.iter().chain(canary).find(|version| !agent.is_active(version)) {
            let agrees = planned.is_none() && slots.canary == wanted.canary && primary_agrees;
            let why = objection(&agent, paused)?.unwrap_or_default();
            return match agrees || (primary_agrees && named == Some(paused) && canary == named) {
                true if agrees && !is_strict => Ok(()),
                true => self.hold(place, why),
                false => self.refuse(place, why),
            };
        }

        let new_primary = wanted.primary.as_ref().filter(|primary| slots.primary.as_ref() != Some(primary));
        if let Some(why) = new_primary.map(|primary| objection(&agent, primary)).transpose()?.flatten() {
            return self.refuse(place, why);
        }
        let stays = |version: &Version| match new_primary {
            Some(primary) => version == primary,
            None => named == Some(version),
        };
        if let Some(canary) = slots.canary.as_ref().filter(|canary| !stays(&canary.version)) {
            self.park(place, canary)?;
        }
        if let Some(primary) = new_primary {
            let mut detail =
                format!("primary: {} -> {primary}", slots.primary.as_ref().map_or("(none)", Version::as_str));
            if is_strict && slots.earlier.contains(primary) {
                detail += ", which takes everyone back to an earlier version";
            }
            if !self.set_share(place, primary, Percent::ALL, detail)? {
                return Ok(());
            }
        }

        let agent = self.current(place)?;
        match (&wanted.canary, &wanted.rollout) {
            (Some(Canary { version, percent }), _) if agent.placing(version, name, *percent).is_some() => {
                match objection(&agent, version)? {
                    Some(why) => self.hold(place, why),
                    None => {
                        let had = agent
                            .channels
                            .get(name)
                            .and_then(|slots| slots.share_of(version))
                            .map_or("(none)".to_owned(), |share| share.to_string());
                        self.set_share(place, version, *percent, format!("canary {version}: {had} -> {percent}"))
                            .map(drop)
                    }
                }
            }
            (_, Some(plan)) => {
                let earlier = rollouts.iter().find(|rollout| rollout.plan.version == plan.version);
                match (objection(&agent, &plan.version)?, earlier) {
                    (Some(why), _) => self.hold(place, why),
                    (_, Some(ended)) => self.hold(place, not_started_again(ended)),
                    _ => self.roll_out(place, &agent, plan),
                }
            }
            _ => Ok(()),
        }
    }

    /// A rollout owns its channel, so a file can only edit what lies ahead of it.
    fn steer_running(
        &mut self,
        place: &ChannelName,
        wanted: &DesiredChannel,
        running: &Rollout,
        primary_agrees: bool,
    ) -> Result<(), Fault> {
        let (version, is_strict) = (&running.plan.version, self.is_strict());
        let Some(plan) = wanted.rollout.as_ref().filter(|plan| plan.version == *version && primary_agrees) else {
            let remedy = format!("; let it end, or first: pinion rollout abort {} --channel {}", place.id, place.name);
            return self
                .refuse(place, format!("a rollout of {version} is under way{}", if is_strict { &remedy } else { "" }));
        };
        if !is_strict {
            return Ok(());
        }
        let mut plan = plan.clone();
        (plan.channel, plan.reason) = (place.name.clone(), running.plan.reason.clone());
        let details = differences(&json!({"rollout": running.plan}), &json!({"rollout": plan}));
        if !details.is_empty() {
            match rollout::amend_rollout(self.cx, self.caller, place.id, running.clone(), plan)? {
                Ok(()) => self.report(place, Verb::Update, details),
                Err(why) => self.report(place, Verb::Block, [details, vec![why]].concat()),
            }
        }
        match running.status {
            Status::Paused | Status::Frozen => {
                self.hold(place, format!("the rollout of {version} is {}, because {}", running.status, running.note))
            }
            _ => Ok(()),
        }
    }

    /// Format 1 reports less, and replicas of both releases must store the same answer.
    fn is_strict(&self) -> bool {
        self.cx.meta.format() >= 2
    }

    /// Reports that what the file asks for will not happen.
    fn refuse(&mut self, place: &ChannelName, why: String) -> Result<(), Fault> {
        self.report(place, if self.is_strict() { Verb::Block } else { Verb::Hold }, vec![why]);
        Ok(())
    }

    fn report(&mut self, place: &ChannelName, action: Verb, details: Vec<String>) {
        self.changes.push(Change { action, subject: format!("channel {}@{}", place.id, place.name), details });
    }

    /// Reports that a person or the judge has stopped a version which the file names. That is no fault of the file.
    fn hold(&mut self, place: &ChannelName, why: String) -> Result<(), Fault> {
        self.report(place, Verb::Hold, vec![why]);
        Ok(())
    }

    fn current(&self, place: &ChannelName) -> Result<Agent, Fault> {
        deployment::agent_for(&self.cx.rows, self.caller, place.id, Scope::Read)
    }

    /// Sets a canary that the file no longer names to 0%, and lets the next canary replace it. It is not rolled back,
    /// because that could never be undone.
    fn park(&mut self, place: &ChannelName, Canary { version, percent }: &Canary) -> Result<(), Fault> {
        if *percent > Percent::NONE {
            self.set_share(place, version, Percent::NONE, format!("canary {version}: {percent} -> 0%"))?;
        }
        if !self.current(place)?.standing(version)?.gives_way {
            let mut agent = deployment::agent_for(&self.cx.rows, self.caller, place.id, Scope::Promote)?;
            agent.standing_mut(version)?.gives_way = true;
            audit::record(
                self.cx,
                self.caller,
                Note::new("canary.park", format!("agent:{}@{version}", agent.key.id())),
            )?;
            rollout::settle_agent(self.cx, self.caller, &mut agent)?;
        }
        Ok(())
    }

    /// Returns whether the version has the share now.
    fn set_share(
        &mut self,
        place: &ChannelName,
        version: &Version,
        share: Percent,
        detail: String,
    ) -> Result<bool, Fault> {
        let agent = self.current(place)?;
        let Some(request) = agent.placing(version, place.name, share) else { return Ok(true) };
        let request = TransitionRequest { reason: Some(REASON.to_owned()), ..request };
        // Asking for another share of a version that waits would cancel the votes that it has.
        if share > Percent::NONE && policy::waits_elsewhere(&self.cx.rows, &agent, &request)? {
            self.report(place, Verb::Wait, vec![detail, format!("{version} already waits for approval")]);
            return Ok(false);
        }
        self.attempt(
            place,
            version,
            Action::Transition { agent: place.id.clone(), request, stride: Stride::Through },
            detail,
        )
    }

    fn roll_out(&mut self, place: &ChannelName, agent: &Agent, plan: &Plan) -> Result<(), Fault> {
        let (version, steps) = (&plan.version, plan.step_specs().iter().join(", "));
        let remark =
            rollout::idle_hold(plan).filter(|_| self.cx.meta.format() >= 2).map(|remark| format!(". {remark}"));
        let detail = format!("rollout: {version} by {steps}{}", remark.unwrap_or_default());
        if agent.state_of(version)? < State::Staged {
            let request = TransitionRequest {
                to_state: Some(State::Staged),
                reason: Some(REASON.to_owned()),
                ..TransitionRequest::new(version.clone(), Transition::Promote)
            };
            let staging = Action::Transition { agent: place.id.clone(), request, stride: Stride::Through };
            if !self.attempt(place, version, staging, format!("{version}: staged"))? {
                return Ok(());
            }
        }
        let mut plan = Box::new(plan.clone());
        plan.channel = place.name.clone();
        self.attempt(place, version, Action::StartRollout { agent: place.id.clone(), plan }, detail).map(drop)
    }

    /// Issues the action, and returns whether it took effect. If the policy blocks it, that is reported and the rest of
    /// the file goes on, which is safe because the policy refuses before anything is written. Otherwise a file could
    /// never both publish and deploy a version that needs an eval: the refusal would undo the publishing.
    fn attempt(
        &mut self,
        place: &ChannelName,
        version: &Version,
        action: Action,
        detail: String,
    ) -> Result<bool, Fault> {
        let (verb, more) = match Fault::caught(self.request(action))? {
            Ok(_) if self.current(place)?.standing(version)?.pending.is_some() => {
                (Verb::Wait, vec![format!("pinion approve {} {version}", place.id)])
            }
            Ok(_) => (Verb::Update, Vec::new()),
            Err(error) => {
                let unmet = error
                    .details
                    .get("unmet")
                    .and_then(|unmet| serde_json::from_value::<Vec<Unmet>>(unmet.clone()).ok())
                    .ok_or(error)?;
                let mut note = Note::new("deployment.blocked", format!("agent:{}@{version}", place.id))
                    .listing("unmet", unmet.iter().map(|each| &each.rule));
                note.outcome = pinion_schemas::audit::Outcome::Refused;
                audit::record(self.cx, self.caller, note)?;
                (Verb::Block, unmet.iter().map(ToString::to_string).collect())
            }
        };
        self.report(place, verb, [vec![detail], more].concat());
        Ok(verb == Verb::Update)
    }
}

fn not_started_again(Rollout { plan, status, .. }: &Rollout) -> String {
    format!("the rollout of {} ended as {status}, and is not started again", plan.version)
}

/// Why the file's wishes are older than what rollouts have done since, if they are. `rollouts` are newest first.
fn stale_wish(
    agent: &Agent,
    slots: &ChannelSlots,
    rollouts: &[Rollout],
    wanted: &DesiredChannel,
) -> Result<Option<String>, Fault> {
    let Some(current) = &slots.primary else { return Ok(None) };
    let planned = wanted.rollout.as_ref().map(|plan| &plan.version);
    let latest_of = |version: &Version| rollouts.iter().find(|rollout| rollout.plan.version == *version);
    let other = wanted.primary.as_ref().filter(|primary| *primary != current);
    let is_earlier = |version: &Version| {
        slots.earlier.contains(version) || rollouts.iter().any(|rollout| rollout.primary == *version)
    };
    if planned == Some(current) {
        let never = other.filter(|primary| !is_earlier(primary));
        return Ok(never
            .map(|primary| format!("{current} is promoted, so {primary} cannot be the primary that it starts from")));
    }
    let named = planned.or(wanted.canary.as_ref().map(|canary| &canary.version)).filter(|named| *named != current);
    if let Some(primary) = other.filter(|primary| named.is_some() && is_earlier(primary))
        && latest_of(current).is_some_and(|rollout| rollout.status == Status::Promoted)
    {
        return Ok(Some(format!(
            "a rollout has promoted {current}, and `primary: {primary}` would take everyone back; \
             update primary to {current}, or leave it out"
        )));
    }
    Ok(match planned.and_then(latest_of) {
        Some(ended) if objection(agent, &ended.plan.version)?.is_none() => Some(not_started_again(ended)),
        _ => None,
    })
}

/// Why a file may not send runs to this version, if there is a reason.
fn objection(agent: &Agent, version: &Version) -> Result<Option<String>, Fault> {
    let (state, standing) = (agent.state_of(version)?, agent.standing(version)?);
    Ok(match state {
        State::Paused => {
            Some(format!("{version} is paused; to let it go on: pinion resume {} {version}", agent.key.id()))
        }
        State::RolledBack | State::Deprecated => {
            Some(format!("{version} is {state}, which is final; name a new version"))
        }
        _ if standing.is_withdrawn || standing.shelved || standing.rejected_by.is_some() => {
            Some(format!("{version} was withdrawn; name a new version"))
        }
        _ => None,
    })
}
