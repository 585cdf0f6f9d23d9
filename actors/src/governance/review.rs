//! Propose, approve, reject, deploy, deprecate and override: the verbs of a review, made of ordinary transitions.

use pinion_schemas::{
    Channel, Code, Error, Version,
    deployment::{Percent, State, Transition, TransitionRequest},
    governance::{Override, Remarks, Review},
    key::Caller,
    limits,
};

use crate::{
    Fault, Stride,
    deployment::{Agent, Grounds},
    incident::open_incidents,
    machine::Apply,
};

impl Agent {
    /// The request that gives a version this share of a channel, or nothing if it has that.
    pub fn placing(&self, version: &Version, channel: &Channel, share: Percent) -> Option<TransitionRequest> {
        let is_active = self.is_active(version);
        let request = TransitionRequest {
            to_state: Some(State::Active),
            channel: Some(channel.clone()),
            canary_percent: Some(share),
            ..TransitionRequest::new(
                version.clone(),
                if is_active { Transition::AdjustCanary } else { Transition::Promote },
            )
        };
        (!is_active || self.channels.get(channel).and_then(|lane| lane.share_of(version)) != Some(share))
            .then_some(request)
    }
}

impl Apply<'_> {
    pub(super) fn review(
        &mut self,
        caller: &Caller,
        agent: &mut Agent,
        version: &Version,
        review: Review,
        remarks: Remarks,
    ) -> Result<(), Fault> {
        let (state, standing, id) = (agent.state_of(version)?, agent.standing(version)?, agent.key.id());
        let conflict = |problem: &str| {
            let error = Error::new(Code::DeploymentStateConflict, format!("{id} {version} is {state}, and {problem}"));
            Err(error.with("state", state.as_str()).with("transition", review.as_str()).into())
        };
        let is_proposed =
            matches!(state, State::Test | State::Staged) && standing.rejected_by.is_none() && !standing.shelved;
        let request = match review {
            Review::Propose if state != State::Draft => return conflict("only a draft is proposed"),
            Review::Propose => Some(TransitionRequest::new(version.clone(), Transition::Promote)),
            Review::Deploy => agent.placing(version, &Channel::STABLE, Percent::ALL),
            Review::Deprecate => Some(TransitionRequest::new(version.clone(), Transition::Deprecate)),
            // A version that serves can be approved after the fact, for a policy that came later.
            _ if !is_proposed && standing.pending.is_none() && (review == Review::Reject || state != State::Active) => {
                return conflict("is not waiting for a decision");
            }
            _ => {
                self.vote(caller, agent, version, review == Review::Approve, remarks.reason)?;
                if is_proposed && review == Review::Reject {
                    agent.standing_mut(version)?.rejected_by = Some(caller.principal.clone());
                }
                return Ok(());
            }
        };
        if let Some(successor) = remarks.successor.as_ref().filter(|next| *next == version || !agent.is_active(next)) {
            return Err(Error::invalid("successor", format!("{successor} is not another active version")).into());
        }
        let Some(request) = request else { return Ok(()) };
        let grounds = Grounds { successor: remarks.successor.as_ref(), ..Grounds::default() };
        self.make_transitions(
            caller,
            agent,
            &TransitionRequest { reason: remarks.reason.clone(), ..request },
            Stride::Through,
            &grounds,
        )
        .map(drop)
    }

    pub(super) fn set_override(
        &mut self,
        caller: &Caller,
        agent: &mut Agent,
        version: &Version,
        waiver: Option<Override>,
    ) -> Result<(), Fault> {
        let Some(waiver) = waiver else {
            let none = || Error::not_found(format!("{version} has no override"));
            return Ok(agent.standing_mut(version)?.waiver.take().map(drop).ok_or_else(none)?);
        };
        if !(self.meta.clock + 1..=self.meta.clock + limits::OVERRIDE_MS).contains(&waiver.expires_at.0) {
            return Err(Error::invalid("expiresAt", "expected a time in the next 30 days").into());
        }
        if open_incidents(&self.rows, &agent.key)?.iter().all(|open| open.incident_id != waiver.incident_id) {
            let problem = format!(
                "expected an open incident of the agent; open one: pinion incident open {} TITLE",
                agent.key.id()
            );
            return Err(Error::invalid("incidentId", problem).into());
        }
        agent.standing_mut(version)?.waiver = Some(waiver);
        self.release(caller, agent, version)
    }
}
