//! Finds the version for a call. A run is pinned; any other call is routed by reading.

use std::{
    pin::{Pin, pin},
    sync::Arc,
    task::{Context, Poll},
};

use futures_util::{FutureExt, future::BoxFuture};
use pinion_actors::{
    Asides, PinOrder, Placing, ProxyNote, Purpose, SessionId, session_channel,
    state::proxy::{self, Intent, Opened, Routed},
};
use pinion_schemas::{AgentKey, Code, Error, Principal, RunId, UserKey, Version, key::Scope};

use super::{
    inbound::Inbound,
    run::{Run, RunKind},
};
use crate::{headers, protocols::CallKind};

pub(super) struct Target {
    pub agent: AgentKey,
    pub version: Version,
    pub run: Option<Run>,
    pub may_fall_back: bool,
    /// Absent if the ids in the answer are not to be bound.
    pub binder: Option<Binder>,
    pub asides: Option<Box<Asides>>,
    moved_from: Option<Version>,
    is_unpinned: bool,
}

/// Makes the note that binds an answer's ids to its version.
pub(super) enum Binder {
    Run { run: RunId, taken_over: Option<SessionId> },
    Opening(Box<Opened>),
}

impl Binder {
    pub fn note(&self, ids: Vec<u128>) -> ProxyNote {
        match self {
            Self::Run { run, taken_over } => ProxyNote::Named { run: *run, ids, taken_over: taken_over.clone() },
            Self::Opening(opened) => ProxyNote::Opened(Box::new(Opened { ids, ..(**opened).clone() })),
        }
    }
}

fn random_key() -> Result<UserKey, Error> {
    // Short enough to be stored inline.
    let text = data_encoding::BASE64URL_NOPAD.encode(&rand::random::<[u8; 15]>());
    text.parse().map_err(|why: String| Error::new(Code::InternalError, why))
}

impl Target {
    pub async fn find(call: &Inbound) -> Result<Self, Error> {
        let (link, is_run) = (call.app.node.proxy(), call.api.kind == CallKind::Run);
        if is_run {
            call.app.rates.take(&call.caller.tenant, 1)?;
        }
        let mut finding =
            pin!(async { if is_run { Self::pin(call, Purpose::Proxy).await } else { Self::route(call).await } });
        loop {
            match link.time_to_cut_off() {
                None => return finding.await,
                Some(left) if left.is_zero() => break,
                Some(left) => match tokio::time::timeout(left, &mut finding).await {
                    Ok(Err(error)) if error.is_transient() && link.is_cut_off() => break,
                    Ok(found) => return found,
                    Err(_) => {}
                },
            }
        }
        let routed = read_route(call, call.session.as_ref(), if is_run { Intent::Run } else { Intent::Follow }).await?;
        Ok(Self { is_unpinned: true, ..Self::unjudged(routed, None) })
    }

    /// The primary, for a call that the canary has failed.
    pub async fn fallback(call: &Inbound) -> Result<Self, Error> {
        if call.api.kind == CallKind::Run {
            return Self::pin(call, Purpose::Fallback).await;
        }
        let routed = read_route(call, None, Intent::Run).await?;
        let binder = opening(call, &routed, true);
        Ok(Self::unjudged(routed, binder))
    }

    async fn route(call: &Inbound) -> Result<Self, Error> {
        call.app.node.sync().await?;
        call.app.node.check(&call.caller, Scope::CreateRuns)?;
        let key = call.draw_key.clone().map_or_else(random_key, Ok)?;
        let intent = if call.api.kind == CallKind::Opens { Intent::Open(key.as_str()) } else { Intent::Follow };
        let routed = read_route(call, call.session.as_ref(), intent).await?;
        let binder = opening(call, &routed, false);
        Ok(Self { may_fall_back: routed.may_fall_back && binder.is_some(), ..Self::unjudged(routed, binder) })
    }

    fn unjudged(Routed { agent, seat, .. }: Routed, binder: Option<Binder>) -> Self {
        let version = seat.choice.version;
        Self {
            agent,
            version,
            run: None,
            may_fall_back: false,
            binder,
            asides: None,
            moved_from: None,
            is_unpinned: false,
        }
    }

