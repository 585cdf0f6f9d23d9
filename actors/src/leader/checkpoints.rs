//! Signs checkpoints of the audit logs.

use std::{io, time::Duration};

use pinion_schemas::Tenant;
use pinion_state::{
    audit,
    audit::{CHECKPOINT_SECONDS, Signed},
    machine::Command,
};
use tokio::sync::Notify;

use super::insist;
use crate::{blocking::off_the_workers, core::Core, supervision::crash_point};

/// Signs checkpoints periodically, and at once when `full` reports that an audit log has enough unsigned entries to
/// fill one.
pub(super) async fn sign_when_due(core: &Core, full: &Notify) -> io::Result<()> {
    loop {
        // After a failure there is no second notice, so a full log is signed without one.
        if !off_the_workers(|| audit::has_full_log(&core.replica))? {
            let _ = tokio::time::timeout(Duration::from_secs(CHECKPOINT_SECONDS), full.notified()).await;
        }
        for tenant in core.replica.keys.tenants() {
            for signed in sign_missing(core, &tenant)? {
                crash_point("checkpoints");
                insist(core, &Command::Checkpoint(signed)).await;
            }
        }
    }
}

/// Signs the checkpoints that the tenant's audit log lacks.
pub(crate) fn sign_missing(core: &Core, tenant: &Tenant) -> io::Result<Vec<Signed>> {
    let rows = core.replica.store.snapshot();
    off_the_workers(|| {
        audit::missing_checkpoints(&rows, tenant, core.secret.fingerprint(), |root| core.secret.sign_audit(root))
    })
}
