//! Asking the members about themselves, and reading and changing the membership from any node.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering::Relaxed},
    time::Duration,
};

use futures_util::future::join_all;
use parking_lot::Mutex;

use super::{Group, Priority};
use crate::{
    FORMAT, NodeId, Report,
    membership::{CHANGE_LIMIT, MembershipChange, MembershipError, Status},
    peer::{Link, Request, Response},
};

/// How long a survey waits for each member.
const SURVEY_LIMIT: Duration = Duration::from_secs(1);

/// One member's part in a [`Group::survey`].
#[derive(Debug, Clone)]
pub struct Surveyed {
    pub id: NodeId,
    pub voter: bool,
    /// Absent if it did not answer.
    pub report: Option<Report>,
}

/// The connections for surveys, by member and peer address.
#[derive(Default)]
pub(super) struct MemberLinks(Mutex<BTreeMap<(NodeId, String), Link>>);

pub(super) fn own_report(group: &Group) -> Option<Report> {
    Some(Report { supports: FORMAT, details: group.0.delegate.get()?.report() })
}

impl Group {
    /// Whether this node is the only member.
    pub fn is_alone(&self) -> bool {
        self.metrics().membership_config.nodes().all(|(id, _)| *id == self.id())
    }

    /// Asks every member, this one included, what it says of itself. It needs no leader.
    pub async fn survey(&self) -> Vec<Surveyed> {
        let members = self.metrics().membership_config;
        let places: Vec<_> =
            members.nodes().map(|(id, member)| (*id, member.peer_address.clone().unwrap_or_default())).collect();
        self.0.member_links.0.lock().retain(|place, _| places.contains(place));
        let members = &members;
        let ask = |(id, address): (NodeId, String)| async move {
            let voter = members.voter_ids().any(|voter| voter == id);
            if id == self.id() {
                return Surveyed { id, voter, report: own_report(self) };
            }
            let open = || Link::new(Arc::clone(&self.0.credentials), address.clone(), Some(id));
            let link = self.0.member_links.0.lock().entry((id, address.clone())).or_insert_with(open).clone();
            match link.call(Request::Report, SURVEY_LIMIT).await {
                Ok(Response::Report(report)) => Surveyed { id, voter, report: Some(report) },
                _ => Surveyed { id, voter, report: None },
            }
        };
        join_all(places.into_iter().map(ask)).await
    }

    /// The membership as the leader sees it. If no leader can be reached, this node's own view, with `leader` unset.
    pub async fn status(&self) -> Status {
        match self.ask_leader(|| Request::Status, Priority::Control, true, Duration::from_secs(2)).await {
            Response::Status(status) => status,
            _ => Status { leader: None, ..Status::of(&self.metrics()) },
        }
    }

    pub async fn remove(&self, node: NodeId) -> Result<(), MembershipError> {
        self.change(MembershipChange::Remove(node)).await
    }

    /// Moves leadership to `to`, or to the voter that is furthest along.
    pub async fn transfer(&self, to: Option<NodeId>) -> Result<(), MembershipError> {
        self.change(MembershipChange::Transfer(to)).await
    }

    /// Before a planned stop: never stands for election again, and passes leadership on if it can.
    pub async fn step_aside(&self) {
        self.raft().runtime_config().elect(false);
        self.0.has_stepped_aside.store(true, Relaxed);
        if self.raft().is_leader() && self.metrics().membership_config.voter_ids().count() > 1 {
            match self.0.coordinator.carry_out(MembershipChange::Transfer(None)).await {
                Ok(Ok(())) => tracing::info!("handed leadership over"),
                Ok(Err(error)) => tracing::warn!("could not hand leadership over: {error}"),
                Err(_) => {}
            }
        }
    }

    pub(super) async fn change(&self, change: MembershipChange) -> Result<(), MembershipError> {
        match self.ask_leader(|| Request::Change(change.clone()), Priority::Control, false, CHANGE_LIMIT).await {
            Response::Changed(result) => result,
            other => Err(other.into_unavailable().into()),
        }
    }
}
