//! Eval suites, starting an eval, and whether one speaks for a version.

use std::io;

use pinion_router::{Choice, unknown_agent};
use pinion_schemas::{
    AgentId, AgentKey, Code, Error, Principal, Reference, RunId, Selector, Tenant, Version,
    agent::{ModelClass, Publish},
    deployment::State,
    eval::{Eval, Mode, Setup, StartEval, Suite, SuiteRef, Summary},
    key::{Caller, Scope},
    run::{RunOptions, Status},
    trace::TraceContext,
    workflow::Graph,
};
use serde::{Deserialize, Serialize};

use crate::{
    Fault, Reply, View,
    deployment::Agent,
    governance::Case,
    machine::{Apply, Live, Meta},
    run::{Binding, Plan, Run, Stored},
    store::{Key, Rows, decode},
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct EvalOrder {
    pub agent: AgentId,
    /// When absent, the version that serves, or else the highest that can be evaluated.
    pub version: Option<Version>,
    pub eval: StartEval,
    pub options: RunOptions,
    pub trace: Option<TraceContext>,
}

/// One row for each suite id.
#[derive(Serialize, Deserialize)]
struct Shelf {
    id: String,
    owner: Principal,
    versions: std::collections::BTreeSet<Version>,
}

pub(crate) fn read_suite(rows: &impl Rows, tenant: &Tenant, wanted: &SuiteRef) -> io::Result<Option<Suite>> {
    let newest = || {
        io::Result::Ok(
            rows.read::<Shelf>(&Key::suites(tenant).name(&wanted.id))?.and_then(|mut shelf| shelf.versions.pop_last()),
        )
    };
    let Some(version) = wanted.version.clone().map_or_else(newest, |version| Ok(Some(version)))? else {
        return Ok(None);
    };
    rows.read(&Key::suite(tenant, &wanted.id, &version))
}

pub(crate) fn graph_of(rows: &impl Rows, tenant: &Tenant, setup: &Setup) -> io::Result<(Graph, usize)> {
    let suite =
        read_suite(rows, tenant, &setup.suite)?.ok_or_else(|| io::Error::other("an eval's suite is missing"))?;
    let size = crate::store::encode(&suite)?.len();
    Ok((Graph::of_eval(Eval::new(setup.clone(), suite)), size))
}

fn unknown_suite(wanted: &SuiteRef) -> Error {
    Error::not_found(format!("there is no eval suite {wanted}; store it: pinion eval put FILE"))
}

/// An eval's run and, once it has completed, its summary under `pass_score`, or else under its own.
fn read_eval(
    (rows, meta, live): (&impl Rows, &Meta, &Live),
    tenant: &Tenant,
    id: RunId,
    pass_score: Option<f64>,
) -> io::Result<Option<(Run, Setup, Option<Summary>)>> {
    let Some(Stored::Run(run)) = Stored::read(rows, meta, tenant, id)? else { return Ok(None) };
    let Plan::Eval(setup) = run.plan.clone() else { return Ok(None) };
    let graph = run.plan.graph(live, rows, tenant)?;
    let eval = graph.eval.as_ref().filter(|_| run.status() == Status::Completed);
    let summary = eval.map(|eval| eval.summary(&run.progress.scores, pass_score.or(setup.pass_score)));
    Ok(Some((*run, *setup, summary)))
}

impl<R: Rows> Case<'_, R> {
    /// Unless the eval on record still does, the version's newest of each suite is tried.
    pub fn citing_newest(mut self) -> Result<Self, Fault> {
        let newest: Vec<RunId> = self.rows.read_all(&Key::evals(&self.agent.key).name(self.version.as_str()))?;
        let candidates: Vec<_> = self.eval.into_iter().chain(newest).collect();
        self.eval = candidates.iter().max().copied();
        for id in candidates {
            if self.eval_verdict(Some(id))?.is_ok() {
                self.eval = Some(id);
                break;
            }
        }
        Ok(self)
    }

    /// A failure is the problem and the remedy.
    pub fn eval_verdict(&self, id: Option<RunId>) -> io::Result<Result<(), (String, String)>> {
        let (key, version, policy) = (&self.agent.key, self.version, &self.policy);
        let suite = policy.eval_suite_ref.as_ref().map_or("SUITE".to_owned(), ToString::to_string);
        let refuse = |problem: String| {
            Ok(Err((problem, format!("pinion eval run {} {version} {suite}, and name its run as evalRunId", key.id()))))
        };
        let Some(id) = id else { return refuse("no eval is cited for it".to_owned()) };
        let found = read_eval((self.rows, self.meta, self.live), &key.tenant, id, policy.eval_pass_score)?;
        let Some((run, setup, summary)) = found.filter(|(run, ..)| run.source.is_none()) else {
            return refuse(format!("the run {id} is not an eval"));
        };
        let is_ours = run
            .bindings
            .first()
            .is_some_and(|pin| pin.agent_key(&key.tenant) == *key && pin.choice.version == *version);
        let is_self_graded =
            key.owner != Principal::SYSTEM && run.bindings.get(1).is_some_and(|grader| grader.owner == key.owner);
        let shelf = self.rows.read::<Shelf>(&Key::suites(&key.tenant).name(&setup.suite.id))?;
        let is_self_set = policy.eval_suite_ref.is_none()
            && key.owner != Principal::SYSTEM
            && shelf.is_some_and(|shelf| shelf.owner == key.owner);
        let is_other = |wanted: &SuiteRef| {
            wanted.id != setup.suite.id || (wanted.version.is_some() && wanted.version != setup.suite.version)
        };
        refuse(match summary {
            _ if !is_ours => format!("the eval {id} is of another agent or version"),
            _ if policy.eval_suite_ref.as_ref().is_some_and(is_other) => {
                format!("the eval {id} is of the suite {}", setup.suite)
            }
            None => format!("the eval {id} is {}", run.status()),
            _ if !setup.is_whole => format!("the eval {id} left out a part of its suite, or took a lower baseline"),
            _ if is_self_set => format!("the eval {id} is of the owner's own suite, which the policy does not name"),
            _ if is_self_graded => format!("the eval {id} was graded by an agent of the same owner"),
            Some(Summary { passed: false, aggregate_score, .. }) => {
                format!("the eval {id} did not pass, with a score of {aggregate_score:.3}")
            }
            Some(Summary { aggregate_score, .. }) => {
                match policy.eval_pass_score.filter(|bar| aggregate_score + 1e-9 < *bar) {
                    Some(bar) => format!("the eval {id} scored {aggregate_score:.3}, and the policy asks for {bar}"),
                    None => return Ok(Ok(())),
                }
            }
        })
    }
}

