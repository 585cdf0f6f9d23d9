//! All of Pinion's HTTP, inbound and outbound.
//!
//! Internal to the `pinion` binary; programs use `pinion-client`.

mod app;
mod body;
mod call;
mod host;
mod openapi;
mod outbound;
mod pipeline;
mod rate;
mod response;
mod routes;
mod server;
mod spelling;
mod telemetry;

pub use app::{Gateway, GatewayConfig};
pub use host::Host;
pub use outbound::{Egress, HttpOutbound};
pub use rate::RateLimits;
pub use server::tls_acceptor;
pub use telemetry::{Metrics, Spans};
