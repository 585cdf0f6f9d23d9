//! The gateway's settings, and the state that every handler shares.

use std::{sync::Arc, time::Duration};

use pinion_actors::{Cache, Node, RetryPolicy, Shares};
use pinion_schemas::{AgentKey, Version, agent::EndpointSpec, limits};
use tokio_util::sync::CancellationToken;
use url::Url;

use crate::{
    body::Budget,
    host::Host,
    network::Network,
    oidc::{Oidc, OidcConfig},
    outbound::{Egress, UpstreamClient},
    rate::{Buckets, RateLimits},
    route_spec::RouteSpec,
    telemetry::{Metrics, Spans},
    unread::Unread,
};

pub struct GatewayConfig {
    pub host: Host,
    pub spans: Spans,
    pub rate_limits: RateLimits,
    pub egress: Egress,
    pub network: Network,
    /// How long a client's connection is kept with no request.
    pub idle_time: Duration,
    /// The web origins that may call MCP, beside this host's own and loopback.
    pub mcp_origins: Vec<String>,
    /// How many files the process may have open, connections included.
    pub open_files: u64,
    pub oidc: Option<OidcConfig>,
    /// How long a node that is told to stop lets its requests and streams go on.
    pub drain_time: Duration,
    /// The retry policy and the retention are here only so that the discovery document can state them.
    pub webhook_retries: RetryPolicy,
}

impl GatewayConfig {
    /// A quarter of the open files are left for the store, peers and calls to agents.
    pub(crate) fn connections(&self) -> usize {
        (self.open_files / 4 * 3).min(limits::CONNECTIONS as u64) as usize
    }

    /// A share of requests, made as much smaller as the number of connections is.
    pub(crate) fn scaled(&self, limit: limits::Shared) -> Shares {
        let scaled = |requests: usize| (requests * self.connections() / limits::CONNECTIONS).max(1);
        Shares::measured(limits::Shared { alone: scaled(limit.alone), total: scaled(limit.total), ..limit })
    }
}

/// What every request shares.
pub(crate) struct App {
    pub node: Node,
    pub config: GatewayConfig,
    pub metrics: Metrics,
    /// The description of every route, from which the OpenAPI document is made.
    pub routes: Vec<&'static RouteSpec>,
    pub requests: Shares,
    pub arriving: Shares,
    pub bodies: Budget,
    pub unread: Unread,
    pub rates: Buckets,
    pub oidc: Option<Oidc>,
    /// Cancelled when the node begins to stop, so that long waits end early.
    pub draining: CancellationToken,
    /// Cancelled when the time for that is over.
    pub drained: CancellationToken,
    pub upstreams: UpstreamClient,
    /// Of the versions behind the proxy, each with its URL parsed. A published version never changes.
    /// The last part of a key is the count of changes to agents, since a version can move.
    pub endpoints: Cache<(AgentKey, Version, u64), Arc<(EndpointSpec, Url)>>,
}

impl App {
    pub fn host_id(&self) -> String {
        self.config.host.id(self.node.origin())
    }
}
