//! Starting an eval, and reading its result.

use std::io;

use pinion_router::{Choice, unknown_agent};
use pinion_schemas::{
    AgentId, Code, Error, Reference, RunId, Selector, Tenant, Version,
    agent::{ModelClass, VersionSpec},
    deployment::State,
    eval::{Mode, Setup, StartEval, Suite, Summary},
    key::{Caller, Scope},
    run::{RunOptions, Status},
    trace::TraceContext,
};
use pinion_store::Rows;
use serde::{Deserialize, Serialize};

use crate::{
    context::{Context, Fault, Reply, View},
    deployment,
    deployment::Agent,
    eval_suite,
    pin::RunCounts,
    replica::Replica,
    rows::{Meta, tables},
    run,
    run::{Binding, Plan, Run, Stored},
};

/// A request to start an eval, as it is stored in the Raft log.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct EvalOrder {
    pub agent: AgentId,
    /// When absent, the version that serves, or else the highest that can be evaluated.
    pub version: Option<Version>,
    pub eval: StartEval,
    pub options: RunOptions,
    pub trace: Option<TraceContext>,
}

pub(crate) fn start_eval(
    cx: &mut Context,
    counts: &mut RunCounts,
    caller: &Caller,
    EvalOrder { agent: id, version, eval, options, trace }: EvalOrder,
) -> Result<Reply, Fault> {
    let agent = deployment::find_agent(&cx.rows, caller, &id)?.ok_or_else(|| unknown_agent(&id))?;
    caller
        .require(Scope::CreateRuns)
        .or_else(|denial| caller.require_for(Scope::Promote, &agent.key.owner).map_err(|_| denial))?;
    let can_run = |state| matches!(state, State::Test | State::Staged | State::Active);
    let highest = agent.versions.iter().rev().find(|(_, each)| can_run(each.state)).map(|(version, _)| version);
    let none = || Error::invalid("agentId", format!("{id} has no version that is test, staged or active"));
    let version = version.or(agent.serving(None).or(highest).cloned()).ok_or_else(none)?;
    let state = agent.state_of(&version)?;
    let published: VersionSpec = cx.rows.read(&tables::published(&agent.key, &version))?.ok_or_else(none)?;
    let suite = eval_suite::read_suite(&cx.rows, &caller.tenant, &eval.eval_suite_ref)?;
    let suite = suite.ok_or_else(|| Error::invalid("evalSuiteRef", eval_suite::unknown_suite(&eval.eval_suite_ref)))?;
    let class = published.manifest.map_or(ModelClass::General, |manifest| manifest.model_class);
    let is_other = |target: &AgentId| {
        target.name != agent.key.name || target.owner.as_ref().is_some_and(|owner| *owner != agent.key.owner)
    };
    let problem = match &suite.target_agent_id {
        _ if !can_run(state) => Some(format!("is {state}; an eval needs a version that is test, staged or active")),
        _ if published.endpoint.is_none() => Some("has no endpoint to call".to_owned()),
        Some(target) if is_other(target) => Some(format!("is not the suite's target, which is {target}")),
        _ => suite
            .allowed_models
            .as_ref()
            .filter(|allowed| !allowed.contains(&class))
            .map(|_| format!("is of the class {class}, which the suite does not allow")),
    };
    problem.map_or(Ok(()), |problem| Err(Error::invalid("agentId", format!("{id} {version} {problem}"))))?;

    let run_id = cx.next_run_id();
    let reference = Reference {
        agent: AgentId { owner: Some(agent.key.owner.clone()), name: agent.key.name.clone() },
        selector: Selector::Exact(version.clone()),
    };
    let choice = Choice { version, channel: None, draw: None };
    let mut bindings = vec![Binding::new(reference.clone(), &agent.key, choice, agent.revision, true)];
    if let Some(grader) = &eval.grader {
        let routes = cx.replica.routes.find_for(caller, &grader.agent).ok_or_else(|| unknown_agent(&grader.agent))?;
        let choice = routes.resolve(&grader.selector, &run_id.to_string())?;
        if routes.agent == agent.key || !routes.callable.contains(&choice.version) {
            return Err(Error::invalid("grader", "expected another agent, with an endpoint").into());
        }
        bindings.push(Binding::new(grader.clone(), &routes.agent, choice, routes.revision, true));
    }
    let setup = set_up(cx, &agent, reference, &suite, eval)?;
    let mut run =
        Run::new(run_id, Plan::Eval(Box::new(setup)), caller.principal.clone(), Default::default(), options.into());
    (run.bindings, run.trace) = (bindings, trace);
    run::launch_run(cx, counts, &caller.tenant, run_id, run)
}

