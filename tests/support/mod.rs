mod agent;
mod api;
mod cluster;
mod collector;
#[cfg(target_os = "linux")]
pub mod faketime;
#[cfg(target_os = "linux")]
mod insist;
mod process;
mod proxy;
mod wire;

use std::time::{Duration, Instant};

pub use agent::{Agent, Received};
pub use api::{Answer, Api, graph};
pub use cluster::Cluster;
pub use collector::Collector;
#[cfg(target_os = "linux")]
pub use insist::insist;
pub use process::{BINARY, KEY, Node, Output, free_port, pinion};
pub use serde_json::{Value, json};
pub use wire::{Wire, http};

/// Generous, because it is only ever reached by a failing test.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// Waits until `probe` gives something.
pub async fn until<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(found) = probe().await {
            return found;
        }
        assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
        tokio::time::sleep(Duration::from_millis(15)).await;
    }
}

pub fn text(value: &Value) -> String {
    value.as_str().unwrap_or_else(|| panic!("{value} is not a string")).to_owned()
}

pub fn items(value: &Value) -> Vec<Value> {
    value.as_array().unwrap_or_else(|| panic!("{value} is not an array")).clone()
}

/// Repeated pins, without the news that their versions have been withdrawn since.
pub fn as_first_given(pins: &Value) -> Vec<Value> {
    let mut pins = items(pins);
    for pin in &mut pins {
        pin.as_object_mut().unwrap().remove("withdrawn");
    }
    pins
}

pub fn types(events: &[Value]) -> Vec<String> {
    events.iter().map(|event| text(&event["type"])).collect()
}

pub fn of_type<'a>(events: &'a [Value], kind: &str) -> Vec<&'a Value> {
    events.iter().filter(|event| event["type"] == kind).map(|event| &event["payload"]).collect()
}

#[track_caller]
pub fn assert_contains(text: &str, parts: &[&str]) {
    for part in parts {
        assert!(text.contains(part), "{part:?} is missing from: {text}");
    }
}
