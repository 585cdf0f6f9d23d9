//! Deployment actors: each is the one door to its agent, on the leader.
//!
//! A door takes that agent's commands one at a time, so a flood for one agent waits in its own
//! mailbox and holds up no other. It keeps no state that the store does not have.

use std::{sync::Arc, time::Duration};

use bytes::Bytes;
use dashmap::DashMap;
use pinion_raft::{Committed, Group, Unavailable};
use pinion_schemas::AgentKey;
use ractor::{Actor, ActorId, ActorProcessingErr, ActorRef, SpawnErr, SupervisionEvent};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

const WAITING_PER_AGENT: usize = 64;
const IDLE: Duration = Duration::from_secs(60);
const OPENING_LIMIT: Duration = Duration::from_secs(2);

type Registry = Arc<DashMap<AgentKey, Door>>;

#[derive(Clone)]
struct Door {
    actor: ActorRef<Knock>,
    room: Arc<Semaphore>,
}

#[derive(Clone)]
pub(crate) struct Doors {
    open: Registry,
    supervisor: ActorRef<Open>,
}

impl Doors {
    pub async fn spawn(group: Group) -> Result<Self, SpawnErr> {
        let open = Registry::default();
        let (supervisor, _) = Actor::spawn(None, Supervisor { open: Arc::clone(&open), group }, ()).await?;
        Ok(Self { open, supervisor })
    }

    /// [`Unavailable::NoLeader`] means that the command was not proposed, and may be tried again.
    pub async fn propose(&self, agent: AgentKey, command: Bytes) -> Result<Committed, Unavailable> {
        let known = self.open.get(&agent).map(|door| door.clone());
        let door = match known {
            Some(door) => door,
            None => {
                let (reply, opened) = oneshot::channel();
                self.supervisor.cast(Open(agent, reply)).map_err(|_| Unavailable::NoLeader)?;
                tokio::time::timeout(OPENING_LIMIT, opened)
                    .await
                    .ok()
                    .and_then(Result::ok)
                    .ok_or(Unavailable::NoLeader)?
            }
        };
        let busy = |_| Unavailable::Failed(format!("this agent already has {WAITING_PER_AGENT} changes waiting"));
        let place = door.room.try_acquire_owned().map_err(busy)?;
        let (reply, answer) = oneshot::channel();
        door.actor.cast(Knock::Propose { command, reply, _place: place }).map_err(|_| Unavailable::NoLeader)?;
        answer.await.map_err(|_| Unavailable::Unconfirmed)?
    }

    /// Stops every door with it.
    pub fn stop(&self) {
        self.supervisor.stop(None);
    }
}

struct Open(AgentKey, oneshot::Sender<Door>);

struct Supervisor {
    open: Registry,
    group: Group,
}

impl Supervisor {
    async fn open(&self, myself: &ActorRef<Open>, agent: AgentKey) -> Result<Door, SpawnErr> {
        let (actor, _) = Actor::spawn_linked(None, DeploymentActor(self.group.clone()), (), myself.get_cell()).await?;
        let door = Door { actor, room: Arc::new(Semaphore::new(WAITING_PER_AGENT)) };
        self.open.insert(agent, door.clone());
        Ok(door)
    }

    fn close(&self, actor: ActorId) -> Option<AgentKey> {
        let agent = self.open.iter().find(|door| door.actor.get_id() == actor).map(|door| door.key().clone())?;
        self.open.remove(&agent).map(|(agent, _)| agent)
    }
}

impl Actor for Supervisor {
    type Msg = Open;
    type State = ();
    type Arguments = ();

    async fn pre_start(&self, _: ActorRef<Open>, (): ()) -> Result<(), ActorProcessingErr> {
        Ok(())
    }

    async fn handle(
        &self,
        myself: ActorRef<Open>,
        Open(agent, reply): Open,
        (): &mut (),
    ) -> Result<(), ActorProcessingErr> {
        let known = self.open.get(&agent).map(|door| door.clone());
        let door = match known {
            Some(door) => door,
            None => self.open(&myself, agent).await?,
        };
        let _ = reply.send(door);
        Ok(())
    }

    async fn handle_supervisor_evt(
        &self,
        myself: ActorRef<Open>,
        event: SupervisionEvent,
        (): &mut (),
    ) -> Result<(), ActorProcessingErr> {
        match event {
            SupervisionEvent::ActorTerminated(actor, ..) => drop(self.close(actor.get_id())),
            SupervisionEvent::ActorFailed(actor, error) => {
                if let Some(agent) = self.close(actor.get_id()) {
                    tracing::error!("the deployment actor of {} failed, and is restarted: {error}", agent.id());
                    self.open(&myself, agent).await?;
                }
            }
            _ => {}
        }
        Ok(())
    }
}

enum Knock {
    Propose { command: Bytes, reply: oneshot::Sender<Result<Committed, Unavailable>>, _place: OwnedSemaphorePermit },
    CheckIdle,
}

struct DeploymentActor(Group);

impl Actor for DeploymentActor {
    type Msg = Knock;
    /// Whether it has worked since the last check.
    type State = bool;
    type Arguments = ();

    async fn pre_start(&self, myself: ActorRef<Knock>, (): ()) -> Result<bool, ActorProcessingErr> {
        myself.send_interval(IDLE, || Knock::CheckIdle);
        Ok(true)
    }

    async fn handle(&self, myself: ActorRef<Knock>, knock: Knock, worked: &mut bool) -> Result<(), ActorProcessingErr> {
        match knock {
            Knock::Propose { command, reply, _place } => {
                *worked = true;
                // A caller that has been told "unavailable" must not have its command start later.
                if !reply.is_closed() {
                    let _ = reply.send(self.0.propose(command).await);
                }
            }
            Knock::CheckIdle if !std::mem::take(worked) => myself.drain()?,
            Knock::CheckIdle => {}
        }
        Ok(())
    }
}
