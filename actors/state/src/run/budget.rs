//! How much work runs may do in one log entry. It is counted, never timed, so that every replica stops at the same place.

use pinion_schemas::{Code, Error, limits};

use super::record::Run;
use crate::{context::Context, pin::RunCounts};

/// What every step costs, however little it does.
pub(super) const STEP_WORK: usize = limits::WORK_PER_ENTRY / limits::STEPS_PER_ENTRY as usize;

/// The work of the entry so far. A byte that it writes counts as one unit.
pub(crate) fn work_of_entry(cx: &Context, counts: &RunCounts) -> usize {
    counts.work.saturating_add(cx.rows.bytes)
}

/// Whether what is left must wait for a later `Wake`. An entry may always take one step, so that every run advances.
pub(super) fn is_spent(cx: &Context, counts: &RunCounts) -> bool {
    if cx.meta.format() < 2 {
        return counts.engine_steps >= limits::STEPS_PER_ENTRY || cx.rows.bytes >= limits::BYTES_PER_ENTRY;
    }
    counts.engine_steps > 0 && work_of_entry(cx, counts) >= limits::WORK_PER_ENTRY
}

pub(super) fn count_read(counts: &mut RunCounts, run: &Run) {
    counts.work += 2 * run.inputs.size() + run.progress.data_bytes;
}

/// Refuses the next run of a request that names many, once the earlier ones have taken all the work that it may do.
pub(crate) fn check_batch(cx: &Context, counts: &RunCounts) -> Result<(), Error> {
    if cx.meta.format() < 2 || work_of_entry(cx, counts) < limits::WORK_PER_BATCH {
        return Ok(());
    }
    Err(Error::new(Code::RateLimited, "the runs before this one in the request are large; send it again in another"))
}
