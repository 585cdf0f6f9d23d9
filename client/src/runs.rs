//! The calls that start and follow runs: pins, outcomes, invocations, workflows and schedules.

use std::{sync::Arc, time::Duration};

use reqwest::Method;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::{Map, Value, json};

use crate::{
    Client, Error,
    batch::{Batcher, Results, send_heartbeats, send_outcomes, send_pins},
    schemas::{
        RunId, ScheduleId, UserKey, WorkflowId,
        json::{Json, JsonObject},
        limits,
        pin::{Alive, Heartbeat, Outcome, OutcomeSpec, PinRequest, PinSpec, Pinned, Recorded},
        run::{
            Control, Controlled, CreateRun, Created, EraseRuns, Erased, EventPage, Explanation, ExplanationDetail,
            Fork, Forked, FoundRuns, Invoke, InvokeSpec, Invoked, OpenInterrupt, OpenInterrupts, Resolve, RunFilter,
            RunPage, RunSearch, RunSummary, Snapshot,
        },
        schedule::ScheduleList,
        workflow::{WorkflowList, WorkflowSummary},
    },
    transport::Request,
};

/// How long the server holds a poll for events. It must be shorter than the timeout of one attempt.
const POLL_SECONDS: u32 = 8;
/// An erasure reads all of a tenant's runs.
const ERASE_LIMIT: Duration = Duration::from_secs(3_600);

/// Pins and outcomes.
impl Client {
    /// Pins one run. Calls that are waiting at the same moment share a request; none waits for a timer.
    pub async fn pin(&self, request: PinRequest) -> Result<Pinned, Error> {
        self.pin_spec(request.into()).await
    }

    /// As [`Self::pin`], for a request with later fields, such as a session key.
    pub async fn pin_spec(&self, request: PinSpec) -> Result<Pinned, Error> {
        Ok(self.pin_or_repeat(request).await?.0)
    }

    /// As [`Self::pin_spec`], with whether the version has been withdrawn since the run key was first pinned.
    pub async fn pin_or_repeat(&self, request: PinSpec) -> Result<(Pinned, bool), Error> {
        let batcher = self.batcher.get_or_init(|| Batcher::spawn(Arc::clone(&self.transport)));
        batcher.pin(request).await
    }

    /// Keeps open pins from timing out, and gives a result for each, in order.
    pub async fn keep_alive(&self, heartbeats: &[Heartbeat]) -> Results<Alive> {
        send_heartbeats(&self.transport, heartbeats).await
    }

    /// Pins any number of runs, and gives a result for each, in order.
    pub async fn pin_all(&self, requests: &[PinRequest]) -> Results<Pinned> {
        send_pins(&self.transport, requests).await
    }

    /// As [`Self::pin_all`], with every field that the server knows.
    pub async fn pin_specs(&self, requests: &[PinSpec]) -> Results<Pinned> {
        send_pins(&self.transport, requests).await
    }

    /// Reports how any number of pinned runs ended, and gives a result for each, in order.
    pub async fn report(&self, outcomes: &[Outcome]) -> Results<Recorded> {
        self.report_specs(&Vec::from_iter(outcomes.iter().cloned().map(OutcomeSpec::from))).await
    }

    /// As [`Self::report`], for outcomes with metrics or an error, and for later feedback.
    pub async fn report_specs(&self, outcomes: &[OutcomeSpec]) -> Results<Recorded> {
        let shortened = |outcome: &OutcomeSpec| {
            let mut outcome = outcome.clone();
            // As JSON has it, so that the status counts in either encoding.
            outcome.score = outcome.score.filter(|score| score.is_finite());
            // One character more than the server keeps, so that it marks the cut.
            let most = limits::ERROR_CHARS.1 + 1;
            outcome.error.iter_mut().for_each(|error| error.message = error.message.chars().take(most).collect());
            outcome
        };
        send_outcomes(&self.transport, &outcomes.iter().map(shortened).collect::<Vec<_>>()).await
    }
}

/// Runs.
impl Client {
    /// Calls an agent and waits for the run to end. A failed run is an answer, not an error.
    pub async fn invoke(&self, invoke: &Invoke) -> Result<Invoked, Error> {
        self.invoke_with(invoke).await
    }

    /// As [`Self::invoke`], for a call with later fields, such as a session key.
    pub async fn invoke_spec(&self, invoke: &InvokeSpec) -> Result<Invoked, Error> {
        self.invoke_with(invoke).await
    }

    async fn invoke_with<T: DeserializeOwned>(&self, body: &impl Serialize) -> Result<T, Error> {
        let mut request = Request::new(Method::POST, "/host/pinion/invoke".to_owned()).with(body)?;
        request.limit = Duration::from_millis(5 * limits::AGENT_TIMEOUT_MS_MAX);
        self.transport.call(request).await
    }

    pub async fn start_run(&self, run: &CreateRun, routing_key: Option<&UserKey>) -> Result<Created, Error> {
        self.start_run_with(run, routing_key).await
    }

