//! Signed checkpoints. Apply has no secret, so a node signs and then logs the signature.

use std::{io, time::Duration};

use aws_lc_rs::signature::{Ed25519KeyPair, KeyPair};
use data_encoding::{BASE64, HEXLOWER};
use pinion_schemas::{Tenant, audit::Checkpoint};
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;

use super::{Head, sha256};
use crate::{
    ClusterSecret,
    machine::{Apply, Command},
    node::Core,
    store::{Key, Rows},
};

pub const CHECKPOINT_ENTRIES: u64 = 1_000;
pub const CHECKPOINT_SECONDS: u64 = 300;
/// What stands before an Ed25519 key in SPKI DER (RFC 8410).
pub(super) const SPKI_PREFIX: [u8; 12] = [0x30, 0x2a, 0x30, 0x05, 0x06, 0x03, 0x2b, 0x65, 0x70, 0x03, 0x21, 0x00];

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Signed {
    tenant: Tenant,
    after: u64,
    checkpoint: Checkpoint,
    secret_fingerprint: u64,
}

/// A parent is the hash of its children's hex text, and a node with no partner moves up as it is.
pub(super) fn merkle_root(mut level: Vec<String>) -> String {
    while level.len() > 1 {
        level = level
            .chunks(2)
            .map(|pair| if let [alone] = pair { alone.clone() } else { sha256(pair.concat()) })
            .collect();
    }
    level.pop().unwrap_or_default()
}

impl ClusterSecret {
    fn audit_key(&self) -> io::Result<Ed25519KeyPair> {
        Ed25519KeyPair::from_seed_unchecked(&self.derive("audit checkpoints")).map_err(io::Error::other)
    }

    /// Base64 of SPKI DER.
    pub fn audit_public_key(&self) -> io::Result<String> {
        Ok(BASE64.encode(&[&SPKI_PREFIX, self.audit_key()?.public_key().as_ref()].concat()))
    }

    pub(super) fn sign_checkpoint(&self, at_sequence: u64, leaves: Vec<String>) -> io::Result<Checkpoint> {
        let merkle_root = merkle_root(leaves);
        let signature = self.audit_key()?.sign(&HEXLOWER.decode(merkle_root.as_bytes()).map_err(io::Error::other)?);
        Ok(Checkpoint {
            checkpoint: format!("cp-{at_sequence}"),
            at_sequence,
            merkle_root,
            signature: BASE64.encode(signature.as_ref()),
        })
    }
}

impl Signed {
    /// The checkpoints that the tenant's log lacks, oldest first.
    pub fn missing(core: &Core, tenant: &Tenant) -> io::Result<Vec<Self>> {
        let rows = core.live.store.snapshot();
        let head = Head::read(&rows, tenant)?;
        let sign = |after: u64| {
            let last = head.seq.min(after + CHECKPOINT_ENTRIES);
            let entries = rows.range(&Key::audit(tenant), &(after + 1).to_be_bytes(), Some(&(last + 1).to_be_bytes()));
            let leaves = entries.map(|row| Ok(sha256(row?.1))).collect::<io::Result<_>>()?;
            let checkpoint = core.secret.sign_checkpoint(last, leaves)?;
            Ok(Self { tenant: tenant.clone(), after, checkpoint, secret_fingerprint: core.secret.fingerprint() })
        };
        (head.signed..head.seq).step_by(CHECKPOINT_ENTRIES as usize).map(sign).collect()
    }
}

/// The leader's loop. `full` rings when a log has a whole checkpoint's worth unsigned.
pub(crate) async fn sign_when_due(core: &Core, full: &Notify) -> io::Result<()> {
    loop {
        let _ = tokio::time::timeout(Duration::from_secs(CHECKPOINT_SECONDS), full.notified()).await;
        for tenant in core.live.keys.tenants() {
            for signed in Signed::missing(core, &tenant)? {
                let _ = core.propose(&Command::Checkpoint(signed)).await;
            }
        }
    }
}

impl Apply<'_> {
    /// One that another node's has overtaken is dropped.
    pub fn add_checkpoint(
        &mut self,
        Signed { tenant, after, checkpoint, secret_fingerprint }: Signed,
    ) -> io::Result<()> {
        let mut head = Head::read(&self.rows, &tenant)?;
        if head.signed != after {
            return Ok(());
        }
        (head.signed, self.meta.sealed_under) = (checkpoint.at_sequence, Some(secret_fingerprint));
        self.rows.write(Key::checkpoints(&tenant).number(head.signed), &checkpoint)?;
        self.rows.write(Key::audit_head(&tenant), &head)
    }
}
