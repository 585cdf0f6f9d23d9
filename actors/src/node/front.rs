//! Where the commands of every node arrive on the leader.

use std::sync::Weak;

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use pinion_raft::{Committed, Delegate, Lane, Unavailable};
use pinion_schemas::{AgentKey, Error, Tenant, limits};
use pinion_state::{
    action::Action,
    deployment,
    machine::{Applied, Command},
};

use crate::{
    admission::{RequestClass, lane},
    blocking::{off_the_workers, off_the_workers_if_large},
    core::Core,
    deployment::DeploymentActors,
    listeners::Leader,
    members,
    shares::refusal,
};

/// Refuses new runs when the leader has no room for them, and sends every other command on its [`Way`] to the log.
pub(super) struct Front {
    pub core: Weak<Core>,
    pub deployment_actors: DeploymentActors,
}

impl Front {
    async fn take(&self, mut request: Bytes) -> Result<Committed, Unavailable> {
        let core = self.core.upgrade().ok_or(Unavailable::NoLeader)?;
        // Until it has taken up its duties, a new leader may not have set the cluster's settings.
        let leader = core.listeners.leader.read().clone().ok_or(Unavailable::NoLeader)?;
        let command = request.split_off(request.len().min(1));
        let is = |class: RequestClass| request.first() == Some(&class.byte());
        if let Some(low) = core.disk.check().err().filter(|_| is(RequestClass::Pins) || is(RequestClass::Start)) {
            return Ok(refused(low));
        }
        if is(RequestClass::Pins) {
            return core.group.propose(command).await;
        }
        // Refuse a command that this release cannot decode: once in the log, it would stop every node of this release.
        let unreadable =
            |_| Unavailable::Failed("the leader is of an older release, which cannot take this request".to_owned());
        let decide =
            || Command::decode(&command).map(|decoded| way_of(&core, &*leader, &decoded, request.first().copied()));
        match off_the_workers_if_large(command.len(), decide).map_err(unreadable)? {
            Way::Refused(refusal) => Ok(refused(refusal)),
            Way::RaiseFormat(format) => core.group.propose_format(command, format).await,
            Way::AtOnce => core.group.propose(command).await,
            Way::InLane(lane, Some(agent)) => self.deployment_actors.propose(agent, lane, command).await,
            Way::InLane(lane, None) => core.group.propose_in(lane, command).await,
        }
    }
}

enum Way {
    Refused(Error),
    RaiseFormat(u32),
    AtOnce,
    /// Through the agent's actor, if it changes one.
    InLane(Lane, Option<AgentKey>),
}

fn way_of(core: &Core, leader: &dyn Leader, command: &Command, class_byte: Option<u8>) -> Way {
    match command {
        Command::RaiseFormat(format) => Way::RaiseFormat(*format),
        Command::Request { action, .. } if action.is_withdrawal() => Way::AtOnce,
        Command::Request { caller, action, .. }
            if action.starts_run() && is_behind(core, leader, &caller.tenant, action) =>
        {
            Way::Refused(refusal(&limits::QUEUED_RUNS, limits::QUEUED_RUNS.alone, false))
        }
        _ => Way::InLane(lane(command.tenant(), class_byte), agent_of(core, command)),
    }
}

/// Whether the run that `action` starts may call an agent whose queue is full.
fn is_behind(core: &Core, leader: &dyn Leader, tenant: &Tenant, action: &Action) -> bool {
    let full = leader.overflowed(tenant);
    let callees = || off_the_workers(|| action.callees(&core.replica, tenant)).ok().flatten();
    !full.is_empty() && callees().is_none_or(|names| names.iter().any(|name| full.contains(name)))
}

fn refused(refusal: Error) -> Committed {
    let reply = Applied { result: Err(refusal), replayed: false }.encode().unwrap_or_default();
    Committed { applied: 0, reply: reply.into() }
}

fn agent_of(core: &Core, command: &Command) -> Option<AgentKey> {
    let Command::Request { caller, action, .. } = command else { return None };
    match &**action {
        Action::Publish { agent, .. } => Some(deployment::publish_target(&core.replica.routes, caller, agent)),
        Action::Govern { agent, .. }
        | Action::Transition { agent, .. }
        | Action::StartRollout { agent, .. }
        | Action::SteerRollout { agent, .. } => {
            Some(core.replica.routes.find(&caller.tenant, &caller.principal, agent)?.agent.clone())
        }
        _ => None,
    }
}

impl Delegate for Front {
    fn lead(&self, request: Bytes) -> BoxFuture<'_, Result<Committed, Unavailable>> {
        self.take(request).boxed()
    }

    fn now(&self) -> u64 {
        self.core.upgrade().map_or(0, |core| core.clock().now())
    }

    fn report(&self) -> Bytes {
        self.core.upgrade().map(|core| members::introduce(&core)).unwrap_or_default()
    }
}
