//! Finding the runs that MCP and A2A callers know by names of their own.

use pinion_schemas::{Error, RunId, Timestamp, UserKey, federation::Transport, run::Status};
use pinion_store::number;

use super::stored::Stored;
use crate::{
    context::{Fault, View},
    rows::{block, tables},
};

/// No index holds tasks, so they are looked for in one stretch of runs at a time. A bare pin costs far less to pass over.
const STRETCH_RUNS: usize = 10_000;
const PINS_PER_RUN: usize = 100;
const STRETCH_BYTES: usize = 64 << 20;

pub fn open_in_scope(view: &View, scope: &UserKey, most: usize) -> Result<Vec<RunId>, Fault> {
    let rows = view.rows.under(&tables::scope(view.tenant(), scope.as_str())).take(most);
    rows.map(|row| Ok(view.meta.run_id(number(&row?.0)))).collect()
}

/// A run that was started by A2A.
pub struct ListedTask {
    pub id: RunId,
    pub context: Option<String>,
    pub status: Status,
    /// When it ended, or else when it began.
    pub changed_at: Timestamp,
}

#[derive(Default)]
pub struct Tasks {
    pub tasks: Vec<ListedTask>,
    /// Present if there are older runs: the next stretch is of those before this one.
    pub oldest_seen: Option<RunId>,
}

pub fn tasks_before(view: &View, before: Option<RunId>) -> Result<Tasks, Fault> {
    if before.is_some_and(|id| id.origin() != view.meta.constants.origin) {
        return Err(Error::invalid("pageToken", "it is from another host").into());
    }
    let serials = block::all_serials(&view.rows, view.tenant(), before.map_or(u64::MAX, RunId::serial));
    let (mut found, mut work, mut bytes, mut last) = (Tasks::default(), 0, 0, None);
    for serial in serials.rev() {
        if work >= STRETCH_RUNS * PINS_PER_RUN || bytes > STRETCH_BYTES {
            found.oldest_seen = last;
            break;
        }
        let id = *last.insert(view.meta.run_id(serial?));
        if block::is_pin(id.serial()) {
            work += 1;
            continue;
        }
        work += PINS_PER_RUN;
        let Some(Stored::Run(run)) = Stored::read(&view.rows, &view.meta, view.tenant(), id)? else { continue };
        bytes += run.inputs.text_bytes();
        let (status, at) = (run.status(), run.progress.end.as_ref().map_or(id.started_at().0, |end| end.at));
        if let Some(origin) = run.origin.filter(|origin| origin.transport == Transport::A2a) {
            found.tasks.push(ListedTask {
                id,
                context: origin.context,
                status,
                changed_at: view.replica.wall_time(at),
            });
        }
    }
    Ok(found)
}
