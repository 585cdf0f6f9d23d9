//! Sends pins over a raw TCP connection. A full HTTP client spends as much CPU on a request as the server does, so when
//! the two share cores, queueing in the load generator would be measured as server latency.
//!
//! The raw connection handles only plain HTTP and successful answers. On anything else the sender repeats the request,
//! which is safe for pins, through the real client, with its retries, failover and error messages.

use std::{fmt, io::Write, time::Duration};

use hyper::{Uri, header::HeaderValue};
use pinion_client::{Client, Error};
use pinion_schemas::pin::{PinSpec, Pinned, Pins};
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWriteExt},
    net::TcpStream,
    time::timeout,
};

const PATIENCE: Duration = Duration::from_secs(2);
const ANSWER_BYTES: usize = 4 << 20;
const ANSWER_HEADERS: usize = 32;
const READ_BYTES: usize = 1 << 10;

/// The address and key for reaching one node without the client.
#[derive(Clone)]
pub struct Direct {
    address: String,
    /// The text of a request, up to the value of `content-length`. It contains the API key.
    head: String,
}

impl fmt::Debug for Direct {
    fn fmt(&self, formatter: &mut fmt::Formatter) -> fmt::Result {
        formatter.debug_struct("Direct").field("address", &self.address).finish_non_exhaustive()
    }
}

impl Direct {
    pub fn new(url: &str, key: &str) -> Option<Self> {
        let url: Uri = url.parse().ok().filter(|url: &Uri| url.scheme_str().is_none_or(|scheme| scheme == "http"))?;
        let key = HeaderValue::try_from(key.trim()).ok()?;
        let (path, host, key) = (url.path().trim_end_matches('/'), url.authority()?, key.to_str().ok()?);
        Some(Self {
            address: format!("{}:{}", url.host()?, url.port_u16().unwrap_or(80)),
            head: format!(
                "POST {path}/host/pinion/pins HTTP/1.1\r\nhost: {host}\r\nauthorization: Bearer {key}\r\n\
                 content-type: application/json\r\ncontent-length: "
            ),
        })
    }

    async fn connect(&self) -> Option<Connection<'_>> {
        let socket = TcpStream::connect(&self.address).await.ok()?;
        socket.set_nodelay(true).ok()?;
        Some(Connection { head: &self.head, socket, buffer: Vec::new() })
    }
}

struct Connection<'a> {
    head: &'a str,
    socket: TcpStream,
    buffer: Vec<u8>,
}

impl Connection<'_> {
    async fn pin(&mut self, requests: &[PinSpec]) -> Option<Vec<Pinned>> {
        let body = serde_json::to_vec(&Pins { pins: requests.iter().collect() }).ok()?;
        self.buffer.clear();
        write!(self.buffer, "{}{}\r\n\r\n", self.head, body.len()).ok()?;
        self.buffer.extend(body);
        self.socket.write_all(&self.buffer).await.ok()?;
        let Pins { pins } = serde_json::from_slice(read_body(&mut self.socket, &mut self.buffer).await?).ok()?;
        (pins.len() == requests.len()).then_some(pins)
    }
}

/// Reads a response's body. `None` unless the status is 200, there is a `content-length`, and no bytes follow the body.
async fn read_body<'a>(socket: &mut (impl AsyncRead + Unpin), buffer: &'a mut Vec<u8>) -> Option<&'a [u8]> {
    buffer.clear();
    while buffer.len() <= ANSWER_BYTES {
        buffer.reserve(READ_BYTES);
        socket.read_buf(buffer).await.ok().filter(|read| *read > 0)?;
        let mut headers = [httparse::EMPTY_HEADER; ANSWER_HEADERS];
        let mut answer = httparse::Response::new(&mut headers);
        let httparse::Status::Complete(start) = answer.parse(buffer).ok()? else { continue };
        let length = answer.headers.iter().find(|header| header.name.eq_ignore_ascii_case("content-length"));
        let length = str::from_utf8(length.filter(|_| answer.code == Some(200))?.value).ok()?.parse().ok()?;
        if buffer.len() - start >= length {
            return Some(&buffer[start..]).filter(|body| body.len() == length);
        }
    }
    None
}

pub(crate) struct Sender<'a> {
    client: &'a Client,
    /// The raw connection. It is dropped at the first failure, and the client is used from then on.
    connection: Option<Connection<'a>>,
}

impl<'a> Sender<'a> {
    pub async fn open(client: &'a Client, direct: Option<&'a Direct>) -> Self {
        let connection = timeout(PATIENCE, async { direct?.connect().await }).await;
        Self { client, connection: connection.ok().flatten() }
    }

    pub async fn pin_all(&mut self, requests: &[PinSpec]) -> Result<Vec<Result<Pinned, pinion_schemas::Error>>, Error> {
        if let Some(connection) = &mut self.connection
            && let Ok(Some(pins)) = timeout(PATIENCE, connection.pin(requests)).await
        {
            return Ok(pins.into_iter().map(Ok).collect());
        }
        self.connection = None;
        // The client's future is large and seldom needed, so it is boxed.
        Box::pin(self.client.pin_specs(requests)).await
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn an_answer_is_read_however_it_is_cut_and_any_unusual_one_is_left_to_the_client() {
        let endless = format!("HTTP/1.1 200 OK\r\ncontent-length: {}\r\n\r\n", usize::MAX);
        for (answer, body) in [
            ("HTTP/1.1 200 OK\r\nContent-Length: 4\r\ndate: today\r\n\r\nbody", Some("body")),
            ("HTTP/1.1 200 OK\r\ncontent-length: 5\r\n\r\nbody", None),
            ("HTTP/1.1 429 Too Many Requests\r\ncontent-length: 4\r\n\r\nbody", None),
            ("HTTP/1.1 200 OK\r\ntransfer-encoding: chunked\r\n\r\n4\r\nbody\r\n0\r\n\r\n", None),
            ("SSH-2.0\r\n", None),
            (&endless, None),
        ] {
            for cut in 0..answer.len() {
                let (first, second) = answer.as_bytes().split_at(cut);
                let (mut socket, mut buffer) = (first.chain(second), b"the request".to_vec());
                assert_eq!(read_body(&mut socket, &mut buffer).await, body.map(str::as_bytes), "{answer} at {cut}");
            }
        }
        assert_eq!(read_body(&mut endless.as_bytes().chain(tokio::io::repeat(0)), &mut Vec::new()).await, None);
    }

    #[test]
    fn a_key_can_neither_add_a_header_nor_be_printed() {
        assert!(Direct::new("http://127.0.0.1:7420", "key\r\nother: header").is_none());
        assert!(!format!("{:?}", Direct::new("127.0.0.1:7420", "secret").unwrap()).contains("secret"));
    }
}
