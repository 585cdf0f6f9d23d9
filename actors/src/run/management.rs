//! Management runs: the record of a change. They have no graph, so their events are written here and not by the engine.

use std::io;

use pinion_schemas::{
    AgentKey, RunId, Tenant,
    key::Caller,
    run::{Failure, NodeStatus, RunOptions, Status},
    workflow::{Gate, InterruptKind},
};
use serde_json::{Map, Value, json};

use super::{
    Logged, Plan, Run, Stored, events,
    record::{Awaited, End, Interrupt, NodeRun, Wait},
};
use crate::{
    machine::{Apply, Effect},
    store::Key,
};

pub(crate) const APPROVAL_NODE: &str = "approval";

/// How a run that waited for approval ends.
pub(crate) enum Management {
    /// With the transition's event, and the reason for an override that stood in for the votes.
    Made(Logged, Option<String>),
    Failed(Failure),
    Cancelled(String),
}

fn interrupt_id(run: RunId) -> String {
    format!("{run}-ask-2")
}

fn begin(id: RunId, caller: &Caller, inputs: Value) -> (Run, Logged) {
    let inputs = inputs.as_object().cloned().unwrap_or_default();
    let mut started = events::run_started(Plan::Management.workflow_id(), &caller.tenant, &caller.principal);
    started.payload["inputs"] = inputs.clone().into();
    (Run::new(id, Plan::Management, caller.principal.clone(), inputs, RunOptions::default()), started)
}

impl Apply<'_> {
    /// A run that is complete from the start, and holds `events` between its first and last.
    pub fn record_management(
        &mut self,
        caller: &Caller,
        agent: Option<&AgentKey>,
        inputs: Value,
        events: Vec<Logged>,
    ) -> io::Result<RunId> {
        let id = self.next_run_id();
        let (mut run, started) = begin(id, caller, inputs);
        run.progress.end = Some(End { status: Status::Completed, at: self.meta.clock, error: None });
        let events = [started].into_iter().chain(events).chain([events::run_completed(Map::new())]).collect();
        self.store_new(&caller.tenant, id, run, self.meta.clock, events)?;
        agent.into_iter().for_each(|agent| self.rows.put(Key::history(agent).number(id.serial()), []));
        Ok(id)
    }

    pub(super) fn store_new(
        &mut self,
        tenant: &Tenant,
        id: RunId,
        mut run: Run,
        at: u64,
        events: Vec<Logged>,
    ) -> io::Result<()> {
        self.log_events(tenant, id, &mut run, at, events)?;
        self.index_run(tenant, id.serial(), &run, true);
        self.note_end(tenant, id.serial(), &run);
        self.rows.put(Key::runs(tenant).number(id.serial()), Stored::encode_run(&run)?);
        Ok(())
    }

    /// A run that waits on the interrupt `approval`.
    pub fn open_management(
        &mut self,
        caller: &Caller,
        agent: &AgentKey,
        inputs: Value,
        decided: Logged,
        data: Value,
    ) -> io::Result<RunId> {
        let (id, kind) = (self.next_run_id(), InterruptKind::Approval);
        let ((mut run, started), key) = (begin(id, caller, inputs), format!("{id}:{APPROVAL_NODE}:1"));
        let events = vec![
            started,
            decided,
            Logged::new("interrupt.requested", json!({"kind": kind, "key": key, "data": data})).on(APPROVAL_NODE),
            Logged::of_node(
                "node.suspended",
                APPROVAL_NODE,
                json!({"interruptId": interrupt_id(id), "kind": kind, "key": key}),
            ),
        ];
        let interrupt = Interrupt {
            id: interrupt_id(id),
            key,
            gate: Gate::plain(kind, data),
            requested_at: self.meta.clock,
            votes: Vec::new(),
        };
        let wait = Some(Wait { token: 1, due: None, on: Awaited::Interrupt(interrupt) });
        let node = NodeRun { status: Some(NodeStatus::Suspended), visits: 1, asked: true, wait, ..NodeRun::default() };
        run.progress.nodes.insert(APPROVAL_NODE.to_owned(), node);
        self.rows.put(Key::by_status(&caller.tenant, Status::WaitingApproval).number(id.serial()), []);
        self.rows.put(Key::history(agent).number(id.serial()), []);
        self.store_new(&caller.tenant, id, run, self.meta.clock, events).map(|()| id)
    }

    pub fn extend_management(&mut self, tenant: &Tenant, id: RunId, mut event: Logged) -> io::Result<()> {
        event.payload["interruptId"] = interrupt_id(id).into();
        self.change_management(tenant, id, vec![event], |_| {})
    }

    pub fn end_management(&mut self, by: &Caller, id: RunId, how: Management) -> io::Result<()> {
        let settled = |kind, decision: &str, reason: Option<&str>| {
            let payload = json!({"interruptId": interrupt_id(id), "kind": "approval", "decision": decision, "resolvedBy": by.principal, "reason": reason});
            Logged::of_node(kind, APPROVAL_NODE, payload)
        };
        let resolved = |decision| settled("interrupt.resolved", decision, None);
        let (status, node, error, events) = match how {
            Management::Made(change, waived) => {
                let decision = if waived.is_some() { "overridden" } else { "granted" };
                let overridden = waived.map(|reason| settled("approval.overridden", decision, Some(&reason)));
                let events =
                    overridden.into_iter().chain([resolved(decision), change, events::run_completed(Map::new())]);
                (Status::Completed, NodeStatus::Completed, None, events.collect())
            }
            Management::Failed(failure) => {
                let decision = if failure.code == "approval_rejected" { "rejected" } else { "granted" };
                let events = vec![resolved(decision), events::run_failed(&failure, Some(APPROVAL_NODE))];
                (Status::Failed, NodeStatus::Failed, Some(failure), events)
            }
            Management::Cancelled(why) => {
                let events = vec![
                    events::node_cancelled(APPROVAL_NODE),
                    events::run_cancelled(Some(&why), Some(&by.principal), None),
                ];
                (Status::Cancelled, NodeStatus::Cancelled, None, events)
            }
        };
        self.rows.delete(Key::by_status(&by.tenant, Status::WaitingApproval).number(id.serial()));
        let end = End { status, at: self.meta.clock, error };
        self.change_management(&by.tenant, id, events, |run| {
            run.progress.nodes.values_mut().for_each(|state| (state.status, state.wait) = (Some(node), None));
            run.progress.end = Some(end);
        })
    }

    fn change_management(
        &mut self,
        tenant: &Tenant,
        id: RunId,
        events: Vec<Logged>,
        change: impl FnOnce(&mut Run),
    ) -> io::Result<()> {
        let Some(Stored::Run(mut run)) = Stored::read(&self.rows, &self.meta, tenant, id)? else {
            return Err(io::Error::other("the run of an approval is missing"));
        };
        change(&mut run);
        self.log_events(tenant, id, &mut run, self.meta.clock, events)?;
        self.rows.put(Key::runs(tenant).number(id.serial()), Stored::encode_run(&run)?);
        self.effects.push(Effect::RunChanged(id));
        Ok(())
    }
}
