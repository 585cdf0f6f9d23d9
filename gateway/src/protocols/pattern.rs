//! Matches a request against patterns such as `POST /threads/{}/runs`.

use std::borrow::Cow;

use hyper::Method;
use percent_encoding::percent_decode_str;
use pinion_schemas::agent::Allowed;

/// The parts of a path, decoded, without the empty ones that servers overlook.
pub(crate) struct Path<'a>(pub Vec<Cow<'a, str>>);

impl<'a> Path<'a> {
    pub fn of(raw: &'a str) -> Self {
        let parts = raw.split('/').map(|part| percent_decode_str(part).decode_utf8_lossy());
        Self(parts.filter(|part| !part.is_empty() && part != ".").collect())
    }
}

/// If the request matches, returns the text of each `{}`. `*` is any method or part, and `**` any rest.
pub(super) fn capture<'p>(pattern: &str, method: &Method, parts: &'p [Cow<'_, str>]) -> Option<Vec<&'p str>> {
    let (wanted, path) = pattern.split_once(' ')?;
    // TRACE would echo a credential.
    if wanted != method.as_str() && (wanted != "*" || matches!(*method, Method::TRACE | Method::CONNECT)) {
        return None;
    }
    let (mut parts, mut captured) = (parts.iter(), Vec::new());
    for wanted in path.split('/').filter(|part| !part.is_empty()) {
        if wanted == "**" {
            return Some(captured);
        }
        let part = parts.next()?;
        match wanted.strip_prefix("{}") {
            Some(suffix) => captured.push(part.strip_suffix(suffix)?),
            None if wanted == part => {}
            // A server may read an escaped slash as a real one.
            None if wanted == "*" && !part.contains(['/', '\\']) => {}
            None => return None,
        }
    }
    parts.next().is_none().then_some(captured)
}

pub(crate) fn allows(allowed: &[Allowed], method: &Method, path: &Path) -> bool {
    allowed.iter().any(|pattern| capture(pattern.as_str(), method, &path.0).is_some())
}
