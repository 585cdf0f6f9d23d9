//! Export, import and apply, and the kinds of thing that only they bring: packs, prompt templates, connections,
//! roster entries, the org chart and schedules.

mod apply;
mod channel;
mod clock;
mod diff;
mod export;
mod import;
mod prompt;
mod schedule;
mod state;

use std::io;

use pinion_schemas::{
    AgentId, Code, Error, Principal, Reference, Tenant, Timestamp,
    estate::{Holding, Kind, Roster},
    json::from_value,
    key::{Caller, Scope},
};
use serde_json::Value;

pub(crate) use self::{clock::keep_schedules, prompt::compose_prompts, schedule::Tick};
pub use self::{clock::validate_schedule, export::Exported};
use crate::{
    Fault, Reply, View,
    machine::Apply,
    store::{Key, Rows},
};

fn row(tenant: &Tenant, kind: Kind, id: &str) -> Key {
    Key::holdings(tenant, kind).name(id)
}

fn read_holding(rows: &impl Rows, tenant: &Tenant, kind: Kind, id: &str) -> io::Result<Option<Holding>> {
    rows.read(&row(tenant, kind, id))
}

fn unknown(kind: Kind, id: &str) -> Error {
    Error::not_found(format!(
        "there is no {kind} {:?}; `pinion list {kind}` shows those there are",
        id.chars().take(80).collect::<String>()
    ))
}

/// Whose a new thing becomes.
pub(crate) fn new_owner(caller: &Caller) -> Principal {
    if caller.holds_everywhere(Scope::Publish) { Principal::SYSTEM } else { caller.principal.clone() }
}

impl Apply<'_> {
    fn store_holding(
        &mut self,
        tenant: &Tenant,
        kind: Kind,
        id: &str,
        owner: Principal,
        payload: Value,
    ) -> io::Result<()> {
        self.rows.write(
            row(tenant, kind, id),
            &Holding { id: id.to_owned(), owner, updated_at: Timestamp(self.meta.clock), payload },
        )
    }

    pub fn delete_holding(&mut self, caller: &Caller, kind: Kind, id: &str) -> Result<Reply, Fault> {
        let holding = read_holding(&self.rows, &caller.tenant, kind, id)?.ok_or_else(|| unknown(kind, id))?;
        caller.require_for(Scope::Publish, &holding.owner)?;
        match kind {
            Kind::Pack | Kind::PromptTemplate => {
                return Err(Error::new(
                    Code::Conflict,
                    format!("a {kind} is kept for good, since versions rely on it"),
                )
                .into());
            }
            Kind::Schedule => self.stop_schedule(&caller.tenant, id),
            _ => {}
        }
        self.rows.delete(row(&caller.tenant, kind, id));
        Ok(Reply::Done)
    }

    /// What `host:NAME` stands for, if it is a roster entry. Its agent is found as its owner would find it.
    pub fn on_roster(&self, tenant: &Tenant, id: &AgentId) -> Result<Option<Reference>, Fault> {
        let is_host = id.owner.as_ref().is_some_and(|owner| owner.as_str() == "host");
        let entry =
            is_host.then(|| read_holding(&self.rows, tenant, Kind::Roster, &id.to_string())).transpose()?.flatten();
        let Some(Holding { owner, payload, .. }) = entry else { return Ok(None) };
        let roster: Roster = from_value("", &payload)?;
        if roster.enabled == Some(false) {
            return Err(Error::new(Code::Conflict, format!("the roster entry {id} is not enabled")).into());
        }
        let mut reference = roster.reference();
        let routes = self
            .live
            .routes
            .find(tenant, &owner, &reference.agent)
            .ok_or_else(|| pinion_router::unknown_agent(&reference.agent))?;
        reference.agent.owner = Some(routes.agent.owner.clone());
        Ok(Some(reference))
    }
}

impl View<'_> {
    pub fn holdings(&self, kind: Kind) -> Result<Vec<Holding>, Fault> {
        Ok(self.rows.read_all(&Key::holdings(self.tenant(), kind))?)
    }
}
