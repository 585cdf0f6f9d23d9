use std::sync::Arc;

use pinion_schemas::RunId;
use tokio::sync::watch;

use super::Node;
use crate::machine::Live;

/// Tells when a run has changed on this node. It holds no events, so a slow reader delays nobody.
pub struct RunWatch {
    live: Arc<Live>,
    run: RunId,
    changes: watch::Receiver<()>,
}

impl Node {
    /// Call this before reading the run, so that no change can fall between the two.
    pub fn watch(&self, run: RunId) -> RunWatch {
        let live = Arc::clone(&self.0.core.live);
        let changes = live.watchers.entry(run).or_default().subscribe();
        RunWatch { live, run, changes }
    }
}

impl RunWatch {
    pub async fn changed(&mut self) {
        let _ = self.changes.changed().await;
    }
}

impl Drop for RunWatch {
    fn drop(&mut self) {
        // Let go first, so that of two watches dropped at once, one sees that none is left.
        self.changes = watch::channel(()).1;
        self.live.watchers.remove_if(&self.run, |_, sender| sender.receiver_count() == 0);
    }
}
