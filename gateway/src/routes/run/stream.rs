//! A run's events as server-sent events. A stream reads the store only as fast as its client reads, so a slow client
//! holds up nothing else.

use std::{io, sync::Arc};

use bytes::Bytes;
use futures_util::StreamExt;
use pinion_actors::{Events, Fault, Holder, RunEvent, Shares, View, state};
use pinion_schemas::{
    Code, Error, RunId,
    json::Json,
    key::{Caller, Scope},
    limits,
};
use schemars::JsonSchema;
use serde::Deserialize;
use tokio::time::Instant;

use super::{
    events::{answer_now, sequence_after},
    wait::RunWaiter,
};
use crate::{
    app::App,
    call::Call,
    response::{self, KEEPALIVE, Response},
    route_spec::Access::Read,
    routing::Route,
    spelling::Speller,
    unread::Room,
};

const MODES: [&str; 4] = ["updates", "values", "messages", "debug"];
const CHUNK_BYTES: usize = 64 << 10;

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::new("GET /runs/{runId}/events", "streamEvents", Read(Scope::Read), events)
            .about("A run's events as they happen; with Accept: application/json, those so far")
            .takes_query::<StreamQuery>()
            .gives_raw("text/event-stream"),
    ]
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct StreamQuery {
    /// `updates` (the default), `messages`, `debug`, several of those joined by commas, or `values`.
    stream_mode: Option<String>,
    /// Up to 5000. Accepted and ignored: each event is sent at once, in a frame of its own.
    buffer_ms: Option<u64>,
}

#[derive(Clone, Copy, PartialEq, PartialOrd, Ord, Eq)]
enum Mode {
    /// A model's messages. Pinion runs no model, so this mode carries no events.
    Messages,
    Updates,
    Debug,
    Values,
}

impl Mode {
    /// Parses `streamMode`. `Updates` includes `Messages` and `Debug` includes both, so a list means its greatest mode.
    fn read(text: &str) -> Result<Self, Error> {
        let single = |name: &str| match name.trim() {
            "updates" => Some(Self::Updates),
            "messages" => Some(Self::Messages),
            "debug" => Some(Self::Debug),
            "values" if !text.contains(',') => Some(Self::Values),
            _ => None,
        };
        let modes: Option<Vec<_>> = text.split(',').map(single).collect();
        modes.and_then(|modes| modes.into_iter().max()).ok_or_else(|| {
            let message = "streamMode: expected updates, messages or debug, alone or joined by commas, or values alone";
            Error::new(Code::UnsupportedStreamMode, message).with("supported", MODES.as_slice())
        })
    }

    fn carries(self, kind: &str) -> bool {
        let is_update = || {
            ["run.", "interrupt.", "approval.", "deployment.", "eval."].iter().any(|family| kind.starts_with(family))
                || matches!(
                    kind,
                    "node.completed" | "node.failed" | "node.skipped" | "node.suspended" | "node.dispatched"
                )
        };
        match self {
            Self::Messages => false,
            Self::Updates => is_update(),
            Self::Debug => true,
            Self::Values => is_update() || kind == "node.started",
        }
    }
}

async fn events(call: Call) -> Result<Response, Error> {
    let (run, query): (_, StreamQuery) = (call.run_id()?, call.query()?);
    let mode = Mode::read(query.stream_mode.as_deref().unwrap_or("updates"))?;
    if query.buffer_ms.is_some_and(|ms| ms > limits::STREAM_BUFFER_MS) {
        return Err(Error::invalid("bufferMs", format!("expected 0 to {}", limits::STREAM_BUFFER_MS)));
    }
    let waiter = RunWaiter::new(&call, run);
    call.app
        .node
        .follow(call.caller()?, call.route.operation, run, |view| state::run::read_stored(view, run).map(drop))
        .await?;
    let last = call.header("last-event-id").map(str::trim).filter(|id| !id.is_empty()).map(str::parse).transpose();
    let next = sequence_after(
        last.map_err(|_| Error::invalid("Last-Event-ID", "expected the id of a frame"))?,
        "Last-Event-ID",
    )?;
    if call
        .header("accept")
        .is_some_and(|accept| accept.contains("application/json") && !accept.contains("text/event-stream"))
    {
        return answer_now(&call, run, next).await;
    }
    // In `values` mode, step back one event, so that a client that reconnects first gets the current state.
    let next = if mode == Mode::Values { next.saturating_sub(1) } else { next };
    let (speller, caller) = (call.speller()?, Arc::clone(call.caller()?));
    // Not the whole call, which would keep the buffer that the request came in.
    let Call { app, holder, room, route, .. } = call;
    let frames = Frames { speller, run, mode, next, opens_with_state: mode == Mode::Values };
    let reader = Box::new(Reader {
        app,
        caller,
        holder,
        operation: route.operation,
        _room: room,
        frames,
        waiter,
        is_current: false,
    });
    let frames = futures_util::stream::try_unfold(reader, |mut reader| async move {
        Ok(reader.next_chunk().await.map_err(io::Error::other)?.map(|chunk| (chunk, reader)))
    });
    let opening = futures_util::stream::once(async { Ok(Bytes::from_static(b":open\n\n")) });
    Ok(response::events(opening.chain(frames)))
}

