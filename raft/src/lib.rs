//! openraft made ready to use: a synced log, snapshots, an encrypted peer transport and membership. Commands are opaque
//! bytes; this crate must know nothing of agents or of Pinion's other crates.
//!
//! Begin with [`Group`], one node's handle to the cluster, and [`Machine`], the state machine that the application
//! provides. `group` wires together the modules below it: `log`, `machine`, `peer`, `membership` and `compaction`.
//!
//! Internal to the `pinion` binary; programs use `pinion-client`.

mod answer;
mod compaction;
mod directory;
mod group;
mod log;
mod log_end;
mod machine;
mod membership;
mod metrics;
mod peer;
#[cfg(feature = "storage-suite")]
mod suite;
mod types;

pub use answer::{Committed, Unavailable};
pub use directory::{DataDirectory, FIRST_FORMAT, FORMAT, sync_directory, write_atomically};
pub use group::{Delegate, Group, GroupConfig, Lane, Limits, PeerConfig, Priority, Surveyed};
pub use machine::{Entry, Exporter, Machine, Position, Stager};
pub use membership::{MemberStatus, MembershipError, Status};
pub use peer::{Report, SNAPSHOT_FILES};
#[cfg(feature = "storage-suite")]
pub use suite::check_storage;
pub use types::{Export, ExportFile, Member, NodeId, Switch};
