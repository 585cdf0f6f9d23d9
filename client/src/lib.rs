//! The Rust client for Pinion.
//!
//! It retries through elections and restarts, moves on to the next URL when a node fails, and sends
//! an `Idempotency-Key` with every change, so that a retry never does anything twice.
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
mod agents;
mod estate;
mod federation;
mod governance;
mod pins;
mod rollouts;
mod runs;
mod transport;

pub use pinion_schemas as schemas;
pub use transport::{Client, Options};

#[derive(Debug, Clone, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The server's answer. For a transient one, retries have already run out.
    #[error(transparent)]
    Refused(#[from] schemas::Error),
    #[error("cannot reach Pinion at {url}: {cause}")]
    Unreachable { url: String, cause: String },
    #[error("{url} did not answer as Pinion does: {cause}")]
    Unexpected { url: String, cause: String },
    /// Trouble on this side, such as a malformed URL.
    #[error("{0}")]
    Local(String),
}
