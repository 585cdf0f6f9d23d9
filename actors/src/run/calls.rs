//! The calls that a stored run wants made, and the making of one.

use std::{io, sync::Arc, time::Duration};

use pinion_schemas::{
    RunId, Tenant,
    agent::Publish,
    run::Event,
    trace::{TraceContext, span_id},
    workflow::Service,
};

use super::record::{Farewell, Invocation, NodeRun, Plan, Run};
use crate::{
    AgentCall, CallFailure, CalledAgent, Destination, Provenance, Report, Task, federation::Target, machine::Command,
    node::Core, store::Rows,
};

const RETRY_AFTER: Duration = Duration::from_millis(200);

pub(super) struct Errand {
    pub tenant: Tenant,
    pub run: RunId,
    pub token: u32,
    pub target: Target,
    work: Work,
}

enum Work {
    Call(Box<AgentCall>),
    Cancel(Box<(Destination, Task, Option<TraceContext>)>),
    /// Its address or credential is missing.
    Refuse(CallFailure),
}

/// What an errand is made from.
pub(super) struct Context<'a, R> {
    pub core: &'a Core,
    pub rows: &'a R,
    pub tenant: &'a Tenant,
    pub id: RunId,
    pub run: &'a Run,
    /// When this leader's term began.
    pub elected_at: u64,
}

impl<R: Rows> Context<'_, R> {
    pub fn call(&self, token: u32, node: &str, state: &NodeRun, call: &Invocation) -> io::Result<Errand> {
        let Self { tenant, id, run, .. } = *self;
        let target = run.target(tenant, call).ok_or_else(|| io::Error::other("a call has no target"))?;
        self.errand(token, target, |to, published| {
            let agent = call.binding.zip(published).map(|(index, published)| CalledAgent {
                key: run.bindings[index].agent_key(tenant),
                channel: run.bindings[index].choice.channel.clone(),
                user: if let Plan::Invoke { user, .. } = &run.plan { user.clone() } else { None },
                published,
            });
            Work::Call(Box::new(AgentCall {
                tenant: tenant.clone(),
                run_id: id,
                invocation_id: call.key.as_ref().unwrap_or(&call.id).clone(),
                event_id: Event::id_of(id, call.event),
                hops: run.hops,
                to,
                agent,
                input: call.input.clone(),
                trace: run.trace.as_ref().map(|trace| trace.under(span_id(id, node, state.visits.into()))),
                since: call.since,
                is_repeat: call.since < self.elected_at,
                task: call.task.clone(),
                reply: call.reply.clone(),
            }))
        })
    }

    pub fn farewell(&self, farewell: &Farewell) -> io::Result<Errand> {
        self.errand(farewell.token, farewell.target.clone(), |to, _| {
            Work::Cancel(Box::new((to, farewell.task.clone(), self.run.trace.clone())))
        })
    }

    fn errand(
        &self,
        token: u32,
        target: Target,
        work: impl FnOnce(Destination, Option<Publish>) -> Work,
    ) -> io::Result<Errand> {
        let work = match target.find(self.rows, &self.core.secret, self.tenant)? {
            Ok((to, published)) => work(to, published),
            Err(failure) => Work::Refuse(CallFailure { failure, retryable: false }),
        };
        Ok(Errand { tenant: self.tenant.clone(), run: self.id, token, target, work })
    }
}

impl Errand {
    /// Dropped half way, it would leave a task at the peer whose id nobody knows, and so nobody could cancel.
    pub fn opens_task(&self) -> bool {
        matches!(&self.work, Work::Call(call)
            if call.task.is_none() && matches!(call.to.service, Some(Service::Skill(_) | Service::Workflow(_))))
    }

    /// Returns the command that records how it went.
    pub async fn run(self, core: &Core) -> Command {
        let Self { tenant, run, token, target, work } = self;
        let report = match work {
            Work::Call(call) => core.outbound.call(*call).await,
            Work::Refuse(failure) => Report::Ended(Err(failure), Provenance::default()),
            Work::Cancel(what) => {
                let (to, task, trace) = *what;
                core.outbound.cancel(to, task, trace).await;
                Report::Ended(Ok(Default::default()), Provenance::default())
            }
        };
        match report {
            Report::Ended(result, provenance) => {
                let provenance = (provenance != Provenance::default()).then(|| Box::new(provenance));
                Command::Answered { tenant, run, token, result, provenance }
            }
            Report::Progressed(task, negotiation) => {
                Command::Progressed { tenant, run, token, target, task: Box::new(task), negotiation }
            }
        }
    }
}

/// Ends with this node's term at the latest, and the next leader then makes the call again.
pub(super) async fn record(core: &Arc<Core>, command: &Command) {
    while core.propose(command).await.is_err() {
        tokio::time::sleep(RETRY_AFTER).await;
    }
}
