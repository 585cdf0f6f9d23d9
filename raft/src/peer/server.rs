//! The answering side of the peer port.

use std::{
    fmt::Display,
    io::{self, BufReader},
    net::SocketAddr,
    sync::Arc,
    time::{Duration, Instant},
};

use bytes::Bytes;
use futures_util::{FutureExt, SinkExt, StreamExt, future::BoxFuture, stream::FuturesUnordered};
use openraft::{EntryPayload, raft::AppendEntriesResponse};
use parking_lot::Mutex;
use tokio::{
    net::TcpListener,
    sync::{Semaphore, mpsc, watch},
    task::JoinSet,
};

use super::{
    Credentials, Request, Response,
    download::{Download, IncomingFiles},
    protocol::{Connection, frame},
};
use crate::{
    DataDirectory, Unavailable,
    machine::{Raft, Stager},
    metrics::Instruments,
    types::{Snapshot, SnapshotData, Vote, blocking, decode},
};

/// How many unauthenticated connections may be open at once. Each lasts at most the handshake's timeout.
const HANDSHAKES: usize = 256;
/// More than a node admits, so that no tenant's waiting requests can keep another's from being read.
const CALLS_PER_CONNECTION: usize = 32_768;
/// A connection that is idle this long is closed, in case its peer has vanished. Callers reconnect as needed.
const IDLE: Duration = Duration::from_secs(600);

/// Answers the requests that are not part of the Raft protocol: those that peers forward for the leader.
pub(crate) trait LeaderRequests: Send + Sync + 'static {
    fn answer(&self, request: Request) -> BoxFuture<'_, Response>;
}

pub(crate) struct Server {
    pub raft: Raft,
    pub stager: Stager,
    /// Where an incoming snapshot is stored until it is complete.
    pub directory: Arc<DataDirectory>,
    pub incoming_files: Arc<IncomingFiles>,
    pub credentials: Arc<Credentials>,
    pub instruments: Instruments,
    pub leader_requests: Box<dyn LeaderRequests>,
    /// Is given a leader's vote when a connection that carried its appends ends.
    pub hung_up: watch::Sender<Option<Vote>>,
}

impl Server {
    pub async fn serve(self, listener: TcpListener) {
        let server = Arc::new(self);
        let handshakes = Arc::new(Semaphore::new(HANDSHAKES));
        let refusals = Arc::new(RefusalLog::default());
        let mut connections = JoinSet::new();
        while let Ok(permit) = Arc::clone(&handshakes).acquire_owned().await {
            let Ok((socket, from)) = listener.accept().await else {
                tokio::time::sleep(Duration::from_millis(50)).await;
                continue;
            };
            while connections.try_join_next().is_some() {}
            let (server, refusals) = (Arc::clone(&server), Arc::clone(&refusals));
            connections.spawn(async move {
                let accepted = server.credentials.accept(socket).await;
                drop(permit);
                match accepted {
                    Ok(Some(connection)) => {
                        let mut leader = None;
                        let _ = answer_calls(connection, &server, &mut leader).await;
                        leader.into_iter().for_each(|vote| _ = server.hung_up.send_replace(Some(vote)));
                    }
                    Ok(None) => {}
                    Err(error) => {
                        server.instruments.refused_peers.add(1, &[]);
                        refusals.log(from, &error);
                    }
                }
            });
        }
    }
}

/// Logs each cause of refusal at most once in 30 seconds, so that a caller that keeps retrying cannot flood the log.
#[derive(Default)]
struct RefusalLog(Mutex<Vec<(String, Instant)>>);

