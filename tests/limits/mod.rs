//! No request, agent or tenant can exhaust a node or stall the others. Nothing here is timed: the tests look at bytes
//! held, and at who was refused. Counted work is tested in `pinion-state`.
//!
//! `PINION_SHARES` works only in a debug build.
#![cfg(debug_assertions)]

mod carried;
mod fairness;
mod memory;
mod work;

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{TcpSocket, TcpStream},
};

use crate::support::*;

async fn with_shares(shares: &str) -> Node {
    let mut node = Node::new(&[]);
    node.variables.push(("PINION_SHARES", shares.to_owned()));
    node.up().await;
    node
}

fn one_node(node: Value) -> Value {
    graph(json!([node]), json!([]))
}

fn waits_for_approval() -> Value {
    one_node(json!({"id": "gate", "typeId": "core.approvalGate"}))
}

impl Api {
    async fn held(&self, share: &str) -> usize {
        self.metric(&format!("pinion_share_held{{share={share:?}}}")).await as usize
    }

    async fn holds(&self, share: &str, least: usize) {
        until(&format!("{least} of {share} are held"), async || (self.held(share).await >= least).then_some(())).await;
    }

    /// Sends the start of a request, on a connection that takes in little unless it is read.
    async fn open(&self, line: &str, rest: &str) -> TcpStream {
        let socket = TcpSocket::new_v4().unwrap();
        socket.set_recv_buffer_size(4_096).unwrap();
        let mut stream = socket.connect(self.url.trim_start_matches("http://").parse().unwrap()).await.unwrap();
        let request = format!("{line} HTTP/1.1\r\nhost: pinion\r\nauthorization: Bearer {}\r\n{rest}", self.key);
        stream.write_all(request.as_bytes()).await.unwrap();
        stream
    }
}

async fn status_of(stream: &mut TcpStream) -> u16 {
    let mut line = [0; 12];
    tokio::time::timeout(PATIENCE, stream.read_exact(&mut line)).await.unwrap().unwrap();
    str::from_utf8(&line[9..]).unwrap().parse().unwrap()
}

#[track_caller]
fn assert_over_share(answer: Answer, share: &str) {
    assert!(answer.header("retry-after").is_some());
    assert_eq!(answer.refused(429, "rate_limited", &[share])["share"], share);
}
