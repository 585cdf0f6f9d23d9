//! One running node: what the gateway talks to.

mod front;
mod import;
mod pin_log;
mod proxy;
mod request;
mod start;

use std::{
    io,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use pinion_raft::Group;
use pinion_router::{PinOrder, Placed, Router};
use pinion_schemas::{
    AgentId, Code, Error, RunId, Tenant, Timestamp, Version, audit,
    governance::{Gate, GateResult},
    key::{Caller, Scope},
    limits,
    pin::{Alive, Heartbeat, OutcomeSpec, Recorded},
    trace::PinTrace,
};
use pinion_state::{
    action::Action,
    audit::Note,
    context::{Fault, Reply, View},
    deployment, machine,
    machine::Command,
    replica::KeyDigest,
    run::{self, Target},
};
use tokio_util::{sync::CancellationToken, task::TaskTracker};

pub use self::{proxy::ProxyLink, request::Answer, start::NodeConfig};
use crate::{
    admission,
    admission::RequestClass,
    backup,
    blocking::off_the_workers,
    clock::now,
    core::Core,
    deployment::DeploymentActors,
    leader::sign_missing,
    listeners::RunWatch,
    members::{self, Member},
    outbound::WebhookCall,
    run::find_destination,
    secret::ClusterSecret,
    shares::Holder,
};

const STARTING_POLL: Duration = Duration::from_millis(2);
const STARTING_LIMIT: Duration = Duration::from_secs(4);
const STOPPING_LIMIT: Duration = Duration::from_secs(5);

#[derive(Clone)]
pub struct Node(Arc<Inner>);

struct Inner {
    core: Arc<Core>,
    router: Router,
    deployment_actors: DeploymentActors,
    proxy: ProxyLink,
    stopping: CancellationToken,
    tasks: TaskTracker,
}

impl Node {
    pub fn group(&self) -> &Group {
        &self.0.core.group
    }

    pub fn secret(&self) -> &ClusterSecret {
        &self.0.core.secret
    }

    pub fn proxy(&self) -> &ProxyLink {
        &self.0.proxy
    }

    /// Succeeds once this node has every write that was acknowledged before the call.
    pub async fn sync(&self) -> Result<(), Error> {
        self.group().read_barrier().await.map_err(admission::unavailable)?;
        let core = &self.0.core;
        if !self.has_caught_up() {
            // A node that leads from its start first settles the cluster's format and its clock.
            let settling = async {
                while core.group.leads() && !core.is_leading() {
                    tokio::time::sleep(STARTING_POLL).await;
                }
            };
            if tokio::time::timeout(STARTING_LIMIT, settling).await.is_err() || !core.replica.meta().founded {
                return Err(Error::unavailable("this node is starting; try again"));
            }
            core.caught_up.store(true, Ordering::Release);
        }
        Ok(())
    }

    /// Whether [`Self::sync`] has ever succeeded.
    pub fn has_caught_up(&self) -> bool {
        self.0.core.has_caught_up()
    }

    /// Fails while one of this node's background tasks keeps failing.
    pub fn check_health(&self) -> Result<(), Error> {
        let failing =
            |task| Error::unavailable(format!("this node's task {task:?} keeps failing; its log has the cause"));
        self.0.core.supervision.failing().map_or(Ok(()), |task| Err(failing(task)))
    }

    /// The cluster's format, as this node last heard.
    pub fn format(&self) -> u32 {
        self.0.core.replica.meta().format()
    }

    /// How long the cluster keeps a run after it ends, as this node last heard.
    pub fn retention_ms(&self) -> u64 {
        let core = &self.0.core;
        core.replica.meta().lifetimes.longest(core.lifetimes).retention_ms
    }

    /// What the wall clock showed at a time of the logged clock, such as the one in a run's id.
    pub fn wall_time(&self, logged: Timestamp) -> Timestamp {
        self.0.core.replica.wall_time(logged.0)
    }

    /// Asks every member what it says of itself.
    pub async fn members(&self) -> Vec<Member> {
        members::survey(&self.0.core).await
    }

    /// Takes the cluster to the newest format, even if members run with `--hold-format`.
    pub async fn upgrade(&self) -> Result<(), Error> {
        members::upgrade(&self.0.core).await
    }

    /// Refuses what needs a newer format than the cluster's, where the command itself does not show that.
    pub async fn require_format(&self, format: u32) -> Result<(), Error> {
        members::gate(&self.0.core, format).await
    }

    pub fn seed(&self) -> u64 {
        self.0.core.replica.meta().constants.seed
    }

    /// A random number chosen when the cluster was founded. It survives backups and restores.
    pub fn origin(&self) -> u32 {
        self.0.core.replica.meta().constants.origin
    }

    /// Finds a key's caller in this node's state, which may lag behind the leader's. Call [`Self::sync`] first when
    /// that matters.
    pub fn authenticate(&self, key: &KeyDigest) -> Result<Arc<Caller>, Error> {
        self.0.core.replica.keys.authenticate(key, now)
    }

    /// Checks that the caller's key is still valid and has the scope, by this node's state, which may lag behind the
    /// leader's.
    pub fn check(&self, caller: &Caller, scope: Scope) -> Result<(), Error> {
        self.0.core.replica.keys.check(caller, scope, now())
    }

    /// Whose key this is, even if it has expired or been revoked.
    pub fn holder(&self, key: &KeyDigest) -> Option<Arc<Caller>> {
        self.0.core.replica.keys.holder(key)
    }

    pub fn has_tenant(&self, tenant: &Tenant) -> bool {
        self.0.core.replica.keys.has_tenant(tenant)
    }

    /// Adds to the audit log something that the state machine did not see. When the disk is low, only allowed requests
    /// are recorded.
    pub async fn audit(&self, caller: Arc<Caller>, note: Note) -> Result<(), Error> {
        if note.outcome != audit::Outcome::Allowed {
            self.0.core.disk.check()?;
        }
        self.submit(RequestClass::Admin, &Command::Audit(caller, note), false).await.map(drop)
    }

    /// Signs checkpoints until they cover the tenant's whole audit log, and returns the public key that verifies them.
    pub async fn sign_audit(&self, tenant: &Tenant) -> Result<String, Error> {
        for signed in sign_missing(&self.0.core, tenant).map_err(|error| internal(&error))? {
            self.submit(RequestClass::Admin, &Command::Checkpoint(signed), true).await?;
        }
        self.sync().await?;
        self.audit_key()
    }

    pub fn audit_key(&self) -> Result<String, Error> {
        self.secret().audit_public_key().map_err(|error| internal(&error))
    }

    /// The runtime gate: whether the version's endpoint answers. It starts no work there.
    pub async fn probe(&self, caller: &Caller, agent: &AgentId, version: &Version) -> Result<GateResult, Error> {
        let found = self
            .read(caller, "probe", |view| {
                let agent = deployment::read_agent(view, agent)?;
                agent.state_of(version)?;
                caller.require_for(Scope::Promote, &agent.key.owner)?;
                Ok(find_destination(
                    &Target::Agent(agent.key, version.clone()),
                    &view.rows,
                    &self.0.core,
                    &caller.tenant,
                )?)
            })
            .await?;
        let result = match found {
            Ok((to, _)) => self.0.core.outbound.probe(to, version.clone()).await,
            Err(failure) => Err(failure.message),
        };
        Ok(GateResult { gate: Gate::Runtime, passed: result.is_ok(), detail: result.err(), test_run_ids: Vec::new() })
    }

    /// Refuses early what [`Self::pin`] would refuse, so that the request need not be parsed.
    pub fn check_room(&self, holder: Holder, estimated_pins: usize) -> Result<(), Error> {
        self.0.core.admission.pins.check(holder.whole_tenant(), estimated_pins.min(limits::BATCH_ITEMS))
    }

    pub async fn pin(
        &self,
        caller: Arc<Caller>,
        trace: Option<PinTrace>,
        pins: Vec<PinOrder>,
    ) -> Result<Vec<Result<Placed, Error>>, Error> {
        let admission = self.0.core.admission.pins.try_take(Holder::tenant(&caller.tenant), pins.len())?;
        self.0.router.pin(caller, trace, pins, Box::new(admission)).await
    }

    pub async fn report(
        &self,
        caller: Arc<Caller>,
        outcomes: Vec<OutcomeSpec>,
    ) -> Result<Vec<Result<Recorded, Error>>, Error> {
        let command = Command::Outcomes { caller, outcomes: outcomes.into_iter().map(Into::into).collect() };
        match self.submit(RequestClass::Work, &command, true).await?.result? {
            Reply::Outcomes(results) => Ok(results),
            other => Err(other.unexpected()),
        }
    }

    pub async fn keep_alive(
        &self,
        caller: Arc<Caller>,
        beats: Vec<Heartbeat>,
    ) -> Result<Vec<Result<Alive, Error>>, Error> {
        let command = Command::Heartbeats(caller, beats.iter().map(|beat| (beat.run_id, beat.deadline_ms)).collect());
        match self.submit(RequestClass::Work, &command, true).await?.result? {
            Reply::Heartbeats(results) => Ok(beats
                .iter()
                .zip(results)
                .map(|(beat, result)| result.map(|(ends_at, withdrawn)| Alive::new(beat.run_id, ends_at, withdrawn)))
                .collect()),
            other => Err(other.unexpected()),
        }
    }

    /// Sends a webhook one event that no run has logged. A failure carries the receiver's status, if it gave one.
    pub async fn test_webhook(&self, caller: &Caller, id: RunId) -> Result<Result<(), Option<u16>>, Error> {
        let (core, at) = (&self.0.core, self.wall_time(Timestamp(self.0.core.replica.meta().clock)));
        let subscription = self.read(caller, "webhooks", |view| pinion_state::webhook::find(view, id)).await?;
        let call =
            WebhookCall::new(&core.secret, &caller.tenant, &subscription, pinion_state::run::trial_event(id, at));
        let call = call.ok_or_else(|| Error::unavailable("this node cannot decrypt the webhook's secret"))?;
        Ok(core.outbound.post_webhook(call).await)
    }

    async fn submit(
        &self,
        class: RequestClass,
        command: &Command,
        repeatable: bool,
    ) -> Result<machine::Applied, Error> {
        members::gate(&self.0.core, command.format()).await?;
        Ok(self.0.core.submit(class, command, repeatable).await?.0)
    }

    /// Call this before reading the run, so that no change can fall between the two.
    pub fn watch(&self, run: RunId) -> RunWatch {
        self.0.core.listeners.watch(run)
    }

    /// Reads a few rows of this node's state as it is now, on a thread that may block. Those who read for the same
    /// `purpose` under one name wait for each other, and hold up nobody else.
    pub async fn read<T>(
        &self,
        caller: &Caller,
        purpose: &str,
        read: impl FnOnce(&View) -> Result<T, Fault>,
    ) -> Result<T, Error> {
        let _turn =
            self.0.core.admission.reads.turn(Holder::member(&caller.tenant, (&caller.principal, purpose))).await?;
        off_the_workers(|| self.read_here(caller, read))
    }

    /// Like [`Self::read`], for reads of many rows.
    pub async fn scan<T>(
        &self,
        caller: &Caller,
        purpose: &str,
        read: impl FnOnce(&View) -> Result<T, Fault>,
    ) -> Result<T, Error> {
        let _turn =
            self.0.core.admission.scans.turn(Holder::member(&caller.tenant, (&caller.principal, purpose))).await?;
        off_the_workers(|| self.read_here(caller, read))
    }

    /// Like [`Self::read`], for a request that follows a run, and so waits for its turn as long as that takes. A small run
    /// that has just changed is still in memory, and needs none.
    pub async fn follow<T>(
        &self,
        caller: &Caller,
        purpose: &str,
        run: RunId,
        read: impl FnOnce(&View) -> Result<T, Fault>,
    ) -> Result<T, Error> {
        let core = &self.0.core;
        if let Some(view) = core.view(caller).ok().filter(|view| run::is_at_hand(&view.rows, &caller.tenant, run)) {
            return Fault::caught(read(&view)).map_err(|error| internal(&error))?;
        }
        let _turn = core.admission.reads.take(Holder::member(&caller.tenant, (&caller.principal, purpose)), 1).await;
        off_the_workers(|| self.read_here(caller, read))
    }

    fn read_here<T>(&self, caller: &Caller, read: impl FnOnce(&View) -> Result<T, Fault>) -> Result<T, Error> {
        let result = self.0.core.view(caller).map_err(Fault::from).and_then(|view| read(&view));
        Fault::caught(result).map_err(|error| internal(&error))?
    }

    /// A dry run: returns the reply that `action` would get, and writes nothing.
    pub async fn rehearse(&self, caller: &Arc<Caller>, action: Action) -> Result<Reply, Error> {
        self.sync().await?;

        self.scan(caller, "rehearse", move |view| machine::rehearse(view, action)).await
    }

    /// A backup of the whole state as it is now. It blocks, and so do reads from the returned stream.
    pub fn backup(&self) -> io::Result<impl io::Read + Send + use<>> {
        backup::write(&self.0.core.replica, self.group().directory(), self.secret())
    }

    /// Resolves if the node cannot go on, with the cause.
    pub async fn failed(&self) -> String {
        tokio::select! {
            cause = self.group().failed() => cause,
            () = self.0.router.ended() => "the router stopped".to_owned(),
            () = self.0.deployment_actors.ended() => "the supervisor of deployments stopped".to_owned(),
            cause = self.0.core.fatal.wait() => cause.clone(),
        }
    }

    pub async fn shutdown(&self) {
        self.0.proxy.flush_all().await;
        self.0.stopping.cancel();
        self.0.router.stop();
        self.0.deployment_actors.stop();
        self.group().shutdown().await;
        // One that is off the workers would otherwise come back to a runtime with no timers, and panic.
        self.0.tasks.close();
        let _ = tokio::time::timeout(STOPPING_LIMIT, self.0.tasks.wait()).await;
        // Not needed for safety, but it spares the next start a replay.
        let db = self.0.core.replica.store.db();
        let _ = tokio::task::spawn_blocking(move || db.sync()).await;
    }
}

fn internal(error: &io::Error) -> Error {
    tracing::error!("{error}");
    Error::new(Code::InternalError, "this node could not read its store; its log has the cause")
}