    async fn start_run_with(&self, body: &impl Serialize, routing_key: Option<&UserKey>) -> Result<Created, Error> {
        let mut request = Request::new(Method::POST, "/v1/runs".to_owned()).with(body)?;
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
        self.get(events_path(run, last)).await
    }

    pub async fn explain(&self, run: RunId) -> Result<Explanation, Error> {
        self.get(format!("/host/pinion/runs/{run}/explain")).await
    }

    /// As [`Self::explain`], with the run's session.
    pub async fn explain_detail(&self, run: RunId) -> Result<ExplanationDetail, Error> {
        self.get(format!("/host/pinion/runs/{run}/explain")).await
    }

    /// A run in brief, with its metrics.
    pub async fn run_summary(&self, run: RunId) -> Result<RunSummary, Error> {
        self.get(format!("/host/pinion/runs/{run}")).await
    }

    /// Runs by their run key, routing key, session or user.
    pub async fn find_runs(&self, search: &RunSearch) -> Result<FoundRuns, Error> {
        let query = serde_urlencoded::to_string(search).map_err(|error| Error::Local(error.to_string()))?;
        self.get(format!("/host/pinion/runs?{query}")).await
    }

    /// Erases the payloads and keys of a run that has ended, and of its children, forks and retries.
    pub async fn erase_run(&self, run: RunId) -> Result<(), Error> {
        self.erase(format!("/host/pinion/runs/{run}/erase"), &Map::new()).await
    }

    pub async fn erase_runs(&self, keys: &EraseRuns) -> Result<Erased, Error> {
        self.erase("/host/pinion/runs/erase".to_owned(), keys).await
    }

    async fn erase<T: DeserializeOwned>(&self, path: String, body: &impl Serialize) -> Result<T, Error> {
        let mut request = Request::new(Method::POST, path).with(body)?;
        request.limit = ERASE_LIMIT;
        self.transport.call(request).await
    }

    pub async fn fork(&self, run: RunId, fork: &Fork) -> Result<Forked, Error> {
        self.post(format!("/v1/runs/{run}:fork"), fork).await
    }

    /// Starts a failed run again, as a new run with the same inputs. A second call returns the same new run.
    pub async fn retry(&self, run: RunId) -> Result<Created, Error> {
        self.post(format!("/host/pinion/runs/{run}/retry"), &Map::new()).await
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
        self.post(interrupt_path(interrupt), &Resolve { resume_value }).await
    }

    /// A run's snapshot and ancestry, as plain JSON: the host may not be Pinion, and then its ids have another form.
    #[doc(hidden)]
    pub async fn lineage(&self, run: &str) -> Result<(Value, Value), Error> {
        let run: String = url::form_urlencoded::byte_serialize(run.as_bytes()).collect();
        tokio::try_join!(self.get(format!("/v1/runs/{run}")), self.get(format!("/v1/runs/{run}/ancestry")))
    }
}

fn events_path(run: RunId, last: Option<u32>) -> String {
    format!("/v1/runs/{run}/events/poll?timeout={POLL_SECONDS}&lastSequence={}", last.map_or(-1, i64::from))
}

fn interrupt_path(interrupt: &OpenInterrupt) -> String {
    format!("/v1/runs/{}/interrupts/{}", interrupt.run_id, interrupt.node_id)
}

/// For the `pinion` command: the same calls with users' JSON as text, since a `Value` rounds large integers.
#[doc(hidden)]
impl Client {
    pub async fn invoke_text(&self, invoke: &InvokeSpec, input: Json) -> Result<Json, Error> {
        self.invoke_with(&Json::from(json!(invoke)).with("input", input)).await
    }

    pub async fn start_run_text(
        &self,
        run: &CreateRun,
        inputs: JsonObject,
        routing_key: Option<&UserKey>,
    ) -> Result<Created, Error> {
        self.start_run_with(&Json::from(json!(run)).with("inputs", inputs), routing_key).await
    }

    pub async fn run_text(&self, run: RunId) -> Result<Json, Error> {
        self.get(format!("/v1/runs/{run}")).await
    }

    pub async fn events_text(&self, run: RunId, last: Option<u32>) -> Result<Json, Error> {
        self.get(events_path(run, last)).await
    }

    pub async fn respond_text(&self, interrupt: &OpenInterrupt, resume_value: Json) -> Result<Controlled, Error> {
        self.post(interrupt_path(interrupt), &Json::of([("resumeValue", resume_value)])).await
    }
}

/// Workflows and schedules.
impl Client {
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

    pub async fn schedules(&self) -> Result<ScheduleList, Error> {
        self.get("/host/pinion/schedules".to_owned()).await
    }

    pub async fn switch_schedule(&self, id: &ScheduleId, enabled: bool) -> Result<(), Error> {
        self.post(format!("/host/pinion/schedules/{id}/{}", if enabled { "enable" } else { "disable" }), &Map::new())
            .await
    }
}
