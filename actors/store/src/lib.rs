//! Bytes on disk: keyspaces on top of fjall, segments, atomic batches, snapshots and exports. It knows nothing of agents.
//!
//! A write is not synced when it is committed. After a crash, the Raft log brings back what was lost.
//!
//! Begin with [`Store`], and then [`Transaction`] and [`Snapshot`] in `rows.rs`. `segments` holds what expires in the order
//! in which it came. `damage` checks fjall's files before it is given them.
//!
//! Internal to the `pinion` binary; programs use `pinion-client`.

mod cache;
mod damage;
mod db;
mod export;
mod format_1;
mod generations;
mod key;
mod overlay;
mod priority;
mod rows;
mod segments;
mod tuning;

pub use cache::Cache;
pub use db::{Db, Rewrite, note_logged_error, scrub};
pub use export::{Export, Import};
pub use fjall::Slice;
pub use format_1::{Place, RenewableIndex};
pub use generations::{Staged, Store};
pub use key::{Hash, Key, Space, number};
pub use overlay::{Row, RowIter, merged};
pub use priority::lower_thread_priority;
pub use rows::{Rows, Snapshot, Transaction, Written, decode, encode, encode_after, encode_compact};
pub use segments::{NO_SEGMENTS, Segment, filter_bytes};
