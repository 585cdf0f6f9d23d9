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
use hyper::{Request, Response, body::Incoming};
use hyper_rustls::{HttpsConnector, HttpsConnectorBuilder};
use hyper_util::{
    client::legacy::{
        Client,
        connect::{HttpConnector, dns::Name},
    },
    rt::{TokioExecutor, TokioTimer},
};
use pinion_schemas::limits;
use rustls::{ClientConfig, RootCertStore};
use rustls_platform_verifier::BuilderVerifierExt;
use url::Url;

use super::{
    egress::Egress,
    guarded::{BoxError, CONNECT_LIMIT, Denied, Rule, STREAM_WINDOW_BYTES, cause_of},
};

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

impl tower_service::Service<Name> for Rule {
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

pub(crate) struct UpstreamClient {
    client: Client<HttpsConnector<HttpConnector<Rule>>, UpstreamBody>,
    rule: Rule,
}

impl UpstreamClient {
    pub fn new(egress: Egress) -> io::Result<Self> {
        let rule = Rule(Arc::new(move |address| egress.check_agent(address)));
        let mut tcp = HttpConnector::new_with_resolver(rule.clone());
        tcp.enforce_http(false);
        tcp.set_nodelay(true);
        tcp.set_connect_timeout(Some(CONNECT_LIMIT));
        let tls = ClientConfig::builder_with_provider(Arc::new(rustls::crypto::aws_lc_rs::default_provider()));
        let tls = tls.with_safe_default_protocol_versions().map_err(io::Error::other)?;
        // A machine with no root certificates can still make plain HTTP calls.
        let tls =
            tls.clone().with_platform_verifier().unwrap_or_else(|_| tls.with_root_certificates(RootCertStore::empty()));
        let connector = HttpsConnectorBuilder::new().with_tls_config(tls.with_no_client_auth()).https_or_http();
        let client = Client::builder(TokioExecutor::new())
            .pool_timer(TokioTimer::new())
            .pool_idle_timeout(IDLE_LIMIT)
            // These bound what an answer takes while its caller is not reading.
            .http1_max_buf_size(limits::HEADER_BYTES)
            .http2_initial_stream_window_size(STREAM_WINDOW_BYTES)
            .http2_initial_connection_window_size(i32::MAX as u32)
            .build(connector.enable_all_versions().wrap_connector(tcp));
        Ok(Self { client, rule })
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
