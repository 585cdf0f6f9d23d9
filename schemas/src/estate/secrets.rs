//! Finds literal credentials. It tells where one is, and never what it is.

use serde_json::{Map, Value};

/// Names that end so, whatever their case and punctuation.
const TELLING: [&str; 14] = [
    "apikey",
    "secret",
    "secretkey",
    "accesskey",
    "password",
    "passwd",
    "passphrase",
    "token",
    "privatekey",
    "bearer",
    "authorization",
    "cookie",
    "credential",
    "credentials",
];
/// In a URL's query, these as well.
const TELLING_IN_A_QUERY: [&str; 8] = ["key", "sig", "signature", "auth", "code", "pass", "pwd", "jwt"];
const HARMLESS_HEADERS: [&str; 5] = ["accept", "acceptlanguage", "acceptencoding", "contenttype", "useragent"];
/// Where a wrapper, such as a workflow's input or a schema's property, keeps the value itself.
const WRAPPED: [&str; 4] = ["value", "default", "defaultValue", "const"];

fn plain(name: &str) -> String {
    name.chars().filter(char::is_ascii_alphanumeric).map(|c| c.to_ascii_lowercase()).collect()
}

fn is_telling(name: &str) -> bool {
    let name = plain(name);
    TELLING.iter().any(|end| name.ends_with(end))
}

/// Neither empty, nor masked, nor a placeholder.
fn is_literal(text: &str) -> bool {
    let text = text.trim();
    let is_enclosed = |(open, close): (&str, &str)| {
        text.strip_prefix(open).is_some_and(|rest| rest.find(close).is_some_and(|at| at + close.len() == rest.len()))
    };
    !text.is_empty() && ![("[REDACTED", "]"), ("{{", "}}")].into_iter().any(is_enclosed)
}

fn url_leaks(after_scheme: &str) -> bool {
    let url = after_scheme.split(|c: char| c.is_whitespace() || "\"'<>`".contains(c)).next().unwrap_or_default();
    let has_user = url.split(['/', '?', '#']).next().is_some_and(|authority| authority.contains('@'));
    let query = url.split_once(['?', '#']).map_or(String::new(), |(_, query)| query.replace([';', '#'], "&"));
    let mut pairs = url::form_urlencoded::parse(query.as_bytes());
    let is_key = |name: &str| {
        name.rsplit(['-', '_']).next().is_some_and(|last| TELLING_IN_A_QUERY.contains(&plain(last).as_str()))
    };
    has_user || pairs.any(|(name, value)| is_literal(&value) && (is_telling(&name) || is_key(&name)))
}

fn text_leaks(text: &str) -> bool {
    let mut words = text.split_whitespace().map(|word| word.trim_matches(['"', '\''])).peekable();
    let looks_random =
        |word: &str| word.len() >= 12 && word.contains(|c: char| c.is_ascii_digit() || c == '=') && is_literal(word);
    while let Some(word) = words.next() {
        if matches!(word, "Bearer" | "Basic") && words.peek().is_some_and(|next| looks_random(next)) {
            return true;
        }
    }
    text.split("://").skip(1).any(url_leaks)
}

#[derive(Clone, Copy, PartialEq)]
enum Under {
    Anything,
    TellingName,
    Headers,
    /// From one variable's name to another's.
    Mapping,
}

/// The path, below `place`, of the first literal credential in `value`.
pub fn find(place: &str, value: &Value) -> Option<String> {
    search(value, Under::Anything).map(|path| format!("{place}{path}"))
}

fn search(value: &Value, under: Under) -> Option<String> {
    match value {
        Value::String(text) => {
            let is_header = under == Under::Headers
                && text.split_once(':').is_some_and(|(name, _)| !HARMLESS_HEADERS.contains(&plain(name).as_str()));
            (is_header || (under == Under::TellingName && is_literal(text)) || text_leaks(text)).then(String::new)
        }
        Value::Number(_) => (under == Under::TellingName).then(String::new),
        Value::Array(items) => {
            items.iter().enumerate().find_map(|(index, item)| Some(format!("[{index}]{}", search(item, under)?)))
        }
        Value::Object(fields) => search_fields(fields, under),
        _ => None,
    }
}

