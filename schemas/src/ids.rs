//! Names that are checked once, where they enter.

use std::{cmp::Ordering, fmt, str::FromStr};

use serde::Serialize;
use smol_str::SmolStr;

use crate::{error::quoted, limits};

/// Implements `Deserialize` and `JsonSchema` for a type that is written as a string.
macro_rules! parsed_from_text {
    ($name:ident, $expected:expr) => {
        impl<'de> serde::Deserialize<'de> for $name {
            fn deserialize<D: serde::Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                struct Text;
                impl serde::de::Visitor<'_> for Text {
                    type Value = $name;
                    fn expecting(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                        f.write_str($expected)
                    }
                    fn visit_str<E: serde::de::Error>(self, text: &str) -> Result<$name, E> {
                        text.parse().map_err(E::custom)
                    }
                }
                input.deserialize_str(Text)
            }
        }

        impl schemars::JsonSchema for $name {
            fn schema_name() -> std::borrow::Cow<'static, str> {
                stringify!($name).into()
            }
            fn json_schema(_: &mut schemars::SchemaGenerator) -> schemars::Schema {
                schemars::json_schema!({ "type": "string", "description": $expected })
            }
        }
    };
}
pub(crate) use parsed_from_text;

macro_rules! checked_text {
    ($(#[$attribute:meta])* $name:ident, $expected:expr, $valid:expr) => {
        $(#[$attribute])*
        #[derive(Clone, PartialEq, Eq, Hash, Serialize)]
        pub struct $name(SmolStr);

        impl $name {
            pub fn as_str(&self) -> &str {
                &self.0
            }
        }

        impl FromStr for $name {
            type Err = String;
            fn from_str(text: &str) -> Result<Self, String> {
                let valid: fn(&str) -> bool = $valid;
                if valid(text) {
                    Ok(Self(text.into()))
                } else {
                    Err(format!("{} is not {}", quoted(text), $expected))
                }
            }
        }

        impl fmt::Display for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                f.pad(&self.0)
            }
        }

        impl fmt::Debug for $name {
            fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
                self.0.fmt(f)
            }
        }

        parsed_from_text!($name, $expected);
    };
}

fn is_word(text: &str, shortest: usize, also: &[u8]) -> bool {
    (shortest..=128).contains(&text.len())
        && text.bytes().all(|b| b.is_ascii_alphanumeric() || b"._-".contains(&b) || also.contains(&b))
        // A URL path would swallow `.` and `..`.
        && !matches!(text, "." | "..")
}

fn is_slug(text: &str, longest: usize, also: &[u8]) -> bool {
    text.len() <= longest
        && text.starts_with(|c: char| c.is_ascii_lowercase())
        && text.bytes().all(|b| b.is_ascii_lowercase() || b.is_ascii_digit() || also.contains(&b))
}

checked_text!(
    /// The unit of isolation. Nothing of one tenant is visible to another.
    #[derive(PartialOrd, Ord)]
    Tenant,
    "a tenant: 1 to 128 letters, digits, '.', '_' or '-'",
    |text| is_word(text, 1, b"")
);

checked_text!(
    /// Who acts, and the namespace of the agents that they own.
    #[derive(PartialOrd, Ord)]
    Principal,
    "a principal: 1 to 128 letters, digits, '.', '_' or '-', and no personal data",
    |text| is_word(text, 1, b"")
);

checked_text!(
    #[derive(PartialOrd, Ord)]
    AgentName,
    "an agent id: 3 to 128 letters, digits, '.', '_' or '-'",
    |text| is_word(text, 3, b"")
);

checked_text!(
    #[derive(PartialOrd, Ord)]
    Channel,
    "a channel: up to 64 lower-case letters, digits or '-', starting with a letter, such as \"stable\"",
    |text| is_slug(text, 64, b"-")
);

checked_text!(
    #[derive(PartialOrd, Ord)]
    MetricName,
    "a metric's name: 1 to 64 letters, digits, '.', '_' or '-'",
    |text| is_word(text, 1, b"") && text.len() <= 64
);

impl MetricName {
    pub const COST: Self = Self(SmolStr::new_static("cost"));
    pub const GRADE: Self = Self(SmolStr::new_static("grade"));
    pub const TOKENS: Self = Self(SmolStr::new_static("tokens"));
    #[doc(hidden)]
    pub const TOKEN_PARTS: [Self; 2] =
        [Self(SmolStr::new_static("inputTokens")), Self(SmolStr::new_static("outputTokens"))];
}

