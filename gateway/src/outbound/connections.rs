//! Sending a request, and sending it again at no attempt's cost: when a kept connection turns out to be closed, and while
//! the callee is still working on an earlier sending.

use std::{
    cell::Cell,
    error::Error,
    io,
    pin::pin,
    sync::atomic::{AtomicBool, Ordering::Relaxed},
    time::{Duration, Instant},
};

use hyper::StatusCode;
use pinion_schemas::limits;
use reqwest::{Body, Client, ClientBuilder, Request, Response};
use tower::util::MapResponseLayer;

use crate::headers::retry_after;

/// How long a large body is kept to be sent again. A closed connection and a 409 both show at once, and an answer may take
/// an hour.
const SPARE_TIME: Duration = Duration::from_secs(1);
const CONFLICT_PAUSES: (Duration, Duration) = (Duration::from_millis(50), Duration::from_secs(2));

tokio::task_local! {
    /// Set when the request that is being sent has opened a connection of its own.
    static HAS_CONNECTED: Cell<bool>;
}

#[derive(Clone)]
pub(super) struct Connections {
    kept: Client,
    fresh: Client,
}

/// What one attempt knows of earlier sendings of its idempotency key. Only after one does 409 mean "still working".
pub(super) struct Repetition {
    was_sent: AtomicBool,
    ends_at: Instant,
}

impl Repetition {
    pub fn new(was_sent: bool, time_limit: Duration) -> Self {
        Self { was_sent: was_sent.into(), ends_at: Instant::now() + time_limit }
    }

    pub fn is_still_working(&self, status: StatusCode) -> bool {
        status == StatusCode::CONFLICT && self.was_sent.load(Relaxed)
    }
}

impl Connections {
    pub fn new(builder: impl Fn() -> ClientBuilder) -> io::Result<Self> {
        let noting = MapResponseLayer::new(|connection| {
            // A connection that is finished in the background is for a later request.
            let _ = HAS_CONNECTED.try_with(|flag| flag.set(true));
            connection
        });
        let (kept, fresh) = (builder().connector_layer(noting).build(), builder().pool_max_idle_per_host(0).build());
        Ok(Self { kept: kept.map_err(io::Error::other)?, fresh: fresh.map_err(io::Error::other)? })
    }

    pub fn client(&self) -> &Client {
        &self.kept
    }

    pub async fn send(&self, mut request: Request, repetition: Option<&Repetition>) -> reqwest::Result<Response> {
        let mut pause = CONFLICT_PAUSES.0;
        loop {
            let (response, spare) = self.send_over_live_connection(request, repetition).await?;
            let working = repetition.filter(|repetition| repetition.is_still_working(response.status()));
            let Some((repetition, spare)) = working.zip(spare) else { return Ok(response) };
            let wait = retry_after(response.headers()).unwrap_or_default().max(pause);
            if wait >= repetition.ends_at.saturating_duration_since(Instant::now()) {
                return Ok(response);
            }
            drop(response);
            tokio::time::sleep(wait).await;
            (request, pause) = (spare, (pause * 2).min(CONFLICT_PAUSES.1));
        }
    }

    async fn send_over_live_connection(
        &self,
        request: Request,
        repetition: Option<&Repetition>,
    ) -> reqwest::Result<(Response, Option<Request>)> {
        let first = async { (execute(&self.kept, request).await, HAS_CONNECTED.with(Cell::get)) };
        match HAS_CONNECTED.scope(Cell::new(false), first).await {
            ((Err(closed), Some(spare)), false) if was_closed(&closed) => {
                repetition.inspect(|repetition| repetition.was_sent.store(true, Relaxed));
                match Box::pin(execute(&self.fresh, spare)).await {
                    // The callee went down, and the first error is the one that tells so.
                    (Err(error), _) if error.is_connect() => Err(closed),
                    (result, spare) => Ok((result?, spare)),
                }
            }
            ((result, spare), _) => Ok((result?, spare)),
        }
    }
}

/// Also returns a copy of the request, unless that is large and the answer was slow.
async fn execute(client: &Client, mut request: Request) -> (reqwest::Result<Response>, Option<Request>) {
    let spare = request.try_clone();
    if request.body().and_then(Body::as_bytes).is_none_or(|body| body.len() <= limits::SMALL_BYTES) {
        return (client.execute(request).await, spare);
    }
    // Wrapped, because reqwest keeps any other body until the answer has come.
    *request.body_mut() = request.body_mut().take().map(Body::wrap);
    let mut sending = pin!(client.execute(request));
    match tokio::time::timeout(SPARE_TIME, &mut sending).await {
        Ok(result) => (result, spare),
        Err(_) => {
            drop(spare);
            (sending.await, None)
        }
    }
}

fn was_closed(error: &reqwest::Error) -> bool {
    let mut causes = std::iter::successors(error.source(), |&cause| cause.source());
    let from_hyper = causes.find_map(|cause| cause.downcast_ref::<hyper::Error>());
    !error.is_connect() && !error.is_timeout() && from_hyper.is_some_and(|cause| !cause.is_parse())
}
