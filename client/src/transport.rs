//! Sends a request, with retries and failover between nodes.

use std::{
    sync::atomic::{AtomicBool, AtomicUsize, Ordering},
    time::{Duration, Instant},
};

use reqwest::{
    Certificate, Method, Response,
    header::{AUTHORIZATION, CONTENT_TYPE, HeaderMap, HeaderValue},
};
use serde::{Serialize, de::DeserializeOwned};
use url::Url;

use crate::{
    Error,
    schemas::{self, Code, encoding::Encoding},
};

/// The timeout of one attempt. It is longer than a server waits for a leader, so that the server's own error arrives
/// first.
const ATTEMPT_LIMIT: Duration = Duration::from_secs(12);
const CONNECT_LIMIT: Duration = Duration::from_secs(2);
const FIRST_BACKOFF: Duration = Duration::from_millis(25);
const LONGEST_BACKOFF: Duration = Duration::from_secs(1);

#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Options {
    /// How long to go on retrying after the first failure. Zero means one try on each URL.
    pub patience: Duration,
    /// In PEM. When given, only these certificate authorities are trusted.
    pub root_certificates: Option<Vec<u8>>,
}

impl Default for Options {
    fn default() -> Self {
        Self { patience: Duration::from_secs(15), root_certificates: None }
    }
}

fn base_url(text: &str) -> Result<String, Error> {
    let text = text.trim();
    let written = if text.contains("://") { text.to_owned() } else { format!("http://{text}") };
    match Url::parse(&written) {
        Ok(url) if matches!(url.scheme(), "http" | "https") && url.query().is_none() && url.password().is_none() => {
            Ok(url.as_str().trim_end_matches('/').to_owned())
        }
        _ => Err(Error::Local("expected a node's URL, such as http://127.0.0.1:7420".to_owned())),
    }
}

pub(crate) struct Request {
    method: Method,
    path: String,
    body: Option<(Encoding, Vec<u8>)>,
    pub headers: Vec<(&'static str, String)>,
    pub limit: Duration,
}

impl Request {
    pub fn new(method: Method, path: String) -> Self {
        let key = (method != Method::GET).then(|| ("idempotency-key", format!("{:032x}", rand::random::<u128>())));
        Self { method, path, body: None, headers: key.into_iter().collect(), limit: ATTEMPT_LIMIT }
    }

    pub fn with(self, body: &impl Serialize) -> Result<Self, Error> {
        self.with_encoded(Encoding::Json, body)
    }

    fn with_encoded(self, encoding: Encoding, body: &impl Serialize) -> Result<Self, Error> {
        Ok(Self { body: Some((encoding, encoding.encode(body, 128).map_err(Error::Local)?)), ..self })
    }
}

pub(crate) struct Transport {
    http: reqwest::Client,
    urls: Vec<String>,
    /// The node that last worked.
    preferred: AtomicUsize,
    /// Whether the last batch was answered in MessagePack.
    speaks_message_pack: AtomicBool,
    patience: Duration,
}

/// A failed attempt: the error, and the least time to wait before a retry. `None` means that a retry would not help.
struct Failed(Error, Option<Duration>);

impl Transport {
    pub fn new(urls: impl IntoIterator<Item = impl AsRef<str>>, key: &str, options: Options) -> Result<Self, Error> {
        let urls = urls.into_iter().map(|url| base_url(url.as_ref())).collect::<Result<Vec<_>, _>>()?;
        if urls.is_empty() {
            return Err(Error::Local("give the URL of at least one node".to_owned()));
        }
        let mut bearer = HeaderValue::try_from(format!("Bearer {}", key.trim()))
            .map_err(|_| Error::Local("the key holds characters that no key has".to_owned()))?;
        bearer.set_sensitive(true);
        let builder = || {
            reqwest::Client::builder()
                .default_headers(HeaderMap::from_iter([(AUTHORIZATION, bearer.clone())]))
                .redirect(reqwest::redirect::Policy::none())
                .no_proxy()
                .connect_timeout(CONNECT_LIMIT)
                .pool_idle_timeout(Duration::from_secs(20))
        };
        let http = match &options.root_certificates {
            Some(pem) => match Certificate::from_pem_bundle(pem) {
                Ok(roots) if !roots.is_empty() => builder().tls_certs_only(roots).build(),
                _ => return Err(Error::Local("the root certificates are not in PEM".to_owned())),
            },
            // Loading the system's roots is slow, and fails on a machine that has none.
            None if urls.iter().all(|url| url.starts_with("http:")) => builder().tls_certs_only([]).build(),
            None => builder().build(),
        };
        let http = http.map_err(|error| Error::Local(cause_of(&error)))?;
        Ok(Self {
            http,
            urls,
            preferred: AtomicUsize::new(0),
            speaks_message_pack: AtomicBool::new(false),
            patience: options.patience,
        })
    }

    pub fn http(&self) -> (&reqwest::Client, &str) {
        (&self.http, &self.urls[0])
    }

    pub fn longest_wait(&self) -> Duration {
        self.patience.saturating_add(ATTEMPT_LIMIT)
    }

    pub async fn call<T: DeserializeOwned>(&self, request: Request) -> Result<T, Error> {
        Ok(self.with_retries(&request, read_answer).await?.1)
    }

