//! The messages between peers. Variants and fields are encoded by name, so renaming one breaks mixed-version clusters.

use std::io;

use bytes::Bytes;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest, TransferLeaderResponse,
    VoteRequest, VoteResponse,
};
use serde::{Deserialize, Serialize};
use tokio::net::TcpStream;
use tokio_util::codec::{Framed, LengthDelimitedCodec};

use crate::{
    Committed, MembershipError, Status, Unavailable,
    log::{APPEND_BYTES, RECORD_BYTES},
    membership::MembershipChange,
    types::{SnapshotMeta, Types, Vote, encode},
};

/// Any entry that the log accepts must fit, or a follower could never catch up.
pub(super) const FRAME_BYTES: usize = RECORD_BYTES + 2 * APPEND_BYTES as usize;

pub(super) type Connection = Framed<tokio_rustls::TlsStream<TcpStream>, LengthDelimitedCodec>;

#[derive(Serialize, Deserialize)]
pub(crate) enum Request {
    Append(AppendEntriesRequest<Types>),
    Vote(VoteRequest<Types>),
    PreVote(VoteRequest<Types>),
    TransferLeader(TransferLeaderRequest<Types>),
    /// The next piece of this connection's snapshot.
    SnapshotChunk {
        offset: u64,
        bytes: Bytes,
    },
    SnapshotEnd {
        vote: Vote,
        meta: SnapshotMeta,
        length: u64,
        /// The format of the sender's data directory.
        #[serde(default)]
        format: u32,
    },
    /// An application's request, for the leader.
    Delegate(Bytes),
    ReadIndex,
    Change(MembershipChange),
    /// A membership change for any member to forward to the leader, from a node that does not know who leads.
    Relay(MembershipChange),
    Status,
    /// For any member. From format 2 on.
    Report,
    /// The names of the files of the snapshot that follows. From format 2 on, as is the next.
    SnapshotFiles(Vec<String>),
    SnapshotFileChunk {
        name: String,
        offset: u64,
        bytes: Bytes,
    },
}

#[derive(Serialize, Deserialize)]
pub(crate) enum Response {
    Append(AppendEntriesResponse<Types>),
    Vote(VoteResponse<Types>),
    TransferLeader(TransferLeaderResponse<Types>),
    ChunkStored,
    Snapshot(SnapshotResponse<Types>),
    Committed(Committed),
    ReadIndex(u64),
    Changed(Result<(), MembershipError>),
    Status(Status),
    Unavailable(Unavailable),
    Report(Report),
    /// How many bytes of each of a snapshot's files the node has already.
    FilesHeld(Vec<u64>),
}

/// What a member says of itself.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Report {
    /// The newest format that it supports.
    pub supports: u32,
    /// From its [`Delegate`](crate::Delegate). Empty for a node that supports only the first format.
    pub details: Bytes,
}

impl Response {
    /// The error to report when this response is not of the kind that the caller expected.
    pub fn into_unavailable(self) -> Unavailable {
        match self {
            Self::Unavailable(why) => why,
            _ => Unavailable::Failed("a peer gave an answer of the wrong kind".to_owned()),
        }
    }
}

/// Many calls share a connection; the number pairs an answer with its request.
pub(super) fn frame(call: u64, message: &impl Serialize) -> io::Result<Bytes> {
    encode(&(call, message)).map(Bytes::from)
}
