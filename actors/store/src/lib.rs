//! Bytes on disk: keyspaces, atomic batches, snapshots and exports, on top of fjall. It knows nothing of agents.
//!
//! A write is not synced when it is committed. After a crash, the Raft log brings back what was lost.
//!
//! Begin with [`Store`], and then [`Transaction`] and [`Snapshot`] in `rows.rs`. The modules `throttle`, `pacing`,
//! `journals` and `deferred_deletes` only keep fjall's background work from delaying requests; no result depends on them.
//! `damage` checks the files before fjall is given them.
//!
//! Internal to the `pinion` binary; programs use `pinion-client`.

mod bloom_filter;
mod cache;
mod damage;
mod db;
mod deferred_deletes;
mod export;
mod generations;
mod hash_index;
mod journals;
mod key;
mod overlay;
mod pacing;
mod renewable_index;
mod rows;
mod throttle;
mod tuning;

pub use cache::Cache;
pub use db::{Db, scrub};
pub use export::{Export, Import};
pub use fjall::Slice;
pub use generations::{Staged, Store};
pub use hash_index::Place;
pub use key::{Hash, Key, Space, number};
pub use overlay::Row;
pub use pacing::lower_thread_priority;
pub use renewable_index::RenewableIndex;
pub use rows::{Rows, Snapshot, Transaction, decode, encode, encode_after, encode_compact};
