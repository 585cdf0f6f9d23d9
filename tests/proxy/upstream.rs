//! A real HTTP server for the proxy to stand in front of.

use std::{
    io,
    sync::{Arc, Mutex},
};

use axum::{
    Router,
    body::{Body, Bytes, to_bytes},
    extract::Request,
    http::{HeaderMap, Response},
};
use tokio::{net::TcpListener, sync::mpsc, task::JoinHandle};

use crate::support::*;

#[derive(Debug, Clone)]
pub struct Seen {
    /// The method and the path.
    pub line: String,
    pub headers: HeaderMap,
    pub bytes: Bytes,
}

impl Seen {
    pub fn json(&self) -> Value {
        serde_json::from_slice(&self.bytes).unwrap_or_default()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }
}

/// The test's end of an answer's body. Dropping it ends the body, and an error breaks it.
pub type Feed = mpsc::Sender<io::Result<Bytes>>;

pub struct Upstream {
    pub url: String,
    seen: Arc<Mutex<Vec<Seen>>>,
    server: JoinHandle<()>,
}

pub fn reply(status: u16, body: Value) -> Response<Body> {
    let head = Response::builder().status(status).header("content-type", "application/json");
    head.body(body.to_string().into()).unwrap()
}

pub fn frame(data: Value) -> io::Result<Bytes> {
    Ok(format!("data: {data}\n\n").into())
}

pub fn word(text: &str) -> Value {
    json!({"choices": [{"delta": {"content": text}}]})
}

impl Upstream {
    pub async fn start(answer: impl Fn(&Seen) -> Response<Body> + Send + Sync + 'static) -> Self {
        let (seen, answer) = (Arc::new(Mutex::new(Vec::new())), Arc::new(answer));
        let record = Arc::clone(&seen);
        let handle = async move |request: Request| {
            let (head, body) = request.into_parts();
            let Ok(bytes) = to_bytes(body, usize::MAX).await else { return reply(400, Value::Null) };
            let seen = Seen { line: format!("{} {}", head.method, head.uri), headers: head.headers, bytes };
            record.lock().unwrap().push(seen.clone());
            answer(&seen)
        };
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let server = tokio::spawn(async { axum::serve(listener, Router::new().fallback(handle)).await.unwrap() });
        Self { url, seen, server }
    }

    /// Answers every call with its name, and the token counts of a chat completion.
    pub async fn named(name: &'static str) -> Self {
        Self::start(move |_| {
            reply(200, json!({"by": name, "usage": {"prompt_tokens": 1000, "completion_tokens": 500}}))
        })
        .await
    }

    /// Answers every call with a stream, which the test then feeds.
    pub async fn fed() -> (Self, mpsc::UnboundedReceiver<Feed>) {
        let (feeds, opened) = mpsc::unbounded_channel();
        let answer = move |_: &Seen| {
            let (feed, mut chunks) = mpsc::channel(1);
            feeds.send(feed).unwrap();
            let body = Body::from_stream(futures_util::stream::poll_fn(move |cx| chunks.poll_recv(cx)));
            Response::builder().header("content-type", "text/event-stream").body(body).unwrap()
        };
        (Self::start(answer).await, opened)
    }

    pub fn seen(&self) -> Vec<Seen> {
        self.seen.lock().unwrap().clone()
    }

    pub fn last(&self) -> Seen {
        self.seen().pop().unwrap()
    }
}

impl Drop for Upstream {
    fn drop(&mut self) {
        self.server.abort();
    }
}
