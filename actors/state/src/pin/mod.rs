//! Bare pins: runs that a fleet executes itself, or that pass through the proxy. Each is one compact record.

mod apply;
mod census;
mod counts;
mod exchange;
mod expiry;
mod format_1;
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
use pinion_store::{Key, Rows, Space, decode};

pub(crate) use self::{
    apply::{Ending, add_pin, apply_batch, end_pin, store_pin},
    census::{Endings, Starts, forget_errors},
    counts::RunCounts,
    expiry::{drop_pins, expire_pins, pins_to_drop},
    format_1::RunKeys,
    heartbeat::take_heartbeats,
    record::{Erasure, Pin, Source},
    run_keys::{find_by_run_key, run_key_hash},
    units::{Entrant, count_aside, count_end, count_in_rollout},
};
pub use self::{
    exchange::{Exchange, Trouble},
    expiry::PinsToDrop,
    format_1::forget_run_keys_of_format_1,
    placed::not_proxied,
};
use crate::{
    deployment::Agent,
    rows::{block::Blocks, tables},
};

/// All that can have pins, since an agent's row is never deleted.
pub(crate) fn tenants_with_agents(rows: &Rows) -> io::Result<BTreeSet<Tenant>> {
    let agents = rows
        .under(&Key::everything_in(Space::Catalog))
        .filter_ok(|(key, _)| tables::letter_of(key) == Some(tables::AGENT));
    agents.map(|row| Ok(decode::<Agent>(&row?.1)?.key.tenant)).collect()
}

/// The pins of all these tenants from serial `from` on, in start order. Errors sort first, so none is missed.
pub(crate) fn pins_from(
    tenants: &BTreeSet<Tenant>,
    from: u64,
    blocks_of: impl Fn(&Tenant) -> Blocks,
) -> impl Iterator<Item = io::Result<(&Tenant, u64, Pin)>> {
    let of_tenant = |tenant| {
        let blocks = blocks_of(tenant).map(move |block| {
            let block = block?;
            let pins = block.pins()?.into_iter().filter(|(serial, _)| *serial >= from);
            pins.map(|(serial, bytes)| Ok((tenant, serial, decode(bytes)?))).collect::<io::Result<Vec<_>>>()
        });
        blocks.flatten_ok()
    };
    let serial = |found: &io::Result<(_, u64, Pin)>| found.as_ref().ok().map(|(_, serial, _)| *serial);
    tenants.iter().map(of_tenant).kmerge_by(move |one, other| serial(one) < serial(other))
}
