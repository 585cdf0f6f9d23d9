//! The server's log.

use std::{fmt::Debug, io::IsTerminal};

use tracing::{Event, Level, Subscriber, field::Field};
use tracing_subscriber::{EnvFilter, Layer, filter::Targets, layer::Context, prelude::*};

/// Passes fjall's errors to the store, whatever `PINION_LOG` shows.
struct StoreErrors;

impl<S: Subscriber> Layer<S> for StoreErrors {
    fn on_event(&self, event: &Event<'_>, _: Context<'_, S>) {
        event.record(&mut |_: &Field, value: &dyn Debug| pinion_actors::note_logged_error(&format!("{value:?}")));
    }
}

pub(super) fn start() {
    let shown =
        EnvFilter::try_from_env("PINION_LOG").unwrap_or_else(|_| EnvFilter::new("pinion=info,opentelemetry_sdk=warn"));
    let lines = tracing_subscriber::fmt::layer()
        .with_target(false)
        .log_internal_errors(false)
        .with_writer(std::io::stderr)
        .with_ansi(std::io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none_or(|set| set.is_empty()));
    tracing_subscriber::registry()
        .with(lines.with_filter(shown))
        .with(StoreErrors.with_filter(Targets::new().with_target("fjall", Level::ERROR)))
        .init();
}
