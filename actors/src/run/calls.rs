//! Builds the calls that a stored run needs, makes them, and records their results.

use std::{io, sync::Arc, time::Duration};

use pinion_schemas::{
    AgentKey, RunId, Tenant, Version,
    agent::VersionSpec,
    governance::Demotion,
    json,
    json::Json,
    limits,
    run::Event,
    trace::{TraceContext, span_id},
    workflow::Service,
};
use pinion_state::{
    deployment, holding,
    machine::Command,
    run::{Binding, CallFailure, Farewell, Invocation, NodeRun, Plan, Provenance, Run, Target, Task},
};
use pinion_store::{Cache, Rows, encode};
use serde_json::{Map, Value};

use super::{
    asides::CallAsides,
    destination::{called_agent, find_destination, holder_for},
};
use crate::{
    blocking::off_the_workers_if_large,
    core::Core,
    notes::NoteQueues,
    outbound::{AgentCall, AnswerRoom, CallRole, CalledAgent, Destination, Report},
    shares::{Held, Holder},
};

const RETRY_AFTER: Duration = Duration::from_millis(200);

/// A call or a cancellation that is ready to be sent for a run.
pub(super) struct PreparedCall {
    pub tenant: Tenant,
    pub run: RunId,
    pub token: u32,
    pub target: Target,
    pub callee: Holder,
    /// Roughly the memory that it takes while it is sent.
    pub bytes: usize,
    work: Work,
}

enum Work {
    Call(Option<Box<CallAsides>>, Box<AgentCall>),
    Cancel(Box<(Destination, Task, Option<TraceContext>)>),
    /// The call fails without being sent, because its address, credential or prompt is missing.
    Refuse(CallFailure),
}

pub(super) type OutputSchemas = Cache<(AgentKey, Version), Arc<Map<String, Value>>>;

/// Builds a run's [`PreparedCall`]s from the stored state.
pub(super) struct CallBuilder<'a> {
    pub core: &'a Core,
    pub rows: &'a Rows,
    pub tenant: &'a Tenant,
    pub id: RunId,
    pub run: &'a Run,
    /// When this leader's term began.
    pub elected_at: u64,
    pub schemas: &'a OutputSchemas,
}

