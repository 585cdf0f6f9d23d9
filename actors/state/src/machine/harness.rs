//! A test harness that applies commands to a state machine directly.

use std::{io::Read, path::Path, sync::Arc};

use pinion_router::{Batch, PinResult};
use pinion_schemas::{
    Error, KeyId, Principal, RunId, Tenant,
    key::{Caller, Role},
    pin::OutcomeStatus,
    run::{Fork, ForkMode},
};
use pinion_store::{Export, Key, Space, Written, decode};
use serde_json::{Value, from_value, json};
use tempfile::TempDir;

use super::{Applied, Command, Idempotency, Position, StateMachine};
use crate::{
    access::NewKey,
    action::Action,
    context::Reply,
    logged::Outcome,
    replica::{KeyDigest, Replica},
    rows::{Constants, Lifetimes, block},
    run::{RunCommand, Start, Subject},
    transition::Stride,
};

const START_MS: u64 = 1_800_000_000_000;
pub const LIFETIMES: Lifetimes = Lifetimes { pin_deadline_ms: 5_000, retention_ms: 10_000 };

/// A state machine with no Raft around it, and the log of all that it was given.
pub struct Harness {
    pub machine: StateMachine,
    pub replica: Arc<Replica>,
    pub caller: Arc<Caller>,
    pub now: u64,
    pub log: Vec<(u64, Vec<u8>)>,
    pub folder: TempDir,
}

fn open(folder: &Path) -> (StateMachine, Arc<Replica>) {
    let replica = Replica::open(folder).unwrap();
    (StateMachine::new(Arc::clone(&replica)).unwrap(), replica)
}

impl Harness {
    pub fn empty() -> Self {
        let folder = TempDir::new().unwrap();
        let (machine, replica) = open(folder.path());
        let caller = Caller {
            tenant: Tenant::DEFAULT,
            principal: Principal::ADMIN,
            roles: vec![Role::Admin],
            key: Some(KeyId::from_random(1)),
            expires_at: None,
        };
        Self { machine, replica, caller: Arc::new(caller), now: START_MS, log: Vec::new(), folder }
    }

    /// With 1.0.0 on `stable` and 2.0.0 as its canary at 50%.
    pub fn founded() -> Self {
        let mut harness = Self::empty();
        let admin = NewKey {
            id: KeyId::from_random(1),
            digest: KeyDigest::of(b"key"),
            tenant: Tenant::DEFAULT,
            principal: Principal::ADMIN,
            roles: vec![Role::Admin],
            expires_at: None,
        };
        harness.apply(&Command::Tick(LIFETIMES)).unwrap();
        harness
            .apply(&Command::Found {
                constants: Constants { seed: 42, origin: 0xab, hash_key: (1, 2) },
                admin,
                agents: None,
            })
            .unwrap();
        harness.deploy("support");
        harness
    }

    /// Forgets all that the machine kept in memory.
    pub fn restart(self) -> Self {
        drop(self.machine);
        Self { machine: StateMachine::new(Arc::clone(&self.replica)).unwrap(), ..self }
    }

    pub fn deploy(&mut self, agent: &str) {
        for (version, percent) in [("1.0.0", 100), ("2.0.0", 50)] {
            let published =
                from_value(json!({"version": version, "endpoint": {"url": "http://127.0.0.1:9001/"}})).unwrap();
            self.request(Action::Publish { agent: agent.parse().unwrap(), published }).unwrap();
            let request =
                json!({"version": version, "transition": "promote", "toState": "active", "canaryPercent": percent});
            self.transition_of(agent, request).unwrap();
        }
    }

    pub fn apply_bytes(&mut self, at: u64, command: &[u8]) -> Result<Reply, Error> {
        self.log.push((at, command.to_vec()));
        let position = Position { applied: Some(self.log.len().to_string().into()), membership: None };
        let (reply, _effects) = self.machine.apply(position, Some((at, command))).unwrap();
        // So that tests read some rows from the store's backlog, and some from its files.
        if self.log.len().is_multiple_of(6) {
            let db = self.replica.store.db();
            db.write_backlog().unwrap();
            std::iter::from_fn(|| db.next_rewrite(u64::MAX)).for_each(|rewrite| rewrite.run().unwrap());
        }
        decode::<Applied>(&reply).unwrap().result
    }

    pub fn apply(&mut self, command: &Command) -> Result<Reply, Error> {
        self.now += 1;
        self.apply_bytes(self.now, &command.encode(&[]).unwrap())
    }

    pub fn request(&mut self, action: Action) -> Result<Reply, Error> {
        let idempotency = Some(Idempotency::new("test", &self.now.to_be_bytes(), &[]));
        self.apply(&Command::Request {
            caller: Arc::clone(&self.caller),
            idempotency,
            action: Box::new(action),
            expected: None,
        })
    }

    pub fn run(&mut self, action: Action) -> RunId {
        match self.request(action) {
            Ok(Reply::Run { id, .. }) => id,
            other => panic!("{other:?}"),
        }
    }

    pub fn transition(&mut self, request: Value) -> Result<Reply, Error> {
        self.transition_of("support", request)
    }

