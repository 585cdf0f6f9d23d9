//! For workers that execute runs themselves: a version and its config for each run, also through an outage.

mod outbox;
mod pulse;
mod run;
mod versions;

use std::{
    sync::{Arc, atomic::AtomicBool},
    time::Duration,
};

pub use self::run::Run;
use self::{outbox::Outbox, pulse::Pulse, versions::Versions};
use crate::{
    Client, Error,
    schemas::{
        Code,
        pin::{Heartbeat, OutcomeSpec, PinSpec},
    },
};

/// Between rounds of retries, each of which has used up the client's patience.
const PAUSE: Duration = Duration::from_millis(250);

/// What [`Fleet::run`] does once no node has served it for the client's [patience](crate::Options::patience).
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum OnOutage {
    /// Returns the error. No work is done meanwhile.
    #[default]
    Raise,
    /// Goes on trying for as long as it takes.
    Wait,
    /// Runs on the primary that the agent's status last showed, [unpinned](Run::is_unpinned). That may be a version
    /// which has since been withdrawn, or not the one that the run key or the session already has.
    Primary,
}

/// Pins runs, and reports their outcomes in the background. It is cheap to clone. What it drops, it logs with `tracing`.
///
/// ```no_run
/// use pinion_client::{Client, Fleet, OnOutage, schemas::pin::PinRequest};
///
/// # async fn example() -> Result<(), Box<dyn std::error::Error>> {
/// let fleet = Fleet::new(Client::new(["http://127.0.0.1:7420"], "pk_…")?, OnOutage::Primary);
/// let mut run = fleet.run(PinRequest::new("support".parse()?, "order-1042".parse()?)).await?;
/// println!("version {} with {:?}", run.version(), run.config());
/// run.metric("tokens", 812.0)?;
/// run.complete();
/// fleet.flush().await;
/// # Ok(())
/// # }
/// ```
#[derive(Clone)]
pub struct Fleet {
    client: Client,
    on_outage: OnOutage,
    versions: Arc<Versions>,
    outbox: Outbox,
    pulse: Pulse,
}

fn is_outage(error: &Error) -> bool {
    match error {
        Error::Refused(refusal) => refusal.code == Code::ServiceUnavailable,
        Error::Unreachable { .. } | Error::Unexpected { .. } => true,
        Error::Local(_) => false,
    }
}

fn is_transient(error: &Error) -> bool {
    is_outage(error) || matches!(error, Error::Refused(refusal) if refusal.is_transient())
}

async fn insisting<T, F: Future<Output = Result<T, Error>>>(attempt: impl Fn() -> F) -> Result<T, Error> {
    loop {
        match attempt().await {
            Err(error) if is_transient(&error) => {
                tracing::warn!("waiting for Pinion: {error}");
                let asked = match &error {
                    Error::Refused(refusal) => refusal.details.get("retryAfterMs").and_then(|ms| ms.as_u64()),
                    _ => None,
                };
                tokio::time::sleep(PAUSE.max(Duration::from_millis(asked.unwrap_or(0)))).await;
            }
            result => return result,
        }
    }
}

impl Fleet {
    /// # Panics
    /// Outside a tokio runtime, on which it starts its background tasks.
    pub fn new(client: Client, on_outage: OnOutage) -> Self {
        let versions = Versions::new(client.clone(), on_outage == OnOutage::Primary);
        Self { outbox: Outbox::spawn(client.clone()), client, on_outage, versions, pulse: Pulse::default() }
    }

    /// Gives a run its version. End it with [`Run::complete`] or [`Run::fail`]. If the request has a
    /// `deadline_ms`, heartbeats keep the run open until then.
    pub async fn run(&self, request: impl Into<PinSpec>) -> Result<Run, Error> {
        let request = request.into();
        let unpinned = || {
            let (version, config) = self.versions.standby(&request.agent)?;
            Some(Run::unpinned(request.clone(), version, config, self.outbox.clone()))
        };
        match self.on_outage {
            OnOutage::Raise => self.pinned(&request).await,
            OnOutage::Wait => insisting(|| self.pinned(&request)).await,
            OnOutage::Primary => {
                // Only the first runs of an outage wait for it to be noticed.
                if let Some(run) = self.versions.is_down().then(unpinned).flatten() {
                    return Ok(run);
                }
                match self.pinned(&request).await {
                    Err(error) if is_outage(&error) => {
                        self.versions.went_down(&error);
                        unpinned().ok_or(error)
                    }
                    result => result,
                }
            }
        }
    }

    async fn pinned(&self, request: &PinSpec) -> Result<Run, Error> {
        let (pinned, is_withdrawn) = self.client.pin_or_repeat(request.clone()).await?;
        let config = self.versions.config(&request.agent.agent, &pinned.version).await?;
        if self.on_outage == OnOutage::Primary {
            self.versions.follow(&request.agent, &pinned.version).await;
        }
        let is_withdrawn = Arc::new(AtomicBool::new(is_withdrawn));
        if let Some(deadline_ms) = request.deadline_ms {
            self.pulse.add(&self.client, Heartbeat::new(pinned.run_id, deadline_ms), &is_withdrawn);
        }
        Ok(Run::pinned(pinned, is_withdrawn, config, self.outbox.clone()))
    }

    /// Sends later feedback, or the outcome of a run that was pinned elsewhere, in the background.
    pub fn report(&self, outcome: OutcomeSpec) -> Result<(), Error> {
        outcome.validate()?;
        self.outbox.report(outcome);
        Ok(())
    }

    /// Waits until all that was reported has been sent, for at most the client's patience and one attempt. Returns whether
    /// it has. Call it before the runtime stops.
    pub async fn flush(&self) -> bool {
        tokio::time::timeout(self.client.transport.longest_wait(), self.outbox.flushed()).await.is_ok()
    }
}
