//! Runs the engine inside apply, stores what it did, and carries messages between runs.

use std::{collections::BTreeSet, io};

use pinion_schemas::{
    AgentKey, Error, RunId, Tenant, Version,
    federation::Negotiation,
    run::{Failure, Status},
    workflow::Graph,
};
use serde_json::Value;

use super::{
    Logged, Stored,
    engine::{self, Stepped},
    record::{Awaited, Plan, Run, Step, Stimulus},
};
use crate::{
    CallFailure, Provenance, Task,
    federation::Target,
    machine::{Apply, Effect, Fault},
    store::{Key, Rows, encode},
};

/// Past either of these, further work is left for the run's timer, so that other entries get their turn.
const STEPS_PER_ENTRY: u32 = 256;
const BYTES_PER_ENTRY: usize = 16 << 20;

/// A run that is being changed, and what its rows outside the runs table say so far.
pub(super) struct Open {
    pub id: RunId,
    pub tenant: Tenant,
    pub run: Run,
    pub graph: std::sync::Arc<Graph>,
    /// For other runs, once this one is stored.
    pub outbox: Vec<(RunId, Stimulus)>,
    stored: Option<(Status, Vec<u32>)>,
    counted: BTreeSet<(AgentKey, Version)>,
}

impl Open {
    pub fn new(id: RunId, tenant: &Tenant, run: Run, graph: std::sync::Arc<Graph>) -> Self {
        Self { id, tenant: tenant.clone(), run, graph, outbox: Vec::new(), stored: None, counted: BTreeSet::new() }
    }

    fn indexed(&self) -> (Status, Vec<u32>) {
        (self.run.status(), self.run.errands().collect())
    }
}

