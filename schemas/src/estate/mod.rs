//! A tenant's reusable estate: bundles of it (OpenWOP RFC 0098), and files that say what it should be.

mod bundle;
mod chain;
mod desired;
mod order;
mod part;
mod prompt;
mod schedule;
#[doc(hidden)]
pub mod secrets;

pub use self::{bundle::*, desired::*, schedule::*};
#[doc(hidden)]
pub use self::{
    part::{Connection, Entry, Part, Roster, VENDOR_KEY},
    prompt::{PromptRef, Template},
};
