//! A run as an A2A task, and the JSON-RPC envelope around it.

use pinion_actors::RunOutcome;
use pinion_schemas::{
    Error, RunId,
    json::Json,
    run::{OpenInterrupt, Status},
    workflow::InterruptKind,
};
use serde_json::{Value, json};

use super::offer;
use crate::{
    call::Call,
    host::RUN,
    spelling::a2a::{Dialect, code},
};

pub(super) fn rpc_result(id: &Value, result: Json) -> Json {
    Json::from(json!({"jsonrpc": "2.0", "id": id})).with("result", result)
}

pub(super) fn rpc_error(id: &Value, code: i64, message: &str) -> Json {
    let info = json!({"@type": "type.googleapis.com/google.rpc.ErrorInfo", "reason": code::reason(code), "domain": "a2a-protocol.org"});
    json!({"jsonrpc": "2.0", "id": id, "error": {"code": code, "message": message, "data": [info]}}).into()
}

pub(super) fn state_of(status: Status) -> &'static str {
    match status {
        Status::Pending | Status::Running | Status::Paused | Status::Cancelling => "working",
        Status::WaitingApproval | Status::WaitingInput | Status::WaitingExternal => "input-required",
        Status::Completed => "completed",
        Status::Failed => "failed",
        Status::Cancelled => "canceled",
    }
}

pub(super) fn context_of(run: RunId, outcome: &RunOutcome) -> String {
    outcome.origin.as_ref().and_then(|origin| origin.context.clone()).unwrap_or_else(|| run.to_string())
}

fn question(interrupt: &OpenInterrupt) -> String {
    let questions = interrupt.data["questions"].as_array().into_iter().flatten();
    match interrupt.kind {
        InterruptKind::Clarification if questions.clone().count() > 1 => {
            let lines = questions
                .filter_map(|each| Some(format!("\n{}: {}", each["id"].as_str()?, each["question"].as_str()?)));
            lines.fold("Answer with an object that has each of these keys.".to_owned(), |text, line| text + &line)
        }
        InterruptKind::Clarification => {
            questions.filter_map(|each| each["question"].as_str()).collect::<Vec<_>>().join("\n")
        }
        InterruptKind::Approval => format!("The node {} waits for an approver of its own host.", interrupt.node_id),
        kind => format!("The node {} waits for input of the kind {kind}.", interrupt.node_id),
    }
}

pub(super) fn status_of(dialect: Dialect, outcome: &RunOutcome) -> Value {
    let (event, at) = &outcome.last_event;
    let mut status = json!({"state": dialect.state(state_of(outcome.status)), "timestamp": at});
    if let Some(text) = words_of(outcome) {
        status["message"] = dialect.message("agent", event, &text.as_str().into(), json!({})).into_value();
    }
    status
}

/// Why the run failed, or what it asks.
pub(super) fn words_of(outcome: &RunOutcome) -> Option<String> {
    let asked =
        outcome.interrupts.iter().min_by_key(|interrupt| interrupt.kind == InterruptKind::Approval).map(question);
    outcome.error.as_ref().map(|failure| format!("{} ({})", failure.message, failure.code)).or(asked)
}

pub(super) fn artifact_of(dialect: Dialect, outcome: &RunOutcome) -> Option<Json> {
    let parts = dialect.parts(&offer::output_of(outcome)?);
    Some(Json::from(json!({"artifactId": "output", "name": "output"})).with("parts", parts))
}

pub(super) fn metadata_of(call: &Call, run: RunId, outcome: &RunOutcome) -> Result<Value, Error> {
    Ok(json!({RUN: offer::run_reference(call, run, outcome)?}))
}

pub(super) fn task(call: &Call, dialect: Dialect, run: RunId, outcome: &RunOutcome) -> Result<Json, Error> {
    let (status, metadata) = (status_of(dialect, outcome), metadata_of(call, run, outcome)?);
    let task = json!({"id": run, "contextId": context_of(run, outcome), "status": status, "metadata": metadata});
    let mut task = Json::from(task).fields();
    if let Some(artifact) = artifact_of(dialect, outcome) {
        task.insert("artifacts", Json::array(vec![artifact]));
    }
    Ok(dialect.tagged("task", task))
}
