//! Agents, their versions and their channels.

mod actor;
mod agent;
mod apply;
mod census;
mod rules;
#[cfg(test)]
mod tests;
mod transition;

pub use self::transition::Stride;
pub(crate) use self::{
    actor::Doors,
    agent::{Agent, Lane, SEEDER, leading},
    apply::publish_target,
    census::Census,
    transition::Grounds,
};
