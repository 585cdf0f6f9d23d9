//! Agents, their versions and their channels.

mod actor;
mod agent;
mod apply;
mod census;
mod rules;
#[cfg(test)]
mod tests;

pub use self::apply::Stride;
pub(crate) use self::{
    actor::Doors,
    agent::Agent,
    apply::publish_target,
    census::{Census, open_runs},
};
