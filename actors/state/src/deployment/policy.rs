//! Which policy holds for an agent.

use crate::context::Context;
use pinion_schemas::AgentKey;
use std::io;

use pinion_router::Routes;
use pinion_schemas::{Tenant, governance::Policy};
use pinion_store::Rows;

use super::agent::Agent;
use crate::{
    logged::{self, LogType},
    rows::tables,
};

/// A caller who waits for a run's end must have time to read its output.
const LEAST_PAYLOAD_MS: u64 = 2_000;

pub(crate) fn tenant_policy(rows: &Rows, tenant: &Tenant) -> io::Result<Policy> {
    Ok(rows.read::<logged::Policy>(&tables::policy(tenant))?.unwrap_or_default().into_wire())
}

pub fn effective_policy(rows: &Rows, tenant: &Tenant, own: &Policy) -> io::Result<Policy> {
    Ok(Policy::effective(&tenant_policy(rows, tenant)?, own))
}

/// It is asked for each call, so it does not copy the agent's whole policy.
pub fn keeps_error_text(rows: &Rows, routes: &Routes) -> io::Result<bool> {
    let mut own = Policy::default();
    own.risk_tier = routes.policy.risk_tier;
    Ok(routes.policy.keep_error_text || effective_policy(rows, &routes.agent.tenant, &own)?.keep_error_text)
}

pub(crate) fn policy_of(rows: &Rows, agent: &Agent) -> io::Result<Policy> {
    effective_policy(rows, &agent.key.tenant, &agent.policy)
}

/// Has the payloads of a run that has just ended dropped in time, if the policy of its tenant or of any of its agents
/// asks for that.
pub(crate) fn limit_payloads(
    cx: &mut Context,
    tenant: &Tenant,
    serial: u64,
    agents: impl IntoIterator<Item = AgentKey>,
) -> io::Result<()> {
    let of_tenant = tenant_policy(&cx.rows, tenant)?;
    let of_agent = |agent: AgentKey| {
        let routes = cx.replica.routes.find(tenant, &agent.owner, &agent.id())?;
        let mut own = Policy::default();
        (own.risk_tier, own.keep_payloads_ms) = (routes.policy.risk_tier, routes.policy.keep_payloads_ms);
        Policy::effective(&of_tenant, &own).keep_payloads_ms
    };
    if let Some(ms) = agents.into_iter().filter_map(of_agent).chain(of_tenant.keep_payloads_ms).min() {
        let at = cx.meta.clock.saturating_add(ms.max(LEAST_PAYLOAD_MS));
        cx.rows.put(tables::payloads_by_age(tenant).number(at).number(serial), []);
    }
    Ok(())
}
