//! Subscriptions to the events of runs.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{Error, RunId, Timestamp, checks::validate_url, limits, spelled::spelled};

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct RegisterWebhook {
    pub url: String,
    /// Event types, in the spelling of the major that the request uses.
    pub events: Vec<String>,
    /// Generated when absent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret: Option<String>,
    /// If any are given, only runs that have one of them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tags: Vec<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub signature_algorithms: Option<Vec<String>>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub tenant_id: Option<String>,
}

impl RegisterWebhook {
    pub fn validate(&self) -> Result<url::Url, Error> {
        let (most, longest) = limits::TAGS;
        if !(1..=most).contains(&self.events.len()) {
            return Err(Error::invalid("events", format!("name 1 to {most} event types, such as \"run.completed\"")));
        }
        if self.tags.len() > most || self.tags.iter().any(|tag| tag.chars().count() > longest) {
            return Err(Error::invalid("tags", format!("expected at most {most} tags of up to {longest} characters")));
        }
        if self.secret.as_ref().is_some_and(|secret| !(1..=limits::KEY_BYTES).contains(&secret.len())) {
            return Err(Error::invalid("secret", format!("expected 1 to {} bytes", limits::KEY_BYTES)));
        }
        if self.signature_algorithms.as_ref().is_some_and(|algorithms| algorithms != &["v1"]) {
            return Err(Error::invalid("signatureAlgorithms", "only [\"v1\"] is served"));
        }
        validate_url("url", &self.url)
    }
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Webhook {
    pub webhook_id: String,
    /// The same, under the name that the official SDKs read.
    pub subscription_id: String,
    pub url: String,
    pub event_types: Vec<String>,
    pub tags: Vec<String>,
    pub created_at: Timestamp,
    /// Shown once, on registering.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret: Option<String>,
}

#[derive(Clone, Serialize, Deserialize, JsonSchema)]
pub struct WebhookList {
    pub webhooks: Vec<Webhook>,
}

/// Names a delivery that was given up. It holds neither the body nor the secret.
#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct DeadLetter {
    pub delivery_id: String,
    pub webhook_id: String,
    pub run_id: RunId,
    pub event_id: String,
    pub event_type: String,
    pub attempts: u32,
    pub dead_lettered_at: Timestamp,
    pub expires_at: Timestamp,
    pub reason: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub last_status: Option<u16>,
}

#[derive(Debug, Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct DeadLetters {
    pub deliveries: Vec<DeadLetter>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub next_cursor: Option<String>,
}

spelled! {
    /// What a webhook is sent.
    #[derive(Default)]
    #[non_exhaustive]
    #[schemars(rename = "WebhookFormat")]
    pub enum Format {
        /// The event, as OpenWOP defines it.
        #[default]
        OpenWop = "openwop",
        /// One line of text, for an incoming webhook of Slack's.
        Slack = "slack",
    }
}

/// A webhook in any format.
#[derive(Clone, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[non_exhaustive]
pub struct WebhookSpec {
    pub url: String,
    pub events: Vec<String>,
    #[serde(default)]
    pub format: Format,
    /// Generated when absent.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub secret: Option<String>,
    /// If any are given, only runs that have one of them.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub tags: Vec<String>,
}

impl WebhookSpec {
    pub fn new(url: String, events: Vec<String>) -> Self {
        Self { url, events, format: Format::OpenWop, secret: None, tags: Vec::new() }
    }
}

/// What came of trying a webhook.
#[derive(Debug, Clone, Default, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct WebhookTrial {
    pub delivered: bool,
    /// With which the receiver refused it. Absent if it took it, or could not be reached.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub status: Option<u16>,
}
