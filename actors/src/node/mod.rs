//! One running node: what the gateway talks to.

mod alarms;
mod disk;
mod lanes;
mod leader;
mod metrics;
mod sweep;
mod watch;

use std::{
    io,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
};

use pinion_raft::{DataDirectory, Group, GroupConfig, Machine};
use pinion_router::Router;
use pinion_schemas::{
    AgentId, Code, Error, Tenant, Version, audit,
    estate::Desired,
    governance::{Gate, GateResult},
    key::{Caller, Scope},
    pin::{Outcome, PinRequest, Pinned, Recorded},
    trace::PinTrace,
};
use tokio_util::sync::CancellationToken;

pub(crate) use self::leader::Duties;
pub use self::{alarms::now, watch::RunWatch};
use self::{
    disk::DiskGuard,
    lanes::{Front, Lane, PinLog},
    metrics::Instruments,
};
use crate::{
    Action, ClusterSecret, Fault, Idempotency, KeyDigest, Lifetimes, NewKey, Note, Outbound, Reply, RetryPolicy, View,
    audit::Signed,
    deployment::Doors,
    federation::Target,
    machine::{Apply, Command, Constants, Live, Meta, StateMachine},
};

pub struct NodeConfig {
    pub group: GroupConfig,
    /// Used only when this node founds the cluster, as is `first_key`.
    pub seed: Option<u64>,
    pub first_key: Option<NewKey>,
    /// Applied at the founding, past every policy.
    pub first_agents: Option<Desired>,
    pub lifetimes: Lifetimes,
    /// With less disk than this free, new runs are refused.
    pub min_free_bytes: u64,
    pub webhook_retries: RetryPolicy,
}

/// What the actors and the leader's duties share.
pub(crate) struct Core {
    pub live: Arc<Live>,
    pub group: Group,
    pub outbound: Box<dyn Outbound>,
    pub secret: ClusterSecret,
    pub webhook_retries: RetryPolicy,
    disk: DiskGuard,
    lanes: lanes::Admission,
    instruments: Instruments,
}

#[derive(Clone)]
pub struct Node(Arc<Inner>);

struct Inner {
    core: Arc<Core>,
    router: Router,
    doors: Doors,
    caught_up: AtomicBool,
    stopping: CancellationToken,
}

/// The result of a change.
pub struct Answer {
    pub result: Result<Reply, Error>,
    /// It is the stored result of an earlier request with the same `Idempotency-Key`.
    pub replayed: bool,
}

impl Node {
    pub async fn start(directory: Arc<DataDirectory>, config: NodeConfig, outbound: impl Outbound) -> io::Result<Self> {
        let path = directory.path().to_owned();
        let disk = DiskGuard::new(path.clone(), config.min_free_bytes);
        let (secret, webhook_retries) = (ClusterSecret::new(&config.group.secret), config.webhook_retries);
        let given = secret.clone();
        let open = move || {
            let live = Live::open(&path)?;
            Meta::read(&live.store.snapshot())?.check_secret(Some(&given))?;
            Ok((Box::new(StateMachine::new(Arc::clone(&live))?) as Box<dyn Machine>, live))
        };
        let (group, live) = Group::start(directory, open, config.group).await?;
        let (outbound, lanes, instruments) = (Box::new(outbound), lanes::Admission::default(), Instruments::new());
        let core =
            Arc::new(Core { live, group: group.clone(), outbound, secret, webhook_retries, disk, lanes, instruments });

        let doors = Doors::spawn(&core).await.map_err(io::Error::other)?;
        let router =
            Router::spawn(Arc::clone(&core.live.routes), PinLog(Arc::clone(&core))).await.map_err(io::Error::other)?;
        group.set_delegate(Front { core: Arc::downgrade(&core), doors: doors.clone() });

        let constants = Constants {
            seed: config.seed.unwrap_or_else(rand::random),
            origin: rand::random(),
            hash_key: rand::random(),
        };
        let founding = config.first_key.map(|admin| Command::Found {
            constants,
            admin,
            agents: config.first_agents.map(Box::new),
        });
        let stopping = CancellationToken::new();
        let (for_duties, for_disk) = (Arc::clone(&core), Arc::clone(&core));
        tokio::spawn(stopping.clone().run_until_cancelled_owned(leader::run(
            for_duties,
            doors.clone(),
            founding,
            config.lifetimes,
        )));
        tokio::spawn(stopping.clone().run_until_cancelled_owned(async move {
            let Core { disk, live, .. } = &*for_disk;
            tokio::join!(
                disk.run(),
                disk.reclaim(live),
                disk::write_backlog(live),
                disk::tend_journals(live),
                disk::clear_leftovers(live),
                disk::keep_room_for_writes(live)
            )
        }));
        Ok(Self(Arc::new(Inner { core, router, doors, caught_up: AtomicBool::new(false), stopping })))
    }

