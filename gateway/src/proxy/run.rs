//! A proxied run while it is open. However it is dropped, its outcome is reported and its span exported.

use std::{
    sync::Arc,
    time::{Instant, SystemTime},
};

use opentelemetry::{KeyValue, trace::SpanKind};
use pinion_actors::{Amounts, Exchange, Held, Said, Tried, Trouble, Usage};
use pinion_schemas::{
    RunId, Tenant,
    agent::EndpointSpec,
    pin::Pinned,
    trace::{TraceContext, span_id},
};
use tokio::sync::oneshot;
use url::Url;

use crate::{
    app::App,
    protocols::ApiCall,
    telemetry::{Span, agent_attributes},
};

const MODEL_BYTES: usize = 128;

pub(super) struct Run {
    app: Arc<App>,
    tenant: Tenant,
    pinned: Pinned,
    kind: RunKind,
    began: Instant,
    /// What is reported if the run is dropped now.
    pub seen: Exchange,
    pub usage: Option<Usage>,
    /// From the answer's headers.
    pub amounts: Amounts,
    pub said: Option<Box<Said>>,
    pub keeps_error_text: bool,
    /// The version's credential, which an error's text must not keep.
    pub secret: Option<String>,
    pub listener: Option<Box<Listener>>,
    span: Option<Box<OpenSpan>>,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum RunKind {
    New,
    /// The call repeats an `Idempotency-Key`, and the first may still be under way.
    Repeat,
    /// It is a shadow copy of the run, and no part of that one's outcome.
    Copy,
}

/// Who waits for the run's end, for the sake of its asides.
pub(super) struct Listener {
    pub tell: oneshot::Sender<Heard>,
    /// Present if the answer is to be kept for a grader, until its reading takes this.
    pub room: Option<Held>,
    pub answer: Option<KeptAnswer>,
}

pub(super) struct KeptAnswer {
    pub bytes: Vec<u8>,
    pub is_stream: bool,
    pub room: Held,
}

pub(super) struct Heard {
    pub tried: Tried,
    pub trouble: Option<Trouble>,
    pub answer: Option<KeptAnswer>,
}

struct OpenSpan {
    trace: TraceContext,
    name: String,
    attributes: Vec<KeyValue>,
}

impl Run {
    pub fn new(app: Arc<App>, tenant: Tenant, pinned: Pinned, kind: RunKind, keeps_error_text: bool) -> Self {
        let seen = Exchange { trouble: Some(Trouble::HungUp), ..Exchange::default() };
        let (began, (usage, amounts, said, secret, listener, span)) = (Instant::now(), Default::default());
        Self { app, tenant, pinned, kind, began, seen, usage, amounts, said, keeps_error_text, secret, listener, span }
    }

    pub fn copy(&self) -> Self {
        Self::new(Arc::clone(&self.app), self.tenant.clone(), self.pinned.clone(), RunKind::Copy, self.keeps_error_text)
    }

    pub fn is_copy(&self) -> bool {
        self.kind == RunKind::Copy
    }

    pub fn keeps_answer(&self) -> bool {
        self.listener.as_ref().is_some_and(|listener| listener.room.is_some())
    }

    pub fn id(&self) -> RunId {
        self.pinned.run_id
    }

    pub fn span_id(&self) -> u64 {
        span_id(self.id(), "", 0)
    }

    pub fn elapsed_ms(&self) -> u64 {
        self.began.elapsed().as_millis() as u64
    }

    /// Follows OpenTelemetry's GenAI conventions, and holds no content.
    pub fn begin_span(&mut self, trace: &TraceContext, call: &ApiCall, endpoint: &EndpointSpec, url: &Url) {
        if !(self.app.config.spans.is_on() && trace.is_sampled() && self.kind == RunKind::New) {
            return;
        }
        let (Pinned { agent_id, version, channel, run_id, .. }, protocol) = (&self.pinned, call.protocol);
        let model = endpoint.set.as_ref().and_then(|set| set.get("model")?.as_str()).or(call.model.as_deref());
        let model = model.filter(|name| protocol.provider.is_some() && name.len() <= MODEL_BYTES);
        let texts = [
            ("gen_ai.operation.name", Some(protocol.operation)),
            ("gen_ai.provider.name", protocol.provider),
            ("gen_ai.request.model", model),
            ("server.address", url.host_str()),
            ("pinion.protocol", Some(protocol.name)),
            ("pinion.tenant", Some(self.tenant.as_str())),
        ];
        let mut attributes = agent_attributes(agent_id, version, channel.as_ref());
        attributes.extend(texts.into_iter().filter_map(|(key, text)| Some(KeyValue::new(key, text?.to_owned()))));
        attributes.extend(url.port_or_known_default().map(|port| KeyValue::new("server.port", i64::from(port))));
        attributes.push(KeyValue::new("pinion.run.id", run_id.to_string()));
        let name = format!("{} {}", protocol.operation, model.unwrap_or(agent_id.name.as_str()));
        self.span = Some(Box::new(OpenSpan { trace: trace.clone(), name, attributes }));
    }

    pub fn describe(&mut self, attribute: impl FnOnce() -> Option<KeyValue>) {
        if let Some(span) = &mut self.span {
            span.attributes.extend(attribute());
        }
    }
}

impl Drop for Run {
    fn drop(&mut self) {
        let mut seen = Exchange { duration_ms: self.elapsed_ms(), ..self.seen };
        let has_hung_up = seen.trouble == Some(Trouble::HungUp);
        if has_hung_up && self.app.drained.is_cancelled() {
            seen.trouble = Some(Trouble::NodeStopped);
        }
        let (amounts, said) = (std::mem::take(&mut self.amounts).with_usage(self.usage), self.said.take());
        if let Some(Listener { tell, answer, .. }) = self.listener.take().map(|listener| *listener) {
            let failure = seen.trouble.map(|trouble| said.clone().unwrap_or_default().beside(trouble.failure()));
            let tried = Tried { duration_ms: seen.duration_ms, amounts: amounts.clone(), failure };
            let _ = tell.send(Heard { tried, trouble: seen.trouble, answer });
        }
        if self.kind == RunKind::New || (self.kind == RunKind::Repeat && !has_hung_up) {
            self.app.node.proxy().report(&self.tenant, self.id(), seen, amounts, said);
        }
        let Some(OpenSpan { trace, name, mut attributes }) = self.span.take().map(|span| *span) else { return };
        let count = |key, tokens: u64| KeyValue::new(key, i64::try_from(tokens).unwrap_or(i64::MAX));
        attributes.extend(self.usage.into_iter().flat_map(|usage| {
            [
                count("gen_ai.usage.input_tokens", usage.input_tokens),
                count("gen_ai.usage.output_tokens", usage.output_tokens),
            ]
        }));
        let (error, start) =
            (seen.trouble.map(|trouble| trouble.failure().code), SystemTime::now() - self.began.elapsed());
        let span = Span { attributes, error, ..Span::new(self.span_id(), SpanKind::Client, name, start) };
        self.app.config.spans.emit(&trace, || span);
    }
}