impl RefusalLog {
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

async fn answer_calls(connection: Connection, server: &Server, leader: &mut Option<Vote>) -> io::Result<()> {
    let (mut outgoing, mut incoming) = connection.split();
    let (answers, mut ready) = mpsc::channel::<Bytes>(CALLS_PER_CONNECTION);

    let read = async {
        // Calls are first polled in the order of their arrival, so pipelined appends reach openraft in order.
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
                    if let Request::Append(append) = &request {
                        *leader = Some(append.vote);
                    }
                    let call = start_call(request, server, &mut download).await;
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

async fn start_call<'a>(request: Request, server: &'a Server, download: &mut Download) -> BoxFuture<'a, Response> {
    fn or_failed<T>(answer: fn(T) -> Response) -> impl FnOnce(Result<T, Failed>) -> Response {
        move |result| result.map_or_else(|failed| Response::Unavailable(failed.0), answer)
    }

    let raft = &server.raft;
    if let Some(format) = format_brought_by(&request).filter(|format| *format > server.directory.format()) {
        let directory = Arc::clone(&server.directory);
        if let Err(error) = blocking(move || directory.raise_format(format)).await {
            tracing::error!("{error}");
            return std::future::ready(Response::Unavailable(Failed::from(error).0)).boxed();
        }
    }
    match request {
        Request::Append(request) => {
            let append = async {
                let has_entries = !request.entries.is_empty();
                let answer = raft.append_entries(request).await?;
                // The node follows the log again, whether or not by way of the snapshot.
                if has_entries
                    && matches!(answer, AppendEntriesResponse::Success)
                    && server.incoming_files.take_may_exist()
                {
                    let files = Arc::clone(&server.incoming_files);
                    tokio::task::spawn_blocking(move || files.delete());
                }
                Ok(answer)
            };
            append.map(or_failed(Response::Append)).boxed()
        }
        Request::Vote(request) => async { Ok(raft.vote(request).await?) }.map(or_failed(Response::Vote)).boxed(),
        Request::PreVote(request) => async { Ok(raft.pre_vote(request).await?) }.map(or_failed(Response::Vote)).boxed(),
        Request::TransferLeader(request) => {
            async { Ok(raft.handle_transfer_leader(request).await?) }.map(or_failed(Response::TransferLeader)).boxed()
        }
        Request::SnapshotFiles(names) => {
            let files = Arc::clone(&server.incoming_files);
            async { Ok(blocking(move || files.expect(&names)).await?) }.map(or_failed(Response::FilesHeld)).boxed()
        }
        Request::SnapshotFileChunk { name, offset, bytes } => {
            let files = Arc::clone(&server.incoming_files);
            let stored = blocking(move || files.append(&name, offset, &bytes));
            async { Ok(stored.await?) }.map(or_failed(|()| Response::ChunkStored)).boxed()
        }
        Request::SnapshotChunk { offset, bytes } => {
            let stored = download.store(&server.directory, offset, bytes).await;
            async { Ok(stored?) }.map(or_failed(|()| Response::ChunkStored)).boxed()
        }
        Request::SnapshotEnd { vote, meta, length, .. } => {
            let (file, raft, stager) = (download.finish(length), raft.clone(), Arc::clone(&server.stager));
            let installed = server.instruments.snapshots_installed.clone();
            // A task of its own, so that the work is not lost if the connection is.
            let install = tokio::spawn(async move {
                let mut export = BufReader::new(file?);
                tracing::info!("installing a snapshot from the leader, with {length} bytes beside any files");
                let staged = blocking(move || stager(&mut export)).await;
                let switch =
                    staged.inspect_err(|error| tracing::error!("cannot install the leader's snapshot: {error}"))?;
                let answer =
                    raft.install_full_snapshot(vote, Snapshot { meta, snapshot: SnapshotData::Staged(switch) }).await?;
                installed.add(1, &[]);
                Ok(answer)
            });
            async { install.await? }.map(or_failed(Response::Snapshot)).boxed()
        }
        for_leader => server.leader_requests.answer(for_leader),
    }
}

/// The format that the data directory must be marked with before `request` is stored.
fn format_brought_by(request: &Request) -> Option<u32> {
    match request {
        Request::Append(append) => append.entries.iter().rev().find_map(|entry| match &entry.payload {
            EntryPayload::Normal(proposal) => proposal.raises_format_to,
            _ => None,
        }),
        Request::SnapshotEnd { format, .. } => Some(*format),
        _ => None,
    }
}

struct Failed(Unavailable);

impl<E: Display> From<E> for Failed {
    fn from(error: E) -> Self {
        Self(Unavailable::Failed(error.to_string()))
    }
}
