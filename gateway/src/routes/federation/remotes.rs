//! Storing credentials, and remotes: the named MCP servers, A2A peers and OpenWOP hosts that workflows call.

use hyper::StatusCode;
use pinion_actors::{Action, NewCredential, state};
use pinion_schemas::{
    Error,
    federation::{CredentialList, PutCredential, Remote, RemoteList},
    key::Scope,
};

use crate::{
    call::Call,
    response::{Response, ok},
    route_spec::Access::{Read, Write},
    routing::Route,
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::new("PUT /host/pinion/credentials/{ref}", "putCredential", Write(Scope::Administer), put_credential)
            .about("Store a secret for calling others; it can never be read")
            .takes::<PutCredential>()
            .gives_nothing(),
        Route::new(
            "DELETE /host/pinion/credentials/{ref}",
            "deleteCredential",
            Write(Scope::Administer),
            delete_credential,
        )
        .about("Delete a credential")
        .gives_nothing(),
        Route::new("GET /host/pinion/credentials", "listCredentials", Read(Scope::Read), credentials)
            .about("Credentials, without their values")
            .gives::<CredentialList>(200),
        Route::new("PUT /host/pinion/remotes/{name}", "putRemote", Write(Scope::Administer), put_remote)
            .about("Name an MCP server, an A2A peer or an OpenWOP host, for workflows to call")
            .takes::<Remote>()
            .gives_nothing(),
        Route::new("DELETE /host/pinion/remotes/{name}", "deleteRemote", Write(Scope::Administer), delete_remote)
            .about("Delete a remote")
            .gives_nothing(),
        Route::new("GET /host/pinion/remotes", "listRemotes", Read(Scope::Read), remotes)
            .about("The tenant's remotes")
            .gives::<RemoteList>(200),
    ]
}

async fn change(mut call: Call, action: Action) -> Result<Response, Error> {
    call.change(action).await?;
    Ok(call.answer(StatusCode::NO_CONTENT, &()))
}

async fn put_credential(call: Call) -> Result<Response, Error> {
    // The parser's own message would quote the value, which is a secret.
    let put: PutCredential = call.json().map_err(|error| match error.details.get("field") {
        Some(field) if field == "value" => Error::invalid("value", "expected a string"),
        _ => error,
    })?;
    put.validate()?;
    let value = call.app.node.secret().seal(call.tenant()?, put.value.trim())?;
    let credential =
        NewCredential { name: call.new_name(0, "ref")?, value, url_prefix: put.url_prefix, header: put.header };
    change(call, Action::PutCredential(credential)).await
}

async fn delete_credential(call: Call) -> Result<Response, Error> {
    let action = Action::DeleteCredential(call.name(0)?);
    change(call, action).await
}

async fn credentials(call: Call) -> Result<Response, Error> {
    Ok(ok(&CredentialList { credentials: call.scan(state::federation::credentials).await? }))
}

async fn put_remote(call: Call) -> Result<Response, Error> {
    let (name, remote): (_, Remote) = (call.new_name(0, "name")?, call.json()?);
    remote.validate()?;
    change(call, Action::SetRemote(name, Some(remote))).await
}

async fn delete_remote(call: Call) -> Result<Response, Error> {
    let action = Action::SetRemote(call.name(0)?, None);
    change(call, action).await
}

async fn remotes(call: Call) -> Result<Response, Error> {
    Ok(ok(&RemoteList { remotes: call.read(state::federation::remotes).await? }))
}
