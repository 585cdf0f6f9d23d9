//! Refuses a plan that cannot be met, before any load is sent. Each error names its field as a scenario file does.

use std::time::Duration;

use itertools::Itertools;
use pinion_schemas::{
    Channel, Error, Selector, Version,
    agent::AgentStatus,
    limits,
    rollout::{self, Rollout},
};

use crate::{MOST_USERS, Plan, Play, Verdict, Via};

const MOST_AGENTS: usize = 100;

fn require(holds: bool, field: &str, problem: impl Into<String>) -> Result<(), Error> {
    if holds { Ok(()) } else { Err(Error::invalid(field, problem.into())) }
}

/// What can be told without the server.
pub(crate) fn check_plan(plan: &Plan) -> Result<(), Error> {
    let Plan { agents, via, duration, .. } = plan;
    require((1..=MOST_AGENTS).contains(&agents.len()), "agents", format!("name 1 to {MOST_AGENTS} agents"))?;
    let distinct = agents.iter().map(|it| (&it.agent, it.selector.channel().ok_or(it.to_string()))).all_unique();
    require(distinct, "agents", "one is named twice")?;
    require(
        duration.is_some() || !plan.rate.as_ref().is_some_and(|it| it.is_ramp()),
        "rate",
        "a ramp needs a duration",
    )?;
    require(plan.batch == 1 || *via == Via::Pins, "batch", "only pins come in batches")?;
    let users = u64::from(plan.users.unwrap_or(1)) * agents.len() as u64;
    require((1..=MOST_USERS.into()).contains(&users), "users", format!("expected 1 to {MOST_USERS}, over all agents"))?;
    require((0.0..=5.0).contains(&plan.skew), "skew", "expected 0 to 5")?;
    let has_latest = agents.iter().any(|agent| agent.selector.channel() == Some(Channel::LATEST));
    require(plan.turns == 1 || !has_latest, "turns", "`latest` has no sessions")?;
    let false_alarm = plan.limits.false_alarm;
    require((1e-6..=0.5).contains(&false_alarm), "falseAlarm", "expected 0.0001% to 50%")?;
    let mut earliest = Duration::ZERO;
    for (index, step) in plan.steps.iter().enumerate().filter(|(_, step)| !step.at.is_zero()) {
        let field = format!("steps[{index}].at");
        require(step.at >= earliest, &field, "it is before an earlier step; steps are taken in order")?;
        require(length(plan).is_none_or(|length| step.at < length), &field, "the load is over by then")?;
        earliest = step.at;
    }
    plan.play.as_ref().map_or(Ok(()), |play| check_play(plan, play))
}

/// The longest that the load can take, where that is known.
fn length(plan: &Plan) -> Option<Duration> {
    let by_count = plan.rate.as_ref().zip(plan.pins).map(|(rate, pins)| rate.due(pins, plan.duration));
    [plan.duration, by_count].into_iter().flatten().min()
}

fn check_play(plan: &Plan, play: &Play) -> Result<(), Error> {
    require(play.metrics.len() <= limits::METRICS, "play", format!("a run has at most {} metrics", limits::METRICS))?;
    let is_late = |(_, after): &(_, Duration)| length(plan).is_some_and(|length| *after >= length);
    require(!play.harm_after.iter().any(is_late), "play", "the load is over before the harm begins")?;
    let turns = plan.turns;
    let has_turn = play.harm_from_turn.iter().all(|(_, turn)| (1..=turns).contains(turn));
    require(has_turn, "play", format!("the harm begins at a turn that never comes, since `turns` is {turns}"))?;
    let has_onset = !play.harm_after.is_empty() || !play.harm_from_turn.is_empty();
    let harmless = play.delayed_versions().find(|version| !play.own_versions().contains(version));
    let name = harmless.map_or_else(|| "any version".to_owned(), Version::to_string);
    let has_harm = harmless.is_none() && (!has_onset || play.own_versions().next().is_some());
    require(
        has_harm,
        "play",
        format!("there is no harm to begin: give {name} a failure rate, delay or metric of its own"),
    )
}

pub(crate) fn check_versions(plan: &Plan, statuses: &[AgentStatus]) -> Result<(), Error> {
    for (agent, status) in plan.agents.iter().zip(statuses) {
        if let Selector::Exact(version) = &agent.selector {
            require(status.record(version).is_some(), "agents", format!("{} has no version {version}", agent.agent))?;
        }
    }
    for version in plan.play.iter().flat_map(Play::own_versions) {
        let agents = statuses.iter().map(|status| &status.agent_id).join(" or ");
        let is_known = statuses.iter().any(|status| status.record(version).is_some());
        require(is_known, &format!("play.{version}"), format!("{agents} has no version {version} to play"))?;
    }
    Ok(())
}

/// `open` are the rollouts that are under way.
pub(crate) fn check_verdicts(plan: &Plan, open: &[Rollout]) -> Result<(), Error> {
    // Each rollout with its start, and the first of its steps that still has all of its hold ahead.
    let mut rollouts: Vec<(Duration, &rollout::Plan, usize)> =
        open.iter().map(|it| (Duration::ZERO, &it.plan, it.step + 1)).collect();
    let mut awaited = 0;
    for (index, step) in plan.steps.iter().enumerate() {
        awaited += usize::from(step.after.is_some());
        require(awaited <= rollouts.len(), &format!("steps[{index}].after"), "there is no rollout for it to wait for")?;
        rollouts.extend(step.starts.as_ref().map(|starts| (step.at, starts, 0)));
    }
    let expect = &plan.limits.expect;
    if expect.is_empty() {
        return Ok(());
    }
    require(!rollouts.is_empty(), "expect", "no rollout is under way on that channel, and no step starts one")?;
    let counts = format!("it has {} verdicts, for {} rollouts", expect.len(), rollouts.len());
    require([1, rollouts.len()].contains(&expect.len()), "expect", counts)?;
    if plan.steps.iter().any(|step| step.decides) {
        return Ok(());
    }
    let advice = "no rollout judges these pins; play the agent, as with --fail 0";
    require(plan.play.is_some() || plan.via != Via::Pins, "expect", advice)?;
    for ((start, rollout, first), verdict) in rollouts.into_iter().zip(expect.iter().cycle()) {
        let version = &rollout.version;
        require(rollout.mode == rollout::Mode::Act, "expect", format!("the rollout of {version} only advises"))?;
        let ahead = rollout.steps.iter().skip(first).filter(|_| *verdict == Verdict::Promoted);
        require(!ahead.clone().any(|step| step.manual), "expect", format!("a step of {version} waits for a person"))?;
        let holds = ahead.filter(|step| step.percent.get() < 100).map(|step| step.hold_ms).sum::<u64>();
        let soonest = start + Duration::from_millis(holds);
        let problem =
            format!("the holds of {version} last until {} s, and the load is over by then", soonest.as_secs());
        require(length(plan).is_none_or(|length| soonest < length), "expect", problem)?;
    }
    Ok(())
}
