//! Cron schedules. One Raft entry both marks a tick as done and starts its run, so each tick runs once across
//! failovers.

mod calendar;
mod done;

use std::io;

use pinion_schemas::{
    Principal, RunId, ScheduleId, Tenant, Timestamp,
    key::{Caller, Role, Scope},
    portability::{Holding, Kind},
    schedule::{Schedule, ScheduleStatus},
};
use pinion_store::Rows;
use serde::{Deserialize, Serialize};
use serde_json::{Value, json};

pub use self::calendar::{GRACE_MS, validate_schedule};
use self::{calendar::Calendar, done::DoneSpans};
use crate::{
    access,
    context::{Context, Effect, Fault, Reply, View},
    deployment, holding,
    pin::RunCounts,
    replica::Replica,
    rows::tables,
    run,
    run::{Start, Subject},
    workflow,
};

/// The row of a schedule that is switched on.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Timer {
    pub schedule: Schedule,
    pub owner: Principal,
    /// New each time the schedule is changed or switched on, so that a tick proposed for its earlier form is ignored.
    pub serial: u64,
    /// The time of the last tick, or of switching on. In format 1, every tick up to it has been run or skipped.
    pub done_until: u64,
    /// From format 2 on. Read it with [`Self::done`].
    #[serde(default, skip_serializing_if = "Option::is_none")]
    spans: Option<DoneSpans>,
    /// The run that the last tick started, or why it could not.
    pub last: Option<Result<RunId, String>>,
}

impl Timer {
    fn done(&self) -> DoneSpans {
        self.spans.clone().unwrap_or_else(|| DoneSpans::new(0, self.done_until))
    }
}

/// The command to run a schedule for the time `at`. The leader works that out, so replicas need not agree on the rules
/// of time zones.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Tick {
    pub tenant: Tenant,
    pub id: ScheduleId,
    pub serial: u64,
    pub at: u64,
    /// From format 2 on: the schedule has no other tick after this time and before `at`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub follows: Option<u64>,
}

/// A schedule that is switched on, and the next tick that it is to run.
pub struct Upcoming {
    pub tick: Tick,
    calendar: Calendar,
    done: DoneSpans,
}

impl Upcoming {
    /// Call it once the tick has been logged.
    pub fn advance(&mut self, now: u64) {
        let Tick { at, follows, .. } = self.tick;
        self.done.add(at, follows.unwrap_or(0));
        self.find_tick(now);
    }

    fn find_tick(&mut self, now: u64) {
        let mut after = self.done.latest(now).unwrap_or(now);
        let at = loop {
            let at = self.calendar.next_to_run(after, now).unwrap_or(u64::MAX);
            // The wall clock may have been here before.
            match self.done.end_of_span_at(at) {
                Some(end) => after = end,
                None => break at,
            }
        };
        let skips_some = self.calendar.after(after) != Some(at);
        (self.tick.at, self.tick.follows) = (at, self.tick.follows.map(|_| if skips_some { at } else { after }));
    }
}

/// The next tick of every schedule that is switched on.
pub fn upcoming_ticks(replica: &Replica, now: u64) -> io::Result<Vec<Upcoming>> {
    let follows = (replica.meta().format() >= 2).then_some(0);
    let (rows, mut all) = (replica.store.snapshot(), Vec::new());
    for tenant in replica.keys.tenants() {
        for timer in rows.read_all::<Timer>(&tables::running_schedules(&tenant))? {
            let Ok(calendar) = Calendar::of(&timer.schedule) else { continue };
            let tick =
                Tick { tenant: tenant.clone(), id: timer.schedule.id.clone(), serial: timer.serial, at: 0, follows };
            let mut upcoming = Upcoming { tick, calendar, done: timer.done() };
            upcoming.find_tick(now);
            all.push(upcoming);
        }
    }
    Ok(all)
}

fn as_schedule(Holding { id, payload, .. }: &Holding) -> io::Result<Schedule> {
    Schedule::from_job("", id, payload.as_object().cloned().unwrap_or_default(), &mut Vec::new())
        .map_err(io::Error::other)
}

pub(crate) fn read_timer(rows: &Rows, tenant: &Tenant, id: &str) -> io::Result<Option<Timer>> {
    rows.read(&tables::running_schedules(tenant).name(id))
}

pub(crate) fn read_schedule(rows: &Rows, tenant: &Tenant, id: &ScheduleId) -> io::Result<Option<Schedule>> {
    let enabled = read_timer(rows, tenant, id.as_str())?.is_some();
    holding::read_holding(rows, tenant, Kind::Schedule, id.as_str())?
        .map(|held| Ok(Schedule { enabled, ..as_schedule(&held)? }))
        .transpose()
}

