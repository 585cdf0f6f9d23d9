//! Which runs may make their calls now, and which wait. Each agent has a queue of its own, so one that hangs holds up
//! no other.

use std::{
    collections::{BTreeSet, HashMap, HashSet, VecDeque},
    sync::Arc,
};

use parking_lot::RwLock;
use pinion_schemas::{AgentKey, RunId, Tenant, limits::Shared};

use crate::shares::{Holder, Ledger};

/// By tenant, the agents that have more runs waiting than their queues hold. The rest are only in the store.
pub(super) type Overflowed = Arc<RwLock<HashMap<Tenant, HashSet<AgentKey>>>>;

#[derive(Default)]
struct Queue {
    active: usize,
    /// Oldest first.
    waiting: BTreeSet<RunId>,
    /// It has overflowed, and the store is to be searched once only so many runs wait.
    refill_at: Option<usize>,
    is_stalled: bool,
}

pub(super) struct Queues {
    agents: HashMap<Arc<AgentKey>, Queue>,
    queued: HashMap<RunId, Arc<AgentKey>>,
    calling: Ledger,
    waiting: Ledger,
    per_agent: usize,
    /// By tenant, the agents whose runs wait for room in the tenant's share, which the end of any of its runs may make.
    stalled: HashMap<Tenant, VecDeque<Arc<AgentKey>>>,
    pub overflowed: Overflowed,
    /// The tenants whose runs are to be searched for in the store. The caller takes these.
    pub to_search: Vec<Tenant>,
}

fn holder(agent: &AgentKey) -> Holder {
    Holder::member(&agent.tenant, agent)
}

impl Queues {
    pub fn new(calling: Shared, waiting: Shared, per_agent: usize) -> Self {
        Self {
            agents: HashMap::new(),
            queued: HashMap::new(),
            calling: Ledger::new(calling),
            waiting: Ledger::new(waiting),
            per_agent,
            stalled: HashMap::new(),
            overflowed: Overflowed::default(),
            to_search: Vec::new(),
        }
    }

    /// Takes in a run that has calls to make and no actor. Returns whether it is to have one now.
    pub fn add(&mut self, agent: AgentKey, run: RunId) -> bool {
        if self.queued.get(&run).is_some_and(|queued| **queued == agent) {
            return false;
        }
        self.remove(run);
        let agent =
            self.agents.get_key_value(&agent).map_or_else(|| Arc::new(agent.clone()), |(known, _)| Arc::clone(known));
        let has_room = self.has_room(&agent);
        let (queue, holder) = (self.agents.entry(Arc::clone(&agent)).or_default(), holder(&agent));
        if has_room && queue.waiting.is_empty() {
            queue.active += 1;
            self.calling.add(holder, 1);
            return true;
        }
        if queue.active < self.per_agent && !std::mem::replace(&mut queue.is_stalled, true) {
            self.stalled.entry(agent.tenant.clone()).or_default().push_back(Arc::clone(&agent));
        }
        if queue.waiting.is_empty() || self.waiting.admits(holder, 1) {
            queue.waiting.insert(run);
            self.waiting.add(holder, 1);
            self.queued.insert(run, agent);
        } else if queue.refill_at.replace(queue.waiting.len() / 2).is_none() {
            self.overflowed.write().entry(agent.tenant.clone()).or_default().insert(AgentKey::clone(&agent));
        }
        false
    }

    /// An agent with no call under way may go a little over its tenant's share, so that agents which hang cannot starve it.
    fn has_room(&self, agent: &AgentKey) -> bool {
        let (holder, calling) = (holder(agent), &self.calling);
        match self.agents.get(agent).map_or(0, |queue| queue.active) {
            0 => calling.held_by(holder.whole_tenant()) < calling.allowance(holder) + self.per_agent,
            active => active < self.per_agent && calling.admits(holder, 1),
        }
    }

    /// Forgets a run that waits, if it does.
    pub fn remove(&mut self, run: RunId) {
        let Some(agent) = self.queued.remove(&run) else { return };
        let Some(queue) = self.agents.get_mut(&agent) else { return };
        queue.waiting.remove(&run);
        self.waiting.remove(holder(&agent), 1);
        if queue.refill_at.take_if(|at| queue.waiting.len() <= *at).is_some() {
            self.to_search.push(agent.tenant.clone());
        }
        self.drop_if_idle(&agent);
    }

    /// Call it when a run's actor has ended. Returns the runs that are to have one now.
    pub fn ended(&mut self, agent: &AgentKey) -> Vec<(AgentKey, RunId)> {
        self.agents.get_mut(agent).into_iter().for_each(|queue| queue.active -= 1);
        self.calling.remove(holder(agent), 1);
        let (mut started, mut stalled) = (Vec::new(), self.stalled.remove(&agent.tenant).unwrap_or_default());
        while let Some(first) = stalled.pop_front() {
            self.agents.get_mut(&first).into_iter().for_each(|queue| queue.is_stalled = false);
            if self.start_waiting(&first, &mut started) {
                stalled.push_back(first);
                break;
            }
        }
        if self.start_waiting(agent, &mut started) {
            stalled.push_back(Arc::new(agent.clone()));
        }
        self.stalled.extend((!stalled.is_empty()).then(|| (agent.tenant.clone(), stalled)));
        self.drop_if_idle(agent);
        started
    }

