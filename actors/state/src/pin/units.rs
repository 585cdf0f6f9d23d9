//! Counts runs in their channel's rollout as they start and end, and says how far each is a unit for the judge.

use std::io;

use pinion_router::{Asides, Choice, Errands, Routes, Trial};
use pinion_schemas::{AgentKey, RunId, Tenant, deployment::Percent, limits, run::Failure};

use super::counts::RunCounts;
use crate::{context::Context, observed::AsideResult, rows::tables, session::Visit};

/// A new run, as its rollout sees it.
pub(crate) struct Entrant<'a> {
    pub choice: &'a Choice,
    /// The hash of the key that was drawn, unless that was the run's own.
    pub key: Option<u128>,
    pub visit: Visit,
    /// Random bits by which to sample it, if Pinion makes or proxies its call.
    pub dice: Option<u64>,
}

#[derive(Default)]
pub(crate) struct Counted {
    /// It is its key's first run, or has no key.
    pub is_first: bool,
    /// From format 2 on.
    pub is_later: bool,
    pub asides: Option<Box<Asides>>,
}

pub(crate) fn count_in_rollout(
    cx: &mut Context,
    counts: &mut RunCounts,
    routes: &Routes,
    Entrant { choice, key, visit, dice }: Entrant,
) -> io::Result<Counted> {
    let (mut counted, is_raised) = (Counted::default(), cx.meta.format() >= 2);
    let split = choice.channel.as_ref().filter(|_| routes.has_rollout).and_then(|channel| routes.split(channel));
    let Some((split, (draw, rollout))) = split.and_then(|split| Some((split, choice.draw.zip(split.rollout)?))) else {
        return Ok(counted);
    };
    // While the primary is paused its draws are refused, so the canary's have nothing to be compared with.
    let is_compared = split.primary.as_ref().is_some_and(|side| !side.paused) && visit != Visit::Earlier;
    let (tenant, is_unit) = (&routes.agent.tenant, is_compared && (1..10_000).contains(&draw.share));
    if !is_unit && !is_raised {
        return Ok(counted);
    }
    let starts = counts.starts(cx, tenant, rollout)?;
    if is_raised && visit != Visit::Earlier {
        *starts.runs.side(draw.canary_wins()) += 1;
    }
    if is_unit && visit == Visit::New {
        let seen = key.map(|key| tables::seen_keys(tenant, rollout).raw(&key.to_le_bytes()));
        let is_known = |seen| io::Result::Ok(starts.keys >= limits::ROLLOUT_KEYS || cx.rows.get(seen)?.is_some());
        counted.is_first = seen.as_ref().map(is_known).transpose()? != Some(true);
        if let Some(seen) = seen.filter(|_| counted.is_first) {
            starts.keys += 1;
            cx.rows.put(seen, []);
        }
    }
    counted.is_later = is_raised && is_unit && !counted.is_first;
    if counted.is_first {
        [&mut starts.all, &mut starts.recent]
            .into_iter()
            .for_each(|tally| tally.add(draw.share, draw.canary_wins(), 1));
    }
    let errands = split.errands.as_deref();
    let is_shadowed = errands.is_some_and(|errands| matches!(errands.trial, Some(Trial::Shadow(_))));
    if is_raised && (counted.is_first || (is_shadowed && visit == Visit::New)) {
        starts.pace.count(cx.meta.clock);
    }
    if let Some((Errands { trial, grader, deadline_ms, .. }, dice)) = errands.zip(dice.filter(|_| is_compared)) {
        let is_among = |bits: u64, sample: &Percent| (bits as u32) % 100 < sample.get().into();
        let is_copied = matches!(trial, Some(Trial::Shadow(sample)) if is_among(dice >> 32, sample));
        let copy_to = split.canary.as_ref().filter(|_| is_copied).map(|canary| canary.version.clone());
        let is_comparable = copy_to.is_some() || (draw.share > 0 && !is_shadowed);
        let grader = grader.as_ref().filter(|(_, sample)| is_comparable && is_among(dice, sample));
        counted.asides = (copy_to.is_some() || grader.is_some()).then(|| {
            let (rollout, grader) = (cx.meta.run_id(rollout), grader.map(|(grader, _)| grader.clone()));
            Box::new(Asides { rollout, copy_to, grader, deadline_ms: *deadline_ms })
        });
    }
    Ok(counted)
}

pub(super) fn count_proxied(
    cx: &Context,
    counts: &mut RunCounts,
    routes: &Routes,
    choice: &Choice,
    has_key: bool,
) -> io::Result<()> {
    if let Some(rollout) = choice.channel.as_ref().and_then(|channel| routes.split(channel)?.rollout) {
        let starts = counts.starts(cx, &routes.agent.tenant, rollout)?;
        (starts.proxied, starts.keyless) = (starts.proxied + 1, starts.keyless + u64::from(!has_key));
    }
    Ok(())
}

/// Adds a run that has just ended to the totals of the rollout in which it was drawn, while that is under way.
pub(crate) fn count_end(
    cx: &Context,
    counts: &mut RunCounts,
    (agent, choice): (&AgentKey, &Choice),
    id: RunId,
    failure: Option<Failure>,
    measured: Option<&crate::observed::Amounts>,
) -> io::Result<()> {
    let Some((draw, channel)) = choice.draw.zip(choice.channel.as_ref()).filter(|_| cx.meta.format() >= 2) else {
        return Ok(());
    };
    let rollout = counts
        .routes_of(cx, agent)
        .filter(|routes| routes.has_rollout)
        .and_then(|routes| routes.split(channel)?.rollout);
    let Some(rollout) = rollout.filter(|rollout| *rollout < id.serial()) else { return Ok(()) };
    let starts = counts.starts(cx, &agent.tenant, rollout)?;
    starts.garbled += u64::from(measured.is_some_and(|measured| measured.is_garbled));
    starts.only_accepted += u64::from(measured.is_some_and(|measured| measured.is_only_accepted));
    let ended = starts.ended.side(draw.canary_wins());
    (ended.runs, ended.bad) = (ended.runs + 1, ended.bad + u64::from(failure.is_some()));
    if let Some(failure) = failure {
        counts.endings(cx, &agent.tenant, rollout)?.side(draw.canary_wins()).add(id, &failure);
    }
    Ok(())
}

pub(crate) fn count_aside(
    cx: &Context,
    counts: &mut RunCounts,
    tenant: &Tenant,
    rollout: RunId,
    id: RunId,
    AsideResult { pair, grade, uncopied, ungraded }: &AsideResult,
) -> io::Result<()> {
    let starts = counts.starts(cx, tenant, rollout.serial())?;
    let failure = pair.as_ref().and_then(|pair| pair.canary.failure.as_ref());
    if pair.is_some() || uncopied.is_some() {
        starts.shadowed.copied += u64::from(pair.is_some());
        starts.shadowed.skipped += u64::from(pair.is_none());
        starts.shadowed.failed += u64::from(failure.is_some());
        starts.uncopied.clone_from(uncopied);
    }
    if grade.is_some() || ungraded.is_some() {
        starts.gradings.runs += 1;
        starts.gradings.bad += u64::from(ungraded.is_some());
        starts.ungraded.clone_from(ungraded);
    }
    if let Some(failure) = failure {
        counts.endings(cx, tenant, rollout.serial())?.canary.add(id, failure);
    }
    Ok(())
}
