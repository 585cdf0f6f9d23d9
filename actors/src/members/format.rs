//! The cluster's format: the gate that keeps newer commands out of the log, and raising it.

use pinion_raft::FORMAT;
use pinion_schemas::{Code, Error};
use pinion_state::machine::Command;

use super::{Member, survey};
use crate::{
    admission::{RequestClass, internal, unavailable},
    core::Core,
};

/// Refuses a caller's command that needs a newer format than the cluster's. The node that takes the request checks,
/// because a leader of an older release would ignore a field that it does not know.
pub(crate) async fn gate(core: &Core, needed: u32) -> Result<(), Error> {
    if needed <= core.replica.meta().format() {
        return Ok(());
    }
    core.group.read_barrier().await.map_err(unavailable)?;
    match core.replica.meta().format() {
        format if format < needed => Err(pending(format, needed, obstacles(&survey(core).await, needed, true))),
        _ => Ok(()),
    }
}

/// On the leader: takes the cluster to the next format, if nothing stands in the way.
pub(crate) async fn raise_format(core: &Core, members: &[Member]) -> std::io::Result<()> {
    let next = core.replica.meta().format() + 1;
    if next <= FORMAT
        && obstacles(members, next, true).is_empty()
        && core.group.propose_format(Command::RaiseFormat(next).encode(&[])?.into(), next).await.is_ok()
    {
        tracing::info!("the cluster's format is now {next}; releases that do not support it can no longer be put back");
    }
    Ok(())
}

/// Takes the cluster to this node's newest format, even if members hold it.
pub(crate) async fn upgrade(core: &Core) -> Result<(), Error> {
    let format = core.replica.meta().format();
    if format >= FORMAT {
        return Ok(());
    }
    let obstacles = obstacles(&survey(core).await, FORMAT, false);
    if !obstacles.is_empty() {
        return Err(pending(format, FORMAT, obstacles));
    }
    let request = Command::RaiseFormat(FORMAT).encode(&[RequestClass::Control.byte()]).map_err(internal)?;
    let (applied, position) = core.send(request, RequestClass::Control, true).await?;
    applied.result?;
    core.group.catch_up(position).await.map_err(unavailable)
}

/// The members that keep the cluster from `format`, each with the reason.
fn obstacles(members: &[Member], format: u32, heeds_holds: bool) -> Vec<(String, &'static str)> {
    let reason = |member: &Member| match member.supports {
        None => Some("does not answer (start it, or remove it)"),
        Some(supported) if supported < format => Some("runs an older release (upgrade it)"),
        _ if heeds_holds && member.says.as_ref().is_none_or(|says| says.holds_format) => {
            Some("runs with --hold-format (run `pinion cluster upgrade`)")
        }
        _ => None,
    };
    members.iter().filter_map(|member| Some((member.id.to_string(), reason(member)?))).collect()
}

fn pending(format: u32, needed: u32, obstacles: Vec<(String, &str)>) -> Error {
    let reasons: Vec<_> = obstacles.iter().map(|(node, why)| format!("node {node} {why}")).collect();
    let why =
        if reasons.is_empty() { "it is about to be raised; try again".to_owned() } else { reasons.join(", and ") };
    let nodes: Vec<_> = obstacles.into_iter().map(|(node, _)| node).collect();
    Error::new(Code::ClusterUpgradePending, format!("this needs format {needed}, and the cluster has {format}: {why}"))
        .with("nodes", nodes)
}
