//! Sends pins and outcomes in batches: splits long lists, and gathers single pins from concurrent callers.

use std::sync::Arc;

use serde::{Serialize, de::DeserializeOwned};
use tokio::sync::{Semaphore, mpsc, oneshot};

use crate::{
    Error,
    schemas::{
        self,
        pin::{Alive, Heartbeat, Heartbeats, Item, Outcomes, PinAnswer, PinSpec, Pinned, Pins, Recorded},
    },
    transport::Transport,
};

/// Keeps a request under the server's limit on bodies, however long its keys or however many its metrics.
pub(crate) const ITEMS_PER_REQUEST: usize = 1_000;
const REQUESTS_IN_FLIGHT: usize = 4;
const WAITING_PINS: usize = 16 * ITEMS_PER_REQUEST;

pub(crate) type Results<T> = Result<Vec<Result<T, schemas::Error>>, Error>;

pub(crate) async fn send_pins<T: DeserializeOwned>(transport: &Transport, requests: &[impl Serialize]) -> Results<T> {
    send_all(transport, "/host/pinion/pins", requests, |pins| Pins { pins }, |answer: Pins<_>| answer.pins).await
}

pub(crate) async fn send_outcomes(transport: &Transport, outcomes: &[impl Serialize]) -> Results<Recorded> {
    let open = |answer: Outcomes<_>| answer.outcomes;
    send_all(transport, "/host/pinion/outcomes", outcomes, |outcomes| Outcomes { outcomes }, open).await
}

pub(crate) async fn send_heartbeats(transport: &Transport, beats: &[Heartbeat]) -> Results<Alive> {
    let open = |answer: Heartbeats<_>| answer.heartbeats;
    send_all(transport, "/host/pinion/heartbeats", beats, |heartbeats| Heartbeats { heartbeats }, open).await
}

async fn send_all<'a, I, Body: Serialize, Answer: DeserializeOwned, T>(
    transport: &Transport,
    path: &str,
    items: &'a [I],
    wrap: impl Fn(Vec<&'a I>) -> Body,
    open: impl Fn(Answer) -> Vec<Item<T>>,
) -> Results<T> {
    let mut results = Vec::with_capacity(items.len());
    for chunk in items.chunks(ITEMS_PER_REQUEST) {
        let answers = open(transport.send_batch(path, &wrap(chunk.iter().collect())).await?);
        if answers.len() != chunk.len() {
            return Err(Error::Unexpected {
                url: path.to_owned(),
                cause: "it gave too few or too many results".to_owned(),
            });
        }
        results.extend(answers.into_iter().map(Result::from));
    }
    Ok(results)
}

type Waiting = (PinSpec, oneshot::Sender<Result<PinAnswer, Error>>);

/// The queue of a task that sends waiting pins together. The task ends when the last clone of the client is dropped.
pub(crate) struct Batcher(mpsc::Sender<Waiting>);

impl Batcher {
    pub fn spawn(transport: Arc<Transport>) -> Self {
        let (sender, mut queue) = mpsc::channel::<Waiting>(WAITING_PINS);
        let slots = Arc::new(Semaphore::new(REQUESTS_IN_FLIGHT));
        tokio::spawn(async move {
            while let Ok(slot) = Arc::clone(&slots).acquire_owned().await {
                let mut batch = Vec::new();
                if queue.recv_many(&mut batch, ITEMS_PER_REQUEST).await == 0 {
                    return;
                }
                let transport = Arc::clone(&transport);
                tokio::spawn(async move {
                    let (requests, replies): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
                    match send_pins(&transport, &requests).await {
                        Ok(results) => replies
                            .into_iter()
                            .zip(results)
                            .for_each(|(reply, result)| drop(reply.send(result.map_err(Error::from)))),
                        Err(error) => replies.into_iter().for_each(|reply| drop(reply.send(Err(error.clone())))),
                    }
                    drop(slot);
                });
            }
        });
        Self(sender)
    }

    pub async fn pin(&self, request: PinSpec) -> Result<(Pinned, bool), Error> {
        let (reply, answer) = oneshot::channel();
        let stopped = || Error::Local("the runtime that this client first pinned on has stopped".to_owned());
        self.0.send((request, reply)).await.map_err(|_| stopped())?;
        Ok(match answer.await.map_err(|_| stopped())?? {
            PinAnswer::Withdrawn { pinned, withdrawn } => (pinned, withdrawn),
            PinAnswer::Plain(pinned) => (pinned, false),
        })
    }
}
