//! A connection of its own for each sender, because the client's pool costs as much for a request as the server does.
//!
//! It is only for plain HTTP, and for requests that go well. Pins are safe to repeat, so all else is left to the client,
//! with its retries, its other nodes and its messages.

use std::time::Duration;

use http_body_util::{BodyExt, Full, Limited};
use hyper::{
    HeaderMap, Method, Request, Uri,
    body::Bytes,
    client::conn::http1::{SendRequest, handshake},
    header::{AUTHORIZATION, CONTENT_TYPE, HOST, HeaderValue},
};
use hyper_util::rt::TokioIo;
use pinion_client::{Client, Error};
use pinion_schemas::pin::{PinRequest, Pinned, Pins};
use tokio::{net::TcpStream, time::timeout};

const PATIENCE: Duration = Duration::from_secs(2);
const ANSWER_BYTES: usize = 4 << 20;

/// One node, as reached without the client.
#[derive(Debug, Clone)]
pub struct Direct {
    address: String,
    path: Uri,
    headers: HeaderMap,
}

impl Direct {
    pub fn new(url: &str, key: &str) -> Option<Self> {
        let url: Uri = url.parse().ok().filter(|url: &Uri| url.scheme_str().is_none_or(|scheme| scheme == "http"))?;
        let mut bearer = HeaderValue::try_from(format!("Bearer {}", key.trim())).ok()?;
        bearer.set_sensitive(true);
        Some(Self {
            address: format!("{}:{}", url.host()?, url.port_u16().unwrap_or(80)),
            path: format!("{}/host/pinion/pins", url.path().trim_end_matches('/')).parse().ok()?,
            headers: HeaderMap::from_iter([
                (HOST, url.authority()?.as_str().parse().ok()?),
                (AUTHORIZATION, bearer),
                (CONTENT_TYPE, HeaderValue::from_static("application/json")),
            ]),
        })
    }

    async fn connect(&self) -> Option<SendRequest<Full<Bytes>>> {
        let socket = TcpStream::connect(&self.address).await.ok()?;
        socket.set_nodelay(true).ok()?;
        let (sender, connection) = handshake(TokioIo::new(socket)).await.ok()?;
        tokio::spawn(connection);
        Some(sender)
    }

    async fn pin(&self, sender: &mut SendRequest<Full<Bytes>>, requests: &[PinRequest]) -> Option<Vec<Pinned>> {
        let body = serde_json::to_vec(&Pins { pins: requests.iter().collect() }).ok()?;
        let mut request = Request::new(Full::from(body));
        (*request.method_mut(), *request.uri_mut()) = (Method::POST, self.path.clone());
        *request.headers_mut() = self.headers.clone();
        sender.ready().await.ok()?;
        let response = sender.send_request(request).await.ok().filter(|response| response.status().is_success())?;
        let body = Limited::new(response.into_body(), ANSWER_BYTES).collect().await.ok()?.to_bytes();
        let Pins { pins } = serde_json::from_slice(&body).ok()?;
        (pins.len() == requests.len()).then_some(pins)
    }
}

pub(crate) struct Line<'a> {
    client: &'a Client,
    /// Absent from the first trouble on.
    own: Option<(&'a Direct, SendRequest<Full<Bytes>>)>,
}

impl<'a> Line<'a> {
    pub async fn open(client: &'a Client, direct: Option<&'a Direct>) -> Self {
        let own = timeout(PATIENCE, async { Some((direct?, direct?.connect().await?)) }).await;
        Self { client, own: own.ok().flatten() }
    }

    pub async fn pin_all(
        &mut self,
        requests: &[PinRequest],
    ) -> Result<Vec<Result<Pinned, pinion_schemas::Error>>, Error> {
        if let Some((direct, sender)) = &mut self.own
            && let Ok(Some(pins)) = timeout(PATIENCE, direct.pin(sender, requests)).await
        {
            return Ok(pins.into_iter().map(Ok).collect());
        }
        self.own = None;
        // Boxed, as it is large and seldom needed.
        Box::pin(self.client.pin_all(requests)).await
    }
}
