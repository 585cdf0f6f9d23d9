//! What the application provides, and its adapter to openraft.

use std::{
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::{Stream, TryStreamExt};
use openraft::{
    EntryPayload, RaftSnapshotBuilder,
    storage::{EntryResponder, RaftStateMachine},
};
use parking_lot::Mutex;
use tokio::sync::watch;

use crate::{
    Member, NodeId,
    log::size_of_payload,
    types::{
        Export, LogId, Membership, Reply, Snapshot, SnapshotData, SnapshotMeta, Switch, Types, blocking, decode, encode,
    },
};

/// While a run of entries is applied, replies are collected and sent this often, since each send wakes another thread.
const REPLY_EVERY: Duration = Duration::from_millis(1);

/// How much of the log is in memory at once while a node catches up.
const APPLIED_BYTES: u64 = 4 << 20;

pub(crate) type Raft = openraft::Raft<Types, Adapter>;

/// Loads an export beside the present state. On any error, or if its result is dropped, nothing changes.
pub type Stager = Arc<dyn Fn(&mut dyn io::Read) -> io::Result<Switch> + Send + Sync>;

/// Makes everything applied so far durable, and returns a copy of that state or a later one, with its position.
pub type Exporter = Box<dyn FnOnce() -> io::Result<(Position, Export)> + Send>;

/// The last applied log id and the last membership, both encoded. The state machine stores them as opaque bytes.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Position {
    pub applied: Option<Vec<u8>>,
    pub membership: Option<Vec<u8>>,
}

/// One committed entry.
#[derive(Debug)]
pub struct Entry<'a> {
    /// The parts that are present replace the stored ones, atomically with the command's changes.
    pub position: Position,
    /// The leader's clock, in milliseconds since 1970, and the command. Absent on Raft's own entries.
    pub command: Option<(u64, &'a [u8])>,
}

/// A deterministic state machine that lives on disk. Its methods may block.
/// An error from any of them stops the node.
pub trait Machine: Send + 'static {
    fn position(&self) -> io::Result<Position>;

    /// Applies one entry, whole or not at all. It need not be durable yet.
    fn apply(&mut self, entry: Entry<'_>) -> io::Result<Bytes>;

    /// It is called, and its export is read, while later entries are applied.
    fn exporter(&self) -> Exporter;

    /// It is called while entries are applied. Its errors do not stop the node.
    fn stager(&self) -> Stager;

    /// Calls `switch`, and goes on from the new state.
    fn install(&mut self, switch: Switch) -> io::Result<()>;
}

impl Position {
    /// The position at which a state restored from a backup starts its new cluster, with `node` as the only voter. No
    /// log leads up to it, so every node that joins is sent a snapshot.
    pub fn founding(node: NodeId) -> io::Result<Self> {
        let id = LogId::new(openraft::impls::leader_id_adv::LeaderId { term: 0, node_id: node }, 1);
        let members = openraft::Membership::new(
            vec![[node].into()],
            std::collections::BTreeMap::from([(node, Member::default())]),
        );
        let membership = Membership::new(Some(id), members.map_err(io::Error::other)?);
        Ok(Self { applied: Some(encode(&id)?), membership: Some(encode(&membership)?) })
    }

    fn meta(&self) -> io::Result<SnapshotMeta> {
        Ok(SnapshotMeta {
            last_log_id: self.applied.as_deref().map(decode).transpose()?,
            last_membership: self.membership.as_deref().map(decode).transpose()?.unwrap_or_default(),
        })
    }
}

/// Makes a [`Machine`] into openraft's state machine. There is no separate snapshot file: taking a snapshot syncs the
/// machine's own files, and sending one streams an export of them.
#[derive(Clone)]
pub(crate) struct Adapter {
    machine: Arc<Mutex<Box<dyn Machine>>>,
    /// One past the index of the last applied entry.
    applied: watch::Sender<u64>,
}

impl Adapter {
    pub fn new(machine: Box<dyn Machine>) -> io::Result<Self> {
        let applied = watch::Sender::new(machine.position()?.meta()?.last_log_id.map_or(0, |id| id.index + 1));
        Ok(Self { machine: Arc::new(Mutex::new(machine)), applied })
    }

