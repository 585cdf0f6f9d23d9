//! The leader's side of membership changes.

use std::{collections::BTreeSet, time::Duration};

use openraft::{
    ChangeMembers,
    errors::{ClientWriteError, RaftError},
};

use super::{Change, ChangeError, is_voter, silence};
use crate::{Group, Member, NodeId, Unavailable, group::PATIENCE, types::Metrics};

const MEMBERS: usize = 15;
/// A voter heard from this recently counts as up.
const ALIVE: Duration = Duration::from_secs(1);
/// A learner has caught up once it reaches the leader's present position within this time.
const CATCH_UP: Duration = Duration::from_secs(1);

type Changes = ChangeMembers<NodeId, Member>;

impl Group {
    /// The outer error lets the request be tried on the next leader.
    pub(crate) async fn lead_change(&self, change: Change) -> Result<Result<(), ChangeError>, Unavailable> {
        let group = self.clone();
        // A task of its own, so that a caller who leaves cannot strand the group between two configurations.
        let task = tokio::spawn(async move {
            let busy = |_| ChangeError::Refused("another membership change is under way; try again".to_owned());
            let _turn = tokio::time::timeout(PATIENCE, group.changing().lock()).await.map_err(busy)?;
            match change {
                Change::Join(node, member) => group.admit(node, member).await,
                Change::Move(node, member) => group.relocate(node, member).await,
                Change::Remove(node) => group.expel(node).await,
                Change::Transfer(to) => group.hand_over(to).await,
            }
        });
        match task.await.map_err(|_| Unavailable::Unconfirmed)? {
            Err(ChangeError::Unavailable(why)) => Err(why),
            result => Ok(result),
        }
    }

    async fn admit(&self, node: NodeId, member: Member) -> Result<(), ChangeError> {
        let metrics = self.metrics();
        let members = &metrics.membership_config;
        // A node at the address of another is that one, wiped. Taking its place keeps the cluster's size.
        let replaced: BTreeSet<_> = members
            .nodes()
            .filter(|(id, known)| **id != node && known.peer_address == member.peer_address)
            .map(|(id, _)| *id)
            .collect();
        if let Some(old) = replaced.iter().find(|old| is_up(&metrics, **old)) {
            let address = member.peer_address.unwrap_or_default();
            return Err(ChangeError::Refused(format!(
                "node {old} is still running at {address}; choose another --peer-advertise"
            )));
        }
        if members.get_node(&node).is_none() {
            if members.nodes().count() - replaced.len() >= MEMBERS {
                return Err(ChangeError::Refused(format!("a cluster has at most {MEMBERS} nodes; remove one first")));
            }
            self.reconfigure(Changes::AddNodes([(node, member)].into())).await?;
            tracing::info!("node {node} joined as a learner");
        } else {
            self.relocate(node, member).await?;
        }
        if !is_voter(&metrics, node) || !replaced.is_empty() || members.get_joint_config().len() > 1 {
            let target = self.metrics().last_log_index;
            let has_caught_up = |now: &Metrics| matched(now, node) >= target;
            self.raft()
                .wait(Some(CATCH_UP))
                .metrics(has_caught_up, "a learner")
                .await
                .map_err(|_| ChangeError::CatchingUp)?;
            let voters = members.voter_ids().filter(|id| !replaced.contains(id)).chain([node]).collect();
            self.reconfigure(Changes::ReplaceAllVoters(voters)).await?;
            self.forget(replaced).await?;
            tracing::info!("node {node} is a voter");
        }
        Ok(())
    }

    async fn relocate(&self, node: NodeId, member: Member) -> Result<(), ChangeError> {
        match self.metrics().membership_config.get_node(&node) {
            None => Err(ChangeError::UnknownNode(node)),
            Some(known) if *known == member => Ok(()),
            Some(_) => self.reconfigure(Changes::SetNodes([(node, member)].into())).await,
        }
    }

