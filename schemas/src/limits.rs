//! Every limit that a caller can meet. `docs/limits.md` lists them.

#[doc(hidden)]
pub use self::internal::*;

/// Bytes in a request body.
pub const BODY_BYTES: usize = 4 << 20;
/// Levels of arrays and objects in a JSON document.
pub const JSON_DEPTH: usize = 64;
/// Pins or outcomes in one request.
pub const BATCH_ITEMS: usize = 10_000;
/// Bytes in a run key, routing key or idempotency key.
pub const KEY_BYTES: usize = 256;
/// Bytes in an agent's answer.
pub const AGENT_ANSWER_BYTES: usize = 4 << 20;
/// Characters in the reason for a change.
pub const REASON_CHARS: usize = 512;
/// Bytes in an endpoint's URL.
pub const URL_BYTES: usize = 2048;
/// Versions of one agent.
pub const VERSIONS_PER_AGENT: usize = 5_000;
/// Channels of one agent.
pub const CHANNELS_PER_AGENT: usize = 100;
/// How long one call to an agent may take when its endpoint does not say.
pub const AGENT_TIMEOUT_MS_DEFAULT: u64 = 60_000;
/// The most that an endpoint may ask for.
pub const AGENT_TIMEOUT_MS_MAX: u64 = 3_600_000;
/// How long an `Idempotency-Key` is remembered.
pub const IDEMPOTENCY_MS: u64 = 24 * 3_600_000;
/// Nodes in a workflow.
pub const WORKFLOW_NODES: usize = 1_000;
/// Edges in a workflow.
pub const WORKFLOW_EDGES: usize = 5_000;
/// Bytes in an expression or a regular expression.
pub const EXPRESSION_BYTES: usize = 1_024;
/// Retries of one node.
pub const NODE_RETRIES: u32 = 20;
/// Retries of an agent node when the workflow does not say.
pub const AGENT_RETRIES_DEFAULT: u32 = 2;
/// Node executions in one run.
pub const NODE_EXECUTIONS: u32 = 10_000;
/// Turns of a supervisor when neither the workflow nor the run says.
pub const LOOP_ITERATIONS_DEFAULT: u32 = 100;
/// Workers in one decision of a supervisor.
pub const WORKERS_PER_DECISION: usize = 100;
/// Votes on one approval.
pub const VOTES: usize = 100;
/// Levels of child runs.
pub const RUN_DEPTH: u32 = 16;
/// Child runs, at any depth, of one run.
pub const RUN_DESCENDANTS: u32 = 10_000;
/// Bytes that the conditions and expressions of one run may compare.
pub const RUN_COMPARED_BYTES: usize = 256 << 20;
/// Bytes in the log of a run that is to be forked.
pub const FORK_BYTES: usize = 128 << 20;
/// Bytes of data that the nodes of one run may take in and give out.
pub const RUN_DATA_BYTES: usize = 32 << 20;
/// Events in one run, past which it takes no more pauses.
pub const RUN_EVENTS: u32 = 100_000;
/// The longest delay or timeout: ten years.
pub const WAIT_MS: u64 = 3_650 * 24 * 3_600_000;
/// Tags on a run, and the characters in each.
pub const TAGS: (usize, usize) = (100, 256);
/// Runs in one page of a list.
pub const PAGE_RUNS: usize = 200;
/// Runs in one bulk cancel.
pub const BULK_RUNS: usize = 100;
/// Webhooks of one tenant.
pub const WEBHOOKS: usize = 100;
/// How long a delivery may wait for its turn before it becomes a dead letter.
pub const DELIVERY_AGE_MS: u64 = 24 * 3_600_000;
/// How long dead letters are kept.
pub const DEAD_LETTER_DAYS: u64 = 7;
/// Calls from host to host in one chain, which ends a loop between hosts.
pub const HOPS: u32 = 8;
/// Remotes of one tenant, and also its credentials.
pub const REMOTES: usize = 1_000;
/// Bytes in a credential.
pub const CREDENTIAL_BYTES: usize = 8_192;
/// Routing keys that one rollout remembers. At this many, it is frozen.
pub const ROLLOUT_KEYS: u64 = 20_000_000;
/// A version's `config`, as JSON.
pub const CONFIG_BYTES: usize = 256 << 10;
/// How long a pin may stay open by its own deadline and its heartbeats.
pub const PIN_LIFE_MS: u64 = 30 * 24 * 3_600_000;
/// Metrics of one run, and of one rollout's plan.
pub const METRICS: usize = 16;
/// The largest value of a metric.
pub const METRIC_VALUE: f64 = 1e15;
/// Characters that are kept of an error's code, and of the message of one that a fleet reports.
pub const ERROR_CHARS: (usize, usize) = (64, 512);
/// Characters that are kept of an agent's own error message, where the policy allows any.
pub const KEPT_ERROR_CHARS: usize = 200;
/// Steps of a rollout.
pub const ROLLOUT_STEPS: usize = 120;
/// Runs that are looked at in each third of a watch's sustain time: the first ones.
pub const WATCHED_RUNS_PER_WINDOW: usize = 500;
/// Tasks in an eval suite.
pub const EVAL_TASKS: usize = 500;
/// Routing keys in an agent's cohorts, principals that it is shared with, and delegates or grants of a version.
pub const POLICY_NAMES: usize = 1_000;
/// Pieces of evidence for one version, past which no more is taken from outside.
pub const EVIDENCE: u64 = 500;
/// How long an override may last.
pub const OVERRIDE_MS: u64 = 30 * 24 * 3_600_000;
/// Audit entries that one request verifies.
pub const VERIFIED_ENTRIES: u64 = 1_000_000;
/// Bytes in a bundle, or in all that one `pinion apply` sends.
pub const BUNDLE_BYTES: usize = 64 << 20;
/// Items in a bundle.
pub const BUNDLE_ITEMS: usize = 100_000;
/// Values of any kind in a bundle, which bounds the memory that reading it takes.
pub const BUNDLE_VALUES: usize = 4_000_000;
/// Bytes in a prompt template, and in a prompt made from one.
pub const PROMPT_BYTES: (usize, usize) = (64 << 10, 1 << 20);

