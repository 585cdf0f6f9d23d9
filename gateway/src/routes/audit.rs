//! Listing, verifying and exporting the audit log.

use std::{io, sync::Arc};

use bytes::Bytes;
use futures_util::{StreamExt, stream};
use pinion_actors::state;
use pinion_schemas::{
    Error,
    audit::{AuditFilter, AuditPage, Period, Verification},
    key::Scope,
};
use schemars::JsonSchema;
use serde::Deserialize;

use crate::{
    call::Call,
    response::{self, Response, ok},
    route_spec::Access::Read,
    routing::Route,
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::new("GET /audit/verify", "verifyAudit", Read(Scope::Read), verify)
            .about("Check the audit log's chain and checkpoints")
            .takes_query::<SeqRange>()
            .gives::<Verification>(200),
        Route::new("GET /host/pinion/audit", "listAudit", Read(Scope::Read), list)
            .about("Audit entries, newest first")
            .takes_query::<ListQuery>()
            .gives::<AuditPage>(200),
        Route::new("GET /host/pinion/audit/export", "exportAudit", Read(Scope::Read), export)
            .about("The whole audit log, signed to its end, as JSON lines")
            .gives_raw("application/jsonl"),
    ]
}

/// The entries to verify, both ends included. The default is the whole log.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct SeqRange {
    from_seq: Option<u64>,
    to_seq: Option<u64>,
}

async fn verify(call: Call) -> Result<Response, Error> {
    let SeqRange { from_seq, to_seq } = call.query()?;
    let key = call.app.node.sign_audit(call.tenant()?).await?;
    Ok(ok(&call.scan(move |view| state::audit::verify_audit(view, from_seq.unwrap_or(0), to_seq, &key)).await?))
}

/// Only describes the query. Its parts are read one by one, since numbers cannot be read through `flatten`.
#[derive(JsonSchema)]
struct ListQuery {
    #[serde(flatten)]
    _filter: AuditFilter,
    #[serde(flatten)]
    _period: Period,
}

async fn list(call: Call) -> Result<Response, Error> {
    let (filter, period) = (call.query()?, call.query()?);
    Ok(ok(&call.scan(move |view| state::audit::audit_entries(view, &filter, period)).await?))
}

async fn export(call: Call) -> Result<Response, Error> {
    let (node, caller) = (call.app.node.clone(), Arc::clone(call.caller()?));
    let key = node.sign_audit(&caller.tenant).await?;
    let header = call.read(|view| state::audit::audit_header(view, key)).await?;
    let (first, last) = (Bytes::from(format!("{}\n", serde_json::json!(header))), header.entries);
    let rest = stream::try_unfold(0, move |after| {
        let (node, caller) = (node.clone(), Arc::clone(&caller));
        async move {
            if after >= last {
                return Ok(None);
            }
            let (lines, reached) = node
                .scan(&caller, "exportAudit", move |view| state::audit::audit_lines(view, after))
                .await
                .map_err(io::Error::other)?;
            Ok(Some((Bytes::from(lines), reached)))
        }
    });
    Ok(response::stream("application/jsonl", stream::once(async { Ok(first) }).chain(rest)))
}
