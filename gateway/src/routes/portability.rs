//! Export, import and apply, and the holdings: the stored items, other than agents, that a bundle brings.

use std::sync::Arc;

use bytes::Bytes;
use hyper::StatusCode;
use pinion_actors::{Action, Exported, Note, Reply, state};
use pinion_schemas::{
    AgentId, Error, Timestamp, json,
    json::Json,
    key::{Caller, Role, Scope},
    limits,
    portability::{
        Bundle, BundleVersion, Changes, DesiredSpec, ExportOptions, Holdings, ImportRequest, Imported, Kind, Source,
    },
};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Value, json};

use crate::{
    call::Call,
    headers,
    response::{Response, UNPROCESSABLE, ok, with_header},
    route_spec::Access::{Read, Write},
    routing::Route,
    spelling::Major,
    validation::{in_turn, validate_desired, validate_entry},
};

/// The most notes in `Pinion-Omitted`, the header that says what an export leaves out.
const OMISSIONS: usize = 25;

pub(super) fn routes() -> Vec<Route> {
    let exporting = |line, operation| {
        Route::new(line, operation, Read(Scope::Read), export)
            .about("The tenant's estate as a bundle; the header Pinion-Omitted says what it leaves out")
            .takes_query::<ExportOptions>()
            .gives::<Bundle>(200)
    };
    let importing = |line, operation| {
        Route::new(line, operation, Write(Scope::Read), import)
            .about("Import a bundle, all or none; only a dry run needs no right to publish")
            .takes_query::<DryRunQuery>()
            .takes_bulk::<ImportRequest>()
            .gives::<Imported>(200)
    };
    vec![
        exporting("GET /host/pinion/export", "export"),
        exporting("GET /host/sample/export", "exportSample"),
        exporting("GET /export", "exportBundle"),
        importing("POST /host/pinion/import", "import"),
        importing("POST /host/sample/import", "importSample"),
        importing("POST /import", "importBundle"),
        Route::new("POST /host/pinion/apply", "apply", Write(Scope::Publish), apply)
            .about("Make the state match a document, through the usual gates")
            .takes_query::<DryRunQuery>()
            .takes_bulk::<DesiredSpec>()
            .gives::<Changes>(200),
        Route::new("GET /host/pinion/state", "getState", Read(Scope::Read), state)
            .about("The state, in the form that apply takes")
            .takes_query::<StateQuery>()
            .gives::<DesiredSpec>(200),
        Route::new("GET /host/pinion/estate/{kind}", "listHoldings", Read(Scope::Read), holdings)
            .about("The stored items of one kind")
            .gives::<Holdings>(200),
        Route::new("DELETE /host/pinion/estate/{kind}/{id}", "deleteHolding", Write(Scope::Publish), delete)
            .about("Delete a connection, a roster entry, the org chart or a schedule")
            .gives_nothing(),
        Route::new("GET /agents/roster", "listRoster", Read(Scope::Read), roster)
            .about("The standing agents; /invoke takes each one's rosterId")
            .gives::<Value>(200),
        Route::new("GET /agents/org-chart", "getOrgChart", Read(Scope::Read), org_chart)
            .about("The tenant's org chart")
            .gives::<Value>(200),
    ]
}

/// Unknown parameters are refused, since a misspelt `dryRun` would otherwise make real changes.
#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
struct DryRunQuery {
    dry_run: Option<bool>,
}

#[derive(Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
struct StateQuery {
    agent_id: Option<AgentId>,
}

fn is_dry_run(call: &Call) -> Result<bool, Error> {
    let has_no_value = call.head.uri.query().is_some_and(|query| {
        query.split('&').any(|pair| !pair.is_empty() && pair.split_once('=').is_none_or(|(_, value)| value.is_empty()))
    });
    if has_no_value {
        Err(Error::invalid("dryRun", "expected dryRun=true or dryRun=false"))
    } else {
        Ok(call.query::<DryRunQuery>()?.dry_run == Some(true))
    }
}

/// Reads and checks a large body. `read` also returns the format that the cluster must have for it.
async fn read_bulk<T>(call: &Call, read: impl FnOnce(&Bytes) -> Result<(T, u32), Error>) -> Result<(T, u32), Error> {
    let bytes = &call.body.bytes;
    in_turn(call.holder, || {
        json::count_values(bytes, limits::BUNDLE_VALUES)?;
        call.app.bodies.hold_parsed(call.holder, &call.body, json::parsed_size(bytes))?;
        read(bytes)
    })
    .await
}

