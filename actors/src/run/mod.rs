//! The actors that make the calls of runs.

mod actor;
mod calls;
mod destination;
mod queues;
mod supervisor;

pub(crate) use self::{
    destination::{find_credential, find_destination},
    supervisor::RunActors,
};
