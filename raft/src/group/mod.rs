//! One node's part in a Raft group.

mod forward;
mod join;
mod lanes;
mod members;
mod propose;
mod reads;
mod succession;
mod watch;

use std::{
    collections::BTreeMap,
    fs, io,
    path::PathBuf,
    sync::{Arc, OnceLock, atomic::AtomicBool},
    time::Duration,
};

use bytes::Bytes;
use futures_util::future::BoxFuture;
use openraft::{SnapshotPolicy, async_runtime::WatchReceiver};
use tokio::{net::TcpListener, sync::watch::Receiver};
use tokio_util::sync::CancellationToken;

use self::{forward::Links, members::MemberLinks, propose::Proposals, reads::Reads, watch::View};
pub use self::{forward::Priority, lanes::Lane, members::Surveyed};
use crate::{
    Committed, DataDirectory, Machine, Member, NodeId, Unavailable,
    compaction::{self, Transfers},
    directory::Phase,
    log::Log,
    machine::{Adapter, Raft},
    membership::Coordinator,
    metrics::Instruments,
    peer::{Credentials, IncomingFiles, Network, Server},
    types::{Metrics, blocking},
};

const HEARTBEAT_MS: u64 = 100;
/// The range of the election timeout. openraft also uses the maximum as the leader's lease, and a follower waits for
/// that lease to expire before its election timeout starts.
const ELECTION_MS: (u64, u64) = (350, 600);
/// How long a request waits for a leader and a quorum. It covers two failed elections.
const PATIENCE: Duration = Duration::from_secs(4);

pub struct GroupConfig {
    pub member: Member,
    pub secret: String,
    pub peers: Option<PeerConfig>,
    /// How much log is written between snapshots.
    pub snapshot_bytes: u64,
    pub limits: Limits,
}

/// Past any of these, a request is refused.
#[derive(Debug, Clone, Copy)]
pub struct Limits {
    pub members: usize,
    pub waiting_commands: usize,
    pub waiting_reads: usize,
}

pub struct PeerConfig {
    pub listener: TcpListener,
    /// Members to ask for admission, until this node is a voter.
    pub join: Vec<String>,
}

/// What the group asks of the application.
pub trait Delegate: Send + Sync + 'static {
    /// Handles a request that any node made with [`Group::submit`]. It runs on the leader.
    fn lead(&self, request: Bytes) -> BoxFuture<'_, Result<Committed, Unavailable>>;

    /// The time to log with a command, in milliseconds.
    fn now(&self) -> u64;

    /// What this node tells other members in a [`Group::survey`].
    fn report(&self) -> Bytes;
}

/// One node's handle to the Raft group. Clones share the node.
#[derive(Clone)]
pub struct Group(Arc<Inner>);

struct Inner {
    raft: Raft,
    log: Log,
    transfers: Transfers,
    directory: Arc<DataDirectory>,
    credentials: Arc<Credentials>,
    instruments: Instruments,
    delegate: OnceLock<Box<dyn Delegate>>,
    view: Receiver<View>,
    applied: Receiver<u64>,
    links: Links,
    member_links: MemberLinks,
    /// Set if one of the group's own tasks has panicked.
    broken: CancellationToken,
    reads: Reads,
    proposals: Proposals,
    coordinator: Coordinator,
    has_stepped_aside: AtomicBool,
    stopping: CancellationToken,
}

