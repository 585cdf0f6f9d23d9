//! A run's actor, which keeps the calls under way the same as those that the stored run wants.

use std::{collections::HashMap, io, panic::AssertUnwindSafe, sync::Arc};

use futures_util::FutureExt;
use pinion_schemas::{RunId, Tenant, limits};
use pinion_state::{
    machine::Command,
    run::{self, Run, Stored},
};
use pinion_store::Rows;
use ractor::{Actor, ActorProcessingErr, ActorRef};
use tokio_util::sync::{CancellationToken, DropGuard};

use super::calls::{self, CallBuilder, OutputSchemas, PreparedCall};
use crate::{
    blocking::{at_low_priority, off_the_workers},
    core::Core,
    notes::NoteQueues,
    shares::{Holder, Shares},
    supervision::crash_point,
};

/// What the run actors of one leader's term share.
pub(super) struct Term {
    pub core: Arc<Core>,
    /// The calls under way to each agent.
    pub calls: Shares,
    pub schemas: OutputSchemas,
    pub notes: NoteQueues,
    pub elected_at: u64,
    pub ended: CancellationToken,
}

/// Make the calls under way match those that the stored run wants.
pub(super) struct Reconcile {
    pub finished: Option<u32>,
}

#[derive(Clone)]
pub(super) struct RunActor {
    pub term: Arc<Term>,
    pub tenant: Tenant,
    pub id: RunId,
}

/// The calls under way, by token. Dropping a guard abandons its call.
type Calls = HashMap<u32, DropGuard>;

enum Job {
    Call {
        /// The agent, or the remote host.
        callee: Holder,
        /// A large call is not kept while it waits, but prepared again once there is room for it.
        ready: Option<Box<PreparedCall>>,
        opens_task: bool,
    },
    Condition,
}

impl RunActor {
    /// `None` if the run is gone.
    async fn read<T>(&self, read: impl FnOnce(&Rows, &Run) -> io::Result<T>) -> io::Result<Option<T>> {
        let core = &self.term.core;
        let read = |rows: &Rows| match Stored::find(rows, &self.tenant, self.id.serial())? {
            Some(Stored::Run(run)) => read(rows, &run).map(Some),
            _ => Ok(None),
        };
        if let Some(rows) =
            Some(core.replica.store.snapshot()).filter(|rows| run::is_at_hand(rows, &self.tenant, self.id))
        {
            return read(&rows);
        }
        let _turn = core.admission.reads.take(Holder::member(&self.tenant, "calls"), 1).await;
        off_the_workers(|| read(&core.replica.store.snapshot()))
    }

