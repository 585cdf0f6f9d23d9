//! Agents, their versions and their channels: how they are stored, and which transitions are legal.
//!
//! Whether a legal transition is also allowed is for `crate::policy` to say, and `crate::transition` carries it out.

mod agent;
mod apply;
mod policy;
mod rules;
mod stage;
#[cfg(test)]
mod tests;
mod view;

pub use self::{
    agent::Agent,
    apply::publish_target,
    policy::{effective_policy, keeps_error_text},
    view::{inventory, inventory_entry, published, read_agent, read_published},
};
pub(crate) use self::{
    agent::{ChannelSlots, SEEDER},
    apply::{add_draft, agent_for, agent_to_publish, find_agent, is_same_version, new_agent, store_agent},
    policy::{limit_payloads, policy_of, tenant_policy},
    stage::{compatibility, enter_stage, lifecycle_note, published_with_baseline, stages_of},
    view::{all_agents, find_routes},
};
