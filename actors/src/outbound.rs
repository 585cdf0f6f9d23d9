//! How effects leave the process. The gateway implements this.

use std::{
    sync::{
        Arc,
        atomic::{AtomicBool, Ordering},
    },
    time::{Duration, Instant},
};

use futures_util::future::BoxFuture;
use parking_lot::Mutex;
use pinion_schemas::{
    AgentKey, Channel, CredentialRef, RunId, Tenant, Timestamp, Version,
    agent::VersionSpec,
    federation::Negotiation,
    json::Json,
    limits,
    run::{Event, ExplainedPin},
    trace::TraceContext,
    workflow::Service,
};
use pinion_state::run::{CallFailure, Provenance, RunEvent, Task};
use pinion_state::webhook::Subscription;
use serde_json::{Map, Value};

use crate::secret::ClusterSecret;
use crate::shares::{Held, Holder, Shares};

pub trait Outbound: Send + Sync + 'static {
    /// Makes one attempt at a call. If the call already has a task at the peer, follows that task until it changes
    /// instead.
    fn call(&self, call: AgentCall) -> BoxFuture<'_, Report>;

    /// Asks a peer to cancel a task, with a bounded number of attempts.
    fn cancel(&self, to: Destination, task: Task, trace: Option<TraceContext>) -> BoxFuture<'_, ()>;

    /// Makes one attempt. A failure carries the receiver's status, if it gave one.
    fn post_webhook(&self, call: WebhookCall) -> BoxFuture<'_, Result<(), Option<u16>>>;

    /// Whether an endpoint is there, takes its credential, and names no other version. A failure says why not.
    fn probe(&self, to: Destination, version: Version) -> BoxFuture<'_, Result<(), String>>;

    /// Whether an input for this version names state that the agent holds, which another version would not have.
    fn names_state(&self, version: &VersionSpec, input: &Json) -> bool;

    /// What a grader is to see of a call to this version. It may block.
    fn transcript(&self, version: &VersionSpec, input: Json, output: Json) -> Transcript;

    fn exports_spans(&self) -> bool;

    /// Queues a run's spans for export, without blocking.
    fn export_run(&self, run: EndedRun);
}

/// A call as a grader sees it. It holds nothing that Pinion knows to tell of the version.
pub struct Transcript {
    pub input: Json,
    pub output: Json,
}

#[derive(Clone, Copy, PartialEq)]
pub enum CallRole {
    Run,
    /// A copy of a run's call, whose answer nobody is given.
    Shadow,
    Grader,
}

pub struct WebhookCall {
    pub tenant: Tenant,
    pub webhook: RunId,
    pub url: String,
    pub secret: String,
    pub major: u8,
    pub is_for_slack: bool,
    pub event: RunEvent,
    /// For Slack: the agent that the event is about, perhaps with `@version`.
    pub agent: Option<String>,
    /// The share of memory that a large event takes until it is sent.
    pub sending: Option<Held>,
}

impl WebhookCall {
    /// `None` if the webhook's secret cannot be decrypted.
    pub(crate) fn new(
        secret: &ClusterSecret,
        tenant: &Tenant,
        subscription: &Subscription,
        event: RunEvent,
    ) -> Option<Self> {
        let webhook = &subscription.webhook;
        Some(Self {
            tenant: tenant.clone(),
            webhook: subscription.id,
            url: webhook.url.clone(),
            secret: secret.open(tenant, &webhook.secret)?,
            major: webhook.major,
            is_for_slack: webhook.is_for_slack,
            event,
            agent: None,
            sending: None,
        })
    }
}

pub struct Destination {
    pub url: String,
    /// Absent for an agent on plain HTTP.
    pub service: Option<Service>,
    pub timeout_ms: u64,
    pub credential: Option<Credential>,
    pub room: AnswerRoom,
}

/// The memory that one call's answer takes, from its first bytes until it is in the log. Clones are the same one.
///
/// An answer grows in one share while that has room. After that it waits in a second for all that it may still need. Those
/// in the second never wait again, so half-read answers cannot keep each other from ending.
#[derive(Clone)]
pub struct AnswerRoom(Arc<Room>);

struct Room {
    shares: [Shares; 2],
    holder: Holder,
    held: Mutex<[Option<Held>; 2]>,
    /// It keeps what it has, whatever is read; see [`AnswerRoom::reserve`].
    is_reserved: AtomicBool,
    /// How long it has waited, and since when it is waiting now.
    waits: Mutex<(Duration, Option<Instant>)>,
}

impl AnswerRoom {
    pub fn new(shares: &[Shares; 2], holder: Holder) -> Self {
        Self(Arc::new(Room {
            shares: shares.clone(),
            holder,
            held: Mutex::default(),
            is_reserved: AtomicBool::new(false),
            waits: Mutex::default(),
        }))
    }

