//! Runs that Pinion executes.
//!
//! The engine is a pure function from a run and a stimulus to events. Each step stores its stimulus
//! beside its events, so a fork is the same engine fed the same stimuli, with no effect carried out.

mod actor;
mod calls;
mod drive;
mod engine;
pub(crate) mod events;
mod fork;
mod list;
mod management;
mod record;
pub(crate) mod spans;
mod start;
mod steer;
mod stored;
mod view;

pub(crate) use self::{
    actor::Runners,
    events::Logged,
    management::{APPROVAL_NODE, Management},
    record::{Binding, Plan, Run, Source},
    stored::{Stored, unknown_run},
};
pub use self::{
    record::Origin,
    start::{Start, Subject},
    steer::Command,
    view::{Events, Outcome},
};
