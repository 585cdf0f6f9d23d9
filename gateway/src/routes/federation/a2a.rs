//! Workflows and deployed agents as A2A skills, over JSON-RPC. A task is a run.

use pinion_actors::{Action, RunCommand, off_the_workers_if_large, state};
use pinion_schemas::{Code, Error, RunId, federation::Transport, json, json::Json, key::Scope, limits};
use serde_json::{Map, Value, json};

use super::{
    a2a_list,
    a2a_stream::{self, Following},
    a2a_task::{context_of, rpc_error, rpc_result, state_of, task},
    agent_card,
    offer::{self, StartRequest},
};
use crate::{
    call::Call,
    packing::media_type,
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

enum Answer {
    Whole(Json),
    Stream(Box<Following>),
}

async fn serve(mut call: Call) -> Result<Response, Error> {
    let read = call.carry(&["params", "message"], |request| request.take_nested(&["params", "message", "parts"]));
    let (id, result) = match read {
        Ok((rest, parts)) => {
            let request = call.parse(&rest.into_bytes(), json::parse_value)?;
            let id = Some(request["id"].clone()).filter(|id| id.is_string() || id.is_number());
            (id.unwrap_or_default(), answer(&mut call, request, parts.unwrap_or_default()).await)
        }
        Err(error) => (Value::Null, Err(unreadable(&call, error))),
    };
    match result {
        Ok(Answer::Whole(result)) => Ok(carried(rpc_result(&id, result))),
        Ok(Answer::Stream(following)) => a2a_stream::respond(call, id, *following),
        Err(Refusal::Rpc(code, message)) => Ok(carried(rpc_error(&id, code, &message))),
        Err(Refusal::Http(error)) => Err(error),
    }
}

/// JSON is taken under any content type, since curl and others label it wrongly by default.
fn unreadable(call: &Call, error: Error) -> Refusal {
    match media_type(&call.head.headers) {
        kind if kind.is_empty() || kind.ends_with("json") => Refusal::Rpc(code::PARSE, error.message),
        _ => Refusal::Rpc(code::NO_CONTENT_TYPE, format!("send application/json; {}", error.message)),
    }
}

fn no_push() -> Refusal {
    Refusal::Rpc(code::NO_PUSH, "this host sends no push notifications; use its webhooks".to_owned())
}

/// `parts` are those of the request's message, as they were sent.
async fn answer(call: &mut Call, request: Value, parts: Json) -> Result<Answer, Refusal> {
    let refuse = |code, message: &str| Refusal::Rpc(code, message.to_owned());
    let name = request["method"].as_str().filter(|_| request["jsonrpc"] == "2.0");
    let name = name.ok_or_else(|| refuse(code::INVALID_REQUEST, "expected one JSON-RPC 2.0 request"))?;
    if call.header("a2a-version").is_some_and(|version| !version.is_empty() && Dialect::of(version).is_none()) {
        return Err(refuse(code::NO_VERSION, "A2A-Version: this host speaks 1.0 and 0.3"));
    }
    let (method, dialect) =
        Dialect::read_method(name).ok_or_else(|| match name.to_lowercase().contains("pushnotification") {
            true => no_push(),
            false => refuse(code::NO_METHOD, "there is no such method"),
        })?;
    let params = &request["params"];
    let run = match method {
        Method::Card => return Ok(Answer::Whole(agent_card::card(call, dialect).await?.into())),
        Method::List => return Ok(Answer::Whole(a2a_list::list(call, dialect, params).await?)),
        Method::Send | Method::Stream => send(call, dialect, params, parts).await?,
        Method::Get | Method::Cancel | Method::Subscribe => {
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
    let asked = &params["configuration"];
    let waits = method == Method::Send && asked["returnImmediately"] != true && asked["blocking"] != false;
    call.body.release();
    let outcome = offer::await_outcome(call, run, |outcome| !waits || state_of(outcome.status) != "working").await?;
    Ok(match method {
        Method::Subscribe if dialect == Dialect::V1 && outcome.status.is_terminal() => {
            return Err(refuse(code::UNSUPPORTED, "the task has ended; GetTask gives its result"));
        }
        Method::Stream | Method::Subscribe => {
            Answer::Stream(Box::new(Following { dialect, run, outcome, is_turn: method == Method::Stream }))
        }
        Method::Send => Answer::Whole(dialect.one_of("task", task(call, dialect, run, &outcome)?)),
        _ => Answer::Whole(task(call, dialect, run, &outcome)?),
    })
}

/// The id of another tenant's task is reported as not found.
fn task_id(call: &Call, id: &str) -> Result<RunId, Error> {
    call.speller()?.read_id(id).map_err(|error| Error::not_found(error.message))
}

/// Starts a run, or answers its question.
async fn send(call: &mut Call, dialect: Dialect, params: &Value, parts: Json) -> Result<RunId, Refusal> {
    if ["taskPushNotificationConfig", "pushNotificationConfig"]
        .iter()
        .any(|key| params["configuration"][key].is_object())
    {
        return Err(no_push());
    }
    let message = &params["message"];
    offer::adopt_trace(call, &message["metadata"]["openwop"]);
    let id = message["messageId"].as_str().filter(|_| message["parts"].is_array());
    let id = id.ok_or_else(|| invalid("message: expected a messageId and parts"))?;
    let named = |key: &str| message[key].as_str().filter(|text| !text.is_empty());
    let (content, context) = (off_the_workers_if_large(parts.text_bytes(), || read_parts(parts)), named("contextId"));
    if context.is_some_and(|context| context.len() > limits::KEY_BYTES) {
        return Err(Error::invalid("contextId", format!("expected at most {} bytes", limits::KEY_BYTES)).into());
    }
    Ok(match named("taskId") {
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
                scope: None,
            };
            offer::start(call, order).await?
        }
    })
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
