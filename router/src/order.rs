//! What the router is asked for, and what it answers.

use pinion_schemas::{
    Channel, Reference, UserKey, Version,
    pin::{PinSpec, Pinned},
};
use serde::{Deserialize, Serialize};

use crate::Asides;

#[derive(Debug, Clone)]
pub struct PinOrder {
    pub agent: Reference,
    pub run_key: UserKey,
    pub routing_key: Option<UserKey>,
    /// Absent for a fleet's judged pin with no session and no deadline, which is all that format 1 has.
    pub placing: Option<Box<Placing>>,
}

impl PinOrder {
    pub fn new(agent: Reference, run_key: UserKey) -> Self {
        Self { agent, run_key, routing_key: None, placing: None }
    }
}

impl From<PinSpec> for PinOrder {
    fn from(PinSpec { agent, run_key, routing_key, session_key, deadline_ms, judged, .. }: PinSpec) -> Self {
        let session = session_key.and_then(|key| Some((session_channel(&agent)?, key)));
        let is_unjudged = judged == Some(false);
        let placing = (session.is_some() || deadline_ms.is_some() || is_unjudged).then(|| {
            let draw_key = session.as_ref().filter(|_| routing_key.is_none()).map(|(_, key)| key.clone());
            let session = session.map(|(channel, key)| (channel, SessionId::Named(key)));
            Box::new(Placing { purpose: Purpose::Fleet, session, deadline_ms, is_unjudged, draw_key })
        });
        Self { agent, run_key, routing_key, placing }
    }
}

/// The channel that a reference's sessions belong to. An exact reference and `latest` have none.
pub fn session_channel(reference: &Reference) -> Option<Channel> {
    reference.selector.channel().filter(|channel| *channel != Channel::LATEST)
}

/// What decides a pin's version beside the draw. It is logged by position.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Placing {
    pub purpose: Purpose,
    pub session: Option<(Channel, SessionId)>,
    pub deadline_ms: Option<u64>,
    pub is_unjudged: bool,
    /// Takes the place of the routing key and the run key in the draw. It is not logged, since it may come from a body.
    #[serde(skip)]
    pub draw_key: Option<UserKey>,
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub enum Purpose {
    /// The caller executes the run.
    #[default]
    Fleet,
    Proxy,
    /// The proxy repeats on the primary what the canary has failed.
    Fallback,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum SessionId {
    /// By the caller, to Pinion.
    Named(UserKey),
    /// Of an id in the agent's own protocol. The same text names the same session either way.
    Digest(u128),
}

/// A pin, and what its caller needs to know beside.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Placed {
    pub pinned: Pinned,
    /// The run key had no pin before.
    pub is_new: bool,
    /// The withdrawn version that the session was on.
    pub moved_from: Option<Version>,
    /// It is on the canary of a rollout with `fallback`.
    pub may_fall_back: bool,
    pub asides: Option<Box<Asides>>,
    /// For a proxied run: the policy lets it keep the start of an error's message.
    pub keeps_error_text: bool,
    /// It is not new, and its version has been withdrawn since.
    pub is_withdrawn: bool,
}

impl Placed {
    pub fn plain(pinned: Pinned, is_new: bool) -> Self {
        Self {
            pinned,
            is_new,
            moved_from: None,
            may_fall_back: false,
            asides: None,
            keeps_error_text: false,
            is_withdrawn: false,
        }
    }
}
