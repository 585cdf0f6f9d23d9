//! Pins, reads and transitions, which must look as if one machine had served them.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
};

use futures_util::future::join_all;
use porcupine_rs::{CheckResult, Operation};
use rand::{RngExt, SeedableRng, rngs::StdRng};

use super::{
    history::{Channel, Move, Op},
    trial::{NODES, PACE, Trial},
};
use crate::support::*;

pub struct Channels<'a> {
    trial: &'a Trial,
    agent: Cell<usize>,
    /// For each agent, the last version that was given out, and those that have been promoted.
    versions: RefCell<BTreeMap<usize, (u32, Vec<u32>)>>,
    history: RefCell<Vec<Operation<Channel>>>,
    /// Every acknowledged pin, with its agent and run key.
    pins: RefCell<Vec<(usize, String, Value)>>,
}

fn major(version: &Value) -> Option<u32> {
    version.as_str()?.split('.').next()?.parse().ok()
}

impl<'a> Channels<'a> {
    pub async fn new(trial: &'a Trial) -> Self {
        let (agent, versions, history, pins) = Default::default();
        let channels = Self { trial, agent, versions, history, pins };
        channels.open_agent(0).await;
        channels
    }

    pub async fn work(&self, seed: u64) {
        tokio::join!(
            join_all((1..=2).map(|worker| self.release(StdRng::seed_from_u64(seed + worker)))),
            join_all((0..2 * NODES).map(|worker| self.pin(worker % NODES, worker))),
            join_all((0..NODES).map(|node| self.read(node))),
        );
    }

    fn record(&self, agent: usize, call_time: i64, op: Op) {
        self.history.borrow_mut().push(Operation {
            client_id: None,
            call_time,
            return_time: self.trial.now(),
            op: (agent, op),
            metadata: None,
        });
    }

    async fn promote(&self, agent: usize, version: u32) -> i64 {
        let version = format!("{version}.0.0");
        self.trial
            .insist(&format!("/host/pinion/agents/agent-{agent}/versions"), json!({"version": version}))
            .await
            .expect(201);
        let (sent, body) = (
            self.trial.now(),
            json!({"version": version, "transition": "promote", "toState": "active", "channel": "stable"}),
        );
        self.trial.insist(&format!("/host/pinion/agents/agent-{agent}/transitions"), body).await.expect(200);
        sent
    }

    /// Moves the load to an agent of its own.
    pub async fn open_agent(&self, agent: usize) {
        self.promote(agent, 1).await;
        self.versions.borrow_mut().insert(agent, (1, vec![1]));
        self.agent.set(agent);
    }

    async fn release(&self, mut dice: StdRng) {
        while !self.trial.is_over() {
            let agent = self.agent.get();
            let how = [Move::Promote, Move::Promote, Move::Rollback, Move::Rollback, Move::Pause, Move::Resume]
                [dice.random_range(0..6)];
            if how == Move::Promote {
                let version =
                    self.versions.borrow_mut().get_mut(&agent).map(|(last, _)| (*last += 1, *last).1).unwrap();
                let sent = self.promote(agent, version).await;
                self.record(agent, sent, Op::Transition { how, version, accepted: true });
                self.versions.borrow_mut().get_mut(&agent).unwrap().1.push(version);
            } else {
                let version =
                    *self.versions.borrow()[&agent].1.iter().rev().take(dice.random_range(1..=2)).next_back().unwrap();
                let transition = ["promote", "pause", "promote", "rollback"][how as usize];
                let (sent, body) =
                    (self.trial.now(), json!({"version": format!("{version}.0.0"), "transition": transition}));
                let answer = self.trial.insist(&format!("/v1/agents/agent-{agent}/deployments"), body).await;
                assert!(matches!(answer.status, 200 | 409), "{}", answer.text);
                self.record(agent, sent, Op::Transition { how, version, accepted: answer.status == 200 });
            }
            tokio::time::sleep(5 * PACE).await;
        }
    }

    /// Stays with one node whatever happens to it, since that is where a stale answer would come from.
    async fn pin(&self, node: usize, worker: usize) {
        for turn in (0..).take_while(|_| !self.trial.is_over()) {
            tokio::time::sleep(PACE).await;
            let (agent, key, sent) = (self.agent.get(), format!("{node}-{worker}-{turn}"), self.trial.now());
            let body = json!({"pins": [{"agent": format!("agent-{agent}"), "runKey": key}]});
            let Some(answer) =
                self.trial.apis[node].try_post("/host/pinion/pins", body).await.filter(|answer| answer.status != 503)
            else {
                continue;
            };
            let pin = answer.expect(200)["pins"][0].take();
            assert!(pin["version"].is_string() || pin["details"]["reason"] == "no_active_deployment", "{pin}");
            self.record(agent, sent, Op::Observed(major(&pin["version"])));
            self.pins.borrow_mut().extend(pin["version"].is_string().then_some((agent, key, pin)));
        }
    }

    async fn read(&self, node: usize) {
        while !self.trial.is_over() {
            tokio::time::sleep(2 * PACE).await;
            let (agent, sent) = (self.agent.get(), self.trial.now());
            let answer = self.trial.apis[node].try_get(&format!("/v1/agents/agent-{agent}/deployments")).await;
            let Some(answer) = answer.filter(|answer| answer.status != 503) else { continue };
            let serving = items(&answer.expect(200))
                .into_iter()
                .find(|record| record["state"] == "active" && record["channels"] == json!(["stable"]));
            self.record(agent, sent, Op::Observed(serving.and_then(|record| major(&record["version"]))));
        }
    }

    pub fn assert_linearizable(&self, faults: usize) {
        let (history, pins) = (self.history.borrow(), self.pins.borrow().len());
        let withdrawals = history
            .iter()
            .filter(|done| {
                matches!(done.op.1, Op::Transition { how: Move::Rollback | Move::Pause, accepted: true, .. })
            })
            .count();
        println!("{} operations, {pins} pins, {withdrawals} rollbacks and pauses", history.len());
        assert!(pins > 10 * faults && withdrawals > faults / 2, "too little was acknowledged to prove anything");
        assert_eq!(
            porcupine_rs::check_operations_timeout(&history, 5 * PATIENCE),
            CheckResult::Ok,
            "the history is not linearizable"
        );
    }

    pub async fn assert_pins_stand(&self) {
        let pins = self.pins.take();
        for (turn, chunk) in pins.chunks(1_000).enumerate() {
            let asked: Vec<_> =
                chunk.iter().map(|(agent, key, _)| json!({"agent": format!("agent-{agent}"), "runKey": key})).collect();
            let again = as_first_given(
                &self.trial.insist("/host/pinion/pins", json!({"pins": asked})).await.expect(200)["pins"],
            );
            // A node that lost its leader's answer asks again, so even a first answer can be a repeat's.
            let first = as_first_given(&chunk.iter().map(|(.., pin)| pin.clone()).collect());
            assert_eq!(first.len(), again.len());
            first.iter().zip(&again).for_each(|(first, again)| assert_eq!(first, again, "a pin was lost or changed"));
            // The leader answered that; each node must hold it too.
            for (api, (.., pin)) in self
                .trial
                .apis
                .iter()
                .flat_map(|api| chunk.iter().skip(turn % 100).step_by(100).map(move |pin| (api, pin)))
            {
                assert_eq!(api.run(&text(&pin["runId"])).await["agent"]["version"], pin["version"]);
            }
        }
    }
}
