//! The types that openraft is configured with, and the encoding of everything that is stored or sent.

use std::{fmt, io, ops::Range, str::FromStr, sync::Arc, time::Duration};

use bytes::Bytes;
use serde::{Deserialize, Serialize, de::DeserializeOwned};

openraft::declare_raft_types!(
    pub(crate) Types: D = Proposal, R = Reply, NodeId = NodeId, Node = Member
);

pub(crate) type LogId = openraft::type_config::alias::LogIdOf<Types>;
pub(crate) type Vote = openraft::type_config::alias::VoteOf<Types>;
pub(crate) type Membership = openraft::type_config::alias::StoredMembershipOf<Types>;
pub(crate) type SnapshotMeta = openraft::type_config::alias::SnapshotMetaOf<Types>;
pub(crate) type Snapshot = openraft::type_config::alias::SnapshotOf<Types, SnapshotData>;
pub(crate) type Metrics = openraft::RaftMetrics<Types>;

/// Puts a staged state in the place of the present one, durably and quickly.
pub type Switch = Box<dyn FnOnce() -> io::Result<()> + Send>;

/// A copy of the whole state at one moment.
pub struct Export {
    /// The receiver's [`Stager`](crate::Stager) finds them in its folder [`SNAPSHOT_FILES`](crate::SNAPSHOT_FILES). There
    /// must be none until every member has format 2.
    pub files: Vec<ExportFile>,
    pub rest: Box<dyn io::Read + Send>,
}

/// A file that never changes, so that a transfer which breaks can go on where it stopped.
pub struct ExportFile {
    /// Letters, digits and dots. It must never stand for other bytes, on any node.
    pub name: String,
    pub bytes: u64,
    pub read: Arc<dyn Fn(Range<u64>) -> io::Result<Vec<u8>> + Send + Sync>,
}

pub(crate) enum SnapshotData {
    Export(Export),
    /// openraft answers no peer while it installs a snapshot, so one that has arrived is staged before openraft is given it.
    Staged(Switch),
}

/// Random for each data directory, so that a wiped node can never pass for its old self.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq, Hash, PartialOrd, Ord, Serialize, Deserialize)]
pub struct NodeId(u64);

impl NodeId {
    pub(crate) fn random() -> Self {
        Self(rand::random::<u64>() >> 16)
    }
}

impl From<u64> for NodeId {
    fn from(id: u64) -> Self {
        Self(id)
    }
}

impl fmt::Display for NodeId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{:012x}", self.0)
    }
}

impl FromStr for NodeId {
    type Err = std::num::ParseIntError;
    fn from_str(text: &str) -> Result<Self, Self::Err> {
        u64::from_str_radix(text, 16).map(Self)
    }
}

/// How to reach a node.
#[derive(Debug, Clone, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Member {
    /// Absent on a node that takes no peers.
    pub peer_address: Option<String>,
    pub url: String,
}

/// A command, with the leader's clock at the time that it was proposed.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Proposal {
    pub at: u64,
    pub command: Bytes,
    /// Set on the one entry that takes the cluster to a newer format.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub raises_format_to: Option<u32>,
}

/// What applying an entry gave. It never leaves the node.
#[derive(Debug, Default, Serialize, Deserialize)]
pub(crate) struct Reply {
    pub bytes: Bytes,
    pub took: Duration,
}

impl fmt::Display for Proposal {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} bytes", self.command.len())
    }
}

pub(crate) fn encode(value: &impl Serialize) -> io::Result<Vec<u8>> {
    rmp_serde::to_vec_named(value).map_err(io::Error::other)
}

pub(crate) fn decode<T: DeserializeOwned>(bytes: &[u8]) -> io::Result<T> {
    rmp_serde::from_slice(bytes).map_err(|error| io::Error::new(io::ErrorKind::InvalidData, error))
}

/// Runs disk work off the async threads.
pub(crate) async fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> io::Result<T> + Send + 'static,
) -> io::Result<T> {
    tokio::task::spawn_blocking(work).await.map_err(io::Error::other)?
}
