//! Reading rollouts.

use pinion_router::judge::{AmountLedger, Basis, Rules};
use pinion_schemas::{
    AgentId, AgentKey, Channel, Error, RunId, limits, rollout,
    rollout::{RolloutDetail, RunTotals, Sides, Status, Wait},
};
use pinion_store::decode;

use super::{
    outlook::Outlook,
    record::Rollout,
    traffic::reported_lately,
    words::{self, Comparison},
};
use crate::{
    context::{Fault, View},
    deployment,
    deployment::Agent,
    pin::Endings,
    rows::tables,
};

/// Newest first.
pub fn rollouts(view: &View, id: &AgentId) -> Result<Vec<rollout::Rollout>, Fault> {
    rollouts_of(view, &deployment::read_agent(view, id)?.key)
}

pub(crate) fn rollouts_of(view: &View, agent: &AgentKey) -> Result<Vec<rollout::Rollout>, Fault> {
    newest_first(view, agent)?.take(limits::PAGE_RUNS).collect()
}

pub(crate) fn latest_rollout(view: &View, agent: &AgentKey) -> Result<Option<rollout::Rollout>, Fault> {
    newest_first(view, agent)?.next().transpose()
}

pub(crate) fn under_way(view: &View, agent: &Agent) -> Result<Vec<rollout::Rollout>, Fault> {
    let open = agent.rollouts.iter().filter(|(_, channel)| channel.is_some());
    open.map(|(serial, _)| Ok(describe(view, Rollout::read(&view.rows, &agent.key, *serial)?)?.rollout)).collect()
}

/// Those of a deleted agent of the same name are left out.
fn newest_first(view: &View, agent: &AgentKey) -> Result<impl Iterator<Item = Result<rollout::Rollout, Fault>>, Fault> {
    let since = Agent::read(&view.rows, agent)?.map_or(0, |agent| agent.deleted_at) + 1;
    let rows = view.rows.range(&tables::rollouts(agent), &since.to_be_bytes(), None).rev();
    Ok(rows.map(|row| Ok(describe(view, decode(&row?.1)?)?.rollout)))
}

/// The rollout with this id or, without one, the latest. `channel` narrows the search to that channel.
pub fn read_rollout(
    view: &View,
    agent: &AgentId,
    id: Option<RunId>,
    channel: Option<&Channel>,
) -> Result<RolloutDetail, Fault> {
    describe(view, find_rollout(view, agent, id, channel)?)
}

pub(super) fn find_rollout(
    view: &View,
    agent: &AgentId,
    id: Option<RunId>,
    channel: Option<&Channel>,
) -> Result<Rollout, Fault> {
    let after = id.map(|id| id.serial().saturating_add(1).to_be_bytes());
    let stored = deployment::read_agent(view, agent)?;
    for row in view
        .rows
        .range(
            &tables::rollouts(&stored.key),
            &id.map_or(0, RunId::serial).max(stored.deleted_at + 1).to_be_bytes(),
            after.as_ref().map(|to| &to[..]),
        )
        .rev()
    {
        let rollout: Rollout = decode(&row?.1)?;
        if channel.is_none_or(|channel| *channel == rollout.plan.channel) {
            return Ok(rollout);
        }
    }
    Err(Error::not_found(format!("{agent} has no such rollout; start one: pinion rollout start {agent} VERSION"))
        .into())
}

