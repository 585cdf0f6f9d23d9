//! The A2A agent card: one document that clients of 1.0 and of 0.3 can both read.

use pinion_actors::state;
use pinion_schemas::{Error, key::Scope};
use serde_json::{Value, json};

use crate::{
    auth::identify,
    call::Call,
    headers::bearer,
    response::{Response, ok, with_header},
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
    Ok(with_header(ok(&card(&call).await?), "cache-control", "private, no-cache"))
}

pub(super) async fn card(call: &Call) -> Result<Value, Error> {
    let offers = if call.caller.is_some() { call.scan(state::federation::offers).await? } else { Vec::new() };
    let skills = offers.into_iter().map(
        |offer| json!({"id": offer.name, "name": offer.title, "description": offer.description, "tags": [offer.kind]}),
    );
    let (url, modes) = (format!("{}/v1/a2a", call.own_url()), ["application/json", "text/plain"]);
    Ok(json!({
        "name": call.app.host_id(),
        "description": "Workflows and agents on Pinion. Name one as the message's metadata.skillId. With a key, this card lists them.",
        "version": env!("CARGO_PKG_VERSION"),
        "supportedInterfaces": Dialect::ALL.map(|dialect| json!({"url": url, "protocolBinding": "JSONRPC", "protocolVersion": dialect.version()})),
        "capabilities": {"streaming": false, "pushNotifications": false, "extendedAgentCard": true},
        "securitySchemes": {"key": {"httpAuthSecurityScheme": {"scheme": "bearer"}, "type": "http", "scheme": "bearer"}},
        "securityRequirements": [{"schemes": {"key": {"list": []}}}],
        "defaultInputModes": modes,
        "defaultOutputModes": modes,
        "skills": skills.collect::<Vec<_>>(),
        // The remaining fields are for clients of A2A 0.3.
        "url": url,
        "preferredTransport": "JSONRPC",
        "protocolVersion": "0.3.0",
        "security": [{"key": []}],
        "supportsAuthenticatedExtendedCard": true,
    }))
}
