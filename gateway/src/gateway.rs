//! Puts the gateway together at start-up, and runs it.

use std::{io, sync::Arc};

use futures_util::future::BoxFuture;
use pinion_actors::{Cache, Node};
use pinion_schemas::limits;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::{
    app::{App, GatewayConfig},
    body::Budget,
    oidc::Oidc,
    outbound::UpstreamClient,
    pipeline::Pipeline,
    rate::Buckets,
    routes::{self, ROUTES},
    routing::Table,
    server,
    telemetry::Metrics,
    tls::Tls,
};

const ENDPOINT_BYTES: usize = 32 << 20;

#[derive(Clone)]
pub struct Gateway(Arc<Pipeline>);

impl Gateway {
    pub fn new(node: Node, metrics: Metrics, config: GatewayConfig) -> io::Result<Self> {
        let table = Table::new(&ROUTES).map_err(io::Error::other)?;
        let app = App {
            oidc: config.oidc.clone().map(|oidc| Oidc::new(oidc, &config.network)).transpose()?,
            rates: Buckets::new(config.rate_limits.clone()),
            requests: config.scaled(limits::REQUESTS),
            arriving: config.scaled(limits::ARRIVING),
            unread: Default::default(),
            upstreams: UpstreamClient::new(config.egress.clone(), &config.network),
            endpoints: Cache::new(ENDPOINT_BYTES),
            drained: CancellationToken::new(),
            node,
            config,
            metrics,
            routes: routes::specs(),
            bodies: Budget::default(),
            draining: CancellationToken::new(),
        };
        Ok(Self(Arc::new(Pipeline::new(app, table))))
    }

    /// Serves until [`Self::drain`] is called and the requests under way have been answered.
    // Boxed, so that the server is compiled in this crate and at its optimisation level, not the caller's.
    pub fn serve(&self, listener: TcpListener, tls: Option<Tls>) -> BoxFuture<'static, ()> {
        Box::pin(server::serve(Arc::clone(&self.0), listener, tls))
    }

    pub fn drain(&self) {
        self.0.app.draining.cancel();
    }
}
