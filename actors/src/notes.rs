//! Takes notes on proxied calls and asides to the log. Each tenant has one entry in flight, and all that arrives meanwhile joins the next.

use std::{
    collections::VecDeque,
    sync::Arc,
    time::{Duration, Instant},
};

use dashmap::{DashMap, mapref::entry::Entry};
use pinion_schemas::{Tenant, limits};
use pinion_state::{machine::Command, proxy::ProxyNote};
use tokio::sync::oneshot;

use crate::{admission::RequestClass, core::Core};

const NOTES_PER_ENTRY: usize = 2_000;
const RETRY_AFTER: Duration = Duration::from_millis(100);
/// After so long without a leader an entry is given up, and its runs fail at their deadline.
const PATIENCE: Duration = Duration::from_secs(15 * 60);

type Waiting = (Option<ProxyNote>, Option<oneshot::Sender<()>>);

/// A tenant has a queue exactly while a task is sending for it.
#[derive(Clone)]
pub(crate) struct NoteQueues {
    core: Arc<Core>,
    queues: Arc<DashMap<Tenant, VecDeque<Waiting>>>,
}

impl NoteQueues {
    pub fn new(core: Arc<Core>) -> Self {
        Self { core, queues: Arc::default() }
    }

    pub fn is_busy(&self, tenant: &Tenant) -> bool {
        self.queues.contains_key(tenant)
    }

    pub fn busy_tenants(&self) -> Vec<Tenant> {
        self.queues.iter().map(|queue| queue.key().clone()).collect()
    }

    /// `logged` is told once this note and all before it are durable.
    pub fn add(&self, tenant: &Tenant, note: Option<ProxyNote>, logged: Option<oneshot::Sender<()>>) {
        match self.queues.entry(tenant.clone()) {
            Entry::Occupied(queue) if queue.get().len() >= limits::PROXY_OUTCOMES => {
                tracing::warn!("too many outcomes of {tenant} wait for the log, so one is dropped");
            }
            Entry::Occupied(mut queue) => queue.get_mut().push_back((note, logged)),
            Entry::Vacant(place) => {
                drop(place.insert([(note, logged)].into()));
                // A run can be dropped with its runtime, as the process ends.
                if let Ok(runtime) = tokio::runtime::Handle::try_current() {
                    runtime.spawn(self.clone().send_all(tenant.clone()));
                }
            }
        }
    }

    pub async fn add_and_wait(&self, tenant: &Tenant, note: Option<ProxyNote>, limit: Duration) -> bool {
        let (logged, is_logged) = oneshot::channel();
        self.add(tenant, note, Some(logged));
        matches!(tokio::time::timeout(limit, is_logged).await, Ok(Ok(())))
    }

    async fn send_all(self, tenant: Tenant) {
        while let Some(batch) = self.next_batch(&tenant) {
            let (notes, waiters): (Vec<_>, Vec<_>) = batch.into_iter().unzip();
            let notes: Vec<_> = notes.into_iter().flatten().collect();
            if notes.is_empty() || self.send(Command::Proxied(tenant.clone(), notes)).await {
                waiters.into_iter().flatten().for_each(|waiter| _ = waiter.send(()));
            }
        }
    }

    fn next_batch(&self, tenant: &Tenant) -> Option<Vec<Waiting>> {
        let Entry::Occupied(mut queue) = self.queues.entry(tenant.clone()) else { return None };
        match queue.get().len().min(NOTES_PER_ENTRY) {
            0 => Some(queue.remove()).and(None),
            count => Some(queue.get_mut().drain(..count).collect()),
        }
    }

    /// It needs no gate, since a version behind the proxy, or a rollout with asides, already needs this format.
    async fn send(&self, command: Command) -> bool {
        let Ok(request) = command.encode(&[RequestClass::Work.byte()]) else { return false };
        let began = Instant::now();
        while let Err(error) = self.core.send(request.clone(), RequestClass::Work, true).await {
            if began.elapsed() > PATIENCE {
                tracing::warn!("outcomes of proxied runs were not logged: {error}");
                return false;
            }
            tokio::time::sleep(RETRY_AFTER).await;
        }
        true
    }
}
