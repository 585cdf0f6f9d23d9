//! The leader's loop that judges one agent's rollouts. Everything that it holds can be read from the store again, so
//! its memory does not grow with the runs, and a new leader loses nothing.

use std::{collections::HashMap, io, sync::Arc, time::Duration};

use futures_util::TryFutureExt;
use pinion_schemas::AgentKey;
use pinion_state::{
    deployment::Agent,
    machine::Command,
    replica::Replica,
    rollout::{self, Finding, Reader, Rollout, Verdict},
    rows::{Meta, tables},
};

use super::{
    counting::count,
    pausing::Pausing,
    verdict::{Hearing, Walks},
    watch::watch,
};
use crate::{core::Core, supervision::crash_point};

const BUSY_PAUSE: Duration = Duration::from_millis(40);
const IDLE_PAUSE: Duration = Duration::from_millis(320);
const KEYS_PER_ENTRY: usize = 2_000;

/// What the judge keeps in memory for one rollout between passes.
#[derive(Default)]
struct Scratch {
    walks: Walks,
    watching: Pausing,
    /// The rollout's stored routing keys below this one have already been deleted.
    forgotten: u128,
}

/// Ends when the agent has no rollout left to attend to, or this node no longer leads.
pub(super) async fn judge_rollouts(core: Arc<Core>, agent: AgentKey) {
    let named = |error| io::Error::other(format!("a rollout of {} could not be judged: {error}", agent.id()));
    core.supervision.supervise("judge", || keep_judging(&core, &agent).map_err(named)).await
}

async fn keep_judging(core: &Core, agent: &AgentKey) -> io::Result<()> {
    let (mut scratch, mut pause) = (HashMap::new(), BUSY_PAUSE);
    while core.is_leading() {
        let (replica, key, now) = (Arc::clone(&core.replica), agent.clone(), core.clock().now());
        let looked = tokio::task::spawn_blocking(move || {
            look_at_all(&replica, &key, now, &mut scratch).map(|found| (found, scratch))
        });
        let findings;
        (findings, scratch) = match looked.await?? {
            (None, _) => break,
            (Some(findings), scratch) => (findings, scratch),
        };
        pause = if findings.is_empty() { (pause * 2).min(IDLE_PAUSE) } else { BUSY_PAUSE };
        for finding in findings {
            if finding.verdict.is_some() {
                crash_point("judge");
            }
            if let Some(Verdict::RollBack(why) | Verdict::Freeze(why) | Verdict::Hold(why)) = &finding.verdict {
                tracing::warn!("the judge objects to the rollout of {}: {why}", agent.id());
            }
            let _ = core.propose(&Command::Judged(finding)).await;
        }
        tokio::time::sleep(pause).await;
    }
    Ok(())
}

fn look_at_all(
    replica: &Replica,
    key: &AgentKey,
    now: u64,
    scratch: &mut HashMap<u64, Scratch>,
) -> io::Result<Option<Vec<Finding>>> {
    let rows = replica.store.snapshot();
    let (meta, agent) = (Meta::read(&rows)?, Agent::read(&rows, key)?);
    let Some(agent) = agent.filter(|agent| !agent.rollouts.is_empty()) else { return Ok(None) };
    scratch.retain(|serial, _| agent.rollouts.contains_key(serial));
    let mut findings = Vec::new();
    for &serial in agent.rollouts.keys() {
        let (rollout, scratch) = (Rollout::read(&rows, key, serial)?, scratch.entry(serial).or_default());
        let reader = Reader { replica, rows: &rows, meta: &meta, rollout: &rollout, amounts: Vec::new() };
        findings.extend(look_at(reader, &agent, now, scratch)?);
    }
    Ok(Some(findings))
}

