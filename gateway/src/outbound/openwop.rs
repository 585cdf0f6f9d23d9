//! Starts a child run on another OpenWOP host through its v1 routes, and polls it until it ends.

use std::sync::atomic::{AtomicI64, Ordering};

use hyper::Method;
use percent_encoding::{NON_ALPHANUMERIC, utf8_percent_encode};
use pinion_actors::{AgentCall, CallFailure, Provenance, Report, Task, off_the_workers_if_large};
use pinion_schemas::{
    WorkflowId,
    federation::HostRun,
    json::{Json, Kind},
    limits,
    run::Failure,
};
use serde_json::{Value, json};

use super::{
    attempt::{Answer, Attempt},
    bodies::{parse_small, with_json, within_limit},
    failure::invalid_answer,
};

/// A Pinion host closes a page of events only after it has passed 8 MiB, so a page can be larger than that.
const PAGE_BYTES: usize = 4 * limits::AGENT_ANSWER_BYTES;
const WELL_KNOWN: &str = "/.well-known/openwop";

fn base<'a>(attempt: &'a Attempt) -> &'a str {
    attempt.to.url.trim_end_matches('/').trim_end_matches(WELL_KNOWN).trim_end_matches("/v1")
}

fn run_path(task: &Task) -> String {
    format!("/v1/runs/{}", utf8_percent_encode(&task.id, NON_ALPHANUMERIC)).replace("%2D", "-").replace("%5F", "_")
}

async fn ask(attempt: &Attempt<'_>, path: &str, body: Option<Json>) -> Result<Json, CallFailure> {
    let request = attempt
        .request(if body.is_some() { Method::POST } else { Method::GET }, &format!("{}{path}", base(attempt)))?;
    let request = body.into_iter().fold(request, with_json);
    let Answer { body: answer, refusal } = attempt.exchange(request, PAGE_BYTES).await?;
    let Some(mut failed) = refusal else { return Ok(answer) };
    answer
        .field("message")
        .as_str()
        .into_iter()
        .for_each(|said| failed.failure.message += &format!(": {}", attempt.quote(&said)));
    Err(failed)
}

pub(super) async fn call(
    attempt: &Attempt<'_>,
    call: &AgentCall,
    workflow: &WorkflowId,
    own_id: &str,
) -> Result<Report, CallFailure> {
    let Some(task) = &call.task else {
        let order = Json::of([("workflowId", workflow.as_str().into()), ("inputs", call.input.clone())]);
        let created = ask(attempt, "/v1/runs", Some(order)).await?.pick(&["runId"]);
        let id = created["runId"]
            .as_str()
            .filter(|id| (1..=limits::KEY_BYTES).contains(&id.len()))
            .ok_or_else(|| invalid_answer("a new run"))?;
        return Ok(Report::Progressed(
            Task { id: id.to_owned(), context: None, version: "1".to_owned(), prompt: None, span: None },
            None,
        ));
    };
    let (run, cursor) = (run_path(task), AtomicI64::new(-1));
    let seconds = (attempt.limit().as_secs() / 2).min(20);
    let events_after = |sequence: i64| format!("{run}/events/poll?timeout={seconds}&lastSequence={sequence}");
    let last = attempt.poll(|| async {
        read_page(&ask(attempt, &events_after(cursor.load(Ordering::Relaxed)), None).await?, &cursor)
    });
    let (last, mut outputs) = last.await?;
    // The outputs are held while the run is read. If they are large, that takes room for both at once.
    if outputs.text_bytes() <= limits::SMALL_BYTES {
        outputs = outputs.detached();
    } else {
        drop(outputs);
        attempt.to.room.reserve(3 * limits::AGENT_ANSWER_BYTES).await;
        let again = ask(attempt, &events_after(cursor.load(Ordering::Relaxed) - 1), None).await?;
        outputs = read_page(&again, &cursor)?.ok_or_else(|| invalid_answer("the same page of events again"))?.1;
    }
    let host = ask(attempt, &format!("{run}/ancestry"), None).await.unwrap_or_default().pick(&["hostId"]);
    let variables = ask(attempt, &run, None).await?.field("variables");

    let (payload, object) = (&last["payload"], |data: Json| data.as_object().unwrap_or_default());
    let text = |key: &str| attempt.quote(payload["error"][key].as_str().unwrap_or_default());
    let error = (last["type"] == "run.failed").then(|| {
        Failure::new("child_failed", format!("the child run failed: {}", text("message")))
            .with("remoteCode", text("code"))
    });
    let status = last["type"].as_str().unwrap_or_default().trim_start_matches("run.");
    let child = Json::from(json!({"runId": task.id, "status": status, "error": error})).fields();
    let child = child.with("outputs", object(outputs)).with("variables", object(variables)).into();
    let claim = json!({"runId": task.id, "eventId": last["eventId"], "hostId": host["hostId"], "wellKnownUrl": format!("{}{WELL_KNOWN}", base(attempt))});
    Ok(Report::Ended(
        within_limit(child),
        Provenance {
            cause: HostRun::read(&claim, own_id),
            negotiation: None,
            task_ended: true,
            ..Provenance::default()
        },
    ))
}

/// Moves `cursor` over a page of events. Returns the one that ends the run, if it is there, and apart from it its outputs.
fn read_page(page: &Json, cursor: &AtomicI64) -> Result<Option<(Value, Json)>, CallFailure> {
    off_the_workers_if_large(page.text_bytes(), || {
        let events = page.get("events").filter(|events| events.kind() == Kind::Array);
        Ok(events.ok_or_else(|| invalid_answer("a page of events"))?.find_child(|_, event| {
            let head = event.pick(&["sequence", "type"]);
            head["sequence"].as_i64().into_iter().for_each(|sequence| cursor.store(sequence, Ordering::Relaxed));
            let is_last = ["run.completed", "run.failed", "run.cancelled"].iter().any(|kind| head["type"] == *kind);
            let (rest, outputs) = is_last.then(|| event.take_nested(&["payload", "outputs"]))?;
            Some((parse_small(&rest), outputs.unwrap_or_default()))
        }))
    })
}

pub(super) async fn cancel(attempt: &Attempt<'_>, task: &Task) -> Result<(), CallFailure> {
    ask(attempt, &format!("{}/cancel", run_path(task)), Some(json!({"reason": "parent-cancelled"}).into()))
        .await
        .map(drop)
}
