//! Holds each run against what the agent's status said at the time. A run that was under way during a change may
//! follow either side of it.

use std::collections::BTreeMap;

use pinion_client::Error;
use pinion_schemas::Version;

use crate::{
    Plan,
    journal::{Journal, Run},
    observer::Epoch,
    population::Population,
    routing::Routing,
};

/// How often a rule could have been broken, how often it was, and the first time in words.
#[derive(Default)]
pub(crate) struct Tested {
    pub chances: u64,
    pub faults: u64,
    pub first: Option<String>,
}

impl Tested {
    pub fn add(&mut self, holds: bool, fault: impl FnOnce() -> String) {
        (self.chances, self.faults) = (self.chances + 1, self.faults + u64::from(!holds));
        if !holds && self.first.is_none() {
            self.first = Some(fault());
        }
    }
}

#[derive(Default)]
pub(crate) struct Audit {
    /// By agent and epoch: the draws that surely fell in it. A user counts once in each, and a session by its first turn.
    pub draws: Vec<Vec<BTreeMap<Version, u64>>>,
    /// By agent: all runs.
    pub runs: Vec<BTreeMap<Version, u64>>,
    pub withdrawals: Tested,
    pub keys: Tested,
    pub sessions: Tested,
}

/// The epochs that may have been in force between two times.
struct Span<'a> {
    first: usize,
    epochs: &'a [Epoch],
    /// Some revision in it was never seen.
    has_gaps: bool,
}

impl<'a> Span<'a> {
    fn of(epochs: &'a [Epoch], from: u64, until: u64) -> Self {
        let first = epochs.partition_point(|epoch| epoch.from <= from).saturating_sub(1);
        let last = epochs.partition_point(|epoch| epoch.until < until).max(first);
        let is_unconfirmed = last == epochs.len();
        let epochs = &epochs[first..epochs.len().min(last + 1)];
        let has_gaps = is_unconfirmed || epochs.windows(2).any(|pair| pair[0].revision + 1 != pair[1].revision);
        Self { first, epochs, has_gaps }
    }

    fn is_one(&self) -> bool {
        self.epochs.len() == 1 && !self.has_gaps
    }

    fn may_have(&self, has: impl Fn(&Routing) -> bool) -> bool {
        self.has_gaps || self.epochs.iter().any(|epoch| has(&epoch.routing))
    }
}

/// Whether a key may be on `now` under `later`, having been on `was` under `earlier`. `None` if the two are not alike
/// enough to say.
fn key_may_go(earlier: &Routing, was: &Version, later: &Routing, now: &Version) -> Option<bool> {
    let canary = |routing: &Routing| routing.canary.as_ref().map(|(version, _)| version.clone());
    (earlier.primary == later.primary && canary(earlier) == canary(later)).then(|| {
        let (before, after) = (earlier.canary_percent(), later.canary_percent());
        was == now || (later.is_canary(now) && after > before) || (earlier.is_canary(was) && after < before)
    })
}

/// A session outlasts a promotion, so it may leave an active version only if a rollout may have taken that off the
/// channel.
fn session_may_leave(version: &Version, routing: &Routing, all: &[Epoch]) -> bool {
    let was_primary = || all.iter().any(|epoch| epoch.routing.primary.as_ref() == Some(version));
    !routing.active.contains(version)
        || (!routing.offers(version) && (routing.elsewhere.contains(version) || !was_primary()))
}

/// For each epoch, when the first run was sent that may have outlasted it. Only runs sent before then are counted:
/// leaving out just those that outlasted it would count against the slower version.
fn cut_offs(population: &Population, journal: &Journal, epochs: &[Vec<Epoch>]) -> Result<Vec<Vec<u64>>, Error> {
    let mut cuts: Vec<_> = epochs.iter().map(|epochs| vec![u64::MAX; epochs.len()]).collect();
    for run in journal.runs() {
        let run = run?;
        let agent = population.agent(run.conversation);
        let span = Span::of(&epochs[agent], run.sent, run.answered);
        if run.turn == 1 && run.pin.is_some() && !span.is_one() {
            cuts[agent][span.first] = cuts[agent][span.first].min(run.sent);
        }
    }
    Ok(cuts)
}

/// A user's latest draw. An epoch of 0 is none yet, and the others count from 1.
#[derive(Clone, Copy, Default)]
struct LastDraw {
    epoch: u16,
    counted_in: u16,
    version: u16,
}

pub(crate) fn audit(
    plan: &Plan,
    population: &Population,
    journal: &Journal,
    all_epochs: &[Vec<Epoch>],
) -> Result<Audit, Error> {
    let cuts = cut_offs(population, journal, all_epochs)?;
    let draws = all_epochs.iter().map(|epochs| vec![BTreeMap::new(); epochs.len()]).collect();
    let mut audit = Audit { draws, runs: vec![BTreeMap::new(); all_epochs.len()], ..Audit::default() };
    let users = plan.users.unwrap_or(0) as usize;
    let mut last_draws = vec![LastDraw::default(); users * all_epochs.len()];
    for run in journal.runs() {
        let run @ Run { pin: Some(pin), .. } = run? else { continue };
        let (agent, version) = (population.agent(run.conversation), &journal.versions[usize::from(pin.version)]);
        let (epochs, name) = (&all_epochs[agent], &plan.agents[agent]);
        let span = Span::of(epochs, run.sent, run.answered);
        let said = |what: String| format!("at {:.1} s, {what} of {name}", run.sent as f64 / 1e3);
        *audit.runs[agent].entry(version.clone()).or_default() += 1;

        let is_served =
            |routing: &Routing| if run.turn > 1 { routing.active.contains(version) } else { routing.offers(version) };
        let holds = span.may_have(is_served);
        if !holds || !span.epochs[0].routing.withdrawn.is_empty() {
            audit.withdrawals.add(holds, || said(format!("a run got {version}")));
        }
        if let Some((before, since)) = run.before {
            let was = &journal.versions[usize::from(before)];
            let may_leave = || Span::of(epochs, since, run.answered).may_have(|it| session_may_leave(was, it, epochs));
            audit
                .sessions
                .add(was == version || may_leave(), || said(format!("a session went from {was} to {version}")));
        }
        if run.turn > 1 || !span.is_one() {
            continue;
        }
        let (epoch, mut is_counted) = (span.first as u16 + 1, run.sent < cuts[agent][span.first]);
        if let Some(user) = population.user(run.conversation) {
            let last = &mut last_draws[agent * users + user as usize];
            if let Some(earlier) = usize::from(last.epoch).checked_sub(1) {
                let was = &journal.versions[usize::from(last.version)];
                if let Some(holds) = key_may_go(&epochs[earlier].routing, was, &span.epochs[0].routing, version) {
                    audit.keys.add(holds, || said(format!("user {user} went from {was} to {version}")));
                }
            }
            is_counted &= last.counted_in != epoch;
            *last =
                LastDraw { epoch, counted_in: if is_counted { epoch } else { last.counted_in }, version: pin.version };
        }
        if is_counted {
            *audit.draws[agent][span.first].entry(version.clone()).or_default() += 1;
        }
    }
    Ok(audit)
}
