//! Span export over OTLP, set by the standard `OTEL_*` variables.
//!
//! Finished spans are handed straight to the SDK's batch processor, with ids and times set here, because a run can
//! outlive the process that began it. The processor has its own thread and a bounded queue, and drops any overflow.

use std::{
    borrow::Cow,
    io,
    sync::Arc,
    time::{Duration, SystemTime},
};

use opentelemetry::{
    Context, InstrumentationScope, KeyValue,
    trace::{SpanContext, SpanKind, Status, TraceContextExt, TraceFlags},
};
use opentelemetry_otlp::{SpanExporter, WithHttpConfig};
use opentelemetry_sdk::{
    Resource,
    trace::{BatchSpanProcessor, Config, SamplingDecision, ShouldSample, SpanData, SpanProcessor},
};
use pinion_schemas::trace::TraceContext;

use crate::network::Network;

const FLUSH_LIMIT: Duration = Duration::from_secs(2);

#[derive(Clone, Default)]
pub struct Spans(Option<Arc<Exporting>>);

struct Exporting {
    processor: BatchSpanProcessor,
    sampler: Box<dyn ShouldSample>,
    scope: InstrumentationScope,
}

pub(crate) struct Span {
    pub id: u64,
    pub kind: SpanKind,
    pub name: Cow<'static, str>,
    pub start: SystemTime,
    pub end: SystemTime,
    pub attributes: Vec<KeyValue>,
    /// A code and never a message, which could hold users' data.
    pub error: Option<String>,
}

impl Span {
    /// It ends now.
    pub fn new(id: u64, kind: SpanKind, name: impl Into<Cow<'static, str>>, start: SystemTime) -> Self {
        Self { id, kind, name: name.into(), start, end: SystemTime::now(), attributes: Vec::new(), error: None }
    }
}

fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().map(|value| value.trim().to_owned()).filter(|value| !value.is_empty())
}

fn otlp_variable(name: &str) -> Option<String> {
    variable(&format!("OTEL_EXPORTER_OTLP_TRACES_{name}")).or_else(|| variable(&format!("OTEL_EXPORTER_OTLP_{name}")))
}

impl Spans {
    /// If the settings are unusable, this logs an error and exports nothing: tracing never stops a node.
    pub fn from_environment(network: &Network) -> Self {
        let is_disabled = variable("OTEL_SDK_DISABLED").is_some_and(|value| value.eq_ignore_ascii_case("true"));
        let is_wanted = match variable("OTEL_TRACES_EXPORTER") {
            Some(names) => names.split(',').any(|name| name.trim().eq_ignore_ascii_case("otlp")),
            None => otlp_variable("ENDPOINT").is_some(),
        };
        if is_disabled || !is_wanted {
            return Self(None);
        }
        // reqwest's blocking client must not be created or dropped on an async thread.
        let network = network.clone();
        let exporting = std::thread::spawn(|| Exporting::start(network))
            .join()
            .unwrap_or_else(|_| Err(io::Error::other("the exporter failed")));
        Self(exporting.inspect_err(|error| tracing::error!("no spans are exported: {error}")).ok().map(Arc::new))
    }

    pub(crate) fn is_on(&self) -> bool {
        self.0.is_some()
    }

    /// Sets the sampled flag as the sampler decides. With no export, the caller's flag is passed on.
    pub(crate) fn sample(&self, trace: TraceContext) -> TraceContext {
        let Some(exporting) = &self.0 else { return trace };
        let parent = trace.parent_id().map(|id| Context::new().with_remote_span_context(context_of(&trace, id)));
        let decided =
            exporting.sampler.should_sample(parent.as_ref(), trace.trace_id().into(), "", &SpanKind::Server, &[], &[]);
        trace.sampled(decided.decision == SamplingDecision::RecordAndSample)
    }

    /// `span` is made only if the trace is sampled.
    pub(crate) fn emit(&self, trace: &TraceContext, span: impl FnOnce() -> Span) {
        let Some(exporting) = self.0.as_ref().filter(|_| trace.is_sampled()) else { return };
        let Span { id, kind, name, start, end, mut attributes, error } = span();
        attributes.extend(error.clone().map(|code| KeyValue::new("error.type", code)));
        let mut span_context = context_of(trace, id);
        if let Some(state) = trace.tracestate().and_then(|state| state.parse().ok()) {
            span_context = SpanContext::new(span_context.trace_id(), id.into(), TraceFlags::SAMPLED, false, state);
        }
        exporting.processor.on_end(SpanData {
            span_context,
            parent_span_id: trace.parent_id().unwrap_or(0).into(),
            parent_span_is_remote: kind == SpanKind::Server && trace.parent_id().is_some(),
            span_kind: kind,
            name,
            start_time: start,
            end_time: end.max(start),
            attributes,
            dropped_attributes_count: 0,
            events: Default::default(),
            links: Default::default(),
            status: error.map_or(Status::Unset, Status::error),
            instrumentation_scope: exporting.scope.clone(),
        });
    }

    /// Sends the queued spans and stops exporting, waiting at most [`FLUSH_LIMIT`] for the collector.
    pub async fn flush(&self) {
        if let Some(exporting) = self.0.clone() {
            let _ = tokio::task::spawn_blocking(move || exporting.processor.shutdown_with_timeout(FLUSH_LIMIT)).await;
        }
    }
}

fn context_of(trace: &TraceContext, span: u64) -> SpanContext {
    let flags = TraceFlags::default().with_sampled(trace.is_sampled());
    SpanContext::new(trace.trace_id().into(), span.into(), flags, true, Default::default())
}

impl Exporting {
    fn start(network: Network) -> io::Result<Self> {
        if otlp_variable("PROTOCOL")
            .is_some_and(|protocol| !["http/protobuf", "http/json"].contains(&protocol.as_str()))
        {
            return Err(io::Error::other(
                "OTEL_EXPORTER_OTLP_PROTOCOL must be http/protobuf or http/json; a collector takes those on port 4318",
            ));
        }
        let limit = Duration::from_millis(otlp_variable("TIMEOUT").and_then(|ms| ms.parse().ok()).unwrap_or(10_000));
        let network = otlp_variable("CERTIFICATE")
            .iter()
            .try_fold(network, |network, file| network.also_trusting(file.as_ref()))?;
        let client = reqwest::blocking::ClientBuilder::from(network.client())
            .timeout(limit)
            .build()
            .map_err(io::Error::other)?;
        let exporter =
            SpanExporter::builder().with_http().with_http_client(client).build().map_err(io::Error::other)?;

        let mut resource =
            Resource::builder().with_attribute(KeyValue::new("service.version", env!("CARGO_PKG_VERSION")));
        let is_name = |attribute: &str| attribute.split_once('=').is_some_and(|(key, _)| key.trim() == "service.name");
        let is_named = variable("OTEL_SERVICE_NAME").is_some()
            || variable("OTEL_RESOURCE_ATTRIBUTES").is_some_and(|attributes| attributes.split(',').any(is_name));
        if !is_named {
            resource = resource.with_service_name("pinion");
        }
        let mut processor = BatchSpanProcessor::builder(exporter).build();
        processor.set_resource(&resource.build());
        let scope = InstrumentationScope::builder("pinion").with_version(env!("CARGO_PKG_VERSION")).build();
        Ok(Self { processor, sampler: Config::default().sampler, scope })
    }
}