    /// Waits until the answer may have `bytes` in memory. It will never have more than `most`.
    pub async fn grow(&self, bytes: usize, most: usize) {
        let Room { shares: [first, _], holder, held, .. } = &*self.0;
        let so_far = match &mut *held.lock() {
            _ if bytes <= limits::SMALL_BYTES => return,
            [_, Some(_)] => return,
            [growing, None] => {
                let growing = growing.get_or_insert_with(|| first.force(*holder, 0));
                if growing.try_grow(bytes).is_ok() {
                    return;
                }
                growing.amount()
            }
        };
        self.wait_for(most.saturating_sub(so_far)).await;
    }

    /// Waits for room for several answers that must be held at once. Drop any earlier one first.
    pub async fn reserve(&self, bytes: usize) {
        self.shrink(0);
        self.wait_for(bytes).await;
        self.0.is_reserved.store(true, Ordering::Relaxed);
    }

    async fn wait_for(&self, bytes: usize) {
        self.0.waits.lock().1 = Some(Instant::now());
        let held = self.0.shares[1].take(self.0.holder, bytes).await;
        self.0.held.lock()[1] = Some(held);
        let waited = self.waited();
        *self.0.waits.lock() = (waited, None);
    }

    /// This time is not the agent's, so it does not count towards the call's timeout.
    pub fn waited(&self) -> Duration {
        let (before, since) = *self.0.waits.lock();
        before + since.map_or(Duration::ZERO, |since| since.elapsed())
    }

    /// Keeps only `bytes`, once the answer is whole. With none, the room can be used for another.
    pub fn shrink(&self, mut bytes: usize) {
        if self.0.is_reserved.load(Ordering::Relaxed) {
            return;
        }
        for held in &mut *self.0.held.lock() {
            held.iter_mut().for_each(|held| held.shrink(bytes));
            bytes -= held.as_ref().map_or(0, Held::amount);
            held.take_if(|held| held.amount() == 0);
        }
    }
}

pub struct Credential {
    pub name: CredentialRef,
    pub value: String,
    pub url_prefix: String,
    pub header: Option<String>,
}

pub struct AgentCall {
    pub tenant: Tenant,
    pub run_id: RunId,
    pub role: CallRole,
    /// The same on every attempt, on every node.
    pub invocation_id: String,
    /// The event that the callee is to name as its cause.
    pub event_id: String,
    pub hops: u32,
    pub to: Destination,
    /// Absent when a workflow node calls a remote directly.
    pub agent: Option<CalledAgent>,
    pub input: Json,
    /// The share of memory that a large input and manifest take. Drop it with them.
    pub sending: Option<Held>,
    /// The trace to pass on, with the workflow node's span as the parent.
    pub trace: Option<TraceContext>,
    /// When this attempt began, perhaps under an earlier leader.
    pub since: u64,
    /// An earlier leader may have sent this attempt already.
    pub is_repeat: bool,
    /// An earlier attempt had the same `invocation_id`.
    pub is_retry: bool,
    pub task: Option<Task>,
    /// A person's answer to what the task asked, and an id for the message that carries it.
    pub reply: Option<(String, Json)>,
}

pub struct CalledAgent {
    pub key: AgentKey,
    /// Without its schemas, and with its manifest only if that is sent.
    pub published: VersionSpec,
    /// Present if the answer must be checked against it.
    pub output_schema: Option<Arc<Map<String, Value>>>,
    pub channel: Option<Channel>,
    /// What the agent is sent beside its input: `memoryKey`, and any `delegates` and `fixtures`.
    pub context: Map<String, Value>,
    /// The policy lets a failure keep the start of the agent's message.
    pub keeps_error_text: bool,
}

pub enum Report {
    Ended(Result<Json, CallFailure>, Provenance),
    Progressed(Task, Option<Negotiation>),
}

/// All that the spans of a run and its nodes are made from.
pub struct EndedRun {
    pub tenant: Tenant,
    pub id: RunId,
    pub started_at: Timestamp,
    pub workflow: String,
    pub trace: TraceContext,
    /// Each agent node, and its pin.
    pub pins: Vec<(String, ExplainedPin)>,
    /// Only those that start or end the run or a node, without users' data.
    pub events: Vec<Event>,
    /// If the run branched from another, the sequence number of the first event that it did not inherit.
    pub own_from: u32,
}

/// The wait doubles after each failed attempt.
#[derive(Debug, Clone, Copy)]
pub struct RetryPolicy {
    pub max_attempts: u32,
    pub first_delay_ms: u64,
}