    async fn expel(&self, node: NodeId) -> Result<(), ChangeError> {
        let metrics = self.metrics();
        metrics.membership_config.get_node(&node).ok_or(ChangeError::UnknownNode(node))?;
        if is_voter(&metrics, node) {
            let others: BTreeSet<_> = metrics.membership_config.voter_ids().filter(|id| *id != node).collect();
            if others.is_empty() {
                return Err(ChangeError::Refused(format!("node {node} is the last voter; a cluster needs one")));
            }
            if others.iter().filter(|id| is_up(&metrics, **id)).count() <= others.len() / 2 {
                let problem = "too few of the other voters are up to form a quorum; remove or restart those first";
                return Err(ChangeError::Refused(format!("without node {node}, {problem}")));
            }
            if node == self.id() {
                // The next leader does the removal, so that the cluster is never without one.
                self.hand_over(None).await?;
                return Err(Unavailable::NoLeader.into());
            }
            self.reconfigure(Changes::ReplaceAllVoters(others)).await?;
        }
        self.forget([node].into()).await?;
        tracing::info!("node {node} was removed");
        Ok(())
    }

    /// Drops those of `nodes` that are still listed, as learners.
    async fn forget(&self, mut nodes: BTreeSet<NodeId>) -> Result<(), ChangeError> {
        let members = self.metrics().membership_config;
        nodes.retain(|node| members.get_node(node).is_some());
        if nodes.is_empty() { Ok(()) } else { self.reconfigure(Changes::RemoveNodes(nodes)).await }
    }

    async fn hand_over(&self, to: Option<NodeId>) -> Result<(), ChangeError> {
        let metrics = self.metrics();
        let able = |node: &NodeId| is_voter(&metrics, *node) && is_up(&metrics, *node);
        let to = match to {
            Some(node) if metrics.membership_config.get_node(&node).is_none() => Err(ChangeError::UnknownNode(node)),
            Some(node) if able(&node) => Ok(node),
            Some(node) => Err(ChangeError::Refused(format!("node {node} cannot lead: it is down, or still a learner"))),
            None => (metrics.membership_config.voter_ids().filter(|node| *node != self.id() && able(node)))
                .max_by_key(|node| (matched(&metrics, *node), std::cmp::Reverse(silence(&metrics, *node))))
                .ok_or_else(|| ChangeError::Refused("no other voter is up to take over".to_owned())),
        }?;
        if to != self.id() {
            self.raft().trigger().transfer_leader(to).await.map_err(|_| Unavailable::NoLeader)?;
            let took_over = |now: &Metrics| now.current_leader == Some(to);
            let late = |_| Unavailable::Failed(format!("node {to} did not take over in time"));
            self.raft().wait(Some(PATIENCE / 2)).metrics(took_over, "a new leader").await.map_err(late)?;
        }
        Ok(())
    }

    async fn reconfigure(&self, changes: Changes) -> Result<(), ChangeError> {
        match tokio::time::timeout(PATIENCE, self.raft().change_membership(changes, false)).await {
            Ok(Ok(_)) => Ok(()),
            Ok(Err(RaftError::APIError(ClientWriteError::ForwardToLeader(_)))) => Err(Unavailable::NoLeader.into()),
            Ok(Err(RaftError::APIError(ClientWriteError::ChangeMembershipError(error)))) => {
                Err(Unavailable::Failed(error.to_string()).into())
            }
            _ => Err(Unavailable::Unconfirmed.into()),
        }
    }

    /// Completes a change that an earlier leader left between two configurations.
    pub(super) async fn settle_membership(&self) {
        let Ok(_turn) = self.changing().try_lock() else { return };
        if self.raft().is_leader() && self.metrics().membership_config.get_joint_config().len() > 1 {
            let _ = self.reconfigure(Changes::AddVoterIds(BTreeSet::new())).await;
        }
    }
}

fn is_up(metrics: &Metrics, node: NodeId) -> bool {
    silence(metrics, node).is_some_and(|silence| silence < ALIVE)
}

fn matched(metrics: &Metrics, node: NodeId) -> Option<u64> {
    metrics.replication.as_ref()?.get(&node)?.map(|id| id.index)
}
