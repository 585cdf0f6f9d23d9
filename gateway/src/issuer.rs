//! An OpenID Connect issuer's signing keys, fetched when they are needed and kept while it is down.

use std::{
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use jsonwebtoken::{DecodingKey, jwk::Jwk};
use parking_lot::Mutex;
use pinion_schemas::Error;
use serde_json::Value;
use url::Url;

use crate::network::Network;

pub(crate) const KEYS_FRESH: Duration = Duration::from_secs(600);
/// The least time between fetches, so that tokens with made-up key ids cannot flood the issuer.
const ASK_AT_MOST_EVERY: Duration = Duration::from_secs(5);
const FETCH_LIMIT: Duration = Duration::from_secs(5);
const DOCUMENT_BYTES: usize = 1 << 20;
/// A token with no `kid` is tried against each.
const MOST_KEYS: usize = 100;

pub(crate) fn is_safe(url: &str) -> bool {
    Url::parse(url).is_ok_and(|url| {
        let is_local = matches!(url.host_str(), Some("localhost" | "127.0.0.1" | "[::1]"));
        url.scheme() == "https" || (url.scheme() == "http" && is_local)
    })
}

pub(crate) struct SigningKey {
    pub id: Option<String>,
    pub key: DecodingKey,
}

pub(crate) struct Issuer {
    url: String,
    client: reqwest::Client,
    /// With when they were fetched.
    keys: Mutex<Option<(Arc<[SigningKey]>, Instant)>>,
    /// When the issuer was last asked, and whether it answered. It is held during a fetch.
    asked: tokio::sync::Mutex<Option<(Instant, bool)>>,
}

impl Issuer {
    pub fn new(url: String, network: &Network) -> io::Result<Self> {
        let client = network.client().pool_max_idle_per_host(0).build().map_err(io::Error::other)?;
        Ok(Self { url, client, keys: Mutex::default(), asked: Default::default() })
    }

    /// What `verify` gives for the first key that it takes. If it takes none, the keys may have been rotated.
    pub async fn with_keys<T>(&self, verify: impl Fn(&SigningKey) -> Option<T>) -> Result<Option<T>, Error> {
        let attempt = || {
            let (keys, fetched) = self.keys.lock().clone()?;
            Some((keys.iter().find_map(&verify)?, fetched))
        };
        let mut asked = match attempt() {
            Some((found, fetched)) => match self.asked.try_lock() {
                Ok(asked) if fetched.elapsed() > KEYS_FRESH => asked,
                // One request renews the keys, and an issuer that hangs holds up no other.
                _ => return Ok(Some(found)),
            },
            None => self.asked.lock().await,
        };
        if asked.is_none_or(|(at, _)| at.elapsed() > ASK_AT_MOST_EVERY) {
            let fetched = tokio::time::timeout(FETCH_LIMIT, self.fetch_keys()).await;
            let fetched = fetched.unwrap_or_else(|_| Err("it did not answer in time".to_owned()));
            *asked = Some((Instant::now(), fetched.is_ok()));
            match fetched {
                Ok(keys) => *self.keys.lock() = Some((keys, Instant::now())),
                Err(why) => tracing::warn!("cannot fetch the keys of {}: {why}", self.url),
            }
        }
        match (attempt(), *asked) {
            (None, Some((_, false))) => {
                Err(Error::unavailable("the sign-in service cannot be reached; try again, or use a key"))
            }
            (found, _) => Ok(found.map(|(found, _)| found)),
        }
    }

    async fn fetch_keys(&self) -> Result<Arc<[SigningKey]>, String> {
        let discovery =
            self.fetch(&format!("{}/.well-known/openid-configuration", self.url.trim_end_matches('/'))).await?;
        let keys = self.fetch(discovery["jwks_uri"].as_str().ok_or("its discovery document has no jwks_uri")?).await?;
        // Keys are parsed one by one, so that a key of an unknown type does not make the others unusable.
        let usable = |key: &Value| {
            let key: Jwk = serde_json::from_value(key.clone()).ok()?;
            Some(SigningKey { key: DecodingKey::from_jwk(&key).ok()?, id: key.common.key_id })
        };
        Ok(keys["keys"]
            .as_array()
            .ok_or("its jwks_uri lists no keys")?
            .iter()
            .filter_map(usable)
            .take(MOST_KEYS)
            .collect())
    }

    async fn fetch(&self, url: &str) -> Result<Value, String> {
        if !is_safe(url) {
            return Err("its keys are not served over https".to_owned());
        }
        let in_words = |error: reqwest::Error| {
            let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |&cause| cause.source());
            causes.last().map(ToString::to_string).unwrap_or_default()
        };
        let response = self.client.get(url).send().await.and_then(reqwest::Response::error_for_status);
        let (mut response, mut body) = (response.map_err(in_words)?, Vec::new());
        while let Some(chunk) = response.chunk().await.map_err(in_words)? {
            body.extend_from_slice(&chunk);
            if body.len() > DOCUMENT_BYTES {
                return Err("its answer is too large".to_owned());
            }
        }
        serde_json::from_slice(&body).map_err(|error| error.to_string())
    }
}
