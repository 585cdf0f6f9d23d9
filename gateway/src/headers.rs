//! The names of the HTTP headers that several modules use, and the reading of those that have a form of their own.

use std::time::{Duration, SystemTime};

use hyper::{HeaderMap, header};
use pinion_actors::Amounts;
use pinion_schemas::{limits, pin::is_metric_value};

/// Holds a preview's revision, or an agent's.
pub(crate) const EXPECTED_REVISION: &str = "pinion-expected-revision";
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
/// Marks a copy of a run, whose answer nobody is given.
pub(crate) const SHADOW: &str = "pinion-shadow";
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

/// The wait that an answer asks for. A date is taken by the answer's own clock, which may differ from this one.
pub(crate) fn retry_after(headers: &HeaderMap) -> Option<Duration> {
    let text = |name| Some(headers.get(name)?.to_str().ok()?.trim());
    let (asked, date) = (text(header::RETRY_AFTER)?, |text| httpdate::parse_http_date(text).ok());
    let wait = match asked.parse::<f64>() {
        Ok(seconds) => Duration::try_from_secs_f64(seconds).ok()?,
        Err(_) => {
            date(asked)?.duration_since(text(header::DATE).and_then(date).unwrap_or_else(SystemTime::now)).ok()?
        }
    };
    Some(wait.min(Duration::from_millis(limits::WAIT_MS)))
}

/// The numbers that an agent reports with its answer, as `Pinion-Metrics: tokens=812, cost=0.004` and `Pinion-Cost-Usd`.
/// The answer is good whatever they hold, so what cannot be used is only noted.
pub(crate) fn amounts_in(headers: &HeaderMap) -> Amounts {
    let (mut amounts, number) = (Amounts::default(), |text: &str| text.trim().parse::<f64>().ok());
    let cost = headers.get("pinion-cost-usd").and_then(|cost| number(cost.to_str().ok()?));
    amounts.cost_usd = cost.filter(|cost| (0.0..1e9).contains(cost));
    let lists = headers.get_all("pinion-metrics").iter().map(|list| list.to_str().unwrap_or("?"));
    for item in lists.flat_map(|list| list.split([',', ';'])).filter(|item| !item.trim().is_empty()) {
        let read = item.split_once('=').and_then(|(name, value)| name.trim().parse().ok().zip(number(value)));
        match read.filter(|(_, value)| is_metric_value(*value) && amounts.len() < limits::METRICS) {
            Some((name, value)) => amounts.set(name, value),
            None => amounts.is_garbled = true,
        }
    }
    amounts
}
