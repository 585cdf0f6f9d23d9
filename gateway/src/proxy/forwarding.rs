//! Which calls and headers pass, in each direction.

use std::borrow::Cow;

use hyper::{
    HeaderMap, Method, StatusCode,
    header::{self, HeaderName, HeaderValue},
};
use memchr::memmem;
use percent_encoding::percent_decode_str;
use pinion_actors::KeyDigest;
use pinion_schemas::{Code, Error, agent::EndpointSpec, url_path};
use url::Url;

use super::inbound::{API_KEY_HEADER, Inbound, KEY_HEADER, PREFIX, key_in, split_path};
use crate::{
    headers::bearer_in,
    protocols::{CallKind, Path, allows},
};

const HOP_BY_HOP: [&str; 8] = [
    "connection",
    "keep-alive",
    "proxy-authenticate",
    "proxy-authorization",
    "proxy-connection",
    "te",
    "transfer-encoding",
    "upgrade",
];
const NOT_FORWARDED: [&str; 5] = ["host", "expect", "x-http-method", "x-http-method-override", "x-method-override"];
/// A shorter key could be found in a header by chance.
const DISTINCT_KEY_BYTES: usize = 16;

/// Refuses a call that the version does not let through.
pub(super) fn check_allowed(call: &Inbound, endpoint: &EndpointSpec) -> Result<(), Error> {
    let (api, head, query) = (&call.api, &call.head, call.head.uri.query().unwrap_or_default());
    let target = head.uri.path_and_query().map_or("", |target| target.as_str());
    if holds_key(call, &Cow::from(percent_decode_str(target))) {
        return Err(Error::invalid(
            "path",
            "it holds Pinion's key, which is never passed on; send that only in a header",
        ));
    } else if endpoint.allow.is_none() && endpoint.credential_ref.is_none() {
        return Ok(());
    }
    let path = Path::of(split_path(head).1);
    let is_own = endpoint.path.as_deref().is_some_and(|own| Path::of(url_path::split_query(own).0).0 == path.0);
    let (is_post, is_base) = (head.method == Method::POST, path.0.is_empty() || path.0 == ["mcp"] || path.0 == ["a2a"]);
    // A header or a field can make any call look like no run, and so get it past `set`.
    let is_as_it_seems = api.kind == CallKind::Run || (endpoint.set.is_none() && endpoint.system_prompt.is_none());
    let is_allowed = match &endpoint.allow {
        _ if url::form_urlencoded::parse(query.as_bytes()).any(|(name, _)| name == "_method") => false,
        _ if is_post && !api.is_known_by_path && !is_as_it_seems => false,
        Some(allowed) => allows(allowed, &head.method, &path),
        None if is_own && is_post => true,
        None if api.is_unknown() || api.kind == CallKind::Other => false,
        None if api.is_known_by_path => true,
        None => is_base && (is_post || (is_as_it_seems && matches!(head.method, Method::GET | Method::DELETE))),
    };
    let message = "this version does not let that call through; publish one that lists its method and path under allow";
    if is_allowed { Ok(()) } else { Err(Error::new(Code::Forbidden, message)) }
}

fn holds_key(call: &Inbound, text: &[u8]) -> bool {
    key_in(&call.head.headers).is_some_and(|key| match key.len() {
        ..DISTINCT_KEY_BYTES => bearer_in(text).unwrap_or(text) == key,
        length => text.len() >= length && memmem::find(text, key).is_some(),
    })
}

/// The headers that are meant for the far end, other than Pinion's own.
fn end_to_end(headers: &HeaderMap) -> impl Iterator<Item = (&HeaderName, &HeaderValue)> {
    let listed = headers.get_all(header::CONNECTION).iter().filter_map(|names| names.to_str().ok());
    let listed: Vec<_> = listed.flat_map(|names| names.split(',')).map(str::trim).collect();
    headers.iter().filter(move |(name, _)| {
        let name = name.as_str();
        !(name.starts_with("pinion-")
            || HOP_BY_HOP.contains(&name)
            || listed.iter().any(|each| each.eq_ignore_ascii_case(name)))
    })
}

pub(super) fn request_headers(call: &Inbound, has_credential: bool) -> HeaderMap {
    let given = &call.head.headers;
    let passes_own_key = given.contains_key(KEY_HEADER) && !has_credential;
    let is_a_key = |value: &[u8]| call.app.node.holder(&KeyDigest::of(bearer_in(value).unwrap_or(value))).is_some();
    let mut headers = HeaderMap::with_capacity(given.len() + 4);
    for (name, value) in end_to_end(given) {
        let is_for_a_key = name == header::AUTHORIZATION || name == API_KEY_HEADER;
        let is_kept_back = NOT_FORWARDED.contains(&name.as_str())
            || (is_for_a_key && (!passes_own_key || is_a_key(value.as_bytes())))
            || holds_key(call, value.as_bytes());
        if !is_kept_back {
            headers.append(name, value.clone());
        }
    }
    headers
}

/// Leaves only the compressions that the proxy can read.
pub(super) fn limit_encodings(headers: &mut HeaderMap) {
    let Some(asked) = headers.get(header::ACCEPT_ENCODING).and_then(|asked| asked.to_str().ok()) else { return };
    let is_readable = |coding: &&str| {
        let name = coding.split(';').next().unwrap_or_default().trim();
        ["gzip", "deflate", "identity"].iter().any(|known| name.eq_ignore_ascii_case(known))
    };
    if !asked.split(',').all(|coding| is_readable(&coding)) {
        let left = asked.split(',').filter(is_readable).collect::<Vec<_>>().join(",");
        let left = HeaderValue::from_str(left.trim()).ok().filter(|left| !left.is_empty());
        headers.insert(header::ACCEPT_ENCODING, left.unwrap_or(HeaderValue::from_static("identity")));
    }
}

pub(super) fn answer_headers(call: &Inbound, base: &Url, status: StatusCode, given: &HeaderMap) -> HeaderMap {
    let mut headers = HeaderMap::with_capacity(given.len() + 4);
    for (name, value) in end_to_end(given) {
        let is_location = name == header::LOCATION || name == header::CONTENT_LOCATION;
        let in_agent = is_location.then(|| place_in_agent(call, base, value.to_str().ok()?)).flatten();
        match in_agent.map(|place| through_proxy(call, base, &place)) {
            Some(Some(through_proxy)) => headers.append(name, through_proxy),
            // A client that followed it would hand Pinion's key to the agent.
            Some(None) if status.is_redirection() => false,
            _ => headers.append(name, value.clone()),
        };
    }
    headers
}

/// The scheme does not count, since a server behind a TLS terminator often names the wrong one.
fn place_in_agent(call: &Inbound, base: &Url, location: &str) -> Option<Url> {
    let place = Url::parse(&url_path::join(base.as_str(), split_path(&call.head).1, None)).ok()?.join(location).ok()?;
    (place.host() == base.host() && place.port() == base.port()).then_some(place)
}

/// Always a whole URL, since some SDKs add a bare path to their base URL and others to its host.
fn through_proxy(call: &Inbound, base: &Url, place: &Url) -> Option<HeaderValue> {
    let rest = place.path().strip_prefix(base.path().trim_end_matches('/'));
    let rest = rest.filter(|rest| rest.is_empty() || rest.starts_with('/'))?;
    let (own, reference) = (call.app.config.host.url_for(&call.head), split_path(&call.head).0);
    format!("{own}{PREFIX}{reference}{rest}{}", &place[url::Position::AfterPath..]).parse().ok()
}
