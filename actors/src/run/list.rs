//! Listing runs, newest first.

use std::io;

use pinion_router::unknown_agent;
use pinion_schemas::{
    AgentKey, Error, RunId, limits,
    run::{RunFilter, RunPage},
};

use super::{Stored, drive::is_listed};
use crate::{
    View,
    machine::Fault,
    pin::Pin,
    store::{Key, block, serials::newest_first},
};

const DEFAULT_PAGE: usize = 50;
/// Rows looked at for one page. A filter that few runs pass gives short pages, not slow ones.
const EXAMINED_PER_PAGE: usize = 20_000;
const PAGE_BYTES: usize = 16 << 20;

impl View<'_> {
    pub fn list(&self, filter: &RunFilter) -> Result<RunPage, Fault> {
        let limit = filter.limit.unwrap_or(DEFAULT_PAGE).clamp(1, limits::PAGE_RUNS);
        let cursor = filter.cursor.as_ref().map(|cursor| {
            let id = cursor.parse::<RunId>().ok().filter(|id| id.origin() == self.meta.constants.origin);
            id.map(RunId::serial).ok_or_else(|| Error::invalid("cursor", "expected the nextCursor of an earlier page"))
        });
        let cursor = cursor.transpose()?;
        let routes =
            filter.agent_id.as_ref().map(|id| self.find_agent(id).ok_or_else(|| unknown_agent(id))).transpose()?;
        let agent = routes.as_ref().map(|routes| &routes.agent);
        let runs = Key::runs(self.tenant());
        let index = match (
            filter.status.filter(|status| is_listed(*status)),
            agent,
            &filter.version,
            filter.workflow_id.as_deref(),
        ) {
            (_, None, Some(_), _) => return Err(Error::invalid("version", "name the agentId too").into()),
            (.., Some(workflow)) if workflow.len() > 128 || workflow.contains('\0') => {
                return Ok(RunPage { runs: Vec::new(), next_cursor: None });
            }
            (Some(status), ..) => Key::by_status(self.tenant(), status),
            (_, Some(agent), None, Some("pinion-deployment")) => Key::history(agent),
            (_, Some(_), Some(_), _) => runs.clone(),
            (.., Some(workflow)) if workflow != Pin::WORKFLOW => Key::by_workflow(self.tenant(), workflow),
            _ => runs.clone(),
        };
        let is_history = agent.is_some_and(|agent| index == Key::history(agent));
        let (mut page, mut bytes, mut last) = (RunPage { runs: Vec::new(), next_cursor: None }, 0, None);
        let end = cursor.unwrap_or(u64::MAX);
        let serials = match routes.as_ref().filter(|_| index == runs) {
            Some(routes) => (routes.states.keys())
                .filter(|version| filter.version.as_ref().is_none_or(|wanted| wanted == *version))
                .flat_map(|version| self.live.index.serials(&self.meta, &routes.agent, version, 0..end))
                .collect(),
            None => vec![block::serials(&self.rows, &index, 0, end)],
        };
        for (examined, serial) in newest_first(serials).enumerate() {
            if page.runs.len() == limit || examined == EXAMINED_PER_PAGE || bytes > PAGE_BYTES {
                page.next_cursor = last.as_ref().map(RunId::to_string);
                break;
            }
            let id = *last.insert(self.meta.run_id(serial?));
            let stored = match Stored::find(&self.rows, self.tenant(), id.serial())? {
                Some(stored) => stored,
                None if block::is_pin(id.serial()) => continue,
                None => return Err(io::Error::other("an index names a run that is missing").into()),
            };
            if !stored.is_expired(id, &self.meta) && self.passes(id, &stored, filter, agent.filter(|_| !is_history)) {
                if let Stored::Run(run) = &stored {
                    bytes += Stored::encode_run(run)?.len();
                }
                page.runs.push(self.snapshot_of(id, stored)?);
            }
        }
        Ok(page)
    }

    fn passes(&self, id: RunId, stored: &Stored, filter: &RunFilter, agent: Option<&AgentKey>) -> bool {
        let is_wanted = |key: AgentKey, version| {
            Some(&key) == agent && filter.version.as_ref().is_none_or(|wanted| wanted == version)
        };
        let (workflow, uses_agent) = match stored {
            Stored::Pin(pin) => (Pin::WORKFLOW, is_wanted(pin.agent_key(self.tenant()), &pin.choice.version)),
            Stored::Run(run) => (
                run.plan.workflow_id(),
                run.bindings.iter().any(|pin| is_wanted(pin.agent_key(self.tenant()), &pin.choice.version)),
            ),
        };
        (agent.is_none() || uses_agent)
            && filter.workflow_id.as_ref().is_none_or(|wanted| wanted == workflow)
            && filter.status.is_none_or(|wanted| wanted == stored.status(id, &self.meta))
    }
}
