//! Finds credentials written out in a JSON document. It reports only their paths, never their values.

use serde_json::{Map, Value};

/// A field holds a secret if its name ends in one of these, ignoring case and punctuation.
const SECRET_SUFFIXES: [&str; 14] = [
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
/// More names that hold a secret, but only as parameters of a URL's query.
const SECRET_QUERY_NAMES: [&str; 8] = ["key", "sig", "signature", "auth", "code", "pass", "pwd", "jwt"];
const HARMLESS_HEADERS: [&str; 5] = ["accept", "acceptlanguage", "acceptencoding", "contenttype", "useragent"];
/// The keys under which a wrapper object, such as a workflow's input or a schema's property, keeps the actual value.
const VALUE_KEYS: [&str; 4] = ["value", "default", "defaultValue", "const"];

fn normalised(name: &str) -> String {
    name.chars().filter(char::is_ascii_alphanumeric).map(|c| c.to_ascii_lowercase()).collect()
}

fn has_secret_suffix(name: &str) -> bool {
    let name = normalised(name);
    SECRET_SUFFIXES.iter().any(|end| name.ends_with(end))
}

/// Neither empty, nor masked, nor a placeholder.
fn is_literal(text: &str) -> bool {
    let text = text.trim();
    let is_enclosed = |(open, close): (&str, &str)| {
        text.strip_prefix(open).is_some_and(|rest| rest.find(close).is_some_and(|at| at + close.len() == rest.len()))
    };
    !text.is_empty() && ![("[REDACTED", "]"), ("{{", "}}")].into_iter().any(is_enclosed)
}

fn is_url(text: &str) -> bool {
    text.starts_with("https://") || text.starts_with("http://")
}

fn url_leaks(after_scheme: &str) -> bool {
    let url = after_scheme.split(|c: char| c.is_whitespace() || "\"'<>`".contains(c)).next().unwrap_or_default();
    let has_user = url.split(['/', '?', '#']).next().is_some_and(|authority| authority.contains('@'));
    let query = url.split_once(['?', '#']).map_or(String::new(), |(_, query)| query.replace([';', '#'], "&"));
    let mut pairs = url::form_urlencoded::parse(query.as_bytes());
    let is_key = |name: &str| {
        name.rsplit(['-', '_']).next().is_some_and(|last| SECRET_QUERY_NAMES.contains(&normalised(last).as_str()))
    };
    has_user || pairs.any(|(name, value)| is_literal(&value) && (has_secret_suffix(&name) || is_key(&name)))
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

/// What the enclosing keys say about a value.
#[derive(Clone, Copy, PartialEq)]
enum Context {
    Anything,
    SecretName,
    Headers,
    Endpoints,
    /// Inside an input or output mapping, where keys and values are both names of variables, not secrets.
    Mapping,
}

/// The path, below `place`, of the first literal credential in `value`.
pub fn find(place: &str, value: &Value) -> Option<String> {
    search(value, Context::Anything).map(|path| format!("{place}{path}"))
}

fn search(value: &Value, context: Context) -> Option<String> {
    match value {
        Value::String(text) => {
            let is_header = context == Context::Headers
                && text.split_once(':').is_some_and(|(name, _)| !HARMLESS_HEADERS.contains(&normalised(name).as_str()));
            (is_header || (context == Context::SecretName && is_literal(text)) || text_leaks(text)).then(String::new)
        }
        Value::Number(_) => (context == Context::SecretName).then(String::new),
        Value::Array(items) => {
            items.iter().enumerate().find_map(|(index, item)| Some(format!("[{index}]{}", search(item, context)?)))
        }
        Value::Object(fields) => search_fields(fields, context),
        _ => None,
    }
}

fn search_fields(fields: &Map<String, Value>, context: Context) -> Option<String> {
    let is_secret_name = |name: &str| {
        has_secret_suffix(name)
            || (context == Context::Headers && !HARMLESS_HEADERS.contains(&normalised(name).as_str()))
    };
    // As in {"name": "Authorization", "value": …}.
    let label = ["name", "key"].iter().find_map(|key| fields.get(*key)?.as_str());
    let is_marked = fields.get("sensitive") == Some(&Value::Bool(true))
        || fields.get("source").is_some_and(|source| source == "secret");
    let wraps_secret = context == Context::SecretName || is_marked || label.is_some_and(is_secret_name);
    fields.iter().find_map(|(key, value)| {
        if text_leaks(key) {
            return Some(String::new());
        }
        let inside = match key.as_str() {
            _ if context == Context::Mapping || key.ends_with("Mapping") || key.ends_with("Mappings") => {
                Context::Mapping
            }
            key if VALUE_KEYS.contains(&key) && wraps_secret => Context::SecretName,
            key if normalised(key).ends_with("headers") => Context::Headers,
            "value" if context == Context::Headers && fields.contains_key("type") => Context::Headers,
            "type" | "variableName" if context == Context::Headers => Context::Anything,
            // Where to get one, as in an OAuth provider's endpoints. The URL is still searched for a key.
            "token"
                if fields.keys().any(|other| other.starts_with("authoriz")) && value.as_str().is_some_and(is_url) =>
            {
                Context::Anything
            }
            "token" | "authorization" if context == Context::Endpoints && value.as_str().is_some_and(is_url) => {
                Context::Anything
            }
            key if normalised(key).ends_with("endpoints") => Context::Endpoints,
            // A count, such as maxToken, is no secret; a password may be all digits.
            key if value.is_number() && !normalised(key).contains("pass") => Context::Anything,
            key if has_secret_suffix(key) || (label.is_none() && is_secret_name(key)) => Context::SecretName,
            _ => Context::Anything,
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
