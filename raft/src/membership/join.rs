//! A node's own side of membership: getting in, and keeping its addresses current.

use std::{io, sync::Arc, time::Duration};

use super::{CHANGE_LIMIT, Change, ChangeError};
use crate::{
    Group, Member, Unavailable,
    peer::{Credentials, Link, Refusal, Request, Response},
};

const RETRY_AFTER: Duration = Duration::from_millis(200);
/// Long enough for the nodes of a new cluster to be started in any order.
const DISCOVERY_LIMIT: Duration = Duration::from_secs(60);

/// Learns the cluster's id from the first of `addresses` that answers.
pub(crate) async fn discover(credentials: &Credentials, addresses: &[String]) -> io::Result<String> {
    let started = std::time::Instant::now();
    for (attempt, address) in addresses.iter().cycle().enumerate() {
        match credentials.cluster_at(address).await {
            Ok(cluster) => return Ok(cluster),
            Err(error) if error.get_ref().is_some_and(|inner| inner.is::<Refusal>()) => {
                return Err(io::Error::other(format!("cannot join {address}: {error}")));
            }
            Err(error) if error.kind() == io::ErrorKind::InvalidData || started.elapsed() > DISCOVERY_LIMIT => {
                return Err(io::Error::other(format!(
                    "cannot join {address}: {error}; --join takes a member's --peer-listen address"
                )));
            }
            Err(error) if attempt < addresses.len() => tracing::warn!("waiting for {address}, to join it: {error}"),
            Err(_) => tokio::time::sleep(RETRY_AFTER).await,
        }
    }
    Err(io::Error::other("there is no member to ask for admission"))
}

/// Runs for the node's life. It asks only while the group's record of this node is out of date.
pub(crate) async fn announce(group: Group, member: Member, join: Vec<String>) {
    let (mut last_complaint, mut confirmed) = (None, false);
    for attempt in 0usize.. {
        group.settle_membership().await;
        let members = group.metrics().membership_config;
        let joining = group.directory().is_joining();
        if joining || !confirmed {
            let change = if joining { Change::Join } else { Change::Move }(group.id(), member.clone());
            let others = members.nodes().filter(|(id, _)| **id != group.id());
            let addresses: Vec<_> =
                join.iter().chain(others.filter_map(|(_, other)| other.peer_address.as_ref())).collect();
            // A node that is new or has moved hears from no leader, so it asks through the others in turn.
            let result = match addresses.get(attempt % addresses.len().max(1)) {
                Some(address) if !group.raft().is_leader() => relay(&group, address, change).await,
                _ => group.change(change).await,
            };
            let complaint = match result {
                Ok(()) => {
                    confirmed = true;
                    joining.then(|| group.directory().become_member().err()).flatten().map(|error| error.to_string())
                }
                Err(ChangeError::UnknownNode(_)) => {
                    confirmed = true;
                    Some("this node was removed from its cluster; to add it again, empty its data directory".to_owned())
                }
                Err(ChangeError::Refused(why)) => Some(why),
                Err(_) => None,
            };
            if let Some(complaint) = complaint.filter(|complaint| last_complaint.as_ref() != Some(complaint)) {
                tracing::warn!("{complaint}");
                last_complaint = Some(complaint);
            }
        }
        tokio::time::sleep(RETRY_AFTER).await;
    }
}

async fn relay(group: &Group, address: &str, change: Change) -> Result<(), ChangeError> {
    let link = Link::new(Arc::clone(group.credentials()), address.to_owned(), None);
    match link.call(Request::Relay(change), CHANGE_LIMIT).await {
        Ok(Response::Changed(result)) => result,
        Ok(other) => Err(other.into_unavailable().into()),
        Err(crate::peer::CallError::Refused(refusal)) => {
            Err(ChangeError::Refused(format!("{address} refused this node: {refusal}")))
        }
        Err(_) => Err(Unavailable::NoLeader.into()),
    }
}
