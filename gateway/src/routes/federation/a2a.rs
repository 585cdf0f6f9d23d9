//! Workflows and deployed agents as A2A skills, over JSON-RPC. A task is a run.

use pinion_actors::{Action, RunCommand, RunOutcome, off_the_workers_if_large, state};
use pinion_schemas::{
    Code, Error, RunId,
    federation::Transport,
    json,
    json::Json,
    key::Scope,
    limits,
    run::{OpenInterrupt, Status},
    workflow::InterruptKind,
};
use serde_json::{Map, Value, json};

use super::{
    agent_card,
    offer::{self, StartRequest},
};
use crate::{
    call::Call,
    host::RUN,
    response::{Response, carried},
    route_spec::Access::Read,
    routing::Route,
    spelling::a2a::{Dialect, Method, code, read_parts},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::new("POST /a2a", "a2a", Read(Scope::Read), serve)
            .about("A2A 1.0 and 0.3 over JSON-RPC: each workflow and deployed agent is a skill")
            .takes::<Map<String, Value>>()
            .gives::<Value>(200),
    ]
}

enum Refusal {
    Rpc(i64, String),
    /// An error about the caller's key or this node, which is reported as an HTTP status and not as a JSON-RPC error.
    Http(Error),
}

impl From<Error> for Refusal {
    fn from(error: Error) -> Self {
        match error.code {
            Code::NotFound if error.details.is_empty() => Self::Rpc(code::NO_TASK, "there is no such task".to_owned()),
            Code::NotFound | Code::ValidationError | Code::IdempotencyKeyMismatch => {
                Self::Rpc(code::INVALID_PARAMS, error.message)
            }
            Code::RunTerminal | Code::RunStateConflict | Code::InterruptNotFound => {
                Self::Rpc(code::UNSUPPORTED, error.message)
            }
            _ => Self::Http(error),
        }
    }
}

fn invalid(message: &str) -> Refusal {
    Refusal::Rpc(code::INVALID_PARAMS, message.to_owned())
}

async fn serve(mut call: Call) -> Result<Response, Error> {
    let request = match call.carry(|request| request.take_nested(&["params", "message", "parts"])) {
        Ok((rest, parts)) => Ok((call.parse(&rest.into_bytes(), json::parse_value)?, parts.unwrap_or_default())),
        Err(error) => Err(Refusal::Rpc(code::PARSE, error.message)),
    };
    let id =
        request.as_ref().ok().map(|(request, _)| request["id"].clone()).filter(|id| id.is_string() || id.is_number());
    let result = match request {
        Ok((request, parts)) => answer(&mut call, &request, parts).await,
        Err(refusal) => Err(refusal),
    };
    let envelope = Json::from(json!({"jsonrpc": "2.0", "id": id}));
    Ok(carried(match result {
        Ok(result) => envelope.with("result", result),
        Err(Refusal::Rpc(code, message)) => envelope.with("error", json!({"code": code, "message": message})),
        Err(Refusal::Http(error)) => return Err(error),
    }))
}

/// `parts` are those of the request's message, as they were sent.
async fn answer(call: &mut Call, request: &Value, parts: Json) -> Result<Json, Refusal> {
    let refuse = |code, message: &str| Refusal::Rpc(code, message.to_owned());
    let name = request["method"].as_str().filter(|_| request["jsonrpc"] == "2.0");
    let name = name.ok_or_else(|| refuse(code::INVALID_REQUEST, "expected one JSON-RPC 2.0 request"))?;
    if call.header("a2a-version").is_some_and(|version| !version.is_empty() && Dialect::of(version).is_none()) {
        return Err(refuse(code::NO_VERSION, "A2A-Version: this host speaks 1.0 and 0.3"));
    }
    let (method, dialect) = Dialect::read_method(name).ok_or_else(|| match name.to_lowercase() {
        name if name.contains("pushnotification") => {
            refuse(code::NO_PUSH, "this host sends no push notifications; use its webhooks")
        }
        name if ["stream", "subscribe", "listtasks"].iter().any(|part| name.contains(part)) => {
            refuse(code::UNSUPPORTED, "this host neither streams nor lists tasks; get each by its id")
        }
        _ => refuse(code::NO_METHOD, "there is no such method"),
    })?;
    let params = &request["params"];
    let run = match method {
        Method::Card => return Ok(agent_card::card(call).await?.into()),
        Method::Send => {
            let task = send(call, dialect, params, parts).await?;
            return Ok(if dialect == Dialect::V1 { Json::of([("task", task)]) } else { task });
        }
        Method::Get | Method::Cancel => {
            task_id(call, params["id"].as_str().ok_or_else(|| invalid("id: expected a task's id"))?)?
        }
    };
    if method == Method::Cancel {
        let command = RunCommand::Withdraw { reason: "a2a-task-cancelled".to_owned() };
        match call.submit(Action::Steer { run, command }, None).await.result {
            Err(error) if error.code == Code::RunTerminal => {
                return Err(Refusal::Rpc(code::NOT_CANCELABLE, error.message));
            }
            result => result.and(call.app.node.sync().await)?,
        }
    }
    Ok(task(call, dialect, run, &offer::await_outcome(call, run, |_| true).await?)?)
}

