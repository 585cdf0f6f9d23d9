//! Sending an A2A message, and following the task that it starts.

use std::{io, time::Duration};

use futures_util::StreamExt;
use hyper::{Method as Verb, header::ACCEPT};
use pinion_actors::{AgentCall, CallFailure, Provenance, Report, Task, off_the_workers_if_large};
use pinion_schemas::{
    federation::{HostRun, Negotiation, Transport},
    json::{Fields, Json, Kind},
    limits,
};
use reqwest::RequestBuilder;
use serde_json::{Value, json};
use sse_stream::SseStream;

use super::{
    a2a_card::Interface,
    agent::vendor_context,
    attempt::{Answer, Attempt},
    bodies::{parse_small, with_json, within_limit},
    failure::{final_failure, invalid_answer, retryable_failure},
};
use crate::{
    host::{self, PARENT, RUN},
    packing::media_type,
    spelling::a2a::{Dialect, Method, code, read_artifacts, read_parts, read_state},
};

/// After this long, or this many bytes, a subscription is ended and the task is read, in case the stream has missed its end.
const SUBSCRIPTION_TIME: Duration = Duration::from_secs(15);
const SUBSCRIPTION_BYTES: usize = 256 << 10;

struct Peer<'a> {
    attempt: &'a Attempt<'a>,
    interface: Interface,
}

pub(super) async fn call(
    attempt: &Attempt<'_>,
    call: &AgentCall,
    skill: Option<&str>,
    own_id: &str,
) -> Result<Report, CallFailure> {
    let peer = Peer::find(attempt).await?;
    let message = |dialect: Dialect, id: &str, content: &Json, mut more: Value| {
        more["metadata"] = json!({"openwop": attempt.carrier, PARENT: attempt.parent});
        let skill = skill.map(|skill| ("skillId".to_owned(), skill.into()));
        vendor_context(call).chain(skill).for_each(|(key, value)| more["metadata"][key] = value);
        dialect.message("user", id, content, more)
    };
    let Some(task) = &call.task else {
        // Try 1.0 first. A 0.3 server rejects its method or version without starting any work, so it is safe to send
        // the message again as 0.3.
        let (mut dialect, opening) =
            (Dialect::V1, |dialect| message(dialect, &call.invocation_id, &call.input, json!({})));
        let mut sent = peer.send(dialect, opening(dialect)).await;
        if sent.as_ref().is_err_and(|failed| {
            [code::NO_METHOD, code::NO_VERSION, code::INVALID_REQUEST].iter().any(|code| has_code(failed, *code))
        }) {
            dialect = Dialect::V03;
            sent = peer.send(dialect, opening(dialect)).await;
        }
        let (origin, preferred) =
            (attempt.url(&peer.interface.url)?.origin().ascii_serialization(), Dialect::V1.version());
        let negotiation = host::negotiation(Transport::A2a, &origin, [preferred, preferred, dialect.version()]);
        return peer.report(&sent?, dialect, Some(negotiation), own_id);
    };
    let dialect = dialect_of(task);
    if let Some((id, reply)) = &call.reply {
        let mut ids = json!({"taskId": task.id});
        task.context.iter().for_each(|context| ids["contextId"] = context.as_str().into());
        return match peer.send(dialect, message(dialect, id, reply, ids)).await {
            // A refused reply does not fail the call: the task may have moved on, or may take its answer some other
            // way. Polling the task shows which.
            Ok(_) | Err(CallFailure { retryable: false, .. }) => {
                Ok(Report::Progressed(Task { prompt: None, ..task.clone() }, None))
            }
            Err(failure) => Err(failure),
        };
    }
    let changed = attempt.poll(|| async {
        if peer.interface.streams && task.prompt.is_none() {
            let _ = tokio::time::timeout(SUBSCRIPTION_TIME.min(attempt.limit() / 2), peer.watch(dialect, task)).await;
        }
        let found = peer.ask(dialect, Method::Get, json!({"id": task.id, "historyLength": 0}).into()).await?;
        Ok(match peer.report(&found, dialect, None, own_id)? {
            Report::Progressed(now, _) if now.prompt == task.prompt => None,
            report => Some(report),
        })
    });
    // No time limit applies while the task waits for a person's answer.
    if task.prompt.is_some() { changed.await } else { attempt.with_timeout(changed).await }
}