    fn builder<'a>(&'a self, rows: &'a Rows, run: &'a Run) -> CallBuilder<'a> {
        CallBuilder {
            core: &self.term.core,
            rows,
            tenant: &self.tenant,
            id: self.id,
            run,
            elected_at: self.term.elected_at,
            schemas: &self.term.schemas,
        }
    }

    async fn reconcile(&self, myself: &ActorRef<Reconcile>, calls: &mut Calls) -> io::Result<()> {
        let new = self.read(|rows, run| {
            let wanted: std::collections::HashSet<_> = run.outgoing_tokens().collect();
            calls.retain(|token, _| wanted.contains(token));
            let mut jobs: Vec<_> = run
                .conditions()
                .filter(|token| !calls.contains_key(token))
                .map(|token| (token, Job::Condition))
                .collect();
            for call in self.builder(rows, run).prepare_where(|token| !calls.contains_key(&token)) {
                let call = call?;
                let (token, callee, opens_task) = (call.token, call.callee, call.opens_task());
                let ready = (call.bytes <= limits::SMALL_BYTES).then(|| Box::new(call));
                jobs.push((token, Job::Call { callee, ready, opens_task }));
            }
            Ok(jobs)
        });
        let Some(new) = new.await? else {
            calls.clear();
            return Ok(());
        };
        for (token, job) in new {
            let unwanted = self.term.ended.child_token();
            calls.insert(token, unwanted.clone().drop_guard());
            tokio::spawn(self.clone().carry_out(token, job, unwanted, myself.clone()));
        }
        Ok(())
    }

    async fn carry_out(self, token: u32, job: Job, unwanted: CancellationToken, actor: ActorRef<Reconcile>) {
        let work = async {
            match job {
                Job::Call { callee, ready, opens_task } => {
                    let until = if opens_task { &self.term.ended } else { &unwanted };
                    self.call(token, callee, ready, [&unwanted, until]).await
                }
                Job::Condition => unwanted.run_until_cancelled(self.evaluate(token)).await.unwrap_or(Ok(())),
            }
        };
        let panicked = |_| Err(io::Error::other("it panicked"));
        // After a failure the stored run still wants this call, so the actor makes it again, under the same key.
        if let Err(error) = AssertUnwindSafe(work).catch_unwind().await.unwrap_or_else(panicked) {
            tokio::time::sleep(self.term.core.supervision.failed("call", &error)).await;
        }
        if !unwanted.is_cancelled() {
            let _ = actor.cast(Reconcile { finished: Some(token) });
        }
    }

    /// Gives up when `unwanted` is cancelled before the call is sent, or `until` afterwards.
    async fn call(
        &self,
        token: u32,
        callee: Holder,
        ready: Option<Box<PreparedCall>>,
        [unwanted, until]: [&CancellationToken; 2],
    ) -> io::Result<()> {
        let core = &self.term.core;
        let prepare = || async {
            let call =
                self.read(|rows, run| self.builder(rows, run).prepare_where(|each| each == token).next().transpose());
            let call = call.await?.flatten().map(Box::new);
            let bytes = call.as_ref().map_or(0, |call| call.bytes);
            io::Result::Ok((call, bytes))
        };
        let admitted = unwanted.run_until_cancelled(async {
            let place = self.term.calls.take(callee.by_itself(), 1).await;
            let (call, sending) = match ready {
                Some(call) => (Some(call), None),
                None => core.admission.sending.fit(callee, prepare).await?,
            };
            io::Result::Ok(call.map(|call| (call, place, sending)))
        });
        let Some((call, place, sending)) = admitted.await.transpose()?.flatten() else { return Ok(()) };
        let make = async {
            let (command, _answer_room) = call.run(core, &self.term.notes, sending).await;
            drop(place);
            crash_point("call");
            calls::record(core, command).await;
        };
        until.run_until_cancelled(make).await;
        Ok(())
    }

    async fn evaluate(&self, token: u32) -> io::Result<()> {
        let Self { term, tenant, id } = self;
        let turn = term.core.admission.conditions.take(Holder::tenant(tenant), 1).await;
        let found = self.read(|rows, run| Ok((run.clone(), run.plan.graph(&term.core.replica, rows, tenant)?))).await?;
        let evaluate = move || (found.and_then(|(run, graph)| run::evaluate_condition(&run, &graph, token)), turn).0;
        if let Some(evaluation) = tokio::task::spawn_blocking(|| at_low_priority(evaluate)).await?? {
            calls::record(&term.core, Command::Evaluated { tenant: tenant.clone(), run: *id, token, evaluation }).await;
        }
        Ok(())
    }
}

impl Actor for RunActor {
    type Msg = Reconcile;
    type State = Calls;
    type Arguments = ();

    async fn pre_start(&self, myself: ActorRef<Reconcile>, (): ()) -> Result<Calls, ActorProcessingErr> {
        myself.cast(Reconcile { finished: None })?;
        Ok(Calls::new())
    }

    async fn handle(
        &self,
        myself: ActorRef<Reconcile>,
        message: Reconcile,
        calls: &mut Calls,
    ) -> Result<(), ActorProcessingErr> {
        calls.retain(|token, _| Some(*token) != message.finished);
        self.reconcile(&myself, calls).await?;
        crash_point("run");
        if calls.is_empty() {
            myself.stop(None);
        }
        Ok(())
    }
}
