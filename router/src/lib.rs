//! Decides which version a new run gets, and judges a canary. No disk, no network.
//!
//! Internal to the `pinion` binary; programs use `pinion-client`.

mod actor;
mod batch;
mod draw;
pub mod judge;
mod routes;
mod table;

pub use actor::{Log, Router};
pub use batch::{Batch, Drawn, Group, Verdict};
pub use draw::{Draw, Salt};
pub use routes::{CanarySide, Choice, Routes, Side, Split};
pub use table::{RoutingTable, unknown_agent};