pub(super) async fn cancel(attempt: &Attempt<'_>, task: &Task) -> Result<(), CallFailure> {
    match Peer::find(attempt).await?.ask(dialect_of(task), Method::Cancel, json!({"id": task.id}).into()).await {
        Err(failed) if !has_code(&failed, code::NOT_CANCELABLE) && !has_code(&failed, code::NO_TASK) => Err(failed),
        _ => Ok(()),
    }
}

fn dialect_of(task: &Task) -> Dialect {
    Dialect::of(&task.version).unwrap_or(Dialect::V1)
}

fn has_code(failed: &CallFailure, code: i64) -> bool {
    failed.failure.details.get("rpcCode").is_some_and(|found| *found == code)
}

impl<'a> Peer<'a> {
    async fn find(attempt: &'a Attempt<'a>) -> Result<Self, CallFailure> {
        Ok(Self { attempt, interface: Interface::find(attempt).await? })
    }

    fn request(&self, dialect: Dialect, method: Method, mut params: Json) -> Result<RequestBuilder, CallFailure> {
        if let Some(tenant) = self.interface.tenant.as_deref().filter(|_| dialect == Dialect::V1) {
            params.set("tenant", tenant);
        }
        let body = Json::from(json!({"jsonrpc": "2.0", "id": 1, "method": dialect.method(method)}));
        let request = self.attempt.request(Verb::POST, &self.interface.url)?.header("a2a-version", dialect.version());
        Ok(with_json(request, body.with("params", params)))
    }

    /// Returns when the task's stream says that it no longer works, or ends in any way. The task is read whole afterwards,
    /// so nothing is lost with a stream, and a peer whose streams fail is simply polled.
    async fn watch(&self, dialect: Dialect, task: &Task) -> Option<()> {
        let request = self.request(dialect, Method::Subscribe, json!({"id": task.id}).into()).ok()?;
        let response = self.attempt.send(request.header(ACCEPT, "text/event-stream")).await.ok()?;
        let (is_stream, mut bytes) = (media_type(response.headers()) == "text/event-stream", 0);
        let chunks = is_stream.then_some(response)?.bytes_stream().map(move |chunk| {
            bytes += chunk.as_ref().map_or(0, |chunk| chunk.len());
            chunk.ok().filter(|_| bytes <= SUBSCRIPTION_BYTES).ok_or(io::Error::from(io::ErrorKind::UnexpectedEof))
        });
        let mut events = SseStream::from_bytes_stream(chunks).boxed();
        loop {
            let Some(data) = events.next().await?.ok()?.data else { continue };
            let result = Json::read_loosely(data.into())?.get("result")?;
            let status = result.get("statusUpdate").or_else(|| result.get("task")).unwrap_or(result).field("status");
            if !matches!(&*read_state(&status.field("state").shallow()), "" | "submitted" | "working") {
                return Some(());
            }
        }
    }

    async fn send(&self, dialect: Dialect, message: Json) -> Result<Json, CallFailure> {
        // Ask the peer to return at once, so that the task's id is known early enough to resume polling after a
        // restart, or to cancel the task.
        let configuration =
            if dialect == Dialect::V1 { json!({"returnImmediately": true}) } else { json!({"blocking": false}) };
        let params = Json::of([("configuration", configuration.into()), ("message", message)]);
        let result = self.ask(dialect, Method::Send, params).await?;
        Ok(result.get("task").or_else(|| result.get("message")).unwrap_or(result))
    }