impl Apply<'_> {
    pub fn put_suite(&mut self, caller: &Caller, suite: &Suite) -> Result<Reply, Fault> {
        let (row, document) = (
            Key::suites(&caller.tenant).name(&suite.suite_id),
            Key::suite(&caller.tenant, &suite.suite_id, &suite.version),
        );
        let owner = crate::estate::new_owner(caller);
        let mut shelf =
            self.rows.read(&row)?.unwrap_or(Shelf { id: suite.suite_id.clone(), owner, versions: Default::default() });
        caller.require_for(Scope::Publish, &shelf.owner)?;
        if self.rows.read::<Suite>(&document)?.is_some_and(|stored| stored != *suite) {
            let message = format!(
                "{} is already stored with other content, and never changes; use a new version",
                suite.reference()
            );
            return Err(Error::new(Code::VersionConflict, message).with("field", "version").into());
        }
        let created = shelf.versions.insert(suite.version.clone());
        self.rows.write(row, &shelf)?;
        self.rows.write(document, suite)?;
        Ok(Reply::Stored { created })
    }

    pub fn start_eval(
        &mut self,
        caller: &Caller,
        EvalOrder { agent: id, version, eval, options, trace }: EvalOrder,
    ) -> Result<Reply, Fault> {
        let agent = self.find_agent(caller, &id)?.ok_or_else(|| unknown_agent(&id))?;
        caller
            .require(Scope::CreateRuns)
            .or_else(|denial| caller.require_for(Scope::Promote, &agent.key.owner).map_err(|_| denial))?;
        let can_run = |state| matches!(state, State::Test | State::Staged | State::Active);
        let highest = agent.versions.iter().rev().find(|(_, each)| can_run(each.state)).map(|(version, _)| version);
        let none = || Error::invalid("agentId", format!("{id} has no version that is test, staged or active"));
        let version = version.or(agent.serving(None).or(highest).cloned()).ok_or_else(none)?;
        let state = agent.state_of(&version)?;
        let published: Publish = self.rows.read(&Key::published(&agent.key, &version))?.ok_or_else(none)?;
        let suite = read_suite(&self.rows, &caller.tenant, &eval.eval_suite_ref)?;
        let suite = suite.ok_or_else(|| Error::invalid("evalSuiteRef", unknown_suite(&eval.eval_suite_ref)))?;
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

        let run_id = self.next_run_id();
        let reference = Reference {
            agent: AgentId { owner: Some(agent.key.owner.clone()), name: agent.key.name.clone() },
            selector: Selector::Exact(version.clone()),
        };
        let choice = Choice { version, channel: None, draw: None };
        let mut bindings = vec![Binding::new(reference.clone(), &agent.key, choice, agent.revision, true)];
        if let Some(grader) = &eval.grader {
            let routes =
                self.live.routes.find_for(caller, &grader.agent).ok_or_else(|| unknown_agent(&grader.agent))?;
            let choice = routes.resolve(&grader.selector, &run_id.to_string())?;
            if routes.agent == agent.key || !routes.callable.contains(&choice.version) {
                return Err(Error::invalid("grader", "expected another agent, with an endpoint").into());
            }
            bindings.push(Binding::new(grader.clone(), &routes.agent, choice, routes.revision, true));
        }
        let setup = self.set_up(&agent, reference, &suite, eval)?;
        let mut run =
            Run::new(run_id, Plan::Eval(Box::new(setup)), caller.principal.clone(), Default::default(), options);
        (run.bindings, run.trace) = (bindings, trace);
        self.launch_run(&caller.tenant, run_id, run)
    }

    fn set_up(&self, agent: &Agent, subject: Reference, suite: &Suite, eval: StartEval) -> Result<Setup, Fault> {
        let score_of = |id: RunId| {
            let found = read_eval((&self.rows, &self.meta, self.live), &agent.key.tenant, id, None)?;
            let same = found.filter(|(_, setup, _)| setup.suite == suite.reference());
            io::Result::Ok(same.and_then(|(.., summary)| Some((id, summary?.aggregate_score))))
        };
        let other = agent.serving(None).filter(|serving| subject.selector != Selector::Exact((*serving).clone()));
        let newest =
            other.map(|version| self.rows.read(&Key::evals(&agent.key).name(version.as_str()).name(&suite.suite_id)));
        let by_default = newest.transpose()?.flatten().map(score_of).transpose()?.flatten();
        let unusable =
            || Error::invalid("baselineRunId", format!("expected a completed eval of {}", suite.reference()));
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
        let (baseline, pass_score) =
            (baseline.filter(|_| modes.contains(&Mode::Regression)), self.policy_of(agent)?.eval_pass_score);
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

    /// An eval that a transition cites never expires.
    pub fn keep_eval(&mut self, tenant: &Tenant, id: RunId) -> io::Result<()> {
        let Some(Stored::Run(mut run)) = Stored::read(&self.rows, &self.meta, tenant, id)? else { return Ok(()) };
        if let Some(at) = run.expires_from() {
            self.rows.delete(Key::ended(tenant).number(at).number(id.serial()));
            run.progress.is_cited = true;
            self.rows.put(Key::runs(tenant).number(id.serial()), Stored::encode_run(&run)?);
        }
        Ok(())
    }

    /// Makes a completed eval the newest of its version and suite.
    pub fn index_eval(&mut self, agent: &AgentKey, version: &Version, setup: &Setup, id: RunId) -> io::Result<()> {
        self.effects.push(crate::machine::Effect::Recheck);
        self.rows.write(Key::evals(agent).name(version.as_str()).name(&setup.suite.id), &id)
    }
}

impl View<'_> {
    pub fn suite(&self, wanted: &SuiteRef) -> Result<Suite, Fault> {
        Ok(read_suite(&self.rows, self.tenant(), wanted)?.ok_or_else(|| unknown_suite(wanted))?)
    }

    pub fn suites(&self) -> Result<Vec<SuiteRef>, Fault> {
        let mut all = Vec::new();
        for row in self.rows.under(&Key::suites(self.tenant())) {
            let Shelf { id, versions, .. } = decode(&row?.1)?;
            all.extend(versions.into_iter().map(|version| SuiteRef { id: id.clone(), version: Some(version) }));
        }
        Ok(all)
    }

    pub fn eval_summary(&self, id: RunId) -> Result<Summary, Fault> {
        let none = || Error::not_found(format!("there is no eval {id} in this tenant"));
        let (run, _, summary) =
            read_eval((&self.rows, &self.meta, self.live), self.tenant(), id, None)?.ok_or_else(none)?;
        let unfinished =
            Error::new(Code::RunStateConflict, format!("the eval is {}, and has no summary", run.status()));
        Ok(summary.ok_or(unfinished.with("runStatus", run.status().as_str()))?)
    }
}
