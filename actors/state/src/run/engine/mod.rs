//! The workflow engine. It uses no clock, no randomness and no I/O.
//!
//! A released engine must keep giving the same events for the same stimuli, because replicas of
//! different releases apply the same log during an upgrade.

mod agent;
mod child;
mod condition;
mod data;
mod eval;
mod gate;
mod governance;
mod names;
mod node;
mod remote;
mod schedule;
mod supervisor;

use pinion_schemas::{
    Code, Error, RunId, Tenant, limits,
    run::{DrainPolicy, Failure, NodeStatus, Status},
    workflow::{Graph, Node},
};
use serde_json::json;

pub use self::condition::evaluate_condition;
pub(super) use self::data::{masked, outputs_of};
use self::{child::Ended, names::Meter};
use super::record::{
    Run,
    call::{Target, Task},
    options::Options,
    progress::{Awaited, End, NodeRun, Wait},
    step::Stimulus,
};
use crate::{event, event::Logged};

/// What one stimulus led to.
#[derive(Default)]
pub struct Stepped {
    pub events: Vec<Logged>,
    /// Children that nothing waits for any more.
    pub abandoned: Vec<RunId>,
    /// Tasks on other hosts that nothing waits for any more.
    pub dismissed: Vec<(Target, Task)>,
    /// See [`limits::WORK_PER_ENTRY`].
    pub work: usize,
}

struct Engine<'a> {
    run: &'a mut Run,
    graph: &'a Graph,
    tenant: &'a Tenant,
    now: u64,
    stepped: Stepped,
    meter: Meter,
}

/// Applies one stimulus, and advances the run as far as it can go. Returns `None` for a stimulus that came too late to
/// matter. A refusal leaves the run unchanged.
pub(super) fn step(
    run: &mut Run,
    graph: &Graph,
    tenant: &Tenant,
    stimulus: &Stimulus,
    now: u64,
) -> Result<Option<Stepped>, Error> {
    let meter = Meter::new(run);
    let mut engine = Engine { run, graph, tenant, now, stepped: Stepped::default(), meter };
    if engine.take(stimulus)?.is_none() {
        return Ok(None);
    }
    schedule::advance(&mut engine);
    engine.run.progress.compared_bytes = engine.meter.compared.get();
    Ok(Some(Stepped {
        work: engine.meter.work.get().saturating_add(engine.meter.condition_work.get()),
        ..engine.stepped
    }))
}

impl<'a> Engine<'a> {
    fn take(&mut self, stimulus: &Stimulus) -> Result<Option<()>, Error> {
        match stimulus {
            Stimulus::Resolve { node, interrupt, value, by, roles } => {
                return gate::resolve(self, node, interrupt.as_deref(), value, (by, roles));
            }
            Stimulus::Pause { reason, policy } => self.pause(reason.as_deref(), *policy)?,
            Stimulus::Resume => self.resume()?,
            _ if self.has_ended() => return Ok(None),
            Stimulus::Start => self.start()?,
            Stimulus::Answered { .. } if self.run.is_held() => return Ok(None),
            Stimulus::Answered { token, result, provenance } => {
                return Ok(self.waiting(*token).map(|node| agent::answered(self, node, result, provenance.as_deref())));
            }
            Stimulus::Progressed { token, task, negotiation } => {
                let Some(node) = self.waiting(*token) else { return Ok(None) };
                remote::negotiated(self, Some(node), negotiation.as_deref());
                remote::progressed(self, node, task);
            }
            Stimulus::Due { token } => return Ok(self.waiting(*token).map(|node| node::due(self, node))),
            Stimulus::ChildStarted { token, result } => {
                return Ok(self.waiting(*token).map(|node| child::child_started(self, node, result)));
            }
            Stimulus::ChildEnded { child, status, error, outputs, variables } => {
                let ended = Ended { id: child.to_string(), status: *status, error: error.as_ref(), outputs, variables };
                return Ok(self.waiting_for_child(*child).map(|node| child::child_ended(self, node, &ended)));
            }
            Stimulus::Evaluated { token, evaluation } => {
                return Ok(self.waiting(*token).map(|node| condition::evaluated(self, node, evaluation)));
            }
            Stimulus::Continue => {}
            Stimulus::Deadline => self.time_out(),
            Stimulus::Cancel { reason, by, parent } => {
                self.end(Status::Cancelled, None, event::run_cancelled(reason.as_deref(), by.as_ref(), *parent));
            }
            Stimulus::Branched => self.branch(),
            Stimulus::SourceExhausted => self.exhaust(),
        }
        Ok(Some(()))
    }

