//! Bare pins: runs that a fleet executes itself. Each is one compact record.

mod apply;
mod index;
mod record;
#[cfg(test)]
mod tests;

pub(crate) use self::{
    index::{Changes, VersionIndex, Waiting},
    record::Pin,
};