fn describe(view: &View, rollout: Rollout) -> Result<RolloutDetail, Fault> {
    let (plan, judge, starts) = (&rollout.plan, rollout.judge(), rollout.starts(&view.rows)?);
    let (rules, share) = (Rules::new(plan, judge.step_amounts().count()), rollout.percent.basis_points());
    // Nothing is judged at 100%, so a promoted rollout's counts belong to the last share below that.
    let below_all =
        plan.steps[plan.trials()..].iter().map(|step| step.percent.basis_points()).rfind(|step| *step < 10_000);
    let judged_at = below_all.filter(|_| share == 10_000).unwrap_or(share);
    let wall = |clock| view.replica.wall_time(clock);
    let mut detail = RolloutDetail::new(rollout::Rollout {
        rollout_id: rollout.id,
        agent_id: rollout.agent.id(),
        version: plan.version.clone(),
        channel: plan.channel.clone(),
        step: rollout.step_index().min(plan.steps.len().saturating_sub(1)),
        primary: rollout.primary.clone(),
        status: rollout.status,
        percent: rollout.percent,
        summary: String::new(),
        more_runs: None,
        started: starts.all.total(),
        metrics: judge.step_rates().map(|rate| rate.status(rules, judged_at)).collect(),
        plan: plan.clone(),
        started_by: rollout.started_by.clone(),
        started_at: wall(rollout.id.started_at().0),
        step_started_at: wall(rollout.step_started_at),
        ended_at: rollout.ended_at.map(wall),
        watched_until: rollout.watched_until.map(wall),
        incident_id: rollout.incident,
        approval_run_id: rollout.approval,
    });
    detail.amounts = judge.step_amounts().map(|amount| amount.status(rules)).collect();
    detail.step_results = rollout.step_results();
    detail.shadow = plan.has_shadow().then_some(starts.shadowed);
    (detail.advice, detail.unproven, detail.watched) =
        (rollout.advice.clone(), rollout.unproven.clone(), rollout.watched);
    let comparison = Comparison { rollout: &rollout, rules, ended: starts.ended };
    let mut ended =
        comparison.failures(judge.rates.first().map(|rate| rate.status(rules, judged_at).judged).unwrap_or_default());
    let mut endings: Sides<Endings> =
        view.rows.read(&tables::endings(view.tenant(), rollout.id.serial()))?.unwrap_or_default();
    for is_canary in [true, false] {
        let (Endings { errors, failed_runs }, ended) =
            (std::mem::take(endings.side(is_canary)), *ended.side(is_canary));
        let started = [starts.runs, detail.rollout.started].map(|mut sides| *sides.side(is_canary));
        *detail.runs.side(is_canary) = RunTotals {
            started: started[0].max(started[1]).max(ended.runs),
            ended: ended.runs,
            failed: ended.bad,
            errors,
            failed_runs,
        };
    }

    let (mut sentences, mut agent) = (words::headline(view, &rollout), None::<Agent>);
    if !rollout.status.has_ended() {
        agent = view.rows.read(&tables::agent(&rollout.agent))?;
        let is_unheard = |amount: &AmountLedger| amount.basis == Basis::Named && amount.step_reports() == 0;
        let reported = judge.step_amounts().any(is_unheard).then(|| reported_lately(view, &rollout)).transpose()?;
        let reported = &reported.unwrap_or_default();
        let outlook = Outlook { rollout: &rollout, judge: &judge, rules, starts: &starts, reported, now: view.now };
        detail.rollout.more_runs = outlook.more_runs();
        sentences.extend(words::evidence(&comparison, &detail));
        match agent.as_ref().filter(|_| rollout.status == Status::Running && rollout.advice.is_none()) {
            Some(agent) => detail.waiting = Some(explain_wait(view, &outlook, agent, &mut sentences)?),
            None => sentences.push(words::next_move(&rollout)),
        }
    }
    // They come before a command, which would otherwise run on into them.
    let at = sentences.len() - usize::from(!sentences.last().is_some_and(|last| last.ends_with('.')));
    sentences.splice(at..at, words::notices(&rollout, agent.as_ref(), &starts, &detail.amounts));
    detail.rollout.summary = sentences.join(" ");
    Ok(detail)
}

fn explain_wait(view: &View, outlook: &Outlook, agent: &Agent, sentences: &mut Vec<String>) -> Result<Wait, Fault> {
    let (Outlook { rollout, judge, now, .. }, (mut wait, words)) = (outlook, outlook.wait());
    sentences.push(words);
    let left = rollout.held_until().saturating_sub(*now).div_ceil(1_000);
    sentences.extend((left > 0).then(|| format!("The step's hold time has {left} s to go.")));
    // Mention only a run that is over a second old: one that has just started is always still open.
    let is_old = |run: &RunId| run.started_at().0 + 1_000 < *now;
    if let Some(run) = judge.step_rates().filter_map(|rate| rate.blocked_by).min().filter(is_old) {
        sentences.push(format!("Later runs wait to be judged until the run {run} ends or meets its deadline."));
    } else if let Some((run, name)) =
        judge.step_amounts().find_map(|each| Some((each.blocked_by.filter(is_old)?, &each.name)))
    {
        sentences
            .push(format!("Later runs wait to be judged by {name} until the run {run} has one or meets its deadline."));
    }
    if let Some(obstacle) = rollout.obstacle(&view.rows, &view.meta, view.replica, *now, agent)? {
        sentences.push(format!("The policy holds back its next step: {obstacle}."));
        if wait.cause == "hold" {
            (wait.cause, wait.eta_ms) = ("policy".to_owned(), None);
        }
    }
    sentences.extend((!wait.remedies.is_empty()).then(|| format!("What would help: {}", wait.remedies.join("; or "))));
    Ok(wait)
}