    fn start(&mut self) -> Result<(), Error> {
        self.run.progress.variables = self.graph.variables_for(&self.run.inputs)?;
        self.run.progress.deadline = self.timeout_ms().map(|ms| self.after(ms));
        let Options { tags, metadata, .. } = &self.run.era_at(0).options;
        let mut started = event::run_started(self.run.plan.workflow_id(), self.tenant, &self.run.principal);

        if !tags.is_empty() {
            started.payload.set("tags", json!(tags));
        }

        let origin = self.run.origin.clone();
        if let Some(origin) = &origin {
            started.payload.set("transport", json!(origin.transport));
            origin.parent.iter().for_each(|parent| started.set_outside_cause(parent));
        }
        if !metadata.is_empty() {
            started.payload.set("metadata", metadata.clone());
        }
        self.emit(started.with("inputs", data::masked(self.graph, &self.run.inputs)));
        remote::negotiated(self, None, origin.and_then(|origin| origin.negotiation).as_ref());
        eval::open_eval(self);
        Ok(())
    }

    fn timeout_ms(&self) -> Option<u64> {
        let asked = self.run.era_at(0).options.setting("runTimeoutMs").and_then(|ms| ms.as_u64());
        asked.into_iter().chain(self.graph.timeout_ms).min()
    }

    fn time_out(&mut self) {
        let limit = self.timeout_ms().unwrap_or_default();
        self.emit(Logged::new("cap.breached", json!({"kind": "run-duration", "limit": limit, "observed": limit})));
        self.fail_run(Failure::new("run_timeout", format!("the run did not finish within {limit} ms")), None);
    }

    fn pause(&mut self, reason: Option<&str>, policy: DrainPolicy) -> Result<(), Error> {
        self.require(self.run.progress.paused.is_none(), "pause")?;
        if self.run.progress.events > limits::RUN_EVENTS {
            return Err(Error::new(
                Code::RunStateConflict,
                format!("a run of over {} events cannot be paused", limits::RUN_EVENTS),
            ));
        }
        self.run.progress.paused = Some(policy);
        self.emit(Logged::new("run.paused", json!({"reason": reason, "drainPolicy": policy})));
        Ok(())
    }

    fn resume(&mut self) -> Result<(), Error> {
        self.require(self.run.progress.paused.is_some(), "resume")?;
        if self.run.is_held() {
            let graph = self.graph;
            graph.nodes.iter().for_each(|node| agent::restart_clock(self, node));
        }
        self.run.progress.paused = None;
        self.emit(Logged::new("run.resumed", json!({})));
        Ok(())
    }

    fn require(&self, legal: bool, verb: &str) -> Result<(), Error> {
        let status = self.run.status();
        let code = if status.is_terminal() { Code::RunTerminal } else { Code::RunStateConflict };
        if legal && !status.is_terminal() {
            return Ok(());
        }
        Err(Error::new(code, format!("cannot {verb} a run that is {status}")).with("runStatus", status.as_str()))
    }

    /// Detaches a branch from its source: open calls get new idempotency keys, awaited children are created anew, and
    /// the run's timeout starts again.
    fn branch(&mut self) {
        let label = self.run.era_at(u32::MAX).label.to_string();
        for node in self.run.progress.nodes.values_mut() {
            if let Some(invocation) = node.invocation.as_mut().filter(|call| !call.id.starts_with(&label)) {
                invocation.key = Some(format!("{label}-{}", invocation.id));
                (invocation.task, invocation.reply, invocation.since) = (None, None, self.now);
            }
            if let Some(Wait { on: Awaited::Child { child, .. }, .. }) = &mut node.wait {
                *child = None;
            }
        }
        self.run.progress.deadline = self.timeout_ms().map(|ms| self.after(ms));
    }

