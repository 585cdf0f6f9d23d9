//! Why a run got its versions.

use pinion_router::{Choice, Purpose, SessionId};
use pinion_schemas::{
    AgentId, Channel, RunId,
    run::{ExplainedPin, Explanation, ExplanationDetail, RunSession},
};

use super::{stored::Stored, view::read_stored};
use crate::{
    context::{Fault, View},
    session::Membership,
};

pub fn explain(view: &View, id: RunId) -> Result<ExplanationDetail, Fault> {
    let stored = read_stored(view, id)?;
    let (status, started_at) = (stored.status(id, &view.meta), view.replica.wall_time(id.started_at().0));
    let bare = Explanation {
        run_id: id,
        status,
        started_at,
        run_key: None,
        routing_key: None,
        score: None,
        inherited_from: None,
        pins: Vec::new(),
    };
    let key = |has_routing_key, session: &Option<Membership>, otherwise| match session {
        Some(Membership { continued: true, .. }) => "session",
        _ if has_routing_key => "routing key",
        Some(_) => "session",
        None => otherwise,
    };
    let (mut explanation, session, is_fallback) = match stored {
        Stored::Pin(pin) => {
            let (session, is_fallback) = (pin.session().cloned(), pin.purpose() == Purpose::Fallback);
            let key = key(pin.routing_key.is_some(), &session, "run key");
            let explanation = Explanation {
                pins: vec![explained(pin.agent_id(), &pin.choice, pin.revision, key)],
                inherited_from: pin.source.map(|source| source.run),
                run_key: pin.run_key,
                routing_key: pin.routing_key,
                score: pin.score,
                ..bare
            };
            (explanation, session, is_fallback)
        }
        Stored::Run(run) => {
            let (session, is_fallback) =
                (run.session.as_deref().cloned(), run.options().metadata.get("fallbackOf").is_some());
            let key = key(run.routing_key.is_some(), &session, "run id");
            let parent = run.parent.as_ref().filter(|_| run.bindings.iter().any(|binding| binding.inherited));
            let explanation = Explanation {
                pins: run
                    .bindings
                    .iter()
                    .map(|pin| explained(pin.agent_id(), &pin.choice, pin.revision, key))
                    .collect(),
                inherited_from: run.source.map(|source| source.run).or(parent.map(|parent| parent.run)),
                routing_key: run.routing_key,
                score: run.progress.score.map(|(score, _)| score),
                ..bare
            };
            (explanation, session, is_fallback)
        }
    };
    for pin in explanation.pins.iter_mut().filter(|pin| is_fallback && pin.roll.is_none()) {
        pin.reason = format!("the canary had failed this call, so it was repeated on the primary, {}", pin.version);
    }
    Ok(ExplanationDetail::new(explanation, session.map(shown)))
}

fn shown(Membership { id, continued, moved_from }: Membership) -> RunSession {
    let mut session = RunSession::default();
    match id {
        SessionId::Named(key) => session.key = Some(key),
        SessionId::Digest(digest) => session.digest = Some(format!("{digest:032x}")),
    }
    (session.continued, session.moved_from) = (continued, moved_from);
    session
}

pub fn explained(agent_id: AgentId, choice: &Choice, revision: u64, key: &str) -> ExplainedPin {
    let Choice { version, channel, draw } = choice.clone();
    let reason = match (&channel, draw) {
        (None, _) => format!("the reference named {version} itself"),
        (Some(channel), _) if *channel == Channel::LATEST => format!("{version} was the highest active version"),
        (Some(channel), None) => format!("{version} was the primary of {channel}, which had no live canary"),
        (Some(channel), Some(draw)) if draw.share == 0 => {
            format!("{version} was the primary of {channel}, whose canary had no share or was for other cohorts")
        }
        (Some(channel), Some(draw)) => {
            let (side, place) = if draw.canary_wins() { ("canary", "below") } else { ("primary", "not below") };
            let (roll, share) = (draw.roll, draw.share);
            format!(
                "the {key} rolled {roll} of 10000, {place} the canary's share of {share} ({}%), so the {side} of {channel} won",
                share / 100
            )
        }
    };
    ExplainedPin {
        agent_id,
        version,
        channel,
        revision,
        roll: draw.map(|draw| draw.roll),
        share: draw.map(|draw| draw.share),
        reason,
    }
}
