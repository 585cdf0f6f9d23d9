//! Deployment actors: on the leader, the requests that change an agent go through that agent's actor.
//!
//! The actor proposes them one at a time, so a flood for one agent waits in its own mailbox and holds up no other.
//! Only a rollback or a pause goes past it, so as to wait behind none of them. The actor also runs the judge of the agent's rollouts. It keeps no state that the store does not have.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use bytes::Bytes;
use dashmap::DashMap;
use pinion_raft::{Committed, Group, Lane, Unavailable};
use pinion_schemas::{AgentKey, limits};
use pinion_state::deployment::Agent;
use ractor::{Actor, ActorId, ActorProcessingErr, ActorRef, SpawnErr, SupervisionEvent};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};
use tokio_util::task::AbortOnDropHandle;

use super::judge::judge_rollouts;
use crate::{blocking::off_the_workers, core::Core, supervision::crash_point};

const IDLE: Duration = Duration::from_secs(60);
const OPENING_LIMIT: Duration = Duration::from_secs(2);

type Registry = Arc<DashMap<AgentKey, Mailbox>>;

#[derive(Clone)]
struct Mailbox {
    actor: ActorRef<Message>,
    room: Arc<Semaphore>,
}

#[derive(Clone)]
pub(crate) struct DeploymentActors {
    open: Registry,
    supervisor: ActorRef<Open>,
}

impl DeploymentActors {
    pub async fn spawn(core: &Arc<Core>) -> Result<Self, SpawnErr> {
        let open = Registry::default();
        let (supervisor, _) = Actor::spawn(
            None,
            Supervisor { open: Arc::clone(&open), core: Arc::downgrade(core), group: core.group.clone() },
            (),
        )
        .await?;
        Ok(Self { open, supervisor })
    }

    /// [`Unavailable::NoLeader`] means that the command was not proposed, and may be tried again.
    pub async fn propose(&self, agent: AgentKey, lane: Lane, command: Bytes) -> Result<Committed, Unavailable> {
        let known = self.open.get(&agent).map(|mailbox| mailbox.clone());
        let mailbox = match known {
            Some(mailbox) => mailbox,
            None => {
                let (reply, opened) = oneshot::channel();
                self.supervisor.cast(Open(agent, Some(reply))).map_err(|_| Unavailable::NoLeader)?;
                tokio::time::timeout(OPENING_LIMIT, opened)
                    .await
                    .ok()
                    .and_then(Result::ok)
                    .ok_or(Unavailable::NoLeader)?
            }
        };
        let busy =
            |_| Unavailable::Failed(format!("this agent already has {} changes waiting", limits::CHANGES_PER_AGENT));
        let place = mailbox.room.try_acquire_owned().map_err(busy)?;
        let (reply, answer) = oneshot::channel();
        mailbox
            .actor
            .cast(Message::Propose { lane, command, reply, _place: place })
            .map_err(|_| Unavailable::NoLeader)?;
        answer.await.map_err(|_| Unavailable::Unconfirmed)?
    }

    /// Has the agent's rollouts judged, for as long as it has any and this node leads.
    pub fn review(&self, agent: AgentKey) {
        let _ = self.supervisor.cast(Open(agent, None));
    }

    /// Stops the supervisor, and with it every deployment actor.
    pub fn stop(&self) {
        self.supervisor.stop(None);
    }

    pub async fn ended(&self) {
        let _ = self.supervisor.wait(None).await;
    }
}

/// Asks the supervisor to start an agent's actor unless it is running. With a sender, the actor's mailbox is sent back.
/// Without one, the actor is told to judge the agent's rollouts.
struct Open(AgentKey, Option<oneshot::Sender<Mailbox>>);

struct Supervisor {
    open: Registry,
    core: Weak<Core>,
    group: Group,
}

impl Supervisor {
    async fn open(&self, myself: &ActorRef<Open>, agent: AgentKey) -> Result<Mailbox, SpawnErr> {
        let actor = DeploymentActor { agent: agent.clone(), core: self.core.clone(), group: self.group.clone() };
        let (actor, _) = Actor::spawn_linked(None, actor, (), myself.get_cell()).await?;
        let mailbox = Mailbox { actor, room: Arc::new(Semaphore::new(limits::CHANGES_PER_AGENT)) };
        self.open.insert(agent, mailbox.clone());
        Ok(mailbox)
    }

