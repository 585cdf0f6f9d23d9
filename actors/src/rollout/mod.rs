//! Guarded rollouts.
//!
//! Apply only marks which runs count. On the leader, the agent's deployment actor reads those runs in start order,
//! shows them to the judge, and logs the counts and any verdict. So the path of a pin writes no row for the judge.

mod apply;
mod record;
mod review;
mod trend;
mod units;
mod verdict;
mod view;

pub(crate) use self::{
    record::{Rollout, Starts, rollouts_on, watched_fallbacks},
    review::review,
    verdict::Finding,
};
