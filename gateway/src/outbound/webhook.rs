//! One attempt to deliver a signed event.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use aws_lc_rs::hmac;
use data_encoding::HEXLOWER;
use pinion_actors::{WebhookCall, off_the_workers_if_large};
use pinion_schemas::json::Json;
use url::Url;

use super::{Host, guarded::GuardedClient, slack};
use crate::spelling::{Major, Speller};

const TIME_LIMIT: Duration = Duration::from_secs(10);

pub(super) async fn post(clients: &[GuardedClient; 2], host: &Host, call: WebhookCall) -> Result<(), Option<u16>> {
    let (line, oidc_issuer) = (call.is_for_slack.then(|| slack::message(&call, &host.url)), host.oidc_issuer.clone());
    let speller =
        Speller { major: if call.major == 1 { Major::V1 } else { Major::V2 }, tenant: call.tenant, oidc_issuer };
    let kind = speller.type_name(&call.event.envelope.kind).to_owned();
    let (run, bytes) = (speller.id(call.event.envelope.run_id), call.event.payload.text_bytes());
    let write = || {
        line.unwrap_or_else(|| Json::of([("event", speller.event(call.event)), ("runId", run.as_str().into())]))
            .into_bytes()
    };
    let body = off_the_workers_if_large(bytes, write);
    let timestamp = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().as_secs();
    let mut signing = hmac::Context::with_key(&hmac::Key::new(hmac::HMAC_SHA256, call.secret.as_bytes()));
    signing.update(format!("{timestamp}.").as_bytes());
    off_the_workers_if_large(bytes, || signing.update(&body));
    let signature = signing.sign();
    let headers = [
        ("webhook-id", speller.id(call.webhook)),
        ("event-type", kind),
        ("timestamp", timestamp.to_string()),
        ("signature", format!("sha256={}", HEXLOWER.encode(signature.as_ref()))),
        ("signature-algorithm", "v1".to_owned()),
    ];
    let url: Url = call.url.parse().map_err(|_| None)?;
    let client = &clients[usize::from(url.scheme() == "https")];
    let connections = client.connections_to(&url).await.map_err(|_| None)?;
    let mut request =
        client.request(hyper::Method::POST, url).header("content-type", "application/json").timeout(TIME_LIMIT);
    // OpenWOP's two versions name these headers differently, and a host that serves both sends both.
    for (name, value) in &headers {
        request = request.header(format!("openwop-{name}"), value).header(format!("x-openwop-{name}"), value);
    }
    let request = request.body(body).build().map_err(|_| None)?;
    let status = connections.send(request, None).await.map_err(|_| None)?.status();
    if status.is_success() { Ok(()) } else { Err(Some(status.as_u16())) }
}