    /// Fails a replay that needs more than its source recorded. A replay may have no outside effects.
    fn exhaust(&mut self) {
        let node = self.run.waits().find(|(.., wait)| wait.on.is_outside()).map(|(id, ..)| id.clone());
        let failure =
            Failure::new("replay_source_missing", "the source run had recorded nothing further when it was replayed");
        if let Some(node) = self.graph.nodes.iter().find(|candidate| Some(&candidate.id) == node.as_ref()) {
            node::mark_failed(self, node, &failure);
        }
        self.fail_run(failure, node.as_deref());
    }

    fn fail_run(&mut self, failure: Failure, node: Option<&str>) {
        self.end(Status::Failed, Some(failure.clone()), event::run_failed(&failure, node));
    }

    fn end(&mut self, status: Status, error: Option<Failure>, last: Logged) {
        if self.has_ended() {
            return;
        }
        let is_by_failed_node = status == Status::Failed && last.payload.get("failedNodeId").is_some();
        // These wait for a condition, and have not started.
        self.run.progress.nodes.values_mut().filter(|state| state.status.is_none()).for_each(|state| state.wait = None);
        for node in &self.graph.nodes {
            if matches!(self.status_of(node), Some(NodeStatus::Running | NodeStatus::Suspended)) {
                node::stop_waiting(self, node);
                // A call that another node's failure cut short says nothing of its agent.
                match is_by_failed_node {
                    true => agent::drop_invocation(self, node, "failed"),
                    false => agent::close_invocation(self, node, "failed"),
                }
                self.state(node).status = Some(NodeStatus::Cancelled);
                self.emit(event::node_cancelled(&node.id));
            }
        }
        self.emit(last);
        let progress = &mut self.run.progress;
        (progress.paused, progress.deadline, progress.end) = (None, None, Some(End { status, at: self.now, error }));
    }

    fn has_ended(&self) -> bool {
        self.run.progress.end.is_some()
    }

    /// Returns the event's sequence.
    fn emit(&mut self, event: Logged) -> u32 {
        self.stepped.events.push(event);
        self.run.progress.events += 1;
        self.run.progress.events - 1
    }

    /// The run that ids in the next event are derived from.
    fn label(&self) -> RunId {
        self.run.era_at(self.run.progress.events).label
    }

    fn setting(&self, name: &str) -> Option<&serde_json::Value> {
        self.run.era_at(self.run.progress.events).options.setting(name)
    }

    fn after(&self, ms: u64) -> u64 {
        self.now + ms.min(limits::WAIT_MS)
    }

    fn state(&mut self, node: &Node) -> &mut NodeRun {
        self.run.progress.nodes.entry(node.id.clone()).or_default()
    }

    fn status_of(&self, node: &Node) -> Option<NodeStatus> {
        self.run.progress.nodes.get(&node.id)?.status
    }

    fn wait(&mut self, node: &Node, on: Awaited, limit_ms: Option<u64>) {
        self.run.progress.tokens += 1;
        let wait = Wait { token: self.run.progress.tokens, due: limit_ms.map(|ms| self.after(ms)), on };
        self.state(node).wait = Some(wait);
    }

    fn find_waiting(&self, matches: impl Fn(&Wait) -> bool) -> Option<&'a Node> {
        let (id, ..) = self.run.waits().find(|(.., wait)| matches(wait))?;
        self.graph.nodes.iter().find(|node| node.id == *id)
    }

    fn waiting(&self, token: u32) -> Option<&'a Node> {
        self.find_waiting(|wait| wait.token == token)
    }

    fn waiting_for_child(&self, id: RunId) -> Option<&'a Node> {
        self.find_waiting(|wait| matches!(wait.on, Awaited::Child { child, .. } if child == Some(id)))
    }
}
