//! Moving a tenant's agents, workflows and settings in and out: a [`Bundle`] for export and import (OpenWOP RFC 0098),
//! and the [`Desired`] state that `pinion apply` reads.

mod bundle;
mod chain;
mod desired;
mod order;
mod part;
mod prompt;
#[doc(hidden)]
pub mod secrets;

pub use self::{bundle::*, desired::*};
#[doc(hidden)]
pub use self::{
    part::{Connection, Entry, Part, Roster, VENDOR_KEY},
    prompt::{PromptRef, Template, fill_parameters},
};
