//! The hot path: draws all the pins that are waiting and proposes them as one entry.

use std::{collections::VecDeque, marker::PhantomData, sync::Arc, time::Duration};

use pinion_schemas::{
    Code, Error,
    key::Caller,
    limits,
    pin::{PinRequest, Pinned},
    trace::PinTrace,
};
use ractor::{Actor, ActorProcessingErr, ActorRef, SpawnErr};
use tokio::sync::{OwnedSemaphorePermit, Semaphore, oneshot};

use crate::{Batch, RoutingTable, Verdict};

/// Pins admitted and not yet answered. Past this, requests are refused at once.
const ADMITTED_PINS: usize = 30_000;
/// Keeps a rollback from waiting long behind pins. One larger request still goes whole.
const PINS_PER_ENTRY: usize = 2_000;
/// The pins that must be waiting for a first, second and third entry to be in flight. One can be drawn while another is
/// synced and a third applied. But an entry costs as much as several pins do, so a few are better kept for the next.
const WORTH_AN_ENTRY: [usize; 3] = [1, 32, PINS_PER_ENTRY];
const REDRAWS: u8 = 32;
/// Covers the wait behind earlier entries, which may each be waiting for a leader.
const PATIENCE: Duration = Duration::from_secs(6);

const _: () = assert!(limits::BATCH_ITEMS <= ADMITTED_PINS);

/// Where draws become durable.
pub trait Log: Send + Sync + 'static {
    /// Answers, in bounded time, once the batch is on a quorum's disks, with one verdict for each
    /// pin. After a stale verdict the routing table is at least as new as the entry.
    fn commit(&self, batch: &Batch) -> impl Future<Output = Result<Vec<Verdict>, Error>> + Send;
}

type Answers = Result<Vec<Result<Pinned, Error>>, Error>;

struct Request {
    caller: Arc<Caller>,
    trace: Option<PinTrace>,
    pins: Vec<PinRequest>,
    redraws: u8,
    reply: oneshot::Sender<Answers>,
    _admission: OwnedSemaphorePermit,
}

enum Message {
    Pin(Request),
    /// Queued behind every request that was waiting when it was sent, which makes the batch.
    Propose,
    Committed {
        stale: Vec<Request>,
    },
}

/// The handle to the router actor.
#[derive(Clone)]
pub struct Router {
    actor: ActorRef<Message>,
    admission: Arc<Semaphore>,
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
        Ok(Self { actor, admission: Arc::new(Semaphore::new(ADMITTED_PINS)) })
    }

    /// Refuses early, so that an overloaded node need not parse what it cannot take.
    pub fn check_room(&self, estimated_pins: usize) -> Result<(), Error> {
        if self.admission.available_permits() < estimated_pins.min(limits::BATCH_ITEMS) {
            Err(overloaded())
        } else {
            Ok(())
        }
    }

    pub async fn pin(&self, caller: Arc<Caller>, trace: Option<PinTrace>, pins: Vec<PinRequest>) -> Answers {
        if pins.is_empty() {
            return Ok(Vec::new());
        }
        let admission =
            Arc::clone(&self.admission).try_acquire_many_owned(pins.len() as u32).map_err(|_| overloaded())?;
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

fn overloaded() -> Error {
    Error::new(Code::RateLimited, format!("this node already has {ADMITTED_PINS} pins waiting; try again shortly"))
        .with("scope", "global")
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
        WORTH_AN_ENTRY.get(self.in_flight).is_some_and(|least| self.waiting_pins >= *least)
    }

    fn wait(&mut self, request: Request, push: fn(&mut VecDeque<Request>, Request)) {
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
            let mut done = Done { router, stale: Vec::new() };
            match log.commit(&batch).await {
                Ok(verdicts) => done.stale = answer(requests, batch, verdicts),
                Err(error) => requests.into_iter().for_each(|request| drop(request.reply.send(Err(error.clone())))),
            }
        });
    }
}

/// Gives the entry's slot back however its task ends.
struct Done {
    router: ActorRef<Message>,
    stale: Vec<Request>,
}

impl Drop for Done {
    fn drop(&mut self) {
        let _ = self.router.cast(Message::Committed { stale: std::mem::take(&mut self.stale) });
    }
}

/// Answers each request, and returns those to draw again. Their other pins stand by run key.
fn answer(requests: Vec<Request>, batch: Batch, verdicts: Vec<Verdict>) -> Vec<Request> {
    let mut results = batch.groups.into_iter().flat_map(|group| group.pins).zip(verdicts);
    let mut again = Vec::new();
    for mut request in requests {
        let (mut answers, mut stale, mut denied) = (Vec::with_capacity(request.pins.len()), false, None);
        for (drawn, verdict) in results.by_ref().take(request.pins.len()) {
            match verdict {
                Verdict::Stale => stale = true,
                Verdict::Denied(error) => denied = Some(*error),
                verdict => answers.push(drawn.answer(verdict)),
            }
        }
        let reply = match denied {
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
            Message::Pin(request) => batcher.wait(request, VecDeque::push_back),
            Message::Propose => {
                batcher.proposing = false;
                batcher.propose(myself.clone());
            }
            Message::Committed { stale } => {
                batcher.in_flight -= 1;
                stale.into_iter().rev().for_each(|request| batcher.wait(request, VecDeque::push_front));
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

    /// Tells of each entry's size, and holds the entry until the sender beside that is dropped.
    struct HeldLog(mpsc::UnboundedSender<(usize, oneshot::Sender<()>)>);

    impl Log for HeldLog {
        async fn commit(&self, batch: &Batch) -> Result<Vec<Verdict>, Error> {
            let (size, (hold, held)) = (batch.pins().count(), oneshot::channel());
            self.0.send((size, hold)).unwrap();
            let _ = held.await;
            Ok(vec![Verdict::Unresolved; size])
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
            let pins = vec![PinRequest::new("support".parse().unwrap(), "key".parse().unwrap()); pins];
            let (router, caller) = (router.clone(), Arc::clone(&caller));
            tokio::spawn(async move { router.pin(caller, None, pins).await });
            let (size, hold) = next().await.unzip();
            assert_eq!(size, entry);
            held.push(hold);
        }
        drop(held);
        assert_eq!(next().await.map(|(size, _)| size), Some(5));
    }
}