    /// Posts pins, outcomes or heartbeats. They are safe to repeat, so they need no idempotency key. They go as MessagePack
    /// once a node has answered in that, and again as JSON if they then meet a node of the first release.
    pub async fn send_batch<T: DeserializeOwned>(&self, path: &str, body: &impl Serialize) -> Result<T, Error> {
        let send = |encoding| {
            let headers = vec![("accept", format!("{}, application/json", Encoding::MessagePack.media_type()))];
            let request =
                Request { method: Method::POST, path: path.to_owned(), body: None, headers, limit: ATTEMPT_LIMIT };
            let request = request.with_encoded(encoding, body);
            async { self.with_retries(&request?, read_answer).await }
        };
        let is_packed = self.speaks_message_pack.load(Ordering::Relaxed);
        let (encoding, answer) = match send(if is_packed { Encoding::MessagePack } else { Encoding::Json }).await {
            Err(Error::Refused(refusal)) if is_packed && refusal.code == Code::ValidationError => {
                send(Encoding::Json).await?
            }
            answered => answered?,
        };
        self.speaks_message_pack.store(encoding == Encoding::MessagePack, Ordering::Relaxed);
        Ok(answer)
    }

    /// Returns as soon as the headers of a successful response arrive. The caller reads the body, which is not retried.
    pub async fn open(&self, request: Request) -> Result<Response, Error> {
        self.with_retries(&request, |_, response| async { Ok(response) }).await
    }

    async fn with_retries<'a, T, F>(
        &'a self,
        request: &Request,
        read: impl Fn(&'a str, Response) -> F,
    ) -> Result<T, Error>
    where
        F: Future<Output = Result<T, Failed>>,
    {
        let (first, mut failing_since, mut backoff) = (self.preferred.load(Ordering::Relaxed), None, FIRST_BACKOFF);
        let (mut attempts, mut answered) = (0, None);
        loop {
            let index = (first + attempts) % self.urls.len();
            let result = match self.attempt(&self.urls[index], request).await {
                Ok(response) => read(&self.urls[index], response).await,
                Err(failed) => Err(failed),
            };
            let (error, wait) = match result {
                Ok(value) => {
                    self.preferred.store(index, Ordering::Relaxed);
                    return Ok(value);
                }
                Err(Failed(error, None)) => return Err(error),
                Err(Failed(error, Some(wait))) => (error, wait),
            };
            if matches!(error, Error::Refused(_)) {
                answered = Some(error.clone());
            }
            attempts += 1;
            let failing_for = failing_since.get_or_insert_with(Instant::now).elapsed();
            if attempts % self.urls.len() == 0 {
                let wait = wait.max(backoff.mul_f64(0.5 + rand::random::<f64>()));
                if failing_for + wait >= self.patience {
                    // An error that some node sent is more useful than a failure to reach the last one.
                    return Err(answered.unwrap_or(error));
                }
                tokio::time::sleep(wait).await;
                backoff = (backoff * 2).min(LONGEST_BACKOFF);
            }
        }
    }

    async fn attempt(&self, url: &str, request: &Request) -> Result<Response, Failed> {
        let mut builder =
            self.http.request(request.method.clone(), format!("{url}{}", request.path)).timeout(request.limit);
        for (name, value) in &request.headers {
            builder = builder.header(*name, value.as_bytes());
        }
        if let Some((encoding, body)) = &request.body {
            builder = builder.header(CONTENT_TYPE, encoding.media_type()).body(body.clone());
        }
        let lost = |error: reqwest::Error| match error.is_builder() {
            true => Failed(Error::Local(cause_of(&error)), None),
            false => Failed(unreachable(url, &error), Some(Duration::ZERO)),
        };
        let response = builder.send().await.map_err(lost)?;
        let status = response.status();
        if status.is_success() {
            return Ok(response);
        }
        Err(match serde_json::from_slice::<schemas::Error>(&response.bytes().await.map_err(lost)?) {
            Ok(error) => {
                let wait =
                    Duration::from_millis(error.details.get("retryAfterMs").and_then(|ms| ms.as_u64()).unwrap_or(0));
                let wait = error.is_transient().then_some(wait);
                Failed(error.into(), wait)
            }
            // The body is not one of Pinion's errors. A proxy answers 502 to 504 for a node that is down, so retry
            // those.
            Err(_) => Failed(
                Error::Unexpected { url: url.to_owned(), cause: format!("its status was {status}") },
                matches!(status.as_u16(), 502..=504).then_some(Duration::ZERO),
            ),
        })
    }
}

async fn read_answer<T: DeserializeOwned>(url: &str, response: Response) -> Result<(Encoding, T), Failed> {
    let encoding = Encoding::of(response.headers().get(CONTENT_TYPE).and_then(|kind| kind.to_str().ok()).unwrap_or(""));
    let body = response.bytes().await.map_err(|error| Failed(unreachable(url, &error), Some(Duration::ZERO)))?;
    let answer = match encoding {
        Encoding::Json => schemas::json::parse_nearest(if body.is_empty() { b"null" } else { &body })
            .map_err(|error| error.to_string()),
        Encoding::MessagePack => encoding.decode(&body),
    };
    Ok((encoding, answer.map_err(|cause| Failed(Error::Unexpected { url: url.to_owned(), cause }, None))?))
}

pub(crate) fn unreachable(url: &str, error: &reqwest::Error) -> Error {
    Error::Unreachable { url: url.to_owned(), cause: cause_of(error) }
}

fn cause_of(error: &(dyn std::error::Error + 'static)) -> String {
    std::iter::successors(Some(error), |cause| cause.source()).last().unwrap_or(error).to_string()
}