impl Group {
    /// Recovers the log and takes part in the group. A directory that has no cluster yet joins one
    /// if it is given members to ask, and otherwise founds one.
    ///
    /// `open` makes the machine. It may block, and runs once the directory has its identity.
    pub async fn start<T: Send + 'static>(
        directory: Arc<DataDirectory>,
        open: impl FnOnce() -> io::Result<(Box<dyn Machine>, T)> + Send + 'static,
        config: GroupConfig,
    ) -> io::Result<(Self, T)> {
        let GroupConfig { member, secret, peers, snapshot_bytes, limits } = config;
        let credentials = Arc::new(Credentials::new(&secret, Arc::clone(&directory))?);
        let (listener, join) = peers.map(|peers| (Some(peers.listener), peers.join)).unwrap_or_default();
        if directory.cluster_id().is_none() && join.is_empty() {
            directory.found_cluster()?;
        } else if directory.cluster_id().is_none() {
            directory.begin_joining(join::discover(&credentials, &join).await?)?;
        }

        let instruments = Instruments::new();
        let (path, for_log) = (directory.path().join("log"), instruments.clone());
        let (log, (machine, opened)) =
            tokio::try_join!(blocking(move || Log::open(&path, snapshot_bytes / 8, for_log)), blocking(open))?;
        crate::sync_directory(directory.path())?;
        let (stager, adapter) = (machine.stager(), Adapter::new(machine)?);
        let applied = adapter.watch_applied();
        log.check_follows_on(*applied.borrow(), || store_folder(&directory))?;
        let (id, transfers) = (directory.node_id(), Transfers::default());
        let network = Network { credentials: Arc::clone(&credentials), transfers: transfers.clone() };
        let raft = Raft::new(id, raft_config()?, network, log.clone(), adapter).await.map_err(io::Error::other)?;
        found_or_check(&raft, &directory, &member).await?;

        let (publish_view, view) = tokio::sync::watch::channel(View::default());
        let (reads, waiting_reads) = Reads::new(limits.waiting_reads);

        let group = Self(Arc::new(Inner {
            raft: raft.clone(),
            log: log.clone(),
            transfers: transfers.clone(),
            directory,
            credentials,
            instruments,
            delegate: OnceLock::new(),
            view,
            applied,
            links: Links::default(),
            member_links: MemberLinks::default(),
            broken: CancellationToken::new(),
            reads,
            proposals: Proposals::new(limits.waiting_commands),
            coordinator: Coordinator::new(raft.clone(), PATIENCE, limits.members),
            has_stepped_aside: AtomicBool::new(false),
            stopping: CancellationToken::new(),
        }));
        group.spawn(watch::run(group.clone(), log.clone(), publish_view));
        group.spawn(reads::run(group.clone(), waiting_reads));
        group.spawn(propose::run(group.clone()));
        group.spawn(compaction::run(raft, log, transfers, snapshot_bytes));
        group.spawn(join::announce(group.clone(), member, join));
        if let Some(listener) = listener {
            let (hung_up, hang_ups) = tokio::sync::watch::channel(None);
            group.spawn(succession::run(group.clone(), hang_ups));
            let server = Server {
                hung_up,
                stager,
                raft: group.0.raft.clone(),
                directory: Arc::clone(&group.0.directory),
                incoming_files: Arc::new(IncomingFiles::new(group.0.directory.path())),
                credentials: Arc::clone(&group.0.credentials),
                instruments: group.0.instruments.clone(),
                leader_requests: Box::new(group.clone()),
            };
            group.spawn(server.serve(listener));
        }
        Ok((group, opened))
    }

    /// Deletes every log file that holds an entry which this node has now.
    pub async fn drop_log(&self) -> io::Result<()> {
        compaction::drop_log(&self.0.raft, &self.0.log, &self.0.transfers).await
    }

    /// Until this is called, requests for the leader wait as if there were none.
    pub fn set_delegate(&self, delegate: impl Delegate) {
        let _ = self.0.delegate.set(Box::new(delegate));
    }

    pub fn directory(&self) -> &DataDirectory {
        &self.0.directory
    }

    /// Returns once this node has applied every write that was acknowledged before the call.
    pub async fn read_barrier(&self) -> Result<(), Unavailable> {
        self.catch_up(self.0.reads.leaders_index().await?).await
    }

    /// Waits until this node has applied as much as the leader had.
    pub async fn catch_up(&self, applied: u64) -> Result<(), Unavailable> {
        let mut progress = self.0.applied.clone();
        match tokio::time::timeout(PATIENCE, progress.wait_for(|&own| own >= applied)).await {
            Ok(Ok(_)) => Ok(()),
            _ => Err(Unavailable::Behind),
        }
    }

    /// Whether this node is the leader, as far as it knows.
    pub fn leads(&self) -> bool {
        self.raft().is_leader()
    }

    /// Waits until this node leads with a live quorum, and returns the term.
    pub async fn elected(&self) -> u64 {
        self.view_where(|view| view.leading).await.term
    }

    /// Waits until this node no longer leads in `term`.
    pub async fn deposed(&self, term: u64) {
        self.view_where(|view| !view.leading || view.term != term).await;
    }

    /// Waits until Raft stops on an error, such as a failed disk, and returns the cause.
    pub async fn failed(&self) -> String {
        tokio::select! {
            view = self.view_where(|view| view.failure.is_some()) => view.failure.unwrap_or_default(),
            () = self.0.broken.cancelled() => "one of Raft's tasks panicked".to_owned(),
        }
    }

    pub async fn shutdown(&self) {
        self.0.stopping.cancel();
        let _ = self.0.raft.shutdown().await;
    }

    async fn view_where(&self, holds: impl FnMut(&View) -> bool) -> View {
        let found = self.0.view.clone().wait_for(holds).await.map(|view| view.clone());
        match found {
            Ok(view) => view,
            Err(_) => std::future::pending().await,
        }
    }

    /// The group cannot work without any of its tasks, so a panic in one stops the node.
    fn spawn<T: Send + 'static>(&self, task: impl Future<Output = T> + Send + 'static) {
        let (task, broken) =
            (tokio::spawn(self.0.stopping.clone().run_until_cancelled_owned(task)), self.0.broken.clone());
        tokio::spawn(async move {
            if task.await.is_err_and(|error| error.is_panic()) {
                broken.cancel();
            }
        });
    }

    fn id(&self) -> NodeId {
        *self.0.raft.node_id()
    }

    fn raft(&self) -> &Raft {
        &self.0.raft
    }

    pub(crate) fn metrics(&self) -> Metrics {
        self.0.raft.metrics().borrow_watched().clone()
    }
}

