//! A proxied run while it is open. However it is dropped, its outcome is reported and its span exported.

use std::{
    sync::Arc,
    time::{Instant, SystemTime},
};

use opentelemetry::{KeyValue, trace::SpanKind};
use pinion_actors::{Exchange, Trouble};
use pinion_schemas::{
    RunId, Tenant,
    agent::EndpointSpec,
    pin::Pinned,
    trace::{TraceContext, span_id},
};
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
    /// Otherwise the call repeats an `Idempotency-Key`, and the first may still be under way.
    is_new: bool,
    began: Instant,
    /// What is reported if the run is dropped now.
    pub seen: Exchange,
    span: Option<Box<OpenSpan>>,
}

struct OpenSpan {
    trace: TraceContext,
    name: String,
    attributes: Vec<KeyValue>,
}

impl Run {
    pub fn new(app: Arc<App>, tenant: Tenant, pinned: Pinned, is_new: bool) -> Self {
        let seen = Exchange { trouble: Some(Trouble::HungUp), ..Exchange::default() };
        Self { app, tenant, pinned, is_new, began: Instant::now(), seen, span: None }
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
        if !(self.app.config.spans.is_on() && trace.is_sampled() && self.is_new) {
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
        if self.is_new || !has_hung_up {
            self.app.node.proxy().report(&self.tenant, self.id(), seen);
        }
        let Some(OpenSpan { trace, name, mut attributes }) = self.span.take().map(|span| *span) else { return };
        let count = |key, tokens: u64| KeyValue::new(key, i64::try_from(tokens).unwrap_or(i64::MAX));
        attributes.extend(seen.usage.into_iter().flat_map(|usage| {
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
