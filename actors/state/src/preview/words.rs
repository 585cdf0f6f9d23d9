//! A change in sentences.

use itertools::Itertools;
use pinion_schemas::{Channel, Version, deployment::State, rollout::Status};

use super::{
    Change,
    situation::{RolloutNow, Serving, Situation, Subject, VersionNow},
};
use crate::{
    context::{Context, Fault, Reply, View},
    deployment::Agent,
    overview,
    run::Stored,
};

fn shares(serving: &Serving) -> String {
    let served = serving.0.iter().map(|(version, share)| format!("{share}% to {version}"));
    served.chain((serving.refused() > 0).then(|| format!("{}% refused", serving.refused()))).join(" and ")
}

pub(super) fn state(now: &Situation) -> String {
    let channels = now.channels.iter().map(|(name, serving)| format!("New runs on {name} now go {}.", shares(serving)));
    let rollouts =
        now.rollouts.values().map(|it| format!("The rollout of {} is {} at {}.", it.version, it.status, it.step));
    channels.chain(rollouts).join(" ")
}

pub(super) fn effects(Change { subject, before, after, reply }: &Change) -> Vec<String> {
    let mut said = match (subject, reply) {
        (Subject::Gate(_, node), _) => return vec![gate(node, before, after)],
        (_, Reply::Incident(incident)) => return vec![format!("The incident is marked resolved: {}", incident.title)],
        _ if after.versions.is_empty() => {
            return vec![format!(
                "The agent is deleted, with its {} versions. Open runs finish.",
                before.versions.len()
            )];
        }
        _ => Vec::new(),
    };
    for (name, now) in &after.versions {
        said.extend(before.versions.get(name).into_iter().flat_map(|earlier| version(name, earlier, now)));
    }
    said.extend(after.rollouts.iter().filter_map(|(channel, now)| rollout(channel, before.rollouts.get(channel), now)));
    for name in before.channels.keys().merge(after.channels.keys()).dedup() {
        said.extend(match (before.channels.get(name), after.channels.get(name)) {
            (earlier, now) if earlier == now => None,
            (_, None) => Some(format!("The channel {name} is gone, and its new runs are refused.")),
            (None, Some(now)) => Some(format!("New runs on the new channel {name} go {}.", shares(now))),
            (Some(earlier), Some(now)) => {
                Some(format!("New runs on {name} go {}, instead of {}.", shares(now), shares(earlier)))
            }
        });
    }
    if before.latest != after.latest {
        said.push(after.latest.as_ref().map_or("No version is latest.".to_owned(), |it| format!("latest means {it}.")));
    }
    said.extend((before.channels != after.channels).then(|| "Open runs keep their versions.".to_owned()));
    if said.is_empty() {
        said.push("No share or state changes.".to_owned());
    }
    said
}

fn version(name: &Version, before: &VersionNow, after: &VersionNow) -> impl Iterator<Item = String> {
    let state = match (before.state, after.state) {
        _ if after.is_rejected && !before.is_rejected => Some("is rejected, for good".to_owned()),
        (earlier, now) if earlier == now => None,
        (_, State::RolledBack) => Some("is withdrawn for good".to_owned()),
        (_, State::Deprecated) => Some("is deprecated, for good".to_owned()),
        (_, State::Paused) => Some("is paused, and starts no runs until it is resumed".to_owned()),
        (State::Paused, _) => Some("is resumed".to_owned()),
        (_, State::Test) => Some("is proposed".to_owned()),
        (_, now) => Some(format!("becomes {now}")),
    };
    let votes = match (&before.request, &after.request) {
        (earlier, Some((title, votes, required))) if *earlier != after.request => {
            Some(format!("\"{title}\" will wait for approval, with {votes} of {required} votes."))
        }
        (Some((title, ..)), None) => Some(format!("\"{title}\" waits no longer.")),
        _ => (after.votes > before.votes).then(|| format!("The vote is kept, and counts when {name} is deployed.")),
    };
    state.map(|state| format!("{name} {state}.")).into_iter().chain(votes)
}

fn rollout(channel: &Channel, before: Option<&RolloutNow>, after: &RolloutNow) -> Option<String> {
    let RolloutNow { version, status, step, .. } = after;
    let what = match (before, status) {
        (Some(before), _) if before == after => return None,
        (_, Status::Promoted) => "ends at 100%, without waiting for evidence".to_owned(),
        (_, Status::Aborted | Status::RolledBack) => "ends".to_owned(),
        (_, Status::Waiting) => "waits for a person".to_owned(),
        (None, _) => format!("starts at {step}, and then advances or rolls back by its evidence"),
        (_, Status::Paused | Status::Frozen) => format!("stays at {step}. Pinion can still withdraw {version}"),
        (Some(before), _) if before.step != *step => {
            format!("goes from {} to {step}, without waiting for evidence", before.step)
        }
        _ => format!("goes on from {step}, as its evidence allows"),
    };
    Some(format!("The rollout of {version} on {channel} {what}."))
}

fn gate(node: &str, before: &Situation, after: &Situation) -> String {
    match &after.gate {
        (open, _) if *open == before.gate.0 => format!("The vote is counted, and {node} waits for more."),
        (_, Some(status)) => format!("This decides {node}, and the run ends as {status}."),
        _ => format!("This decides {node}, and the run goes on."),
    }
}

/// `view` shows the state before the change, and `rehearsal` that after it.
pub(super) fn warnings(view: &View, rehearsal: &Context, change: &Change) -> Result<Vec<String>, Fault> {
    let (Change { before, after, .. }, nobody, mut said) = (change, Serving::default(), Vec::new());
    let Subject::Agent(key, _) = &change.subject else { return Ok(said) };
    let Some(agent) = Agent::read(&view.rows, key)? else { return Ok(said) };
    let earlier = |channel| before.channels.get(channel).unwrap_or(&nobody);
    for (channel, now) in after.channels.iter().filter(|(channel, now)| now.refused() > earlier(*channel).refused()) {
        said.push(format!("{}% of new runs on {channel} will be refused, since its primary is paused.", now.refused()));
    }
    for (name, each) in &agent.versions {
        let gains = after.channels.iter().any(|(channel, now)| now.share_of(name) > earlier(channel).share_of(name));
        if gains && overview::is_drained(view, &agent, name)? {
            said.push(format!("{name} is marked Drained, so its workers may be off. Start them first."));
        }
        let is_resumed =
            each.state == State::Paused && after.versions.get(name).is_some_and(|now| now.state == State::Active);
        if is_resumed && matches!(change.reply, Reply::Rollout(_)) {
            let pause =
                each.last_transition.map(|run| Stored::read(&view.rows, &view.meta, view.tenant(), run)).transpose()?;
            let by =
                if let Some(Some(Stored::Run(run))) = pause { format!(" by {}", run.principal) } else { String::new() };
            said.push(format!("{name} itself was paused{by}, and this undoes that."));
        }
        if let Some(run) = each.standing.pending
            && let Some(Stored::Run(run)) = Stored::read(&rehearsal.rows, &rehearsal.meta, view.tenant(), run)?
            && let Some(failure) =
                run.progress.end.and_then(|end| end.error).filter(|it| it.code != "approval_rejected")
        {
            said.push(format!("The request will be refused, and closed, {}", failure.message));
        }
    }
    Ok(said)
}
