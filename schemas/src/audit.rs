//! The audit log: a hash chain with signed checkpoints.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{KeyId, Principal, Tenant, Timestamp, spelled::spelled};

spelled! {
    #[schemars(rename = "AuditOutcome")]
    pub enum Outcome {
        Allowed = "allowed",
        /// The caller was not permitted to do this.
        Denied = "denied",
        /// The request was refused for what it asked, such as a change that the policy does not allow.
        Refused = "refused",
    }
}

/// Its hash is the SHA-256 of its canonical JSON (RFC 8785). It holds no prompt, manifest or secret.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
#[schemars(rename = "AuditEntry")]
pub struct Entry {
    /// From 1, in each tenant.
    pub seq: u64,
    pub at: Timestamp,
    pub tenant: Tenant,
    pub principal: Principal,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub key_id: Option<KeyId>,
    pub action: String,
    pub resource: String,
    pub outcome: Outcome,
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub details: BTreeMap<String, String>,
    pub prev_hash: Option<String>,
}

/// Covers the entries after the checkpoint before it, up to `atSequence`.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Checkpoint {
    pub checkpoint: String,
    pub at_sequence: u64,
    pub merkle_root: String,
    pub signature: String,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Anomaly {
    pub at_seq: u64,
    pub expected_prev_hash: String,
    pub actual_prev_hash: String,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Verification {
    pub from_seq: u64,
    pub to_seq: u64,
    pub chain_valid: bool,
    pub checkpoints_valid: bool,
    pub checkpoints: Vec<Checkpoint>,
    pub anomalies: Vec<Anomaly>,
}

/// The first line of an export. Entries follow, one on each line, and each checkpoint follows the last entry that it
/// covers.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
pub struct ExportHeader {
    pub pinion_audit_export: u32,
    pub tenant: Tenant,
    pub entries: u64,
    /// Base64 of SPKI DER, as in discovery.
    pub public_key: String,
}

#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[serde(default)]
pub struct AuditFilter {
    pub principal: Option<Principal>,
    /// The start of the action.
    pub action: Option<String>,
    /// A part of the resource.
    pub resource: Option<String>,
    pub outcome: Option<Outcome>,
    pub limit: Option<usize>,
    pub cursor: Option<u64>,
}

/// Narrows an [`AuditFilter`] by time. Both ends are included.
#[derive(Debug, Clone, Copy, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Period {
    pub since: Option<Timestamp>,
    pub until: Option<Timestamp>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct AuditPage {
    /// Newest first. A page can be short and still have a cursor.
    pub entries: Vec<Entry>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next_cursor: Option<u64>,
}
