//! Puts a node together, and starts its background work.

use std::{
    io,
    sync::{Arc, atomic::AtomicBool},
};

use futures_util::{FutureExt, future::BoxFuture};
use pinion_raft::{DataDirectory, Group, GroupConfig, Machine};
use pinion_router::Router;
use pinion_schemas::portability::DesiredSpec;
use pinion_state::{
    access::NewKey,
    machine::Command,
    replica::Replica,
    rows::{Constants, Lifetimes, Meta},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

use super::{Inner, Node, ProxyLink, front::Front, pin_log::PinLog};
use crate::{
    core::Core,
    deployment::DeploymentActors,
    disk::DiskGuard,
    leader,
    listeners::Listeners,
    machine::RaftMachine,
    members,
    metrics::Instruments,
    outbound::{Outbound, RetryPolicy},
    secret::ClusterSecret,
    supervision::Supervision,
    upkeep,
};

pub struct NodeConfig {
    pub group: GroupConfig,
    /// Used only when this node founds the cluster, as is `first_key`.
    pub seed: Option<u64>,
    pub first_key: Option<NewKey>,
    /// Agents to create when the cluster is founded. No policy is checked for them.
    pub first_agents: Option<DesiredSpec>,
    pub lifetimes: Lifetimes,
    /// Keeps the cluster at its format, so that the earlier release can be put back.
    pub holds_format: bool,
    /// With less disk than this free, new runs are refused.
    pub min_free_bytes: u64,
    pub webhook_retries: RetryPolicy,
    pub proxies_without_quorum: bool,
}

impl Node {
    // Boxed, so that Raft and the actors are compiled in this crate and at its optimisation level, not the caller's.
    pub fn start(
        directory: Arc<DataDirectory>,
        config: NodeConfig,
        outbound: Box<dyn Outbound>,
    ) -> BoxFuture<'static, io::Result<Self>> {
        start(directory, config, outbound).boxed()
    }
}

async fn start(directory: Arc<DataDirectory>, config: NodeConfig, outbound: Box<dyn Outbound>) -> io::Result<Node> {
    let path = directory.path().to_owned();
    members::refuse_if_diverged(&path)?;
    let disk = DiskGuard::new(path.clone(), config.min_free_bytes);
    let (secret, webhook_retries) = (ClusterSecret::new(&config.group.secret), config.webhook_retries);
    let (fingerprint, listeners) = (secret.fingerprint(), Arc::<Listeners>::default());
    let told = Arc::clone(&listeners);
    let open = move || {
        let replica = Replica::open(&path)?;
        Meta::read(&replica.store.snapshot())?.check_secret(Some(fingerprint))?;
        Ok((Box::new(RaftMachine::new(Arc::clone(&replica), told)?) as Box<dyn Machine>, replica))
    };
    let (group, replica) = Group::start(directory, open, config.group).await?;

    let core = Arc::new(Core {
        replica,
        listeners,
        group: group.clone(),
        outbound,
        secret,
        webhook_retries,
        disk,
        admission: Default::default(),
        instruments: Instruments::new(),
        supervision: Supervision::new(),
        lifetimes: config.lifetimes,
        holds_format: config.holds_format,
        caught_up: AtomicBool::new(false),
        fatal: Default::default(),
    });

    let deployment_actors = DeploymentActors::spawn(&core).await.map_err(io::Error::other)?;
    let router =
        Router::spawn(Arc::clone(&core.replica.routes), PinLog(Arc::clone(&core))).await.map_err(io::Error::other)?;
    group.set_delegate(Front { core: Arc::downgrade(&core), deployment_actors: deployment_actors.clone() });

    let constants =
        Constants { seed: config.seed.unwrap_or_else(rand::random), origin: rand::random(), hash_key: rand::random() };
    let founding =
        config.first_key.map(|admin| Command::Found { constants, admin, agents: config.first_agents.map(Box::new) });
    let (stopping, tasks) = (CancellationToken::new(), TaskTracker::new());
    let (leading, background) =
        (leader::run(Arc::clone(&core), deployment_actors.clone(), founding), Arc::clone(&core));
    tasks.spawn(stopping.clone().run_until_cancelled_owned(leading));
    tasks.spawn(stopping.clone().run_until_cancelled_owned(async move {
        let core = &*background;
        tokio::join!(
            upkeep::look_after(core),
            core.supervision.supervise("survey", || members::compare_with_others(core))
        )
    }));
    let proxy = ProxyLink::new(Arc::clone(&core), config.proxies_without_quorum.then_some(&stopping));
    Ok(Node(Arc::new(Inner { core, router, deployment_actors, proxy, stopping, tasks })))
}
