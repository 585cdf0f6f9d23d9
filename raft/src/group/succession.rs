//! Replaces a leader whose process has ended, without waiting for its silence to last.
//!
//! Such a leader's connections close, and new ones are refused. A follower that sees both stops honouring its lease, and asks
//! for votes. A wrong guess does no harm: a pre-vote needs a quorum that has guessed the same, and no read rests on the lease.

use std::{io, sync::atomic::Ordering::Relaxed, time::Duration};

use openraft::raft::TransferLeaderRequest;
use tokio::sync::watch::Receiver;

use super::Group;
use crate::{NodeId, types::Vote};

/// The voters ask in turn, this far apart, so that they seldom compete. One that lacks entries is refused, and the next asks.
const TURN: Duration = Duration::from_millis(40);
/// After so many turns each, the election timeout takes over.
const ROUNDS: usize = 4;

/// `hung_up` is given the vote of a leader whenever one of its connections ends.
pub(super) async fn run(group: Group, mut hung_up: Receiver<Option<Vote>>) {
    while hung_up.changed().await.is_ok() {
        let Some(vote) = *hung_up.borrow_and_update() else { continue };
        if group.metrics().vote == vote && is_gone(&group, vote.leader_id.node_id).await {
            tracing::info!("the leader, node {}, has closed its connections and takes no more", vote.leader_id.node_id);
            replace(&group, vote).await;
        }
    }
}

/// A node that is slow, or cut off, lets a new connection time out. Behind a relay, one that is gone resets it.
async fn is_gone(group: &Group, leader: NodeId) -> bool {
    use io::ErrorKind::{BrokenPipe, ConnectionRefused, ConnectionReset, UnexpectedEof};
    let members = group.metrics().membership_config;
    let Some(address) = members.get_node(&leader).and_then(|member| member.peer_address.as_ref()) else { return false };
    let failure = group.0.credentials.cluster_at(address).await.err().map(|error| error.kind());
    matches!(failure, Some(ConnectionRefused | ConnectionReset | BrokenPipe | UnexpectedEof))
}

async fn replace(group: &Group, vote: Vote) {
    let (leader, members) = (vote.leader_id.node_id, group.metrics().membership_config);
    let mut voters: Vec<_> = members.voter_ids().filter(|voter| *voter != leader).collect();
    // Of two candidates in one term, the higher id wins.
    voters.reverse();
    for next in std::iter::repeat_n(&voters, ROUNDS).flatten() {
        // Handing leadership to the leader itself does nothing but end its lease here.
        let _ = group.raft().handle_transfer_leader(TransferLeaderRequest::new(vote, leader, None)).await;
        tokio::time::sleep(TURN).await;
        if group.metrics().vote != vote {
            return;
        } else if *next == group.id() && !group.0.has_stepped_aside.load(Relaxed) {
            let _ = group.raft().trigger().elect(true).await;
        }
    }
}
