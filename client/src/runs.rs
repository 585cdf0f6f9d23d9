//! Runs and workflows.

use std::time::Duration;

use reqwest::Method;
use serde_json::Value;

use crate::{
    Client, Error,
    schemas::{
        RunId, UserKey, WorkflowId, limits,
        run::{
            Control, Controlled, CreateRun, Created, EventPage, Explanation, Fork, Forked, Invoke, Invoked,
            OpenInterrupt, OpenInterrupts, Resolve, RunFilter, RunPage, Snapshot,
        },
        workflow::{WorkflowList, WorkflowSummary},
    },
    transport::Request,
};

/// Under the limit on one attempt.
const POLL_SECONDS: u32 = 8;

impl Client {
    /// Calls an agent and waits for the run to end. A failed run is an answer, not an error.
    pub async fn invoke(&self, invoke: &Invoke) -> Result<Invoked, Error> {
        let mut request = Request::new(Method::POST, "/host/pinion/invoke".to_owned()).with(invoke)?;
        request.limit = Duration::from_millis(5 * limits::AGENT_TIMEOUT_MS_MAX);
        self.transport.call(request).await
    }

    pub async fn start_run(&self, run: &CreateRun, routing_key: Option<&UserKey>) -> Result<Created, Error> {
        let mut request = Request::new(Method::POST, "/v1/runs".to_owned()).with(run)?;
        request.headers.extend(routing_key.map(|key| ("pinion-routing-key", key.to_string())));
        self.transport.call(request).await
    }

    pub async fn run(&self, run: RunId) -> Result<Snapshot, Error> {
        self.get(format!("/v1/runs/{run}")).await
    }

    pub async fn runs(&self, filter: &RunFilter) -> Result<RunPage, Error> {
        let query = serde_urlencoded::to_string(filter).map_err(|error| Error::Local(error.to_string()))?;
        self.get(format!("/v1/runs?{query}")).await
    }

    /// The events after `last`, by their OpenWOP v1 names. With none yet, it waits some seconds for one.
    pub async fn events(&self, run: RunId, last: Option<u32>) -> Result<EventPage, Error> {
        self.get(format!(
            "/v1/runs/{run}/events/poll?timeout={POLL_SECONDS}&lastSequence={}",
            last.map_or(-1, i64::from)
        ))
        .await
    }

    pub async fn explain(&self, run: RunId) -> Result<Explanation, Error> {
        self.get(format!("/host/pinion/runs/{run}/explain")).await
    }

    pub async fn fork(&self, run: RunId, fork: &Fork) -> Result<Forked, Error> {
        self.post(format!("/v1/runs/{run}:fork"), fork).await
    }

    /// Starts a failed run again, as a new run with the same inputs. Asked twice, it gives the same one.
    pub async fn retry(&self, run: RunId) -> Result<Created, Error> {
        self.post(format!("/host/pinion/runs/{run}/retry"), &serde_json::Map::new()).await
    }

    pub async fn cancel_run(&self, run: RunId, control: &Control) -> Result<Controlled, Error> {
        self.post(format!("/v1/runs/{run}/cancel"), control).await
    }

    pub async fn pause_run(&self, run: RunId, control: &Control) -> Result<Controlled, Error> {
        self.post(format!("/v1/runs/{run}:pause"), control).await
    }

    pub async fn resume_run(&self, run: RunId) -> Result<Controlled, Error> {
        self.post(format!("/v1/runs/{run}:resume"), &Control::default()).await
    }

    pub async fn interrupts(&self, run: RunId) -> Result<Vec<OpenInterrupt>, Error> {
        self.get(format!("/host/pinion/runs/{run}/interrupts")).await.map(|open: OpenInterrupts| open.interrupts)
    }

    pub async fn respond(&self, interrupt: &OpenInterrupt, resume_value: Value) -> Result<Controlled, Error> {
        self.post(format!("/v1/runs/{}/interrupts/{}", interrupt.run_id, interrupt.node_id), &Resolve { resume_value })
            .await
    }

    pub async fn put_workflow(&self, id: &WorkflowId, definition: &Value) -> Result<WorkflowSummary, Error> {
        self.put(format!("/host/pinion/workflows/{id}"), definition).await
    }

    pub async fn workflow(&self, id: &WorkflowId) -> Result<Value, Error> {
        self.get(format!("/v1/workflows/{id}")).await
    }

    pub async fn workflows(&self) -> Result<Vec<WorkflowSummary>, Error> {
        self.get("/host/pinion/workflows".to_owned()).await.map(|list: WorkflowList| list.workflows)
    }

    pub async fn delete_workflow(&self, id: &WorkflowId) -> Result<(), Error> {
        self.delete(format!("/host/pinion/workflows/{id}")).await
    }
}
