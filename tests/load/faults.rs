//! A small server that is wrong on purpose, in one way at a time. It rolls its canary back halfway through a load.

use std::{
    collections::HashMap,
    hash::{BuildHasher, BuildHasherDefault, DefaultHasher},
    sync::{Arc, Mutex},
};

use axum::{
    Json, Router,
    extract::{Path, State},
    http::StatusCode,
    routing::{get, post},
};

use super::{checks, report_of, with_canary};
use crate::support::*;

/// The batch that is under way at the rollback opens sessions, and is still drawn as before it.
const PINS: usize = 3_200;
const BATCH: usize = 100;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Fault {
    None,
    BiasedSplit,
    PinAfterRollback,
    KeyMoves,
    SessionMoves,
    PinIsLost,
    OneNodeDiffers,
    OutcomeIsRefused,
}

#[derive(Default)]
struct Store {
    runs: HashMap<String, usize>,
    versions: Vec<&'static str>,
    sessions: HashMap<String, &'static str>,
    users: HashMap<String, u32>,
    /// How often the status has been read since half of the pins were made. The second finds the canary rolled back.
    looks: u32,
}

#[derive(Clone)]
struct Server {
    fault: Fault,
    is_second_node: bool,
    statuses: [Value; 2],
    store: Arc<Mutex<Store>>,
}

impl Server {
    fn draw(&self, store: &mut Store, pin: &Value) -> &'static str {
        let (user, session) = (text(&pin["routingKey"]), text(&pin["sessionKey"]));
        let is_rare = store.versions.len() % 100 == 99;
        let other = |version: &str| if version == "1.0.0" { "2.0.0" } else { "1.0.0" };
        if store.versions.len() >= PINS / 2 + BATCH {
            // A session that is left on it, which the split does not count.
            let is_left = self.fault == Fault::PinAfterRollback;
            return store.sessions.get(&session).copied().filter(|_| is_left).unwrap_or("1.0.0");
        } else if let Some(&version) = store.sessions.get(&session) {
            return if self.fault == Fault::SessionMoves && is_rare { other(version) } else { version };
        }
        let share = if self.fault == Fault::BiasedSplit { 35 } else { 20 };
        let drawn = if BuildHasherDefault::<DefaultHasher>::default().hash_one(&user) % 100 < share {
            "2.0.0"
        } else {
            "1.0.0"
        };
        let visits = store.users.entry(user).and_modify(|visits| *visits += 1).or_insert(1);
        let version = if self.fault == Fault::KeyMoves && *visits == 3 { other(drawn) } else { drawn };
        store.sessions.insert(session, version);
        version
    }

    fn pin(&self, pin: &Value) -> Value {
        let (store, key) = (&mut *self.store.lock().unwrap(), text(&pin["runKey"]));
        if key == "load-probe" {
            return json!({"error": "validation_error", "message": "no such version", "details": {"reason": "no_active_deployment"}});
        }
        let number = store.runs.get(&key).copied().unwrap_or_else(|| {
            let (number, version) = (store.versions.len(), self.draw(store, pin));
            store.versions.push(version);
            store.runs.extend((self.fault != Fault::PinIsLost || number != 77).then_some((key, number)));
            number
        });
        json!({"runId": format!("{number:016x}{:08x}", 1), "agentId": "support", "version": store.versions[number]})
    }

    async fn listen(self) -> String {
        let routes = Router::new()
            .route("/host/pinion/pins", post(pins))
            .route("/host/pinion/outcomes", post(outcomes))
            .route("/host/pinion/agents/support", get(status))
            .route("/v1/runs/{id}", get(run))
            .fallback(async || (StatusCode::NOT_FOUND, r#"{"error": "not_found", "message": "gone"}"#));
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let address = listener.local_addr().unwrap();
        tokio::spawn(axum::serve(listener, routes.with_state(self)).into_future());
        address.to_string()
    }
}

async fn pins(State(server): State<Server>, Json(body): Json<Value>) -> Json<Value> {
    // Halfway, it holds the load until that has surely seen both sides of the rollback.
    while server.store.lock().is_ok_and(|store| store.versions.len() == PINS / 2 && store.looks < 3) {
        tokio::time::sleep(std::time::Duration::from_millis(5)).await;
    }
    Json(json!({"pins": items(&body["pins"]).iter().map(|pin| server.pin(pin)).collect::<Vec<_>>()}))
}

async fn status(State(server): State<Server>) -> Json<Value> {
    let mut store = server.store.lock().unwrap();
    store.looks += u32::from(store.versions.len() >= PINS / 2);
    Json(server.statuses[usize::from(store.looks >= 2)].clone())
}

async fn run(State(server): State<Server>, Path(id): Path<String>) -> Json<Value> {
    let version = server.store.lock().unwrap().versions[usize::from_str_radix(&id[..16], 16).unwrap()];
    let version = if server.fault == Fault::OneNodeDiffers && server.is_second_node { "1.0.0" } else { version };
    let agent = json!({"agentId": "support", "version": version});
    let owner = json!({"tenant": "default", "principal": "admin"});
    Json(
        json!({"runId": id, "workflowId": "pinion-pin", "status": "running", "owner": owner, "eventLogSchemaVersion": 1, "startedAt": "2026-01-01T00:00:00Z", "agent": agent}),
    )
}

async fn outcomes(State(server): State<Server>, Json(body): Json<Value>) -> Json<Value> {
    let mut outcomes = items(&body["outcomes"]);
    if server.fault == Fault::OutcomeIsRefused {
        outcomes[0] = json!({"error": "validation_error", "message": "not today"});
    }
    Json(json!({"outcomes": outcomes}))
}

#[tokio::test]
async fn each_check_fails_for_its_own_fault_and_for_no_other() {
    let node = with_canary(20).await;
    let before = node.api.get("/host/pinion/agents/support").await.expect(200);
    node.api.transition("support", "2.0.0", "rollback").await.expect(200);
    let statuses = [before, node.api.get("/host/pinion/agents/support").await.expect(200)];
    for (fault, failed) in [
        (Fault::None, &[][..]),
        (Fault::BiasedSplit, &["split"]),
        (Fault::PinAfterRollback, &["withdrawals hold"]),
        (Fault::KeyMoves, &["keys stay"]),
        (Fault::SessionMoves, &["sessions stay"]),
        (Fault::PinIsLost, &["pins stand", "nodes agree"]),
        (Fault::OneNodeDiffers, &["nodes agree"]),
        (Fault::OutcomeIsRefused, &["completed"]),
    ] {
        let first = Server { fault, is_second_node: false, statuses: statuses.clone(), store: Arc::default() };
        let urls = [first.clone().listen().await, Server { is_second_node: true, ..first }.listen().await].join(",");
        let shape = "--connections 1 --turns 2 --users 1500 --skew 0.3 --seed 1";
        let report = report_of(
            &node.cli(&format!("load support --pins {PINS} --batch {BATCH} {shape} --json --url {urls}")).await,
        );
        assert_eq!(checks(&report, false), failed, "{fault:?}: {}", report["checks"]);
        assert_eq!(checks(&report, true).len() + failed.len(), 8, "{fault:?}: {}", report["checks"]);
    }
}