    /// Another version, for a shadow copy of this run. It joins no session.
    pub fn copy_to(&self, version: Version) -> Self {
        let (agent, run) = (self.agent.clone(), self.run.as_ref().map(Run::copy));
        Self {
            agent,
            version,
            run,
            may_fall_back: false,
            binder: None,
            asides: None,
            moved_from: None,
            is_unpinned: false,
        }
    }

    async fn pin(call: &Inbound, purpose: Purpose) -> Result<Self, Error> {
        let (channel, is_fallback) = (session_channel(&call.reference), purpose == Purpose::Fallback);
        let (binds, session) = (channel.is_some() && call.api.is_remembered, call.session.clone());
        let (session, taken_over) = if is_fallback { (None, session) } else { (channel.zip(session), None) };
        let order = PinOrder {
            agent: call.reference.clone(),
            run_key: call.run_key.clone().filter(|_| !is_fallback).map_or_else(random_key, Ok)?,
            routing_key: call.routing_key.clone(),
            placing: Some(Box::new(Placing {
                purpose,
                session,
                draw_key: call.draw_key.clone(),
                deadline_ms: None,
                is_unjudged: false,
            })),
        };
        let (app, caller, trace) = (Arc::clone(&call.app), Arc::clone(&call.caller), call.trace.of_pins());
        let pinning = async move {
            let tenant = caller.tenant.clone();
            let placed = app.node.pin(caller, Some(trace), vec![order]).await?.pop();
            let placed = placed.ok_or_else(|| Error::new(Code::InternalError, "the pin has no result"))??;
            let (run, id) = (placed.pinned.run_id, placed.pinned.agent_id.clone());
            let kind = if placed.is_new { RunKind::New } else { RunKind::Repeat };
            Ok(Self {
                agent: AgentKey { tenant: tenant.clone(), owner: id.owner.unwrap_or(Principal::SYSTEM), name: id.name },
                version: placed.pinned.version.clone(),
                may_fall_back: placed.may_fall_back && !is_fallback,
                binder: binds.then_some(Binder::Run { run, taken_over }),
                moved_from: placed.moved_from,
                is_unpinned: false,
                asides: placed.asides,
                run: Some(Run::new(app, tenant, placed.pinned, kind, placed.keeps_error_text)),
            })
        };
        Unabandoned(Some(pinning.boxed())).await
    }

    /// The headers that its answer gains.
    pub fn marks(&self) -> Vec<(&'static str, String)> {
        let marks = [
            ("pinion-version", Some(self.version.to_string())),
            ("pinion-run-id", self.run.as_ref().map(|run| run.id().to_string())),
            (headers::MOVED_FROM, self.moved_from.as_ref().map(ToString::to_string)),
            ("pinion-unpinned", self.is_unpinned.then(|| "true".to_owned())),
        ];
        marks.into_iter().filter_map(|(name, value)| Some((name, value?))).collect()
    }
}

async fn read_route(call: &Inbound, session: Option<&SessionId>, intent: Intent<'_>) -> Result<Routed, Error> {
    call.app.node.read(&call.caller, "proxy", |view| proxy::route(view, &call.reference, session, intent)).await
}

fn opening(call: &Inbound, Routed { agent, seat, .. }: &Routed, is_fallback: bool) -> Option<Binder> {
    (call.api.kind == CallKind::Opens && session_channel(&call.reference).is_some()).then(|| {
        let (agent, seat, session) = (agent.clone(), seat.clone(), call.session.clone());
        let routing_key = call.routing_key.clone();
        Binder::Opening(Box::new(Opened { agent, seat, routing_key, session, ids: Vec::new(), is_fallback }))
    })
}

/// Goes on by itself if its caller hangs up. Otherwise a pin could be made whose run nobody ever ends.
struct Unabandoned(Option<BoxFuture<'static, Result<Target, Error>>>);

impl Future for Unabandoned {
    type Output = Result<Target, Error>;

    fn poll(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Self::Output> {
        let polled = self.0.as_mut().map_or(Poll::Pending, |pinning| pinning.poll_unpin(cx));
        self.0.take_if(|_| polled.is_ready());
        polled
    }
}

impl Drop for Unabandoned {
    fn drop(&mut self) {
        if let Some(pinning) = self.0.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            runtime.spawn(pinning);
        }
    }
}
