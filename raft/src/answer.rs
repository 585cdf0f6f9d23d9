//! What a request to the leader comes back with. Both types are sent between peers.

use bytes::Bytes;
use serde::{Deserialize, Serialize};

/// The answer to a command that a quorum has stored and the leader has applied.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Committed {
    /// The entry's index plus one. Pass it to [`Group::catch_up`](crate::Group::catch_up) to read your own write.
    pub applied: u64,
    pub reply: Bytes,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, thiserror::Error)]
pub enum Unavailable {
    #[error("no leader with a quorum can be reached, and nothing was changed")]
    NoLeader,
    #[error(
        "the request was not confirmed in time, since the leader is busy or was lost; it may or may not have taken effect"
    )]
    Unconfirmed,
    #[error("this node is still catching up with the leader")]
    Behind,
    #[error("{0}")]
    Failed(String),
}
