use std::sync::{Arc, Mutex};

use tokio::{
    io::{AsyncBufReadExt, AsyncReadExt, AsyncWriteExt, BufReader},
    net::{TcpListener, TcpStream},
    task::{JoinHandle, JoinSet},
    time::Instant,
};

#[derive(Debug, Clone)]
pub struct Asked {
    /// The numbers of earlier requests: in all, and on this connection.
    pub earlier: usize,
    pub on_connection: usize,
    pub at: Instant,
    pub body: String,
}

/// An HTTP server whose answers are given byte for byte. An empty one closes the connection.
pub struct Wire {
    pub url: String,
    asked: Arc<Mutex<Vec<Asked>>>,
    server: JoinHandle<()>,
}

/// `head` is the status, and then any header lines.
pub fn http(head: &str, body: impl AsRef<[u8]>) -> Vec<u8> {
    let (head, body) = (head.replace('\n', "\r\n"), body.as_ref());
    [format!("HTTP/1.1 {head}\r\ncontent-length: {}\r\n\r\n", body.len()).as_bytes(), body].concat()
}

async fn read_body(stream: &mut BufReader<TcpStream>) -> Option<String> {
    let (mut line, mut length) = (String::new(), 0);
    while line != "\r\n" {
        line.clear();
        stream.read_line(&mut line).await.ok().filter(|read| *read > 0)?;
        length = line.strip_prefix("content-length:").map_or(length, |given| given.trim().parse().unwrap());
    }
    let mut body = vec![0; length];
    stream.read_exact(&mut body).await.ok().map(|_| String::from_utf8(body).unwrap())
}

impl Wire {
    pub async fn answering(answer: impl Fn(&Asked) -> Vec<u8> + Send + Sync + 'static) -> Self {
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let (url, asked) = (format!("http://{}/", listener.local_addr().unwrap()), Arc::new(Mutex::new(Vec::new())));
        let record = Arc::clone(&asked);
        let answer = Arc::new(move |on_connection, body| {
            let mut record = record.lock().unwrap();
            let earlier = record.len();
            record.push(Asked { earlier, on_connection, at: Instant::now(), body });
            answer(&record[earlier])
        });
        let server = tokio::spawn(async move {
            let mut connections = JoinSet::new();
            loop {
                let (mut stream, answer) = (BufReader::new(listener.accept().await.unwrap().0), Arc::clone(&answer));
                connections.spawn(async move {
                    for on_connection in 0.. {
                        let answer =
                            read_body(&mut stream).await.map(|body| answer(on_connection, body)).unwrap_or_default();
                        if answer.is_empty() || stream.write_all(&answer).await.is_err() {
                            return;
                        }
                    }
                });
            }
        });
        Self { url, asked, server }
    }

    pub fn asked(&self) -> Vec<Asked> {
        self.asked.lock().unwrap().clone()
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        self.server.abort();
    }
}
