//! Applies the counts and verdicts of the leader's judge. Replicas take a verdict as given and do not compute it again,
//! so their floating-point arithmetic need not agree.

use itertools::Itertools;
use pinion_router::judge::{AmountLedger, Ledger};
use pinion_schemas::{
    AgentKey,
    incident::{OpenIncident, Severity},
    key::Caller,
    rollout::{Mode, Status, Watched},
};
use serde::{Deserialize, Serialize};

use super::{
    apply::store_rollout,
    record::Rollout,
    steps::{move_to, set_status, write_rollout},
    trend::record_point,
    withdraw::{hold_canary, other_channels, take_off_channel, withdraw_version},
};
use crate::{
    context::{Context, Fault, Reply},
    deployment::Agent,
    incident,
    logged::NeedsFormat,
    rows::{is_default, tables},
};

/// What the judge proposes after reading more runs: the new counts, and perhaps a verdict.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Finding {
    pub agent: AgentKey,
    pub serial: u64,
    /// The rollout's `turn` when the judge read it. If that has changed since, the finding is stale and is dropped.
    pub turn: u64,
    pub ledgers: Vec<Ledger>,
    pub verdict: Option<Verdict>,
    /// From format 2 on, as are the rest.
    #[serde(default, skip_serializing_if = "is_default")]
    pub amounts: Vec<AmountLedger>,
    /// The keys that the ledgers have used up since the last finding.
    #[serde(default, skip_serializing_if = "is_default")]
    pub marks: Vec<u128>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub watched: Option<Watched>,
}

impl NeedsFormat for Finding {
    fn format(&self) -> u32 {
        let has_later_verdict = matches!(self.verdict, Some(Verdict::Hold(_) | Verdict::PassUnproven(_)));
        let has_later_ledger = self.ledgers.iter().any(Ledger::is_raised) || !self.amounts.is_empty();
        if has_later_verdict || has_later_ledger || !self.marks.is_empty() || self.watched.is_some() { 2 } else { 1 }
    }
}

/// What the judge has decided. Each string gives the evidence in words.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Verdict {
    RollBack(String),
    /// Stops the rollout until a person acts: the traffic split looks wrong, or it has seen too many routing keys.
    Freeze(String),
    Advance(String),
    /// The watch that follows promotion is over.
    EndWatch,
    /// Cleans up after the rollout has ended: deletes these hashes of routing keys that it has seen. An empty list
    /// means that none is left, and takes the rollout off the agent's list.
    Forget(Vec<u128>),
    /// From format 2 on, as is the next: the canary is under the floor.
    Hold(String),
    PassUnproven(String),
}

pub(crate) fn take_finding(cx: &mut Context, finding: Finding) -> Result<Reply, Fault> {
    let mut rollout = Rollout::read(&cx.rows, &finding.agent, finding.serial)?;
    if rollout.turn != finding.turn {
        return Ok(Reply::Done);
    }
    (rollout.ledgers, rollout.amounts) = (finding.ledgers, finding.amounts);
    rollout.watched = finding.watched.or(rollout.watched);
    if !finding.marks.is_empty() {
        let (tenant, mut starts) = (&finding.agent.tenant, rollout.starts(&cx.rows)?);
        starts.keys += finding.marks.len() as u64;
        cx.rows.write(tables::starts(tenant, finding.serial), &starts)?;
        finding
            .marks
            .iter()
            .for_each(|mark| cx.rows.put(tables::seen_keys(tenant, finding.serial).raw(&mark.to_le_bytes()), []));
    }
    record_point(cx, &mut rollout, finding.verdict.is_some())?;
    write_rollout(&mut cx.rows, &mut rollout)?;
    let Some(verdict) = finding.verdict else { return Ok(Reply::Done) };
    let judge = Caller::system(&finding.agent.tenant, "pinion.rollout");
    let Some(mut agent) = cx.rows.read::<Agent>(&tables::agent(&finding.agent))? else { return Ok(Reply::Done) };
    let (advises, step) = (rollout.plan.mode == Mode::Advise, rollout.step_index());
    if matches!(verdict, Verdict::PassUnproven(_)) && !rollout.unproven.contains(&step) {
        rollout.unproven.push(step);
    }
    if matches!(verdict, Verdict::Advance(_)) && cx.meta.format() >= 2 {
        rollout.proven.insert(step);
    }
    match verdict {
        Verdict::RollBack(why) | Verdict::Hold(why) if advises => {
            advise_against(cx, &judge, &mut agent, &mut rollout, why)?
        }
        Verdict::RollBack(why) => roll_back(cx, &judge, &mut agent, &mut rollout, why)?,
        Verdict::Hold(why) => {
            hold_canary(cx, &judge, &mut agent, &mut rollout, &why)?;
            alert(cx, &judge, &mut rollout, Severity::P1, format!("Paused: {why}"))?;
            set_status(cx, &judge, &mut agent, &mut rollout, Status::Paused, why)?;
        }
        Verdict::Freeze(why) => {
            alert(cx, &judge, &mut rollout, Severity::P2, format!("The rollout is frozen: {why}"))?;
            set_status(cx, &judge, &mut agent, &mut rollout, Status::Frozen, why)?;
        }
        Verdict::Advance(why) | Verdict::PassUnproven(why) if advises || rollout.step().manual => {
            set_status(cx, &judge, &mut agent, &mut rollout, Status::Waiting, why)?;
        }
        Verdict::Advance(why) | Verdict::PassUnproven(why) => {
            let stop = rollout.next_stop();
            move_to(cx, &judge, &mut agent, &mut rollout, stop, &why, None)?;
        }
        Verdict::EndWatch => rollout.watched_until = None,
        Verdict::Forget(keys) if keys.is_empty() => drop(agent.rollouts.remove(&finding.serial)),
        Verdict::Forget(keys) => {
            let seen = tables::seen_keys(&finding.agent.tenant, finding.serial);
            keys.into_iter().for_each(|key| cx.rows.delete(seen.clone().raw(&key.to_be_bytes())));
            return Ok(Reply::Done);
        }
    }
    store_rollout(cx, &judge, agent, rollout)
}

