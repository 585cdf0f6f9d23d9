//! The HTTP under rmcp's client. A tool's arguments, its result and the list of tools go past rmcp, which would parse them, so
//! they stay as they were written and count against the call's share of memory.

use std::{
    collections::HashMap,
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
    time::Duration,
};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream::BoxStream};
use hyper::{
    HeaderMap,
    header::{ACCEPT, HeaderName, HeaderValue},
};
use parking_lot::Mutex;
use pinion_actors::{AnswerRoom, CallFailure, Held, off_the_workers_if_large};
use pinion_schemas::{json::Json, limits};
use reqwest::RequestBuilder;
use rmcp::{
    model::{ClientJsonRpcMessage, ErrorCode, JsonRpcMessage, ProtocolVersion},
    transport::streamable_http_client::{
        HttpStatusError, SseError, StreamableHttpClient, StreamableHttpError, StreamableHttpPostResponse,
    },
};
use serde_json::{Value, json};
use sse_stream::{Sse, SseStream};

use super::{
    bodies::{BodyError, read_body, with_held_json, with_json},
    connections::{Connections, Repetition},
    failure::{answer_too_large, invalid_answer, refusal_in},
};
use crate::packing::media_type;

/// A result holds its answer twice: as text, escaped, and as structured content.
const MESSAGE_BYTES: usize = 3 * limits::AGENT_ANSWER_BYTES;
/// The limits on what rmcp reads, and on the memory that it may take parsed.
const OTHER_BYTES: usize = 256 << 10;
const PARSED_BYTES: usize = 4 << 20;
const FAREWELL_LIMIT: Duration = Duration::from_secs(5);
const CANCELLED: &str = "notifications/cancelled";
const SESSION: &str = "mcp-session-id";

type Headers = HashMap<HeaderName, HeaderValue>;
type Failure = StreamableHttpError<reqwest::Error>;

#[derive(Clone)]
pub(super) struct ToolHttp(pub Arc<ToolCall>);

pub(super) struct ToolCall {
    connections: Connections,
    repetition: Option<Arc<Repetition>>,
    room: AnswerRoom,
    /// They are given up when they are sent, so a second sending fails the attempt.
    pub arguments: Mutex<Option<Arguments>>,
    /// The newest result, as it was written.
    pub result: Mutex<Option<Json>>,
    /// Why the newest request failed, where that says more than rmcp's error can.
    pub failure: Mutex<Option<CallFailure>>,
    /// What cancels the call, while it is under way at a server that needs to be told.
    farewell: Mutex<Option<RequestBuilder>>,
    /// Held while that is sent, so that the session is not ended before it.
    parting: tokio::sync::Mutex<()>,
}

pub(super) struct Arguments {
    pub object: Json,
    pub headers: HeaderMap,
    /// Their share of memory.
    pub held: Option<Held>,
}

impl ToolHttp {
    pub fn new(connections: Connections, repetition: Option<Arc<Repetition>>, room: AnswerRoom) -> Self {
        Self(Arc::new(ToolCall {
            connections,
            repetition,
            room,
            arguments: Mutex::default(),
            result: Mutex::default(),
            failure: Mutex::default(),
            farewell: Mutex::default(),
            parting: Default::default(),
        }))
    }

    pub fn is_unanswered(&self) -> bool {
        self.0.farewell.lock().is_some()
    }

    /// Tells the server that nobody waits for the call any more, unless it has answered.
    pub async fn cancel(&self) {
        let _parting = self.0.parting.lock().await;
        let farewell = self.0.farewell.lock().take();
        if let Some(Ok(request)) = farewell.map(|request| request.timeout(FAREWELL_LIMIT).build()) {
            let _ = self.0.connections.send(request, None).await;
        }
    }

