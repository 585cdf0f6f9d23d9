//! Turns all that a load saw into its report, and decides each check.

use std::collections::BTreeMap;

use itertools::Itertools;
use pinion_client::Error;
use pinion_schemas::Version;

use crate::{
    Check, Latency, Moment, Period, Plan, Report, Reported, RolloutEnd, Share, Transition, Via,
    audit::{Audit, Tested},
    drive::Measured,
    observer::{Epoch, Seen},
    outcomes::MOST_UNDER_WAY,
    percent,
    split::{self, Confidence},
    steps::Taken,
    verify::Reread,
};

/// With its one thread busier than this, the load keeps its own requests waiting.
const MOST_BUSY: f64 = 0.9;
const MOST_LATE: f64 = 0.05;

pub(crate) struct Findings<'a> {
    pub plan: &'a Plan,
    pub measured: &'a Measured,
    pub seen: &'a Seen,
    pub audit: Audit,
    /// For each agent, whether its policy keeps the load's keys off any canary.
    pub has_cohorts: &'a [bool],
    pub taken: Taken,
    /// From the cluster, and then from each node if there are several. Empty after Ctrl-C.
    pub rereads: Vec<(&'a str, Result<Reread, Error>)>,
    pub completions: Tested,
    pub played: BTreeMap<Version, Reported>,
    /// The share of the time in which the load's thread had work.
    pub busy: f64,
    pub was_full: bool,
    pub was_interrupted: bool,
}

fn check(name: &'static str, passed: impl Into<Option<bool>>, detail: impl Into<String>) -> Check {
    Check { name, passed: passed.into(), detail: detail.into() }
}

/// `None` if the rule never applied.
fn rule(name: &'static str, Tested { chances, faults, first }: &Tested, [tried, broken]: [&str; 2]) -> Option<Check> {
    let example = first.as_ref().map_or_else(String::new, |first| format!("; the first: {first}"));
    (*chances > 0).then(|| check(name, *faults == 0, format!("{chances} {tried}, {faults} {broken}{example}")))
}

