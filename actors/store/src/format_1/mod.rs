//! The index of run keys for pins from before segments, in the files that format 1 has for it.

mod bloom_filter;
mod hash_index;
mod renewable_index;

pub use self::{hash_index::Place, renewable_index::RenewableIndex};
