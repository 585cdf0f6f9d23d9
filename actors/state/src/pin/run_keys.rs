//! Finds a pin by its run key.

use std::{hash::Hasher, io};

use pinion_schemas::{AgentId, RunId, Tenant, UserKey};
use pinion_store::{Hash, Rows, number};
use siphasher::sip128::{Hasher128, SipHasher24};

use super::record::Pin;
use crate::rows::{Meta, tables};

pub(crate) fn run_key_hash(meta: &Meta, tenant: &Tenant, agent: &AgentId, key: &UserKey) -> Hash {
    let (first, second) = meta.constants.hash_key;
    let mut hasher = SipHasher24::new_with_keys(first, second);
    let owner = agent.owner.as_ref().map_or("", |owner| owner.as_str());
    for part in [tenant.as_str(), owner, agent.name.as_str(), key.as_str()] {
        hasher.write(&(part.len() as u16).to_be_bytes());
        hasher.write(part.as_bytes());
    }
    hasher.finish128().as_bytes()
}

/// The hash of the pin's run key, even if that has been erased. A fork has none.
pub(super) fn hash_of_pin(meta: &Meta, tenant: &Tenant, pin: &Pin) -> Option<Hash> {
    let erased = || Some(pin.details.as_ref()?.erased.as_ref()?.run_key?.to_le_bytes());
    pin.run_key.as_ref().map(|key| run_key_hash(meta, tenant, &pin.agent, key)).or_else(erased)
}

/// The pin that holds a run key. Each of the three indexes may still name an earlier one that has expired.
pub(crate) fn find_by_run_key(
    rows: &Rows,
    meta: &Meta,
    tenant: &Tenant,
    hash: &Hash,
    from_format_1: impl Fn() -> io::Result<Option<u64>>,
) -> io::Result<Option<(RunId, Pin)>> {
    let outliving = || match meta.outliving_pins {
        0 => Ok(None),
        _ => Ok(rows.get(&tables::outliving_pin(tenant, hash))?.as_deref().map(number)),
    };
    let indexes: [&dyn Fn() -> io::Result<Option<u64>>; 3] = [&|| rows.find(hash), &outliving, &from_format_1];
    for index in indexes {
        if let Some(id) = index()?.map(|serial| meta.run_id(serial))
            && let Some(pin) = Pin::find(rows, tenant, id.serial())?
            && !pin.is_expired(id, meta.watermark)
        {
            return Ok(Some((id, pin)));
        }
    }
    Ok(None)
}
