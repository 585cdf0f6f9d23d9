//! Several nodes: replication, membership, backups, clocks and faults.

mod backup;
#[cfg(target_os = "linux")]
mod clock;
mod digests;
mod failover;
#[cfg(target_os = "linux")]
mod faults;
mod format;
mod membership;
mod snapshots;
