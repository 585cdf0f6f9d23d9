//! How nodes talk: MessagePack frames over TLS, between holders of the cluster secret.

mod download;
mod handshake;
mod link;
mod network;
mod protocol;
mod server;

pub(crate) use download::IncomingFiles;
pub(crate) use handshake::{Credentials, Refusal};
pub(crate) use link::{CallError, Link};
pub(crate) use network::Network;
pub(crate) use protocol::{Request, Response};
pub(crate) use server::{LeaderRequests, Server};

pub use self::{download::SNAPSHOT_FILES, protocol::Report};
