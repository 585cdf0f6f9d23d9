//! Bare pins: runs that a fleet executes itself. Each is one compact row.

mod apply;
mod record;

pub(crate) use self::record::Pin;
