//! A2A's list of tasks, the most lately changed first.

use std::cmp::Reverse;

use pinion_actors::{state, state::run::ListedTask};
use pinion_schemas::{Error, RunId, Timestamp, json, json::Json, limits};
use serde::Deserialize;
use serde_json::{Value, json};

use super::a2a_task::{state_of, task};
use crate::{
    call::Call,
    spelling::a2a::{Dialect, read_state},
};

const PAGE_TASKS: (usize, usize) = (50, 100);
const PAGE_BYTES: usize = limits::AGENT_ANSWER_BYTES;
const STATES: [&str; 8] =
    ["submitted", "working", "input-required", "auth-required", "completed", "failed", "canceled", "rejected"];

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Query {
    context_id: Option<String>,
    status: Value,
    page_size: Option<usize>,
    page_token: Option<String>,
    status_timestamp_after: Option<Timestamp>,
    include_artifacts: Option<bool>,
}

/// The stretch of runs that a page is in, and the task in it after which the page begins.
#[derive(Default, Clone, Copy)]
struct Place {
    stretch: Option<RunId>,
    after: Option<(u64, u64)>,
}

impl Place {
    fn read(token: &str) -> Option<Self> {
        let [stretch, at, serial] = token.split('_').collect::<Vec<_>>()[..] else { return None };
        let stretch = Some(stretch).filter(|id| !id.is_empty()).map(str::parse).transpose().ok()?;
        Some(Self { stretch, after: Some((at.parse().ok()?, serial.parse().ok()?)) })
    }

    fn token(self) -> String {
        let (at, serial) = self.after.unwrap_or((u64::MAX, 0));
        format!("{}_{at}_{serial}", self.stretch.map(|id| id.to_string()).unwrap_or_default())
    }
}

fn order_of(task: &ListedTask) -> (u64, u64) {
    (task.changed_at.0, task.id.serial())
}

pub(super) async fn list(call: &Call, dialect: Dialect, params: &Value) -> Result<Json, Error> {
    let query: Query = if params.is_null() { Query::default() } else { json::from_value("", params)? };
    let size = query.page_size.unwrap_or(PAGE_TASKS.0);
    if !(1..=PAGE_TASKS.1).contains(&size) {
        return Err(Error::invalid("pageSize", format!("expected 1 to {}", PAGE_TASKS.1)));
    }
    let state = Some(read_state(&query.status)).filter(|state| !query.status.is_null() && state != "unspecified");
    if state.as_ref().is_some_and(|state| !STATES.contains(&state.as_str())) {
        return Err(Error::invalid("status", "expected a task's state, such as TASK_STATE_WORKING"));
    }
    let place =
        query.page_token.as_deref().filter(|token| !token.is_empty()).map_or(Some(Place::default()), Place::read);
    let place = place.ok_or_else(|| Error::invalid("pageToken", "expected the nextPageToken of an earlier page"))?;
    let context = query.context_id.filter(|context| !context.is_empty());

    call.scan(|view| {
        let mut found = state::run::tasks_before(view, place.stretch)?;
        found.tasks.retain(|task| {
            state.as_ref().is_none_or(|state| state == state_of(task.status))
                && context.as_ref().is_none_or(|wanted| *wanted == task.context.clone().unwrap_or_else(|| task.id.to_string()))
                && query.status_timestamp_after.is_none_or(|after| task.changed_at >= after)
        });
        found.tasks.sort_unstable_by_key(|task| Reverse(order_of(task)));
        let (mut page, mut bytes, mut last) = (Vec::new(), 0, place);
        let mut next = found.oldest_seen.map(|oldest| Place { stretch: Some(oldest), after: None });
        for listed in found.tasks.iter().filter(|task| place.after.is_none_or(|after| order_of(task) < after)) {
            if page.len() == size || bytes > PAGE_BYTES {
                next = Some(last);
                break;
            }
            let mut outcome = state::run::outcome_of(view, listed.id)?;
            outcome.output.take_if(|_| query.include_artifacts != Some(true));
            bytes += outcome.output.as_ref().map_or(0, Json::size);
            last.after = Some(order_of(listed));
            page.push(task(call, dialect, listed.id, &outcome)?);
        }
        let rest = json!({"nextPageToken": next.map(Place::token).unwrap_or_default(), "pageSize": size, "totalSize": found.tasks.len()});
        Ok(Json::from(rest).with("tasks", Json::array(page)))
    })
    .await
}
