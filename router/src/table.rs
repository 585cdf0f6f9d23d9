//! Finds an agent's routes by the name that a caller wrote.

use std::{
    hash::BuildHasher,
    hint::black_box,
    sync::{
        Arc,
        atomic::{AtomicU64, Ordering},
    },
};

use foldhash::fast::RandomState;
use hashbrown::HashTable;
use parking_lot::RwLock;
use pinion_schemas::{AgentId, AgentKey, AgentName, Error, Principal, Tenant, key::Caller};
use smallvec::SmallVec;

use crate::{PinOrder, Routes};

const PREFETCHED_TOGETHER: usize = 64;
/// With at most this many agents, all routes stay in the CPU cache, and prefetching them gains nothing.
const FEW_AGENTS: usize = 256;

type Name<'a> = (&'a Tenant, &'a Principal, &'a AgentName);

fn name_of(AgentKey { tenant, owner, name }: &AgentKey) -> Name<'_> {
    (tenant, owner, name)
}

/// The agents that `id` can mean, in order of preference. A bare name means `namespace`'s own agent, else `system`'s.
/// `owner:name` means only that one.
fn candidates<'a>(tenant: &'a Tenant, namespace: &'a Principal, id: &'a AgentId) -> impl Iterator<Item = Name<'a>> {
    static SYSTEM: Principal = Principal::SYSTEM;
    let (first, second) = id.owner.as_ref().map_or((namespace, Some(&SYSTEM)), |owner| (owner, None));
    std::iter::once(first).chain(second).map(move |owner| (tenant, owner, &id.name))
}

/// The routes of every agent, as of the last applied entry.
#[derive(Debug, Default)]
pub struct RoutingTable {
    agents: RwLock<HashTable<Arc<Routes>>>,
    hasher: RandomState,
    changes: AtomicU64,
}

impl RoutingTable {
    /// An agent with no versions has been deleted.
    pub fn set(&self, routes: Routes) {
        let (routes, hash) = (Arc::new(routes), |routes: &Arc<Routes>| self.hasher.hash_one(name_of(&routes.agent)));
        let (is_deleted, mut agents) = (routes.states.is_empty(), self.agents.write());
        let entry = agents.entry(hash(&routes), |old| old.agent == routes.agent, hash).insert(routes);
        if is_deleted {
            entry.remove();
        }
    }

    /// Records how many route changes the state machine has applied. Call it only after each of them has been
    /// [`set`](Self::set).
    pub fn set_change_count(&self, changes: u64) {
        self.changes.store(changes, Ordering::Release);
    }

    /// The change count. Any lookup made after this call sees at least that many changes.
    pub(crate) fn changes(&self) -> u64 {
        self.changes.load(Ordering::Acquire)
    }

    pub fn all_for(&self, caller: &Caller) -> Vec<Arc<Routes>> {
        let is_shown = |routes: &&Arc<Routes>| routes.agent.tenant == caller.tenant && routes.admits(caller);
        self.agents.read().iter().filter(is_shown).cloned().collect()
    }

    /// An agent that is not shared with the caller is unknown to them.
    pub fn find_for(&self, caller: &Caller, id: &AgentId) -> Option<Arc<Routes>> {
        self.find(&caller.tenant, &caller.principal, id).filter(|routes| routes.admits(caller))
    }

    pub fn find(&self, tenant: &Tenant, namespace: &Principal, id: &AgentId) -> Option<Arc<Routes>> {
        self.first_of(&self.agents.read(), candidates(tenant, namespace, id)).cloned()
    }

    /// [`Self::find_for`] for each request in turn. `take` runs under the table's lock, so it must not use the table.
    pub(crate) fn find_each(
        &self,
        caller: &Caller,
        requests: &[PinOrder],
        mut take: impl FnMut(&PinOrder, Option<&Arc<Routes>>),
    ) {
        let names = |request| candidates(&caller.tenant, &caller.principal, agent_of(request));
        for some in requests.chunks(PREFETCHED_TOGETHER) {
            let agents = self.agents.read();
            if agents.len() > FEW_AGENTS && some.len() > 1 {
                prefetch(&agents, some.iter().flat_map(names).map(|name| self.hasher.hash_one(name)).collect());
            }
            for request in some {
                take(request, self.first_of(&agents, names(request)).filter(|routes| routes.admits(caller)));
            }
        }
    }

