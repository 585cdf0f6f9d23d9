//! Starting a run, or starting a failed one again.

use pinion_router::{SessionId, unknown_agent};
use pinion_schemas::{
    AgentId, Code, Error, Principal, Reference, RunId, Tenant, UserKey, WorkflowId,
    agent::VersionSpec,
    json::{Fields, Json, JsonObject},
    key::Caller,
    limits,
    run::Status,
    trace::TraceContext,
};
use pinion_store::number;
use serde::{Deserialize, Serialize};

use super::{
    bindings::{Wish, count_in_rollouts, pin_agents, pin_by_wish, plan_of},
    drive::{Open, feed, settle_run},
    record::{Origin, Plan, Run, options::Options, step::Stimulus},
    stored::{Stored, unknown_run},
};
use crate::{
    context::{Context, Fault, Reply},
    holding,
    pin::RunCounts,
    rows::tables,
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Subject {
    /// A one-node run, whose agent is sent the input named `input`.
    Agent {
        agent: Reference,
        user: Option<UserKey>,
    },
    Workflow(WorkflowId),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Start {
    pub subject: Subject,
    pub inputs: JsonObject,
    pub options: Options,
    pub routing_key: Option<UserKey>,
    pub scope: Option<UserKey>,
    /// Refuse while another run of the scope is open.
    pub exclusive: bool,
    pub trace: Option<TraceContext>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin: Option<Origin>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delegated_by: Option<RunId>,
    /// From format 2 on, and only for one agent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub session: Option<SessionId>,
}

impl Start {
    pub fn new(subject: Subject, inputs: JsonObject) -> Self {
        Self {
            subject,
            inputs,
            options: Options::default(),
            routing_key: None,
            scope: None,
            exclusive: false,
            trace: None,
            origin: None,
            delegated_by: None,
            session: None,
        }
    }

    /// A run of one agent, which is sent `input`.
    pub fn invoking(agent: Reference, user: Option<UserKey>, input: Json) -> Self {
        Self::new(Subject::Agent { agent, user }, Fields::default().with("input", input).into())
    }
}

pub(crate) fn start_run(
    cx: &mut Context,
    counts: &mut RunCounts,
    caller: &Caller,
    mut start: Start,
) -> Result<Reply, Fault> {
    let wish = start.session.take().map(Wish::Session);
    start_as_wished(cx, counts, caller, start, wish)
}

fn start_as_wished(
    cx: &mut Context,
    counts: &mut RunCounts,
    caller: &Caller,
    start: Start,
    wish: Option<Wish>,
) -> Result<Reply, Fault> {
    let (tenant, id) = (&caller.tenant, cx.next_run_id());
    let (plan, namespace) = match start.subject {
        Subject::Agent { agent, user } => match start.delegated_by {
            Some(parent) => delegation(cx, caller, parent, agent, user)?,
            None => {
                let agent = holding::on_roster(cx, tenant, &agent.agent)?.unwrap_or(agent);
                cx.replica.routes.find_for(caller, &agent.agent).ok_or_else(|| unknown_agent(&agent.agent))?;
                (Plan::Invoke { agent, user }, caller.principal.clone())
            }
        },
        Subject::Workflow(workflow) => plan_of(&cx.rows, tenant, workflow)?,
    };
    if let Some(scope) = start.scope.as_ref().map(|scope| tables::scope(tenant, scope.as_str())) {
        if start.exclusive
            && let Some((serial, _)) = cx.rows.under(&scope).next_back().transpose()?
        {
            let active = cx.meta.run_id(number(&serial));
            let error = Error::new(Code::RunAlreadyActive, format!("the run {active} of this scope is still open"));
            return Err(error.with("activeRunId", active.to_string()).into());
        }
        cx.rows.put(scope.number(id.serial()), []);
    }
    let graph = plan.graph(cx.replica, &cx.rows, tenant)?;
    let mut run = Run::new(id, plan, caller.principal.clone(), start.inputs, start.options);
    (run.routing_key, run.scope, run.trace) = (start.routing_key, start.scope, start.trace);
    run.hops = start
        .origin
        .as_ref()
        .and_then(|origin| origin.parent.as_ref())
        .map_or(0, |parent| parent.hops.saturating_add(1));
    if run.hops > limits::HOPS {
        let message = format!("a chain of runs may cross hosts at most {} times; is there a loop?", limits::HOPS);
        return Err(Error::new(Code::ValidationError, message).with("reason", "hop_limit").into());
    }
    run.origin = start.origin.map(Box::new);
    let invoked = match &run.plan {
        Plan::Invoke { agent, .. } => cx.replica.routes.find(tenant, &namespace, &agent.agent).zip(Some(agent.clone())),
        _ => None,
    };
    match invoked.as_ref().zip(wish) {
        Some(((routes, reference), wish)) => pin_by_wish(cx, counts, routes, reference, &mut run, wish)?,
        None => {
            run.bindings = pin_agents(cx, tenant, &namespace, &graph, &run, &[])?;
            count_in_rollouts(cx, counts, tenant, &mut run)?;
        }
    }
    run.may_fall_back =
        invoked.is_some_and(|(routes, _)| run.bindings.iter().any(|pin| routes.may_fall_back(&pin.choice)));
    launch(cx, counts, Open::new(id, tenant, run, graph))
}

/// Plans a call that an agent of the run `parent` delegates. Sharing an agent also shares its delegates, so the
/// delegate is looked up as that agent's owner, not as the caller.
fn delegation(
    cx: &Context,
    caller: &Caller,
    parent: RunId,
    mut agent: Reference,
    user: Option<UserKey>,
) -> Result<(Plan, Principal), Fault> {
    let (tenant, refuse) = (&caller.tenant, |problem: String| Fault::from(Error::invalid("delegatedBy", problem)));
    let stored = Stored::read(&cx.rows, &cx.meta, tenant, parent)?.ok_or_else(|| unknown_run(parent))?;
    if stored.status(parent, &cx.meta).is_terminal() {
        return Err(refuse(format!("the run {parent} has ended")));
    }
    let (pins, parents_user) = match stored {
        Stored::Pin(pin) => (vec![(pin.agent_key(tenant), pin.choice.version)], pin.principal.as_str().parse().ok()),
        Stored::Run(run) => (run.versions(tenant).into_iter().collect(), run.user(parent).parse().ok()),
    };
    for (key, version) in pins {
        let find = |id: &AgentId| {
            cx.replica
                .routes
                .find(tenant, &key.owner, id)
                .filter(|routes| routes.is_open_to(&key.owner))
                .map(|routes| routes.agent.clone())
        };
        let delegates = cx
            .rows
            .read::<VersionSpec>(&tables::published(&key, &version))?
            .map(|published| published.delegates)
            .unwrap_or_default();
        // Match by name: a forked agent lists its delegates with their owners, but the code behind it still uses the
        // bare name.
        let by_name = delegates.iter().filter(|named| named.name == agent.agent.name).filter_map(find);
        if let Some(found) =
            by_name.into_iter().find(|found| agent.agent.owner.as_ref().is_none_or(|owner| *owner == found.owner))
        {
            agent.agent.owner = Some(found.owner);
            return Ok((Plan::Invoke { agent, user: user.or(parents_user) }, key.owner));
        }
    }
    Err(refuse(format!("no agent of the run {parent} has {} among its delegates", agent.agent)))
}

pub(crate) fn launch_run(
    cx: &mut Context,
    counts: &mut RunCounts,
    tenant: &Tenant,
    id: RunId,
    run: Run,
) -> Result<Reply, Fault> {
    let graph = run.plan.graph(cx.replica, &cx.rows, tenant)?;
    launch(cx, counts, Open::new(id, tenant, run, graph))
}

/// Starts a failed run again, as a new run with new draws. For a child run, it retries the root. A second request
/// returns the same new run.
pub(crate) fn retry(cx: &mut Context, counts: &mut RunCounts, caller: &Caller, id: RunId) -> Result<Reply, Fault> {
    start_again(cx, counts, caller, id, false)
}

/// As [`retry`], on the primary and outside any session.
pub(crate) fn fall_back(cx: &mut Context, counts: &mut RunCounts, caller: &Caller, id: RunId) -> Result<Reply, Fault> {
    start_again(cx, counts, caller, id, true)
}

fn start_again(
    cx: &mut Context,
    counts: &mut RunCounts,
    caller: &Caller,
    id: RunId,
    is_fallback: bool,
) -> Result<Reply, Fault> {
    let (tenant, refuse) = (&caller.tenant, |why: String| Fault::from(Error::new(Code::RunStateConflict, why)));
    let Stored::Run(mut run) = Stored::read(&cx.rows, &cx.meta, tenant, id)?.ok_or_else(|| unknown_run(id))? else {
        return Err(refuse(format!("a fleet executes the run {id}, so Pinion cannot start it again")));
    };
    if run.is_erased {
        return Err(super::stored::erased_run(id).into());
    }
    if let Some(parent) = &run.parent {
        return retry(cx, counts, caller, parent.root);
    }
    if run.status() != Status::Failed || run.is_replay() {
        return Err(refuse(format!(
            "only a failed run that is no replay is started again, and the run {id} is {}",
            run.status()
        )));
    }
    if let Some(again) = run.progress.retried_as {
        let status =
            Stored::read(&cx.rows, &cx.meta, tenant, again)?.ok_or_else(|| unknown_run(again))?.status(again, &cx.meta);
        return Ok(Reply::Run { id: again, status, at: cx.replica.wall_time(again.started_at().0) });
    }
    let subject = match (&run.plan, run.bindings.first()) {
        (Plan::Workflow { id, .. }, _) => Subject::Workflow(id.clone()),
        (Plan::Invoke { agent, user }, Some(pin)) => {
            let id = AgentId { owner: Some(pin.owner.clone()), ..agent.agent.clone() };
            Subject::Agent { agent: Reference { agent: id, ..agent.clone() }, user: user.clone() }
        }
        _ => return Err(refuse(format!("the run {id} is an eval, or the record of a change"))),
    };
    let mut options = run.options().clone();
    options.add_metadata([(if is_fallback { "fallbackOf" } else { "retryOf" }.to_owned(), id.to_string().into())]);
    let (routing_key, scope, trace) = (run.routing_key.clone(), run.scope.clone(), run.trace.clone());
    let origin = run.origin.as_deref().filter(|_| is_fallback).cloned();
    let start = Start { options, routing_key, scope, trace, origin, ..Start::new(subject, run.inputs.clone()) };
    let session = run.session.as_ref().map(|session| Wish::Session(session.id.clone()));
    let reply = start_as_wished(cx, counts, caller, start, if is_fallback { Some(Wish::Primary) } else { session })?;
    if let Reply::Run { id: again, .. } = reply {
        run.progress.retried_as = Some(again);
        cx.rows.put(tables::runs(tenant).number(id.serial()), Stored::encode_run(&run)?);
    }
    Ok(reply)
}

fn launch(cx: &mut Context, counts: &mut RunCounts, mut open: Open) -> Result<Reply, Fault> {
    open.run.is_metered = cx.meta.format() >= 2;
    counts.work += open.graph.stored_bytes;
    feed(cx, counts, &mut open, Stimulus::Start)??;
    let reply = Reply::Run { id: open.id, status: open.run.status(), at: cx.meta.wall() };
    settle_run(cx, counts, open)?;
    Ok(reply)
}
