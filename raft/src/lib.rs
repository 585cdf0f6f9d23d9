//! openraft made ready to use: a synced log, snapshots, an encrypted peer transport and membership.
//! Commands are opaque bytes; this crate knows nothing of agents.
//!
//! Internal to the `pinion` binary; programs use `pinion-client`.

mod compaction;
mod directory;
mod group;
mod log;
mod machine;
mod membership;
mod metrics;
mod peer;
#[cfg(feature = "storage-suite")]
mod suite;
mod types;

pub use directory::{DataDirectory, FORMAT, sync_directory, write_atomically};
pub use group::{Committed, Delegate, Group, GroupConfig, Lane, PeerConfig, Unavailable};
pub use machine::{Entry, Machine, Position};
pub use membership::{ChangeError, MemberStatus, Status};
#[cfg(feature = "storage-suite")]
pub use suite::check_storage;
pub use types::{Member, NodeId};
