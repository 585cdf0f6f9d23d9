//! Works out who sent a request, from its API key or OIDC token.

use std::sync::Arc;

use hyper::{HeaderMap, http::request::Parts};
use pinion_actors::KeyDigest;
use pinion_schemas::{
    Code, Error,
    key::{Caller, Scope},
};

use crate::{
    app::App,
    headers::bearer,
    response::CHALLENGE,
    route_spec::{Access, RouteSpec},
};

/// Where OAuth clients read how to sign in to a resource, whose path follows it (RFC 9728).
pub(crate) const RESOURCE_METADATA: &str = "/.well-known/oauth-protected-resource";

/// The caller behind the request's key or token, or `None` on an open route. The route's scope is checked afterwards,
/// by [`Access::admit`].
pub(crate) async fn identify(app: &App, access: Access, headers: &HeaderMap) -> Result<Option<Arc<Caller>>, Error> {
    if access == Access::Open {
        return Ok(None);
    }
    let secret = bearer(headers)
        .ok_or_else(|| Error::new(Code::Unauthenticated, "send a key, as \"Authorization: Bearer KEY\""))?;
    holder_of(app, access, secret).await.map(Some)
}

/// Tells a caller who was not identified where to learn how to sign in, if people can.
pub(crate) fn with_challenge(app: &App, route: &RouteSpec, head: &Parts, error: Error) -> Error {
    if app.oidc.is_none() || error.is_transient() {
        return error;
    }
    let resource = if route.operation == "mcp" { head.uri.path().trim_end_matches('/') } else { "" };
    let metadata = format!("{}{RESOURCE_METADATA}{resource}", app.config.host.url_for(head));
    let cause = if bearer(&head.headers).is_some() { "error=\"invalid_token\", " } else { "" };
    error.with(CHALLENGE, format!("Bearer {cause}resource_metadata=\"{metadata}\""))
}

pub(crate) async fn holder_of(app: &App, access: Access, secret: &[u8]) -> Result<Arc<Caller>, Error> {
    // A write need not wait for this node to catch up: the state machine checks the key again when it applies it.
    let is_current = !matches!(access, Access::Read(_)) && (app.node.has_caught_up() || access == Access::Local);
    if let Some(oidc) = app.oidc.as_ref().filter(|_| secret.starts_with(b"eyJ") && secret.contains(&b'.')) {
        let caller = oidc.authenticate(secret).await?;
        if !is_current {
            app.node.sync().await?;
        }
        if !app.node.has_tenant(&caller.tenant) {
            return Err(Error::new(
                Code::Forbidden,
                format!("the tenant {} does not exist until it has a key", caller.tenant),
            ));
        } else if caller.roles.is_empty() {
            return Err(Error::new(
                Code::Forbidden,
                format!("no group in this token's claim {:?} is mapped to a role", oidc.config.claim),
            ));
        }
        return app.node.check(&caller, Scope::Read).map(|()| caller);
    }
    let key = KeyDigest::of(secret);
    match app.node.authenticate(&key) {
        Ok(caller) if is_current => Ok(caller),
        Err(error) if error.code != Code::Unauthenticated => Err(error),
        _ => {
            app.node.sync().await?;
            app.node.authenticate(&key)
        }
    }
}
