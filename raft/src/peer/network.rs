//! openraft's network traits, implemented over a [`Link`] to each peer.

use std::{io::Read, sync::Arc, time::Duration};

use futures_util::{FutureExt, Stream, StreamExt, future::BoxFuture, stream::BoxStream};
use openraft::{
    AnyError, RaftNetworkFactory,
    errors::{RPCError, ReplicationClosed, StreamingError, Unreachable},
    network::{RPCOption, v2::RaftNetworkV2},
    raft::{
        AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, StreamAppendResult, TransferLeaderRequest,
        TransferLeaderResponse, VoteRequest, VoteResponse,
    },
};

use super::{Credentials, Link, Request, Response};
use crate::{
    Member, NodeId,
    compaction::Transfers,
    types::{Export, ExportFile, Snapshot, SnapshotData, Types, Vote, blocking},
};

/// How many appends may be in flight to one follower.
const PIPELINE: usize = 16;
/// The timeout of an append. openraft's own is one heartbeat interval, which a busy follower's sync can exceed.
const APPEND_LIMIT: Duration = Duration::from_secs(2);
const CHUNK_BYTES: u64 = 1 << 20;
const CHUNK_LIMIT: Duration = Duration::from_secs(5);
/// The timeout for installing a snapshot is this, plus one second for each chunk.
const INSTALL_LIMIT: Duration = Duration::from_secs(10);

pub(crate) struct Network {
    pub credentials: Arc<Credentials>,
    pub transfers: Transfers,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Peer;

    async fn new_client(&mut self, target: NodeId, member: &Member) -> Peer {
        let address = member.peer_address.clone().unwrap_or_default();
        let link = Link::new(Arc::clone(&self.credentials), address, Some(target));
        Peer { id: target, link, credentials: Arc::clone(&self.credentials), transfers: self.transfers.clone() }
    }
}

pub(crate) struct Peer {
    id: NodeId,
    link: Link,
    credentials: Arc<Credentials>,
    transfers: Transfers,
}

fn unreachable(why: impl ToString) -> Unreachable<Types> {
    Unreachable::new(&AnyError::error(why))
}

impl Peer {
    fn call<T, F>(
        &self,
        request: Request,
        limit: Duration,
        pick: F,
    ) -> impl Future<Output = Result<T, Unreachable<Types>>> + use<T, F>
    where
        F: FnOnce(Response) -> Result<T, Response>,
    {
        let answer = self.link.call(request, limit);
        async move { pick(answer.await.map_err(unreachable)?).map_err(|other| unreachable(other.into_unavailable())) }
    }

    /// Sends only what the follower lacks, which after a break may be little.
    async fn send_files(&self, files: Vec<ExportFile>) -> Result<(), Unreachable<Types>> {
        let names = Request::SnapshotFiles(files.iter().map(|file| file.name.clone()).collect());
        let held = self.call(names, INSTALL_LIMIT, |response| match response {
            Response::FilesHeld(held) => Ok(held),
            other => Err(other),
        });
        for (ExportFile { name, bytes, read }, held) in files.into_iter().zip(held.await?) {
            for offset in (held..bytes).step_by(CHUNK_BYTES as usize) {
                let read = Arc::clone(&read);
                let bytes = blocking(move || read(offset..offset + CHUNK_BYTES)).await.map_err(unreachable)?.into();
                self.call(Request::SnapshotFileChunk { name: name.clone(), offset, bytes }, CHUNK_LIMIT, stored)
                    .await?;
            }
        }
        Ok(())
    }

    async fn send_snapshot(
        &self,
        vote: Vote,
        snapshot: Snapshot,
    ) -> Result<SnapshotResponse<Types>, Unreachable<Types>> {
        let SnapshotData::Export(Export { files, rest: mut source }) = snapshot.snapshot else {
            return Err(unreachable("it is no export"));
        };
        let in_files: u64 = files.iter().map(|file| file.bytes).sum();
        if !files.is_empty() {
            self.send_files(files).await?;
        }
        let mut length = 0;
        loop {
            let read = blocking(move || {
                let mut chunk = Vec::new();
                source.by_ref().take(CHUNK_BYTES).read_to_end(&mut chunk)?;
                Ok((source, chunk))
            });
            let chunk;
            (source, chunk) = read.await.map_err(unreachable)?;
            if chunk.is_empty() {
                break;
            }
            let offset = length;
            length += chunk.len() as u64;
            self.call(Request::SnapshotChunk { offset, bytes: chunk.into() }, CHUNK_LIMIT, stored).await?;
        }
        drop(source);
        let limit = INSTALL_LIMIT + Duration::from_secs((length + in_files) / CHUNK_BYTES);
        let end = Request::SnapshotEnd { vote, meta: snapshot.meta, length, format: self.credentials.format() };
        self.call(end, limit, |response| match response {
            Response::Snapshot(answer) => Ok(answer),
            other => Err(other),
        })
        .await
    }
}

fn stored(response: Response) -> Result<(), Response> {
    match response {
        Response::ChunkStored => Ok(()),
        other => Err(other),
    }
}

fn appended(response: Response) -> Result<AppendEntriesResponse<Types>, Response> {
    match response {
        Response::Append(answer) => Ok(answer),
        other => Err(other),
    }
}

fn voted(response: Response) -> Result<VoteResponse<Types>, Response> {
    match response {
        Response::Vote(answer) => Ok(answer),
        other => Err(other),
    }
}

type Rpc<T> = Result<T, RPCError<Types>>;

impl RaftNetworkV2<Types> for Peer {
    type SnapshotData = SnapshotData;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Rpc<AppendEntriesResponse<Types>> {
        Ok(self.call(Request::Append(request), APPEND_LIMIT, appended).await?)
    }

    fn stream_append<'s, S>(
        &'s mut self,
        input: S,
        _: RPCOption,
    ) -> BoxFuture<'s, Rpc<BoxStream<'s, Rpc<StreamAppendResult<Types>>>>>
    where
        S: Stream<Item = AppendEntriesRequest<Types>> + Send + Unpin + 'static,
    {
        let answers = input.map(|request| {
            let previous = request.prev_log_id;
            let last = request.entries.last().map(|entry| entry.log_id).or(previous);
            let answer = self.call(Request::Append(request), APPEND_LIMIT, appended);
            async move { Ok(answer.await?.into_stream_result(previous, last)) }
        });
        std::future::ready(Ok(answers.buffered(PIPELINE).boxed())).boxed()
    }

    async fn vote(&mut self, request: VoteRequest<Types>, option: RPCOption) -> Rpc<VoteResponse<Types>> {
        Ok(self.call(Request::Vote(request), option.soft_ttl(), voted).await?)
    }

    async fn pre_vote(&mut self, request: VoteRequest<Types>, option: RPCOption) -> Rpc<VoteResponse<Types>> {
        Ok(self.call(Request::PreVote(request), option.soft_ttl(), voted).await?)
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        option: RPCOption,
    ) -> Rpc<TransferLeaderResponse<Types>> {
        let answer = self.call(Request::TransferLeader(request), option.soft_ttl(), |response| match response {
            Response::TransferLeader(answer) => Ok(answer),
            other => Err(other),
        });
        Ok(answer.await?)
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot,
        cancelled: impl Future<Output = ReplicationClosed> + Send + 'static,
        _: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let last = snapshot.meta.last_log_id;
        tokio::select! {
            sent = self.transfers.during(self.id, last, self.send_snapshot(vote, snapshot)) => Ok(sent?),
            closed = cancelled => Err(closed.into()),
        }
    }
}
