//! Answering a run that waits for input or approval, with an API key or with a signed token for that one interrupt.

use std::sync::Arc;

use aws_lc_rs::hmac;
use data_encoding::BASE64URL_NOPAD;
use hyper::StatusCode;
use pinion_actors::{Action, Holder, RunCommand, state};
use pinion_schemas::{
    Code, Error, KeyId, Principal, RunId, Tenant, Timestamp,
    json::Json,
    key::{Caller, Role, Scope},
    run::{Controlled, OpenInterrupt, OpenInterrupts, Resolve},
};
use serde::{Deserialize, Serialize};

use super::start::changed_run;
use crate::{
    call::Call,
    response::{Response, ok},
    route_spec::Access::{Open, Read, Write},
    routing::Route,
    validation::find_violation,
};

const TOKEN_LIFE_MS: u64 = 30 * 60_000;
/// A token starts with its format, its algorithm and the id of the signing key.
const TOKEN_PREFIX: &str = "ow2.hs256.k1.";

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::new("POST /runs/{runId}/interrupts/{nodeId}", "resolveInterrupt", Write(Scope::Respond), resolve)
            .about("Answer the interrupt that a node waits on")
            .previewed_by(plan_resolution)
            .takes::<Resolve>()
            .gives::<Controlled>(200),
        Route::new("GET /host/pinion/runs/{runId}/interrupts", "listInterrupts", Read(Scope::Read), list)
            .about("What a run waits on, with tokens if the key may respond")
            .gives::<OpenInterrupts>(200),
        Route::new("GET /interrupts/{token}", "inspectInterruptByToken", Open, inspect)
            .about("The interrupt that a token is for")
            .gives::<OpenInterrupt>(200),
        Route::new("POST /interrupts/{token}", "resolveInterruptByToken", Open, resolve_by_token)
            .about("Answer the interrupt that a token is for")
            .takes::<Resolve>()
            .gives::<Controlled>(200),
    ]
}

/// What a token holds. It can answer one interrupt, in the name of the caller it was issued to, and stops working if
/// that caller's key is revoked.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "camelCase")]
struct Claims {
    tenant: Tenant,
    principal: Principal,
    key_id: Option<KeyId>,
    roles: Vec<Role>,
    run_id: RunId,
    node_id: String,
    interrupt_id: String,
    expires_at: Timestamp,
}

fn now() -> Timestamp {
    Timestamp(pinion_actors::now())
}

impl Claims {
    fn sign(&self, key: &hmac::Key) -> String {
        let signed =
            format!("{TOKEN_PREFIX}{}", BASE64URL_NOPAD.encode(serde_json::json!(self).to_string().as_bytes()));
        format!("{signed}.{}", BASE64URL_NOPAD.encode(hmac::sign(key, signed.as_bytes()).as_ref()))
    }

    fn verify(token: &str, key: &hmac::Key, now: Timestamp) -> Result<Self, Error> {
        let read = || {
            let (signed, mac) = token.rsplit_once('.')?;
            hmac::verify(key, signed.as_bytes(), &BASE64URL_NOPAD.decode(mac.as_bytes()).ok()?).ok()?;
            serde_json::from_slice::<Self>(&BASE64URL_NOPAD.decode(signed.strip_prefix(TOKEN_PREFIX)?.as_bytes()).ok()?)
                .ok()
        };
        match read() {
            None => Err(Error::new(Code::InterruptTokenInvalid, "this token was not issued here, or has been altered")),
            Some(claims) if claims.expires_at <= now => {
                Err(Error::new(Code::InterruptExpired, "this token has expired; ask for a new one"))
            }
            Some(claims) => Ok(claims),
        }
    }
}

fn signing_key(call: &Call) -> hmac::Key {
    hmac::Key::new(hmac::HMAC_SHA256, &call.app.node.secret().derive("interrupt tokens"))
}

async fn list(call: Call) -> Result<Response, Error> {
    let (caller, key) = (call.caller()?, signing_key(&call));
    let mut interrupts = call.read(|view| state::run::interrupts_of(view, call.run_id()?)).await?;
    for interrupt in interrupts.iter_mut().filter(|_| caller.require(Scope::Respond).is_ok()) {
        let claims = Claims {
            tenant: caller.tenant.clone(),
            principal: caller.principal.clone(),
            key_id: caller.key.clone(),
            roles: caller.roles.clone(),
            run_id: interrupt.run_id,
            node_id: interrupt.node_id.clone(),
            interrupt_id: interrupt.interrupt_id.clone(),
            expires_at: interrupt
                .expires_at
                .into_iter()
                .chain(caller.expires_at)
                .fold(Timestamp(now().0 + TOKEN_LIFE_MS), Ord::min),
        };
        interrupt.token = Some(claims.sign(&key));
    }
    Ok(ok(&OpenInterrupts { interrupts }))
}

