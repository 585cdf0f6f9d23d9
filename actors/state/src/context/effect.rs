//! What apply asks the running node to do. It is the only way out of the state machine.

use pinion_schemas::{AgentKey, RunId, Tenant};

use super::measure::Measure;

/// What must happen outside the store once an entry has been written.
#[derive(Debug)]
pub enum Effect {
    RunChanged(RunId),
    /// The set of outgoing calls that a run needs has changed. If it needs any, the first waits in this agent's queue.
    Calls(RunId, Option<AgentKey>),
    /// One of the tenant's runs needs waking at this time.
    Due(Tenant, u64),
    /// A `Wake` ran out of budget, so some of its runs are still due.
    StillDue,
    /// An import has parts to be applied.
    Import,
    /// A webhook has something to deliver.
    Deliveries(Tenant, RunId),
    /// The agent has a rollout to be judged.
    Rollouts(AgentKey),
    /// A sampled run has ended.
    Traced(Tenant, RunId),
    Measured(Measure),
    /// A schedule was switched on or off.
    Schedules,
    /// Governance should check versions again: a change may have made one drift, or set a new deadline.
    Recheck,
    /// An audit log has enough unsigned entries for a new checkpoint.
    Unsigned,
}