/// Chooses the eval's modes and baseline. The default baseline is the serving version's newest eval of the same suite.
fn set_up(cx: &Context, agent: &Agent, subject: Reference, suite: &Suite, eval: StartEval) -> Result<Setup, Fault> {
    let score_of = |id: RunId| {
        let found = read_eval((&cx.rows, &cx.meta, cx.replica), &agent.key.tenant, id, None)?;
        let same = found.filter(|(_, setup, _)| setup.suite == suite.reference());
        io::Result::Ok(same.and_then(|(.., summary)| Some((id, summary?.aggregate_score))))
    };
    let other = agent.serving(None).filter(|serving| subject.selector != Selector::Exact((*serving).clone()));
    let newest =
        other.map(|version| cx.rows.read(&tables::evals(&agent.key).name(version.as_str()).name(&suite.suite_id)));
    let by_default = newest.transpose()?.flatten().map(score_of).transpose()?.flatten();
    let unusable = || Error::invalid("baselineRunId", format!("expected a completed eval of {}", suite.reference()));
    let named = eval.baseline_run_id.map(|id| Ok::<_, Fault>(score_of(id)?.ok_or_else(unusable)?)).transpose()?;
    let baseline = named.or(by_default);
    let possible: Vec<_> = Mode::SERVED
        .into_iter()
        .filter(|mode| suite.modes.contains(mode) && (*mode != Mode::Regression || baseline.is_some()))
        .collect();
    if let Some(mode) = eval.eval_modes.iter().find(|mode| !possible.contains(mode)) {
        let problem = match mode {
            _ if !Mode::SERVED.contains(mode) => format!("this host does not run {mode}"),
            _ if !suite.modes.contains(mode) => format!("the suite has no mode {mode}"),
            _ => "regression needs a baselineRunId, or an eval of this suite on the version that serves".to_owned(),
        };
        return Err(Error::invalid("evalModes", problem).into());
    }
    let mut modes = possible.clone();
    modes.retain(|mode| eval.eval_modes.is_empty() || eval.eval_modes.contains(mode));
    if modes.contains(&Mode::Rubric)
        && eval.grader.is_none()
        && suite.tasks.iter().any(|task| task.expected.kind == Mode::Rubric)
    {
        return Err(Error::invalid(
            "grader",
            "rubric tasks need an agent to score them; name one, or ask only for the mode golden",
        )
        .into());
    }
    let (baseline, pass_score) = (
        baseline.filter(|_| modes.contains(&Mode::Regression)),
        deployment::policy_of(&cx.rows, agent)?.eval_pass_score,
    );
    let mut setup = Setup {
        suite: suite.reference(),
        agent: subject,
        grader: eval.grader,
        modes,
        baseline,
        pass_score,
        is_whole: false,
    };
    if !suite.tasks.iter().any(|task| setup.runs(task)) {
        return Err(Error::invalid("evalModes", "the suite has no task that can be run in these modes").into());
    }
    let lowers_the_bar = named.zip(by_default).is_some_and(|((_, named), (_, serving))| named < serving);
    setup.is_whole = !lowers_the_bar
        && suite.tasks.iter().all(|task| setup.runs(task))
        && (baseline.is_some() || !possible.contains(&Mode::Regression));
    Ok(setup)
}

/// Reads an eval's run, its setup and, once it has completed, its summary. `pass_score` replaces the policy's pass
/// score that was recorded when the eval started.
pub(crate) fn read_eval(
    (rows, meta, replica): (&Rows, &Meta, &Replica),
    tenant: &Tenant,
    id: RunId,
    pass_score: Option<f64>,
) -> io::Result<Option<(Run, Setup, Option<Summary>)>> {
    let Some(Stored::Run(run)) = Stored::read(rows, meta, tenant, id)? else { return Ok(None) };
    let Plan::Eval(setup) = run.plan.clone() else { return Ok(None) };
    let graph = run.plan.graph(replica, rows, tenant)?;
    let eval = graph.eval.as_ref().filter(|_| run.status() == Status::Completed);
    let summary = eval.map(|eval| eval.summary(&run.progress.scores, pass_score.or(setup.pass_score)));
    Ok(Some((*run, *setup, summary)))
}

/// Exempts an eval's run from expiry, because a version now cites it as evidence.
pub(crate) fn keep_eval(cx: &mut Context, tenant: &Tenant, id: RunId) -> io::Result<()> {
    let Some(Stored::Run(mut run)) = Stored::read(&cx.rows, &cx.meta, tenant, id)? else { return Ok(()) };
    if let Some(at) = run.expires_from() {
        cx.rows.delete(tables::ended(tenant).number(at).number(id.serial()));
        run.progress.is_cited = true;
        cx.rows.put(tables::runs(tenant).number(id.serial()), Stored::encode_run(&run)?);
    }
    Ok(())
}

pub fn eval_summary(view: &View, id: RunId) -> Result<Summary, Fault> {
    let none = || Error::not_found(format!("there is no eval {id} in this tenant"));
    let (run, _, summary) =
        read_eval((&view.rows, &view.meta, view.replica), view.tenant(), id, None)?.ok_or_else(none)?;
    let unfinished = Error::new(Code::RunStateConflict, format!("the eval is {}, and has no summary", run.status()));
    Ok(summary.ok_or(unfinished.with("runStatus", run.status().as_str()))?)
}

/// For each suite, the version's newest eval that completed.
pub fn newest_evals(view: &View, agent: &AgentId, version: &Version) -> Result<Vec<RunId>, Fault> {
    let agent = deployment::read_agent(view, agent)?;
    agent.state_of(version)?;
    Ok(view.rows.read_all(&tables::evals(&agent.key).name(version.as_str()))?)
}
