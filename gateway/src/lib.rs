//! All of Pinion's HTTP, inbound and outbound: the API, MCP, A2A, the proxy, the web console, and calls to agents and webhooks.
//!
//! It reaches the state only through `pinion_actors::Node`, and must not know how that is stored or how a change is
//! decided. It is internal to the `pinion` binary; programs use `pinion-client`.
//!
//! Begin with `pipeline`, which takes a request from its route to its handler, and then read one feature in `routes`.
//! A handler gets a `call::Call`. Outbound calls begin in `outbound`, and `gateway` puts the parts together.

mod app;
mod auth;
mod batch;
mod body;
mod call;
mod console;
mod gateway;
mod headers;
mod host;
mod issuer;
mod network;
mod oidc;
mod openapi;
mod outbound;
mod packing;
mod pipeline;
mod protocols;
mod proxy;
mod rate;
mod refusals;
mod response;
mod route_spec;
mod routes;
mod routing;
mod server;
mod spelling;
mod telemetry;
mod tls;
mod unread;
mod validation;

pub use app::GatewayConfig;
pub use gateway::Gateway;
pub use host::Host;
pub use network::{ForwardProxy, Network};
pub use oidc::OidcConfig;
pub use outbound::{Egress, HttpOutbound};
pub use rate::RateLimits;
pub use telemetry::{Metrics, Spans};
pub use tls::Tls;
pub use validation::validate_desired;