fn look_at(mut reader: Reader, agent: &Agent, now: u64, scratch: &mut Scratch) -> io::Result<Option<Finding>> {
    let Reader { replica, rows, meta, rollout, .. } = reader;
    let (plan, is_active) = (&rollout.plan, agent.is_active(&rollout.plan.version));
    let (mut judge, mut marks, mut watched) = (rollout.judge(), Vec::new(), None);
    let verdict = match rollout.watched_until {
        Some(until) if !is_active && meta.clock < until => return Ok(None),
        Some(_) if !is_active => Some(Verdict::EndWatch),
        Some(until) => {
            let (seen, verdict) = scratch.watching.unless_pausing(|| watch(&reader, until)).transpose()?.unzip();
            watched = seen.filter(|seen| meta.format() >= 2 && *seen != rollout.watched.unwrap_or_default());
            verdict.flatten()
        }
        None if rollout.status.has_ended() => Some(forget(&reader, scratch)?),
        // A person has paused the version, and nothing may undo that. After the floor, runs that end may still condemn it.
        None if !is_active && rollout.floored_at.is_none() => return Ok(None),
        None => {
            if meta.format() >= 2 {
                judge.raise(plan, rollout.percent.basis_points(), rollout.id.serial());
            }
            if judge.is_undecided()
                && let Some(name) = rollout::default_amount(&reader)?
            {
                judge.decide_default(name);
            }
            reader.amounts = judge.slots().cloned().collect();
            let counted = count(&reader, &mut judge, rollout.advice.is_none())?;
            let verdict =
                Hearing { reader: &reader, judge: &mut judge, counted: &counted, now }.verdict(&mut scratch.walks)?;
            marks.extend(counted.marks);
            let obstacle =
                || rollout.obstacle(rows, meta, replica, now.max(meta.clock), agent).map_err(io::Error::other);
            let is_held_back =
                matches!(verdict, Some(Verdict::Advance(_) | Verdict::PassUnproven(_))) && obstacle()?.is_some();
            verdict.filter(|_| !is_held_back)
        }
    };
    // Deadlines are measured on the log's clock, which advances only with new entries. So while a deadline is awaited,
    // propose a finding even if nothing has changed.
    let of_rates = judge.step_rates().filter_map(|rate| rate.blocked_by).map(|_| plan.deadline_ms);
    let of_amounts = judge.step_amounts().filter(|amount| amount.blocked_by.is_some());
    let awaited = of_rates.chain(of_amounts.map(|amount| amount.deadline_ms(plan).unwrap_or(plan.deadline_ms)));
    let awaited_ms = awaited.chain(rollout.watched_until.map(|_| plan.deadline_ms)).min();
    let shortest_ms = awaited_ms.map(|ms| plan.latency.map_or(ms, |metric| metric.threshold_ms.min(ms)));
    let needs_tick = shortest_ms.is_some_and(|ms| now > meta.clock + (ms / 10).clamp(100, 1_000));
    let has_news = judge.rates != rollout.ledgers || judge.amounts != rollout.amounts || watched.is_some();
    let (agent, serial, turn) = (agent.key.clone(), rollout.id.serial(), rollout.turn);
    let is_wanted = verdict.is_some() || has_news || needs_tick;
    Ok(is_wanted.then_some(Finding {
        agent,
        serial,
        turn,
        ledgers: judge.rates,
        verdict,
        amounts: judge.amounts,
        marks,
        watched,
    }))
}

/// Picks the next batch of an ended rollout's routing keys to delete.
fn forget(reader: &Reader, scratch: &mut Scratch) -> io::Result<Verdict> {
    let seen = tables::seen_keys(&reader.rollout.agent.tenant, reader.rollout.id.serial());
    let rows = reader.rows.range(&seen, &scratch.forgotten.to_be_bytes(), None).take(KEYS_PER_ENTRY);
    let keys: Vec<_> = rows
        .map(|row| Ok(u128::from_be_bytes(row?.0.first_chunk().copied().unwrap_or_default())))
        .collect::<io::Result<_>>()?;
    scratch.forgotten = keys.first().copied().unwrap_or_default();
    Ok(Verdict::Forget(keys))
}