    /// Keeps the result that `message` holds, if it does, and returns what rmcp is to see of it.
    fn lighten(&self, message: &[u8]) -> Option<Bytes> {
        off_the_workers_if_large(message.len(), || {
            let mut message = Json::read_loosely(Bytes::copy_from_slice(message))?;
            if message.get("method").is_none() {
                *self.0.farewell.lock() = None;
            }
            if let Some(result) = message.get("result") {
                message.set("result", result.clone().take_out(["content", "structuredContent", "tools"]).0);
                *self.0.result.lock() = Some(result);
            }
            // Through serde, which leaves nothing that rmcp cannot parse.
            message.fits_parsed(PARSED_BYTES).then(|| serde_json::to_vec(&message).ok().map(Bytes::from))?
        })
    }

    fn lighten_event(&self, event: Sse) -> Sse {
        let data = event.data.and_then(|data| self.lighten(data.as_bytes()));
        Sse { data: data.map(|data| String::from_utf8_lossy(&data).into_owned()), ..event }
    }

    fn events(&self, response: reqwest::Response) -> BoxStream<'static, Result<Sse, SseError>> {
        // The bytes since the last whole event.
        let pending = Arc::new(AtomicUsize::new(0));
        let (reader, counted, this) = (self.clone(), Arc::clone(&pending), self.clone());
        let chunks = response.bytes_stream().map_err(io::Error::other).and_then(move |chunk| {
            let (call, bytes) =
                (Arc::clone(&reader.0), counted.fetch_add(chunk.len(), Ordering::Relaxed) + chunk.len());
            async move {
                if bytes > MESSAGE_BYTES {
                    *call.failure.lock() = Some(answer_too_large(limits::AGENT_ANSWER_BYTES));
                    return Err(io::Error::other("an event is too large"));
                }
                call.room.grow(bytes, MESSAGE_BYTES).await;
                Ok(chunk)
            }
        });
        let events = SseStream::from_bytes_stream(chunks).map_ok(move |event| {
            pending.store(0, Ordering::Relaxed);
            this.lighten_event(event)
        });
        events.boxed()
    }

    fn request(&self, uri: &str, session: Option<&str>, headers: Headers) -> RequestBuilder {
        let request = self.0.connections.client().post(uri).headers(headers.into_iter().collect());
        let request = session.iter().fold(request, |request, session| request.header(SESSION, *session));
        request.header(ACCEPT, "text/event-stream, application/json")
    }

    fn tool_request(
        &self,
        request: RequestBuilder,
        message: &Value,
        is_told_of_cancel: bool,
    ) -> Result<RequestBuilder, Failure> {
        let Arguments { object, headers, held } = self.0.arguments.lock().take().ok_or(Failure::SessionExpired)?;
        let params = json!({"requestId": message["id"], "reason": "the caller no longer waits"});
        let farewell = json!({"jsonrpc": "2.0", "method": CANCELLED, "params": params});
        *self.0.farewell.lock() =
            request.try_clone().filter(|_| is_told_of_cancel).map(|request| with_json(request, farewell.into()));
        let params = Json::from(message["params"].clone()).with("arguments", object);
        Ok(with_held_json(
            request.headers(headers),
            Json::from(message.clone()).with("params", params).into_bytes(),
            held,
        ))
    }

    async fn exchange(
        &self,
        request: RequestBuilder,
        message: &Value,
        has_session: bool,
    ) -> Result<StreamableHttpPostResponse, Failure> {
        let repetition = self.0.repetition.as_deref();
        let response = self.0.connections.send(request.build()?, repetition).await?;
        let (status, refusal) = (response.status(), refusal_in(&response, repetition));
        let session = response.headers().get(SESSION).and_then(|id| id.to_str().ok()).map(str::to_owned);
        let fail = |failure: CallFailure| {
            *self.0.failure.lock() = Some(failure);
            Err(Failure::from(HttpStatusError::new(status.as_u16(), None)))
        };
        let is_request = message.get("id").is_some() && message.get("method").is_some();
        match (status.as_u16(), refusal.clone()) {
            (202 | 204, _) => return Ok(StreamableHttpPostResponse::Accepted),
            (_, None) if !is_request => return Ok(StreamableHttpPostResponse::Accepted),
            (_, None) if media_type(response.headers()) == "text/event-stream" => {
                return Ok(StreamableHttpPostResponse::Sse(self.events(response), session));
            }
            (404, _) if has_session => return Err(Failure::SessionExpired),
            (300..=399 | 401 | 403 | 408 | 409 | 429 | 503, Some(refusal)) => {
                *self.0.farewell.lock() = None;
                return fail(refusal);
            }
            _ => {}
        }
        let answer = match read_body(response, MESSAGE_BYTES, &self.0.room).await {
            Ok(body) => self.lighten(&body).and_then(|light| serde_json::from_slice::<Value>(&light).ok()),
            Err(_) if refusal.is_some() => None,
            Err(BodyError::Broken(error)) => return Err(error.into()),
            Err(BodyError::TooLarge) => return fail(answer_too_large(limits::AGENT_ANSWER_BYTES)),
            Err(BodyError::Unreadable(what)) => return fail(invalid_answer(what)),
        };
        let refusing = |error: &Value| json!({"jsonrpc": "2.0", "id": message["id"], "error": error});
        let answer = match answer {
            // An error that comes before the request is read has no id.
            Some(answer) if answer["error"]["code"].is_i64() => Some(refusing(&answer["error"])),
            // An older server refuses this in some way of its own, and is then greeted with `initialize`.
            _ if status.is_client_error() && message["method"] == "server/discover" => {
                Some(refusing(&json!({"code": ErrorCode::METHOD_NOT_FOUND, "message": status.to_string()})))
            }
            answer => answer,
        };
        match (answer.and_then(|answer| serde_json::from_value(answer).ok()), refusal) {
            // A server may give its JSON-RPC error with any status.
            (Some(answer @ JsonRpcMessage::Error(_)), _) | (Some(answer), None) => {
                Ok(StreamableHttpPostResponse::Json(answer, session))
            }
            (_, refusal) => fail(refusal.unwrap_or_else(|| invalid_answer("MCP"))),
        }
    }
}

