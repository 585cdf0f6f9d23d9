//! Creating runs, with all their pins.

use std::{io, sync::Arc};

use pinion_router::unknown_agent;
use pinion_schemas::{
    AgentId, Code, Error, Principal, Reference, RunId, Selector, Tenant, Timestamp, UserKey, WorkflowId,
    agent::Publish,
    key::Caller,
    limits,
    run::{Cause, RunOptions, Status},
    trace::{TraceContext, span_id},
    workflow::{Graph, Kind},
};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{
    Stored,
    drive::Open,
    record::{Awaited, Binding, Origin, Parent, Plan, Run, Stimulus},
    unknown_run,
};
use crate::{
    Reply,
    machine::{Apply, Fault},
    store::{Key, Rows, number},
    workflow::{Workflow, unknown_workflow},
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum Subject {
    /// A one-node run, whose agent is sent the input named `input`.
    Agent {
        agent: Reference,
        user: Option<UserKey>,
    },
    Workflow(WorkflowId),
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Start {
    pub subject: Subject,
    pub inputs: Map<String, Value>,
    pub options: RunOptions,
    pub routing_key: Option<UserKey>,
    pub scope: Option<UserKey>,
    /// Refuse while another run of the scope is open.
    pub exclusive: bool,
    pub trace: Option<TraceContext>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub origin: Option<Origin>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub delegated_by: Option<RunId>,
}

impl Start {
    pub fn new(subject: Subject, inputs: Map<String, Value>) -> Self {
        Self {
            subject,
            inputs,
            options: RunOptions::default(),
            routing_key: None,
            scope: None,
            exclusive: false,
            trace: None,
            origin: None,
            delegated_by: None,
        }
    }
}

impl Apply<'_> {
    pub fn start(&mut self, caller: &Caller, start: Start) -> Result<Reply, Fault> {
        let (tenant, id) = (&caller.tenant, self.next_run_id());
        let (plan, namespace) = match start.subject {
            Subject::Agent { agent, user } => match start.delegated_by {
                Some(parent) => self.delegation(caller, parent, agent, user)?,
                None => {
                    let agent = self.on_roster(tenant, &agent.agent)?.unwrap_or(agent);
                    self.live.routes.find_for(caller, &agent.agent).ok_or_else(|| unknown_agent(&agent.agent))?;
                    (Plan::Invoke { agent, user }, caller.principal.clone())
                }
            },
            Subject::Workflow(workflow) => self.plan_of(tenant, workflow)?,
        };
        if let Some(scope) = start.scope.as_ref().map(|scope| Key::scope(tenant, scope.as_str())) {
            if start.exclusive
                && let Some((serial, _)) = self.rows.under(&scope).next_back().transpose()?
            {
                let active = self.meta.run_id(number(&serial));
                let error = Error::new(Code::RunAlreadyActive, format!("the run {active} of this scope is still open"));
                return Err(error.with("activeRunId", active.to_string()).into());
            }
            self.rows.put(scope.number(id.serial()), []);
        }
        let graph = plan.graph(self.live, &self.rows, tenant)?;
        let mut run = Run::new(id, plan, caller.principal.clone(), start.inputs, start.options);
        (run.routing_key, run.scope, run.trace) = (start.routing_key, start.scope, start.trace);
        run.hops = start
            .origin
            .as_ref()
            .and_then(|origin| origin.parent.as_ref())
            .map_or(0, |parent| parent.hops.saturating_add(1));
        if run.hops > limits::HOPS {
            let message = format!("a chain of runs may cross hosts at most {} times; is there a loop?", limits::HOPS);
            return Err(Error::new(Code::ValidationError, message).with("reason", "hop_limit").into());
        }
        run.origin = start.origin.map(Box::new);
        run.bindings = self.bind(tenant, &namespace, &graph, &run, &[])?;
        self.enlist_run(tenant, &mut run)?;
        self.launch(Open::new(id, tenant, run, graph))
    }

    /// Sharing an agent shares all that it delegates to, so a delegate is found as the parent's owner would find it.
    fn delegation(
        &self,
        caller: &Caller,
        parent: RunId,
        mut agent: Reference,
        user: Option<UserKey>,
    ) -> Result<(Plan, Principal), Fault> {
        let (tenant, refuse) = (&caller.tenant, |problem: String| Fault::from(Error::invalid("delegatedBy", problem)));
        let stored = Stored::read(&self.rows, &self.meta, tenant, parent)?.ok_or_else(|| unknown_run(parent))?;
        if stored.status(parent, &self.meta).is_terminal() {
            return Err(refuse(format!("the run {parent} has ended")));
        }
        let (pins, parents_user) = match stored {
            Stored::Pin(pin) => {
                (vec![(pin.agent_key(tenant), pin.choice.version)], pin.principal.as_str().parse().ok())
            }
            Stored::Run(run) => (run.versions(tenant).into_iter().collect(), run.user(parent).parse().ok()),
        };
        for (key, version) in pins {
            let find = |id: &AgentId| {
                self.live
                    .routes
                    .find(tenant, &key.owner, id)
                    .filter(|routes| routes.is_open_to(&key.owner))
                    .map(|routes| routes.agent.clone())
            };
            let delegates = self
                .rows
                .read::<Publish>(&Key::published(&key, &version))?
                .map(|published| published.delegates)
                .unwrap_or_default();
            // A fork's delegates are qualified, and the agent behind it still asks by the bare name.
            let by_name = delegates.iter().filter(|named| named.name == agent.agent.name).filter_map(find);
            if let Some(found) =
                by_name.into_iter().find(|found| agent.agent.owner.as_ref().is_none_or(|owner| *owner == found.owner))
            {
                agent.agent.owner = Some(found.owner);
                return Ok((Plan::Invoke { agent, user: user.or(parents_user) }, key.owner));
            }
        }
        Err(refuse(format!("no agent of the run {parent} has {} among its delegates", agent.agent)))
    }

    pub fn launch_run(&mut self, tenant: &Tenant, id: RunId, run: Run) -> Result<Reply, Fault> {
        let graph = run.plan.graph(self.live, &self.rows, tenant)?;
        self.launch(Open::new(id, tenant, run, graph))
    }

    /// Counts a new run in each rollout whose canary it was drawn against.
    fn enlist_run(&mut self, tenant: &Tenant, run: &mut Run) -> io::Result<()> {
        for index in 0..run.bindings.len() {
            let (earlier, pin) = (&run.bindings[..index], &run.bindings[index]);
            let is_new_draw = !pin.inherited
                && pin.choice.draw.is_some()
                && earlier.iter().all(|other| (other.agent_id(), &other.choice) != (pin.agent_id(), &pin.choice));
            let id = AgentId { owner: Some(pin.owner.clone()), name: pin.reference.agent.name.clone() };
            if is_new_draw && let Some(routes) = self.live.routes.find(tenant, &pin.owner, &id) {
                run.bindings[index].is_unit = self.enlist(&routes, &pin.choice, run.routing_key.as_ref())?;
            }
        }
        Ok(())
    }

    /// Starts a failed run again, as a new run that draws afresh. For a child, that is the top of its family.
    /// Asked twice, it gives the same new run.
    pub fn retry(&mut self, caller: &Caller, id: RunId) -> Result<Reply, Fault> {
        let (tenant, refuse) = (&caller.tenant, |why: String| Fault::from(Error::new(Code::RunStateConflict, why)));
        let Stored::Run(mut run) = Stored::read(&self.rows, &self.meta, tenant, id)?.ok_or_else(|| unknown_run(id))?
        else {
            return Err(refuse(format!("a fleet executes the run {id}, so Pinion cannot start it again")));
        };
        if let Some(parent) = &run.parent {
            return self.retry(caller, parent.root);
        }
        if run.status() != Status::Failed || run.is_replay() {
            return Err(refuse(format!(
                "only a failed run that is no replay is started again, and the run {id} is {}",
                run.status()
            )));
        }
        if let Some(again) = run.progress.retried_as {
            let status = Stored::read(&self.rows, &self.meta, tenant, again)?
                .ok_or_else(|| unknown_run(again))?
                .status(again, &self.meta);
            return Ok(Reply::Run { id: again, status, at: again.started_at() });
        }
        let subject = match (&run.plan, run.bindings.first()) {
            (Plan::Workflow { id, .. }, _) => Subject::Workflow(id.clone()),
            (Plan::Invoke { agent, user }, Some(pin)) => {
                let id = AgentId { owner: Some(pin.owner.clone()), ..agent.agent.clone() };
                Subject::Agent { agent: Reference { agent: id, ..agent.clone() }, user: user.clone() }
            }
            _ => return Err(refuse(format!("the run {id} is an eval, or the record of a change"))),
        };
        let mut options = run.options().clone();
        options.metadata.insert("retryOf".to_owned(), id.to_string().into());
        let (routing_key, scope, trace) = (run.routing_key.clone(), run.scope.clone(), run.trace.clone());
        let reply = self
            .start(caller, Start { options, routing_key, scope, trace, ..Start::new(subject, run.inputs.clone()) })?;
        if let Reply::Run { id: again, .. } = reply {
            run.progress.retried_as = Some(again);
            self.rows.put(Key::runs(tenant).number(id.serial()), Stored::encode_run(&run)?);
        }
        Ok(reply)
    }

    fn launch(&mut self, mut open: Open) -> Result<Reply, Fault> {
        self.feed(&mut open, Stimulus::Start)??;
        let reply = Reply::Run { id: open.id, status: open.run.status(), at: Timestamp(self.meta.clock) };
        self.settle(open)?;
        Ok(reply)
    }

    fn plan_of(&self, tenant: &Tenant, id: WorkflowId) -> Result<(Plan, Principal), Fault> {
        let unknown = || Error::invalid("workflowId", unknown_workflow(&id)).with("reason", "unknown_workflow");
        let Workflow { summary, digest, .. } = self.rows.read(&Key::workflow(tenant, &id))?.ok_or_else(unknown)?;
        Ok((Plan::Workflow { id, digest }, summary.owner))
    }

    /// Pins every agent that the graph names, with one draw for each agent and channel.
    ///
    /// The draw is made here and not by the router, because its key can be the run's id, which
    /// apply gives out. The routes are therefore never stale.
    fn bind(
        &self,
        tenant: &Tenant,
        namespace: &Principal,
        graph: &Graph,
        run: &Run,
        inherited: &[Binding],
    ) -> Result<Vec<Binding>, Error> {
        let root = run.parent.as_ref().map_or(run.eras[0].label, |parent| parent.root);
        let key = run.routing_key.as_ref().map_or_else(|| root.to_string(), ToString::to_string);
        let mut bindings: Vec<Binding> = Vec::new();
        for (node, reference) in
            graph.nodes.iter().filter(|node| !node.disabled).filter_map(|node| Some((node, node.agent.as_ref()?)))
        {
            if bindings.iter().any(|binding| binding.reference == *reference) {
                continue;
            }
            let bind = || {
                let routes = self
                    .live
                    .routes
                    .find(tenant, namespace, &reference.agent)
                    .filter(|routes| matches!(run.plan, Plan::Invoke { .. }) || routes.is_open_to(namespace))
                    .ok_or_else(|| unknown_agent(&reference.agent))?;
                let same = |pin: &&Binding| {
                    pin.agent_key(tenant) == routes.agent
                        && match &reference.selector {
                            Selector::Exact(version) => pin.choice.version == *version,
                            by_channel => pin.choice.channel == by_channel.channel(),
                        }
                };
                if let Some(pin) = inherited.iter().find(same) {
                    let choice = match reference.selector {
                        Selector::Exact(_) => pinion_router::Choice { channel: None, draw: None, ..pin.choice.clone() },
                        _ => pin.choice.clone(),
                    };
                    return Ok(Binding {
                        reference: reference.clone(),
                        choice,
                        inherited: true,
                        is_unit: false,
                        ..pin.clone()
                    });
                }
                let choice = routes.resolve(&reference.selector, &key)?;
                let callable = routes.callable.contains(&choice.version);
                Ok(Binding::new(reference.clone(), &routes.agent, choice, routes.revision, callable))
            };
            bindings.push(bind().map_err(|error: Error| match run.plan {
                Plan::Invoke { .. } => error,
                _ => {
                    let reason = "no_active_deployment";
                    Error::new(Code::ValidationError, format!("node {:?}: {error}", node.id))
                        .with("nodeId", node.id.as_str())
                        .with("reason", reason)
                }
            })?);
        }
        Ok(bindings)
    }

    /// Creates the child that `parent` waits for under `token`. It starts once the parent is stored.
    pub(super) fn start_child(&mut self, parent: &mut Open, token: u32) -> io::Result<Result<RunId, Error>> {
        Fault::caught(self.try_start_child(parent, token))
    }

    fn try_start_child(&mut self, parent: &mut Open, token: u32) -> Result<RunId, Fault> {
        let tenant = parent.tenant.clone();
        let waiting = parent.run.waits().find_map(|(node, _, wait)| match &wait.on {
            Awaited::Child { workflow, inputs, .. } if wait.token == token => {
                Some((node.clone(), workflow.clone(), inputs.clone()))
            }
            _ => None,
        });
        let (node, workflow, inputs) = waiting.ok_or_else(|| io::Error::other("no node waits for this child"))?;
        let dispatched =
            parent.graph.nodes.iter().any(|each| each.id == node && matches!(each.kind, Kind::Dispatch(_)));
        let (root, depth) = parent.run.parent.as_ref().map_or((parent.id, 1), |above| (above.root, above.depth + 1));
        let endless = |limit| {
            Error::new(Code::ValidationError, format!("a run may have at most {limit}")).with("reason", "recursion")
        };
        if depth > limits::RUN_DEPTH {
            return Err(endless(format!("{} levels of child runs", limits::RUN_DEPTH)).into());
        }
        let (plan, namespace) = self.plan_of(&tenant, workflow)?;
        let graph = plan.graph(self.live, &self.rows, &tenant)?;
        graph.variables_for(&inputs)?;
        let (family, descendants) = self.join_family(parent, root)?;
        if descendants > limits::RUN_DESCENDANTS {
            return Err(endless(format!("{} child runs in all", limits::RUN_DESCENDANTS)).into());
        }
        let id = self.next_run_id();
        let mut run = Run::new(id, plan, parent.run.principal.clone(), inputs, RunOptions::default());
        let visits = parent.run.progress.nodes.get(&node).map_or(0, |state| state.visits);
        run.trace = parent.run.trace.as_ref().map(|trace| trace.under(span_id(parent.id, &node, visits.into())));
        run.parent = Some(Parent {
            run: parent.id,
            node,
            cause: if dispatched { Cause::Dispatch } else { Cause::SubWorkflow },
            root,
            depth,
        });
        (run.routing_key, run.hops) = (parent.run.routing_key.clone(), parent.run.hops);
        run.bindings = self.bind(&tenant, &namespace, &graph, &run, &family)?;
        self.enlist_run(&tenant, &mut run)?;
        self.share_with_family(parent, root, &run.bindings)?;
        parent.outbox.push((id, Stimulus::Start));
        self.store_run(Open::new(id, &tenant, run, Arc::clone(&graph)))?;
        Ok(id)
    }

    /// Counts one more descendant of `root`, and returns the count and the pins that the family has.
    fn join_family(&mut self, parent: &mut Open, root: RunId) -> io::Result<(Vec<Binding>, u32)> {
        let own = parent.run.bindings.clone();
        self.change_root(parent, root, |root| {
            root.progress.descendants += 1;
            ([own, root.bindings.clone(), root.progress.family_pins.clone()].concat(), root.progress.descendants)
        })
    }

    /// So that two children of one run never get different versions from one channel.
    fn share_with_family(&mut self, parent: &mut Open, root: RunId, bindings: &[Binding]) -> io::Result<()> {
        let drawn: Vec<_> = bindings.iter().filter(|binding| !binding.inherited).cloned().collect();
        if drawn.is_empty() {
            Ok(())
        } else {
            self.change_root(parent, root, |root| root.progress.family_pins.extend(drawn))
        }
    }

    /// A root that has expired before its children is stood in for by the parent.
    fn change_root<T>(&mut self, parent: &mut Open, root: RunId, change: impl FnOnce(&mut Run) -> T) -> io::Result<T> {
        let stored = if root == parent.id { None } else { Stored::read(&self.rows, &self.meta, &parent.tenant, root)? };
        let Some(Stored::Run(mut run)) = stored else { return Ok(change(&mut parent.run)) };
        let before = run.versions(&parent.tenant);
        let result = change(&mut run);
        self.recount(&before, &run.versions(&parent.tenant));
        self.rows.put(Key::runs(&parent.tenant).number(root.serial()), Stored::encode_run(&run)?);
        Ok(result)
    }
}
