//! All of Pinion's HTTP, inbound and outbound.
//!
//! Internal to the `pinion` binary; programs use `pinion-client`.

mod app;
mod auth;
mod body;
mod call;
mod console;
mod contract;
mod expansion;
mod host;
mod oidc;
mod openapi;
mod outbound;
mod pipeline;
mod rate;
mod refusals;
mod response;
mod routes;
mod server;
mod spelling;
mod telemetry;

pub use app::{Gateway, GatewayConfig};
pub use contract::validate_desired;
pub use host::Host;
pub use oidc::OidcConfig;
pub use outbound::{Egress, HttpOutbound};
pub use rate::RateLimits;
pub use server::tls_acceptor;
pub use telemetry::{Metrics, Spans};
