//! Tells an OAuth client, such as an MCP client, where to sign in (RFC 9728).

use pinion_schemas::Error;
use serde_json::{Value, json};

use crate::{
    auth::RESOURCE_METADATA,
    call::Call,
    response::{Response, ok},
    route_spec::Access::Open,
    routing::Route,
};

pub(super) fn routes() -> Vec<Route> {
    let routes = [
        ("GET /.well-known/oauth-protected-resource", "getSignIn"),
        ("GET /.well-known/oauth-protected-resource/mcp", "getMcpSignIn"),
        ("GET /.well-known/oauth-protected-resource/v1/mcp", "getV1McpSignIn"),
    ];
    let about = "Where an OAuth client signs in, if the node takes OIDC tokens";
    routes.map(|(line, name)| Route::new(line, name, Open, serve).about(about).gives::<Value>(200)).into()
}

async fn serve(call: Call) -> Result<Response, Error> {
    let oidc = call.app.config.oidc.as_ref().ok_or_else(|| Error::not_found("this node takes only API keys"))?;
    let mut metadata = json!({
        "resource": call.own_url() + call.route.path.trim_start_matches(RESOURCE_METADATA),
        "resource_name": "Pinion",
        "authorization_servers": [oidc.issuer],
        "bearer_methods_supported": ["header"],
    });
    if oidc.has_scopes() {
        metadata["scopes_supported"] = oidc.roles.iter().map(|(scope, _)| scope.as_str()).collect();
    }
    Ok(ok(&metadata))
}