checked_text!(
    #[derive(PartialOrd, Ord)]
    WorkflowId,
    "a workflow id: up to 128 lower-case letters, digits, '_' or '-', starting with a letter",
    |text| is_slug(text, 128, b"_-")
);

checked_text!(
    /// Names an API key without revealing it.
    #[derive(PartialOrd, Ord)]
    KeyId,
    "a key id, as `pinion key list` shows it",
    |text| is_word(text, 1, b"")
);

checked_text!(
    /// Names a stored secret.
    #[derive(PartialOrd, Ord)]
    CredentialRef,
    "a credential's name: 1 to 128 letters, digits, '.', '_' or '-'",
    |text| is_word(text, 1, b"")
);
checked_text!(
    #[derive(PartialOrd, Ord)]
    RemoteName,
    "a remote's name: 1 to 64 letters, digits, '.', '_' or '-'",
    |text| text.len() <= 64 && is_word(text, 1, b"")
);
checked_text!(
    #[derive(PartialOrd, Ord)]
    ScheduleId,
    "a schedule's id: 1 to 128 letters, digits, '.', '_' or '-'",
    |text| is_word(text, 1, b"")
);
checked_text!(
    /// A run key or routing key: any text that the caller chooses.
    #[derive(PartialOrd, Ord)]
    UserKey,
    "a key: a string of 1 to 256 bytes",
    |text| (1..=limits::KEY_BYTES).contains(&text.len())
);

checked_text!(
    /// A semantic version, ordered by precedence.
    Version,
    "a version: a string of three numbers, such as \"1.10.0\" or \"2.0.0-rc.1\", of at most 64 characters",
    |text| text.len() <= 64 && semver::Version::parse(text).is_ok()
);

#[doc(hidden)]
impl Version {
    pub const FIRST: Self = Self(SmolStr::new_static("1.0.0"));

    pub fn next_minor(&self) -> Result<Self, String> {
        let parsed = semver::Version::parse(&self.0).map_err(|error| error.to_string())?;
        format!("{}.{}.0", parsed.major, u128::from(parsed.minor) + 1).parse()
    }
}

impl Ord for Version {
    fn cmp(&self, other: &Self) -> Ordering {
        let parsed = |version: &Self| semver::Version::parse(&version.0).ok();
        parsed(self).cmp(&parsed(other))
    }
}

impl PartialOrd for Version {
    fn partial_cmp(&self, other: &Self) -> Option<Ordering> {
        Some(self.cmp(other))
    }
}

impl Tenant {
    /// The first tenant, whose admins run the cluster.
    pub const DEFAULT: Self = Self(SmolStr::new_static("default"));
}

impl Principal {
    /// The owner of the agents that a whole tenant shares.
    pub const SYSTEM: Self = Self(SmolStr::new_static("system"));
    /// The holder of the first key.
    pub const ADMIN: Self = Self(SmolStr::new_static("admin"));

    pub(crate) const fn reserved(name: &'static str) -> Self {
        Self(SmolStr::new_static(name))
    }
}

impl Channel {
    pub const STABLE: Self = Self(SmolStr::new_static("stable"));
    /// Not a real channel: the highest active version.
    pub const LATEST: Self = Self(SmolStr::new_static("latest"));
}

impl KeyId {
    pub fn from_random(bits: u64) -> Self {
        Self(format!("key-{bits:016x}").into())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn versions_sort_by_precedence() {
        let sorted = ["1.2.0", "1.10.0-rc.2", "1.10.0-rc.10", "1.10.0", "10.0.0"];
        let mut versions: Vec<Version> = sorted.iter().rev().map(|v| v.parse().unwrap()).collect();
        versions.sort();
        assert_eq!(versions.iter().map(Version::as_str).collect::<Vec<_>>(), sorted);
    }

    #[test]
    fn a_refusal_quotes_little_and_escapes_it() {
        let message = format!("\u{1b}[2J{}", "é".repeat(500)).parse::<AgentName>().unwrap_err();
        assert!(message.starts_with("\"\\u{1b}[2J"), "{message}");
        assert!(message.chars().count() < 200, "{message}");
    }
}
