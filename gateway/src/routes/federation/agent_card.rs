//! The A2A agent card.

use aws_lc_rs::digest::{SHA256, digest};
use data_encoding::HEXLOWER;
use hyper::StatusCode;
use pinion_actors::state;
use pinion_schemas::{Error, key::Scope};
use serde_json::{Value, json};

use crate::{
    auth::identify,
    call::Call,
    headers::bearer,
    response::{self, Response, with_header},
    route_spec::Access::{Open, Read},
    routing::Route,
    spelling::a2a::Dialect,
};

pub(super) fn routes() -> Vec<Route> {
    let about = "The A2A agent card; a key adds its tenant's skills";
    vec![
        Route::new("GET /.well-known/agent-card.json", "getAgentCard", Open, serve).about(about).gives::<Value>(200),
        Route::new("GET /a2a/agent.json", "getA2aAgentCard", Open, serve).about(about).gives::<Value>(200),
    ]
}

async fn serve(mut call: Call) -> Result<Response, Error> {
    if bearer(&call.head.headers).is_some() {
        call.caller = identify(&call.app, Read(Scope::Read), &call.head.headers).await?;
    }
    let in_query = url::form_urlencoded::parse(call.head.uri.query().unwrap_or_default().as_bytes())
        .find_map(|(name, value)| name.eq_ignore_ascii_case("a2a-version").then_some(value));
    // A2A takes a client that names no version for one of 0.3.
    let dialect = call.header("a2a-version").or(in_query.as_deref()).and_then(Dialect::of).unwrap_or(Dialect::V03);
    let text = card(&call, dialect).await?.to_string();
    let tag = format!("\"{}\"", HEXLOWER.encode(&digest(&SHA256, text.as_bytes()).as_ref()[..16]));
    let answer = match call.header("if-none-match").is_some_and(|tags| tags.contains(&tag) || tags == "*") {
        true => response::empty(StatusCode::NOT_MODIFIED),
        false => response::bytes(StatusCode::OK, "application/json", text),
    };
    let caching = if call.caller.is_some() { "private, max-age=60" } else { "public, max-age=300" };
    let headers = [("etag", tag.as_str()), ("cache-control", caching), ("vary", "Authorization, A2A-Version")];
    Ok(headers.into_iter().fold(answer, |answer, (name, value)| with_header(answer, name, value)))
}

/// For 1.0 it has only that version's keys. For 0.3 it has both versions', since many clients of 1.0 name no version here.
pub(super) async fn card(call: &Call, dialect: Dialect) -> Result<Value, Error> {
    let offers = if call.caller.is_some() { call.scan(state::federation::offers).await? } else { Vec::new() };
    let skills = offers.into_iter().map(
        |offer| json!({"id": offer.name, "name": offer.title, "description": offer.description, "tags": [offer.kind]}),
    );
    let (url, modes) = (format!("{}/v1/a2a", call.own_url()), ["application/json", "text/plain"]);
    let mut card = json!({
        "name": call.app.host_id(),
        "description": "Workflows and agents on Pinion. Name one as the message's metadata.skillId. With a key, this card lists them.",
        "version": env!("CARGO_PKG_VERSION"),
        "supportedInterfaces": Dialect::ALL.map(|dialect| json!({"url": url, "protocolBinding": "JSONRPC", "protocolVersion": dialect.version()})),
        "capabilities": {"streaming": true, "pushNotifications": false, "extendedAgentCard": true},
        "securitySchemes": {"key": {"httpAuthSecurityScheme": {"scheme": "bearer"}}},
        "securityRequirements": [{"schemes": {"key": {"list": []}}}],
        "defaultInputModes": modes,
        "defaultOutputModes": modes,
        "skills": skills.collect::<Vec<_>>(),
    });
    if dialect == Dialect::V03 {
        let scheme = &mut card["securitySchemes"]["key"];
        (scheme["type"], scheme["scheme"]) = (json!("http"), json!("bearer"));
        (card["url"], card["preferredTransport"], card["protocolVersion"]) =
            (json!(url), json!("JSONRPC"), json!("0.3.0"));
        (card["security"], card["supportsAuthenticatedExtendedCard"]) = (json!([{"key": []}]), json!(true));
    }
    Ok(card)
}