impl CallBuilder<'_> {
    /// The calls and cancellations that the run wants, of those tokens.
    pub fn prepare_where(&self, is_new: impl Fn(u32) -> bool + Copy) -> impl Iterator<Item = io::Result<PreparedCall>> {
        let calls = self.run.calls().filter(move |(token, ..)| is_new(*token));
        let farewells = self.run.progress.farewells.iter().filter(move |farewell| is_new(farewell.token));
        calls
            .map(|(token, node, state, call)| self.call(token, node, state, call))
            .chain(farewells.map(|farewell| self.farewell(farewell)))
    }

    fn call(&self, token: u32, node: &str, state: &NodeRun, call: &Invocation) -> io::Result<PreparedCall> {
        let Self { tenant, id, run, .. } = *self;
        let target = run.target(tenant, call).ok_or_else(|| io::Error::other("a call has no target"))?;
        self.prepare(token, target, |to, mut published| {
            if let Some((index, published)) = call.binding.zip(published.as_mut())
                && let Err(failure) =
                    holding::compose_prompts(self.rows, &run.bindings[index].agent_key(tenant), published, &call.input)?
            {
                return Ok(Work::Refuse(CallFailure { failure, retryable: false }));
            }
            for published in published.iter_mut().filter(|_| to.service.is_some()) {
                (published.manifest, published.config) = (None, None);
            }
            let agent = call
                .binding
                .zip(published)
                .map(|(index, published)| self.called(&run.bindings[index], node, published))
                .transpose()?;
            let asides = agent.as_ref().and_then(|agent| self.asides(state, call, agent));
            Ok(Work::Call(
                asides,
                Box::new(AgentCall {
                    tenant: tenant.clone(),
                    run_id: id,
                    role: CallRole::Run,
                    invocation_id: call.key.as_ref().unwrap_or(&call.id).clone(),
                    event_id: Event::id_of(id, call.event),
                    hops: run.hops,
                    to,
                    agent,
                    // A peer that has a task has the input already.
                    input: if call.task.is_some() { Json::NULL } else { call.input.clone() },
                    sending: None,
                    trace: run.trace.as_ref().map(|trace| trace.under(span_id(id, node, state.visits.into()))),
                    since: self.core.replica.wall_time(call.since).0,
                    is_repeat: call.since < self.elected_at,
                    is_retry: state.attempt > 0 || call.key.is_some(),
                    task: call.task.clone(),
                    reply: call.reply.clone(),
                }),
            ))
        })
    }

    fn called(&self, pin: &Binding, node: &str, published: VersionSpec) -> io::Result<CalledAgent> {
        let (key, routes) = (pin.agent_key(self.tenant), &self.core.replica.routes);
        let mut agent = called_agent(self.core, self.rows, key, published, &self.run.user(self.id))?;
        let CalledAgent { key, published, context, .. } = &mut agent;
        let mut checks_output = matches!(self.run.plan, Plan::Eval(_));
        if checks_output {
            let graph = self.run.plan.graph(&self.core.replica, self.rows, self.tenant)?;
            let task = graph.eval.as_ref().and_then(|eval| eval.task_at(node)).filter(|(_, grades)| !grades);
            context.extend(
                task.and_then(|(task, _)| task.fixtures.clone())
                    .map(|fixtures| ("fixtures".to_owned(), fixtures.into())),
            );
        } else if published.output_schema.is_some()
            && let Some(own) = routes.find(self.tenant, &key.owner, &key.id())
        {
            checks_output = deployment::effective_policy(self.rows, self.tenant, &own.policy)?
                .demote_on
                .contains(&Demotion::SchemaMismatch);
        }
        // Schemas can be large, and a call may last an hour, so the calls to one version share theirs.
        published.input_schema = None;
        let output_schema = published.output_schema.take().filter(|_| checks_output).and_then(|schema| {
            let bytes = schema.values().map(json::size_in_memory).sum();
            self.schemas
                .get_or((key.clone(), published.version.clone()), || Ok::<_, ()>((Arc::new(schema), bytes)))
                .ok()
        });
        Ok(CalledAgent { channel: pin.choice.channel.clone(), output_schema, ..agent })
    }

    /// A copy is paired with the run's first attempt at its first call, and any answer may be graded until one has been.
    fn asides(&self, state: &NodeRun, call: &Invocation, agent: &CalledAgent) -> Option<Box<CallAsides>> {
        let (progress, index) = (&self.run.progress, call.binding?);
        let asides = progress.observed.get(&self.run.first_alike(index))?.asides.as_deref()?;
        let is_first = !progress.served.contains_key(&index)
            && (asides.copy_to.is_none() || (state.attempt == 0 && call.task.is_none()));
        is_first.then(|| {
            let published = VersionSpec::clone(&agent.published);
            let (asides, input, channel) = (asides.clone(), call.input.clone(), agent.channel.clone());
            Box::new(CallAsides { asides, run: self.id, agent: agent.key.clone(), channel, published, input })
        })
    }

    /// Prepares the cancellation of a task that the run left open at a peer.
    fn farewell(&self, farewell: &Farewell) -> io::Result<PreparedCall> {
        self.prepare(farewell.token, farewell.target.clone(), |to, _| {
            Ok(Work::Cancel(Box::new((to, farewell.task.clone(), self.run.trace.clone()))))
        })
    }

    fn prepare(
        &self,
        token: u32,
        target: Target,
        work: impl FnOnce(Destination, Option<VersionSpec>) -> io::Result<Work>,
    ) -> io::Result<PreparedCall> {
        let work = match find_destination(&target, self.rows, self.core, self.tenant)? {
            Ok((to, published)) => work(to, published)?,
            Err(failure) => Work::Refuse(CallFailure { failure, retryable: false }),
        };
        let bytes = match &work {
            // Each is held once as it is, and once in the request.
            Work::Call(_, call) => {
                2 * (call.input.size()
                    + call.reply.as_ref().map_or(0, |(_, reply)| reply.size())
                    + call.agent.as_ref().map(size_of_context).transpose()?.unwrap_or(0))
            }
            _ => 0,
        };
        let callee = holder_for(&target, self.tenant)?;
        Ok(PreparedCall { tenant: self.tenant.clone(), run: self.id, token, target, callee, bytes, work })
    }
}

