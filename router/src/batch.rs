//! What the router proposes, and what it is told.
//!
//! These are logged by position to keep entries small: add fields only at the end, with a default.

use std::sync::Arc;

use pinion_schemas::{
    AgentId, Error, Principal, RunId, UserKey,
    key::Caller,
    pin::{PinRequest, Pinned},
    trace::PinTrace,
};
use serde::{Deserialize, Serialize};

use crate::{Choice, Routes, RoutingTable, unknown_agent};

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Batch {
    pub groups: Vec<Group>,
    /// How many changes of any agent's routes came before the first draw. If apply has seen no more, no draw is stale.
    #[serde(default)]
    pub route_changes: Option<u64>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Group {
    pub caller: Arc<Caller>,
    pub pins: Vec<Drawn>,
    #[serde(default)]
    pub trace: Option<PinTrace>,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Drawn {
    /// As the caller wrote it; the run key belongs to this spelling.
    pub agent: AgentId,
    pub run_key: UserKey,
    pub routing_key: Option<UserKey>,
    /// The owner and revision of the routes that were drawn against. Absent for an unknown agent.
    pub basis: Option<(Principal, u64)>,
    /// Absent when the reference did not resolve. It is logged even so, as the run key may have a pin.
    pub choice: Option<Choice>,
    #[serde(default)]
    pub has_rollout: bool,
    #[serde(skip)]
    miss: Option<Box<Error>>,
    /// Kept only while a rollout of the agent judges by score.
    #[serde(skip)]
    scoring: Option<Arc<Routes>>,
}

/// What the state machine made of one draw.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum Verdict {
    New(RunId),
    Existing(Pinned),
    Unresolved,
    /// A transition came between the draw and its entry.
    Stale,
    /// The caller's key was revoked meanwhile.
    Denied(Box<Error>),
}

impl Batch {
    pub fn draw(
        &mut self,
        table: &RoutingTable,
        caller: &Arc<Caller>,
        trace: Option<PinTrace>,
        requests: &[PinRequest],
    ) {
        self.route_changes.get_or_insert_with(|| table.changes());
        let joined = self.groups.pop_if(|group| Arc::ptr_eq(&group.caller, caller) && group.trace == trace);
        let mut group = joined.unwrap_or_else(|| Group { caller: Arc::clone(caller), pins: Vec::new(), trace });
        group.pins.reserve(requests.len());
        table.find_each(caller, requests, |request, routes| group.pins.push(Drawn::new(routes, request)));
        self.groups.push(group);
    }

    pub fn pins(&self) -> impl Iterator<Item = &Drawn> {
        self.groups.iter().flat_map(|group| &group.pins)
    }
}

impl Drawn {
    fn new(routes: Option<&Arc<Routes>>, request: &PinRequest) -> Self {
        let PinRequest { agent: reference, run_key, routing_key } = request;
        let resolved = match routes {
            Some(routes) => routes.resolve(&reference.selector, routing_key.as_ref().unwrap_or(run_key).as_str()),
            None => Err(unknown_agent(&reference.agent)),
        };
        let (choice, miss) = match resolved {
            Ok(choice) => (Some(choice), None),
            Err(error) => (None, Some(Box::new(error))),
        };
        let is_scored =
            |routes: &&Arc<Routes>| routes.has_rollout && routes.splits().any(|split| split.scored.is_some());
        Self {
            scoring: routes.filter(is_scored).cloned(),
            agent: reference.agent.clone(),
            run_key: run_key.clone(),
            routing_key: routing_key.clone(),
            basis: routes.map(|routes| (routes.agent.owner.clone(), routes.revision)),
            choice,
            has_rollout: routes.is_some_and(|routes| routes.has_rollout),
            miss,
        }
    }

    /// Whether `routes` are still the ones that this was drawn against.
    pub fn is_current(&self, routes: Option<&Routes>) -> bool {
        self.basis.as_ref().map(|(owner, revision)| (owner, *revision))
            == routes.map(|routes| (&routes.agent.owner, routes.revision))
    }

    /// The answer for a verdict that is neither stale nor denied. Only a pin that existed has its `traceparent` yet.
    pub(crate) fn answer(self, verdict: Verdict) -> Result<Pinned, Error> {
        let pinned = match (verdict, self.basis, self.choice) {
            (Verdict::Existing(pinned), ..) => Ok(pinned),
            (Verdict::New(run_id), Some((owner, _)), Some(Choice { version, channel, .. })) => Ok(Pinned {
                run_id,
                agent_id: AgentId::of(&owner, &self.agent.name),
                version,
                channel,
                traceparent: None,
                wants_score: false,
            }),
            _ => Err(self.miss.map_or_else(|| unknown_agent(&self.agent), |miss| *miss)),
        }?;
        let wants_score = self.scoring.is_some_and(|routes| routes.wants_score(pinned.run_id, pinned.channel.as_ref()));
        Ok(Pinned { wants_score, ..pinned })
    }
}
