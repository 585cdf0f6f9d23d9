//! The actors that order each agent's changes and judge its rollouts.

mod actor;
mod counting;
mod judge;
mod pausing;
mod verdict;
mod watch;

pub(crate) use self::actor::DeploymentActors;
