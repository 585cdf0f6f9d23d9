//! The answering side of the peer port.

use std::{
    fmt::Display,
    fs::File,
    io::{self, BufReader, Seek, Write},
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::{FutureExt, SinkExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use parking_lot::Mutex;
use tokio::{
    net::TcpListener,
    sync::{Semaphore, mpsc},
    task::JoinSet,
};

use super::{
    Request, Response,
    protocol::{Connection, frame},
};
use crate::{
    Group, Unavailable,
    types::{Snapshot, blocking, decode},
};

/// Strangers may hold this many connections, each for the handshake's time limit.
const HANDSHAKES: usize = 256;
const CALLS_PER_CONNECTION: usize = 4096;
/// Frees the connections of a peer that vanished. Callers reconnect as needed.
const IDLE: Duration = Duration::from_secs(600);

pub(crate) async fn serve(listener: TcpListener, group: Group) {
    let handshakes = Arc::new(Semaphore::new(HANDSHAKES));
    let complaints = Arc::new(Complaints::default());
    let mut connections = JoinSet::new();
    while let Ok(permit) = Arc::clone(&handshakes).acquire_owned().await {
        let Ok((socket, from)) = listener.accept().await else {
            tokio::time::sleep(Duration::from_millis(50)).await;
            continue;
        };
        while connections.try_join_next().is_some() {}
        let (group, complaints) = (group.clone(), Arc::clone(&complaints));
        connections.spawn(async move {
            let accepted = group.credentials().accept(socket).await;
            drop(permit);
            match accepted {
                Ok(Some(connection)) => drop(converse(connection, &group).await),
                Ok(None) => {}
                Err(error) => {
                    group.instruments().refused_peers.add(1, &[]);
                    complaints.log(from, &error);
                }
            }
        });
    }
}

/// Logs each cause of refusal once in a while, so that a stubborn stranger cannot fill the log.
#[derive(Default)]
struct Complaints(Mutex<Vec<(String, Instant)>>);

impl Complaints {
    fn log(&self, from: SocketAddr, error: &io::Error) {
        const QUIET: Duration = Duration::from_secs(30);
        const CAUSES: usize = 16;
        let cause = error.to_string();
        let mut recent = self.0.lock();
        recent.retain(|(_, at)| at.elapsed() < QUIET);
        if recent.len() < CAUSES && recent.iter().all(|(known, _)| *known != cause) {
            tracing::warn!("refused a peer connection from {from}: {}", cause.escape_debug());
            recent.push((cause, Instant::now()));
        }
    }
}

async fn converse(connection: Connection, group: &Group) -> io::Result<()> {
    let (mut outgoing, mut incoming) = connection.split();
    let (answers, mut ready) = mpsc::channel::<Bytes>(CALLS_PER_CONNECTION);

    let read = async {
        // Polled in the order of arrival, which keeps pipelined appends in order.
        let mut calls = FuturesUnordered::new();
        let mut download = Download::default();
        loop {
            tokio::select! {
                biased;
                Some((number, response)) = calls.next() => {
                    answers.send(frame(number, &response)?).await.map_err(io::Error::other)?;
                }
                received = tokio::time::timeout(IDLE, incoming.next()), if calls.len() < CALLS_PER_CONNECTION => {
                    let Some(bytes) = received? else { return Ok(()) };
                    let (number, request): (u64, Request) = decode(&bytes?)?;
                    let call = begin(request, group, &mut download).await;
                    calls.push(call.map(move |response| (number, response)));
                }
            }
        }
    };
    let write = async {
        while let Some(answer) = ready.recv().await {
            outgoing.feed(answer).await?;
            if ready.is_empty() {
                outgoing.flush().await?;
            }
        }
        Ok(())
    };
    tokio::select! {
        end = read => end,
        end = write => end,
    }
}

async fn begin<'a>(request: Request, group: &'a Group, download: &mut Download) -> BoxFuture<'a, Response> {
    fn or_failed<T>(answer: fn(T) -> Response) -> impl FnOnce(Result<T, Failed>) -> Response {
        move |result| result.map_or_else(|failed| Response::Unavailable(failed.0), answer)
    }

    let raft = group.raft();
    match request {
        Request::Append(request) => {
            async { Ok(raft.append_entries(request).await?) }.map(or_failed(Response::Append)).boxed()
        }
        Request::Vote(request) => async { Ok(raft.vote(request).await?) }.map(or_failed(Response::Vote)).boxed(),
        Request::PreVote(request) => async { Ok(raft.pre_vote(request).await?) }.map(or_failed(Response::Vote)).boxed(),
        Request::TransferLeader(request) => {
            async { Ok(raft.handle_transfer_leader(request).await?) }.map(or_failed(Response::TransferLeader)).boxed()
        }
        Request::SnapshotChunk { offset, bytes } => {
            let stored = download.store(group, offset, bytes).await;
            async { Ok(stored?) }.map(or_failed(|()| Response::ChunkStored)).boxed()
        }
        Request::SnapshotEnd { vote, meta, length } => {
            let file = download.finish(length);
            let install = async move {
                let snapshot = Snapshot { meta, snapshot: Box::new(BufReader::new(file?)) };
                tracing::info!("installing a snapshot of {length} bytes from the leader");
                let answer = raft.install_full_snapshot(vote, snapshot).await?;
                group.instruments().snapshots_installed.add(1, &[]);
                Ok(answer)
            };
            install.map(or_failed(Response::Snapshot)).boxed()
        }
        for_leader => group.answer(for_leader).boxed(),
    }
}

struct Failed(Unavailable);

impl<E: Display> From<E> for Failed {
    fn from(error: E) -> Self {
        Self(Unavailable::Failed(error.to_string()))
    }
}

/// A snapshot on its way in, in a nameless file that vanishes with the connection or the process.
#[derive(Default)]
struct Download {
    file: Option<File>,
    length: u64,
}

impl Download {
    async fn store(&mut self, group: &Group, offset: u64, bytes: Bytes) -> io::Result<()> {
        let directory = group.directory().path().to_owned();
        let begun = self.file.take().filter(|_| offset == self.length);
        self.length = offset + bytes.len() as u64;
        let stored = blocking(move || {
            let mut file = match begun {
                Some(file) => file,
                None if offset == 0 => tempfile::tempfile_in(&directory)?,
                None => return Err(io::Error::other("the snapshot's start is missing")),
            };
            file.write_all(&bytes).inspect_err(|error| {
                tracing::error!("cannot store the leader's snapshot in {}: {error}", directory.display());
            })?;
            Ok(file)
        });
        self.file = Some(stored.await?);
        Ok(())
    }

    fn finish(&mut self, length: u64) -> io::Result<File> {
        let whole = self.file.take().filter(|_| length == self.length);
        let mut file = whole.ok_or_else(|| io::Error::other("the snapshot is incomplete"))?;
        file.rewind()?;
        Ok(file)
    }
}
