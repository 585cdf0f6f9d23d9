use std::{
    borrow::Borrow,
    hash::{Hash, Hasher},
    sync::Arc,
};

use dashmap::{DashMap, Entry};
use pinion_schemas::{AgentId, AgentKey, Error, Principal, Tenant, key::Caller};

use crate::Routes;

/// Routes as their own key. The table then holds only pointers, and stays in the processor's cache with many agents.
#[derive(Debug)]
struct ByAgent(Arc<Routes>);

impl Borrow<AgentKey> for ByAgent {
    fn borrow(&self) -> &AgentKey {
        &self.0.agent
    }
}

impl PartialEq for ByAgent {
    fn eq(&self, other: &Self) -> bool {
        self.0.agent == other.0.agent
    }
}

impl Eq for ByAgent {}

impl Hash for ByAgent {
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.0.agent.hash(state);
    }
}

/// The routes of every agent, as of the last applied entry.
#[derive(Debug, Default)]
pub struct RoutingTable {
    agents: DashMap<ByAgent, (), foldhash::fast::RandomState>,
}

impl RoutingTable {
    pub fn set(&self, routes: Routes) {
        // An insertion would keep the old key.
        match self.agents.entry(ByAgent(Arc::new(routes))) {
            Entry::Occupied(old) => drop(old.replace_entry(())),
            Entry::Vacant(place) => drop(place.insert(())),
        }
    }

    pub fn all_for(&self, caller: &Caller) -> Vec<Arc<Routes>> {
        let all = self.agents.iter().map(|each| Arc::clone(&each.key().0));
        all.filter(|routes| routes.agent.tenant == caller.tenant && routes.admits(caller)).collect()
    }

    /// An agent that is not shared with the caller is unknown to them.
    pub fn find_for(&self, caller: &Caller, id: &AgentId) -> Option<Arc<Routes>> {
        self.find(&caller.tenant, &caller.principal, id).filter(|routes| routes.admits(caller))
    }

    /// A bare name means `namespace`'s own agent, else `system`'s. `owner:name` is exact.
    pub fn find(&self, tenant: &Tenant, namespace: &Principal, id: &AgentId) -> Option<Arc<Routes>> {
        let owned_by = |owner: &Principal| {
            let key = AgentKey { tenant: tenant.clone(), owner: owner.clone(), name: id.name.clone() };
            self.agents.get(&key).map(|found| Arc::clone(&found.key().0))
        };
        match &id.owner {
            Some(owner) => owned_by(owner),
            None => owned_by(namespace).or_else(|| owned_by(&Principal::SYSTEM)),
        }
    }
}

pub fn unknown_agent(id: &AgentId) -> Error {
    Error::not_found(format!("there is no agent \"{id}\"; check the id, or publish a version of it"))
        .with("field", "agent")
        .with("agentId", id.to_string())
}
