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
    ChangeError, Committed, Status, Unavailable,
    log::{APPEND_BYTES, RECORD_BYTES},
    membership::Change,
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
    },
    /// An application's request, for the leader.
    Delegate(Bytes),
    ReadIndex,
    Change(Change),
    /// The same, for a node that need not be the leader to pass on.
    Relay(Change),
    Status,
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
    Changed(Result<(), ChangeError>),
    Status(Status),
    Unavailable(Unavailable),
}

impl Response {
    /// Why this is not the answer that was expected.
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
