//! An HTTP client that connects only to addresses that a rule allows.

use std::{
    fmt, io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use reqwest::{
    Client, Method, RequestBuilder,
    dns::{Addrs, Name, Resolve, Resolving},
};
use url::Url;

use super::egress::ip_literal;

pub(super) const CONNECT_LIMIT: Duration = Duration::from_secs(10);
/// Below the keep-alive time of common servers, so that a connection is not reused just as it closes.
const IDLE_LIMIT: Duration = Duration::from_secs(4);
pub(super) const STREAM_WINDOW_BYTES: u32 = 128 << 10;

#[derive(Debug, Clone)]
pub(super) struct Denied(pub String);

impl fmt::Display for Denied {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Denied {}

#[derive(Clone)]
pub(super) struct Rule(pub Arc<dyn Fn(IpAddr) -> Result<(), String> + Send + Sync>);

pub(super) type BoxError = Box<dyn std::error::Error + Send + Sync>;

impl Rule {
    pub async fn allowed_addresses(self, name: String) -> Result<std::vec::IntoIter<SocketAddr>, BoxError> {
        let found: Vec<_> = tokio::net::lookup_host((name.as_str(), 0)).await?.collect();
        let refusal = found.iter().find_map(|address| (self.0)(address.ip()).err());
        let allowed: Vec<_> = found.into_iter().filter(|address| (self.0)(address.ip()).is_ok()).collect();
        match refusal.filter(|_| allowed.is_empty()) {
            Some(why) => Err(Denied(why).into()),
            None => Ok(allowed.into_iter()),
        }
    }

    /// An address written in the URL is never resolved, so it is checked here.
    pub fn check(&self, url: &Url) -> Result<(), Denied> {
        ip_literal(url).into_iter().try_for_each(&*self.0).map_err(Denied)
    }
}

impl Resolve for Rule {
    fn resolve(&self, name: Name) -> Resolving {
        let found = self.clone().allowed_addresses(name.as_str().to_owned());
        Box::pin(async move { Ok(Box::new(found.await?) as Addrs) })
    }
}

pub(super) struct GuardedClient {
    client: Client,
    rule: Rule,
}

impl GuardedClient {
    pub fn new(rule: impl Fn(IpAddr) -> Result<(), String> + Send + Sync + 'static) -> io::Result<Self> {
        let rule = Rule(Arc::new(rule));
        let builder = || {
            Client::builder()
                .dns_resolver(rule.clone())
                .redirect(reqwest::redirect::Policy::none())
                .no_proxy()
                .connect_timeout(CONNECT_LIMIT)
                .pool_idle_timeout(IDLE_LIMIT)
                // An answer that waits for memory is not read. Over HTTP/2 it must leave the connection's window to others.
                .http2_initial_stream_window_size(STREAM_WINDOW_BYTES)
                .http2_initial_connection_window_size(i32::MAX as u32)
                .user_agent(concat!("pinion/", env!("CARGO_PKG_VERSION")))
        };
        // A machine with no root certificates can still make plain HTTP calls.
        let client = builder().build().or_else(|_| builder().tls_certs_only([]).build()).map_err(io::Error::other)?;
        Ok(Self { client, rule })
    }

    pub fn check(&self, url: &Url) -> Result<(), Denied> {
        self.rule.check(url)
    }

    pub fn request(&self, method: Method, url: Url) -> Result<RequestBuilder, Denied> {
        self.check(&url).map(|()| self.client.request(method, url))
    }

    /// The underlying client, for a library that makes its own requests. It must be used only for `url`.
    pub fn client_for(&self, url: &Url) -> Result<Client, Denied> {
        self.check(url).map(|()| self.client.clone())
    }

    pub async fn is_listening(&self, url: &Url) -> bool {
        let place =
            format!("{}:{}", url.host_str().unwrap_or_default(), url.port_or_known_default().unwrap_or_default());
        let Ok(found) = tokio::net::lookup_host(place).await else { return false };
        let allowed: Vec<_> = found.filter(|address| (self.rule.0)(address.ip()).is_ok()).collect();
        tokio::net::TcpStream::connect(&allowed[..]).await.is_ok()
    }
}

/// Why a request failed: `Err` if the rule denied its address, and otherwise the text of the innermost cause.
pub(super) fn cause_of(error: &(dyn std::error::Error + 'static)) -> Result<String, Denied> {
    let mut causes = std::iter::successors(error.source(), |&cause| cause.source());
    match causes.clone().find_map(|cause| cause.downcast_ref::<Denied>()) {
        Some(denied) => Err(denied.clone()),
        None => Ok(causes.by_ref().last().map_or_else(|| "the request failed".to_owned(), ToString::to_string)),
    }
}