struct Reader {
    app: Arc<App>,
    caller: Arc<Caller>,
    holder: Holder,
    operation: &'static str,
    _room: Arc<Room>,
    frames: Frames,
    waiter: RunWaiter,
    /// All events have been read, and the run has not changed since.
    is_current: bool,
}

impl Reader {
    /// The next frames to send. `None` means that the run's last event has been passed; any other end is an error.
    async fn next_chunk(&mut self) -> Result<Option<Bytes>, Error> {
        let (keepalive_at, mut room) = (Instant::now() + KEEPALIVE.0, None);
        loop {
            if Instant::now() >= keepalive_at && room.is_none() {
                return Ok(Some(Bytes::from_static(KEEPALIVE.1)));
            } else if self.is_current {
                self.is_current = !self.waiter.wait(false).await?;
                continue;
            }
            let mut frames = self.frames.clone();
            let (chunk, page) =
                self.app.node.follow(&self.caller, self.operation, frames.run, |view| frames.write_next(view)).await?;
            let (length, reserved) = (chunk.len(), room.take());
            let take = |shares: &Shares| reserved.map_or_else(|| shares.try_take(self.holder, length), Ok);
            let Ok(chunk) = self.app.unread.keep(self.holder, chunk, take) else {
                // Nothing is held meanwhile, so the same frames are written again.
                room = Some(self.app.unread.shares.take(self.holder, length).await);
                continue;
            };
            let has_more = frames.next < page.length;
            (self.frames, self.is_current) = (frames, !has_more && !page.status.is_terminal());
            if !chunk.is_empty() {
                return Ok(Some(chunk));
            } else if !has_more && page.status.is_terminal() {
                return Ok(None);
            }
        }
    }
}

/// How far a stream has come, and how it writes events.
#[derive(Clone)]
struct Frames {
    speller: Speller,
    run: RunId,
    mode: Mode,
    next: u32,
    opens_with_state: bool,
}

impl Frames {
    /// Returns some frames, and how the run stands.
    fn write_next(&mut self, view: &View) -> Result<(Bytes, Events), Fault> {
        let mut page = state::run::read_events(view, self.run, self.next, CHUNK_BYTES)?;
        let needs_state = self.mode == Mode::Values && !page.events.is_empty();
        let state = needs_state.then(|| state::run::snapshot(view, self.run)).transpose()?;
        let (state, mut chunk) = (state.map(|state| self.speller.snapshot(state)), Vec::new());
        for event in std::mem::take(&mut page.events) {
            self.next = event.envelope.sequence + 1;
            if std::mem::take(&mut self.opens_with_state) || self.mode.carries(&event.envelope.kind) {
                self.write(&mut chunk, event, state.as_ref());
            }
            if chunk.len() > CHUNK_BYTES {
                break;
            }
        }
        Ok((chunk.into_boxed_slice().into(), page))
    }

    fn write(&self, chunk: &mut Vec<u8>, mut event: RunEvent, state: Option<&Json>) {
        let kind = if state.is_some() { "state.snapshot" } else { self.speller.type_name(&event.envelope.kind) };
        chunk.extend(format!("id: {}\nevent: {kind}\n", event.envelope.sequence).bytes());
        let data = match state {
            Some(state) => {
                (event.envelope.kind, event.payload) = ("state.snapshot".to_owned(), Json::of([]));
                self.speller.event(event).with("payload", state.clone())
            }
            None => self.speller.event(event),
        };
        response::write_event_data(chunk, &data);
    }
}
