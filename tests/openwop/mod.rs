//! The OpenWOP host: workflows, interrupts, forks, streams, webhooks and both majors.

mod children;
mod conformance;
mod engine;
mod forks;
mod interrupts;
mod streams;
mod v2;
mod webhooks;

use crate::support::{Value, json};

fn node(id: &str, kind: &str, config: Value) -> Value {
    json!({"id": id, "typeId": format!("core.{kind}"), "config": config})
}

fn noop(id: &str) -> Value {
    node(id, "noop", json!({}))
}

fn gate(id: &str) -> Value {
    node(id, "approvalGate", json!({}))
}

fn calls(id: &str, agent: &str) -> Value {
    json!({"id": id, "typeId": "core.identity", "agent": {"agentId": agent, "channel": "stable"}})
}

fn with(mut object: Value, key: &str, value: Value) -> Value {
    object[key] = value;
    object
}

fn accept() -> Value {
    json!({"action": "accept"})
}

/// What two runs must share to count as the same.
fn shape(events: &[Value]) -> Vec<[&Value; 3]> {
    events.iter().map(|event| [&event["type"], &event["nodeId"], &event["payload"]]).collect()
}
