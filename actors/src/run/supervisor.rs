//! Starts and restarts the run actors, on the leader: one for each run that has calls to make, and none for a run that
//! sleeps or waits in a queue.

use std::{
    collections::{BTreeSet, HashMap},
    io,
    sync::Arc,
};

use parking_lot::Mutex;
use pinion_schemas::{AgentKey, AgentName, RunId, Tenant, limits};
use pinion_state::rows::tables;
use pinion_store::{Cache, decode, number};
use ractor::{Actor, ActorId, ActorProcessingErr, ActorRef, SpawnErr, SupervisionEvent};
use tokio::sync::{Notify, oneshot};
use tokio_util::sync::CancellationToken;

use super::{
    actor::{Reconcile, RunActor, Term},
    queues::{Overflowed, Queues},
};
use crate::{core::Core, notes::NoteQueues, shares::Shares};

const SCHEMA_BYTES: usize = 32 << 20;
const RUNS_PER_PAGE: usize = 2_048;

/// The handle to the supervisor of one term's run actors.
pub(crate) struct RunActors {
    supervisor: ActorRef<Notice>,
    overflowed: Overflowed,
    searches: Arc<Searches>,
    term: Arc<Term>,
}

/// The tenants whose waiting runs are to be found in the store.
#[derive(Default)]
struct Searches {
    wanted: Mutex<BTreeSet<Tenant>>,
    changed: Notify,
}

impl RunActors {
    pub async fn spawn(core: Arc<Core>, elected_at: u64) -> Result<Self, SpawnErr> {
        // Each agent stands in for a tenant here, and is limited only by its own share.
        let per_agent = limits::Shared {
            name: "calls",
            what: "calls",
            alone: limits::CALLS_PER_AGENT,
            total: u32::MAX as usize,
            tightens: false,
        };
        let term = Arc::new(Term {
            notes: NoteQueues::new(Arc::clone(&core)),
            core,
            calls: Shares::new(per_agent),
            schemas: Cache::new(SCHEMA_BYTES),
            elected_at,
            ended: CancellationToken::new(),
        });
        let queues = Queues::new(limits::CALLING_RUNS, limits::QUEUED_RUNS, limits::CALLS_PER_AGENT);
        let (overflowed, searches) = (Arc::clone(&queues.overflowed), Arc::<Searches>::default());
        let supervisor = Supervisor { term: Arc::clone(&term), searches: Arc::clone(&searches) };
        let (supervisor, _) = Actor::spawn(None, supervisor, queues).await?;
        Ok(Self { supervisor, overflowed, searches, term })
    }

    /// Finds the calls that earlier leaders left unfinished, and from then on those for which a queue had no room.
    pub async fn search_the_store(&self) -> io::Result<()> {
        self.searches.wanted.lock().extend(self.term.core.replica.keys.tenants());
        loop {
            let tenants = std::mem::take(&mut *self.searches.wanted.lock());
            for tenant in tenants {
                self.search(tenant).await?;
            }
            self.searches.changed.notified().await;
        }
    }

    async fn search(&self, tenant: Tenant) -> io::Result<()> {
        let mut from = 0_u64;
        loop {
            let (replica, calls) = (Arc::clone(&self.term.core.replica), tables::calls(&tenant));
            let page = tokio::task::spawn_blocking(move || {
                let rows = replica.store.snapshot().range(&calls, &from.to_be_bytes(), None).take(RUNS_PER_PAGE);
                let meta = replica.meta();
                rows.map(|row| row.and_then(|(key, agent)| Ok((meta.run_id(number(&key)), decode(&agent)?)))).collect()
            });
            let page: io::Result<Vec<(RunId, AgentKey)>> = page.await?;
            let (page, (taken, is_taken)) = (page?, oneshot::channel());
            let Some((last, _)) = page.last() else {
                return self.supervisor.cast(Notice::Searched(tenant)).map_err(io::Error::other);
            };
            from = last.serial() + 1;
            self.supervisor.cast(Notice::Found(page, taken)).map_err(io::Error::other)?;
            is_taken.await.map_err(io::Error::other)?;
        }
    }

    pub fn calls_changed(&self, run: RunId, queue: Option<AgentKey>) {
        let _ = self.supervisor.cast(Notice::Changed(run, queue));
    }

    /// The tenant's agents that have more runs waiting than their queues hold.
    pub fn overflowed(&self, tenant: &Tenant) -> Vec<AgentName> {
        self.overflowed.read().get(tenant).into_iter().flatten().map(|agent| agent.name.clone()).collect()
    }

