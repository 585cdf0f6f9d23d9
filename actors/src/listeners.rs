//! Who is told when an entry has been applied.

use std::sync::Arc;

use dashmap::DashMap;
use parking_lot::RwLock;
use pinion_schemas::{AgentName, RunId, Tenant};
use pinion_state::context::Effect;
use tokio::sync::{Notify, watch};

use crate::clock::LoggedClock;

/// The leader's duties, as the rest of the node sees them.
pub(crate) trait Leader: Send + Sync {
    /// Called while an entry is being applied, so it must only wake the task that does the work.
    fn carry_out(&self, effect: Effect);

    /// The tenant's agents for which so many runs wait that new ones must be refused.
    fn overflowed(&self, tenant: &Tenant) -> Vec<AgentName>;
}

#[derive(Default)]
pub(crate) struct Listeners {
    /// Notified when the store has changes in memory that are still to be written.
    pub has_backlog: Notify,
    pub clock: LoggedClock,
    /// Present while this node leads. Without it effects are dropped, and the next leader finds their work in the store.
    pub leader: RwLock<Option<Arc<dyn Leader>>>,
    watchers: DashMap<RunId, watch::Sender<()>>,
}

impl Listeners {
    pub fn entry_applied(&self, effects: Vec<Effect>) {
        self.has_backlog.notify_one();
        for effect in effects {
            if let Effect::RunChanged(run) = effect {
                self.watchers.get(&run).into_iter().for_each(|watcher| watcher.send_replace(()));
            } else if let Some(leader) = &*self.leader.read() {
                leader.carry_out(effect);
            }
        }
    }

    /// Wakes every watcher, since installing a snapshot may have changed any run.
    pub fn state_replaced(&self) {
        self.watchers.iter().for_each(|watcher| watcher.send_replace(()));
    }

    pub fn watch(self: &Arc<Self>, run: RunId) -> RunWatch {
        RunWatch { listeners: Arc::clone(self), run, changes: self.watchers.entry(run).or_default().subscribe() }
    }
}

/// Tells when a run has changed on this node. It holds no events, so a slow reader delays nobody.
pub struct RunWatch {
    listeners: Arc<Listeners>,
    run: RunId,
    changes: watch::Receiver<()>,
}

impl RunWatch {
    pub async fn changed(&mut self) {
        let _ = self.changes.changed().await;
    }
}

impl Drop for RunWatch {
    fn drop(&mut self) {
        // Unsubscribe first, so that of two watches dropped at once, one sees that none is left.
        self.changes = watch::channel(()).1;
        self.listeners.watchers.remove_if(&self.run, |_, sender| sender.receiver_count() == 0);
    }
}