/// What a node admits at once, and other limits that are no part of the client's interface.
mod internal {
    use std::time::Duration;

    use super::*;

    /// Something that a node has only so much of, and that its tenants share. A tenant that is alone may hold `alone`.
    /// The more the others hold, the less it may, so that some of `total` is always left for one that holds little.
    #[derive(Debug, Clone, Copy)]
    pub struct Shared {
        /// Names it in refusals and metrics.
        pub name: &'static str,
        /// Completes "this tenant has too many…".
        pub what: &'static str,
        pub alone: usize,
        pub total: usize,
        /// It stands for memory, and less of it is given out while the node has little.
        pub tightens: bool,
    }

    const fn shared(name: &'static str, what: &'static str, alone: usize, total: usize) -> Shared {
        Shared { name, what, alone, total, tightens: false }
    }

    const fn tightening(name: &'static str, what: &'static str, alone: usize, total: usize) -> Shared {
        Shared { tightens: true, ..shared(name, what, alone, total) }
    }

    const MIB: usize = 1 << 20;

    /// Open client connections, if the limit on open files allows as many. At this many, the idle ones are closed.
    pub const CONNECTIONS: usize = 16_384;
    /// Requests under way, streams included. The rest of the connections are left for rollbacks and health checks.
    pub const REQUESTS: Shared = tightening("requests", "open requests and streams", 14_000, 15_500);
    /// Transitions whose bodies are still arriving. They take no place among the others.
    pub const ARRIVING: Shared = shared("arriving", "transitions being sent", 400, 600);
    /// Bytes in a request's line and headers.
    pub const HEADER_BYTES: usize = 64 << 10;
    /// The time allowed for the TLS handshake, and again for the first request's headers.
    pub const FIRST_REQUEST_TIME: Duration = Duration::from_secs(10);
    /// The time allowed for a later request's headers, idle time included. Common load balancers keep a connection for 60 s.
    pub const IDLE_TIME_DEFAULT: Duration = Duration::from_secs(75);
    /// The time allowed for a write to a client that is not reading.
    pub const STALL_TIME: Duration = Duration::from_secs(30);
    /// The longest `Retry-After` that a run with no time limit of its own waits for.
    pub const RETRY_AFTER_MS: u64 = 300_000;
    /// The time allowed for sending a request's body.
    pub const BODY_TIME: Duration = Duration::from_secs(20);
    /// JSON of up to this many bytes is handled on the async threads, and counts against no share of memory, since the
    /// number of requests and calls already bounds it. So a rollback is never refused for lack of memory.
    pub const SMALL_BYTES: usize = 8 << 10;
    /// Bytes of request bodies in memory.
    pub const BODIES: Shared = tightening("bodies", "large requests under way", 32 * MIB, 48 * MIB);
    /// The same for bundles, so that an import cannot use up the memory that pins need.
    pub const BUNDLES: Shared = shared("bundles", "imports and files under way", BUNDLE_BYTES, 96 * MIB);
    /// Bytes in the body of a request to the proxy, which may carry images.
    pub const PROXY_BODY_BYTES: usize = 32 * MIB;
    /// Bytes of those bodies in memory, and the time allowed for sending one.
    pub const PROXY_BODIES: Shared = tightening("proxy-bodies", "large requests at the proxy", 128 * MIB, 192 * MIB);
    pub const PROXY_BODY_TIME: Duration = Duration::from_secs(120);
    /// Keys in an object, or messages in a list, of a body that the proxy changes.
    pub const PROXY_REWRITTEN_ITEMS: usize = 50_000;
    /// How long an agent behind the proxy may be silent, when its endpoint does not say.
    pub const PROXY_SILENCE_MS_DEFAULT: u64 = 600_000;
    /// Outcomes of one tenant's proxied runs that may wait on a node for the log.
    pub const PROXY_OUTCOMES: usize = 100_000;
    /// Ids that one answer may add to a session, and the bytes in each.
    pub const IDS_PER_ANSWER: (usize, usize) = (16, 2_048);
    /// How long a session lasts without a run, when no policy says.
    pub const SESSION_IDLE_MS_DEFAULT: u64 = 24 * 3_600_000;
    /// Bytes that JSON may take once it is parsed. What a run carries is not parsed, and has no such limit.
    pub const PARSED_BYTES: usize = 96 * MIB;
    /// The same for all requests together.
    pub const PARSED: Shared = tightening("parsed", "large documents being read", PARSED_BYTES, 128 * MIB);
    /// Bytes of answers and events that clients have yet to read.
    pub const UNREAD: Shared = tightening("unread", "large answers that its clients have not read", 64 * MIB, 96 * MIB);
    /// Bytes that calls and webhooks under way are sending.
    pub const SENDING: Shared = tightening("sending", "large calls under way", 96 * MIB, 128 * MIB);
    /// Bytes of agents' answers that are arriving or waiting for the log. An answer that finds no more room here waits
    /// until all that it may still need is free in the second.
    pub const ANSWERS: Shared = tightening("answers", "large answers arriving from agents", 24 * MIB, 40 * MIB);
    pub const LATE_ANSWERS: Shared = Shared { name: "late-answers", ..ANSWERS };
    /// Bytes that shadow copies and graders' calls hold. Each counts as `ASIDE_BYTES` at least, and none waits for room.
    pub const ASIDES: Shared = tightening("asides", "shadow copies and gradings under way", 48 * MIB, 64 * MIB);
    pub const ASIDE_BYTES: usize = 32 << 10;
    /// How long a request waits for its run to end. It is longer than all the default attempts of the slowest agent.
    pub const RUN_WAIT_TIME: Duration =
        Duration::from_millis((AGENT_RETRIES_DEFAULT as u64 + 2) * AGENT_TIMEOUT_MS_MAX);
    /// Pins admitted and not yet answered.
    pub const PINS: Shared = tightening("pins", "pins waiting", 30_000, 45_000);
    /// Bytes of each class of change that may wait for the log.
    pub const WITHDRAWALS: Shared = shared("withdrawals", "rollbacks and pauses waiting", MIB, 2 * MIB);
    pub const TRANSITIONS: Shared = shared("transitions", "transitions waiting", 16 * MIB, 24 * MIB);
    pub const CHANGES: Shared = shared("changes", "changes waiting", 16 * MIB, 24 * MIB);
    pub const STARTS: Shared = shared("starts", "new runs waiting for the log", 8 * MIB, 14 * MIB);
    pub const OUTCOMES: Shared = shared("outcomes", "outcomes waiting", 8 * MIB, 14 * MIB);
    /// Bytes of large changes on their way into the store. They are let in slowly while it is behind with merging.
    pub const WRITES: Shared = shared("writes", "large changes waiting for the store", 4 * MIB, 8 * MIB);
    /// Threads that read a few rows, that read many, that compile or check schemas, and that evaluate costly conditions.
    pub const READS: Shared = shared("reads", "reads under way", 3, 6);
    pub const SCANS: Shared = shared("scans", "large reads under way", 4, 8);
    pub const CHECKS: Shared = tightening("checks", "documents being checked", 2, 4);
    pub const CONDITIONS: Shared = shared("conditions", "conditions being evaluated", 1, 3);
    /// How long a request waits for such a thread before it is refused.
    pub const TURN_WAIT_TIME: Duration = Duration::from_secs(5);
    /// Changes that may wait for one agent.
    pub const CHANGES_PER_AGENT: usize = 64;
    /// Runs that make calls at once. More wait their turn, unless their agent has no call under way.
    pub const CALLING_RUNS: Shared = tightening("calling-runs", "runs making calls", 10_000, 12_500);
    /// Runs that may wait in memory for that turn. Past this, new runs of the same agents are refused.
    pub const QUEUED_RUNS: Shared = shared("queued-runs", "runs waiting for their agents", 200_000, 300_000);
    /// Calls under way to one agent, so that a slow one cannot take every connection.
    pub const CALLS_PER_AGENT: usize = 1_024;
    /// The work that runs may do in one log entry. More waits for their timers, so that other entries get their turn.
    /// Work is counted and never timed, so that replicas agree; a unit is about that of scanning a byte of JSON. This
    /// limit and the next six are part of format 2.
    pub const WORK_PER_ENTRY: usize = 2 * MIB;
    /// The work of one step of a run, after which it starts no more nodes until its next step.
    pub const WORK_PER_STEP: usize = 16 * MIB;
    /// The work of the conditions in one step. Further ones are evaluated by the leader, outside the log.
    pub const CONDITION_WORK_PER_STEP: usize = MIB;
    /// The work of finding one node's inputs, past which the node fails.
    pub const WORK_PER_NODE: usize = 128 * MIB;
    /// The work of one request that names many runs, past which the rest of them are refused for now.
    pub const WORK_PER_BATCH: usize = 64 * MIB;
    /// The work of a tenant's commands that were logged together, past which the rest of them are refused for now.
    pub const WORK_PER_BURST: usize = 96 * MIB;
    /// Conditions of a workflow whose pattern is longer than about 500 characters.
    pub const LARGE_PATTERNS: usize = 100;
    /// Format 1 has these two in place of [`WORK_PER_ENTRY`]: workflow steps, and bytes that runs write.
    pub const STEPS_PER_ENTRY: u32 = 256;
    pub const BYTES_PER_ENTRY: usize = 16 * MIB;
    /// Bytes that all the patterns of a JSON Schema may compile to.
    pub const SCHEMA_PATTERN_BYTES: usize = 64 * MIB;
    /// Levels in a run's data. Nodes wrap what they pass on, so it may nest somewhat deeper than a request.
    pub const RUN_DATA_DEPTH: usize = JSON_DEPTH + 16;
    /// Levels in a JSON Schema, with each `$ref` written out.
    pub const SCHEMA_DEPTH: usize = 128;
    /// Values in it, likewise.
    pub const SCHEMA_VALUES: usize = 500_000;
    /// Levels in an expression.
    pub const EXPRESSION_DEPTH: usize = 32;
    /// The longest that a stream may be asked to gather events.
    pub const STREAM_BUFFER_MS: u64 = 5_000;
    /// How long an OIDC token may live, unless a setting says. Entra ID's longest live 28 hours.
    pub const OIDC_TOKEN_TIME_DEFAULT: Duration = Duration::from_secs(28 * 3_600);
    /// Members of a cluster.
    pub const CLUSTER_MEMBERS: usize = 15;
    /// Commands of one tenant and class that may wait on the leader to be appended to the log.
    pub const WAITING_COMMANDS: usize = 32_768;
    /// Reads that may wait for the leader to confirm that they are current.
    pub const WAITING_READS: usize = 16_384;
}
