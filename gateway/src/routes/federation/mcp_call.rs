//! What a long MCP call needs beside its answer: reports of progress, and a name by which any node can cancel it.

use std::time::Duration;

use aws_lc_rs::digest::{SHA256, digest};
use data_encoding::HEXLOWER;
use futures_util::{StreamExt, future::BoxFuture, stream};
use http_body_util::BodyExt;
use pinion_actors::{Action, RunCommand, state};
use pinion_schemas::{Code, Error, RunId, UserKey, json::Json};
use rmcp::model::{ErrorCode, ProtocolVersion};
use serde_json::{Value, json};
use tokio::time::Instant;

use crate::{
    call::Call,
    response::{self, Response},
};

pub(super) const SESSION: &str = "mcp-session-id";
/// A call that ends before its first report is answered as plain JSON.
const FIRST_REPORT: Duration = Duration::from_secs(1);
const REPORT_EVERY: Duration = Duration::from_secs(2);

/// Nothing is stored for a session. Its id only tells one client's request ids from those of another with the same key.
pub(super) fn new_session() -> String {
    format!("{:032x}", rand::random::<u128>())
}

/// The scope of the run that the request `id` starts. Later revisions have none: they cancel by closing the connection.
pub(super) fn scope_of(call: &Call, id: &Value) -> Option<UserKey> {
    let is_older =
        call.header("mcp-protocol-version").is_none_or(|asked| asked < ProtocolVersion::STANDARD_HEADERS.as_str());
    let name = json!([call.caller.as_ref().filter(|_| is_older)?.principal, call.header(SESSION), id]).to_string();
    format!("mcp-{}", HEXLOWER.encode(&digest(&SHA256, name.as_bytes()).as_ref()[..16])).parse().ok()
}

pub(super) async fn withdraw(call: &Call, run: RunId) -> Result<(), Error> {
    let command = RunCommand::Withdraw { reason: "mcp-request-cancelled".to_owned() };
    match call.submit(Action::Steer { run, command }, None).await.result {
        Err(error) if error.code != Code::RunTerminal => Err(error),
        _ => Ok(()),
    }
}

/// Acts on `notifications/cancelled`. As MCP says, one for a request that has ended or is unknown is ignored.
pub(super) async fn cancel(call: &Call, request_id: &Value) -> Result<(), Error> {
    let Some(scope) = scope_of(call, request_id) else { return Ok(()) };
    match call.read(|view| state::run::open_in_scope(view, &scope, 2)).await?[..] {
        [] => Ok(()),
        [only] => withdraw(call, only).await,
        _ => Err(Error::new(
            Code::Conflict,
            "several open calls have this id; send the Mcp-Session-Id that initialize gave",
        )),
    }
}

type Answering = BoxFuture<'static, Result<Response, Error>>;

/// Reports progress under `token` until the answer is ready, so that the client's timeout does not end the call.
/// `keep` is held until the answer has been sent.
pub(super) async fn with_progress(
    mut answer: Answering,
    id: Value,
    token: Value,
    keep: impl Send + 'static,
) -> Result<Response, Error> {
    let began = Instant::now();
    if let Ok(soon) = tokio::time::timeout(FIRST_REPORT, &mut answer).await {
        return soon;
    }
    let report = move || {
        let seconds = began.elapsed().as_secs();
        let params =
            json!({"progressToken": token, "progress": seconds, "message": format!("running for {seconds} s")});
        Json::from(json!({"jsonrpc": "2.0", "method": "notifications/progress", "params": params}))
    };
    let first = report();
    let last: BoxFuture<'static, Json> = Box::pin(async move {
        message_in(answer.await).await.unwrap_or_else(|why| {
            json!({"jsonrpc": "2.0", "id": id, "error": {"code": ErrorCode::INTERNAL_ERROR, "message": why}}).into()
        })
    });
    let later = stream::unfold((Some(last), report, keep), |(last, report, keep)| async move {
        let mut last = last?;
        Some(match tokio::time::timeout(REPORT_EVERY, &mut last).await {
            Ok(message) => (message, (None, report, keep)),
            Err(_) => (report(), (Some(last), report, keep)),
        })
    });
    Ok(response::events(stream::iter([first]).chain(later).map(|message| Ok(response::event(&message)))))
}

async fn message_in(answer: Result<Response, Error>) -> Result<Json, String> {
    let body = answer.map_err(|error| error.message)?.into_body().collect().await.map_err(|error| error.to_string())?;
    Json::read_loosely(body.to_bytes()).ok_or_else(|| "the call ended with no answer".to_owned())
}