async fn export(call: Call) -> Result<Response, Error> {
    let ExportOptions { kinds, portable, bundle_version } = call.query()?;
    let kinds = kinds.map_or(Ok(Kind::ALL.to_vec()), |list| list.split(',').map(|kind| kind.trim().parse()).collect());
    let kinds = kinds.map_err(|why| Error::invalid("kinds", why))?;
    let note = Note::new("export", "estate").listing("kinds", &kinds);
    let Exported { items, mut omitted } =
        call.scan(move |view| state::portability::export(view, &kinds, portable == Some(true))).await?;
    call.app.node.audit(Arc::clone(call.caller()?), note.with("items", items.len())).await?;
    let is_v2 = call.major == Major::V2
        || call.header(headers::OPENWOP_VERSION).is_some_and(|version| version.starts_with('2'));
    let source = Source {
        origin: call.own_url(),
        exported_at: Some(Timestamp(pinion_actors::now()).to_string()),
        origin_principal: Some(call.caller()?.principal.to_string()),
    };
    let bundle = Bundle {
        bundle_version: bundle_version.unwrap_or(if is_v2 { BundleVersion::Two } else { BundleVersion::One }),
        source,
        items,
    };
    if omitted.len() > OMISSIONS {
        let more = omitted.split_off(OMISSIONS).len();
        omitted.push(format!("and {more} more"));
    }
    let plain =
        |note: String| note.chars().take(240).map(|c| if c.is_ascii_graphic() { c } else { ' ' }).collect::<String>();
    Ok(with_header(
        ok(&bundle),
        "pinion-omitted",
        json!(omitted.into_iter().map(plain).collect::<Vec<_>>()).to_string(),
    ))
}

async fn import(mut call: Call) -> Result<Response, Error> {
    let dry_run = is_dry_run(&call)?;
    let read = read_bulk(&call, |bytes| {
        let body = Json::read(bytes.clone())?;
        let fields = body.fields();
        let (origin, mut entries) =
            Bundle::read(fields.get("bundle").filter(|_| fields.count() == 1).cloned().unwrap_or(body))?;
        let format =
            entries.iter_mut().try_fold(1, |format, entry| validate_entry(entry).map(|needed| needed.max(format)))?;
        Ok(((origin, entries), format))
    });
    let ((origin, entries), format) = read.await.map_err(|error| error.with(UNPROCESSABLE, true))?;
    call.app.node.require_format(format).await?;
    let reply = if dry_run {
        // A dry run needs no right to publish, so it is planned as if the caller were an author.
        let mut caller = Caller::clone(call.caller()?);
        caller.roles.push(Role::Author);
        call.app.node.rehearse(&Arc::new(caller), Action::Import { origin, entries }).await?
    } else {
        call.import(origin, entries).await?
    };
    match reply {
        Reply::Imported(result) => {
            Ok(call.answer(StatusCode::OK, &Imported { dry_run, migrated: result.migrated && !dry_run, ..*result }))
        }
        other => Err(other.unexpected()),
    }
}

async fn apply(mut call: Call) -> Result<Response, Error> {
    let dry_run = is_dry_run(&call)?;
    let (action, format) = read_bulk(&call, |bytes| {
        let mut desired: Box<DesiredSpec> = json::parse(bytes)?;
        validate_desired(&mut desired).map(|format| (Action::Apply(desired), format))
    })
    .await?;
    call.app.node.require_format(format).await?;
    match if dry_run { call.app.node.rehearse(call.caller()?, action).await? } else { call.change(action).await? } {
        Reply::Changes(changes) => Ok(call.answer(StatusCode::OK, &Changes { dry_run, ..changes })),
        other => Err(other.unexpected()),
    }
}

async fn state(call: Call) -> Result<Response, Error> {
    let StateQuery { agent_id } = call.query()?;
    Ok(ok(&call.scan(move |view| state::portability::desired_state(view, agent_id.as_ref())).await?))
}

async fn holdings(call: Call) -> Result<Response, Error> {
    let kind = call.name(0)?;
    if kind == Kind::Agent {
        return Err(Error::not_found("agents are listed at /host/pinion/agents"));
    }
    Ok(ok(&Holdings { items: call.scan(move |view| state::holding::holdings(view, kind)).await? }))
}

async fn delete(mut call: Call) -> Result<Response, Error> {
    let id = call.parameter(1).chars().take(2 * limits::KEY_BYTES).collect();
    call.change(Action::DeleteHolding(call.name(0)?, id)).await?;
    Ok(call.answer(StatusCode::NO_CONTENT, &()))
}

async fn roster(call: Call) -> Result<Response, Error> {
    let entries: Vec<_> = call
        .scan(|view| state::holding::holdings(view, Kind::Roster))
        .await?
        .into_iter()
        .map(|held| held.payload)
        .collect();
    Ok(ok(&json!({"total": entries.len(), "roster": entries})))
}

async fn org_chart(call: Call) -> Result<Response, Error> {
    let chart = call.read(|view| state::holding::holdings(view, Kind::OrgChart)).await?.pop().map(|held| held.payload);
    Ok(ok(&chart.unwrap_or(json!({"owner": {"tenantId": call.tenant()?}, "departments": [], "members": []}))))
}
