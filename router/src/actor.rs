//! The hot path: draws all the pins that are waiting and proposes them as one entry.

use std::{collections::VecDeque, marker::PhantomData, sync::Arc, time::Duration};

use pinion_schemas::{Error, key::Caller, trace::PinTrace};
use ractor::{Actor, ActorProcessingErr, ActorRef, SpawnErr};
use tokio::sync::oneshot;

use crate::{Batch, PinOrder, PinResult, Placed, RoutingTable};

/// An entry takes no more requests once it has this many pins, so that a rollback never waits long behind one. A
/// request is never split, so an entry can be larger.
const PINS_PER_ENTRY: usize = 2_000;
/// How many pins must be waiting to start another entry, when 0, 1 or 2 entries are already in flight. With three in
/// flight, one is drawn while another is synced and a third applied. But an entry has a fixed cost of several pins, so
/// a handful of pins is cheaper left for the next entry.
const MIN_PINS_BY_ENTRIES_IN_FLIGHT: [usize; 3] = [1, 32, PINS_PER_ENTRY];
/// How often a request is drawn again because its agent's routes changed, before it fails.
const REDRAWS: u8 = 32;
/// How long a request waits for its answer. It allows for earlier entries that are themselves waiting for a leader.
const PATIENCE: Duration = Duration::from_secs(6);

/// The replicated log, which makes draws durable.
pub trait Log: Send + Sync + 'static {
    /// Returns one result for each pin, once the batch is on a quorum's disks and applied, or fails in bounded time. If
    /// any result is [`PinResult::Stale`], it returns only when this node's routing table has caught up with the entry,
    /// so that the next draw uses the new routes.
    fn commit(&self, batch: &Batch) -> impl Future<Output = Result<Vec<PinResult>, Error>> + Send;
}

type Answers = Result<Vec<Result<Placed, Error>>, Error>;

struct Request {
    caller: Arc<Caller>,
    trace: Option<PinTrace>,
    pins: Vec<PinOrder>,
    redraws: u8,
    reply: oneshot::Sender<Answers>,
    _admission: Box<dyn Send>,
}

enum Message {
    Pin(Request),
    /// The actor sends this to itself. It lands behind every request already in the mailbox, so those all join the
    /// batch without any timer.
    Propose,
    Committed {
        stale: Vec<Request>,
    },
}

/// The handle to the router actor.
#[derive(Clone)]
pub struct Router {
    actor: ActorRef<Message>,
}

impl Router {
    pub async fn spawn<L: Log>(table: Arc<RoutingTable>, log: L) -> Result<Self, SpawnErr> {
        let state = Batcher {
            table,
            log: Arc::new(log),
            waiting: VecDeque::new(),
            waiting_pins: 0,
            in_flight: 0,
            proposing: false,
        };
        let (actor, _) = Actor::spawn(None, RouterActor(PhantomData), state).await?;
        Ok(Self { actor })
    }

    /// The mailbox has no bound, so the caller must have admitted the pins. `admission` is dropped once they have left the
    /// router, which may be after the caller has given up.
    pub async fn pin(
        &self,
        caller: Arc<Caller>,
        trace: Option<PinTrace>,
        pins: Vec<PinOrder>,
        admission: Box<dyn Send>,
    ) -> Answers {
        if pins.is_empty() {
            return Ok(Vec::new());
        }

        let (reply, answer) = oneshot::channel();
        let stopped = || Error::unavailable("this node is stopping; try again");
        let request = Request { caller, trace, pins, redraws: 0, reply, _admission: admission };
        self.actor.cast(Message::Pin(request)).map_err(|_| stopped())?;
        match tokio::time::timeout(PATIENCE, answer).await {
            Ok(answers) => answers.map_err(|_| stopped())?,
            Err(_) => Err(Error::unavailable("the pins were not confirmed in time; send the same run keys again")),
        }
    }

    pub fn stop(&self) {
        self.actor.stop(None);
    }

    /// Resolves if the actor ends, for whatever reason.
    pub async fn ended(&self) {
        let _ = self.actor.wait(None).await;
    }
}

struct Batcher<L> {
    table: Arc<RoutingTable>,
    log: Arc<L>,
    waiting: VecDeque<Request>,
    waiting_pins: usize,
    in_flight: usize,
    proposing: bool,
}

impl<L: Log> Batcher<L> {
    fn is_entry_due(&self) -> bool {
        MIN_PINS_BY_ENTRIES_IN_FLIGHT.get(self.in_flight).is_some_and(|least| self.waiting_pins >= *least)
    }

    fn enqueue(&mut self, request: Request, push: fn(&mut VecDeque<Request>, Request)) {
        self.waiting_pins += request.pins.len();
        push(&mut self.waiting, request);
    }

