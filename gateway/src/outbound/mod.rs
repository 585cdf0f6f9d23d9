//! Outbound calls to agents, other hosts and webhooks. They follow no redirect, and never carry a caller's key.

mod a2a;
mod a2a_card;
mod agent;
mod attempt;
mod bodies;
mod connections;
mod egress;
mod failure;
mod guarded;
mod mcp;
mod mcp_headers;
mod mcp_http;
mod openwop;
mod proxied;
mod slack;
mod span;
mod upstream;
mod webhook;

use std::{io, sync::Arc, time::Duration};

use futures_util::{FutureExt, future::BoxFuture};
use pinion_actors::{
    AgentCall, Breach, CallFailure, CallRole, Destination, EndedRun, Holder, Outbound, Provenance, Report, Task,
    Transcript, WebhookCall,
};
use pinion_schemas::{Code, Version, agent::VersionSpec, json::Json, trace::TraceContext, workflow::Service};

pub use self::egress::Egress;
use self::{
    attempt::Attempt,
    connections::Repetition,
    failure::{final_failure, invalid_answer},
    guarded::GuardedClient,
    mcp_headers::KnownTools,
    span::CallSpan,
};
pub(crate) use self::{
    attempt::credential_header,
    upstream::{Unsent, UpstreamBody, UpstreamClient},
};
use crate::{host::Host, network::Network, protocols::names_state, telemetry::Spans, validation::find_violation};

const PROBE_LIMIT_MS: u64 = 5_000;
const CANCEL_ATTEMPTS: u32 = 6;
const CANCEL_LIMIT: Duration = Duration::from_secs(10);

pub struct HttpOutbound {
    agents: GuardedClient,
    /// One client for `http` and one for `https`, since the two may reach different addresses.
    webhooks: [GuardedClient; 2],
    tools: KnownTools,
    host: Host,
    spans: Spans,
}

impl HttpOutbound {
    pub fn new(egress: &Egress, network: &Network, host: Host, spans: Spans) -> io::Result<Self> {
        let (for_agents, for_plain, for_encrypted) = (egress.clone(), egress.clone(), egress.clone());
        Ok(Self {
            agents: GuardedClient::new(network, move |address| for_agents.check_agent(address))?,
            webhooks: [
                GuardedClient::new(network, move |address| for_plain.check_receiver(address, false))?,
                GuardedClient::new(network, move |address| for_encrypted.check_receiver(address, true))?,
            ],
            tools: KnownTools::default(),
            host,
            spans,
        })
    }

    async fn attempt(&self, mut call: AgentCall) -> Report {
        let is_sent_once = matches!(call.to.service, None | Some(Service::Tool(_)));
        let payload = is_sent_once.then(|| agent::Payload {
            input: std::mem::take(&mut call.input),
            manifest: call.agent.as_mut().and_then(|agent| agent.published.manifest.take()),
            config: call.agent.as_mut().and_then(|agent| agent.published.config.take()),
            sending: call.sending.take(),
        });
        let span = CallSpan::begin(&self.spans, &call);
        let repetition = Repetition::new(call.is_retry || call.is_repeat, Duration::from_millis(call.to.timeout_ms));
        let attempt = Attempt {
            repetition: Some(Arc::new(repetition)),
            key: Some(&call.invocation_id),
            is_shadow: call.role == CallRole::Shadow,
            parent: Some(self.host.run_reference(&call.tenant, call.run_id, call.event_id.clone(), call.hops)),
            ..Attempt::new(&self.agents, &call.to, call.trace.as_ref(), span.id)
        };
        let own_id = self.host.id(call.run_id.origin());
        let report: Result<Report, CallFailure> = match (&call.to.service, &call.agent, payload) {
            (Some(Service::Tool(tool)), _, Some(payload)) => {
                mcp::call(&attempt, &call, (tool, &self.tools), payload, &own_id).await
            }
            (Some(Service::Skill(skill)), ..) => a2a::call(&attempt, &call, skill.as_deref(), &own_id).await,
            (Some(Service::Workflow(workflow)), ..) => openwop::call(&attempt, &call, workflow, &own_id).await,
            (None, Some(agent), Some(payload)) if agent.published.is_proxied() => {
                proxied::call(&attempt, agent, call.role, payload).await
            }
            (None, Some(agent), Some(payload)) => agent::call(&attempt, &call, agent, payload).await,
            _ => Err(final_failure("node_config_invalid", "the call names no agent")),
        };
        let mut report = report.unwrap_or_else(|failure| Report::Ended(Err(failure), Provenance::default()));
        if let (Report::Ended(result, provenance), Some(agent)) = (&mut report, &call.agent)
            && let (Ok(output), Some(schema)) = (&*result, &agent.output_schema)
        {
            match find_violation(Holder::member(&call.tenant, &agent.key), "outputSchema", schema, output).await {
                Ok(None) => {}
                Ok(Some(place)) => {
                    *result = Err(invalid_answer(format_args!("what its outputSchema says at {place}")));
                    provenance.breach = Some(Breach::Schema(place));
                }
                Err(error) if error.code == Code::PayloadTooLarge => {
                    *result = Err(final_failure("payload_too_large", format!("the answer cannot be checked: {error}")));
                }
                // An earlier release took schemas that this one does not. That is no fault of the answer.
                Err(error) => tracing::warn!("an answer of {} was not checked: {error}", agent.key.id()),
            }
        }
        span.end(&mut report);
        if let (Report::Ended(Err(failure), _), Some(_), None) = (&report, &call.to.service, &call.task) {
            attempt.await_restart(failure).await;
        }
        report
    }

