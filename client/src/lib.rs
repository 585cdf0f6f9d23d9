//! The Rust client for Pinion.
//!
//! It retries through elections and restarts, moves on to the next URL when a node fails, and sends
//! an `Idempotency-Key` with every change, so that a retry never does anything twice. It knows the
//! server only through its public HTTP API.
//!
//! Begin with [`Client`], which has a method for each call. Requests and answers are the types in [`schemas`].
//! Workers that execute runs themselves can use [`Fleet`], which adds a policy for outages and reports in the background.
//!
//! ```no_run
//! use pinion_client::{Client, schemas::pin::PinRequest};
//!
//! # async fn example() -> Result<(), Box<dyn std::error::Error>> {
//! let client = Client::new(["http://127.0.0.1:7420"], "pk_…")?;
//! let pinned = client.pin(PinRequest::new("support@stable".parse()?, "order-1042".parse()?)).await?;
//! println!("run {} uses version {}", pinned.run_id, pinned.version);
//! # Ok(())
//! # }
//! ```

mod admin;
mod batch;
mod change;
mod client;
mod error;
mod fleet;
mod releases;
mod runs;
mod transport;

pub use change::Change;
pub use client::Client;
pub use error::Error;
pub use fleet::{Fleet, OnOutage, Run};
pub use pinion_schemas as schemas;
pub use transport::Options;
