use std::{io, sync::Arc};

use pinion_actors::{Node, RetryPolicy};
use pinion_schemas::Error;
use tokio::net::TcpListener;
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use crate::{
    Egress, Host, Metrics, OidcConfig, RateLimits, Spans, body::Budget, oidc::Oidc, rate::Buckets, refusals::Refusals,
    routes::Table, server,
};

pub struct GatewayConfig {
    pub host: Host,
    pub spans: Spans,
    pub rate_limits: RateLimits,
    pub egress: Egress,
    pub oidc: Option<OidcConfig>,
    /// For discovery, which states them.
    pub webhook_retries: RetryPolicy,
    pub retention_ms: u64,
}

/// What every request shares.
pub(crate) struct App {
    pub node: Node,
    pub config: GatewayConfig,
    pub metrics: Metrics,
    pub routes: Table,
    pub bodies: Budget,
    pub rates: Buckets,
    pub oidc: Option<Oidc>,
    pub refusals: Refusals,
    /// Cancelled when the node begins to stop, so that long waits end early.
    pub draining: CancellationToken,
}

impl App {
    pub fn host_id(&self) -> Result<String, Error> {
        Ok(self.config.host.id(self.node.origin()?))
    }
}

#[derive(Clone)]
pub struct Gateway(Arc<App>);

impl Gateway {
    pub fn new(node: Node, metrics: Metrics, config: GatewayConfig) -> io::Result<Self> {
        let (routes, rates) = (Table::new().map_err(io::Error::other)?, Buckets::new(config.rate_limits.clone()));
        Ok(Self(Arc::new(App {
            oidc: config.oidc.clone().map(Oidc::new),
            refusals: Refusals::default(),
            node,
            config,
            metrics,
            routes,
            bodies: Budget::default(),
            rates,
            draining: CancellationToken::new(),
        })))
    }

    /// Serves until [`Self::drain`] is called and the requests under way have been answered.
    pub async fn serve(&self, listener: TcpListener, tls: Option<TlsAcceptor>) {
        server::serve(Arc::clone(&self.0), listener, tls).await;
    }

    pub fn drain(&self) {
        self.0.draining.cancel();
    }
}
