//! A running node: its actors, the leader's duties, and the way from a request to the Raft log.
//!
//! What a command does is decided in `pinion-state`. This crate brings commands there, and carries out the effects that
//! come back. It knows nothing of HTTP, and reaches agents through [`Outbound`], which the gateway implements.
//!
//! Begin with [`Node`], which is all that the gateway talks to, and then `leader/mod.rs`.
//!
//! Internal to the `pinion` binary; programs use `pinion-client`.

mod admission;
pub mod backup;
mod blocking;
mod clock;
mod core;
mod deployment;
mod disk;
mod forecast;
mod leader;
mod listeners;
mod machine;
mod members;
mod metrics;
mod node;
mod notes;
mod outbound;
mod run;
mod secret;
mod shares;
mod supervision;
mod upkeep;

pub use blocking::{off_the_workers, off_the_workers_if_large};
pub use clock::now;
pub use forecast::forecast;
pub use listeners::RunWatch;
pub use members::{Introduction, Member};
pub use node::{Answer, Node, NodeConfig, ProxyLink};
pub use outbound::{
    AgentCall, AnswerRoom, CallRole, CalledAgent, Credential, Destination, EndedRun, Outbound, Report, RetryPolicy,
    Transcript, WebhookCall,
};
pub use pinion_raft::{MembershipError, NodeId};
pub use pinion_router::{Asides, PinOrder, Placed, Placing, Purpose, SessionId, judge, session_channel};
/// Its features have the reads that [`Node::read`] runs.
pub use pinion_state as state;
pub use pinion_state::{
    access::NewKey,
    action::Action,
    audit::Note,
    context::{Fault, Reply, View},
    eval::EvalOrder,
    federation::NewCredential,
    governance::GovernanceRequest,
    machine::Idempotency,
    observed::{Amounts, Said, Tried, Usage},
    portability::Exported,
    proxy::{Exchange, ProxyNote, Trouble},
    replica::KeyDigest,
    rows::Lifetimes,
    run::{
        Breach, CallFailure, Events, Options, Origin, Provenance, RunCommand, RunEvent, RunOutcome, RunState, Start,
        Subject, Task,
    },
    schedule::validate_schedule,
    transition::Stride,
    webhook::NewWebhook,
};
pub use pinion_store::{Cache, filter_bytes, note_logged_error};
pub use run::Served;
pub use secret::{ClusterSecret, new_key, random_secret};
pub use shares::{Held, Holder, Shares, set_memory_short};