impl Findings<'_> {
    pub fn report(self, timeline: Vec<Moment>) -> Report {
        let Self { plan, measured, audit, .. } = &self;
        let (periods, latency_ms) = (self.periods(), Latency::of(&measured.latency));
        let unseen = |name, what: &str| Some(check(name, None, format!("no {what}")));
        let checks = [
            self.was_interrupted.then(|| check("finished", false, "it was stopped before its end")),
            Some(self.answered()),
            Some(self.split(&periods)),
            rule(
                "withdrawals hold",
                &audit.withdrawals,
                ["runs after a withdrawal", "on a version that was out of service"],
            ),
            plan.users.and(
                self.unless_hidden(
                    "keys stay",
                    rule("keys stay", &audit.keys, ["returns of a user", "moved without cause"])
                        .or(unseen("keys stay", "user came twice")),
                ),
            ),
            self.unless_hidden(
                "sessions stay",
                rule("sessions stay", &audit.sessions, ["later turns", "moved without cause"])
                    .or(unseen("sessions stay", "later turn was answered")),
            )
            .filter(|_| plan.turns > 1),
            Some(self.pins_stand()),
            self.nodes_agree(),
            rule("completed", &self.completions, ["pins", "left open"]),
            self.steps(),
            self.expected(),
            plan.limits.p99.map(|most| {
                let (p99, most) = (latency_ms.p99, most.as_secs_f64() * 1e3);
                check(
                    "p99",
                    !measured.latency.is_empty() && p99 <= most,
                    format!("{p99:.1} ms, against a limit of {most} ms"),
                )
            }),
            plan.limits.errors.map(|most| {
                let (errors, runs) =
                    (measured.unanswered + measured.failed_runs, measured.unanswered + measured.acknowledged());
                let share = errors as f64 / runs.max(1) as f64;
                check(
                    "errors",
                    share <= most,
                    format!("{errors} of {runs} runs, {}, against a limit of {}", percent(share), percent(most)),
                )
            }),
            plan.limits.exposed.map(|most| self.exposed(most)),
        ];
        let checks: Vec<_> = checks.into_iter().flatten().collect();
        let (pins, seconds) = (measured.acknowledged(), measured.elapsed.as_secs_f64());
        let whole = Confidence { false_alarm: plan.limits.false_alarm, may_be_stopped: false };
        let split =
            match periods.first().filter(|first| first.agent == plan.agents[0] && self.seen.epochs[0].len() == 1) {
                Some(only) => only.split.clone(),
                None => split::compare(audit.runs[0].clone(), None, whole),
            };
        let rollouts = self.seen.rollouts.iter().cloned();
        Report {
            agent: plan.agents[0].clone(),
            agents: plan.agents.clone(),
            via: plan.via,
            seed: plan.seed,
            seconds,
            pins,
            pins_per_second: pins as f64 / seconds,
            failed: measured.unanswered,
            latency_ms,
            split,
            periods,
            false_alarm: plan.limits.false_alarm,
            transitions: self.transitions(),
            rollouts: rollouts
                .map(|it| RolloutEnd {
                    agent_id: it.agent_id,
                    version: it.version,
                    status: it.status,
                    summary: it.summary,
                })
                .collect(),
            timeline,
            bottleneck: self.bottleneck(),
            passed: checks.iter().all(|check| check.passed != Some(false)),
            checks,
            outcomes: self.played,
        }
    }

    /// `/invoke` answers a fallback with the primary's version, so what was drawn cannot be seen.
    fn are_draws_hidden(&self) -> bool {
        self.plan.via == Via::Invoke && self.seen.rollouts.iter().any(|rollout| rollout.plan.fallback)
    }

    fn unless_hidden(&self, name: &'static str, found: Option<Check>) -> Option<Check> {
        if self.are_draws_hidden() {
            Some(check(name, None, "/invoke does not show a draw that fell back"))
        } else {
            found
        }
    }

    fn periods(&self) -> Vec<Period> {
        let by_agent = self.seen.epochs.iter().zip(&self.audit.draws).enumerate();
        let all = by_agent
            .flat_map(|(agent, (epochs, draws))| epochs.iter().zip(draws).map(move |(it, draws)| (agent, it, draws)));
        let drawn: Vec<_> = all.filter(|(.., draws)| !draws.is_empty()).collect();
        let is_by_chance = |epoch: &Epoch| (1..100).contains(&epoch.routing.canary_percent());
        let tests = drawn.iter().filter(|(_, epoch, _)| is_by_chance(epoch)).count().max(1);
        let period = |(agent, epoch, draws): (usize, &Epoch, &BTreeMap<Version, u64>)| {
            let may_be_stopped = self.seen.epochs[agent].last().is_some_and(|last| last.revision != epoch.revision);
            let confidence = Confidence { false_alarm: self.plan.limits.false_alarm / tests as f64, may_be_stopped };
            let is_unknown = epoch.routing.canary.is_some() && (self.has_cohorts[agent] || self.are_draws_hidden());
            Period {
                agent: self.plan.agents[agent].clone(),
                from_seconds: epoch.from as f64 / 1e3,
                to_seconds: (epoch.until as f64 / 1e3).min(self.measured.elapsed.as_secs_f64()),
                split: split::compare(
                    draws.clone(),
                    (!is_unknown).then(|| epoch.routing.shares()).as_ref(),
                    confidence,
                ),
            }
        };
        drawn.into_iter().map(period).collect()
    }

    fn transitions(&self) -> Vec<Transition> {
        let by_agent = self.plan.agents.iter().zip(&self.seen.epochs);
        let all = by_agent.flat_map(|(agent, epochs)| {
            epochs.windows(2).map(|pair| Transition {
                seconds: pair[1].from as f64 / 1e3,
                agent: agent.clone(),
                change: pair[1].routing.change_from(&pair[0].routing),
            })
        });
        all.filter(|it| !it.change.is_empty()).sorted_by(|a, b| a.seconds.total_cmp(&b.seconds)).collect()
    }

    fn answered(&self) -> Check {
        let Measured { unanswered, unsent, causes, .. } = self.measured;
        let pins = self.measured.acknowledged();
        let mut detail = format!("{pins} pins acknowledged, {unanswered} failed");
        detail.extend(causes.iter().map(|(cause, count)| format!("; {count}: {cause}")));
        if *unsent > 0 {
            detail += &format!("; {unsent} were due but never sent, as every connection was waiting");
        }
        let allowed = self.plan.limits.errors.unwrap_or(0.0) * (pins + unanswered) as f64;
        check("answered", pins > 0 && *unanswered as f64 <= allowed && *unsent == 0, detail)
    }

    fn split(&self, periods: &[Period]) -> Check {
        let judged =
            periods.iter().filter(|period| period.split.iter().all(|share| share.configured.is_some())).count();
        let wrong = periods.iter().filter(|period| !period.split.iter().all(Share::agrees)).count();
        let mut detail = match (judged, wrong) {
            (0, _) => "no period could be judged".to_owned(),
            (1, 0) => "each configured share lies in its interval".to_owned(),
            (_, 0) => format!("in all {judged} periods, each configured share lies in its interval"),
            _ => format!("in {wrong} of {judged} periods, a configured share lies outside its interval"),
        };
        if judged > 0 {
            detail +=
                &format!("; a sound server fails this in at most {} of loads", percent(self.plan.limits.false_alarm));
        }
        if judged < periods.len() {
            let cause = if self.are_draws_hidden() {
                "/invoke does not show a draw that fell back"
            } else {
                "the policy keeps canaries to cohorts"
            };
            detail += &format!("; {} left out, as {cause}", periods.len() - judged);
        }
        check("split", (judged > 0).then_some(wrong == 0), detail)
    }

    fn pins_stand(&self) -> Check {
        match self.rereads.first() {
            Some((_, Ok(Reread { by_key, by_id, changed }))) => {
                let detail = format!("{by_key} read again by run key and {by_id} by run id: {changed} lost or changed");
                check("pins stand", (*by_id > 0).then_some(*changed == 0), detail)
            }
            Some((_, Err(error))) => check("pins stand", false, format!("they could not be read again: {error}")),
            None => check("pins stand", None, "they were not read again"),
        }
    }

    /// A node that is down cannot disagree, and a load may well be run with one killed.
    fn nodes_agree(&self) -> Option<Check> {
        let nodes = self.rereads.get(1..).filter(|nodes| !nodes.is_empty())?;
        let read = nodes.iter().filter_map(|(_, read)| read.as_ref().ok());
        let is_sound = read.clone().all(|read| read.changed == 0);
        let said = nodes.iter().map(|(url, read)| match read {
            Ok(read) => format!("{url}: {} lost or changed", read.changed),
            Err(error) => format!("{url} was not read: {error}"),
        });
        Some(check("nodes agree", (!is_sound || read.count() > 1).then_some(is_sound), itertools::join(said, "; ")))
    }

    fn steps(&self) -> Option<Check> {
        let (steps, Taken { times, failure }) = (&self.plan.steps, &self.taken);
        let detail = match (steps.get(times.len()), failure) {
            (Some(step), Some(failure)) => format!("`{}` failed: {failure}", step.text),
            (Some(step), None) => format!("the load ended before `{}`", step.text),
            (None, _) => steps
                .iter()
                .zip(times)
                .map(|(step, at)| format!("at {:.1} s `{}`", at.as_secs_f64(), step.text))
                .join("; "),
        };
        (!steps.is_empty()).then(|| check("steps", times.len() == steps.len(), detail))
    }

    fn expected(&self) -> Option<Check> {
        let (expect, rollouts) = (&self.plan.limits.expect, &self.seen.rollouts);
        let wanted = expect.iter().cycle().take(if expect.len() == 1 { rollouts.len().max(1) } else { expect.len() });
        let said = rollouts.iter().map(|it| {
            format!(
                "{} is {}{}",
                it.version,
                it.status,
                if it.watched_until.is_some() { ", and still watched" } else { "" }
            )
        });
        let said = if rollouts.is_empty() { "there was no rollout".to_owned() } else { itertools::join(said, ", ") };
        let detail = format!("{said}; expected {}", expect.iter().map(|verdict| verdict.as_str()).join(", "));
        (!expect.is_empty()).then(|| check("verdict", self.seen.verdicts().eq(wanted.copied().map(Some)), detail))
    }

    /// Runs on a version that ended withdrawn, or that never got past being a canary.
    fn exposed(&self, most: u64) -> Check {
        let by_agent = self.seen.epochs.iter().zip(&self.audit.runs).flat_map(|(epochs, runs)| {
            runs.iter().filter(move |(version, _)| {
                epochs.last().is_some_and(|last| last.routing.withdrawn.contains_key(version))
                    || !epochs.iter().any(|epoch| epoch.routing.primary.as_ref() == Some(version))
            })
        });
        let (runs, versions) =
            (by_agent.clone().map(|(_, runs)| runs).sum::<u64>(), by_agent.map(|(version, _)| version).join(", "));
        let which = if runs == 0 { "a version that was not kept" } else { &versions };
        check("exposed", runs <= most, format!("{runs} runs went to {which}, against a limit of {most}"))
    }

    fn bottleneck(&self) -> Option<String> {
        let late = self.measured.late as f64 / self.measured.acknowledged().max(1) as f64;
        if self.busy > MOST_BUSY {
            Some(format!(
                "its own thread was busy {:.0}% of the time; run several loads, or use --batch",
                self.busy * 100.0
            ))
        } else if self.was_full {
            Some(format!("it plays at most {MOST_UNDER_WAY} runs at once; lower the rate or the delay"))
        } else {
            let advice = "raise --connections, unless the server cannot keep this rate";
            (late > MOST_LATE)
                .then(|| format!("{:.0}% of the runs waited for a free connection; {advice}", late.min(1.0) * 100.0))
        }
    }
}
