//! Decides which version of an agent a new run gets, and judges whether a canary is worse than the primary. This crate
//! must know nothing of disks, the network or Raft: it reaches the log only through the [`Log`] trait.
//!
//! A *pin* ties a run to a version. To follow one, begin with [`Router`], which batches requests, looks up each agent's
//! [`Routes`] in the [`RoutingTable`], makes the [`Draw`] and proposes a [`Batch`]. For rollouts, begin with [`judge`].
//!
//! Internal to the `pinion` binary; programs use `pinion-client`.

mod actor;
mod batch;
mod draw;
mod errands;
pub mod judge;
mod order;
mod routes;
mod table;

pub use actor::{Log, Router};
pub use batch::{Batch, Drawn, Group, PinResult};
pub use draw::{Draw, Salt};
pub use errands::{Asides, Errands, Grading, Trial};
pub use order::{PinOrder, Placed, Placing, Purpose, SessionId, session_channel};
pub use routes::{CanarySide, Choice, Routes, Side, Split};
pub use table::{RoutingTable, unknown_agent};
