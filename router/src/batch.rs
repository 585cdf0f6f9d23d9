//! The log entry that the router proposes, and the state machine's answer for each pin in it.
//!
//! To keep entries small, [`Batch`] and the structs in it are logged with their fields by position, not by name. So
//! never reorder or remove a logged field. Nor is it safe to add one at the end with a default: an older node refuses
//! an entry with more fields than it knows, and halts. A new field goes at the end and is left out of the encoding
//! unless it or a later one is used, and a batch that uses it must say so in `Command::format`.
//!
//! [`PinResult`] is not logged, but it is sent between peers by variant name, so its variants must keep their names.

use std::sync::Arc;

use pinion_schemas::{AgentId, Error, Principal, RunId, UserKey, key::Caller, pin::Pinned, trace::PinTrace};
use serde::{Deserialize, Serialize};

use crate::{Choice, PinOrder, Placed, Placing, Purpose, Routes, RoutingTable, unknown_agent};

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Batch {
    pub groups: Vec<Group>,
    /// The routing table's change count, read before the first draw. If the state machine's count is still the same
    /// when it applies the batch, no draw can be stale, and it need not check each one.
    #[serde(default)]
    pub route_changes: Option<u64>,
}

/// Consecutive pins that share a caller and a trace, which are then logged only once.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Group {
    pub caller: Arc<Caller>,
    pub pins: Vec<Drawn>,
    #[serde(default)]
    pub trace: Option<PinTrace>,
}

/// One pin request, with the version that was drawn for it.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Drawn {
    /// The agent as the caller wrote it. Run keys are looked up under this spelling, not under the agent that it
    /// resolves to.
    pub agent: AgentId,
    pub run_key: UserKey,
    pub routing_key: Option<UserKey>,
    /// The owner and revision of the routes that were drawn against. Absent for an unknown agent.
    pub basis: Option<(Principal, u64)>,
    /// Absent when the reference did not resolve. The request is logged anyway, because its run key may already have a
    /// pin, which must then be returned.
    pub choice: Option<Choice>,
    #[serde(default)]
    pub has_rollout: bool,
    /// From format 2 on.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub placing: Option<Box<Placing>>,
    /// Why `choice` is absent.
    #[serde(skip)]
    resolve_error: Option<Box<Error>>,
    /// The agent's routes, for setting `wants_score` in the answer. Kept only while one of its rollouts judges by
    /// score.
    #[serde(skip)]
    scoring: Option<Arc<Routes>>,
}

/// What the state machine made of one draw.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub enum PinResult {
    /// The pin was stored, as this new run.
    New(RunId),
    /// The run key already had this pin.
    Existing(Pinned),
    /// The reference resolved to no version, and the run key has no pin.
    Unresolved,
    /// The agent's routes changed between the draw and its apply, so the pin must be drawn again.
    Stale,
    /// The caller's key was no longer valid when the entry was applied, or there is no disk for a new pin.
    Denied(Box<Error>),
    /// The pin of a draw with a [`Placing`], whose version may not be the one that was drawn.
    Placed(Box<Placed>),
}

impl Batch {
    pub fn draw(&mut self, table: &RoutingTable, caller: &Arc<Caller>, trace: Option<PinTrace>, requests: &[PinOrder]) {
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
    fn new(routes: Option<&Arc<Routes>>, request: &PinOrder) -> Self {
        let PinOrder { agent: reference, run_key, routing_key, placing } = request;
        let key = placing.as_ref().and_then(|placing| placing.draw_key.as_ref()).or(routing_key.as_ref());
        let resolved = match (routes, placing.as_deref()) {
            (Some(routes), Some(Placing { purpose: Purpose::Fallback, .. })) => routes.primary(&reference.selector),
            (Some(routes), _) => routes.resolve(&reference.selector, key.unwrap_or(run_key).as_str()),
            (None, _) => Err(unknown_agent(&reference.agent)),
        };
        let (choice, resolve_error) = match resolved {
            Ok(choice) => (Some(choice), None),
            Err(error) => (None, Some(Box::new(error))),
        };
        let is_judged = placing.as_ref().is_none_or(|placing| !placing.is_unjudged);
        let is_scored = |routes: &&Arc<Routes>| {
            is_judged && routes.has_rollout && routes.splits().any(|split| split.scored.is_some())
        };
        Self {
            scoring: routes.filter(is_scored).cloned(),
            agent: reference.agent.clone(),
            run_key: run_key.clone(),
            routing_key: routing_key.clone(),
            basis: routes.map(|routes| (routes.agent.owner.clone(), routes.revision)),
            choice,
            has_rollout: routes.is_some_and(|routes| routes.has_rollout),
            placing: placing.clone(),
            resolve_error,
        }
    }

    /// Whether `routes` are still the ones that this was drawn against.
    pub fn is_current(&self, routes: Option<&Routes>) -> bool {
        self.basis.as_ref().map(|(owner, revision)| (owner, *revision))
            == routes.map(|routes| (&routes.agent.owner, routes.revision))
    }

    /// The caller's answer, for a result that is neither stale nor denied. A new pin's `traceparent` is left unset, for
    /// the layer above to fill in.
    pub(crate) fn answer(self, result: PinResult) -> Result<Placed, Error> {
        let mut placed = match (result, self.basis, self.choice) {
            (PinResult::Placed(placed), ..) => *placed,
            (PinResult::Existing(pinned), ..) => Placed::plain(pinned, false),
            (PinResult::New(run_id), Some((owner, _)), Some(Choice { version, channel, .. })) => {
                let agent_id = AgentId::of(&owner, &self.agent.name);
                Placed::plain(
                    Pinned { run_id, agent_id, version, channel, traceparent: None, wants_score: false },
                    true,
                )
            }
            _ => return Err(self.resolve_error.map_or_else(|| unknown_agent(&self.agent), |error| *error)),
        };
        let Pinned { run_id, channel, wants_score, .. } = &mut placed.pinned;
        *wants_score = self.scoring.is_some_and(|routes| routes.wants_score(*run_id, channel.as_ref()));
        Ok(placed)
    }
}
