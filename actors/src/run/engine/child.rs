//! Child runs, of sub-workflow and dispatch nodes.

use pinion_schemas::{
    RunId, WorkflowId,
    run::{Failure, Status},
    workflow::{Kind, Mapping, Node, RemoteCall, Service, SubWorkflow},
};
use serde_json::{Map, Value, json};

use super::{Engine, data::MASK};
use crate::run::record::{Awaited, Wait};

pub(super) struct Ended<'a> {
    pub id: String,
    pub status: Status,
    pub error: Option<&'a Failure>,
    pub outputs: &'a Map<String, Value>,
    pub variables: &'a Map<String, Value>,
}

impl Ended<'_> {
    fn is_masked(&self, name: &str) -> bool {
        self.outputs.get(name).or_else(|| self.variables.get(name)).is_some_and(|value| value == MASK)
    }

    pub fn failure(&self) -> Option<Failure> {
        let cancelled = || Failure::new("child_cancelled", "the child run was cancelled");
        (self.status != Status::Completed).then(|| self.error.cloned().unwrap_or_else(cancelled))
    }
}

impl<'a> Engine<'a> {
    pub(super) fn start_child(
        &mut self,
        node: &'a Node,
        workflow: &WorkflowId,
        mapping: &Mapping,
        mut inputs: Map<String, Value>,
    ) {
        for (theirs, ours) in mapping {
            let Some(value) = self.run.progress.variables.get(ours).cloned() else { continue };
            if let Err(failure) = self.charge(&value) {
                return self.fail(node, failure);
            }
            inputs.insert(theirs.clone(), value);
        }
        if let Kind::SubWorkflow(SubWorkflow { host: Some(host), .. }) = &node.kind {
            let call = RemoteCall { host: host.clone(), service: Service::Workflow(workflow.clone()) };
            return self.call_remote(node, call, inputs.into());
        }
        self.wait(node, Awaited::Child { workflow: workflow.clone(), inputs, child: None }, node.timeout_ms);
    }

    pub(super) fn child_started(&mut self, node: &'a Node, result: &Result<RunId, Failure>) {
        if let Some(Wait { on: Awaited::Child { child, .. }, .. }) = &mut self.state(node).wait {
            *child = result.as_ref().ok().copied();
        }
        match (&node.kind, result) {
            (Kind::Dispatch(config), _) => self.worker_started(node, config, result),
            (_, Err(failure)) => self.fail(node, failure.clone()),
            (Kind::SubWorkflow(config), Ok(child)) if !config.wait_for_completion => {
                self.complete(node, json!({"childRunId": child, "childStatus": Status::Running}));
            }
            _ => {}
        }
    }

    pub(super) fn child_ended(&mut self, node: &'a Node, child: &Ended) {
        self.state(node).wait = None;
        match (&node.kind, child.failure()) {
            (Kind::Dispatch(config), _) => self.worker_ended(node, config, child),
            (Kind::SubWorkflow(config), Some(failure)) if config.fails_with_child() => {
                match &config.host {
                    // Another attempt would carry the same key, and so find the same run.
                    Some(host) => {
                        self.fail(node, failure.with("remoteRunId", child.id.as_str()).with("childHost", host.as_str()))
                    }
                    None => self.retry_or_fail(node, failure.with("childRunId", child.id.as_str())),
                }
            }
            (Kind::SubWorkflow(config), _)
                if config.host.is_some() && config.output_mapping.values().any(|name| child.is_masked(name)) =>
            {
                self.fail(
                    node,
                    Failure::new(
                        "node_config_invalid",
                        "outputMapping reads a value that the remote host masks as sensitive",
                    ),
                );
            }
            (Kind::SubWorkflow(config), _) => match self.harvest(&config.output_mapping, child) {
                Ok(_) => {
                    let mut outputs = json!({"childRunId": child.id, "childStatus": child.status});
                    config.host.iter().for_each(|host| outputs["childHost"] = json!(host));
                    self.complete(node, outputs);
                }
                Err(failure) => self.fail(node, failure),
            },
            _ => {}
        }
    }

    /// Copies a completed child's outputs, or else its variables, and returns the variables set.
    pub(super) fn harvest(&mut self, mapping: &Mapping, child: &Ended) -> Result<Vec<String>, Failure> {
        let mut set = Vec::new();
        for (ours, theirs) in mapping.iter().filter(|_| child.status == Status::Completed) {
            if let Some(value) = child.outputs.get(theirs).or_else(|| child.variables.get(theirs)) {
                self.charge(value)?;
                self.run.progress.variables.insert(ours.clone(), value.clone());
                set.push(ours.clone());
            }
        }
        Ok(set)
    }
}
