//! Paths below a base URL.

use percent_encoding::percent_decode;

/// A server behind others may decode a path several times. One that takes more than this is refused.
const DECODINGS: usize = 8;

/// Whether any server could read the path as leaving its base: `..` in some encoding, or bytes that are not text.
pub fn climbs(path: &str) -> bool {
    if !path.contains(['.', '%']) && path.is_ascii() {
        return false;
    }
    let mut bytes = path.as_bytes().to_vec();
    for _ in 0..DECODINGS {
        let decoded: Vec<u8> = percent_decode(&bytes).collect();
        if decoded == bytes {
            // Overlong UTF-8 fails here.
            return str::from_utf8(&bytes).map_or(true, has_parent_part);
        }
        bytes = decoded;
    }
    true
}

fn has_parent_part(path: &str) -> bool {
    let lower = path.to_ascii_lowercase();
    // Some servers read `%u002e` as a dot, and some fold look-alike characters into ASCII.
    let has_wide_escape =
        lower.split("%u").skip(1).any(|rest| rest.bytes().take_while(u8::is_ascii_hexdigit).count() >= 4);
    let folded = lower.replace(['．', '․', '﹒', '。'], ".").replace('‥', "..");
    let is_parent = |part: &str| {
        let name = part.split([';', '?', '#', '\0']).next().unwrap_or_default();
        let mut visible = name.chars().filter(|c| !c.is_whitespace() && !c.is_control());
        visible.clone().count() >= 2 && visible.all(|c| c == '.')
    };
    has_wide_escape || folded.split(['/', '\\', '／', '＼', '∕', '﹨']).any(is_parent)
}

pub fn split_query(target: &str) -> (&str, Option<&str>) {
    target.split_once('?').map_or((target, None), |(path, query)| (path, Some(query)))
}

/// `base` with a path and a query added. The base's own query stays, and comes first.
pub fn join(base: &str, path: &str, query: Option<&str>) -> String {
    let (base, own_query) = split_query(base.split('#').next().unwrap_or_default());
    let mut url = [if path.is_empty() { base } else { base.trim_end_matches('/') }, path].concat();
    for (separator, query) in ['?', '&'].into_iter().zip(own_query.into_iter().chain(query)) {
        url.push(separator);
        url.push_str(query);
    }
    url
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_parent_is_found_in_any_encoding() {
        let climbing = [
            "/..",
            "/a/../../b",
            "/%2e%2E/b",
            "/.%2e/b",
            "/..%2fb",
            "/%252e%252e/b",
            "/a/..%5cb",
            "/a\\..\\b",
            "/..;x/b",
            "/%c0%ae%c0%ae/b",
            "/%u002e%u002e/b",
            "/%ef%bc%8e%ef%bc%8e/b",
            "/..%00/b",
            "/.%09./b",
            "/..%20/b",
            "/..%3fb",
            "/%25%32%65%25%32%65/b",
        ];
        climbing.iter().for_each(|path| assert!(climbs(path), "{path}"));
        let staying =
            ["", "/", "/a.b/c..d", "/./a", "/.well-known/x", "/models/org%2Fname", "/caf%C3%A9", "/100%25", "/..a"];
        staying.iter().for_each(|path| assert!(!climbs(path), "{path}"));
    }

    #[test]
    fn a_base_keeps_its_own_query() {
        assert_eq!(join("http://h/v1/", "/a", None), "http://h/v1/a");
        assert_eq!(join("http://h/mcp/", "", Some("b=2")), "http://h/mcp/?b=2");
        assert_eq!(join("http://h/v1?a=1#x", "/c", Some("b=2")), "http://h/v1/c?a=1&b=2");
    }
}
