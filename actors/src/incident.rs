//! Incidents. Opening or resolving one is logged, and so reaches webhooks.

use std::io;

use pinion_schemas::{
    AgentId, AgentKey, Code, Error, RunId, Timestamp,
    incident::{Incident, OpenIncident},
    key::{Caller, Scope},
    limits,
};
use serde_json::json;

use crate::{
    Fault, Note, Reply, View,
    machine::Apply,
    store::{Key, Rows, decode},
};

/// Its id is unique in the tenant.
#[derive(serde::Serialize, serde::Deserialize)]
struct Stored {
    agent: AgentKey,
    incident: Incident,
}

/// Misses those that the entry being applied has opened.
pub(crate) fn open_incidents(rows: &impl Rows, agent: &AgentKey) -> io::Result<Vec<Incident>> {
    let read = |serial: &[u8]| rows.read::<Stored>(&Key::incidents(&agent.tenant).raw(serial));
    let all =
        rows.under(&Key::open_incidents(agent)).filter_map(|row| row.and_then(|(serial, _)| read(&serial)).transpose());
    all.map(|stored| Ok(stored?.incident)).collect()
}

impl Apply<'_> {
    pub fn open_incident(&mut self, caller: &Caller, id: &AgentId, incident: OpenIncident) -> Result<Reply, Fault> {
        let agent = self.agent_for(caller, id, Scope::Pause)?;
        incident.version.iter().try_for_each(|version| agent.state_of(version).map(drop))?;
        Ok(Reply::Incident(Box::new(self.add_incident(caller, &agent.key, incident)?)))
    }

    pub fn add_incident(
        &mut self,
        caller: &Caller,
        agent: &AgentKey,
        OpenIncident { title, severity, version }: OpenIncident,
    ) -> io::Result<Incident> {
        let incident = Incident {
            incident_id: self.next_run_id(),
            agent_id: agent.id(),
            version,
            severity,
            title,
            opened_by: caller.principal.clone(),
            opened_at: Timestamp(self.meta.clock),
            resolved_by: None,
            resolved_at: None,
        };
        self.rows.put(Key::open_incidents(agent).number(incident.incident_id.serial()), []);
        self.store_incident(caller, agent.clone(), incident, "pinion.incident.opened")
    }

    pub fn resolve_incident(&mut self, caller: &Caller, id: RunId) -> Result<Reply, Fault> {
        let stored: Option<Stored> = self.rows.read(&Key::incidents(&caller.tenant).number(id.serial()))?;
        let Stored { agent, mut incident } =
            stored.ok_or_else(|| Error::not_found(format!("there is no incident {id}")))?;
        caller.require_for(Scope::Pause, &agent.owner)?;
        if let Some(by) = &incident.resolved_by {
            return Err(Error::new(Code::Conflict, format!("{by} has already resolved this incident")).into());
        }
        (incident.resolved_by, incident.resolved_at) =
            (Some(caller.principal.clone()), Some(Timestamp(self.meta.clock)));
        self.rows.delete(Key::open_incidents(&agent).number(id.serial()));
        Ok(Reply::Incident(Box::new(self.store_incident(caller, agent, incident, "pinion.incident.resolved")?)))
    }

    fn store_incident(
        &mut self,
        caller: &Caller,
        agent: AgentKey,
        incident: Incident,
        event: &'static str,
    ) -> io::Result<Incident> {
        self.record_event(caller, &agent, event, json!(incident))?;
        let note = Note::new(event.trim_start_matches("pinion."), format!("agent:{}", agent.id()))
            .with("incidentId", incident.incident_id);
        self.audit(caller, note.with("severity", incident.severity).with("title", &incident.title))?;
        let (row, stored) =
            (Key::incidents(&agent.tenant).number(incident.incident_id.serial()), Stored { agent, incident });
        self.rows.write(row, &stored).map(|()| stored.incident)
    }
}

impl View<'_> {
    /// The newest, and with `only_open` the newest that are open.
    pub fn incidents(&self, agent: Option<&AgentId>, only_open: bool) -> Result<Vec<Incident>, Fault> {
        let agent = agent.map(|id| self.agent(id)).transpose()?.map(|agent| agent.key);
        let is_wanted = |stored: &Stored| {
            agent.as_ref().is_none_or(|agent| *agent == stored.agent)
                && !(only_open && stored.incident.resolved_at.is_some())
        };
        let all = self.rows.under(&Key::incidents(self.tenant())).rev().map(|row| decode::<Stored>(&row?.1));
        let wanted = all.filter(|stored| stored.as_ref().map_or(true, is_wanted)).take(limits::PAGE_RUNS);
        Ok(wanted.map(|stored| stored.map(|stored| stored.incident)).collect::<io::Result<_>>()?)
    }
}
