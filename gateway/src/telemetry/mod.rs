//! Metrics and spans.

mod metrics;
mod request;
mod run;
mod spans;

pub use self::{metrics::Metrics, spans::Spans};
pub(crate) use self::{
    request::{RequestSpan, trace_in},
    run::agent_attributes,
    spans::Span,
};
