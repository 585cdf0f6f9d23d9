//! Child runs, of sub-workflow and dispatch nodes.

use pinion_schemas::{
    RunId, WorkflowId,
    json::{Fields, Json, JsonObject},
    run::{Failure, Status},
    workflow::{Kind, Mapping, Node, RemoteCall, Service, SubWorkflow},
};
use serde_json::json;

use super::{Engine, data, data::MASK, node, remote, supervisor};
use crate::run::record::progress::{Awaited, Wait};

pub struct Ended<'a> {
    pub id: String,
    pub status: Status,
    pub error: Option<&'a Failure>,
    pub outputs: &'a JsonObject,
    pub variables: &'a JsonObject,
}

impl Ended<'_> {
    /// What a mapping can read: the child's outputs, or else its variables.
    fn values(&self, mapping: &Mapping) -> Fields {
        let mut values = Fields::default();
        for object in [self.variables, self.outputs].into_iter().filter(|_| !mapping.is_empty()) {
            values.extend(object.fields());
        }
        values
    }

    fn masks_any(&self, mapping: &Mapping) -> bool {
        let values = self.values(mapping);
        mapping.values().any(|name| values.get(name).and_then(Json::as_str).is_some_and(|value| value == MASK))
    }

    pub fn failure(&self) -> Option<Failure> {
        let cancelled = || Failure::new("child_cancelled", "the child run was cancelled");
        (self.status != Status::Completed).then(|| self.error.cloned().unwrap_or_else(cancelled))
    }
}

pub(super) fn start_child<'a>(
    engine: &mut Engine<'a>,
    node: &'a Node,
    workflow: &WorkflowId,
    mapping: &Mapping,
    mut inputs: Fields,
) {
    let mut variables = Fields::default();
    if !mapping.is_empty() {
        engine.meter.add_work(engine.run.progress.variables.size());
        variables = engine.run.progress.variables.fields();
    }
    for (theirs, ours) in mapping {
        let Some(value) = variables.get(ours).cloned() else { continue };
        if let Err(failure) = data::charge(engine, &value) {
            return node::fail(engine, node, failure);
        }
        inputs.insert(theirs, value);
    }
    if let Kind::SubWorkflow(SubWorkflow { host: Some(host), .. }) = &node.kind {
        let call = RemoteCall { host: host.clone(), service: Service::Workflow(workflow.clone()) };
        return remote::call_remote(engine, node, call, inputs.into());
    }
    engine.wait(
        node,
        Awaited::Child { workflow: workflow.clone(), inputs: inputs.into(), child: None },
        node.timeout_ms,
    );
}

pub(super) fn child_started<'a>(engine: &mut Engine<'a>, node: &'a Node, result: &Result<RunId, Failure>) {
    if let Some(Wait { on: Awaited::Child { child, .. }, .. }) = &mut engine.state(node).wait {
        *child = result.as_ref().ok().copied();
    }
    match (&node.kind, result) {
        (Kind::Dispatch(config), _) => supervisor::worker_started(engine, node, config, result),
        (_, Err(failure)) => node::fail(engine, node, failure.clone()),
        (Kind::SubWorkflow(config), Ok(child)) if !config.wait_for_completion => {
            node::complete(engine, node, json!({"childRunId": child, "childStatus": Status::Running}));
        }
        _ => {}
    }
}

pub(super) fn child_ended<'a>(engine: &mut Engine<'a>, node: &'a Node, child: &Ended) {
    engine.state(node).wait = None;
    match (&node.kind, child.failure()) {
        (Kind::Dispatch(config), _) => supervisor::worker_ended(engine, node, config, child),
        (Kind::SubWorkflow(config), Some(failure)) if config.fails_with_child() => {
            match &config.host {
                // Another attempt would carry the same key, and so find the same run.
                Some(host) => node::fail(
                    engine,
                    node,
                    failure.with("remoteRunId", child.id.as_str()).with("childHost", host.as_str()),
                ),
                None => node::retry_or_fail(engine, node, failure.with("childRunId", child.id.as_str())),
            }
        }
        (Kind::SubWorkflow(config), _) if config.host.is_some() && child.masks_any(&config.output_mapping) => {
            node::fail(
                engine,
                node,
                Failure::new(
                    "node_config_invalid",
                    "outputMapping reads a value that the remote host masks as sensitive",
                ),
            );
        }
        (Kind::SubWorkflow(config), _) => match harvest(engine, &config.output_mapping, child) {
            Ok(_) => {
                let mut outputs = json!({"childRunId": child.id, "childStatus": child.status});
                config.host.iter().for_each(|host| outputs["childHost"] = json!(host));
                node::complete(engine, node, outputs);
            }
            Err(failure) => node::fail(engine, node, failure),
        },
        _ => {}
    }
}

/// Copies a completed child's outputs, or else its variables, and returns the variables set.
pub(super) fn harvest(engine: &mut Engine, mapping: &Mapping, child: &Ended) -> Result<Vec<String>, Failure> {
    let (values, mut set, mut changes) = (child.values(mapping), Vec::new(), Fields::default());
    let charged = mapping.iter().filter(|_| child.status == Status::Completed).try_for_each(|(ours, theirs)| {
        if let Some(value) = values.get(theirs) {
            data::charge(engine, value)?;
            changes.insert(ours, value.clone());
            set.push(ours.clone());
        }
        Ok(())
    });
    engine.run.progress.variables.extend(changes);
    charged.map(|()| set)
}
