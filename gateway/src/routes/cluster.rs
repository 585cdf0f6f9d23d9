//! The node and its cluster: health, metrics, membership and backup.

use std::{io::Read as _, time::Duration};

use bytes::Bytes;
use hyper::StatusCode;
use pinion_actors::{Introduction, MembershipError, NodeId, Note};
use pinion_schemas::{
    Code, Error,
    cluster::{ClusterDetails, ClusterStatus, NodeRole, NodeStatus, ReplicaDigest, Transfer},
    key::Scope,
};
use serde_json::{Value, json};

use crate::{
    auth::identify,
    call::Call,
    headers::bearer,
    response::{self, Response, ok},
    route_spec::Access::{Local, Open, Read},
    routing::Route,
};

/// Under a second, which is the default timeout of a Kubernetes probe.
const READINESS_LIMIT: Duration = Duration::from_millis(800);
const BACKUP_CHUNK_BYTES: u64 = 256 << 10;

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::new("GET /healthz", "health", Open, health).about("The process is up").gives::<Value>(200),
        Route::new("GET /readyz", "readiness", Open, readiness)
            .about("The node has a leader and has caught up")
            .gives::<Value>(200),
        Route::new("GET /metrics", "metrics", Open, metrics)
            .about("Prometheus text; a key adds the series of its tenant")
            .gives_raw("text/plain"),
        Route::new("GET /host/pinion/cluster", "getCluster", Local, status)
            .about("The cluster's format, and each node's role, lag and release")
            .gives::<ClusterDetails>(200),
        Route::new("POST /host/pinion/cluster/upgrade", "upgradeCluster", Read(Scope::Administer), upgrade)
            .about("Raise the cluster's format for good, even if nodes hold it")
            .gives::<ClusterDetails>(200),
        Route::new("DELETE /host/pinion/cluster/nodes/{nodeId}", "removeNode", Read(Scope::Administer), remove)
            .about("Remove a node")
            .gives_nothing(),
        Route::new("POST /host/pinion/cluster/transfer", "transferLeadership", Read(Scope::Administer), transfer)
            .about("Move leadership to another voter")
            .takes::<Transfer>()
            .gives::<ClusterDetails>(200),
        Route::new("GET /host/pinion/backup", "backup", Read(Scope::Administer), backup)
            .about("The whole state at one moment, with a checksum")
            .gives_raw("application/octet-stream"),
    ]
}

async fn health(_: Call) -> Result<Response, Error> {
    Ok(ok(&json!({"status": "ok"})))
}

async fn readiness(call: Call) -> Result<Response, Error> {
    if call.app.draining.is_cancelled() {
        return Err(Error::unavailable("this node is stopping"));
    }
    let late = |_| Error::unavailable("this node has no leader, or has not caught up with it");
    tokio::time::timeout(READINESS_LIMIT, call.app.node.sync()).await.map_err(late)??;
    if call.app.node.group().directory().is_joining() {
        return Err(Error::unavailable("this node is still joining"));
    }
    call.app.node.check_health()?;
    Ok(ok(&json!({"status": "ready"})))
}

async fn metrics(call: Call) -> Result<Response, Error> {
    // Try to catch up, so that a revoked key is noticed, but go on without: metrics matter most when there is no
    // leader.
    if bearer(&call.head.headers).is_some() {
        let _ = tokio::time::timeout(READINESS_LIMIT, call.app.node.sync()).await;
    }
    let reader = identify(&call.app, bearer(&call.head.headers).map_or(Open, |_| Local), &call.head.headers).await?;
    Ok(response::bytes(
        StatusCode::OK,
        "text/plain; version=0.0.4; charset=utf-8",
        call.app.metrics.page(reader.as_deref()),
    ))
}