    fn propose(&mut self, router: ActorRef<Message>) {
        let (mut batch, mut requests, mut size) = (Batch::default(), Vec::new(), 0);
        while size < PINS_PER_ENTRY
            && let Some(request) = self.waiting.pop_front()
        {
            self.waiting_pins -= request.pins.len();
            if !request.reply.is_closed() {
                size += request.pins.len();
                batch.draw(&self.table, &request.caller, request.trace, &request.pins);
                requests.push(request);
            }
        }
        if requests.is_empty() {
            return;
        }
        self.in_flight += 1;
        let log = Arc::clone(&self.log);
        tokio::spawn(async move {
            let mut guard = InFlightGuard { router, stale: Vec::new() };
            match log.commit(&batch).await {
                Ok(results) => guard.stale = answer(requests, batch, results),
                Err(error) => requests.into_iter().for_each(|request| drop(request.reply.send(Err(error.clone())))),
            }
        });
    }
}

/// Tells the actor that an entry is no longer in flight, however the entry's task ends.
struct InFlightGuard {
    router: ActorRef<Message>,
    stale: Vec<Request>,
}

impl Drop for InFlightGuard {
    fn drop(&mut self) {
        let _ = self.router.cast(Message::Committed { stale: std::mem::take(&mut self.stale) });
    }
}

/// Answers each request, except those with a stale pin, which it returns to be drawn again whole. That is safe: their
/// other pins are already stored, and the next entry finds them by run key.
fn answer(requests: Vec<Request>, batch: Batch, results: Vec<PinResult>) -> Vec<Request> {
    let mut drawn_with_results = batch.groups.into_iter().flat_map(|group| group.pins).zip(results);
    let mut again = Vec::new();
    for mut request in requests {
        let (mut answers, mut stale, mut denied) = (Vec::with_capacity(request.pins.len()), false, None);
        for (drawn, result) in drawn_with_results.by_ref().take(request.pins.len()) {
            match result {
                PinResult::Stale => stale = true,
                PinResult::Denied(error) => {
                    answers.push(Err((*error).clone()));
                    denied = Some(*error);
                }
                result => answers.push(drawn.answer(result)),
            }
        }
        // When only new pins are refused, those that exist are still answered.
        let reply = match denied.filter(|_| answers.iter().all(Result::is_err)) {
            Some(error) => Err(error),
            None if !stale => Ok(answers),
            None if request.redraws == REDRAWS => {
                Err(Error::unavailable("the agent's routing keeps changing; try again"))
            }
            None => {
                request.redraws += 1;
                again.push(request);
                continue;
            }
        };
        let _ = request.reply.send(reply);
    }
    again
}

struct RouterActor<L>(PhantomData<L>);

impl<L: Log> Actor for RouterActor<L> {
    type Msg = Message;
    type State = Batcher<L>;
    type Arguments = Batcher<L>;

    async fn pre_start(&self, _: ActorRef<Message>, batcher: Batcher<L>) -> Result<Batcher<L>, ActorProcessingErr> {
        Ok(batcher)
    }

    async fn handle(
        &self,
        myself: ActorRef<Message>,
        message: Message,
        batcher: &mut Batcher<L>,
    ) -> Result<(), ActorProcessingErr> {
        match message {
            Message::Pin(request) => batcher.enqueue(request, VecDeque::push_back),
            Message::Propose => {
                batcher.proposing = false;
                batcher.propose(myself.clone());
            }
            Message::Committed { stale } => {
                batcher.in_flight -= 1;
                stale.into_iter().rev().for_each(|request| batcher.enqueue(request, VecDeque::push_front));
            }
        }
        if !batcher.proposing && batcher.is_entry_due() {
            batcher.proposing = true;
            let _ = myself.cast(Message::Propose);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use pinion_schemas::Tenant;
    use tokio::sync::mpsc;

    use super::*;

    /// A log that reports each entry's size with a sender, and holds the entry until that sender is dropped.
    struct HeldLog(mpsc::UnboundedSender<(usize, oneshot::Sender<()>)>);

    impl Log for HeldLog {
        async fn commit(&self, batch: &Batch) -> Result<Vec<PinResult>, Error> {
            let (size, (hold, held)) = (batch.pins().count(), oneshot::channel());
            self.0.send((size, hold)).unwrap();
            let _ = held.await;
            Ok(vec![PinResult::Unresolved; size])
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_few_pins_wait_for_the_entry_in_flight_and_many_go_beside_it() {
        let (told, mut entries) = mpsc::unbounded_channel();
        let router = Router::spawn(Arc::default(), HeldLog(told)).await.unwrap();
        let caller = Arc::new(Caller::system(&Tenant::DEFAULT, "test"));
        // The clock is paused, so this wait ends only once every task is idle.
        let mut next = async || tokio::time::timeout(Duration::from_millis(1), entries.recv()).await.ok().flatten();
        let mut held = Vec::new();
        for (pins, entry) in [(1, Some(1)), (31, None), (1, Some(32)), (1_999, None), (1, Some(2_000)), (5, None)] {
            let pins = vec![PinOrder::new("support".parse().unwrap(), "key".parse().unwrap()); pins];
            let (router, caller) = (router.clone(), Arc::clone(&caller));
            tokio::spawn(async move { router.pin(caller, None, pins, Box::new(())).await });
            let (size, hold) = next().await.unzip();
            assert_eq!(size, entry);
            held.push(hold);
        }
        drop(held);
        assert_eq!(next().await.map(|(size, _)| size), Some(5));
    }
}
