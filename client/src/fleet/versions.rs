//! What a fleet knows of versions: each one's config, and which to run on while Pinion is down.

use std::{
    collections::{HashMap, HashSet},
    hash::Hash,
    sync::{
        Arc, Weak,
        atomic::{AtomicBool, Ordering::Relaxed},
    },
    time::Duration,
};

use parking_lot::Mutex;
use serde_json::{Map, Value};
use tokio::sync::OnceCell;

use super::is_transient;
use crate::{
    Client, Error,
    schemas::{AgentId, Channel, Reference, Selector, Version, agent::AgentStatus, deployment::State},
};

/// Of configs, and of references that are followed.
const MOST_KEPT: usize = 1_000;
const TICK: Duration = Duration::from_millis(500);
/// While Pinion is up, statuses are read again after so many ticks.
const TICKS_PER_READ: u32 = 10;

pub(super) type Config = Arc<Map<String, Value>>;

#[derive(Default)]
struct Followed {
    standby: Mutex<Option<(Version, Config)>>,
    /// The versions that pins have given. A new one means that the status has changed.
    seen: Mutex<HashSet<Version>>,
    reading: tokio::sync::Mutex<()>,
}

type Kept<K, V> = Mutex<HashMap<K, Arc<V>>>;

fn kept<K: Clone + Eq + Hash, V: Default>(all: &Kept<K, V>, key: &K) -> Arc<V> {
    let mut all = all.lock();
    if let Some(found) = all.get(key) {
        return Arc::clone(found);
    }
    if let Some(any) = all.keys().next().filter(|_| all.len() >= MOST_KEPT).cloned() {
        all.remove(&any);
    }
    Arc::clone(all.entry(key.clone()).or_default())
}

pub(super) struct Versions {
    client: Client,
    configs: Kept<(AgentId, Version), OnceCell<Config>>,
    followed: Kept<Reference, Followed>,
    is_down: AtomicBool,
}

/// What the reference gives when no canary is drawn, if that is active.
fn primary_of(status: &AgentStatus, selector: &Selector) -> Option<Version> {
    let version = match (selector, selector.channel()) {
        (Selector::Exact(version), _) => version,
        (_, Some(channel)) if channel == Channel::LATEST => status.latest.as_ref()?,
        (_, channel) => status.channels.get(&channel?)?.primary.as_ref()?,
    };
    (status.record(version)?.state == State::Active).then(|| version.clone())
}

impl Versions {
    pub fn new(client: Client, follows: bool) -> Arc<Self> {
        let (configs, followed, is_down) = Default::default();
        let versions = Arc::new(Self { client, configs, followed, is_down });
        if follows {
            tokio::spawn(keep_reading(Arc::downgrade(&versions)));
        }
        versions
    }

    pub async fn config(&self, agent: &AgentId, version: &Version) -> Result<Config, Error> {
        let cell = kept(&self.configs, &(agent.clone(), version.clone()));
        let fetch = || async { Ok(Arc::new(self.client.version(agent, version).await?.config.unwrap_or_default())) };
        // Those who wait for a fetch that fails would each try in turn.
        match tokio::time::timeout(self.client.transport.longest_wait(), cell.get_or_try_init(fetch)).await {
            Ok(config) => config.cloned(),
            Err(_) => {
                Err(Error::Unreachable { url: "any node".to_owned(), cause: "no config came in time".to_owned() })
            }
        }
    }

    /// Keeps the reference's primary known from now on.
    pub async fn follow(&self, reference: &Reference, pinned: &Version) {
        let followed = kept(&self.followed, reference);
        if !followed.seen.lock().contains(pinned) {
            let _turn = followed.reading.lock().await;
            if !followed.seen.lock().contains(pinned) {
                self.read(reference, &followed).await;
                followed.seen.lock().insert(pinned.clone());
            }
        }
    }

    async fn read(&self, reference: &Reference, followed: &Followed) {
        let read = async {
            let Some(primary) = primary_of(&self.client.agent(&reference.agent).await?, &reference.selector) else {
                return Ok(None);
            };
            // If its config cannot be read, the earlier primary must not stand in.
            followed.standby.lock().take_if(|(earlier, _)| *earlier != primary);
            self.config(&reference.agent, &primary).await.map(|config| Some((primary, config)))
        };
        match read.await {
            Err(error) if is_transient(&error) => {}
            standby => {
                *followed.standby.lock() = standby.unwrap_or_default();
                self.is_down.store(false, Relaxed);
            }
        }
    }

    pub fn standby(&self, reference: &Reference) -> Option<(Version, Config)> {
        self.followed.lock().get(reference)?.standby.lock().clone()
    }

    pub fn is_down(&self) -> bool {
        self.is_down.load(Relaxed)
    }

    pub fn went_down(&self, error: &Error) {
        if !self.is_down.swap(true, Relaxed) {
            tracing::warn!("Pinion is down, so runs go to the last known primary, unpinned: {error}");
        }
    }
}

async fn keep_reading(versions: Weak<Versions>) {
    for tick in (1..=TICKS_PER_READ).cycle() {
        tokio::time::sleep(TICK).await;
        let Some(versions) = versions.upgrade() else { return };
        if tick == TICKS_PER_READ || versions.is_down() {
            let all = versions.followed.lock().clone();
            for (reference, followed) in all {
                versions.read(&reference, &followed).await;
            }
        }
    }
}
