//! A task as a stream: the task as it stands, and then each change. All of it is read from the run, so any node can take
//! a stream up again.

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use pinion_actors::{RunOutcome, off_the_workers_if_large};
use pinion_schemas::{Error, RunId, json::Json, run::Status};
use serde_json::{Value, json};

use super::{
    a2a_task::{artifact_of, context_of, metadata_of, rpc_error, rpc_result, state_of, status_of, task, words_of},
    offer,
};
use crate::{
    call::Call,
    response::{self, KEEPALIVE, Response},
    spelling::a2a::{Dialect, code},
};

pub(super) struct Following {
    pub dialect: Dialect,
    pub run: RunId,
    pub outcome: RunOutcome,
    /// It answers a message. Such a stream begins with the task at work, and also ends when the task asks something.
    pub is_turn: bool,
}

type Shown = (&'static str, Option<String>);

fn shown(outcome: &RunOutcome) -> Shown {
    (state_of(outcome.status), words_of(outcome))
}

pub(super) fn respond(call: Call, id: Value, following: Following) -> Result<Response, Error> {
    let Following { dialect, run, mut outcome, is_turn } = following;
    if is_turn {
        (outcome.status, outcome.output, outcome.error, outcome.interrupts) = (Status::Running, None, None, Vec::new());
    }
    let first = response::event(&rpc_result(&id, dialect.one_of("task", task(&call, dialect, run, &outcome)?)));
    let stream =
        Updates { call, id, dialect, run, is_turn, shown: shown(&outcome), has_ended: outcome.status.is_terminal() };
    let updates = stream::unfold(Box::new(stream), |mut stream| async { Some((stream.next().await?, stream)) });
    Ok(response::events(stream::iter([first]).chain(updates).map(Ok)))
}

struct Updates {
    call: Call,
    id: Value,
    dialect: Dialect,
    run: RunId,
    is_turn: bool,
    shown: Shown,
    has_ended: bool,
}

impl Updates {
    async fn next(&mut self) -> Option<Bytes> {
        if self.has_ended {
            return None;
        }
        let changed = offer::await_outcome(&self.call, self.run, |outcome| shown(outcome) != self.shown);
        let Ok(changed) = tokio::time::timeout(KEEPALIVE.0, changed).await else {
            return Some(Bytes::from_static(KEEPALIVE.1));
        };
        Some(changed.and_then(|outcome| self.frames(&outcome)).unwrap_or_else(|error| {
            self.has_ended = true;
            let message = format!("{}; subscribe to the task again, on any node", error.message);
            response::event(&rpc_error(&self.id, code::INTERNAL, &message))
        }))
    }

    fn frames(&mut self, outcome: &RunOutcome) -> Result<Bytes, Error> {
        let Self { dialect, run, .. } = *self;
        self.shown = shown(outcome);
        self.has_ended = outcome.status.is_terminal() || (self.is_turn && self.shown.0 != "working");
        let update = || Json::from(json!({"taskId": run, "contextId": context_of(run, outcome)})).fields();
        let mut status = update().with("status", status_of(dialect, outcome));
        status.insert("metadata", metadata_of(&self.call, run, outcome)?);
        if dialect == Dialect::V03 {
            status.insert("final", json!(self.has_ended));
        }
        let mut frames = Vec::new();
        let mut write = |key, kind, update| {
            response::write_event_data(
                &mut frames,
                &rpc_result(&self.id, dialect.one_of(key, dialect.tagged(kind, update))),
            );
        };
        off_the_workers_if_large(outcome.output.as_ref().map_or(0, Json::text_bytes), || {
            if let Some(artifact) = artifact_of(dialect, outcome) {
                write(
                    "artifactUpdate",
                    "artifact-update",
                    update().with("artifact", artifact).with("lastChunk", json!(true)),
                );
            }
        });
        write("statusUpdate", "status-update", status);
        Ok(frames.into())
    }
}
