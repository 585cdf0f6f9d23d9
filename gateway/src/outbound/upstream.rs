//! The proxy's connections to agents. Unlike reqwest, hyper's own client sends a path and headers exactly as it is given them.

use std::{
    io,
    net::SocketAddr,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{FutureExt, future::BoxFuture};
use http_body_util::combinators::UnsyncBoxBody;
use hyper::{Request, Response, Uri, body::Incoming};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{
        Client,
        connect::{HttpConnector, dns::Name, proxy::Tunnel},
    },
    rt::{TokioExecutor, TokioIo, TokioTimer},
};
use pinion_schemas::limits;
use tokio::net::TcpStream;
use tower::{Service, ServiceExt};
use url::Url;

use super::{
    egress::Egress,
    guarded::{BoxError, CONNECT_LIMIT, Denied, Rule, STREAM_WINDOW_BYTES, cause_of},
};
use crate::network::Network;

/// Nothing is sent twice, so a connection must not be reused just as its server closes it. gunicorn does that at 2 s.
const IDLE_LIMIT: Duration = Duration::from_millis(1_500);

pub(crate) type UpstreamBody = UnsyncBoxBody<Bytes, io::Error>;

/// Why no answer came, in words that quote neither the URL nor a header.
pub(crate) struct Unsent(pub String);

impl From<Denied> for Unsent {
    fn from(Denied(why): Denied) -> Self {
        Self(format!("the agent's endpoint may not be called: {why}"))
    }
}

impl Service<Name> for Rule {
    type Response = std::vec::IntoIter<SocketAddr>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Self::Response, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, name: Name) -> Self::Future {
        self.clone().allowed_addresses(name.as_str().to_owned()).boxed()
    }
}

/// Connects directly, or through a tunnel of the forward proxy's. A tunnel is used for plain HTTP too, so that the forward
/// proxy neither rewrites a request nor holds a stream back.
#[derive(Clone)]
struct Connector {
    rule: Rule,
    network: Arc<Network>,
}

impl Service<Uri> for Connector {
    type Response = TokioIo<TcpStream>;
    type Error = BoxError;
    type Future = BoxFuture<'static, Result<Self::Response, BoxError>>;

    fn poll_ready(&mut self, _: &mut Context<'_>) -> Poll<Result<(), BoxError>> {
        Poll::Ready(Ok(()))
    }

    fn call(&mut self, place: Uri) -> Self::Future {
        let (rule, proxy) = (self.rule.clone(), self.network.proxy_for(&place));
        Box::pin(async move {
            let Some(proxy) = proxy else {
                return Ok(tuned(HttpConnector::new_with_resolver(rule)).oneshot(place).await?);
            };
            rule.check_name_for_proxy(place.host().unwrap_or_default(), place.scheme_str() == Some("https")).await?;
            let tunnel = Tunnel::new(proxy.uri().clone(), tuned(HttpConnector::new()));
            let tunnel = proxy.basic_auth().cloned().into_iter().fold(tunnel, Tunnel::with_auth);
            Ok(tokio::time::timeout(CONNECT_LIMIT, tunnel.oneshot(place)).await??)
        })
    }
}

fn tuned<R>(mut tcp: HttpConnector<R>) -> HttpConnector<R> {
    tcp.enforce_http(false);
    tcp.set_nodelay(true);
    tcp.set_connect_timeout(Some(CONNECT_LIMIT));
    tcp
}

pub(crate) struct UpstreamClient {
    client: Client<HttpsConnector<Connector>, UpstreamBody>,
    rule: Rule,
}

impl UpstreamClient {
    pub fn new(egress: Egress, network: &Network) -> Self {
        let rule = Rule(Arc::new(move |address| egress.check_agent(address)));
        let tcp = Connector { rule: rule.clone(), network: Arc::new(network.clone()) };
        let connector = HttpsConnectorBuilder::new().with_tls_config(network.tls()).https_or_http();
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_LIMIT)
            .http1_allow_obsolete_multiline_headers_in_responses(true)
            .http1_allow_spaces_after_header_name_in_responses(true)
            // These bound what an answer takes while its caller is not reading.
            .http1_max_buf_size(limits::HEADER_BYTES)
            .http2_initial_stream_window_size(STREAM_WINDOW_BYTES)
            .http2_initial_connection_window_size(i32::MAX as u32)
            .build(connector.enable_all_versions().wrap_connector(tcp));
        Self { client, rule }
    }

    /// `base` is the URL that the request's is below.
    pub async fn send(&self, base: &Url, request: Request<UpstreamBody>) -> Result<Response<Incoming>, Unsent> {
        self.rule.check(base)?;
        self.client.request(request).await.map_err(|error| match cause_of(&error) {
            Ok(cause) => Unsent(format!("the agent could not be reached: {cause}")),
            Err(denied) => denied.into(),
        })
    }
}
