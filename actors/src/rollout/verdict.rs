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
                self.move_to(&judge, &mut agent, &mut rollout, share, &why)?;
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

    /// A rollback is refused if another channel has nothing to go back to. This channel is then protected all the same.
    fn withdraw(
        &mut self,
        judge: &Caller,
        agent: &mut Agent,
        rollout: &mut Rollout,
        mut why: String,
    ) -> Result<(), Fault> {
        let verb = if rollout.status == Status::Promoted { "Demoted" } else { "Rolled back" };
        let rollback = TransitionRequest::new(rollout.plan.version.clone(), Transition::Rollback);
        let mut request = Some(rollback.clone());
        if let Err(refusal) = agent.clone().transition(&rollback) {
            request = Some(Self::share_request(agent, rollout, Percent::NONE))
                .filter(|request| agent.clone().transition(request).is_ok());
            let instead = if request.is_some() { "Its share was set to 0% instead" } else { "It is still serving" };
            why = format!("{why}. {instead}, because {refusal}");
        }
        if let Some(request) = request {
            self.rollout_transition(judge, agent, rollout, request, &why)?;
        }
        self.alert(judge, rollout, Severity::P1, format!("{verb}: {why}"))?;
        self.set_status(judge, agent, rollout, Status::RolledBack, why)
    }

    fn alert(&mut self, judge: &Caller, rollout: &mut Rollout, severity: Severity, title: String) -> Result<(), Fault> {
        let incident = OpenIncident { title, severity, version: Some(rollout.plan.version.clone()) };
        rollout.incident = Some(self.add_incident(judge, &rollout.agent, incident)?.incident_id);
        Ok(())
    }
}
