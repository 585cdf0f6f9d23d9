//! The HTTP under rmcp's client. A tool's arguments and its result go past rmcp, which would parse them, so they stay
//! as they were written and count against the call's share of memory. Every other message is left to it.

use std::{
    collections::HashMap,
    io,
    sync::{
        Arc,
        atomic::{AtomicUsize, Ordering},
    },
};

use bytes::Bytes;
use futures_util::{StreamExt, TryStreamExt, stream::BoxStream};
use hyper::header::{ACCEPT, HeaderName, HeaderValue};
use parking_lot::Mutex;
use pinion_actors::{AnswerRoom, Held, off_the_workers_if_large};
use pinion_schemas::{json::Json, limits};
use rmcp::{
    model::ClientJsonRpcMessage,
    transport::streamable_http_client::{
        HttpStatusError, SseError, StreamableHttpClient, StreamableHttpError, StreamableHttpPostResponse,
        StreamableHttpResponseLimits,
    },
};
use sse_stream::{Sse, SseStream};

use super::attempt::{BodyError, read_body, with_held_json};

/// A result holds its answer twice: as text, escaped, and as structured content.
const MESSAGE_BYTES: usize = 3 * limits::AGENT_ANSWER_BYTES;
/// The limits on what rmcp reads, and on the memory that it may take parsed.
const OTHER_BYTES: usize = 256 << 10;
const PARSED_BYTES: usize = 4 << 20;
const SESSION: &str = "mcp-session-id";

type Headers = HashMap<HeaderName, HeaderValue>;
type Failure = StreamableHttpError<reqwest::Error>;

#[derive(Clone)]
pub(super) struct ToolHttp(pub Arc<ToolCall>);

pub(super) struct ToolCall {
    pub client: reqwest::Client,
    /// With their share of memory. They are given up when they are sent, so a second sending fails the attempt.
    pub arguments: Mutex<Option<(Json, Option<Held>)>>,
    pub room: AnswerRoom,
    /// Set when the result has come, or has proved too large.
    pub result: Mutex<Option<Result<Json, TooLarge>>>,
}

pub(super) struct TooLarge;

impl ToolHttp {
    /// Keeps the result that `message` holds, if it does, and returns what rmcp is to see of it.
    fn lighten(&self, message: &[u8]) -> Option<Bytes> {
        off_the_workers_if_large(message.len(), || {
            let mut message: Json = serde_json::from_slice(message).ok()?;
            if let Some(result) = message.get("result") {
                message.set("result", result.clone().take_out(["content", "structuredContent"]).0);
                *self.0.result.lock() = Some(Ok(result));
            }
            message.fits_parsed(PARSED_BYTES).then(|| message.into_bytes())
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
                    *call.result.lock() = Some(Err(TooLarge));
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

    async fn call_tool(
        &self,
        uri: &str,
        message: Json,
        session: Option<Arc<str>>,
        headers: Headers,
    ) -> Result<StreamableHttpPostResponse, Failure> {
        let (arguments, held) = self.0.arguments.lock().take().ok_or(Failure::SessionExpired)?;
        let params = message.field("params").with("arguments", arguments);
        let request = self.0.client.post(uri).headers(headers.into_iter().collect());
        let request = session.iter().fold(request, |request, session| request.header(SESSION, &**session));
        let request = request.header(ACCEPT, "text/event-stream, application/json");
        let response = with_held_json(request, message.with("params", params).into_bytes(), held).send().await?;

        let (status, header) = (response.status(), |name| response.headers().get(name)?.to_str().ok());
        let by_status = || Failure::from(HttpStatusError::new(status.as_u16(), None));
        let is_stream = header("content-type").is_some_and(|kind| kind.to_lowercase().starts_with("text/event-stream"));
        let new_session = header(SESSION).map(str::to_owned);
        match status.as_u16() {
            202 | 204 => return Ok(StreamableHttpPostResponse::Accepted),
            401 | 403 | 429 => return Err(by_status()),
            404 if session.is_some() => return Err(Failure::SessionExpired),
            200..300 if is_stream => return Ok(StreamableHttpPostResponse::Sse(self.events(response), new_session)),
            _ => {}
        }
        let answer = match read_body(response, MESSAGE_BYTES, &self.0.room).await {
            Ok(body) => self.lighten(&body).and_then(|light| serde_json::from_slice(&light).ok()),
            Err(_) if !status.is_success() => None,
            Err(BodyError::Broken(error)) => return Err(error.into()),
            Err(BodyError::TooLarge) => {
                *self.0.result.lock() = Some(Err(TooLarge));
                None
            }
        };
        match answer {
            // A server may give its JSON-RPC error with any status.
            Some(answer) if status.is_success() || matches!(answer, rmcp::model::JsonRpcMessage::Error(_)) => {
                Ok(StreamableHttpPostResponse::Json(answer, new_session))
            }
            _ if status.is_success() => Err(Failure::UnexpectedContentType(None)),
            _ => Err(by_status()),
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
        token: Option<String>,
        headers: Headers,
    ) -> Result<StreamableHttpPostResponse, Failure> {
        let written = serde_json::to_value(&message).map_err(Failure::Deserialize)?;
        if written["method"] == "tools/call" {
            return self.call_tool(&uri, written.into(), session, headers).await;
        }
        let mut most = StreamableHttpResponseLimits::default();
        (most.max_json_response_size, most.max_sse_event_size) = (OTHER_BYTES, OTHER_BYTES);
        self.0.client.post_message_with_response_limits(uri, message, session, token, headers, most).await
    }

    async fn delete_session(
        &self,
        uri: Arc<str>,
        session: Arc<str>,
        token: Option<String>,
        headers: Headers,
    ) -> Result<(), Failure> {
        self.0.client.delete_session(uri, session, token, headers).await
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
        let events = self.0.client.get_stream_with_max_sse_event_size(uri, session, last_event, token, headers, most);
        let this = self.clone();
        Ok(events.await?.map_ok(move |event| this.lighten_event(event)).boxed())
    }
}
