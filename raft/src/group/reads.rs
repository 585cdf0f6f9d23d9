//! Linearizable reads. All that are waiting share one question to the leader.

use openraft::ReadPolicy;
use tokio::sync::{mpsc, oneshot};

use super::{Group, Lane, PATIENCE, Unavailable};
use crate::peer::{Request, Response};

const WAITING_READS: usize = 16_384;

type Waiter = oneshot::Sender<Result<u64, Unavailable>>;

pub(super) struct Reads(mpsc::Sender<Waiter>);

impl Reads {
    pub fn new() -> (Self, mpsc::Receiver<Waiter>) {
        let (sender, receiver) = mpsc::channel(WAITING_READS);
        (Self(sender), receiver)
    }
}

pub(super) async fn run(group: Group, mut waiting: mpsc::Receiver<Waiter>) {
    let mut waiters = Vec::new();
    // A read that arrives during a round waits for the next: this one may predate a write it must see.
    while waiting.recv_many(&mut waiters, WAITING_READS).await > 0 {
        let index = match group.ask_leader(|| Request::ReadIndex, Lane::Control, true, PATIENCE).await {
            Response::ReadIndex(index) => Ok(index),
            _ => Err(Unavailable::NoLeader),
        };
        for waiter in waiters.drain(..) {
            let _ = waiter.send(index.clone());
        }
    }
}

impl Group {
    /// Returns once this node has applied every write that was acknowledged before the call.
    pub async fn read_barrier(&self) -> Result<(), Unavailable> {
        let (waiter, index) = oneshot::channel();
        self.0.reads.0.try_send(waiter).map_err(|_| Unavailable::Failed("too many reads are waiting".to_owned()))?;
        match tokio::time::timeout(PATIENCE, index).await {
            Ok(Ok(index)) => self.catch_up(index?).await,
            _ => Err(Unavailable::NoLeader),
        }
    }

    pub(super) async fn read_index(&self) -> Result<u64, Unavailable> {
        let confirmed = self.0.raft.get_read_log_id(ReadPolicy::ReadIndex).await;
        confirmed.map(|(read, _)| read.index() + 1).map_err(|_| Unavailable::NoLeader)
    }
}