    pub fn group(&self) -> &Group {
        &self.0.core.group
    }

    pub fn secret(&self) -> &ClusterSecret {
        &self.0.core.secret
    }

    /// Succeeds once this node has every write that was acknowledged before the call.
    pub async fn sync(&self) -> Result<(), Error> {
        self.group().read_barrier().await.map_err(lanes::unavailable)?;
        if !self.has_caught_up() {
            if !self.meta()?.founded {
                return Err(Error::unavailable("this node is starting; try again"));
            }
            self.0.caught_up.store(true, Ordering::Release);
        }
        Ok(())
    }

    /// Whether [`Self::sync`] has ever succeeded.
    pub fn has_caught_up(&self) -> bool {
        self.0.caught_up.load(Ordering::Acquire)
    }

    fn meta(&self) -> Result<Meta, Error> {
        Meta::read(&self.0.core.live.store.snapshot()).map_err(|error| internal(&error))
    }

    pub fn seed(&self) -> Result<u64, Error> {
        Ok(self.meta()?.constants.seed)
    }

    /// Stays the same for the life of the data, through backups and restores.
    pub fn origin(&self) -> Result<u32, Error> {
        Ok(self.meta()?.constants.origin)
    }

    /// As this node last heard. Call [`Self::sync`] first when that is not enough.
    pub fn authenticate(&self, key: &KeyDigest) -> Result<Arc<Caller>, Error> {
        self.0.core.live.keys.authenticate(key)
    }

    /// Whether the caller's key still stands and has the scope, as this node last heard.
    pub fn check(&self, caller: &Caller, scope: Scope) -> Result<(), Error> {
        self.0.core.live.keys.check(caller, scope, now())
    }

    /// Also for a key that no longer works.
    pub fn holder(&self, key: &KeyDigest) -> Option<Arc<Caller>> {
        self.0.core.live.keys.holder(key)
    }

    pub fn has_tenant(&self, tenant: &Tenant) -> bool {
        self.0.core.live.keys.has_tenant(tenant)
    }

    /// Records what the state machine did not see. With little disk left, only what was allowed is recorded.
    pub async fn audit(&self, caller: Arc<Caller>, note: Note) -> Result<(), Error> {
        if note.outcome != audit::Outcome::Allowed {
            self.0.core.disk.check()?;
        }
        self.0.core.submit(Lane::Admin, &Command::Audit(caller, note), false).await.map(drop)
    }

    /// Has a checkpoint cover all that the tenant's audit log holds, and returns the key that verifies it.
    pub async fn sign_audit(&self, tenant: &Tenant) -> Result<String, Error> {
        for signed in Signed::missing(&self.0.core, tenant).map_err(|error| internal(&error))? {
            self.0.core.submit(Lane::Admin, &Command::Checkpoint(signed), true).await?;
        }
        self.sync().await?;
        self.audit_key()
    }

    pub fn audit_key(&self) -> Result<String, Error> {
        self.secret().audit_public_key().map_err(|error| internal(&error))
    }

    /// The runtime gate: whether the version's endpoint answers. It starts no work there.
    pub async fn probe(&self, caller: &Caller, agent: &AgentId, version: &Version) -> Result<GateResult, Error> {
        let found = self.read(caller, |view| {
            let agent = view.agent(agent)?;
            agent.state_of(version)?;
            caller.require_for(Scope::Promote, &agent.key.owner)?;
            Ok(Target::Agent(agent.key, version.clone()).find(&view.rows, self.secret(), &caller.tenant)?)
        })?;
        let result = match found {
            Ok((to, _)) => self.0.core.outbound.probe(to, version.clone()).await,
            Err(failure) => Err(failure.message),
        };
        Ok(GateResult { gate: Gate::Runtime, passed: result.is_ok(), detail: result.err(), test_run_ids: Vec::new() })
    }

