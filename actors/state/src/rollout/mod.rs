//! Guarded rollouts.
//!
//! Apply marks which runs count, and keeps their totals. On the leader, the agent's deployment actor reads those runs in start order,
//! shows them to the judge, and logs the counts and any verdict. So the path of a pin writes no row for the judge.

mod amend;
mod apply;
mod outlook;
mod overrule;
mod record;
mod steps;
mod traffic;
mod trend;
mod units;
mod verdict;
mod view;
mod withdraw;
mod words;

pub(crate) use self::{
    amend::amend_rollout,
    apply::{start_rollout, steer_rollout},
    overrule::settle_agent,
    record::{rollouts_on, watched_fallbacks},
    steps::release_step,
    verdict::take_finding,
    view::{latest_rollout, rollouts_of, under_way},
    words::idle_hold,
};
pub use self::{
    outlook::lasting,
    record::Rollout,
    traffic::{default_amount, traffic},
    trend::trend,
    units::Reader,
    verdict::{Finding, Verdict},
    view::{read_rollout, rollouts},
    words::{Comparison, rounded},
};
