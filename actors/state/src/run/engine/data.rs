//! How values flow between variables, nodes and the run's outputs.

use std::slice;

use pinion_schemas::{
    Error,
    json::{Excess, Fields, Json, JsonObject},
    limits,
    portability::fill_parameters,
    run::{Failure, NodeStatus},
    workflow::{Graph, Input, Node},
};
use serde_json::Value;

use super::{Engine, names::Names};
use crate::run::record::{Plan, Run};

pub(super) const MASK: &str = "[REDACTED]";

/// Fails if conditions have gone over their budget. A comparison was then skipped, so their results cannot be trusted.
pub(super) fn check_compared(engine: &Engine) -> Result<(), Failure> {
    if engine.meter.compared.get() <= limits::RUN_COMPARED_BYTES {
        return Ok(());
    }
    let message = format!("the conditions of a run may compare at most {} bytes", limits::RUN_COMPARED_BYTES);
    Err(Failure::new("payload_too_large", message))
}

pub(super) fn inputs_of(engine: &mut Engine, node: &Node) -> Result<Fields, Failure> {
    let (progress, names) = (&engine.run.progress, Names::for_inputs(engine.run, &engine.meter));
    let mut room = limits::RUN_DATA_BYTES.saturating_sub(progress.data_bytes);
    let mut inputs = Fields::default();
    for (port, input) in &node.inputs {
        let (value, optional) = match input {
            Input::Computed(expression) => (Some(expression.evaluate(&names).into_owned()), false),
            Input::Template(template) => {
                let mut left = room;
                let filled = fill_parameters(template, &mut |name| {
                    let value = names.variable(&[name.to_owned()], Value::clone).unwrap_or_default();
                    left = left
                        .checked_sub(value.size())
                        .ok_or_else(|| Error::invalid(name, "it is used too often for its size"))?;
                    Ok(value)
                });
                (Some(filled.map_err(|why| Failure::new("payload_too_large", why.message))?), false)
            }
            Input::Variable { name, optional } => {
                let declared = || engine.graph.variables.iter().any(|variable| variable.name == *name);
                let value = names.variable(slice::from_ref(name), Value::clone);
                let optional = value.is_none() && (*optional || declared());
                (value, optional)
            }
            Input::Output { node, key, optional } => {
                let output = progress.nodes.get(node).map(|state| &state.output).filter(|output| !output.is_null());
                let whole = |output: &Json| (key == "output").then(|| output.clone());
                (
                    output.and_then(|output| {
                        names.under(output, slice::from_ref(key), Value::clone).or_else(|| whole(output))
                    }),
                    *optional,
                )
            }
        };
        match value {
            _ if names.is_cut_short() => {
                let message = format!("the inputs of a node may search at most {} bytes", limits::WORK_PER_NODE);
                return Err(Failure::new("payload_too_large", message));
            }
            Some(value) => {
                measure(&value, &mut room, 1)?;
                inputs.insert(port, value);
            }
            None if optional => {}
            None => {
                return Err(Failure::new("node_config_invalid", format!("there is no value for the input {port:?}")));
            }
        }
    }
    engine.run.progress.data_bytes = limits::RUN_DATA_BYTES - room;
    check_compared(engine).map(|()| inputs)
}

/// Counts a value that the run will keep, so that no workflow can multiply its data without end.
pub(super) fn charge(engine: &mut Engine, value: &Json) -> Result<(), Failure> {
    let mut room = limits::RUN_DATA_BYTES.saturating_sub(engine.run.progress.data_bytes);
    measure(value, &mut room, 0)?;
    engine.run.progress.data_bytes = limits::RUN_DATA_BYTES - room;
    Ok(())
}

/// `depth` is how deep the value will lie in what is kept.
fn measure(value: &Json, room: &mut usize, depth: usize) -> Result<(), Failure> {
    value.measure(room, limits::RUN_DATA_DEPTH - depth).map_err(|excess| {
        let what = match excess {
            Excess::Depth => format!("nest at most {} levels deep", limits::RUN_DATA_DEPTH),
            Excess::Bytes => format!("total at most {} bytes", limits::RUN_DATA_BYTES),
        };
        Failure::new("payload_too_large", format!("the data of a run may {what}"))
    })
}

/// OpenWOP wants an object, so any other answer becomes the value of `output`.
pub(crate) fn as_outputs(run: &Run, node: &Node, output: &Json, mask: bool) -> JsonObject {
    let whole = (!matches!(run.plan, Plan::Invoke { .. })).then(|| output.as_object()).flatten();
    let outputs = whole.unwrap_or_else(|| Fields::default().with("output", output.clone()).into());
    hide(outputs, node.sensitive_outputs.iter().filter(|_| mask))
}

/// The outputs of the completed nodes that no edge leaves, merged in the order of the definition.
pub(crate) fn outputs_of(run: &Run, graph: &Graph, mask: bool) -> JsonObject {
    let ends = graph.nodes.iter().filter(|node| node.targets.is_empty());
    let states = ends.filter_map(|node| Some((node, run.progress.nodes.get(&node.id)?)));
    let completed = states.filter(|(_, state)| state.status == Some(NodeStatus::Completed));
    let mut each = completed.map(|(node, state)| as_outputs(run, node, &state.output, mask));
    let (mut outputs, mut later) = (each.next().unwrap_or_default(), Fields::default());
    each.for_each(|more| later.extend(more.fields()));
    outputs.extend(later);
    outputs
}

pub(crate) fn masked(graph: &Graph, variables: &JsonObject) -> JsonObject {
    hide(variables.clone(), graph.variables.iter().filter(|variable| variable.sensitive).map(|variable| &variable.name))
}

fn hide<'k>(object: JsonObject, keys: impl Iterator<Item = &'k String>) -> JsonObject {
    let mut keys = keys.peekable();
    if keys.peek().is_none() {
        return object;
    }
    let mut fields = object.fields();
    for key in keys {
        if fields.get(key).is_some() {
            fields.insert(key, MASK);
        }
    }
    fields.into()
}
