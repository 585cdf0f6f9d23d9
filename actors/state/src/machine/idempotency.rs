//! `Idempotency-Key`, checked in apply so that it holds across races and failovers.

use std::io;

use pinion_router::{RoutingTable, unknown_agent};
use pinion_schemas::{AgentKey, Code, Error, Principal, Tenant, key::Caller, limits};
use pinion_store::{Key, Rows};
use serde::{Deserialize, Serialize};

use super::{
    command::{Applied, Idempotency},
    dispatch::perform_if,
};
use crate::{
    action::Action,
    context::{Context, Fault, Reply, View},
    governance::GovernanceRequest,
    pin::RunCounts,
    rows::{digest, tables},
    run::Subject,
};

const MISMATCH: &str = "this Idempotency-Key was used for a different request; use a new key";

#[derive(Serialize, Deserialize)]
struct StoredAnswer {
    at: u64,
    request: u128,
    result: Result<Reply, Error>,
    /// From format 2 on: who asked, and who else may be given this answer.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    readers: Option<(Principal, Audience)>,
}

/// Who may be given the answer to a request. A key belongs to the whole tenant, but not all its principals see the same.
#[derive(PartialEq, Serialize, Deserialize)]
enum Audience {
    Tenant,
    /// Whoever means this agent by the request, and may ask that of it.
    Agent(AgentKey),
    Principal(Principal),
}

impl Audience {
    fn of(routes: &RoutingTable, caller: &Caller, action: &Action) -> Self {
        let private = Self::Principal(caller.principal.clone());
        match (action, action.agent()) {
            (Action::Apply(_) | Action::Import { .. } | Action::StageImport(_) | Action::ResolveIncident(_), _) => {
                private
            }
            (Action::Govern { change, .. }, _) if matches!(**change, GovernanceRequest::Fork(_)) => private,
            (Action::Start(start), None) if matches!(start.subject, Subject::Agent { .. }) => private,
            (_, None) => Self::Tenant,
            (_, Some(id)) => (routes.find_for(caller, id))
                .filter(|found| caller.require_for(action.scope(), &found.agent.owner).is_ok())
                .map_or(private, |found| Self::Agent(found.agent.clone())),
        }
    }
}

/// The key under which this caller's answer is kept, and what is there. A caller who may not be given the tenant's
/// answer has a key of their own.
fn find_answer(
    rows: &Rows,
    now: u64,
    caller: &Caller,
    Idempotency { key, request }: Idempotency,
    audience: &Audience,
) -> io::Result<(u128, Option<StoredAnswer>)> {
    let read = |key: u128| -> io::Result<_> {
        let answer = rows.read::<StoredAnswer>(&tables::answer(&caller.tenant, &key.to_be_bytes()))?;
        Ok((key, answer.filter(|answer| answer.at + limits::IDEMPOTENCY_MS > now)))
    };
    let own = read(digest(&[&key.to_be_bytes(), caller.principal.as_str().as_bytes()]))?;
    // It may have outlived the tenant's answer.
    if own.1.is_some() {
        return Ok(own);
    }
    let is_for_others = |(asker, others): &(_, _)| *asker != caller.principal && others != audience;
    match read(key)? {
        (_, Some(answer)) if answer.request == request && answer.readers.as_ref().is_some_and(is_for_others) => Ok(own),
        found => Ok(found),
    }
}

/// The answer that a repeat of this request would be given, for a node that cannot log the repeat.
pub fn stored_answer(
    view: &View,
    idempotency: Idempotency,
    action: &Action,
) -> Result<Option<Result<Reply, Error>>, Fault> {
    view.replica.keys.check(view.caller, action.scope(), view.meta.wall_at(view.now).0)?;
    let audience = Audience::of(&view.replica.routes, view.caller, action);
    let (_, answer) = find_answer(&view.rows, view.now, view.caller, idempotency, &audience)?;
    Ok(answer.filter(|answer| answer.request == idempotency.request).map(|answer| answer.result))
}

