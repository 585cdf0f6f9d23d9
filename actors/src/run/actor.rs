//! Run actors, on the leader: one for each run that has calls to make, and none for a run that sleeps.

use std::{
    collections::HashMap,
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use dashmap::DashMap;
use pinion_schemas::{AgentKey, RunId, Tenant};
use ractor::{Actor, ActorId, ActorProcessingErr, ActorRef, SpawnErr, SupervisionEvent};
use tokio::sync::Semaphore;
use tokio_util::task::AbortOnDropHandle;

use super::{Stored, record::Plan};
use crate::{
    AgentCall,
    machine::{Command, Meta},
    node::Core,
    store::{Key, Rows, number},
};

/// Past this, runs wait on disk for their turn, and new ones are refused.
const ACTORS: usize = 10_000;
/// So that one slow agent cannot take every connection.
const CALLS_PER_AGENT: usize = 1_024;
const RETRY_AFTER: Duration = Duration::from_millis(200);

/// The handle to the supervisor of one term's run actors.
#[derive(Clone)]
pub(crate) struct Runners {
    supervisor: ActorRef<Notice>,
    backlog: Arc<AtomicBool>,
}

impl Runners {
    pub async fn spawn(core: Arc<Core>) -> Result<Self, SpawnErr> {
        let backlog = Arc::new(AtomicBool::new(false));
        let shared = Arc::new(Shared { core, places: DashMap::new() });
        let (supervisor, _) = Actor::spawn(None, Supervisor { shared, backlog: Arc::clone(&backlog) }, ()).await?;
        Ok(Self { supervisor, backlog })
    }

    /// Finds the calls that earlier leaders left unfinished.
    pub fn recover(&self) {
        let _ = self.supervisor.cast(Notice::Scan);
    }

    pub fn calls_changed(&self, tenant: &Tenant, run: RunId) {
        let _ = self.supervisor.cast(Notice::Changed(tenant.clone(), run));
    }

    pub fn is_behind(&self) -> bool {
        self.backlog.load(Ordering::Relaxed)
    }

    /// Stops every run actor with it, which drops their calls.
    pub fn stop(&self) {
        self.supervisor.kill();
    }

    pub async fn ended(&self) {
        let _ = self.supervisor.wait(None).await;
    }
}

struct Shared {
    core: Arc<Core>,
    places: DashMap<AgentKey, Arc<Semaphore>>,
}

enum Notice {
    Changed(Tenant, RunId),
    Scan,
}

struct Supervisor {
    shared: Arc<Shared>,
    backlog: Arc<AtomicBool>,
}

#[derive(Default)]
struct Children {
    by_run: HashMap<RunId, ActorRef<Reconcile>>,
    by_actor: HashMap<ActorId, (Tenant, RunId)>,
}

impl Supervisor {
    async fn attend(
        &self,
        myself: &ActorRef<Notice>,
        children: &mut Children,
        tenant: Tenant,
        id: RunId,
    ) -> Result<(), ActorProcessingErr> {
        if let Some(actor) = children.by_run.get(&id) {
            // If it is just stopping, its end brings the run here again.
            let _ = actor.cast(Reconcile { finished: None });
        } else if self.shared.core.live.store.snapshot().get(&Key::calls(&tenant).number(id.serial()))?.is_none() {
        } else if children.by_run.len() >= ACTORS {
            self.backlog.store(true, Ordering::Relaxed);
        } else {
            let run = RunActor { shared: Arc::clone(&self.shared), tenant: tenant.clone(), id };
            let (actor, _) = Actor::spawn_linked(None, run, (), myself.get_cell()).await?;
            children.by_actor.insert(actor.get_id(), (tenant, id));
            children.by_run.insert(id, actor);
        }
        Ok(())
    }

    async fn scan(&self, myself: &ActorRef<Notice>, children: &mut Children) -> Result<(), ActorProcessingErr> {
        self.backlog.store(false, Ordering::Relaxed);
        let live = Arc::clone(&self.shared.core.live);
        let found = tokio::task::spawn_blocking(move || {
            let rows = live.store.snapshot();
            let meta = Meta::read(&rows)?;
            let waiting = live.keys.tenants().into_iter().flat_map(|tenant| {
                let serials: Box<dyn Iterator<Item = _>> = Box::new(rows.under(&Key::calls(&tenant)));
                serials.map(move |row| Ok((tenant.clone(), meta.run_id(number(&row?.0)))))
            });
            waiting.take(2 * ACTORS).collect::<io::Result<Vec<_>>>()
        });
        for (tenant, id) in found.await?? {
            self.attend(myself, children, tenant, id).await?;
        }
        Ok(())
    }
}

impl Actor for Supervisor {
    type Msg = Notice;
    type State = Children;
    type Arguments = ();

    async fn pre_start(&self, _: ActorRef<Notice>, (): ()) -> Result<Children, ActorProcessingErr> {
        Ok(Children::default())
    }

    async fn handle(
        &self,
        myself: ActorRef<Notice>,
        notice: Notice,
        children: &mut Children,
    ) -> Result<(), ActorProcessingErr> {
        match notice {
            Notice::Changed(tenant, id) => self.attend(&myself, children, tenant, id).await,
            Notice::Scan => self.scan(&myself, children).await,
        }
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
        let Some((tenant, id)) = children.by_actor.remove(&actor.get_id()) else { return Ok(()) };
        children.by_run.remove(&id);
        if let Some(error) = failure {
            tracing::error!("the actor of the run {id} failed, and is restarted: {error}");
            myself.send_after(5 * RETRY_AFTER, move || Notice::Changed(tenant, id));
            return Ok(());
        }
        self.attend(&myself, children, tenant, id).await?;
        if self.backlog.load(Ordering::Relaxed) && children.by_run.len() <= ACTORS * 9 / 10 {
            self.scan(&myself, children).await?;
        }
        Ok(())
    }
}

/// Make the calls under way match those that the stored run wants.
struct Reconcile {
    finished: Option<u32>,
}

struct RunActor {
    shared: Arc<Shared>,
    tenant: Tenant,
    id: RunId,
}

type Calls = HashMap<u32, AbortOnDropHandle<()>>;

impl RunActor {
    fn reconcile(&self, myself: &ActorRef<Reconcile>, calls: &mut Calls) -> io::Result<()> {
        let rows = self.shared.core.live.store.snapshot();
        let stored = rows.get(&Key::runs(&self.tenant).number(self.id.serial()))?.map(|bytes| Stored::decode(&bytes));
        let Some(Stored::Run(run)) = stored.transpose()? else {
            calls.clear();
            return Ok(());
        };
        calls.retain(|token, _| run.calls().any(|(wanted, _)| wanted == *token));
        for (token, invocation) in run.calls() {
            if calls.contains_key(&token) {
                continue;
            }
            let binding = &run.bindings[invocation.binding];
            let agent = binding.agent_key(&self.tenant);
            let published = rows.read(&Key::published(&agent, &binding.choice.version))?;
            let call = AgentCall {
                run_id: self.id,
                invocation_id: invocation.key.as_ref().unwrap_or(&invocation.id).clone(),
                published: published.ok_or_else(|| io::Error::other("a pinned version is missing"))?,
                channel: binding.choice.channel.clone(),
                user: if let Plan::Invoke { user, .. } = &run.plan { user.clone() } else { None },
                input: invocation.input.clone(),
                agent,
            };
            let task = make_call(Arc::clone(&self.shared), call, token, myself.clone());
            calls.insert(token, AbortOnDropHandle::new(tokio::spawn(task)));
        }
        Ok(())
    }
}

async fn make_call(shared: Arc<Shared>, call: AgentCall, token: u32, actor: ActorRef<Reconcile>) {
    let (tenant, run) = (call.agent.tenant.clone(), call.run_id);
    let places = Arc::clone(
        &shared.places.entry(call.agent.clone()).or_insert_with(|| Arc::new(Semaphore::new(CALLS_PER_AGENT))),
    );
    let place = places.acquire().await;
    let result = shared.core.outbound.call_agent(call).await;
    drop(place);
    let answered = Command::Answered { tenant, run, token, result };
    // Ends with this node's term at the latest, and the next leader then makes the call again.
    while shared.core.propose(&answered).await.is_err() {
        tokio::time::sleep(RETRY_AFTER).await;
    }
    let _ = actor.cast(Reconcile { finished: Some(token) });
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
        self.reconcile(&myself, calls)?;
        if calls.is_empty() {
            myself.stop(None);
        }
        Ok(())
    }
}