    async fn ask(&self, dialect: Dialect, method: Method, params: Json) -> Result<Json, CallFailure> {
        let request = self.request(dialect, method, params)?;
        let Answer { body: answer, refusal } = self.attempt.exchange(request, 2 * limits::AGENT_ANSWER_BYTES).await?;
        let answer = off_the_workers_if_large(answer.text_bytes(), || answer.fields());
        let error = answer.get("error").map(|error| error.pick(&["code", "message"])).unwrap_or_default();
        if let Some(code) = error["code"].as_i64() {
            let said = self.attempt.quote(error["message"].as_str().unwrap_or_default());
            let message = format!("the A2A peer answered error {code}: {said}");
            let mut failed = if code == code::INTERNAL || refusal.as_ref().is_some_and(|refusal| refusal.retryable) {
                retryable_failure(message)
            } else {
                final_failure("agent_refused", message)
            };
            if let Some(asked_ms) = refusal.and_then(|refusal| refusal.retry_after_ms()) {
                failed.failure = failed.failure.with(CallFailure::RETRY_AFTER, asked_ms);
            }
            return Err(CallFailure { failure: failed.failure.with("rpcCode", code), ..failed });
        }
        refusal.map_or(Ok(()), Err)?;
        let result = answer.get("result").filter(|result| result.kind() == Kind::Object);
        result.cloned().ok_or_else(|| invalid_answer("a JSON-RPC result"))
    }

    /// Turns the peer's result into a report. `found` is a task, or a message that is itself the whole answer.
    fn report(
        &self,
        found: &Json,
        dialect: Dialect,
        negotiation: Option<Negotiation>,
        own_id: &str,
    ) -> Result<Report, CallFailure> {
        off_the_workers_if_large(found.text_bytes(), || self.read_report(&found.fields(), dialect, negotiation, own_id))
    }

    fn read_report(
        &self,
        found: &Fields,
        dialect: Dialect,
        negotiation: Option<Negotiation>,
        own_id: &str,
    ) -> Result<Report, CallFailure> {
        let field = |key| found.get(key).cloned().unwrap_or_default();
        let state = read_state(&field("status").field("state").shallow());
        let note = read_parts(field("status").field("message").field("parts"));
        let said = note.field("text").as_str().map(|text| self.attempt.quote(&text));
        let ended = |code, what| {
            Err(final_failure(code, format!("{what}: {}", said.as_deref().unwrap_or("the peer gave no reason"))))
        };
        let mut artifacts = Vec::new();
        field("artifacts").for_each_item(|artifact| artifacts.push(artifact.field("parts")));
        let result = match state.as_str() {
            "" if field("parts").kind() == Kind::Array => Ok(read_parts(field("parts")).into()),
            "completed" => Ok(if artifacts.is_empty() { note } else { read_artifacts(artifacts) }.into()),
            "failed" => ended("task_failed", "the task failed"),
            "canceled" | "cancelled" => ended("task_cancelled", "the task was cancelled"),
            "rejected" => ended("rejected_by_remote", "the peer rejected the task").map_err(|failed| CallFailure {
                failure: failed.failure.with("reason", "rejected_by_remote"),
                ..failed
            }),
            "submitted" | "working" | "input-required" | "auth-required" => {
                let text = |key| {
                    field(key).as_str().filter(|id| (1..=limits::URL_BYTES).contains(&id.len())).map(String::from)
                };
                let id = text("id").ok_or_else(|| invalid_answer("a task with an id"))?;
                let prompt = state
                    .ends_with("-required")
                    .then(|| said.unwrap_or_else(|| format!("The peer's task is {state}.")));
                let task =
                    Task { id, context: text("contextId"), version: dialect.version().to_owned(), prompt, span: None };
                return Ok(Report::Progressed(task, negotiation));
            }
            _ => return Err(invalid_answer("an A2A message, or a task in a known state")),
        };
        let result = result.and_then(within_limit);
        Ok(Report::Ended(
            result,
            Provenance {
                cause: HostRun::read(&parse_small(&field("metadata").field(RUN)), own_id),
                negotiation,
                task_ended: true,
                ..Provenance::default()
            },
        ))
    }
}
