//! Has large imports applied, one part at a time, so that other entries get their turn in between.

use std::io;

use pinion_schemas::Tenant;
use pinion_state::{machine::Command, portability};
use tokio::sync::Notify;

use super::insist;
use crate::{blocking::off_the_workers, core::Core, supervision::crash_point};

pub(super) async fn apply_parts(core: &Core, begun: &Notify) -> io::Result<()> {
    loop {
        let tenants = off_the_workers(|| importing(core))?;
        if tenants.is_empty() {
            begun.notified().await;
        }
        for tenant in tenants {
            insist(core, &Command::ImportPart(tenant)).await;
            crash_point("imports");
        }
    }
}

fn importing(core: &Core) -> io::Result<Vec<Tenant>> {
    let (rows, mut found) = (core.replica.store.snapshot(), Vec::new());
    for tenant in core.replica.keys.tenants() {
        found.extend(portability::is_importing(&rows, &tenant)?.then_some(tenant));
    }
    Ok(found)
}
