//! Serves the played versions at their own endpoints, for loads through `/invoke` and the proxy. It answers as a chat
//! completion does, streamed if asked.

use std::{
    collections::BTreeMap,
    convert::Infallible,
    net::{Ipv4Addr, SocketAddr},
    sync::Arc,
    time::Duration,
};

use axum::{
    Json, Router,
    body::{Body, Bytes},
    extract::State,
    http::{HeaderValue, StatusCode, Uri, header::CONTENT_TYPE},
    response::{IntoResponse, Response},
    serve::ListenerExt,
};
use futures_util::{StreamExt, stream};
use itertools::Itertools;
use parking_lot::Mutex;
use pinion_client::Error;
use pinion_schemas::Version;
use serde_json::{Value, json};
use tokio::{net::TcpListener, task::JoinSet, time::Instant};
use url::{Host, Url};

use crate::play::{Act, Player};

const WORDS: [&str; 4] = ["This ", "answer ", "is ", "played."];

/// For each address, the version at each path.
#[derive(Default)]
pub(crate) struct Endpoints(BTreeMap<SocketAddr, BTreeMap<String, Version>>);

/// A URL's address, if that is on loopback.
pub fn loopback_address(url: &Url) -> Option<SocketAddr> {
    let address = match url.host()? {
        Host::Domain(name) => (name == "localhost").then_some(Ipv4Addr::LOCALHOST.into())?,
        Host::Ipv4(address) => address.into(),
        Host::Ipv6(address) => address.into(),
    };
    Some(SocketAddr::new(address, url.port_or_known_default()?)).filter(|it| it.ip().is_loopback())
}

impl Endpoints {
    /// The error says why this version cannot be served.
    pub fn add(&mut self, version: &Version, endpoint: &str) -> Result<(), String> {
        let url = Url::parse(endpoint).ok().filter(|url| url.scheme() == "http");
        let Some((address, url)) = url.and_then(|url| Some((loopback_address(&url)?, url))) else {
            return Err(format!("its endpoint is {endpoint}, and only http on loopback can be served"));
        };
        let path = format!("{}/", url.path().trim_end_matches('/'));
        match self.0.entry(address).or_default().entry(path).or_insert_with(|| version.clone()) {
            same if same == version => Ok(()),
            other => Err(format!("{other} has the same endpoint, {endpoint}; give each a port or a path of its own")),
        }
    }

    /// The servers stop when the result is dropped.
    pub async fn serve(self, player: &Arc<Mutex<Player>>) -> Result<JoinSet<()>, Error> {
        let (mut servers, start) = (JoinSet::new(), Instant::now());
        for (address, versions) in self.0 {
            let listener = TcpListener::bind(address).await;
            let listener =
                listener.map_err(|error| Error::Local(format!("cannot serve the agent at {address}: {error}")))?;
            let stage = Arc::new(Stage { versions, player: Arc::clone(player), start });
            let routes = Router::new().fallback(answer).with_state(stage);
            let listener = listener.tap_io(|socket| drop(socket.set_nodelay(true)));
            servers.spawn(async move { drop(axum::serve(listener, routes).await) });
        }
        Ok(servers)
    }
}

struct Stage {
    versions: BTreeMap<String, Version>,
    player: Arc<Mutex<Player>>,
    start: Instant,
}

async fn answer(State(stage): State<Arc<Stage>>, uri: Uri, body: Bytes) -> Response {
    let path = format!("{}/", uri.path());
    // In order, the last that matches is the longest.
    let Some((_, version)) = stage.versions.iter().rfind(|(base, _)| path.starts_with(*base)) else {
        return StatusCode::NOT_FOUND.into_response();
    };
    let body: Value = serde_json::from_slice(&body).unwrap_or_default();
    let turn = body.get("input").unwrap_or(&body)["metadata"]["turn"].as_str().and_then(|turn| turn.parse().ok());
    let Act { fails, delay, metrics } = stage.player.lock().act(version, turn.unwrap_or(1), stage.start.elapsed());
    let is_streamed = body["stream"] == true && !fails;
    if !is_streamed {
        pause(delay).await;
    }
    if fails {
        // Pinion would try a 5xx again, and the share of failed runs would then not be the one that was asked for.
        let error = json!({"error": {"type": "played_failure", "message": "pinion load played a failure"}});
        return (StatusCode::FAILED_DEPENDENCY, Json(error)).into_response();
    }
    let tokens = metrics.iter().find(|(name, _)| name.as_str() == "tokens").map(|(_, tokens)| tokens.round() as u64);
    let usage = tokens.map(|tokens| json!({"prompt_tokens": 0, "completion_tokens": tokens, "total_tokens": tokens}));
    let mut response = match is_streamed {
        true => ([(CONTENT_TYPE, "text/event-stream")], streamed(delay, usage)).into_response(),
        false => {
            let message = json!({"role": "assistant", "content": WORDS.concat()});
            let choices = json!([{"index": 0, "message": message, "finish_reason": "stop"}]);
            Json(json!({"object": "chat.completion", "choices": choices, "usage": usage})).into_response()
        }
    };
    let listed = metrics.iter().map(|(name, value)| format!("{name}={value}")).join(", ");
    if let Some(value) = HeaderValue::try_from(listed).ok().filter(|value| !value.is_empty()) {
        response.headers_mut().insert("pinion-metrics", value);
    }
    response
}

/// A timer would round even no time up to a millisecond.
async fn pause(time: Duration) {
    if !time.is_zero() {
        tokio::time::sleep(time).await;
    }
}

/// The words, spread over `delay`.
fn streamed(delay: Duration, usage: Option<Value>) -> Body {
    let chunk = |choices: Value, usage| json!({"object": "chat.completion.chunk", "choices": choices, "usage": usage});
    let words = stream::iter(WORDS).then(move |word| async move {
        pause(delay / WORDS.len() as u32).await;
        chunk(json!([{"index": 0, "delta": {"content": word}}]), None).to_string()
    });
    let stop = chunk(json!([{"index": 0, "delta": {}, "finish_reason": "stop"}]), None);
    let ending = [Some(stop), usage.map(|usage| chunk(json!([]), Some(usage)))].into_iter().flatten();
    let frames = words.chain(stream::iter(ending.map(|frame| frame.to_string()).chain(["[DONE]".to_owned()])));
    Body::from_stream(frames.map(|data| Ok::<_, Infallible>(format!("data: {data}\n\n"))))
}
