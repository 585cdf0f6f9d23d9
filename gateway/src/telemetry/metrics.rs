//! OpenTelemetry metrics, and their Prometheus page.

use std::{io, time::Duration};

use hyper::StatusCode;
use opentelemetry::{
    KeyValue, global,
    metrics::{Counter, Histogram},
};
use opentelemetry_sdk::metrics::SdkMeterProvider;
use pinion_schemas::{Error, Tenant, key::Caller};
use prometheus::{Registry, TextEncoder};

#[derive(Clone)]
pub struct Metrics {
    registry: Registry,
    requests: Histogram<f64>,
    refusals: Counter<u64>,
    over_share: Counter<u64>,
}

impl Metrics {
    /// Sets the process's meter provider, so it must come before anything that takes a meter.
    pub fn install() -> io::Result<Self> {
        let registry = Registry::new();
        let exporter = opentelemetry_prometheus::exporter().with_registry(registry.clone());
        let exporter = exporter.without_target_info().scope_info_enabled(false).build().map_err(io::Error::other)?;
        global::set_meter_provider(SdkMeterProvider::builder().with_reader(exporter).build());
        let meter = global::meter("pinion");
        let requests = meter
            .f64_histogram("pinion.request.duration")
            .with_unit("s")
            .with_description("Time to answer a request, by operation and status")
            .with_boundaries(vec![0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 1.0, 5.0, 30.0])
            .build();
        let refusals =
            meter.u64_counter("pinion.refusals").with_description("Requests turned away for now, by reason").build();
        refusals.add(0, &[KeyValue::new("reason", "overload")]);
        let over_share = meter.u64_counter("pinion.share.refusals");
        let over_share =
            over_share.with_description("Requests turned away because their tenant was over a share").build();
        Ok(Self { registry, requests, refusals, over_share })
    }

    pub(crate) fn count(&self, operation: &'static str, status: StatusCode, took: Duration) {
        let labels = [KeyValue::new("operation", operation), KeyValue::new("status", i64::from(status.as_u16()))];
        self.requests.record(took.as_secs_f64(), &labels);
    }

    pub(crate) fn count_refusal(&self, error: &Error, tenant: Option<&Tenant>) {
        let detail = |key| error.details.get(key).and_then(|value| value.as_str());
        let reason = match (detail("scope"), detail("reason")) {
            (Some("tenant"), _) if error.details.contains_key("retryAfterMs") => "tenant-rate",
            (Some(_), _) => "overload",
            (_, Some("disk-low")) => "disk-low",
            _ => "unavailable",
        };
        self.refusals.add(1, &[KeyValue::new("reason", reason)]);
        if let Some(share) = detail("share") {
            let tenant = tenant.map(|tenant| KeyValue::new("tenant", tenant.to_string()));
            self.over_share
                .add(1, &Vec::from_iter(tenant.into_iter().chain([KeyValue::new("share", share.to_owned())])));
        }
    }

    pub(crate) fn count_full_connections(&self) {
        self.over_share.add(1, &[KeyValue::new("share", "connections")]);
    }

    /// Series that name a tenant's agents are shown only to that tenant and to the cluster's admins.
    pub(crate) fn page(&self, reader: Option<&Caller>) -> String {
        let may_see =
            |tenant: &str| reader.is_some_and(|caller| caller.runs_the_cluster() || caller.tenant.as_str() == tenant);
        let mut families = self.registry.gather();
        for family in &mut families {
            family.mut_metric().retain(|series| {
                series.get_label().iter().all(|label| label.name() != "tenant" || may_see(label.value()))
            });
        }
        families.retain(|family| !family.get_metric().is_empty());
        TextEncoder::new().encode_to_string(&families).unwrap_or_default()
    }
}
