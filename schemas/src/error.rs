use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

/// What kind of thing went wrong, for programs to branch on.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum Code {
    ValidationError,
    Unauthenticated,
    KeyRevoked,
    KeyExpired,
    Forbidden,
    EvalGateUnmet,
    NotFound,
    MethodNotAllowed,
    RequestTimeout,
    DeploymentStateConflict,
    VersionConflict,
    RunStateConflict,
    RunTerminal,
    RunAlreadyActive,
    InterruptNotFound,
    InterruptAlreadyResolved,
    InterruptCancelled,
    InterruptExpired,
    InterruptTokenInvalid,
    #[serde(rename = "INVALID_RESUME_VALUE")]
    InvalidResumeValue,
    UnsupportedStreamMode,
    ProtocolVersionUnsupported,
    ProtocolVersionMismatch,
    IdempotencyKeyInvalid,
    IdTenantMismatch,
    CapabilityNotProvided,
    WebhookUrlRejected,
    Conflict,
    IdempotencyKeyMismatch,
    InvalidFromSeq,
    PayloadTooLarge,
    RateLimited,
    ServiceUnavailable,
    InternalError,
    /// It needs a newer format than the cluster has.
    ClusterUpgradePending,
    /// The proxy got no answer from the agent.
    UpstreamUnavailable,
    UpstreamTimeout,
    /// A code from a newer server.
    #[serde(other)]
    Unknown,
}

/// A refusal or failure, in the shape of OpenWOP's error envelope.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
pub struct Error {
    #[serde(rename = "error")]
    pub code: Code,
    pub message: String,
    #[serde(default, skip_serializing_if = "Map::is_empty")]
    pub details: Map<String, Value>,
}

impl Error {
    pub fn new(code: Code, message: impl Into<String>) -> Self {
        Self { code, message: message.into(), details: Map::new() }
    }

    /// A request that is wrong at `field`.
    pub fn invalid(field: &str, problem: impl fmt::Display) -> Self {
        Self::new(Code::ValidationError, format!("{field}: {problem}")).with("field", field)
    }

    pub fn not_found(message: impl Into<String>) -> Self {
        Self::new(Code::NotFound, message)
    }

    pub fn unavailable(message: impl Into<String>) -> Self {
        Self::new(Code::ServiceUnavailable, message)
    }

    pub fn with(mut self, key: &str, value: impl Into<Value>) -> Self {
        self.details.insert(key.to_owned(), value.into());
        self
    }

    /// Puts `place` in front of the error's field path, for a part of a document that was validated on its own.
    #[doc(hidden)]
    pub fn within(self, place: &str) -> Self {
        let (path, message) = match self.details.get("field").and_then(Value::as_str) {
            Some(field) if self.message.starts_with(field) => {
                (format!("{place}.{field}"), format!("{place}.{}", self.message))
            }
            _ => (place.to_owned(), format!("{place}: {}", self.message)),
        };
        Self { message, ..self }.with("field", path)
    }

    /// Whether the same request may succeed later.
    pub fn is_transient(&self) -> bool {
        matches!(self.code, Code::RateLimited | Code::ServiceUnavailable)
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.message)
    }
}

impl std::error::Error for Error {}

/// Quotes a caller's text for an error message, shortened and with control characters escaped.
pub(crate) fn quoted(text: &str) -> String {
    const SHOWN: usize = 80;
    match text.char_indices().nth(SHOWN) {
        Some((end, _)) => format!("{:?}…", &text[..end]),
        None => format!("{text:?}"),
    }
}

/// The candidate that `typed` most likely stands for, if any is near.
#[doc(hidden)]
pub fn closest<T: std::fmt::Display>(typed: &str, candidates: impl IntoIterator<Item = T>) -> Option<T> {
    let nearness = |each: &T| strsim::jaro_winkler(&typed.to_lowercase(), &each.to_string().to_lowercase());
    let near = candidates.into_iter().map(|each| (nearness(&each), each)).filter(|(nearness, _)| *nearness > 0.8);
    near.max_by(|one, other| one.0.total_cmp(&other.0)).map(|(_, each)| each)
}
