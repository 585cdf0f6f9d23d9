//! What the actors and the leader's duties share, and how they reach the log.

use std::{
    io,
    mem::discriminant,
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use pinion_raft::{Committed, Group, Priority, Unavailable};
use pinion_schemas::{Error, Tenant, key::Caller};
use pinion_state::{
    context::View,
    machine::{Applied, Command},
    replica::Replica,
    rows::Lifetimes,
};
use tokio::sync::SetOnce;

use crate::{
    admission::{Admission, RequestClass, internal, lane, unavailable},
    blocking::{off_the_workers, off_the_workers_if_large},
    clock::LoggedClock,
    disk::DiskGuard,
    listeners::Listeners,
    metrics::Instruments,
    outbound::{Outbound, RetryPolicy},
    secret::ClusterSecret,
    shares::{Held, Holder},
    supervision::Supervision,
};

const LARGE_WRITE_BYTES: usize = 64 << 10;
/// The longest that a large change waits for the store, so that no tenant is kept out by another's rows.
const PACE: Duration = Duration::from_secs(2);
const LOOK_EVERY: Duration = Duration::from_millis(20);

/// What the actors and the leader's duties share.
pub(crate) struct Core {
    pub replica: Arc<Replica>,
    pub listeners: Arc<Listeners>,
    pub group: Group,
    pub outbound: Box<dyn Outbound>,
    pub secret: ClusterSecret,
    pub webhook_retries: RetryPolicy,
    pub disk: DiskGuard,
    pub admission: Admission,
    pub instruments: Instruments,
    pub supervision: Supervision,
    /// This node's own settings. The cluster's are in its state.
    pub lifetimes: Lifetimes,
    pub holds_format: bool,
    pub caught_up: AtomicBool,
    /// Why this node cannot go on.
    pub fatal: SetOnce<String>,
}

impl Core {
    pub fn clock(&self) -> &LoggedClock {
        &self.listeners.clock
    }

    pub fn view<'a>(&'a self, caller: &'a Caller) -> io::Result<View<'a>> {
        View::new(&self.replica, caller, self.clock().now())
    }

    /// Whether this node has been able to serve since it started.
    pub fn has_caught_up(&self) -> bool {
        self.caught_up.load(Ordering::Acquire)
    }

    /// Stops the node, with the first cause that is given.
    pub fn stop(&self, cause: String) {
        let _ = self.fatal.set(cause);
    }

    /// Admits a command that has passed the format's gate, and sends it to the leader. Returns the result of applying
    /// it, and the log position that this node must reach to see its changes. `repeatable` says that sending it twice
    /// does no harm.
    pub async fn submit(
        &self,
        class: RequestClass,
        command: &Command,
        repeatable: bool,
    ) -> Result<(Applied, u64), Error> {
        let encode = || command.encode(&[class.byte()]).map_err(internal);
        let request = if class == RequestClass::Admin { off_the_workers(encode) } else { encode() }?;
        let _admitted = self.admission.admit(class, command.tenant(), request.len())?;
        // Outcomes make no large rows.
        let _paced = match large_write(command, request.len()).filter(|_| class != RequestClass::Work) {
            Some(holder) => Some(self.paced(self.admission.writes.take_soon(holder, request.len()).await?).await),
            None => None,
        };
        self.send(request, class, repeatable).await
    }

    /// Gives the store time to catch up. Large rows fill its tables faster than they are merged, and once there are too
    /// many it stops every write.
    async fn paced(&self, place: Held) -> Held {
        let patience = Instant::now() + PACE;
        while Instant::now() < patience && off_the_workers(|| self.replica.store.db().is_behind()) {
            tokio::time::sleep(LOOK_EVERY).await;
        }
        place
    }

    pub async fn send(&self, request: Vec<u8>, class: RequestClass, repeatable: bool) -> Result<(Applied, u64), Error> {
        let priority = if matches!(class, RequestClass::Withdrawal | RequestClass::Control) {
            Priority::Control
        } else {
            Priority::Bulk
        };
        let Committed { applied, reply } =
            self.group.submit(request.into(), priority, repeatable).await.map_err(unavailable)?;
        Ok((off_the_workers_if_large(reply.len(), || Applied::decode(&reply)).map_err(internal)?, applied))
    }

    /// Whether this node has been elected and has taken up its duties.
    pub fn is_leading(&self) -> bool {
        self.listeners.leader.read().is_some()
    }

    /// Whether the leader may start runs of its own, such as scheduled ones: it has disk space and is not overloaded.
    pub fn takes_new_runs(&self, tenant: &Tenant) -> bool {
        self.disk.check().is_ok()
            && self.listeners.leader.read().as_ref().is_some_and(|leader| leader.overflowed(tenant).is_empty())
    }

    /// Proposes one of the leader's own commands. It is never forwarded, so it fails if this node no longer leads. It
    /// also fails if apply refuses it for now.
    pub async fn propose(&self, command: &Command) -> Result<(), Unavailable> {
        if command.format() > self.replica.meta().format() {
            return Err(Unavailable::Failed(format!("the cluster does not have format {} yet", command.format())));
        }
        let encode = || command.encode(&[]).map_err(|error| Unavailable::Failed(error.to_string()));
        let (mut encoded, mut _paced) = (encode()?, None);
        if let Some(holder) = large_write(command, encoded.len()) {
            // Many may wait here, so none keeps a second copy of itself meanwhile.
            let bytes = std::mem::take(&mut encoded).len();
            _paced = Some(self.paced(self.admission.writes.take(holder, bytes).await).await);
            encoded = off_the_workers(encode)?;
        }
        let encoded = encoded.into();
        match command {
            Command::Judged(finding) if finding.verdict.is_some() => self.group.propose(encoded).await.map(drop),
            _ => {
                let committed = self.group.propose_in(lane(command.tenant(), discriminant(command)), encoded).await?;
                match Applied::decode(&committed.reply).map(|applied| applied.result) {
                    Ok(Err(refusal)) if refusal.is_transient() => Err(Unavailable::Failed(refusal.message)),
                    _ => Ok(()),
                }
            }
        }
    }
}

/// Whom a command counts against among the `writes`, if it is large.
fn large_write(command: &Command, bytes: usize) -> Option<Holder> {
    command.tenant().filter(|_| bytes > LARGE_WRITE_BYTES).map(|tenant| Holder::member(tenant, discriminant(command)))
}