fn size_of_context(agent: &CalledAgent) -> io::Result<usize> {
    Ok(encode(&(&agent.published.manifest, &agent.published.config, &agent.context))?.len())
}

impl PreparedCall {
    /// Whether this call may create a task at the peer. Such a call must finish even if the run no longer wants it:
    /// otherwise nobody would learn the task's id, and it could not be cancelled.
    pub fn opens_task(&self) -> bool {
        matches!(&self.work, Work::Call(_, call)
            if call.task.is_none() && matches!(call.to.service, Some(Service::Skill(_) | Service::Workflow(_))))
    }

    /// Makes the call, and returns the command that records its result, with the room that its answer takes.
    pub async fn run(
        self,
        core: &Arc<Core>,
        notes: &NoteQueues,
        sending: Option<Held>,
    ) -> (Command, Option<AnswerRoom>) {
        let Self { tenant, run, token, target, work, .. } = self;
        let room = if let Work::Call(_, call) = &work { Some(call.to.room.clone()) } else { None };
        let report = match work {
            Work::Call(asides, call) => {
                let beside = asides.map(|asides| asides.begin(core, notes));
                let report = core.outbound.call(AgentCall { sending, ..*call }).await;
                beside.into_iter().for_each(|beside| beside.tell(&report));
                report
            }
            Work::Refuse(failure) => Report::Ended(Err(failure), Provenance::default()),
            Work::Cancel(what) => {
                let (to, task, trace) = *what;
                core.outbound.cancel(to, task, trace).await;
                Report::Ended(Ok(Default::default()), Provenance::default())
            }
        };
        let command = match report {
            Report::Ended(result, provenance) => {
                let provenance = (provenance != Provenance::default()).then(|| Box::new(provenance));
                Command::Answered { tenant, run, token, result, provenance }
            }
            Report::Progressed(task, negotiation) => {
                Command::Progressed { tenant, run, token, target, task: Box::new(task), negotiation }
            }
        };
        (command, room)
    }
}

/// Proposes `command` until it is committed. The caller drops this when the leader's term ends, and the next leader
/// then makes the call again.
pub(super) async fn record(core: &Arc<Core>, mut command: Command) {
    if let Command::Answered { result, provenance, .. } = &mut command
        && core.replica.meta().format() < 2
    {
        result.iter_mut().for_each(|answer| off_the_workers_if_large(answer.text_bytes(), || answer.parse_in_place()));
        provenance.iter_mut().for_each(|told| told.amounts = Default::default());
        provenance.take_if(|told| **told == Provenance::default());
        // Format 1 knows only its own backoff, so the wait is spent here.
        if let Err(failed) = result
            && let Some(asked_ms) = failed.retry_after_ms()
        {
            failed.failure.details.remove(CallFailure::RETRY_AFTER);
            failed.retryable &= asked_ms <= limits::RETRY_AFTER_MS;
            tokio::time::sleep(Duration::from_millis(if failed.retryable { asked_ms } else { 0 })).await;
        }
    }
    while core.propose(&command).await.is_err() {
        tokio::time::sleep(RETRY_AFTER).await;
    }
}