/// The id of another tenant's task is reported as not found.
fn task_id(call: &Call, id: &str) -> Result<RunId, Error> {
    call.speller()?.read_id(id).map_err(|error| Error::not_found(error.message))
}

async fn send(call: &mut Call, dialect: Dialect, params: &Value, parts: Json) -> Result<Json, Refusal> {
    let message = &params["message"];
    offer::adopt_trace(call, &message["metadata"]["openwop"]);
    let id = message["messageId"].as_str().filter(|_| message["parts"].is_array());
    let id = id.ok_or_else(|| invalid("message: expected a messageId and parts"))?;
    let named = |key: &str| message[key].as_str().filter(|text| !text.is_empty());
    let (content, context) = (off_the_workers_if_large(parts.text_bytes(), || read_parts([parts])), named("contextId"));
    if context.is_some_and(|context| context.len() > limits::KEY_BYTES) {
        return Err(Error::invalid("contextId", format!("expected at most {} bytes", limits::KEY_BYTES)).into());
    }
    let run = match named("taskId") {
        Some(task) => {
            let run = task_id(call, task)?;
            let outcome = call.read(|view| state::run::outcome_of(view, run)).await?;
            if context.is_some_and(|context| context != context_of(run, &outcome)) {
                return Err(invalid("contextId: it is not that of the task"));
            }
            let idempotency = offer::idempotency(call, id, vec![json!(run).into(), content.clone().into()])?;
            let command = RunCommand::Reply { message: content.into() };
            call.submit(Action::Steer { run, command }, Some(idempotency)).await.result?;
            call.app.node.sync().await?;
            run
        }
        None => {
            call.caller()?.require(Scope::CreateRuns)?;
            let order = StartRequest {
                transport: Transport::A2a,
                versions: [Dialect::V1.version(), dialect.version()],
                name: &skill(call, params).await?,
                inputs: content,
                metadata: &message["metadata"],
                key: Some(id),
                context: context.map(str::to_owned),
            };
            offer::start(call, order).await?
        }
    };
    let at_once = params["configuration"]["returnImmediately"] == true || params["configuration"]["blocking"] == false;
    call.body.release();
    let outcome = offer::await_outcome(call, run, |status| at_once || state_of(status) != "working").await?;
    Ok(task(call, dialect, run, &outcome)?)
}

/// The skill that a message is for. A2A has no field for it, so this looks in each place where clients put it. A host
/// with only one skill needs none named.
async fn skill(call: &Call, params: &Value) -> Result<String, Refusal> {
    let places = [&params["message"]["metadata"], &params["message"]["metadata"]["openwop"], &params["metadata"]];
    let in_metadata = places.into_iter().find_map(|place| place["skillId"].as_str().or(place["skill"].as_str()));
    let query: std::collections::HashMap<String, String> = call.query()?;
    if let Some(name) = in_metadata.or(query.get("skill").map(String::as_str)) {
        return Ok(name.to_owned());
    }
    match &call.scan(state::federation::offers).await?[..] {
        [only] => Ok(only.name.clone()),
        _ => Err(invalid(
            "name a skill, as message.metadata.skillId or as ?skill= in the URL; the agent card lists them",
        )),
    }
}

fn state_of(status: Status) -> &'static str {
    match status {
        Status::Pending | Status::Running | Status::Paused | Status::Cancelling => "working",
        Status::WaitingApproval | Status::WaitingInput | Status::WaitingExternal => "input-required",
        Status::Completed => "completed",
        Status::Failed => "failed",
        Status::Cancelled => "canceled",
    }
}

fn context_of(run: RunId, outcome: &RunOutcome) -> String {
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

fn task(call: &Call, dialect: Dialect, run: RunId, outcome: &RunOutcome) -> Result<Json, Error> {
    let (event, at) = &outcome.last_event;
    let mut status = json!({"state": dialect.state(state_of(outcome.status))});
    if outcome.status.is_terminal() {
        status["timestamp"] = json!(at);
    }
    let asked =
        outcome.interrupts.iter().min_by_key(|interrupt| interrupt.kind == InterruptKind::Approval).map(question);
    if let Some(text) =
        outcome.error.as_ref().map(|failure| format!("{} ({})", failure.message, failure.code)).or(asked)
    {
        status["message"] = dialect.message("agent", event, &text.as_str().into(), json!({})).into_value();
    }
    let task = json!({"id": run, "contextId": context_of(run, outcome), "status": status, "metadata": {RUN: offer::run_reference(call, run, outcome)?}});
    let mut task = Json::from(task).fields();
    if let Some(output) = offer::output_of(outcome) {
        let artifact =
            Json::from(json!({"artifactId": "output", "name": "output"})).with("parts", dialect.parts(&output));
        task.insert("artifacts", Json::array(vec![artifact]));
    }
    Ok(dialect.tagged("task", task))
}
