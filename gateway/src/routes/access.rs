//! API keys, and who the caller is.

use hyper::StatusCode;
use pinion_actors::{Action, NewKey, Reply, new_key, random_secret, state};
use pinion_schemas::{
    Error,
    key::{Caller, CreateKey, CreatedKey, Identity, KeyList, Scope},
};

use crate::{
    call::Call,
    response::{Response, ok, with_header},
    route_spec::Access::{Read, Write},
    routing::Route,
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::new("GET /host/pinion/whoami", "whoAmI", Read(Scope::Read), identity)
            .about("Who this key or token stands for, and what it may do")
            .gives::<Identity>(200),
        Route::new("POST /host/pinion/keys", "createKey", Write(Scope::Administer), create)
            .about("Make a key, and with a tenant's first key the tenant")
            .takes::<CreateKey>()
            .gives::<CreatedKey>(201),
        Route::new("GET /host/pinion/keys", "listKeys", Read(Scope::Administer), list)
            .about("Keys, without their secrets")
            .gives::<KeyList>(200),
        Route::new("DELETE /host/pinion/keys/{keyId}", "revokeKey", Write(Scope::Administer), revoke)
            .about("Revoke a key, at once and on every node")
            .gives_nothing(),
    ]
}

async fn create(mut call: Call) -> Result<Response, Error> {
    let CreateKey { tenant, principal, roles, expires_at } = call.json()?;
    let secret = random_secret();
    let key = NewKey { expires_at, ..new_key(&secret, tenant.unwrap_or(call.tenant()?.clone()), principal, roles) };
    let proposed = key.id.clone();
    match call.change(Action::CreateKey(key)).await? {
        // A replayed request returns the id of the key made the first time. The secret generated just now is not that
        // key's, so it is left out.
        Reply::Key(key_id) => {
            let created = CreatedKey { key: (key_id == proposed).then_some(secret), key_id };
            Ok(with_header(call.answer(StatusCode::CREATED, &created), "cache-control", "no-store"))
        }
        other => Err(other.unexpected()),
    }
}

async fn identity(call: Call) -> Result<Response, Error> {
    let Caller { tenant, principal, roles, expires_at, .. } = Caller::clone(call.caller()?);
    let scopes = Scope::ALL.iter().copied().filter(|scope| roles.iter().any(|role| role.grants(*scope))).collect();
    Ok(ok(&Identity { tenant, principal, roles, scopes, expires_at }))
}

async fn list(call: Call) -> Result<Response, Error> {
    Ok(ok(&KeyList { keys: call.read(|view| Ok(state::access::list_keys(view))).await? }))
}

async fn revoke(mut call: Call) -> Result<Response, Error> {
    call.change(Action::RevokeKey(call.name(0)?)).await?;
    Ok(call.answer(StatusCode::NO_CONTENT, &()))
}
