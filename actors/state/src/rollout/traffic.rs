//! What a primary's newest runs say of the traffic that a rollout meets, and of the numbers that runs report.

use std::{collections::BTreeSet, io};

use pinion_router::{Purpose, SessionId};
use pinion_schemas::{
    AgentId, AgentKey, Channel, Code, Error, MetricName, RunId, Version, limits, rollout::Traffic, run::Status,
};
use pinion_store::Rows;

use super::{Reader, record::Rollout};
use crate::{
    context::{Fault, View},
    deployment,
    observed::Observed,
    replica::Replica,
    rows::{Meta, serials},
    run::{self, Stored},
    session::key_hash,
};

const TRAFFIC_RUNS: usize = 20_000;
const SAMPLED_RUNS: usize = 200;
/// Large runs end a reading early.
const READ_BYTES: usize = 32 << 20;

/// The version's newest real runs, among the last `most` that it had.
fn newest<'a>(
    (replica, rows, meta): (&Replica, &'a Rows, &'a Meta),
    agent: &'a AgentKey,
    version: &Version,
    most: usize,
) -> impl Iterator<Item = io::Result<(RunId, Stored)>> + use<'a> {
    let (mut block, limit) = (None, rows.read_bytes() + READ_BYTES);
    let all = serials::newest_first(replica.index.serials(meta, agent, version, 0..u64::MAX)).take(most);
    let read = move |serial: io::Result<u64>| {
        let id = meta.run_id(serial?);
        Ok(Some(id).zip(Stored::read_next(rows, meta, &agent.tenant, id, &mut block)?.filter(Stored::is_live_work)))
    };
    all.take_while(move |_| rows.read_bytes() < limit).map(read).filter_map(Result::transpose)
}

/// The amount to guard if a plan names none: `cost`, else `tokens`, if the primary's recent runs have any. The outer
/// `None` means that none of them has completed yet.
pub fn default_amount(&Reader { replica, rows, meta, rollout, .. }: &Reader) -> io::Result<Option<Option<MetricName>>> {
    let (names, mut found) = ([MetricName::COST, MetricName::TOKENS], None::<[bool; 2]>);
    for run in newest((replica, rows, meta), &rollout.agent, &rollout.primary, SAMPLED_RUNS) {
        let (id, stored) = run?;
        if stored.status(id, meta) == Status::Completed {
            let observed = observed_in(&stored, &rollout.agent);
            for (is_found, name) in found.get_or_insert_default().iter_mut().zip(&names) {
                *is_found |=
                    observed.iter().any(|each| each.reading(name, false, None).is_some_and(|(value, _)| value > 0.0));
            }
        }
    }
    Ok(found.map(|found| names.into_iter().zip(found).find_map(|(name, is_found)| is_found.then_some(name))))
}

fn observed_in<'a>(stored: &'a Stored, agent: &AgentKey) -> Vec<&'a Observed> {
    match stored {
        Stored::Pin(pin) => pin.observed().into_iter().collect(),
        Stored::Run(run) => {
            let is_ours =
                |index: usize| run.bindings.get(index).is_some_and(|pin| pin.agent_key(&agent.tenant) == *agent);
            let own = run.progress.observed.iter().filter(|(index, _)| is_ours(**index));
            own.map(|(_, observed)| observed).chain([&run.progress.feedback]).collect()
        }
    }
}

/// A run's numbers, with its score among them.
pub(super) fn numbers_of(stored: &Stored, id: RunId) -> impl Iterator<Item = (MetricName, f64)> + use<> {
    let score = match stored {
        Stored::Pin(pin) => pin.score,
        Stored::Run(run) => run.progress.score.map(|(score, _)| score),
    };
    let mut metrics = run::metrics_of(stored, id);
    score
        .and_then(serde_json::Number::from_f64)
        .into_iter()
        .for_each(|score| _ = metrics.entry("score".to_owned()).or_insert(score));
    metrics.into_iter().filter_map(|(name, value)| name.parse().ok().zip(value.as_f64()))
}

/// The metrics that the primary's newest runs have reported.
pub(super) fn reported_lately(view: &View, rollout: &Rollout) -> io::Result<BTreeSet<MetricName>> {
    let mut names = BTreeSet::new();
    for run in newest((view.replica, &view.rows, &view.meta), &rollout.agent, &rollout.primary, SAMPLED_RUNS) {
        let (id, stored) = run?;
        names.extend(numbers_of(&stored, id).map(|(name, _)| name));
    }
    Ok(names)
}

pub fn traffic(view: &View, id: &AgentId, channel: &Channel) -> Result<Traffic, Fault> {
    let agent = deployment::read_agent(view, id)?;
    let vacant =
        || Error::new(Code::DeploymentStateConflict, format!("{channel} has no primary, so {id} has no traffic there"));
    let primary = agent.channels.get(channel).and_then(|slots| slots.primary.clone()).ok_or_else(vacant)?;
    let (runs, span_ms, keys, new_keys, calls, ended, failed, metrics, sampled) = Default::default();
    let mut traffic = Traffic { primary, runs, span_ms, keys, new_keys, calls, ended, failed, metrics, sampled };
    let mut drawn = Vec::new();
    for run in newest((view.replica, &view.rows, &view.meta), &agent.key, &traffic.primary, TRAFFIC_RUNS) {
        let (run, stored) = run?;
        let Some((key, is_call)) = drawing_of(view, &stored, &agent.key, channel) else { continue };
        drawn.push(key);
        let status = stored.status(run, &view.meta);
        traffic.span_ms = view.now.saturating_sub(run.started_at().0);
        traffic.calls += u64::from(is_call);
        traffic.ended += u64::from(status.is_terminal());
        traffic.failed += u64::from(status.is_terminal() && status != Status::Completed);
        if status == Status::Completed && traffic.sampled < 10 * SAMPLED_RUNS as u64 {
            traffic.sampled += 1;
            for (name, value) in numbers_of(&stored, run) {
                if traffic.metrics.len() < 2 * limits::METRICS || traffic.metrics.contains_key(&name) {
                    traffic.metrics.entry(name).or_default().push(value);
                }
            }
        }
    }
    let mut seen = BTreeSet::new();
    for (index, key) in drawn.iter().rev().enumerate() {
        let is_new = key.is_none_or(|key| seen.insert(key));
        traffic.keys += u64::from(is_new);
        traffic.new_keys += u64::from(is_new && index >= drawn.len() / 2);
    }
    Ok(Traffic { runs: drawn.len() as u64, ..traffic })
}

/// For a run on the channel: a hash of what it would be drawn by, unless that is its own, and whether Pinion made or
/// proxied its call.
fn drawing_of(view: &View, stored: &Stored, agent: &AgentKey, channel: &Channel) -> Option<(Option<u128>, bool)> {
    let (choice, routing_key, session, is_call) = match stored {
        Stored::Pin(pin) => (&pin.choice, &pin.routing_key, pin.session(), pin.purpose() == Purpose::Proxy),
        Stored::Run(run) => {
            let pin = run.bindings.iter().find(|pin| !pin.inherited && pin.agent_key(&agent.tenant) == *agent)?;
            (&pin.choice, &run.routing_key, run.session.as_deref(), pin.callable)
        }
    };
    let of_session = || match &session?.id {
        SessionId::Named(key) => Some(key_hash(&view.meta, key)),
        SessionId::Digest(digest) => Some(*digest),
    };
    let key = routing_key.as_ref().map(|key| key_hash(&view.meta, key)).or_else(of_session);
    (choice.channel.as_ref() == Some(channel)).then_some((key, is_call))
}
