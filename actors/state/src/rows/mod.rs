//! How rows are keyed and encoded, and the few that belong to no feature.

pub mod block;
mod digest;
mod meta;
mod sealed;
pub mod serials;
pub mod tables;

pub(crate) use self::{
    digest::{canonical, digest, sha256},
    meta::is_default,
};
pub use self::{
    meta::{Burst, Constants, Digest, Lifetimes, Meta},
    sealed::Sealed,
};