    fn has_rollouts(&self, agent: &AgentKey) -> bool {
        let Some(core) = self.core.upgrade().filter(|core| core.is_leading()) else { return false };
        off_the_workers(|| Agent::read(&core.replica.store.snapshot(), agent))
            .is_ok_and(|agent| agent.is_some_and(|agent| !agent.rollouts.is_empty()))
    }

    fn close(&self, actor: ActorId) -> Option<AgentKey> {
        let agent =
            self.open.iter().find(|mailbox| mailbox.actor.get_id() == actor).map(|mailbox| mailbox.key().clone())?;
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
        let known = self.open.get(&agent).map(|mailbox| mailbox.clone());
        let mailbox = match known {
            Some(mailbox) => mailbox,
            None => self.open(&myself, agent).await?,
        };
        match reply {
            Some(reply) => drop(reply.send(mailbox)),
            None => drop(mailbox.actor.cast(Message::Review)),
        }
        Ok(())
    }

    async fn handle_supervisor_evt(
        &self,
        myself: ActorRef<Open>,
        event: SupervisionEvent,
        (): &mut (),
    ) -> Result<(), ActorProcessingErr> {
        match event {
            // A rollout may have begun just as the idle actor stopped.
            SupervisionEvent::ActorTerminated(actor, ..) => {
                if let Some(agent) = self.close(actor.get_id()).filter(|agent| self.has_rollouts(agent)) {
                    myself.cast(Open(agent, None))?;
                }
            }
            SupervisionEvent::ActorFailed(actor, error) => {
                if let Some((agent, core)) = self.close(actor.get_id()).zip(self.core.upgrade()) {
                    // A new command opens the actor again at once; this is for the judge.
                    let backoff = core.supervision.failed("deployment", &format_args!("{}: {error}", agent.id()));
                    myself.send_after(backoff, move || Open(agent, None));
                }
            }
            _ => {}
        }
        Ok(())
    }
}

enum Message {
    Propose {
        lane: Lane,
        command: Bytes,
        reply: oneshot::Sender<Result<Committed, Unavailable>>,
        _place: OwnedSemaphorePermit,
    },
    Review,
    CheckIdle,
}

struct DeploymentActor {
    agent: AgentKey,
    core: Weak<Core>,
    group: Group,
}

#[derive(Default)]
struct Activity {
    /// Whether the actor has had work since the last `CheckIdle`.
    has_worked: bool,
    /// The judge runs as a separate task, so that a rollback never waits for it.
    review: Option<AbortOnDropHandle<()>>,
}

impl Actor for DeploymentActor {
    type Msg = Message;
    type State = Activity;
    type Arguments = ();

    async fn pre_start(&self, myself: ActorRef<Message>, (): ()) -> Result<Activity, ActorProcessingErr> {
        myself.send_interval(IDLE, || Message::CheckIdle);
        Ok(Activity { has_worked: true, review: None })
    }

    async fn handle(
        &self,
        myself: ActorRef<Message>,
        message: Message,
        activity: &mut Activity,
    ) -> Result<(), ActorProcessingErr> {
        match message {
            Message::Propose { lane, command, reply, _place } => {
                activity.has_worked = true;
                // A caller that has been told "unavailable" must not have its command start later.
                if !reply.is_closed() {
                    let committed = self.group.propose_in(lane, command).await;
                    crash_point("deployment");
                    let _ = reply.send(committed);
                }
            }
            Message::Review => {
                activity.has_worked = true;
                activity.review = self
                    .core
                    .upgrade()
                    .map(|core| AbortOnDropHandle::new(tokio::spawn(judge_rollouts(core, self.agent.clone()))));
            }
            Message::CheckIdle if activity.review.as_ref().is_some_and(|task| !task.is_finished()) => {}
            Message::CheckIdle if !std::mem::take(&mut activity.has_worked) => myself.drain()?,
            Message::CheckIdle => {}
        }
        Ok(())
    }
}