fn search_fields(fields: &Map<String, Value>, under: Under) -> Option<String> {
    let is_secret_name =
        |name: &str| is_telling(name) || (under == Under::Headers && !HARMLESS_HEADERS.contains(&plain(name).as_str()));
    // As in {"name": "Authorization", "value": …}.
    let label = ["name", "key"].iter().find_map(|key| fields.get(*key)?.as_str());
    let is_marked = fields.get("sensitive") == Some(&Value::Bool(true))
        || fields.get("source").is_some_and(|source| source == "secret");
    let wraps_secret = under == Under::TellingName || is_marked || label.is_some_and(is_secret_name);
    fields.iter().find_map(|(key, value)| {
        if text_leaks(key) {
            return Some(String::new());
        }
        let inside = match key.as_str() {
            _ if under == Under::Mapping || key.ends_with("Mapping") || key.ends_with("Mappings") => Under::Mapping,
            key if WRAPPED.contains(&key) && wraps_secret => Under::TellingName,
            key if plain(key).ends_with("headers") => Under::Headers,
            "value" if under == Under::Headers && fields.contains_key("type") => Under::Headers,
            "type" | "variableName" if under == Under::Headers => Under::Anything,
            // A count, such as maxToken, is no secret; a password may be all digits.
            key if value.is_number() && !plain(key).contains("pass") => Under::Anything,
            key if is_telling(key) || (label.is_none() && is_secret_name(key)) => Under::TellingName,
            _ => Under::Anything,
        };
        Some(format!(".{}{}", key.chars().take(64).collect::<String>(), search(value, inside)?))
    })
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_credential_is_found_wherever_people_put_one() {
        for (value, path) in [
            (json!({"a": [{"apiKey": "sk"}]}), ".a[0].apiKey"),
            (json!({"Client-Secret": "s"}), ".Client-Secret"),
            (json!({"githubToken": ["t"]}), ".githubToken[0]"),
            (json!({"password": 1234}), ".password"),
            (json!({"token": "[REDACTED:a] but also this]"}), ".token"),
            (json!({"apiKey": {"type": "static", "value": "sk"}}), ".apiKey.value"),
            (json!({"name": "x", "sensitive": true, "defaultValue": "s"}), ".defaultValue"),
            (json!({"url": "postgres://ann:pw@db/x"}), ".url"),
            (json!({"text": "see https://x.example/a?b=1&api%5Fkey=s now"}), ".text"),
            (json!({"url": "https://x.example/?X-Amz-Signature=s"}), ".url"),
            (json!({"https://t@x.example": 1}), ""),
            (json!({"headers": {"X-Custom": "s"}}), ".headers.X-Custom"),
            (json!({"headers": [{"name": "X-Custom", "value": "s"}]}), ".headers[0].value"),
            (json!({"headers": ["X-Custom: s"]}), ".headers[0]"),
            (json!({"note": "send Bearer abcdef0123456789"}), ".note"),
        ] {
            assert_eq!(find("", &value).as_deref(), Some(path), "{value}");
        }
    }

    #[test]
    fn names_and_placeholders_are_no_credentials() {
        for value in [
            json!({"credentialRef": "cred:abc", "token": "[REDACTED:7]", "secret": "", "apiKey": "{{key}}", "maxToken": 9}),
            json!({"properties": {"password": {"type": "string", "description": "the user's"}}}),
            json!({"url": "https://x.example/@ann?api-version=2024&keyword=k", "headers": {"Accept": "*/*"}}),
            json!({"inputMapping": {"token": "ours"}, "text": "Basic understanding of the Bearer scheme; mail ann@x.example"}),
        ] {
            assert_eq!(find("", &value), None, "{value}");
        }
    }
}
