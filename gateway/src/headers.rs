//! The names of the HTTP headers that several modules use, and the reading of a bearer token.

use hyper::{HeaderMap, header};

/// Names the canary whose failure this answer of the primary's stands in for.
pub(crate) const FALLBACK_FROM: &str = "pinion-fallback-from";
pub(crate) const IDEMPOTENCY_KEY: &str = "idempotency-key";
/// Names the withdrawn version that this run took its session off.
pub(crate) const MOVED_FROM: &str = "pinion-moved-from";
pub(crate) const OPENWOP_VERSION: &str = "openwop-version";
/// Names, in JSON, the run on another host that is making this request.
pub(crate) const PARENT: &str = "pinion-parent";
/// Marks a response as the stored answer to an earlier request with the same idempotency key. An error carries the
/// mark as a detail of this name, which `response::error` turns into the header.
pub(crate) const REPLAYED: &str = "openwop-idempotent-replay";
pub(crate) const ROUTING_KEY: &str = "pinion-routing-key";
/// Names the run that records a deployment transition.
pub(crate) const TRANSITION_RUN: &str = "pinion-transition-run";

/// The API key or token in `Authorization: Bearer`.
pub(crate) fn bearer(headers: &HeaderMap) -> Option<&[u8]> {
    bearer_in(headers.get(header::AUTHORIZATION)?.as_bytes())
}

pub(crate) fn bearer_in(value: &[u8]) -> Option<&[u8]> {
    let (scheme, key) = value.split_at_checked(7)?;
    scheme.eq_ignore_ascii_case(b"bearer ").then(|| key.trim_ascii())
}