/// Withholds a replayed answer about an agent that the caller cannot see. Apply cannot do so for an answer of format 1,
/// which does not say whose it is.
pub fn check_replay(
    routes: &RoutingTable,
    caller: &Caller,
    action: &Action,
    result: &Result<Reply, Error>,
) -> Result<(), Error> {
    // It is gone because of the request, and its stored answer says who may have it.
    if matches!(action, Action::Govern { change, .. } if matches!(**change, GovernanceRequest::Delete)) {
        return Ok(());
    }
    let Some(id) = action.agent() else { return Ok(()) };
    match (routes.find_for(caller, id), result) {
        (Some(found), Ok(Reply::Record { record, .. })) if record.agent_id != found.agent.id() => {
            Err(Error::new(Code::IdempotencyKeyMismatch, MISMATCH))
        }
        (Some(_), _) => Ok(()),
        (None, _) => Err(unknown_agent(id)),
    }
}

pub(super) fn apply_request(
    cx: &mut Context,
    counts: &mut RunCounts,
    caller: &Caller,
    idempotency: Option<Idempotency>,
    action: Action,
    expected: Option<&str>,
) -> io::Result<Applied> {
    let fresh = |result| Applied { result, replayed: false };
    // Authorize first, so that a stored reply is never shown to a caller who may not make the request.
    if let Err(denial) = cx.replica.keys.check(caller, action.scope(), cx.meta.wall().0) {
        return Ok(fresh(Err(denial)));
    }
    let Some(idempotency @ Idempotency { request, .. }) = idempotency else {
        return counts.atomically(cx, |cx, counts| perform_if(cx, counts, caller, action, expected)).map(fresh);
    };
    let (now, audience) = (cx.meta.clock, Audience::of(&cx.replica.routes, caller, &action));
    let (key, stored) = find_answer(&cx.rows, now, caller, idempotency, &audience)?;
    if let Some(answer) = stored {
        if answer.request == request {
            return Ok(Applied { result: answer.result, replayed: true });
        }
        return Ok(fresh(Err(Error::new(Code::IdempotencyKeyMismatch, MISMATCH))));
    }
    let result = counts.atomically(cx, |cx, counts| perform_if(cx, counts, caller, action, expected))?;
    if !result.as_ref().is_err_and(may_succeed_on_retry) {
        let readers = (cx.meta.format() >= 2).then(|| (caller.principal.clone(), audience));
        let answer = StoredAnswer { at: now, request, result: result.clone(), readers };
        cx.rows.write(tables::answer(&caller.tenant, &key.to_be_bytes()), &answer)?;
        cx.rows.put(by_age(&caller.tenant, now, key), []);
    }
    Ok(fresh(result))
}

pub(super) fn expire_answer(cx: &mut Context, tenant: &Tenant, at: u64, key: u128) -> io::Result<()> {
    if at + limits::IDEMPOTENCY_MS <= cx.meta.clock {
        let row = tables::answer(tenant, &key.to_be_bytes());
        if cx.rows.read::<StoredAnswer>(&row)?.is_some_and(|answer| answer.at == at) {
            cx.rows.delete(row);
        }
        cx.rows.delete(by_age(tenant, at, key));
    }
    Ok(())
}

/// Whether the refusal may pass, or be fixed by the caller. It is then not stored, so a retry with the same key can
/// succeed.
fn may_succeed_on_retry(error: &Error) -> bool {
    error.is_transient()
        || error.details.contains_key("unmet")
        || matches!(error.code, Code::ValidationError | Code::Forbidden | Code::EvalGateUnmet | Code::RunAlreadyActive)
}

fn by_age(tenant: &Tenant, at: u64, key: u128) -> Key {
    tables::answers_by_age(tenant).number(at).raw(&key.to_be_bytes())
}
