//! What other changes to an agent do to its rollouts.

use pinion_schemas::{deployment::Percent, key::Caller, rollout::Status};

use super::{
    record::Rollout,
    steps::{begin_step, set_status, write_rollout},
};
use crate::{
    context::{Context, Fault},
    deployment,
    deployment::Agent,
};

/// Stores a changed agent, after bringing its rollouts into line with the change. Every command that changes an agent
/// must end with this.
pub(crate) fn settle_agent(cx: &mut Context, caller: &Caller, agent: &mut Agent) -> Result<(), Fault> {
    overrule_rollouts(cx, caller, agent)?;
    Ok(deployment::store_agent(cx, agent)?)
}

/// Pauses, aborts or completes each rollout whose channel was changed from outside it, or whose step was not approved.
/// A change made by hand always wins over the rollout.
fn overrule_rollouts(cx: &mut Context, caller: &Caller, agent: &mut Agent) -> Result<(), Fault> {
    for serial in agent.rollouts.keys().copied().collect::<Vec<_>>() {
        let mut rollout = Rollout::read(&cx.rows, &agent.key, serial)?;
        let (version, by) = (rollout.plan.version.clone(), &caller.principal);
        let slots = agent.channels.get(&rollout.plan.channel).cloned().unwrap_or_default();
        let is_serving = agent.is_active(&version) && agent.is_active(&rollout.primary);
        let lost_approval = rollout.approval.is_some() && rollout.approval != agent.standing(&version)?.pending;
        let is_unchanged = slots.primary.as_ref() == Some(&rollout.primary) && slots.canary.is_none();
        let change = match slots.share_of(&version) {
            _ if rollout.status.has_ended() => {
                let stands_alone = slots.primary.as_ref() == Some(&version) && slots.canary.is_none();
                if rollout.watched_until.take_if(|_| !stands_alone).is_some() {
                    write_rollout(&mut cx.rows, &mut rollout)?;
                }
                continue;
            }
            None if rollout.approval.is_some() && !lost_approval && is_unchanged => continue,
            None if rollout.approval.is_some() && !lost_approval => {
                (Status::Aborted, format!("{by} changed the channel while it waited for approval"))
            }
            None if lost_approval && rollout.percent == Percent::NONE => {
                (Status::Aborted, "its first step was not approved".to_owned())
            }
            None => (Status::Aborted, format!("{by} took it off the channel, and it is {}", agent.state_of(&version)?)),
            Some(Percent::ALL) => (Status::Promoted, format!("{by} made it the primary by hand")),
            Some(_) if slots.primary.as_ref() != Some(&rollout.primary) => {
                (Status::Aborted, format!("{by} replaced the primary that it was compared with"))
            }
            Some(share) if share != rollout.percent => {
                (Status::Paused, format!("{by} set its share to {share} by hand"))
            }
            Some(_) if !is_serving && rollout.status != Status::Paused => {
                (Status::Paused, format!("{by} paused one of its two versions"))
            }
            Some(_) if lost_approval => (Status::Paused, "its next step was not approved".to_owned()),
            Some(_) => continue,
        };
        if let Some(share) = slots.share_of(&version).filter(|share| *share != rollout.percent) {
            (rollout.percent, rollout.trial, rollout.floored_at) = (share, None, None);
        }
        if change.0 == Status::Paused {
            begin_step(cx, &mut rollout);
        }
        set_status(cx, caller, agent, &mut rollout, change.0, change.1)?;
        write_rollout(&mut cx.rows, &mut rollout)?;
    }
    Ok(())
}
