//! Listing runs, newest first.

use std::io;

use pinion_router::unknown_agent;
use pinion_schemas::{
    AgentKey, Error, RunId, Version, limits,
    rollout::Judged,
    run::{RunFilter, Status},
};
use pinion_store::Rows;

use super::{
    indexes::is_listed,
    stored::Stored,
    view::{RunState, snapshot_of},
};
use crate::{
    context::{Fault, View},
    deployment,
    pin::Pin,
    replica::Replica,
    rows::{Meta, block, serials, tables},
};

pub(super) const DEFAULT_PAGE: usize = 50;
/// Rows looked at for one page. A filter that few runs pass gives short pages, not slow ones.
const EXAMINED_PER_PAGE: usize = 20_000;
const PAGE_BYTES: usize = 16 << 20;

/// A [`RunPage`](pinion_schemas::run::RunPage) of runs with their data as it was sent.
#[derive(Default)]
pub struct Page {
    pub runs: Vec<RunState>,
    pub next_cursor: Option<String>,
}

pub(super) fn read_cursor(view: &View, cursor: Option<&str>) -> Result<Option<u64>, Error> {
    let serial = cursor.map(|cursor| {
        let id = cursor.parse::<RunId>().ok().filter(|id| id.origin() == view.meta.constants.origin);
        id.map(RunId::serial).ok_or_else(|| Error::invalid("cursor", "expected the nextCursor of an earlier page"))
    });
    serial.transpose()
}

pub fn list(view: &View, filter: &RunFilter) -> Result<Page, Fault> {
    let limit = filter.limit.unwrap_or(DEFAULT_PAGE).clamp(1, limits::PAGE_RUNS);
    let cursor = read_cursor(view, filter.cursor.as_deref())?;
    let routes = filter
        .agent_id
        .as_ref()
        .map(|id| deployment::find_routes(view, id).ok_or_else(|| unknown_agent(id)))
        .transpose()?;
    let agent = routes.as_ref().map(|routes| &routes.agent);
    let runs = tables::runs(view.tenant());
    let index = match (
        filter.status.filter(|status| is_listed(*status)),
        agent,
        &filter.version,
        filter.workflow_id.as_deref(),
    ) {
        (_, None, Some(_), _) => return Err(Error::invalid("version", "name the agentId too").into()),
        (.., Some(workflow)) if workflow.len() > 128 || workflow.contains('\0') => {
            return Ok(Page::default());
        }
        (Some(status), ..) => tables::by_status(view.tenant(), status),
        (_, Some(agent), None, Some("pinion-deployment")) => tables::history(agent),
        (_, Some(_), Some(_), _) => runs.clone(),
        (.., Some(workflow)) if workflow != Pin::WORKFLOW => tables::by_workflow(view.tenant(), workflow),
        _ => runs.clone(),
    };
    let is_history = agent.is_some_and(|agent| index == tables::history(agent));
    let (mut page, mut bytes, mut last) = (Page::default(), 0, None);
    let end = cursor.unwrap_or(u64::MAX);
    let serials = match routes.as_ref().filter(|_| index == runs) {
        Some(routes) => (routes.states.keys())
            .filter(|version| filter.version.as_ref().is_none_or(|wanted| wanted == *version))
            .flat_map(|version| view.replica.index.serials(&view.meta, &routes.agent, version, 0..end))
            .collect(),
        None if index == runs => vec![block::all_serials(&view.rows, view.tenant(), end)],
        None => vec![block::serials(&view.rows, &index, 0, end)],
    };
    for (examined, serial) in serials::newest_first(serials).enumerate() {
        if page.runs.len() == limit || examined == EXAMINED_PER_PAGE || bytes > PAGE_BYTES {
            page.next_cursor = last.as_ref().map(RunId::to_string);
            break;
        }
        let id = *last.insert(view.meta.run_id(serial?));
        let stored = match Stored::find(&view.rows, view.tenant(), id.serial())? {
            Some(stored) => stored,
            None if block::is_pin(id.serial()) => continue,
            None => return Err(io::Error::other("an index names a run that is missing").into()),
        };
        if !stored.is_expired(id, &view.meta) && passes(view, id, &stored, filter, agent.filter(|_| !is_history)) {
            if let Stored::Run(run) = &stored {
                bytes += Stored::encode_run(run)?.len();
            }
            page.runs.push(snapshot_of(view, id, stored)?);
        }
    }
    Ok(page)
}

pub(super) fn passes(view: &View, id: RunId, stored: &Stored, filter: &RunFilter, agent: Option<&AgentKey>) -> bool {
    let is_wanted =
        |key: AgentKey, version| Some(&key) == agent && filter.version.as_ref().is_none_or(|wanted| wanted == version);
    let (workflow, uses_agent) = match stored {
        Stored::Pin(pin) => (Pin::WORKFLOW, is_wanted(pin.agent_key(view.tenant()), &pin.choice.version)),
        Stored::Run(run) => (
            run.plan.workflow_id(),
            run.bindings.iter().any(|pin| is_wanted(pin.agent_key(view.tenant()), &pin.choice.version)),
        ),
    };
    (agent.is_none() || uses_agent)
        && filter.workflow_id.as_ref().is_none_or(|wanted| wanted == workflow)
        && filter.status.is_none_or(|wanted| wanted == stored.status(id, &view.meta))
}

/// Among the version's `newest` runs, counts those that completed or failed, and those that failed. Evals and forks are
/// left out.
pub(crate) fn recent_runs(
    replica: &Replica,
    rows: &Rows,
    meta: &Meta,
    agent: &AgentKey,
    version: &Version,
    newest: usize,
) -> io::Result<Judged> {
    let mut ended = Judged::default();
    for serial in serials::newest_first(replica.index.serials(meta, agent, version, 0..u64::MAX)).take(newest) {
        let id = meta.run_id(serial?);
        let stored = Stored::read(rows, meta, &agent.tenant, id)?.filter(Stored::is_live_work);
        let status = stored.map(|stored| stored.status(id, meta));
        ended.bad += u64::from(status == Some(Status::Failed));
        ended.runs += u64::from(matches!(status, Some(Status::Failed | Status::Completed)));
    }
    Ok(ended)
}
