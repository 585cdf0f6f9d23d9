use std::sync::Arc;

use dashmap::DashMap;
use pinion_schemas::{AgentId, AgentKey, Error, Principal, Tenant, key::Caller};

use crate::Routes;

/// The routes of every agent, as of the last applied entry.
#[derive(Debug, Default)]
pub struct RoutingTable {
    agents: DashMap<AgentKey, Arc<Routes>, foldhash::fast::RandomState>,
}

impl RoutingTable {
    pub fn set(&self, routes: Routes) {
        self.agents.insert(routes.agent.clone(), Arc::new(routes));
    }

    pub fn all_for(&self, caller: &Caller) -> Vec<Arc<Routes>> {
        let all = self.agents.iter().filter(|routes| routes.agent.tenant == caller.tenant && routes.admits(caller));
        all.map(|routes| Arc::clone(&routes)).collect()
    }

    /// An agent that is not shared with the caller is unknown to them.
    pub fn find_for(&self, caller: &Caller, id: &AgentId) -> Option<Arc<Routes>> {
        self.find(&caller.tenant, &caller.principal, id).filter(|routes| routes.admits(caller))
    }

    /// A bare name means `namespace`'s own agent, else `system`'s. `owner:name` is exact.
    pub fn find(&self, tenant: &Tenant, namespace: &Principal, id: &AgentId) -> Option<Arc<Routes>> {
        let owned_by = |owner: &Principal| {
            let key = AgentKey { tenant: tenant.clone(), owner: owner.clone(), name: id.name.clone() };
            self.agents.get(&key).map(|routes| Arc::clone(&routes))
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