fn advise_against(
    cx: &mut Context,
    judge: &Caller,
    agent: &mut Agent,
    rollout: &mut Rollout,
    why: String,
) -> Result<(), Fault> {
    alert(cx, judge, rollout, Severity::P1, format!("The judge advises a rollback: {why}"))?;
    (rollout.advice, rollout.watched_until) = (Some(why.clone()), None);
    match rollout.status {
        Status::Promoted => Ok(()),
        status => {
            let status = if status == Status::Running { Status::Waiting } else { status };
            set_status(cx, judge, agent, rollout, status, format!("the judge advises a rollback: {why}"))
        }
    }
}

fn roll_back(
    cx: &mut Context,
    judge: &Caller,
    agent: &mut Agent,
    rollout: &mut Rollout,
    why: String,
) -> Result<(), Fault> {
    let was_promoted = rollout.status == Status::Promoted;
    let others = other_channels(agent, rollout).iter().filter(|_| cx.meta.format() >= 2).join(", ");
    let withdrawn = match others.is_empty() {
        true => withdraw_version(cx, judge, agent, rollout, why.clone()),
        false => take_off_channel(cx, judge, agent, rollout, &why).map(|()| why.clone()),
    };
    match Fault::caught(withdrawn)? {
        Ok(why) if others.is_empty() => {
            let title = format!("{}: {why}", if was_promoted { "Demoted" } else { "Rolled back" });
            alert(cx, judge, rollout, Severity::P1, title)?;
            set_status(cx, judge, agent, rollout, Status::RolledBack, why)
        }
        Ok(why) => {
            let (version, channel) = (&rollout.plan.version, &rollout.plan.channel);
            let title = format!("{version} was taken off {channel}, and still serves {others}: {why}");
            alert(cx, judge, rollout, Severity::P1, title)?;
            let note = format!("{why}. It still serves {others}, where it was not judged");
            set_status(cx, judge, agent, rollout, Status::RolledBack, note)
        }
        Err(refusal) => {
            alert(cx, judge, rollout, Severity::P0, format!("Still serving, since {refusal}: {why}"))?;
            rollout.watched_until = None;
            if was_promoted {
                Ok(())
            } else {
                set_status(cx, judge, agent, rollout, Status::Aborted, format!("{why}, and it could not be withdrawn"))
            }
        }
    }
}

fn alert(
    cx: &mut Context,
    judge: &Caller,
    rollout: &mut Rollout,
    severity: Severity,
    title: String,
) -> Result<(), Fault> {
    let incident = OpenIncident { title, severity, version: Some(rollout.plan.version.clone()) };
    rollout.incident = Some(incident::add_incident(cx, judge, &rollout.agent, incident)?.incident_id);
    Ok(())
}