impl StreamableHttpClient for ToolHttp {
    type Error = reqwest::Error;

    async fn post_message(
        &self,
        uri: Arc<str>,
        message: ClientJsonRpcMessage,
        session: Option<Arc<str>>,
        _: Option<String>,
        headers: Headers,
    ) -> Result<StreamableHttpPostResponse, Failure> {
        let message = serde_json::to_value(&message).map_err(Failure::Deserialize)?;
        // rmcp may send this too, if it has the time before it is dropped. The server is told once.
        if message["method"] == CANCELLED {
            self.cancel().await;
            return Ok(StreamableHttpPostResponse::Accepted);
        }
        // From this revision on, closing the connection is the cancellation.
        let revision =
            headers.get(&HeaderName::from_static("mcp-protocol-version")).and_then(|value| value.to_str().ok());
        let is_told_of_cancel = revision.is_none_or(|revision| revision < ProtocolVersion::STANDARD_HEADERS.as_str());
        let request = self.request(&uri, session.as_deref(), headers);
        let request = match message["method"] == "tools/call" {
            true => self.tool_request(request, &message, is_told_of_cancel)?,
            false => with_json(request, message.clone().into()),
        };
        self.exchange(request, &message, session.is_some()).await
    }

    async fn delete_session(
        &self,
        uri: Arc<str>,
        session: Arc<str>,
        token: Option<String>,
        headers: Headers,
    ) -> Result<(), Failure> {
        self.cancel().await;
        self.0.connections.client().delete_session(uri, session, token, headers).await
    }

    /// The result comes this way if its stream was broken off, and resumed.
    async fn get_stream(
        &self,
        uri: Arc<str>,
        session: Option<Arc<str>>,
        last_event: Option<String>,
        token: Option<String>,
        headers: Headers,
    ) -> Result<BoxStream<'static, Result<Sse, SseError>>, Failure> {
        let most = if last_event.is_some() { MESSAGE_BYTES } else { OTHER_BYTES };
        let events = self
            .0
            .connections
            .client()
            .get_stream_with_max_sse_event_size(uri, session, last_event, token, headers, most);
        let this = self.clone();
        Ok(events.await?.map_ok(move |event| this.lighten_event(event)).boxed())
    }
}