/// Initialises the group if this node is its founder. Otherwise checks that the node is fit to start: a member must
/// still have its log, and a node with peers must have a peer address.
async fn found_or_check(raft: &Raft, directory: &DataDirectory, member: &Member) -> io::Result<()> {
    let shown = directory.path().display();
    let members = raft.with_raft_state(|state| state.membership_state.effective().nodes().count());
    match (directory.phase(), members.await.map_err(io::Error::other)?) {
        (Phase::Founding, count) => {
            if count == 0 {
                let alone = BTreeMap::from([(directory.node_id(), member.clone())]);
                raft.initialize(alone).await.map_err(io::Error::other)?;
            }
            directory.become_member()
        }
        (Phase::Member, 0) => Err(io::Error::other(format!(
            "the log in {shown} is missing; empty the directory, then use --join or `pinion restore`"
        ))),
        (Phase::Joining, _) | (_, 2..) if member.peer_address.is_none() => {
            Err(io::Error::other(format!("the node in {shown} belongs to a cluster; start it with --peer-listen")))
        }
        _ => Ok(()),
    }
}

/// The folder of the state machine's files, for a message that has to name it.
fn store_folder(directory: &DataDirectory) -> PathBuf {
    let entries = fs::read_dir(directory.path()).into_iter().flatten().flatten();
    let mut stores = entries.filter(|entry| entry.file_name().to_string_lossy().starts_with("store-"));
    stores.next().map_or_else(|| directory.path().to_owned(), |entry| entry.path())
}

fn raft_config() -> io::Result<Arc<openraft::Config>> {
    let config = openraft::Config {
        cluster_name: "pinion".to_owned(),
        heartbeat_interval: HEARTBEAT_MS,
        election_timeout_min: ELECTION_MS.0,
        election_timeout_max: ELECTION_MS.1,
        enable_pre_vote: Some(true),
        // A restarted leader may have lost its commit index, which is not synced. Winning a new election recovers it.
        enable_leader_restore: Some(false),
        // A leader that can send but not receive must stop its heartbeats, or the followers never elect another.
        quorum_loss_probe_interval: Some(3 * ELECTION_MS.1),
        backoff: "50ms 100ms ...200ms".to_owned(),
        // The `compaction` module decides when to snapshot and purge, so openraft's own policy is switched off.
        snapshot_policy: SnapshotPolicy::Never,
        max_in_snapshot_log_to_keep: u64::MAX / 2,
        ..Default::default()
    };
    config.validate().map(Arc::new).map_err(io::Error::other)
}
