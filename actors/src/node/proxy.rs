//! What the proxy needs of a node beside pins and reads.

use std::{
    sync::Arc,
    time::{Duration, Instant},
};

use parking_lot::Mutex;
use pinion_router::Asides;
use pinion_schemas::{AgentKey, CredentialRef, Error, RunId, Tenant, run::Failure};
use pinion_state::{
    context::View,
    observed::{Amounts, Said},
    proxy::{self, Exchange, ProxyNote},
};
use tokio_util::sync::CancellationToken;

use crate::{
    core::Core,
    notes::NoteQueues,
    outbound::Credential,
    run::{Served, conclude, find_credential, take_room},
    shares::Held,
};

const PROBE_EVERY: Duration = Duration::from_millis(250);
/// Longer than any election, so that a failover unpins nothing.
const CUT_OFF_AFTER: Duration = Duration::from_secs(5);
const BIND_LIMIT: Duration = Duration::from_secs(15);
const FLUSH_LIMIT: Duration = Duration::from_secs(2);

pub struct ProxyLink {
    core: Arc<Core>,
    notes: NoteQueues,
    /// When a leader last confirmed that it leads. It is kept only with `--proxy-without-quorum`.
    confirmed_at: Option<Arc<Mutex<Instant>>>,
}

impl ProxyLink {
    /// With `probe_until`, it watches for the loss of the quorum.
    pub(super) fn new(core: Arc<Core>, probe_until: Option<&CancellationToken>) -> Self {
        let confirmed_at = probe_until.map(|stopping| {
            let confirmed_at = Arc::new(Mutex::new(Instant::now()));
            tokio::spawn(
                stopping.clone().run_until_cancelled_owned(probe(Arc::clone(&core), Arc::clone(&confirmed_at))),
            );
            confirmed_at
        });
        Self { notes: NoteQueues::new(Arc::clone(&core)), core, confirmed_at }
    }

    /// Whether calls are to pass unpinned, since the node may do that and has had no leader for some time.
    pub fn is_cut_off(&self) -> bool {
        self.time_to_cut_off().is_some_and(|left| left.is_zero())
    }

    /// How soon that will be so unless a leader is heard from. `None` if the node never does that.
    pub fn time_to_cut_off(&self) -> Option<Duration> {
        self.confirmed_at.as_ref().map(|at| CUT_OFF_AFTER.saturating_sub(at.lock().elapsed()))
    }

    pub fn route_changes(&self) -> u64 {
        self.core.replica.meta().route_changes
    }

    pub fn digest(&self, text: &str) -> u128 {
        proxy::keyed_digest(&self.core.replica.meta(), text)
    }

    pub fn credential(&self, view: &View, name: &CredentialRef) -> std::io::Result<Result<Credential, Failure>> {
        find_credential(&view.rows, &self.core, view.tenant(), name.clone())
    }

    /// Has a run's outcome logged in the background.
    pub fn report(&self, tenant: &Tenant, run: RunId, exchange: Exchange, amounts: Amounts, said: Option<Box<Said>>) {
        self.notes.add(tenant, Some(ProxyNote::Ended(run, exchange, amounts, said)), None);
    }

    /// Takes room for a run's asides, which hold so many bytes of it. The error says why they are left out.
    pub fn room_for_asides(&self, agent: &AgentKey, bytes: usize) -> Result<Held, String> {
        take_room(&self.core, agent, bytes)
    }

    /// Has the run and its copy graded if they are to be, and logs what came of its asides. An error says why that one
    /// cannot be judged.
    pub async fn conclude(&self, tenant: &Tenant, run: RunId, asides: &Asides, served: [Result<Served, String>; 2]) {
        self.notes.add(tenant, Some(conclude(&self.core, run, asides, served).await), None);
    }

    /// Returns once the note is durable.
    pub async fn bind(&self, tenant: &Tenant, note: ProxyNote) -> Result<(), Error> {
        let late = || Error::unavailable("the session could not be stored in time; try again");
        if self.notes.add_and_wait(tenant, Some(note), BIND_LIMIT).await { Ok(()) } else { Err(late()) }
    }

    /// Waits a little for the outcomes that this node has yet to log, and returns whether there were any.
    pub async fn flush(&self, tenant: &Tenant) -> bool {
        self.notes.is_busy(tenant) && self.notes.add_and_wait(tenant, None, FLUSH_LIMIT).await
    }

    pub(super) async fn flush_all(&self) {
        futures_util::future::join_all(self.notes.busy_tenants().iter().map(|tenant| self.flush(tenant))).await;
    }
}

async fn probe(core: Arc<Core>, confirmed_at: Arc<Mutex<Instant>>) {
    loop {
        if core.group.read_barrier().await.is_ok() {
            *confirmed_at.lock() = Instant::now();
        }
        tokio::time::sleep(PROBE_EVERY).await;
    }
}