    /// Refuses early what [`Self::pin`] would refuse, so that the request need not be parsed.
    pub fn check_room(&self, estimated_pins: usize) -> Result<(), Error> {
        self.0.router.check_room(estimated_pins)
    }

    pub async fn pin(
        &self,
        caller: Arc<Caller>,
        trace: Option<PinTrace>,
        pins: Vec<PinRequest>,
    ) -> Result<Vec<Result<Pinned, Error>>, Error> {
        self.0.core.disk.check()?;
        self.0.router.pin(caller, trace, pins).await
    }

    pub async fn report(
        &self,
        caller: Arc<Caller>,
        outcomes: Vec<Outcome>,
    ) -> Result<Vec<Result<Recorded, Error>>, Error> {
        match self.0.core.submit(Lane::Work, &Command::Outcomes { caller, outcomes }, true).await?.0.result? {
            Reply::Outcomes(results) => Ok(results),
            other => Err(other.unexpected()),
        }
    }

    pub async fn request(&self, caller: Arc<Caller>, idempotency: Option<Idempotency>, action: Action) -> Answer {
        let (core, lane) = (&self.0.core, Lane::of(&action));
        let submit = async {
            if lane == Lane::Start {
                core.disk.check()?;
            }
            let command = Command::Request { caller, idempotency, action: Box::new(action) };
            let (applied, position) = core.submit(lane, &command, idempotency.is_some()).await?;
            if let Command::Request { caller, action, .. } = &command {
                core.instruments.count(caller, action, &applied);
            }
            // Whoever made a run is likely to read it here next. A read would wait anyway, so a delay is no error.
            if lane == Lane::Start {
                let _ = core.group.catch_up(position).await;
            }
            Ok(Answer { result: applied.result, replayed: applied.replayed })
        };
        submit.await.unwrap_or_else(|error| Answer { result: Err(error), replayed: false })
    }

    /// Reads a few rows of this node's state as it is now.
    pub fn read<T>(&self, caller: &Caller, read: impl FnOnce(&View) -> Result<T, Fault>) -> Result<T, Error> {
        let result = View::new(&self.0.core.live, caller).map_err(Fault::from).and_then(|view| read(&view));
        Fault::caught(result).map_err(|error| internal(&error))?
    }

    /// Like [`Self::read`], off the async threads, for reads of many rows.
    pub async fn scan<T: Send + 'static>(
        &self,
        caller: &Arc<Caller>,
        read: impl FnOnce(&View) -> Result<T, Fault> + Send + 'static,
    ) -> Result<T, Error> {
        let (node, caller, place) = (self.clone(), Arc::clone(caller), self.0.core.lanes.scan().await?);
        let scan = tokio::task::spawn_blocking(move || (node.read(&caller, read), place).0);
        scan.await.map_err(|error| internal(&error.into()))?
    }

    /// What `action` would be answered, with nothing written.
    pub async fn rehearse(&self, caller: &Arc<Caller>, action: Action) -> Result<Reply, Error> {
        self.sync().await?;
        let who = Arc::clone(caller);
        self.scan(caller, move |view| Apply::rehearse(view.live, &who, action)).await
    }

    /// The whole state as it is now. Reading it blocks.
    pub fn backup(&self) -> io::Result<impl io::Read + Send + use<>> {
        crate::backup::write(&self.0.core.live, self.group().directory(), self.secret())
    }

    /// Resolves if the node cannot go on, with the cause.
    pub async fn failed(&self) -> String {
        tokio::select! {
            cause = self.group().failed() => cause,
            () = self.0.router.ended() => "the router stopped".to_owned(),
        }
    }

    pub async fn shutdown(&self) {
        self.0.stopping.cancel();
        self.0.router.stop();
        self.0.doors.stop();
        self.group().shutdown().await;
        // Not needed for safety, but it spares the next start a replay.
        let db = self.0.core.live.store.db();
        let _ = tokio::task::spawn_blocking(move || db.sync()).await;
    }
}

fn internal(error: &io::Error) -> Error {
    tracing::error!("{error}");
    Error::new(Code::InternalError, "this node could not read its store; its log has the cause")
}

impl Reply {
    /// For a reply that does not fit the request, as from a leader of another release.
    pub fn unexpected(&self) -> Error {
        Error::new(Code::InternalError, "the leader's reply is of the wrong kind")
    }
}