    /// Returns whether the agent must be added to those that are stalled.
    fn start_waiting(&mut self, agent: &AgentKey, started: &mut Vec<(AgentKey, RunId)>) -> bool {
        while self.has_room(agent)
            && let Some(queue) = self.agents.get_mut(agent)
            && let Some(&run) = queue.waiting.first()
        {
            queue.active += 1;
            self.calling.add(holder(agent), 1);
            self.remove(run);
            started.push((agent.clone(), run));
        }
        let queue =
            self.agents.get_mut(agent).filter(|queue| queue.active < self.per_agent && !queue.waiting.is_empty());
        queue.is_some_and(|queue| !std::mem::replace(&mut queue.is_stalled, true))
    }

    fn drop_if_idle(&mut self, agent: &AgentKey) {
        if self.agents.get(agent).is_some_and(|queue| queue.active == 0 && queue.waiting.is_empty()) {
            self.agents.remove(agent);
        }
    }

    /// Call it when every run of the tenant that the store has waiting has been offered to [`Self::add`].
    pub fn searched(&mut self, tenant: &Tenant) {
        let still = |agent: &AgentKey| self.agents.get(agent).is_some_and(|queue| queue.refill_at.is_some());
        let mut overflowed = self.overflowed.write();
        overflowed.get_mut(tenant).into_iter().for_each(|agents| agents.retain(still));
        overflowed.retain(|_, agents| !agents.is_empty());
    }
}

#[cfg(test)]
mod tests {
    use pinion_schemas::Principal;

    use super::*;

    fn queues() -> Queues {
        let limit = |alone, total| Shared { name: "runs", what: "runs", alone, total, tightens: false };
        Queues::new(limit(32, 48), limit(160, 240), 4)
    }

    fn agent(tenant: &str, name: &str) -> AgentKey {
        AgentKey { tenant: tenant.parse().unwrap(), owner: Principal::SYSTEM, name: name.parse().unwrap() }
    }

    fn run(serial: u64) -> RunId {
        pinion_state::rows::Meta::default().run_id(serial)
    }

    /// Returns how many were started.
    fn add(queues: &mut Queues, agent: &AgentKey, serials: std::ops::Range<u64>) -> usize {
        serials.filter(|serial| queues.add(agent.clone(), run(*serial))).count()
    }

    fn overflowed(queues: &Queues) -> Vec<AgentKey> {
        queues.overflowed.read().values().flatten().cloned().collect()
    }

    #[test]
    fn only_the_agent_that_hangs_overflows_and_it_is_refilled_as_it_drains() {
        let (mut queues, hung) = (queues(), agent("acme", "hung"));
        assert_eq!(add(&mut queues, &hung, 0..1_000), 4);
        assert_eq!(queues.queued.len(), 150);
        assert_eq!(add(&mut queues, &agent("acme", "well"), 1_000..1_010), 4);
        assert_eq!(add(&mut queues, &agent("other", "hung"), 2_000..2_040), 4);
        assert_eq!(overflowed(&queues), std::slice::from_ref(&hung));

        (4..78).for_each(|serial| queues.remove(run(serial)));
        assert!(queues.to_search.is_empty());
        assert_eq!(queues.ended(&hung), [(hung.clone(), run(78))]);
        assert_eq!(queues.to_search, std::slice::from_ref(&hung.tenant));
        queues.searched(&hung.tenant);
        assert_eq!(overflowed(&queues), []);
    }

    #[test]
    fn an_agent_that_met_a_full_share_gets_the_room_that_others_leave() {
        let mut queues = queues();
        let others: Vec<_> = (0..32).map(|number| agent("acme", &format!("agent-{number}"))).collect();
        assert!((0..).zip(&others).all(|(serial, agent)| queues.add(agent.clone(), run(serial))));
        assert_eq!(add(&mut queues, &agent("acme", "late"), 100..110), 1);
        assert_eq!(others.iter().flat_map(|agent| queues.ended(agent)).count(), 3);
    }

    #[test]
    fn a_tenants_many_agents_take_a_bounded_number_of_actors_and_all_get_their_turn() {
        let mut queues = queues();
        let agents: Vec<_> = (0..100).map(|number| agent("acme", &format!("agent-{number}"))).collect();
        let mut active: VecDeque<_> = (0..)
            .zip(agents)
            .filter(|(serial, agent)| queues.add(agent.clone(), run(*serial)))
            .map(|(_, agent)| agent)
            .collect();
        assert_eq!(active.len(), 36);
        assert_eq!(add(&mut queues, &agent("other", "well"), 100..104), 4);
        let mut ended = 0;
        while let Some(agent) = active.pop_front() {
            active.extend(queues.ended(&agent).into_iter().map(|(agent, _)| agent));
            ended += 1;
        }
        assert_eq!((ended, queues.agents.len(), queues.stalled.len()), (100, 1, 0));
    }
}