    pub fn watch_applied(&self) -> watch::Receiver<u64> {
        self.applied.subscribe()
    }

    async fn apply_some(&self, entries: Vec<EntryResponder<Types>>) -> io::Result<()> {
        let this = self.clone();
        blocking(move || {
            let (mut machine, mut entries) = (this.machine.lock(), entries.into_iter().peekable());
            let (mut replies, mut last_replied) = (Vec::new(), Instant::now());
            while let Some((entry, responder)) = entries.next() {
                let mut position = Position { applied: Some(encode(&entry.log_id)?), membership: None };
                let mut command = None;
                match &entry.payload {
                    EntryPayload::Blank => {}
                    EntryPayload::Normal(proposal) => command = Some((proposal.at, &proposal.command[..])),
                    EntryPayload::Membership(members) => {
                        position.membership = Some(encode(&Membership::new(Some(entry.log_id), members.clone()))?);
                    }
                }
                let began = Instant::now();
                let bytes = machine.apply(Entry { position, command })?;
                replies.extend(responder.map(|responder| (responder, Reply { bytes, took: began.elapsed() })));
                if entries.peek().is_none() || last_replied.elapsed() > REPLY_EVERY {
                    this.applied.send_replace(entry.log_id.index + 1);
                    replies.drain(..).for_each(|(responder, reply)| responder.send(reply));
                    last_replied = Instant::now();
                }
            }
            Ok(())
        })
        .await
    }

    async fn snapshot(&self) -> io::Result<Snapshot> {
        let machine = Arc::clone(&self.machine);
        blocking(move || {
            let exporter = machine.lock().exporter();
            // openraft may purge the log up to any snapshot that it is given, which is why the state must be durable.
            let (position, export) = exporter()?;
            Ok(Snapshot { meta: position.meta()?, snapshot: SnapshotData::Export(export) })
        })
        .await
    }
}

impl RaftStateMachine<Types> for Adapter {
    type SnapshotData = SnapshotData;
    type SnapshotBuilder = Self;

    async fn applied_state(&mut self) -> io::Result<(Option<LogId>, Membership)> {
        let meta = self.machine.lock().position()?.meta()?;
        Ok((meta.last_log_id, meta.last_membership))
    }

    async fn apply<S>(&mut self, mut entries: S) -> io::Result<()>
    where
        S: Stream<Item = io::Result<EntryResponder<Types>>> + Unpin + Send,
    {
        let (mut some, mut bytes) = (Vec::new(), 0);
        while let Some(next) = entries.try_next().await? {
            bytes += size_of_payload(&next.0.payload);
            some.push(next);
            if bytes >= APPLIED_BYTES {
                self.apply_some(std::mem::take(&mut some)).await?;
                bytes = 0;
            }
        }
        if some.is_empty() { Ok(()) } else { self.apply_some(some).await }
    }

    async fn get_snapshot_builder(&mut self) -> Self {
        self.clone()
    }

    async fn install_snapshot(&mut self, meta: &SnapshotMeta, snapshot: SnapshotData) -> io::Result<()> {
        let machine = Arc::clone(&self.machine);
        let install = move || {
            let mut machine = machine.lock();
            let switch = match snapshot {
                SnapshotData::Export(mut export) => machine.stager()(&mut export.rest)?,
                SnapshotData::Staged(switch) => switch,
            };
            machine.install(switch)
        };
        blocking(install).await?;
        self.applied.send_replace(meta.last_log_id.map_or(0, |id| id.index + 1));
        Ok(())
    }

    async fn get_current_snapshot(&mut self) -> io::Result<Option<Snapshot>> {
        Ok(Some(self.snapshot().await?).filter(|snapshot| snapshot.meta.last_log_id.is_some()))
    }
}

impl RaftSnapshotBuilder<Types> for Adapter {
    type SnapshotData = SnapshotData;

    async fn build_snapshot(&mut self) -> io::Result<Snapshot> {
        self.snapshot().await
    }
}
