//! Builds responses. This is the only place where an error becomes an HTTP status.

use std::{
    convert::Infallible,
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll},
    time::Duration,
};

use bytes::Bytes;
use futures_util::{Stream, StreamExt, TryStreamExt, stream};
use http_body_util::{BodyExt, Either, StreamBody, combinators::UnsyncBoxBody};
use hyper::{
    StatusCode,
    body::{Body, Frame, SizeHint},
    header::{self, HeaderName, HeaderValue},
};
use pinion_schemas::{Code, Error, Tenant, json::Json, limits};
use serde::Serialize;

use crate::{
    headers::REPLAYED,
    spelling::{self, Major},
    unread::{Room, next_piece},
};

/// An error detail that makes a validation error's status 422 rather than 400, as OpenWOP requires for a bad bundle.
pub(crate) const UNPROCESSABLE: &str = "unprocessable";

/// Error details that become the headers of these names.
pub(crate) const ALLOW: &str = "allow";
pub(crate) const CHALLENGE: &str = "www-authenticate";

/// How long a stream of events may be silent, and the frame that it then sends.
pub(crate) const KEEPALIVE: (Duration, &[u8]) = (Duration::from_secs(10), b":keepalive\n\n");

pub(crate) type Response = hyper::Response<Either<Whole, UnsyncBoxBody<Bytes, io::Error>>>;

/// A body that is all in memory. Unlike `Full`, it gives its bytes back, and hands them to hyper a piece at a time.
#[derive(Default)]
pub(crate) struct Whole {
    bytes: Bytes,
    _room: Option<Arc<Room>>,
}

impl Body for Whole {
    type Data = Bytes;
    type Error = Infallible;