    async fn cancel_task(&self, to: Destination, task: Task, trace: Option<TraceContext>) {
        for earlier in 0..CANCEL_ATTEMPTS {
            let attempt = Attempt::new(&self.agents, &to, trace.as_ref(), rand::random());
            let cancel = async {
                match to.service {
                    Some(Service::Workflow(_)) => openwop::cancel(&attempt, &task).await,
                    _ => a2a::cancel(&attempt, &task).await,
                }
            };
            match tokio::time::timeout(CANCEL_LIMIT, cancel).await {
                Ok(Ok(())) => return,
                Ok(Err(CallFailure { failure, retryable: false })) => {
                    return tracing::warn!("a peer did not cancel the task {:?}: {:?}", task.id, failure.message);
                }
                _ => tokio::time::sleep(Duration::from_millis(250 << earlier)).await,
            }
        }
        tracing::warn!("a peer could not be reached to cancel the task {:?}", task.id);
    }
}

impl Outbound for HttpOutbound {
    fn call(&self, call: AgentCall) -> BoxFuture<'_, Report> {
        self.attempt(call).boxed()
    }

    fn cancel(&self, to: Destination, task: Task, trace: Option<TraceContext>) -> BoxFuture<'_, ()> {
        self.cancel_task(to, task, trace).boxed()
    }

    fn post_webhook(&self, call: WebhookCall) -> BoxFuture<'_, Result<(), Option<u16>>> {
        webhook::post(&self.webhooks, &self.host, call).boxed()
    }

    fn probe(&self, mut to: Destination, version: Version) -> BoxFuture<'_, Result<(), String>> {
        to.timeout_ms = to.timeout_ms.min(PROBE_LIMIT_MS);
        async move {
            agent::probe(&Attempt::new(&self.agents, &to, None, 0), &version)
                .await
                .map_err(|failed| failed.failure.message)
        }
        .boxed()
    }

    fn names_state(&self, version: &VersionSpec, input: &Json) -> bool {
        version.is_proxied() && names_state(&input.clone().into_bytes())
    }

    fn transcript(&self, version: &VersionSpec, input: Json, output: Json) -> Transcript {
        match version.endpoint.as_ref().filter(|_| version.is_proxied()) {
            Some(endpoint) => proxied::transcript(endpoint, input, output),
            None => Transcript { input, output },
        }
    }

    fn exports_spans(&self) -> bool {
        self.spans.is_on()
    }

    fn export_run(&self, run: EndedRun) {
        self.spans.export_run(&run);
    }
}
