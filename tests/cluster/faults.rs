//! Real nodes under pins and transitions, while processes and the network fail.
//!
//! `FAULTS` and `FAULT_SEED` choose a longer or another run.

use std::{
    cell::{Cell, RefCell},
    collections::BTreeMap,
    time::{Duration, Instant},
};

use futures_util::future::join_all;
use porcupine_rs::{CheckResult, Operation};
use rand::{RngExt, SeedableRng, rngs::StdRng, seq::SliceRandom};

use super::history::{Channel, Move, Op};
use crate::support::*;

const NODES: usize = 3;
/// Each agent's history is checked apart, which keeps the search short.
const FAULTS_PER_AGENT: usize = 3;
/// Between one worker's requests, so that load does not drown the faults.
const PACE: Duration = Duration::from_millis(8);

#[derive(Debug, Clone, Copy)]
enum Fault {
    Kill,
    KillAll,
    Stop,
    Isolate,
    /// It hears, but is not heard.
    Mute,
    /// It can call out, but takes no calls: a follower then forwards writes and falls behind.
    Undialable,
    /// Only two nodes cannot talk to each other.
    Cut,
    Replace,
    Wipe,
    Transfer,
}

const KINDS: [Fault; 10] = {
    use Fault::*;
    [Kill, KillAll, Stop, Isolate, Mute, Undialable, Cut, Replace, Wipe, Transfer]
};

struct Trial {
    apis: Vec<Api>,
    started: Instant,
    agent: Cell<usize>,
    done: Cell<bool>,
    versions: RefCell<BTreeMap<usize, (u32, Vec<u32>)>>,
    history: RefCell<Vec<Operation<Channel>>>,
    /// Every acknowledged pin, with its agent and run key.
    pins: RefCell<Vec<(usize, String, Value)>>,
}

fn major(version: &Value) -> Option<u32> {
    version.as_str()?.split('.').next()?.parse().ok()
}

impl Trial {
    fn now(&self) -> i64 {
        self.started.elapsed().as_nanos() as i64
    }

    fn record(&self, agent: usize, call_time: i64, op: Op) {
        self.history.borrow_mut().push(Operation {
            client_id: None,
            call_time,
            return_time: self.now(),
            op: (agent, op),
            metadata: None,
        });
    }

    /// Repeats a change, on one node after another and under one key, until its result is known.
    async fn insist(&self, path: &str, body: Value) -> Answer {
        let (key, mut turn) = (format!("{:x}", rand::random::<u128>()), rand::random::<u8>() as usize);
        until("a change is answered", async || {
            turn += 1;
            let api = self.apis[turn % NODES].with("idempotency-key", &key);
            tokio::time::timeout(Duration::from_secs(1), api.try_post(path, body.clone()))
                .await
                .ok()?
                .filter(|answer| !matches!(answer.status, 429 | 503))
        })
        .await
    }

    async fn promote(&self, agent: usize, version: u32) -> i64 {
        let version = format!("{version}.0.0");
        self.insist(&format!("/host/pinion/agents/agent-{agent}/versions"), json!({"version": version}))
            .await
            .expect(201);
        let (sent, body) = (
            self.now(),
            json!({"version": version, "transition": "promote", "toState": "active", "channel": "stable"}),
        );
        self.insist(&format!("/host/pinion/agents/agent-{agent}/transitions"), body).await.expect(200);
        sent
    }

    async fn open_agent(&self, agent: usize) {
        self.promote(agent, 1).await;
        self.versions.borrow_mut().insert(agent, (1, vec![1]));
        self.agent.set(agent);
    }

