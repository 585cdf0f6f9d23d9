//! Bounds the work of commands that were logged together, from format 2 on.
//!
//! The leader sizes a round of commands by what their tenant's last ones cost, so a tenant whose commands suddenly cost
//! more can get hundreds of them into the log. A rollback could not pass those, so apply refuses the rest of them.

use std::io;

use pinion_schemas::{Code, Error, limits};

use super::{Applied, Command, dispatch::apply_command};
use crate::{
    context::Context,
    pin::{RunCounts, RunKeys},
    rows::{Burst, digest},
    run,
};

/// `at` is the time on the entry, which is the same for all of one round.
pub(super) fn apply_in_burst(
    cx: &mut Context,
    counts: &mut RunCounts,
    at: u64,
    command: Command,
    run_keys: &mut RunKeys,
) -> io::Result<Applied> {
    let can_be_sent_again = match &command {
        Command::Request { action, .. } => !action.is_withdrawal(),
        other => matches!(other, Command::Answered { .. } | Command::Outcomes { .. }),
    };
    let Some(tenant) = command.tenant().filter(|_| can_be_sent_again && cx.meta.format() >= 2) else {
        return apply_command(cx, counts, command, run_keys);
    };
    let key = digest(&[tenant.as_str().as_bytes(), &at.to_be_bytes()]) as u64;
    let before = if cx.meta.burst.key == key { cx.meta.burst.work } else { 0 };
    if before >= limits::WORK_PER_BURST {
        let refusal = Error::new(Code::RateLimited, "this tenant has sent too much work at once; try again shortly");
        return Ok(Applied { result: Err(refusal.with("scope", "tenant").with("share", "work")), replayed: false });
    }
    let applied = apply_command(cx, counts, command, run_keys)?;
    cx.meta.burst = Burst { key, work: before.saturating_add(run::work_of_entry(cx, counts)) };
    Ok(applied)
}
