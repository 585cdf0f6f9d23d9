//! Which policy holds for an agent.

use std::io;

use pinion_router::Routes;
use pinion_schemas::{Tenant, governance::Policy};
use pinion_store::Rows;

use super::agent::Agent;
use crate::{
    logged::{self, LogType},
    rows::tables,
};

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