    fn transition_of(&mut self, agent: &str, request: Value) -> Result<Reply, Error> {
        self.request(Action::Transition {
            agent: agent.parse().unwrap(),
            request: from_value(request).unwrap(),
            stride: Stride::Through,
        })
    }

    pub fn draw(&self, agent: &str, keys: &[u8]) -> Batch {
        let requests: Vec<_> = keys
            .iter()
            .map(|key| pinion_router::PinOrder::new(agent.parse().unwrap(), format!("run-{key}").parse().unwrap()))
            .collect();
        let mut batch = Batch::default();
        batch.draw(&self.replica.routes, &self.caller, None, &requests);
        batch
    }

    pub fn pin(&mut self, batch: Batch) -> Vec<PinResult> {
        match self.apply(&Command::Pins(batch)) {
            Ok(Reply::Pins(results)) => results,
            other => panic!("{other:?}"),
        }
    }

    pub fn serials(&self) -> Vec<u64> {
        block::all_serials(&self.replica.store.snapshot(), &Tenant::DEFAULT, u64::MAX).map(Result::unwrap).collect()
    }

    /// Advances the clock, wakes every run, and deletes what has expired.
    pub fn pass(&mut self, ms: u64) {
        self.now += ms;
        self.apply(&Command::Tick(LIFETIMES)).unwrap();
        self.apply(&Command::Wake { tenant: Tenant::DEFAULT, serials: self.serials() }).unwrap();
        while let Some(command) = super::find_pins_to_drop(&self.replica).unwrap() {
            // Twice, as after a failover.
            [&command; 2].into_iter().for_each(|command| drop(self.apply(command).unwrap()));
        }
        let (pins, runs) = (0..u64::MAX, self.serials());
        self.apply(&Command::Expire { sessions: Vec::new(), tenant: Tenant::DEFAULT, pins, runs, answers: Vec::new() })
            .unwrap();
    }

    pub fn complete(&mut self, run_id: RunId, score: Option<f64>) {
        let outcomes = vec![Outcome { run_id, status: Some(OutcomeStatus::Completed), score, more: None }];
        self.apply(&Command::Outcomes { caller: Arc::clone(&self.caller), outcomes }).unwrap();
    }

    pub fn export(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        Export::whole(&Written::new(self.replica.store.db()).unwrap()).read_to_end(&mut bytes).unwrap();
        bytes
    }

    pub fn install(&mut self, mut export: &[u8]) -> std::io::Result<()> {
        let staged = super::stage(&self.replica.store, &mut export, self.folder.path())?;
        self.machine.install(|| self.replica.store.switch_to(staged))
    }

    /// The replicated rows: all but the list of this replica's own segments.
    pub fn rows(&self) -> Vec<(Space, Vec<u8>, Vec<u8>)> {
        let rows = self.replica.store.snapshot();
        let of_space = |space| {
            let found = rows.under(&Key::everything_in(space)).map(Result::unwrap).filter(|(key, _)| key.len() > 1);
            found.map(move |(key, value)| (space, key.to_vec(), value.to_vec()))
        };
        Space::KEYSPACES.into_iter().chain([Space::Segments]).flat_map(of_space).collect()
    }

    /// One of each kind of command and row.
    pub fn with_everything() -> Self {
        let mut harness = Self::founded();
        let PinResult::New(pin) = harness.pin(harness.draw("support@stable", &[1, 2]))[0] else { panic!("a new pin") };
        harness.complete(pin, Some(0.5));
        let child = json!({"nodes": [{"id": "gate", "typeId": "core.approvalGate"}]});
        let parent = json!({"settings": {"timeout": 4_000}, "nodes": [
            {"id": "ask", "typeId": "core.identity", "agent": {"agentId": "support", "channel": "stable"}},
            {"id": "child", "typeId": "core.subWorkflow", "config": {"workflowId": "child"}},
        ]});
        for (id, definition) in [("child", child), ("parent", parent)] {
            harness.request(Action::PutWorkflow { id: id.parse().unwrap(), definition }).unwrap();
        }
        let start = Start {
            scope: "one".parse().ok(),
            ..Start::new(Subject::Workflow("parent".parse().unwrap()), Default::default())
        };
        let run = harness.run(Action::Start(Box::new(start)));
        harness
            .apply(&Command::Answered {
                tenant: Tenant::DEFAULT,
                run,
                token: 1,
                result: Ok(json!({"ok": true}).into()),
                provenance: None,
            })
            .unwrap();
        harness.run(Action::Fork { source: pin, fork: Fork::REPLAY });
        harness.run(Action::Fork { source: run, fork: Fork::REPLAY });
        let branch = harness.run(Action::Fork {
            source: run,
            fork: Fork { mode: ForkMode::Branch, from_seq: Some(3), ..Fork::REPLAY },
        });
        harness.run(Action::Steer { run: branch, command: RunCommand::Cancel { reason: None } });
        harness.transition(json!({"version": "2.0.0", "transition": "rollback"})).unwrap();
        harness.pass(10);
        harness
    }
}
