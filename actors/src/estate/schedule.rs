//! Schedules in the state machine. A tick and its run are one entry, so each tick runs once across failovers.

use std::io;

use pinion_schemas::{
    Principal, RunId, ScheduleId, Tenant, Timestamp,
    estate::{Holding, Kind, Schedule, ScheduleStatus},
    key::{Caller, Role, Scope},
};
use serde::{Deserialize, Serialize};
use serde_json::{Map, json};

use super::{clock::Calendar, new_owner, read_holding, unknown};
use crate::{
    Fault, Reply, Start, Subject, View,
    machine::{Apply, Effect},
    store::{Key, Rows},
    workflow::{definition_of, unknown_workflow},
};

/// The row of a schedule that is switched on.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(super) struct Timer {
    pub schedule: Schedule,
    owner: Principal,
    /// Tells this row from an earlier one of the same id.
    pub serial: u64,
    /// No tick up to this time is still to run.
    pub done_until: u64,
    last: Option<Result<RunId, String>>,
}

/// The leader works out the time, so replicas need not agree on the rules of time zones.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Tick {
    pub tenant: Tenant,
    pub id: ScheduleId,
    pub serial: u64,
    pub at: u64,
}

fn as_schedule(Holding { id, payload, .. }: &Holding) -> io::Result<Schedule> {
    Schedule::from_job("", id, payload.as_object().cloned().unwrap_or_default(), &mut Vec::new())
        .map_err(io::Error::other)
}

impl Apply<'_> {
    pub(super) fn timer(&self, tenant: &Tenant, id: &str) -> io::Result<Option<Timer>> {
        self.rows.read(&Key::running_schedules(tenant).name(id))
    }

    pub(super) fn schedule(&self, tenant: &Tenant, id: &ScheduleId) -> io::Result<Option<Schedule>> {
        let enabled = self.timer(tenant, id.as_str())?.is_some();
        read_holding(&self.rows, tenant, Kind::Schedule, id.as_str())?
            .map(|held| Ok(Schedule { enabled, ..as_schedule(&held)? }))
            .transpose()
    }

    pub(super) fn stop_schedule(&mut self, tenant: &Tenant, id: &str) {
        self.rows.delete(Key::running_schedules(tenant).name(id));
        self.effects.push(Effect::Schedules);
    }

    pub fn put_schedule(&mut self, caller: &Caller, schedule: Schedule) -> Result<Reply, Fault> {
        let (tenant, id) = (&caller.tenant, schedule.id.as_str());
        let existing = read_holding(&self.rows, tenant, Kind::Schedule, id)?.map(|held| held.owner);
        let (created, owner) = (existing.is_none(), existing.unwrap_or_else(|| new_owner(caller)));
        caller.require_for(Scope::Publish, &owner)?;
        schedule.validate()?;
        if self.schedule(tenant, &schedule.id)?.as_ref() != Some(&schedule) {
            self.store_holding(tenant, Kind::Schedule, id, owner.clone(), schedule.as_job())?;
            self.stop_schedule(tenant, id);
            if schedule.enabled {
                self.require_target(caller, &schedule)?;
                let (row, serial) = (Key::running_schedules(tenant).name(id), self.next_run_id().serial());
                self.rows.write(row, &Timer { schedule, owner, serial, done_until: self.meta.clock, last: None })?;
            }
        }
        Ok(Reply::Stored { created })
    }

    fn require_target(&self, caller: &Caller, schedule: &Schedule) -> Result<(), Fault> {
        if let Some(id) = &schedule.workflow {
            definition_of(&self.rows, &caller.tenant, id)?.ok_or_else(|| unknown_workflow(id))?;
        }
        if let Some(named) = &schedule.agent
            && self.on_roster(&caller.tenant, &named.agent)?.is_none()
        {
            self.agent_for(caller, &named.agent, Scope::Read)?;
        }
        Ok(())
    }

    pub fn switch_schedule(&mut self, caller: &Caller, id: &ScheduleId, enabled: bool) -> Result<Reply, Fault> {
        let schedule = self.schedule(&caller.tenant, id)?.ok_or_else(|| unknown(Kind::Schedule, id.as_str()))?;
        self.put_schedule(caller, Schedule { enabled, ..schedule })
    }

    pub fn fire(&mut self, Tick { tenant, id, serial, at }: Tick) -> io::Result<()> {
        let Some(mut timer) =
            self.timer(&tenant, id.as_str())?.filter(|timer| timer.serial == serial && timer.done_until < at)
        else {
            return Ok(());
        };
        let Schedule { workflow, agent, inputs, .. } = timer.schedule.clone();
        let mut start = match (workflow, agent) {
            (Some(workflow), _) => Start::new(Subject::Workflow(workflow), inputs),
            (_, Some(agent)) => {
                Start::new(Subject::Agent { agent, user: None }, Map::from_iter([("input".to_owned(), inputs.into())]))
            }
            (None, None) => return Ok(()),
        };
        start
            .options
            .metadata
            .extend([("scheduleId".to_owned(), json!(id)), ("scheduledFor".to_owned(), json!(Timestamp(at)))]);
        let mut caller = Caller::system(&tenant, "pinion.schedule");
        if timer.owner != Principal::SYSTEM {
            (caller.principal, caller.roles) = (timer.owner.clone(), vec![Role::Runner]);
        }
        timer.last = match self.atomically(|apply| apply.start(&caller, start))? {
            Ok(Reply::Run { id, .. }) => Some(Ok(id)),
            other => other.err().map(|error| Err(error.message)),
        };
        timer.done_until = at;
        self.rows.write(Key::running_schedules(&tenant).name(id.as_str()), &timer)
    }
}

impl View<'_> {
    pub fn schedules(&self) -> Result<Vec<ScheduleStatus>, Fault> {
        let status = |held: Holding| {
            let timer: Option<Timer> = self.rows.read(&Key::running_schedules(self.tenant()).name(&held.id))?;
            let next_tick = timer
                .as_ref()
                .and_then(|timer| Calendar::of(&timer.schedule).ok()?.after(timer.done_until))
                .map(Timestamp);
            let (schedule, last) =
                (Schedule { enabled: timer.is_some(), ..as_schedule(&held)? }, timer.and_then(|timer| timer.last));
            Ok(ScheduleStatus {
                schedule,
                owner: held.owner,
                next_tick,
                last_run_id: last.clone().and_then(Result::ok),
                last_error: last.and_then(Result::err),
            })
        };
        self.holdings(Kind::Schedule)?.into_iter().map(status).collect()
    }
}
