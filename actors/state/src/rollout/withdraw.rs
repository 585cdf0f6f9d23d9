//! Taking a rollout's version away from new runs: for good, off one channel, or until a person has looked.

use pinion_schemas::{
    Channel,
    deployment::{Percent, Transition, TransitionRequest},
    key::Caller,
};

use super::{
    record::Rollout,
    steps::{rollout_transition, share_request},
};
use crate::{
    context::{Context, Fault},
    deployment,
    deployment::Agent,
};

/// The channels that the rollout's version is on, besides the one that was judged.
pub(super) fn other_channels(agent: &Agent, rollout: &Rollout) -> Vec<Channel> {
    let places = agent.places(&rollout.plan.version).into_iter();
    places.map(|(channel, _)| channel).filter(|channel| *channel != rollout.plan.channel).collect()
}

/// Rolls the canary back. If that is illegal because of another channel, or would have to wait for approval, it sets
/// the share to 0% instead, which protects this channel just as well. Returns `why`, extended to say so.
pub(super) fn withdraw_version(
    cx: &mut Context,
    caller: &Caller,
    agent: &mut Agent,
    rollout: &Rollout,
    mut why: String,
) -> Result<String, Fault> {
    let version = &rollout.plan.version;
    let rollback = TransitionRequest::new(version.clone(), Transition::Rollback);
    let mut trial = agent.clone();
    if !agent.is_active(version) {
        trial.transition(&TransitionRequest::new(version.clone(), Transition::Promote))?;
    }
    let is_primary = agent.places(version).iter().any(|(_, share)| *share == Percent::ALL);
    let would_wait = is_primary && !caller.is_system() && deployment::policy_of(&cx.rows, agent)?.approve_rollback;
    let obstacle = trial
        .transition(&rollback)
        .err()
        .map(|refusal| refusal.message)
        .or(would_wait.then(|| "rolling it back needs approval".to_owned()));
    let Some(obstacle) = obstacle else {
        return rollout_transition(cx, caller, agent, rollout, rollback, &why, None).map(|_| why);
    };
    why = format!("{why}. Its share was set to 0% instead, because {obstacle}");
    take_share(cx, caller, agent, rollout, &why)?;
    let standing = agent.standing_mut(version)?;
    (standing.is_withdrawn, standing.gives_way) = (true, true);
    Ok(why)
}

/// Takes the version off the channel that was judged, and leaves it as it is on the others.
pub(super) fn take_off_channel(
    cx: &mut Context,
    caller: &Caller,
    agent: &mut Agent,
    rollout: &Rollout,
    why: &str,
) -> Result<(), Fault> {
    let version = &rollout.plan.version;
    take_share(cx, caller, agent, rollout, why)?;
    if let Some(slots) = agent.channels.get_mut(&rollout.plan.channel) {
        slots.canary.take_if(|canary| canary.version == *version);
        slots.earlier.retain(|earlier| earlier != version);
    }
    agent.standing_mut(version)?.is_withdrawn = true;
    deployment::enter_stage(cx, caller, agent, version, None).map(drop)
}

/// Keeps new runs from the canary until the rollout is resumed. A pause would hold on its other channels too, so if it
/// has any, it only loses its share of this one.
pub(super) fn hold_canary(
    cx: &mut Context,
    caller: &Caller,
    agent: &mut Agent,
    rollout: &mut Rollout,
    why: &str,
) -> Result<(), Fault> {
    let share = rollout.percent;
    if other_channels(agent, rollout).is_empty() {
        let pause = TransitionRequest::new(rollout.plan.version.clone(), Transition::Pause);
        rollout_transition(cx, caller, agent, rollout, pause, why, None)?;
    } else {
        take_share(cx, caller, agent, rollout, why)?;
        rollout.percent = Percent::NONE;
    }
    rollout.floored_at = Some(share);
    Ok(())
}

/// Sets the version's share of the channel to 0%, and makes its sessions there leave it.
fn take_share(cx: &mut Context, caller: &Caller, agent: &mut Agent, rollout: &Rollout, why: &str) -> Result<(), Fault> {
    rollout_transition(cx, caller, agent, rollout, share_request(agent, rollout, Percent::NONE), why, None)?;
    if let Some(slots) = agent.channels.get_mut(&rollout.plan.channel).filter(|_| cx.meta.format() >= 2) {
        slots.withdrawn.insert(rollout.plan.version.clone(), agent.revision);
    }
    Ok(())
}