impl Apply<'_> {
    pub(super) fn reopen(&mut self, tenant: &Tenant, id: RunId, run: Run) -> io::Result<Open> {
        let graph = run.plan.graph(self.live, &self.rows, tenant)?;
        let mut open = Open::new(id, tenant, run, graph);
        (open.stored, open.counted) = (Some(open.indexed()), open.run.versions(tenant));
        Ok(open)
    }

    /// Nothing if the run has ended or is gone.
    fn open_run(&mut self, tenant: &Tenant, id: RunId) -> io::Result<Option<Open>> {
        match Stored::read(&self.rows, &self.meta, tenant, id)? {
            Some(Stored::Run(run)) if run.progress.end.is_none() && run.plan != Plan::Management => {
                self.reopen(tenant, id, *run).map(Some)
            }
            _ => Ok(None),
        }
    }

    /// Also one that has ended, which may still have peers to take leave of.
    fn any_run(&mut self, tenant: &Tenant, id: RunId) -> io::Result<Option<Open>> {
        match Stored::find(&self.rows, tenant, id.serial())? {
            Some(Stored::Run(run)) => self.reopen(tenant, id, *run).map(Some),
            _ => Ok(None),
        }
    }

    pub fn answered(
        &mut self,
        tenant: &Tenant,
        id: RunId,
        token: u32,
        result: Result<Value, CallFailure>,
        provenance: Option<Box<Provenance>>,
    ) -> io::Result<()> {
        let Some(mut open) = self.any_run(tenant, id)? else { return Ok(()) };
        open.run.progress.farewells.retain(|farewell| farewell.token != token);
        let breach = provenance
            .as_ref()
            .and_then(|told| told.breach.clone())
            .filter(|_| !matches!(open.run.plan, Plan::Eval(_)));
        let called = breach
            .as_ref()
            .and_then(|_| open.run.calls().find(|(each, ..)| *each == token))
            .and_then(|(.., call)| open.run.target(tenant, call));
        let _ = self.feed(&mut open, Stimulus::Answered { token, result, provenance })?;
        self.settle(open)?;
        match (breach, called) {
            (Some(breach), Some(Target::Agent(agent, version))) => {
                Fault::caught(self.note_breach(&agent, &version, &breach)).map(drop)
            }
            _ => Ok(()),
        }
    }

    pub fn progressed(
        &mut self,
        tenant: &Tenant,
        id: RunId,
        token: u32,
        target: Target,
        task: Task,
        negotiation: Option<Negotiation>,
    ) -> io::Result<()> {
        let Some(mut open) = self.any_run(tenant, id)? else { return Ok(()) };
        let run = &mut open.run;
        if run.waits().any(|(.., wait)| wait.token == token) {
            let (task, negotiation) = (Box::new(task), negotiation.map(Box::new));
            let _ = self.feed(&mut open, Stimulus::Progressed { token, task, negotiation })?;
        } else {
            // The node gave up while the peer was answering. A later attempt may yet be given the same task.
            let calls = run.progress.nodes.values().filter_map(|node| node.invocation.as_ref());
            let is_wanted = calls.filter_map(|call| run.target(tenant, call)).any(|wanted| wanted == target);
            if !is_wanted && run.progress.farewells.iter().all(|farewell| farewell.task.id != task.id) {
                run.bid_farewell(target, task);
            }
        }
        self.settle(open)
    }

    pub fn wake(&mut self, tenant: &Tenant, serial: u64) -> io::Result<()> {
        match self.open_run(tenant, self.meta.run_id(serial))? {
            Some(open) if !self.has_done_its_share() => return self.settle(open),
            Some(open) => self.effects.extend(open.run.progress.alarm.map(|at| Effect::Due(open.tenant, at))),
            None => {}
        }
        Ok(())
    }

    fn has_done_its_share(&self) -> bool {
        self.steps >= STEPS_PER_ENTRY || self.rows.bytes >= BYTES_PER_ENTRY
    }

    /// One step of the engine, logged with its stimulus.
    pub(super) fn feed(&mut self, open: &mut Open, stimulus: Stimulus) -> io::Result<Result<(), Error>> {
        self.steps += 1;
        let (first, now) = (open.run.progress.events, self.meta.clock);
        match engine::step(&mut open.run, &open.graph, &open.tenant, &stimulus, now) {
            Ok(Some(Stepped { events, abandoned, dismissed })) => {
                let cancel =
                    Stimulus::Cancel { reason: Some("parent-cancelled".to_owned()), by: None, parent: Some(open.id) };
                // The children in a replay's history are its source's.
                let own = abandoned.into_iter().filter(|_| !open.run.is_replay());
                open.outbox.extend(own.map(|child| (child, cancel.clone())));
                if !open.run.is_replay() {
                    dismissed.into_iter().for_each(|(target, task)| open.run.bid_farewell(target, task));
                }
                self.log_step(&open.tenant, open.id, &mut open.run, &Step { at: now, first, stimulus, events })?;
                Ok(Ok(()))
            }
            unchanged => Ok(unchanged.map(drop)),
        }
    }

    pub(super) fn log_step(&mut self, tenant: &Tenant, id: RunId, run: &mut Run, step: &Step) -> io::Result<()> {
        let end = u64::from(step.first) + step.events.len() as u64;
        run.progress.steps += 1;
        // A replay's events are not news, and nor is the history that a branch has copied.
        if !run.is_replay() {
            let first = step.first.max(run.era_at(u32::MAX).from);
            let new = step.events.get((first - step.first) as usize..).unwrap_or_default();
            self.announce(tenant, id, &run.options().tags, first, new)?;
        }
        let stored = encode(step)?;
        run.progress.logged_bytes += stored.len();
        self.rows.put(Key::steps(tenant, id.serial()).number(end << 32 | u64::from(run.progress.steps)), stored);
        Ok(())
    }

    /// Does all that needs nothing from outside, in this run and in those that it sets off.
    pub(super) fn settle(&mut self, first: Open) -> io::Result<()> {
        let tenant = first.tenant.clone();
        let mut mail = std::collections::VecDeque::new();
        let mut next = Some(first);
        loop {
            if let Some(mut open) = next.take() {
                self.work_through(&mut open)?;
                mail.extend(self.store_run(open)?);
            }
            let Some((id, stimulus)) = mail.pop_front() else { return Ok(()) };
            next = self.open_run(&tenant, id)?;
            next.iter_mut().for_each(|open| open.run.progress.inbox.push(stimulus.clone()));
        }
    }

    fn work_through(&mut self, open: &mut Open) -> io::Result<()> {
        while open.run.progress.end.is_none() {
            let stimulus = if open.run.is_replay_at_a_loss() {
                Stimulus::SourceExhausted
            } else if self.has_done_its_share() {
                break;
            } else if !open.run.progress.inbox.is_empty() {
                open.run.progress.inbox.remove(0)
            } else if let Some(token) = unborn_child(&open.run) {
                let result =
                    self.start_child(open, token)?.map_err(|error| Failure::new(failure_code(&error), error.message));
                Stimulus::ChildStarted { token, result }
            } else if let Some((_, due)) = open.run.next_timer().filter(|(at, _)| *at <= self.meta.clock) {
                due
            } else {
                break;
            };
            let _ = self.feed(open, stimulus)?;
        }
        Ok(())
    }

    /// Writes the run, brings the rows that point at it up to date, and returns its mail.
    pub(super) fn store_run(&mut self, mut open: Open) -> io::Result<Vec<(RunId, Stimulus)>> {
        let (status, calls) = open.indexed();
        let Open { id, ref tenant, ref mut run, .. } = open;
        let serial = id.serial();
        if open.stored.is_none() {
            self.index_run(tenant, serial, run, true);
        }
        let (old_status, old_calls) = open.stored.unwrap_or((Status::Pending, Vec::new()));
        if status != old_status {
            if is_listed(old_status) {
                self.rows.delete(Key::by_status(tenant, old_status).number(serial));
            }
            if is_listed(status) {
                self.rows.put(Key::by_status(tenant, status).number(serial), []);
            }
        }
        if calls != old_calls {
            let row = Key::calls(tenant).number(serial);
            match run.first_target(tenant) {
                Some(target) => self.rows.write(row, &target.line(tenant)?)?,
                None => self.rows.delete(row),
            }
            self.effects.push(Effect::Calls(tenant.clone(), id));
        }
        self.recount(&open.counted, &run.versions(tenant));
        self.set_alarm(tenant, serial, run);
        if let Some(end) = run.progress.end.clone().filter(|_| !old_status.is_terminal()) {
            if !run.is_replay() && run.trace.as_ref().is_some_and(|trace| trace.is_sampled()) {
                self.effects.push(Effect::Traced(tenant.clone(), id));
            }
            if let (Plan::Eval(setup), Some(pin), None, Status::Completed) =
                (&run.plan, run.bindings.first(), run.source, status)
            {
                self.index_eval(&pin.agent_key(tenant), &pin.choice.version, setup, id)?;
            }
            run.progress.inbox.clear();
            self.note_end(tenant, serial, run);
            if let Some(parent) = &run.parent {
                let (outputs, variables) =
                    (engine::outputs_of(run, &open.graph, false), run.progress.variables.clone());
                open.outbox.push((
                    parent.run,
                    Stimulus::ChildEnded { child: id, status, error: end.error, outputs, variables },
                ));
            }
        }
        self.rows.put(Key::runs(tenant).number(serial), Stored::encode_run(run)?);
        self.effects.push(Effect::RunChanged(id));
        Ok(open.outbox)
    }

    pub(super) fn recount(&mut self, before: &BTreeSet<(AgentKey, Version)>, after: &BTreeSet<(AgentKey, Version)>) {
        for (held, change) in
            after.difference(before).map(|held| (held, 1)).chain(before.difference(after).map(|held| (held, -1)))
        {
            self.census.index.count_open_run(held, change);
        }
    }

    fn set_alarm(&mut self, tenant: &Tenant, serial: u64, run: &mut Run) {
        let has_work = run.progress.end.is_none() && (!run.progress.inbox.is_empty() || unborn_child(run).is_some());
        let alarm = if has_work { Some(self.meta.clock) } else { run.next_timer().map(|(at, _)| at) };
        let old = std::mem::replace(&mut run.progress.alarm, alarm);
        if let Some(old) = old.filter(|_| old != alarm) {
            self.rows.delete(Key::timers(tenant).number(old).number(serial));
        }
        if let Some(at) = alarm.filter(|&at| old != alarm || at <= self.meta.clock) {
            self.rows.put(Key::timers(tenant).number(at).number(serial), []);
            self.effects.push(Effect::Due(tenant.clone(), at));
        }
    }

    pub(super) fn note_end(&mut self, tenant: &Tenant, serial: u64, run: &Run) {
        if let Some(at) = run.expires_from() {
            self.rows.put(Key::ended(tenant).number(at).number(serial), []);
        }
        if let Some(scope) = &run.scope {
            self.rows.delete(Key::scope(tenant, scope.as_str()).number(serial));
        }
    }

    /// Adds or removes the index rows that last as long as the run.
    pub(super) fn index_run(&mut self, tenant: &Tenant, serial: u64, run: &Run, present: bool) {
        let versions =
            run.bindings.iter().map(|binding| Key::by_version(&binding.agent_key(tenant), &binding.choice.version));
        for index in versions.chain([Key::by_workflow(tenant, run.plan.workflow_id())]) {
            if present { self.rows.put(index.number(serial), []) } else { self.rows.delete(index.number(serial)) }
        }
    }

    pub fn expire_run(&mut self, tenant: &Tenant, serial: u64) -> io::Result<()> {
        let stored = Stored::find(&self.rows, tenant, serial)?;
        let Some(Stored::Run(run)) = stored.filter(|stored| stored.is_expired(self.meta.run_id(serial), &self.meta))
        else {
            return Ok(());
        };
        self.index_run(tenant, serial, &run, false);
        self.rows.delete(Key::ended(tenant).number(run.expires_from().unwrap_or_default()).number(serial));
        if !run.progress.farewells.is_empty() {
            self.rows.delete(Key::calls(tenant).number(serial));
        }
        let steps = Key::steps(tenant, serial);
        for step in self.rows.under(&steps) {
            self.rows.delete(steps.clone().raw(&step?.0));
        }
        self.rows.delete(Key::runs(tenant).number(serial));
        Ok(())
    }

    pub(super) fn log_events(
        &mut self,
        tenant: &Tenant,
        id: RunId,
        run: &mut Run,
        at: u64,
        events: Vec<Logged>,
    ) -> io::Result<()> {
        let first = run.progress.events;
        run.progress.events += events.len() as u32;
        self.log_step(tenant, id, run, &Step { at, first, stimulus: Stimulus::Start, events })
    }
}

/// The statuses that few runs have, and that people look for.
pub(super) fn is_listed(status: Status) -> bool {
    !status.is_terminal() && !matches!(status, Status::Pending | Status::Running)
}

fn unborn_child(run: &Run) -> Option<u32> {
    let mut waits = run.waits().filter(|_| !run.is_held());
    waits.find(|(.., wait)| matches!(wait.on, Awaited::Child { child: None, .. })).map(|(.., wait)| wait.token)
}

fn failure_code(error: &Error) -> &'static str {
    match error.details.get("reason").and_then(Value::as_str) {
        Some("recursion") => "recursion_limit_exceeded",
        Some("no_active_deployment" | "unknown_workflow") => "not_found",
        _ => "validation_error",
    }
}