    /// Stops the supervisor and every run actor, which abandons their calls.
    pub fn stop(&self) {
        self.term.ended.cancel();
        self.supervisor.kill();
    }

    pub async fn ended(&self) {
        let _ = self.supervisor.wait(None).await;
    }
}

enum Notice {
    /// With the queue that the run belongs in, if it has calls to make.
    Changed(RunId, Option<AgentKey>),
    Found(Vec<(RunId, AgentKey)>, oneshot::Sender<()>),
    Searched(Tenant),
}

struct Supervisor {
    term: Arc<Term>,
    searches: Arc<Searches>,
}

struct Children {
    by_run: HashMap<RunId, Child>,
    by_actor: HashMap<ActorId, RunId>,
    queues: Queues,
}

struct Child {
    actor: ActorRef<Reconcile>,
    agent: AgentKey,
    /// The queue that the latest notice named. An actor that is stopping misses a notice, so the run then goes there.
    next: Option<AgentKey>,
}

impl Supervisor {
    /// Tells the run's actor to reread the run. If it has no actor and has calls to make, starts one or queues the run.
    async fn attend(
        &self,
        myself: &ActorRef<Notice>,
        children: &mut Children,
        run: RunId,
        queue: Option<AgentKey>,
    ) -> Result<(), SpawnErr> {
        match (children.by_run.get_mut(&run), queue) {
            (Some(child), queue) => {
                child.next = queue;
                let _ = child.actor.cast(Reconcile { finished: None });
            }
            (None, Some(agent)) if children.queues.add(agent.clone(), run) => {
                self.start(myself, children, agent, run).await?
            }
            (None, Some(_)) => {}
            (None, None) => children.queues.remove(run),
        }
        Ok(())
    }

    async fn start(
        &self,
        myself: &ActorRef<Notice>,
        children: &mut Children,
        agent: AgentKey,
        id: RunId,
    ) -> Result<(), SpawnErr> {
        let run = RunActor { term: Arc::clone(&self.term), tenant: agent.tenant.clone(), id };
        let (actor, _) = Actor::spawn_linked(None, run, (), myself.get_cell()).await?;
        children.by_actor.insert(actor.get_id(), id);
        children.by_run.insert(id, Child { actor, agent, next: None });
        Ok(())
    }

    fn pass_on_searches(&self, queues: &mut Queues) {
        if !queues.to_search.is_empty() {
            self.searches.wanted.lock().extend(queues.to_search.drain(..));
            self.searches.changed.notify_one();
        }
    }
}

impl Actor for Supervisor {
    type Msg = Notice;
    type State = Children;
    type Arguments = Queues;

    async fn pre_start(&self, _: ActorRef<Notice>, queues: Queues) -> Result<Children, ActorProcessingErr> {
        Ok(Children { by_run: HashMap::new(), by_actor: HashMap::new(), queues })
    }

    async fn handle(
        &self,
        myself: ActorRef<Notice>,
        notice: Notice,
        children: &mut Children,
    ) -> Result<(), ActorProcessingErr> {
        match notice {
            Notice::Changed(run, queue) => self.attend(&myself, children, run, queue).await?,
            Notice::Found(runs, taken) => {
                for (run, agent) in runs {
                    if !children.by_run.contains_key(&run) {
                        self.attend(&myself, children, run, Some(agent)).await?;
                    }
                }
                let _ = taken.send(());
            }
            Notice::Searched(tenant) => children.queues.searched(&tenant),
        }
        self.pass_on_searches(&mut children.queues);
        Ok(())
    }

    async fn handle_supervisor_evt(
        &self,
        myself: ActorRef<Notice>,
        event: SupervisionEvent,
        children: &mut Children,
    ) -> Result<(), ActorProcessingErr> {
        let (actor, failure) = match event {
            SupervisionEvent::ActorTerminated(actor, ..) => (actor, None),
            SupervisionEvent::ActorFailed(actor, error) => (actor, Some(error)),
            _ => return Ok(()),
        };
        let ended = children.by_actor.remove(&actor.get_id()).and_then(|id| children.by_run.remove_entry(&id));
        let Some((id, Child { agent, next, .. })) = ended else { return Ok(()) };
        for (agent, run) in children.queues.ended(&agent) {
            self.start(&myself, children, agent, run).await?;
        }
        match failure {
            Some(error) => {
                let backoff = self.term.core.supervision.failed("run", &format_args!("{id}: {error}"));
                myself.send_after(backoff, move || Notice::Changed(id, next.or(Some(agent))));
            }
            None => self.attend(&myself, children, id, next).await?,
        }
        self.pass_on_searches(&mut children.queues);
        Ok(())
    }
}
