//! Who is in the group, and changing that.

mod join;
mod lead;

use std::time::Duration;

use openraft::Instant;
use serde::{Deserialize, Serialize};

pub(crate) use self::join::{announce, discover};
use crate::{
    Group, Lane, Member, NodeId, Unavailable,
    peer::{Request, Response},
    types::{LogId, Metrics},
};

const CHANGE_LIMIT: Duration = Duration::from_secs(10);

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) enum Change {
    /// Adds a learner, or makes a voter of one that has caught up. A repeat changes nothing.
    Join(NodeId, Member),
    /// Records a member's new addresses.
    Move(NodeId, Member),
    Remove(NodeId),
    Transfer(Option<NodeId>),
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, thiserror::Error)]
pub enum ChangeError {
    #[error("there is no node {0} in this cluster")]
    UnknownNode(NodeId),
    #[error("the node is still catching up")]
    CatchingUp,
    #[error("{0}")]
    Refused(String),
    #[error(transparent)]
    Unavailable(#[from] Unavailable),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Status {
    pub leader: Option<NodeId>,
    pub term: u64,
    pub members: Vec<MemberStatus>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct MemberStatus {
    pub id: NodeId,
    pub member: Member,
    pub voter: bool,
    pub lag: Option<u64>,
    pub last_contact_ms: Option<u64>,
}

impl Group {
    /// The leader's view, or this node's own, with no leader in it, if none can be reached.
    pub async fn status(&self) -> Status {
        match self.ask_leader(|| Request::Status, Lane::Control, true, Duration::from_secs(2)).await {
            Response::Status(status) => status,
            _ => Status { leader: None, ..self.local_status() },
        }
    }

    pub async fn remove(&self, node: NodeId) -> Result<(), ChangeError> {
        self.change(Change::Remove(node)).await
    }

    /// Moves leadership to `to`, or to the voter that is furthest along.
    pub async fn transfer(&self, to: Option<NodeId>) -> Result<(), ChangeError> {
        self.change(Change::Transfer(to)).await
    }

    /// Before a planned stop: never stands for election again, and passes leadership on if it can.
    pub async fn step_aside(&self) {
        self.raft().runtime_config().elect(false);
        if self.raft().is_leader() && self.metrics().membership_config.voter_ids().count() > 1 {
            match self.lead_change(Change::Transfer(None)).await {
                Ok(Ok(())) => tracing::info!("handed leadership over"),
                Ok(Err(error)) => tracing::warn!("could not hand leadership over: {error}"),
                Err(_) => {}
            }
        }
    }

    pub(crate) async fn change(&self, change: Change) -> Result<(), ChangeError> {
        match self.ask_leader(|| Request::Change(change.clone()), Lane::Control, false, CHANGE_LIMIT).await {
            Response::Changed(result) => result,
            other => Err(other.into_unavailable().into()),
        }
    }

    pub(crate) fn local_status(&self) -> Status {
        let metrics = self.metrics();
        let members = metrics.membership_config.nodes().map(|(&id, member)| MemberStatus {
            id,
            member: member.clone(),
            voter: is_voter(&metrics, id),
            lag: metrics.replication.as_ref().and_then(|nodes| nodes.get(&id)).map(|matched| lag(&metrics, *matched)),
            last_contact_ms: silence(&metrics, id).map(|silence| silence.as_millis() as u64),
        });
        Status { leader: metrics.current_leader, term: metrics.current_term, members: members.collect() }
    }
}

pub(crate) fn lag(metrics: &Metrics, matched: Option<LogId>) -> u64 {
    metrics.last_log_index.map_or(0, |index| index + 1).saturating_sub(matched.map_or(0, |id| id.index + 1))
}

fn is_voter(metrics: &Metrics, node: NodeId) -> bool {
    metrics.membership_config.voter_ids().any(|voter| voter == node)
}

/// How long ago the leader last heard from `node`.
fn silence(metrics: &Metrics, node: NodeId) -> Option<Duration> {
    let heard = metrics.heartbeat.as_ref()?;
    if node == metrics.id { Some(Duration::ZERO) } else { heard.get(&node)?.map(|at| at.elapsed()) }
}
