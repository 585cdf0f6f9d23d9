use std::{
    io::{self, Read},
    sync::{Arc, mpsc},
    time::{Duration, Instant},
};

use bytes::Bytes;
use openraft::Instant as _;
use parking_lot::Mutex;
use tempfile::TempDir;
use tokio::net::TcpListener;

use super::followers::FOLLOWER_ALIVE;
use crate::{
    DataDirectory, Entry, Export, Exporter, Group, GroupConfig, Machine, Member, PeerConfig, Position, Stager, Switch,
    types::{decode, encode},
};

const WINDOW: u64 = 4 << 10;
/// A snapshot's size sets how long the leader waits for it to be installed.
const PADDING: u64 = 48 << 20;
const PATIENCE: Duration = Duration::from_secs(60);

/// A state machine that keeps only its position. It reports each snapshot on `installs`, and blocks in the step `slow` until
/// the sender of `gate` is dropped.
#[derive(Clone)]
struct Gated {
    position: Arc<Mutex<Position>>,
    slow: Step,
    installs: mpsc::Sender<()>,
    gate: Arc<Mutex<mpsc::Receiver<()>>>,
}

#[derive(Clone, Copy, PartialEq)]
enum Step {
    Staging,
    Switching,
}

impl Gated {
    fn pass(&self, step: Step) {
        if step == self.slow {
            let _ = self.installs.send(());
            let _ = self.gate.lock().recv();
        }
    }
}

impl Machine for Gated {
    fn position(&self) -> io::Result<Position> {
        Ok(self.position.lock().clone())
    }

    fn apply(&mut self, entry: Entry<'_>) -> io::Result<Bytes> {
        let mut position = self.position.lock();
        position.applied = entry.position.applied;
        position.membership = entry.position.membership.or(position.membership.take());
        Ok(Bytes::new())
    }

    fn exporter(&self) -> Exporter {
        let position = self.position.lock().clone();
        Box::new(move || {
            let rest =
                io::Cursor::new(encode(&(&position.applied, &position.membership))?).chain(io::repeat(0).take(PADDING));
            Ok((position, Export { files: Vec::new(), rest: Box::new(rest) }))
        })
    }

    fn stager(&self) -> Stager {
        let this = self.clone();
        Arc::new(move |export| {
            this.pass(Step::Staging);
            let mut bytes = Vec::new();
            export.read_to_end(&mut bytes)?;
            let ((applied, membership), position) = (decode(&bytes)?, Arc::clone(&this.position));
            Ok(Box::new(move || {
                *position.lock() = Position { applied, membership };
                Ok(())
            }))
        })
    }

    fn install(&mut self, switch: Switch) -> io::Result<()> {
        self.pass(Step::Switching);
        switch()
    }
}

struct Node {
    group: Group,
    address: String,
    installs: mpsc::Receiver<()>,
    gate: Option<mpsc::Sender<()>>,
    _folder: TempDir,
}

impl Node {
    async fn start(join: Vec<String>, slow: Step) -> Self {
        let (folder, listener) = (TempDir::new().unwrap(), TcpListener::bind("127.0.0.1:0").await.unwrap());
        let address = listener.local_addr().unwrap().to_string();
        let ((report, installs), (gate, wait)) = (mpsc::channel(), mpsc::channel());
        let machine: Box<dyn Machine> =
            Box::new(Gated { position: Arc::default(), slow, installs: report, gate: Arc::new(wait.into()) });
        let config = GroupConfig {
            member: Member { peer_address: Some(address.clone()), url: String::new() },
            secret: "the-cluster-secret-of-the-tests".to_owned(),
            peers: Some(PeerConfig { listener, join }),
            snapshot_bytes: WINDOW,
            limits: crate::Limits { members: 15, waiting_commands: 32_768, waiting_reads: 16_384 },
        };
        let directory = Arc::new(DataDirectory::open(folder.path()).unwrap());
        let (group, ()) = Group::start(directory, || Ok((machine, ())), config).await.unwrap();
        Self { group, address, installs, gate: Some(gate), _folder: folder }
    }

    async fn write_until(&self, what: &str, mut done: impl FnMut() -> bool) {
        let started = Instant::now();
        while !done() {
            assert!(started.elapsed() < PATIENCE, "gave up waiting until {what}");
            // Only the log's growth matters here, and a write that is lost only delays that.
            let _ = self.group.propose(vec![0; WINDOW as usize].into()).await;
            tokio::time::sleep(Duration::from_millis(15)).await;
        }
    }

    fn purged(&self) -> Option<u64> {
        self.group.metrics().purged.map(|id| id.index)
    }
}

/// A leader, and a follower that is held up in this step of its first snapshot.
async fn held_up_in(slow: Step) -> (Node, Node) {
    let leader = Node::start(Vec::new(), slow).await;
    leader.write_until("the log's start is purged", || leader.purged().is_some()).await;
    let follower = Node::start(vec![leader.address.clone()], slow).await;
    leader.write_until("the follower installs", || follower.installs.try_recv().is_ok()).await;
    (leader, follower)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_follower_answers_heartbeats_while_it_stages_a_snapshot() {
    let (leader, mut follower) = held_up_in(Step::Staging).await;
    let (id, began) = (follower.group.directory().node_id(), Instant::now());
    let heard = || leader.group.metrics().heartbeat?.get(&id)?.map(|at| at.elapsed());
    leader.write_until("a later heartbeat is answered", || heard().is_some_and(|ago| 2 * ago < began.elapsed())).await;
    follower.gate.take();
    leader.write_until("the follower votes", || !follower.group.directory().is_joining()).await;
    tokio::join!(leader.group.shutdown(), follower.group.shutdown());
}

#[tokio::test(flavor = "multi_thread")]
async fn the_log_waits_for_a_follower_that_is_silent_while_it_installs_a_snapshot() {
    let (leader, mut follower) = held_up_in(Step::Switching).await;
    let silent_since = Instant::now();
    leader.write_until("the follower seems dead", || silent_since.elapsed() > FOLLOWER_ALIVE).await;
    for _ in 0..10 {
        let last = leader.group.metrics().snapshot;
        leader.write_until("there is another snapshot", || leader.group.metrics().snapshot > last).await;
    }
    let written = leader.group.metrics().last_log_index;

    follower.gate.take();
    leader.write_until("the follower votes", || !follower.group.directory().is_joining()).await;
    assert_eq!(follower.installs.try_iter().count(), 0, "the follower needed more snapshots");
    leader.write_until("the log that waited is purged", || leader.purged() >= written).await;
    tokio::join!(leader.group.shutdown(), follower.group.shutdown());
}