    fn first_of<'a, 'n>(
        &self,
        agents: &'a HashTable<Arc<Routes>>,
        mut names: impl Iterator<Item = Name<'n>>,
    ) -> Option<&'a Arc<Routes>> {
        names.find_map(|name| agents.find(self.hasher.hash_one(name), |routes| name_of(&routes.agent) == name))
    }
}

fn agent_of(request: &PinOrder) -> &AgentId {
    &request.agent.agent
}

/// Loads routes into the CPU cache ahead of the real lookups. These loops are short enough for the CPU to overlap their
/// cache misses, where the lookups would suffer them one after another.
fn prefetch(agents: &HashTable<Arc<Routes>>, hashes: SmallVec<[u64; 2 * PREFETCHED_TOGETHER]>) {
    let likely = hashes.iter().filter_map(|hash| agents.find(*hash, |_| true)).map(Arc::as_ref);
    for routes in likely.collect::<SmallVec<[_; 2 * PREFETCHED_TOGETHER]>>() {
        let split =
            routes.channels.first().map(|(_, split)| (split.rollout, split.canary.as_ref().map(|side| side.share)));
        black_box((routes.agent.tenant.as_str().len(), routes.revision, split));
    }
}

pub fn unknown_agent(id: &AgentId) -> Error {
    Error::not_found(format!("there is no agent \"{id}\"; check the id, or publish a version of it"))
        .with("field", "agent")
        .with("agentId", id.to_string())
}

#[cfg(test)]
mod tests {
    use pinion_schemas::key::Role;

    use super::*;

    fn routes(tenant: &str, owner: &str, name: &str, revision: u64) -> Routes {
        let (tenant, owner, name) = (tenant.parse().unwrap(), owner.parse().unwrap(), name.parse().unwrap());
        let (channels, policy, callable, successors) = Default::default();
        let states = [("1.0.0".parse().unwrap(), pinion_schemas::deployment::State::Draft)].into_iter().collect();
        let (agent, shared_with) = (AgentKey { tenant, owner, name }, Some(Vec::new()).filter(|_| revision == 0));
        let (has_rollout, has_cohorts, latest) = (false, false, None);
        Routes {
            proxied: Default::default(),
            withdrawn: Default::default(),
            agent,
            revision,
            has_rollout,
            has_cohorts,
            shared_with,
            channels,
            policy,
            states,
            latest,
            callable,
            successors,
        }
    }

    #[test]
    fn among_many_agents_each_request_finds_the_newest_routes_that_its_name_means() {
        let (table, numbers) = (RoutingTable::default(), 0..FEW_AGENTS);
        for name in numbers.clone().map(|number| format!("agent-{number}")) {
            let all = [("default", "system", 9), ("default", "system", 1), ("default", "other", 0), ("far", "me", 9)];
            all.into_iter().for_each(|(tenant, owner, revision)| table.set(routes(tenant, owner, &name, revision)));
        }
        table.set(routes("default", "me", "agent-7", 2));
        let caller = Caller { roles: vec![Role::Runner], ..Caller::system(&Tenant::DEFAULT, "me") };
        for (owner, seventh, others) in
            [("", Some(2), Some(1)), ("system:", Some(1), Some(1)), ("me:", Some(2), None), ("other:", None, None)]
        {
            let request =
                |number| PinOrder::new(format!("{owner}agent-{number}").parse().unwrap(), "key".parse().unwrap());
            let mut found = Vec::new();
            table.find_each(&caller, &numbers.clone().map(request).collect::<Vec<_>>(), |request, routes| {
                assert!(routes.is_none_or(|routes| routes.agent.name == agent_of(request).name));
                found.push(routes.map(|routes| routes.revision));
            });
            assert!(
                found.into_iter().eq(numbers.clone().map(|number| if number == 7 { seventh } else { others })),
                "{owner}"
            );
        }
    }
}