async fn status(call: Call) -> Result<Response, Error> {
    let group = call.app.node.group();
    let (status, members) = tokio::join!(group.status(), call.app.node.members());
    // This route must work without a leader. When there is one, catch up and check the key again, so that a revoked key
    // is refused as on other routes.
    if status.leader.is_some() && tokio::time::timeout(READINESS_LIMIT, call.app.node.sync()).await.is_ok() {
        call.app.node.check(call.caller()?, Scope::Read)?;
    }
    let nodes = status.members.into_iter().map(|node| NodeStatus {
        id: node.id.to_string(),
        voter: node.voter,
        role: match node.voter {
            _ if status.leader == Some(node.id) => NodeRole::Leader,
            true => NodeRole::Follower,
            false => NodeRole::Learner,
        },
        url: node.member.url,
        peer_address: node.member.peer_address,
        lag: node.lag,
        last_contact_ms: node.last_contact_ms,
    });
    let status = ClusterStatus {
        cluster_id: group.directory().cluster_id().unwrap_or_default(),
        this: group.directory().node_id().to_string(),
        leader: status.leader.map(|leader| leader.to_string()),
        term: status.term,
        nodes: nodes.collect(),
    };
    let mut details = ClusterDetails::new(status, call.app.node.format());
    for member in members {
        let Some(node) = details.nodes.iter_mut().find(|node| node.status.id == member.id.to_string()) else {
            continue;
        };
        node.format = member.supports;
        if let Some(Introduction { release, holds_format, digests, .. }) = member.says {
            (node.release, node.holds_format) = (Some(release), holds_format);
            node.digest = digests.first().map(|digest| ReplicaDigest::new(digest.entries, digest.value));
        }
    }
    Ok(ok(&details))
}

fn node_id(text: &str) -> Result<NodeId, Error> {
    text.parse().map_err(|_| Error::not_found("there is no such node; `pinion cluster status` lists their ids"))
}

fn refusal(error: MembershipError) -> Error {
    match error {
        MembershipError::UnknownNode(_) => Error::not_found(format!("{error}; `pinion cluster status` lists them")),
        MembershipError::Refused(why) => Error::new(Code::Conflict, why),
        other => Error::unavailable(other.to_string()),
    }
}

/// Writes an audit entry. Call it before the operation, so that no operation can go unrecorded.
async fn record(call: &Call, note: Note) -> Result<(), Error> {
    call.app.node.audit(call.caller()?.clone(), note).await
}

async fn remove(call: Call) -> Result<Response, Error> {
    let (caller, node) = (call.caller()?, call.parameter(0));
    caller.require_cluster_admin("manage the cluster")?;
    let node = node_id(node)?;
    record(&call, Note::new("cluster.remove", format!("node:{node}"))).await?;
    call.app.node.group().remove(node).await.map_err(refusal)?;
    tracing::info!("{} removed the node {node}", caller.principal);
    Ok(response::empty(StatusCode::NO_CONTENT))
}

async fn transfer(call: Call) -> Result<Response, Error> {
    call.caller()?.require_cluster_admin("manage the cluster")?;
    let Transfer { to } = call.json_or_default()?;
    let to = to.as_deref().map(node_id).transpose()?;
    record(&call, Note::new("cluster.transfer", "cluster").maybe("to", to)).await?;
    call.app.node.group().transfer(to).await.map_err(refusal)?;
    tracing::info!("{} moved leadership", call.caller()?.principal);
    status(call).await
}

async fn upgrade(call: Call) -> Result<Response, Error> {
    call.caller()?.require_cluster_admin("manage the cluster")?;
    record(&call, Note::new("cluster.upgrade", "cluster")).await?;
    call.app.node.upgrade().await?;
    status(call).await
}

async fn backup(call: Call) -> Result<Response, Error> {
    call.caller()?.require_cluster_admin("take a backup")?;
    record(&call, Note::new("cluster.backup", "cluster")).await?;
    call.app.node.sync().await?;
    let node = call.app.node.clone();
    let source = tokio::task::spawn_blocking(move || node.backup()).await.map_err(std::io::Error::other).flatten();
    let source = source.map_err(|error| Error::new(Code::InternalError, error.to_string()))?;
    tracing::info!("{} is taking a backup", call.caller()?.principal);
    let chunks = futures_util::stream::try_unfold(source, |mut source| async move {
        let read = tokio::task::spawn_blocking(move || {
            let mut chunk = Vec::new();
            let length = source.by_ref().take(BACKUP_CHUNK_BYTES).read_to_end(&mut chunk)?;
            Ok((length > 0).then(|| (Bytes::from(chunk), source)))
        });
        read.await?
    });
    Ok(response::stream("application/octet-stream", chunks))
}