/// Verifies the token in the path, and makes the caller it was issued to the caller of this request. That is safe
/// because the routes that do so can only read or answer that one interrupt.
fn act_as_token_holder(call: &mut Call) -> Result<Claims, Error> {
    let claims = Claims::verify(call.parameter(0), &signing_key(call), now())?;
    let (tenant, principal, key) = (claims.tenant.clone(), claims.principal.clone(), claims.key_id.clone());
    call.holder = Holder::member(&tenant, (&principal, call.route.operation));
    call.caller = Some(Arc::new(Caller { tenant, principal, roles: claims.roles.clone(), key, expires_at: None }));
    Ok(claims)
}

async fn inspect(mut call: Call) -> Result<Response, Error> {
    let claims = act_as_token_holder(&mut call)?;
    call.app.node.sync().await?;
    call.app.node.check(call.caller()?, Scope::Respond)?;
    let open = call
        .read(|view| state::run::interrupts_of(view, claims.run_id))
        .await?
        .into_iter()
        .find(|open| open.interrupt_id == claims.interrupt_id);
    Ok(ok(&call.speller()?.spell_ids(
        &open.ok_or_else(|| Error::new(Code::InterruptAlreadyResolved, "this interrupt is no longer open"))?,
    )))
}

async fn resolve_by_token(mut call: Call) -> Result<Response, Error> {
    let (claims, mut value) = (act_as_token_holder(&mut call)?, resume_value(&call)?);
    // A token is one vote, so its holder may not name another voter.
    if value.get("voter").is_some() && value.get("action").is_some() {
        value = value.fields().without("voter").into();
    }
    answer(call, claims.run_id, claims.node_id, Some(claims.interrupt_id), value).await
}

fn resume_value(call: &Call) -> Result<Json, Error> {
    let (Resolve { .. }, [value]) = call.json_carrying(["resumeValue"])?;
    Ok(value.unwrap_or_default())
}

fn plan_resolution(call: &Call) -> Result<Action, Error> {
    let command =
        RunCommand::Resolve { node: call.parameter(1).to_owned(), interrupt: None, value: resume_value(call)? };
    Ok(Action::Steer { run: call.run_id()?, command })
}

async fn resolve(call: Call) -> Result<Response, Error> {
    let (run, node, value) = (call.run_id()?, call.parameter(1).to_owned(), resume_value(&call)?);
    answer(call, run, node, None, value).await
}

async fn answer(
    mut call: Call,
    run: RunId,
    node: String,
    interrupt: Option<String>,
    value: Json,
) -> Result<Response, Error> {
    call.app.node.sync().await?;
    let open =
        call.read(|view| state::run::interrupts_of(view, run)).await?.into_iter().find(|open| open.node_id == node);
    if let Some(schema) = open.and_then(|open| open.resume_schema)
        && let Some(place) = find_violation(call.holder, "resumeSchema", &schema, &value).await?
    {
        return Err(Error::new(
            Code::InvalidResumeValue,
            format!("resumeValue: it breaks the gate's resumeSchema at {place}"),
        ));
    }
    let command = RunCommand::Resolve { node: node.clone(), interrupt, value };
    let (run_id, status, _) = changed_run(call.change(Action::Steer { run, command }).await?)?;
    let resolved = Controlled { run_id, status, node_id: Some(node), paused_at: None, resumed_at: None };
    Ok(call.answer(StatusCode::OK, &call.speller()?.spell_ids(&resolved)))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_token_holds_until_it_expires_or_is_altered() {
        let key = hmac::Key::new(hmac::HMAC_SHA256, b"key");
        let claims = Claims {
            tenant: Tenant::DEFAULT,
            principal: Principal::ADMIN,
            key_id: None,
            roles: Vec::new(),
            run_id: RunId::new(1, 2),
            node_id: "gate".to_owned(),
            interrupt_id: "ask".to_owned(),
            expires_at: Timestamp(1_000),
        };
        let token = claims.sign(&key);
        let refusal = |token: &str, now| Claims::verify(token, &key, Timestamp(now)).err().map(|error| error.code);
        assert_eq!(refusal(&token, 999), None);
        assert_eq!(refusal(&token, 1_000), Some(Code::InterruptExpired));
        for place in 0..token.len() {
            let mut altered = token.clone();
            altered.replace_range(place..=place, if &token[place..=place] == "A" { "B" } else { "A" });
            assert_eq!(refusal(&altered, 0), Some(Code::InterruptTokenInvalid), "{altered}");
        }
    }
}
