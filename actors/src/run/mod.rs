//! The actors that make the calls of runs.

mod actor;
mod asides;
mod calls;
mod destination;
mod queues;
mod supervisor;

pub use self::asides::Served;
pub(crate) use self::asides::{conclude, take_room};
pub(crate) use self::{
    destination::{find_credential, find_destination},
    supervisor::RunActors,
};