    fn poll_frame(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<Option<Result<Frame<Bytes>, Infallible>>> {
        Poll::Ready(next_piece(&mut self.bytes).map(|piece| Ok(Frame::data(piece))))
    }

    fn is_end_stream(&self) -> bool {
        self.bytes.is_empty()
    }

    fn size_hint(&self) -> SizeHint {
        SizeHint::with_exact(self.bytes.len() as u64)
    }
}

/// Passes a whole body through `keep`, and has it hold `room` until it is sent.
pub(crate) fn with_kept_body(
    mut response: Response,
    room: Arc<Room>,
    keep: impl FnOnce(Bytes) -> Result<Bytes, Error>,
) -> Result<Response, Error> {
    if let Either::Left(whole) = response.body_mut() {
        *whole = Whole { bytes: keep(std::mem::take(&mut whole.bytes))?, _room: Some(room) };
    }
    Ok(response)
}

pub(crate) fn whole(bytes: Bytes) -> Response {
    Response::new(Either::Left(Whole { bytes, _room: None }))
}

pub(crate) fn bytes(status: StatusCode, content_type: &'static str, body: impl Into<Bytes>) -> Response {
    let mut response = whole(body.into());
    *response.status_mut() = status;
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    response
}

pub(crate) fn json(status: StatusCode, body: &impl Serialize) -> Response {
    match serde_json::to_vec(body) {
        Ok(body) => bytes(status, "application/json", body),
        Err(_) => empty(StatusCode::INTERNAL_SERVER_ERROR),
    }
}

pub(crate) fn ok(body: &impl Serialize) -> Response {
    json(StatusCode::OK, body)
}

/// Like [`ok`], without a copy of the text.
pub(crate) fn carried(body: Json) -> Response {
    bytes(StatusCode::OK, "application/json", body.into_bytes())
}

pub(crate) fn empty(status: StatusCode) -> Response {
    let mut response = Response::new(Either::Left(Whole::default()));
    *response.status_mut() = status;
    response
}

/// An error in `chunks` aborts the connection, so that the client cannot mistake a partial body for a complete one.
pub(crate) fn stream(
    content_type: &'static str,
    chunks: impl Stream<Item = io::Result<Bytes>> + Send + 'static,
) -> Response {
    let body = StreamBody::new(chunks.map(|chunk| chunk.map(Frame::data))).boxed_unsync();
    let mut response = Response::new(Either::Right(body));
    response.headers_mut().insert(header::CONTENT_TYPE, HeaderValue::from_static(content_type));
    with_header(response, "cache-control", "no-store")
}

/// Server-sent events. Each item is whole frames.
pub(crate) fn events(frames: impl Stream<Item = io::Result<Bytes>> + Send + 'static) -> Response {
    let pieces = frames.map_ok(|mut frames| stream::iter(std::iter::from_fn(move || next_piece(&mut frames).map(Ok))));
    with_header(stream("text/event-stream", pieces.try_flatten()), "x-accel-buffering", "no")
}

/// Ends a frame with its data.
pub(crate) fn write_event_data(frame: &mut Vec<u8>, data: &Json) {
    frame.reserve(data.text_bytes() + 8);
    frame.extend(b"data: ");
    let start = frame.len();
    data.write(frame);
    // It must be one line. In JSON a line break can only be space between values.
    frame[start..].iter_mut().for_each(|byte| *byte = if matches!(*byte, b'\n' | b'\r') { b' ' } else { *byte });
    frame.extend(b"\n\n");
}

/// A frame that has only data.
pub(crate) fn event(data: &Json) -> Bytes {
    let mut frame = Vec::new();
    write_event_data(&mut frame, data);
    frame.into()
}

/// `name` must be in lower case.
pub(crate) fn with_header(mut response: Response, name: &'static str, value: impl AsRef<str>) -> Response {
    if let Ok(value) = HeaderValue::from_str(value.as_ref()) {
        response.headers_mut().insert(HeaderName::from_static(name), value);
    }
    response
}

pub(crate) fn error(error: Error, major: Major, tenant: Option<&Tenant>) -> Response {
    error_as(error, major, |status, error| json(status, &spelling::error(error, major, tenant)))
}

/// An error with its status and headers, whose body `shape` makes.
pub(crate) fn error_as(mut error: Error, major: Major, shape: impl FnOnce(StatusCode, Error) -> Response) -> Response {
    let is_unprocessable = error.details.remove(UNPROCESSABLE).is_some() && error.code == Code::ValidationError;
    let status = if is_unprocessable { StatusCode::UNPROCESSABLE_ENTITY } else { status_of(error.code, major) };
    let wait_ms = error.details.get("retryAfterMs").and_then(|ms| ms.as_u64()).unwrap_or(1_000);
    let may_retry = error.is_transient() || error.code == Code::RunAlreadyActive;
    match error.code {
        Code::RateLimited => error = error.with("retryAfterMs", wait_ms),
        Code::RunAlreadyActive => error = error.with("retryAfter", 1),
        _ => {}
    }
    let replayed = error.details.remove(REPLAYED).is_some();
    // A client that is over its share of requests would otherwise keep a connection for each that was refused.
    let closes = error.details.get("share").is_some_and(|share| share == limits::REQUESTS.name);
    let [allow, challenge] = [ALLOW, CHALLENGE].map(|name| Some(error.details.remove(name)?.as_str()?.to_owned()));
    let mut response =
        allow.into_iter().fold(shape(status, error), |response, allow| with_header(response, ALLOW, allow));
    if closes {
        response = with_header(response, "connection", "close");
    }
    if replayed {
        response = with_header(response, REPLAYED, "true");
    }
    match status {
        StatusCode::UNAUTHORIZED => with_header(response, CHALLENGE, challenge.as_deref().unwrap_or("Bearer")),
        _ if may_retry => with_header(response, "retry-after", wait_ms.div_ceil(1_000).to_string()),
        _ => response,
    }
}

pub(crate) fn status_of(code: Code, major: Major) -> StatusCode {
    use Code::*;
    let status = match (code, major) {
        (EvalGateUnmet | CapabilityNotProvided, Major::V2) => 422,
        (InterruptCancelled, Major::V2) => 409,
        (
            ValidationError
            | UnsupportedStreamMode
            | ProtocolVersionMismatch
            | IdempotencyKeyInvalid
            | WebhookUrlRejected
            | InvalidResumeValue,
            _,
        ) => 400,
        (Unauthenticated | KeyRevoked | KeyExpired | InterruptTokenInvalid, _) => 401,
        (Forbidden | EvalGateUnmet | IdTenantMismatch, _) => 403,
        (NotFound | InterruptNotFound, _) => 404,
        (MethodNotAllowed, _) => 405,
        (ProtocolVersionUnsupported, _) => 406,
        (RequestTimeout, _) => 408,
        (
            DeploymentStateConflict
            | VersionConflict
            | RunStateConflict
            | RunTerminal
            | RunAlreadyActive
            | Conflict
            | InterruptAlreadyResolved
            | IdempotencyKeyMismatch
            | ClusterUpgradePending,
            _,
        ) => 409,
        (InterruptExpired, _) => 410,
        (PayloadTooLarge, _) => 413,
        (InvalidFromSeq | InterruptCancelled, _) => 422,
        (RateLimited, _) => 429,
        (CapabilityNotProvided, _) => 501,
        (UpstreamUnavailable, _) => 502,
        (ServiceUnavailable, _) => 503,
        (UpstreamTimeout, _) => 504,
        _ => 500,
    };
    StatusCode::from_u16(status).unwrap_or(StatusCode::INTERNAL_SERVER_ERROR)
}
