//! This host's identity among federated hosts, and the metadata with which hosts name their runs to each other.

use aws_lc_rs::digest::{SHA256, digest};
use data_encoding::HEXLOWER;
use hyper::{HeaderMap, http::request::Parts};
use pinion_schemas::{
    RunId, Tenant,
    federation::{HostRun, Negotiation, Transport},
    json,
};

/// This and the next three are the keys of Pinion's own entries in MCP's `_meta` and A2A's `metadata`.
pub(crate) const PARENT: &str = "pinion/parent";
pub(crate) const RUN: &str = "pinion/run";
pub(crate) const ROUTING_KEY: &str = "pinion/routingKey";
pub(crate) const IDEMPOTENCY_KEY: &str = "pinion/idempotencyKey";
#[derive(Clone)]
pub struct Host {
    pub id: Option<String>,
    /// The base URL, without a trailing slash.
    pub url: String,
    /// Whether the operator configured `url`. If not, it is just the address that the node listens on.
    pub is_url_given: bool,
    pub oidc_issuer: Option<String>,
}

impl Host {
    /// The configured id, or else one made from `origin`, a number that is fixed when the cluster is founded.
    pub(crate) fn id(&self, origin: u32) -> String {
        self.id.clone().unwrap_or_else(|| format!("pinion-{origin:08x}"))
    }

    /// This host's base URL: the one that the operator configured, or else the one by which this caller reached it.
    pub(crate) fn url_for(&self, head: &Parts) -> String {
        let asked = head
            .headers
            .get("host")
            .and_then(|text| text.to_str().ok()?.parse().ok())
            .or(head.uri.authority().cloned());
        match (asked.filter(|_| !self.is_url_given), self.url.split_once("://")) {
            (Some(authority), Some((scheme, _))) => format!("{scheme}://{authority}"),
            _ => self.url.clone(),
        }
    }

    /// The run that a request says it is acting for.
    pub(crate) fn parent_in(&self, headers: &HeaderMap, origin: u32) -> Option<HostRun> {
        HostRun::read(&json::parse_value(headers.get(crate::headers::PARENT)?.as_bytes()).ok()?, &self.id(origin))
    }

    /// Identifies one of this host's runs to another host.
    pub(crate) fn run_reference(&self, tenant: &Tenant, run: RunId, event_id: String, hops: u32) -> HostRun {
        HostRun {
            run_id: run.to_string(),
            event_id,
            host_id: self.id(run.origin()),
            well_known_url: Some(format!("{}/.well-known/openwop", self.url)),
            tenant: Some(tenant.clone()),
            hops,
        }
    }
}

/// The record of which protocol version was agreed with a peer. It holds only a hash of the peer's name.
pub(crate) fn negotiation(
    protocol: Transport,
    peer: &str,
    [preferred, requested, negotiated]: [&str; 3],
) -> Negotiation {
    Negotiation {
        protocol,
        peer: HEXLOWER.encode(digest(&SHA256, peer.as_bytes()).as_ref()),
        requested: requested.chars().take(32).collect(),
        negotiated: negotiated.chars().take(32).collect(),
        outcome: if negotiated == preferred { "accepted" } else { "downgraded" }.to_owned(),
    }
}
