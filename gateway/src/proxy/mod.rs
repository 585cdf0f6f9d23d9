//! The proxy: passes a call in an agent's own API to one of its versions, and streams the answer back.
//!
//! `inbound` reads the request, `target` finds the version and pins a run, `attempt` sends the call, and `relay` passes
//! the answer on. `asides` copies and grades a run for its rollout. What a protocol's calls and answers mean is in `crate::protocols`.

mod asides;
mod attempt;
mod forwarding;
mod inbound;
mod payload;
mod refusal;
mod relay;
mod run;
mod target;

use std::{panic::AssertUnwindSafe, sync::Arc, time::Instant};

use futures_util::FutureExt;
use hyper::{Request, body::Incoming, header, http::request::Parts};
use pinion_schemas::{Code, Error};

pub(crate) use self::inbound::PREFIX;
use self::{
    attempt::{Reply, attempt},
    inbound::Inbound,
    payload::Payload,
    refusal::Refusing,
    target::Target,
};
use crate::{
    app::App,
    headers,
    response::{Response, with_header},
};

pub(crate) async fn answer(app: &Arc<App>, request: Request<Incoming>) -> Response {
    let (started, (head, body)) = (Instant::now(), request.into_parts());
    let (mut payload, mut refusing) = (Payload::Arriving(body), Refusing::default());
    let expects_continue = head.headers.contains_key(header::EXPECT);
    let result = AssertUnwindSafe(serve(app, head, &mut payload, &mut refusing)).catch_unwind().await;
    let panicked = |_| Err(Error::new(Code::InternalError, "the request failed; the node's log has the cause"));
    let response = result.unwrap_or_else(panicked).unwrap_or_else(|error| refusing.response(app, error));
    if !expects_continue {
        payload.discard();
    }
    app.metrics.count("proxy", response.status(), started.elapsed());
    response
}

async fn serve(app: &Arc<App>, head: Parts, payload: &mut Payload, refusing: &mut Refusing) -> Result<Response, Error> {
    let call = Inbound::read(app, head, payload, refusing).await?;
    let mut target = Target::find(&call).await?;
    // The primary does not have what the canary holds.
    target.may_fall_back &= call.api.session.is_none();
    let (marks, may_fall_back, canary) = (target.marks(), target.may_fall_back, target.version.clone());
    let respond = |reply: Reply, marks: Vec<(&'static str, String)>| {
        let response = reply.into_response(|error| refusing.response(app, error));
        marks.into_iter().fold(response, |response, (name, value)| with_header(response, name, value))
    };
    asides::begin(&call, payload, &mut target);
    let reply = attempt(&call, payload, target).await;
    if may_fall_back
        && reply.is_worth_falling_back()
        && let Ok(primary) = Target::fallback(&call).await
    {
        drop(reply);
        let mut marks = primary.marks();
        marks.push((headers::FALLBACK_FROM, canary.to_string()));
        return Ok(respond(attempt(&call, payload, primary).await, marks));
    }
    Ok(respond(reply, marks))
}
