//! An HTTP client that connects only to addresses that a rule allows.

use std::{
    fmt, io,
    net::{IpAddr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use reqwest::{
    ClientBuilder, Method, RequestBuilder,
    dns::{Addrs, Name, Resolve, Resolving},
};
use url::Url;

use super::{connections::Connections, egress::ip_literal};
use crate::network::Network;

pub(super) const CONNECT_LIMIT: Duration = Duration::from_secs(10);
/// Below the keep-alive time of most servers, so that few calls have to be sent again.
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

    /// A forward proxy looks the name up for itself, and may take any of its addresses, so all that are `found` here must be
    /// allowed. Many networks let only their proxy look up outside names. Then only HTTPS may go, where the certificate
    /// shows that the host is the one that was named.
    fn check_for_proxy(&self, found: &[IpAddr], is_encrypted: bool) -> Result<(), Denied> {
        if found.is_empty() && !is_encrypted {
            let why = "its name cannot be looked up here, and the forward proxy is trusted with that only for https://";
            return Err(Denied(why.to_owned()));
        }
        found.iter().copied().try_for_each(&*self.0).map_err(Denied)
    }

    pub async fn check_name_for_proxy(&self, host: &str, is_encrypted: bool) -> Result<(), Denied> {
        let found = tokio::net::lookup_host((host.trim_matches(['[', ']']), 0)).await;
        self.check_for_proxy(&Vec::from_iter(found.into_iter().flatten().map(|found| found.ip())), is_encrypted)
    }
}

impl Resolve for Rule {
    fn resolve(&self, name: Name) -> Resolving {
        let found = self.clone().allowed_addresses(name.as_str().to_owned());
        Box::pin(async move { Ok(Box::new(found.await?) as Addrs) })
    }
}

pub(super) struct GuardedClient {
    direct: Connections,
    /// Apart, since the rule is not for the forward proxy's own address.
    proxied: Option<Connections>,
    rule: Rule,
    network: Network,
}

impl GuardedClient {
    pub fn new(
        network: &Network,
        rule: impl Fn(IpAddr) -> Result<(), String> + Send + Sync + 'static,
    ) -> io::Result<Self> {
        let rule = Rule(Arc::new(rule));
        let builder = || -> ClientBuilder {
            (network.client().connect_timeout(CONNECT_LIMIT).pool_idle_timeout(IDLE_LIMIT))
                .http1_allow_obsolete_multiline_headers_in_responses(true)
                .http1_allow_spaces_after_header_name_in_responses(true)
                .http1_ignore_invalid_headers_in_responses(true)
                // An answer that waits for memory is not read. Over HTTP/2 it must leave the connection's window to others.
                .http2_initial_stream_window_size(STREAM_WINDOW_BYTES)
                .http2_initial_connection_window_size(i32::MAX as u32)
        };
        Ok(Self {
            direct: Connections::new(|| builder().no_proxy().dns_resolver(rule.clone()))?,
            proxied: network.has_proxy().then(|| Connections::new(builder)).transpose()?,
            network: network.clone(),
            rule,
        })
    }

    pub fn check(&self, url: &Url) -> Result<(), Denied> {
        self.rule.check(url)
    }

    /// The request is to be sent through [`Self::connections_to`].
    pub fn request(&self, method: Method, url: Url) -> RequestBuilder {
        self.direct.client().request(method, url)
    }

    /// They must be used only for `url`.
    pub async fn connections_to(&self, url: &Url) -> Result<&Connections, Denied> {
        self.check(url)?;
        let Some(proxied) = self.proxied.as_ref().filter(|_| self.network.proxy_for_url(url).is_some()) else {
            return Ok(&self.direct);
        };
        self.rule.check_name_for_proxy(url.host_str().unwrap_or_default(), url.scheme() == "https").await?;
        Ok(proxied)
    }

    /// True behind a forward proxy, where that cannot be seen.
    pub async fn is_listening(&self, url: &Url) -> bool {
        if self.network.proxy_for_url(url).is_some() {
            return true;
        }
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::outbound::egress::Egress;

    #[test]
    fn a_forward_proxy_is_given_no_name_that_may_lead_to_a_refused_address() {
        let rule = Rule(Arc::new(|address| Egress::default().check_agent(address)));
        for (found, plain, encrypted) in [
            (&["10.1.2.3", "fd12::1"][..], true, true),
            (&["10.1.2.3", "169.254.169.254"], false, false),
            (&["::ffff:127.0.0.1"], false, false),
            (&[], false, true),
        ] {
            let addresses: Vec<_> = found.iter().map(|address| address.parse().unwrap()).collect();
            let allowed = [false, true].map(|is_encrypted| rule.check_for_proxy(&addresses, is_encrypted).is_ok());
            assert_eq!(allowed, [plain, encrypted], "{found:?}");
        }
    }
}