pub(crate) fn stop_schedule(cx: &mut Context, tenant: &Tenant, id: &str) {
    cx.rows.delete(tables::running_schedules(tenant).name(id));
    cx.effects.push(Effect::Schedules);
}

pub(crate) fn put_schedule(cx: &mut Context, caller: &Caller, schedule: Schedule) -> Result<Reply, Fault> {
    let (tenant, id) = (&caller.tenant, schedule.id.as_str());
    let existing = holding::read_holding(&cx.rows, tenant, Kind::Schedule, id)?.map(|held| held.owner);
    let (created, owner) = (existing.is_none(), existing.unwrap_or_else(|| access::new_owner(caller)));
    caller.require_for(Scope::Publish, &owner)?;
    schedule.validate()?;
    if read_schedule(&cx.rows, tenant, &schedule.id)?.as_ref() != Some(&schedule) {
        holding::store_holding(cx, tenant, Kind::Schedule, id, owner.clone(), schedule.as_job())?;
        stop_schedule(cx, tenant, id);
        if schedule.enabled {
            require_target(cx, caller, &schedule)?;
            let (row, serial) = (tables::running_schedules(tenant).name(id), cx.next_run_id().serial());
            let Timestamp(now) = cx.meta.wall();
            let spans = (cx.meta.format() >= 2).then(|| DoneSpans::new(now, now));
            cx.rows.write(row, &Timer { schedule, owner, serial, done_until: now, spans, last: None })?;
        }
    }
    Ok(Reply::Stored { created })
}

fn require_target(cx: &Context, caller: &Caller, schedule: &Schedule) -> Result<(), Fault> {
    if let Some(id) = &schedule.workflow {
        workflow::definition_of(&cx.rows, &caller.tenant, id)?.ok_or_else(|| workflow::unknown_workflow(id))?;
    }
    if let Some(named) = &schedule.agent
        && holding::on_roster(cx, &caller.tenant, &named.agent)?.is_none()
    {
        deployment::agent_for(&cx.rows, caller, &named.agent, Scope::Read)?;
    }
    Ok(())
}

pub(crate) fn switch_schedule(
    cx: &mut Context,
    caller: &Caller,
    id: &ScheduleId,
    enabled: bool,
) -> Result<Reply, Fault> {
    let schedule =
        read_schedule(&cx.rows, &caller.tenant, id)?.ok_or_else(|| holding::unknown(Kind::Schedule, id.as_str()))?;
    put_schedule(cx, caller, Schedule { enabled, ..schedule })
}

/// Starts a tick's run, unless the tick is stale or already done. A refusal is recorded, and not retried.
pub(crate) fn fire(
    cx: &mut Context,
    counts: &mut RunCounts,
    Tick { tenant, id, serial, at, follows }: Tick,
) -> io::Result<()> {
    let Some(mut timer) = read_timer(&cx.rows, &tenant, id.as_str())?
        .filter(|timer| timer.serial == serial && timer.done().end_of_span_at(at).is_none())
    else {
        return Ok(());
    };
    let Schedule { workflow, agent, inputs, .. } = timer.schedule.clone();
    let mut start = match (workflow, agent) {
        (Some(workflow), _) => Start::new(Subject::Workflow(workflow), inputs.into()),
        (_, Some(agent)) => Start::invoking(agent, None, Value::Object(inputs).into()),
        (None, None) => return Ok(()),
    };
    start
        .options
        .add_metadata([("scheduleId".to_owned(), json!(id)), ("scheduledFor".to_owned(), json!(Timestamp(at)))]);
    let mut caller = Caller::system(&tenant, "pinion.schedule");
    if timer.owner != Principal::SYSTEM {
        (caller.principal, caller.roles) = (timer.owner.clone(), vec![Role::Runner]);
    }
    timer.last = match counts.atomically(cx, |cx, counts| run::start_run(cx, counts, &caller, start))? {
        Ok(Reply::Run { id, .. }) => Some(Ok(id)),
        other => other.err().map(|error| Err(error.message)),
    };
    if cx.meta.format() >= 2 {
        let mut done = timer.done();
        done.add(at, follows.unwrap_or(0));
        timer.spans = Some(done);
    }
    timer.done_until = at;
    cx.rows.write(tables::running_schedules(&tenant).name(id.as_str()), &timer)
}

pub fn schedules(view: &View) -> Result<Vec<ScheduleStatus>, Fault> {
    let status = |held: Holding| {
        let timer: Option<Timer> = view.rows.read(&tables::running_schedules(view.tenant()).name(&held.id))?;
        let now = view.meta.wall_at(view.now).0;
        let next_of =
            |timer: &Timer| Calendar::of(&timer.schedule).ok()?.after(timer.done().latest(now).unwrap_or(now));
        let next_tick = timer.as_ref().and_then(next_of).map(Timestamp);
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
    holding::holdings(view, Kind::Schedule)?.into_iter().map(status).collect()
}
