//! Bare pins: runs that a fleet executes itself, or that pass through the proxy. Each is one compact record.

mod apply;
mod census;
mod counts;
mod exchange;
mod heartbeat;
mod placed;
mod record;
mod run_keys;
#[cfg(test)]
mod tests;
mod units;

use std::{collections::BTreeSet, io};

use itertools::Itertools;
use pinion_schemas::Tenant;
use pinion_store::{Snapshot, decode};

pub(crate) use self::{
    apply::{Ending, add_pin, apply_batch, end_pin, expire_pins, store_pin},
    census::{Endings, Starts, forget_errors},
    counts::RunCounts,
    heartbeat::take_heartbeats,
    record::{Erasure, Pin, Source},
    run_keys::{RunKeys, run_key_hash},
    units::{Entrant, count_aside, count_end, count_in_rollout},
};
pub use self::{
    exchange::{Exchange, Trouble},
    placed::not_proxied,
};
use crate::rows::{block, tables};

/// The pins of all these tenants from serial `from` on, in start order. Errors sort first, so none is missed.
pub(crate) fn pins_from<'a>(
    rows: &Snapshot,
    tenants: &'a BTreeSet<Tenant>,
    from: u64,
) -> impl Iterator<Item = io::Result<(&'a Tenant, u64, Pin)>> {
    let of_tenant = |tenant| {
        let blocks = block::between(rows, &tables::runs(tenant), from, u64::MAX).map(move |block| {
            let block = block?;
            let pins = block.pins()?.into_iter().filter(|(serial, _)| *serial >= from);
            pins.map(|(serial, bytes)| Ok((tenant, serial, decode(bytes)?))).collect::<io::Result<Vec<_>>>()
        });
        blocks.flatten_ok()
    };
    let serial = |found: &io::Result<(_, u64, Pin)>| found.as_ref().ok().map(|(_, serial, _)| *serial);
    tenants.iter().map(of_tenant).kmerge_by(move |one, other| serial(one) < serial(other))
}