    async fn release(&self, mut dice: StdRng) {
        while !self.done.get() {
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
                let (sent, body) = (self.now(), json!({"version": format!("{version}.0.0"), "transition": transition}));
                let answer = self.insist(&format!("/v1/agents/agent-{agent}/deployments"), body).await;
                assert!(matches!(answer.status, 200 | 409), "{}", answer.text);
                self.record(agent, sent, Op::Transition { how, version, accepted: answer.status == 200 });
            }
            tokio::time::sleep(5 * PACE).await;
        }
    }

    /// Stays with one node whatever happens to it, since that is where a stale answer would come from.
    async fn pin(&self, node: usize, worker: usize) {
        for turn in (0..).take_while(|_| !self.done.get()) {
            tokio::time::sleep(PACE).await;
            let (agent, key, sent) = (self.agent.get(), format!("{node}-{worker}-{turn}"), self.now());
            let body = json!({"pins": [{"agent": format!("agent-{agent}"), "runKey": key}]});
            let Some(answer) =
                self.apis[node].try_post("/host/pinion/pins", body).await.filter(|answer| answer.status != 503)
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
        while !self.done.get() {
            tokio::time::sleep(2 * PACE).await;
            let (agent, sent) = (self.agent.get(), self.now());
            let answer = self.apis[node].try_get(&format!("/v1/agents/agent-{agent}/deployments")).await;
            let Some(answer) = answer.filter(|answer| answer.status != 503) else { continue };
            let serving = items(&answer.expect(200))
                .into_iter()
                .find(|record| record["state"] == "active" && record["channels"] == json!(["stable"]));
            self.record(agent, sent, Op::Observed(serving.and_then(|record| major(&record["version"]))));
        }
    }

    async fn inject(&self, cluster: &mut Cluster, fault: Fault, dice: &mut StdRng) {
        let leader = cluster.leader(0).await;
        let victim = if dice.random_bool(0.5) { leader } else { dice.random_range(0..NODES) };
        let others = cluster.others(victim);
        // Some end before an election, and some after it.
        let lasting = tokio::time::sleep(Duration::from_millis(dice.random_range(200..2_200)));
        match fault {
            Fault::Kill => cluster.nodes[victim].kill(),
            Fault::KillAll => cluster.nodes.iter_mut().for_each(Node::kill),
            Fault::Stop => cluster.nodes[victim].signal("STOP"),
            Fault::Isolate => cluster.isolate(victim),
            Fault::Mute => cluster
                .network
                .send_modify(|network| network.silenced.extend(others.iter().map(|&other| (victim, other)))),
            Fault::Undialable => cluster
                .network
                .send_modify(|network| network.undialable.extend(others.iter().map(|&other| (other, victim)))),
            Fault::Cut => cluster
                .network
                .send_modify(|network| network.silenced.extend([(victim, others[0]), (others[0], victim)])),
            Fault::Wipe => cluster.wipe(victim),
            Fault::Transfer => drop(cluster.api(victim).post("/host/pinion/cluster/transfer", json!({})).await),
            Fault::Replace => {
                let path = format!("/host/pinion/cluster/nodes/{}", cluster.id(victim).await);
                until("the node is removed", async || {
                    matches!(cluster.api(others[0]).send("DELETE", &path, "").await.status, 204 | 404).then_some(())
                })
                .await;
                cluster.wipe(victim);
            }
        }
        lasting.await;
        cluster.heal();
        for index in 0..NODES {
            if cluster.nodes[index].pid().is_some() {
                cluster.nodes[index].signal("CONT")
            } else {
                cluster.spawn(index)
            }
        }
        for node in &mut cluster.nodes {
            node.ready().await;
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn histories_under_faults_are_linearizable_and_no_pin_changes() {
    let setting = |name, default| std::env::var(name).map_or(default, |value: String| value.parse().unwrap());
    let (faults, seed) = (setting("FAULTS", KINDS.len()), setting("FAULT_SEED", 1) as u64);
    println!("FAULTS={faults} FAULT_SEED={seed}");
    let mut cluster = Cluster::start(NODES, &["--snapshot-every", "256KiB"]).await;
    let (agent, done, versions, history, pins) = Default::default();
    let trial = Trial {
        apis: (0..NODES).map(|index| cluster.api(index)).collect(),
        started: Instant::now(),
        agent,
        done,
        versions,
        history,
        pins,
    };
    trial.open_agent(0).await;

    let misbehave = async {
        let (mut dice, mut kinds) = (StdRng::seed_from_u64(seed), KINDS);
        for number in 0..faults {
            if number % KINDS.len() == 0 {
                kinds.shuffle(&mut dice);
            }
            let fault = kinds[number % KINDS.len()];
            println!("{:>7.1} s  fault {number}: {fault:?}", trial.started.elapsed().as_secs_f64());
            trial.inject(&mut cluster, fault, &mut dice).await;
            if number % FAULTS_PER_AGENT == FAULTS_PER_AGENT - 1 {
                trial.open_agent(trial.agent.get() + 1).await;
            }
        }
        trial.done.set(true);
    };
    tokio::join!(
        misbehave,
        join_all((1..=2).map(|worker| trial.release(StdRng::seed_from_u64(seed + worker)))),
        join_all((0..2 * NODES).map(|worker| trial.pin(worker % NODES, worker))),
        join_all((0..NODES).map(|node| trial.read(node))),
    );

    let (history, pins) = (trial.history.take(), trial.pins.take());
    let withdrawals = history
        .iter()
        .filter(|done| matches!(done.op.1, Op::Transition { how: Move::Rollback | Move::Pause, accepted: true, .. }))
        .count();
    println!("{} operations, {} pins, {withdrawals} rollbacks and pauses", history.len(), pins.len());
    assert!(pins.len() > 10 * faults && withdrawals > faults / 2, "too little was acknowledged to prove anything");
    assert_eq!(
        porcupine_rs::check_operations_timeout(&history, 5 * PATIENCE),
        CheckResult::Ok,
        "the history is not linearizable"
    );

    cluster.settles_at(0, NODES).await;
    for (turn, chunk) in pins.chunks(1_000).enumerate() {
        let asked: Vec<_> =
            chunk.iter().map(|(agent, key, _)| json!({"agent": format!("agent-{agent}"), "runKey": key})).collect();
        let again = items(&trial.insist("/host/pinion/pins", json!({"pins": asked})).await.expect(200)["pins"]);
        assert!(chunk.iter().map(|(.., pin)| pin).eq(&again), "a pin was lost or changed");
        // The leader answered that; each node must hold it too.
        for (api, (.., pin)) in
            trial.apis.iter().flat_map(|api| chunk.iter().skip(turn % 100).step_by(100).map(move |pin| (api, pin)))
        {
            assert_eq!(api.run(&text(&pin["runId"])).await["agent"]["version"], pin["version"]);
        }
    }
}
