//! What the leader has found, and its consequences. Replicas take the verdict as it is, so their floating-point
//! arithmetic need not agree.

use pinion_router::judge::Ledger;
use pinion_schemas::{
    AgentKey,
    deployment::{Percent, Transition, TransitionRequest},
    incident::{OpenIncident, Severity},
    key::Caller,
    rollout::Status,
};
use serde::{Deserialize, Serialize};

use super::record::Rollout;
use crate::{
    Reply,
    deployment::Agent,
    machine::{Apply, Fault},
    store::{Key, Rows},
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Finding {
    pub agent: AgentKey,
    pub serial: u64,
    /// Of the rollout as it was read.
    pub turn: u64,
    pub ledgers: Vec<Ledger>,
    pub verdict: Option<Verdict>,
}

/// Each text gives the evidence in words.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Verdict {
    RollBack(String),
    Freeze(String),
    Advance(String),
    EndWatch,
    /// After the end: deletes these remembered routing keys. With none left, the agent is done with the rollout.
    Forget(Vec<u128>),
}

impl Apply<'_> {
    pub fn take_finding(&mut self, finding: Finding) -> Result<Reply, Fault> {
        let mut rollout = Rollout::read(&self.rows, &finding.agent, finding.serial)?;
        if rollout.turn != finding.turn {
            return Ok(Reply::Done);
        }
        rollout.ledgers = finding.ledgers;
        self.chart(&mut rollout, finding.verdict.is_some())?;
        self.write_rollout(&mut rollout)?;
        let Some(verdict) = finding.verdict else { return Ok(Reply::Done) };
        let judge = Caller::system(&finding.agent.tenant, "pinion.rollout");
        let Some(mut agent) = self.rows.read::<Agent>(&Key::agent(&finding.agent))? else { return Ok(Reply::Done) };
        match verdict {
            Verdict::RollBack(why) => self.withdraw(&judge, &mut agent, &mut rollout, why)?,
            Verdict::Freeze(why) => {
                self.alert(&judge, &mut rollout, Severity::P2, format!("The rollout is frozen: {why}"))?;
                self.set_status(&judge, &mut agent, &mut rollout, Status::Frozen, why)?;
            }
            Verdict::Advance(why) if rollout.plan.steps[rollout.plan.step_at(rollout.percent)].manual => {
                self.set_status(&judge, &mut agent, &mut rollout, Status::Waiting, why)?;
            }
            Verdict::Advance(why) => {
                let share = rollout.plan.share_after(rollout.percent);
                self.move_to(&judge, &mut agent, &mut rollout, share, &why, None)?;
            }
            Verdict::EndWatch => rollout.watched_until = None,
            Verdict::Forget(keys) if keys.is_empty() => drop(agent.rollouts.remove(&finding.serial)),
            Verdict::Forget(keys) => {
                let seen = Key::seen_keys(&finding.agent.tenant, finding.serial);
                keys.into_iter().for_each(|key| self.rows.delete(seen.clone().raw(&key.to_be_bytes())));
                return Ok(Reply::Done);
            }
        }
        self.store_rollout(&judge, agent, rollout)
    }

    fn withdraw(&mut self, judge: &Caller, agent: &mut Agent, rollout: &mut Rollout, why: String) -> Result<(), Fault> {
        let was_promoted = rollout.status == Status::Promoted;
        match Fault::caught(self.take_off(judge, agent, rollout, why.clone()))? {
            Ok(why) => {
                self.alert(
                    judge,
                    rollout,
                    Severity::P1,
                    format!("{}: {why}", if was_promoted { "Demoted" } else { "Rolled back" }),
                )?;
                self.set_status(judge, agent, rollout, Status::RolledBack, why)
            }
            Err(refusal) => {
                self.alert(judge, rollout, Severity::P0, format!("Still serving, since {refusal}: {why}"))?;
                rollout.watched_until = None;
                if was_promoted {
                    Ok(())
                } else {
                    self.set_status(
                        judge,
                        agent,
                        rollout,
                        Status::Aborted,
                        format!("{why}, and it could not be withdrawn"),
                    )
                }
            }
        }
    }

    /// Rolls the version back. If another channel stands in the way of that, this one is protected all the same, by a
    /// share of 0%. Returns `why`, with what was done instead.
    pub(super) fn take_off(
        &mut self,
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
        let would_wait = is_primary && !caller.is_system() && self.policy_of(agent)?.approve_rollback;
        let obstacle = trial
            .transition(&rollback)
            .err()
            .map(|refusal| refusal.message)
            .or(would_wait.then(|| "rolling it back needs approval".to_owned()));
        let Some(obstacle) = obstacle else {
            return self.rollout_transition(caller, agent, rollout, rollback, &why, None).map(|_| why);
        };
        why = format!("{why}. Its share was set to 0% instead, because {obstacle}");
        self.rollout_transition(
            caller,
            agent,
            rollout,
            Self::share_request(agent, rollout, Percent::NONE),
            &why,
            None,
        )?;
        let standing = agent.standing_mut(version)?;
        (standing.is_withdrawn, standing.gives_way) = (true, true);
        Ok(why)
    }

    fn alert(&mut self, judge: &Caller, rollout: &mut Rollout, severity: Severity, title: String) -> Result<(), Fault> {
        let incident = OpenIncident { title, severity, version: Some(rollout.plan.version.clone()) };
        rollout.incident = Some(self.add_incident(judge, &rollout.agent, incident)?.incident_id);
        Ok(())
    }
}
