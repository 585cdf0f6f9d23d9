//! The proxy's part of the state, from format 2 on. A node makes proxied calls itself, and logs only their pins, how they
//! ended, and the ids that agents make up.

use std::io;

use pinion_router::{SessionId, session_channel, unknown_agent};
use pinion_schemas::{AgentKey, Reference, RunId, Tenant, UserKey, run::Status};
use serde::{Deserialize, Serialize};

use crate::{
    context::{Context, Fault, View},
    deployment,
    observed::{Amounts, AsideResult, Said},
    pin,
    pin::{Ending, RunCounts},
    rows::Meta,
    run,
    run::Stored,
    session::{Bind, Sessions, key_hash, rollout_on},
};
pub use crate::{
    pin::{Exchange, Trouble, not_proxied},
    session::{Seat, keyed_digest},
};

/// What a node has to say of one of its proxied calls. It is logged by position, and does no harm if it is logged twice.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub enum ProxyNote {
    Ended(RunId, Exchange, Amounts, Option<Box<Said>>),
    /// The answer to a run holds ids, given as keyed digests, that later calls may name.
    Named {
        run: RunId,
        ids: Vec<u128>,
        /// For a fallback, the canary's session. It moves, since the primary now holds its state.
        taken_over: Option<SessionId>,
    },
    Opened(Box<Opened>),
    /// What came of the asides that this rollout asked of a run, proxied or not.
    Aside {
        run: RunId,
        rollout: RunId,
        result: Box<AsideResult>,
    },
}

/// A call that was no run has opened a session, or given it more names.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Opened {
    pub agent: AgentKey,
    pub seat: Seat,
    pub routing_key: Option<UserKey>,
    pub session: Option<SessionId>,
    pub ids: Vec<u128>,
    pub is_fallback: bool,
}

pub(crate) fn take_notes(
    cx: &mut Context,
    counts: &mut RunCounts,
    tenant: &Tenant,
    notes: Vec<ProxyNote>,
) -> io::Result<()> {
    let pin_of = |cx: &Context, id| match Stored::read(&cx.rows, &cx.meta, tenant, id)? {
        Some(Stored::Pin(pin)) => io::Result::Ok(Some(pin)),
        _ => Ok(None),
    };
    for note in notes {
        match note {
            ProxyNote::Ended(id, exchange, measured, said) => {
                let Some(mut pin) = pin_of(cx, id)? else { continue };
                let details = pin.details.get_or_insert_default();
                (details.exchange, details.observed.measured) = (Some(exchange), measured);
                let status = Some(exchange.trouble.map_or(Status::Completed, Trouble::status));
                let _ = Fault::caught(pin::end_pin(
                    cx,
                    counts,
                    tenant,
                    id,
                    pin,
                    Ending { status, said, ..Ending::default() },
                ))?;
            }
            ProxyNote::Aside { run, rollout, result } => run::record_aside(cx, counts, tenant, run, rollout, &result)?,
            ProxyNote::Named { run, ids, taken_over } => {
                let Some(pin) = pin_of(cx, run)? else { continue };
                let (agent, key) = (pin.agent_key(tenant), pin.details.as_ref().and_then(|details| details.key));
                let routes =
                    cx.replica.routes.find(tenant, &agent.owner, &agent.id()).filter(|_| pin.is_drawn_afresh());
                let rollout =
                    routes.and_then(|routes| rollout_on(&routes, &pin.choice)).filter(|it| *it < run.serial());
                let seat = Seat { choice: pin.choice.clone(), revision: pin.revision, rollout, key };
                let (session, takes_over) =
                    (taken_over.as_ref().or(pin.session().map(|own| &own.id)), taken_over.is_some());
                bind(cx, &agent, Bind { session, ids: &ids, seat, has_run: true, takes_over })?;
            }
            ProxyNote::Opened(opened) => {
                let Opened { agent, mut seat, routing_key, session, ids, is_fallback } = *opened;
                seat.key = seat.key.or(routing_key.map(|key| key_hash(&cx.meta, &key)));
                let (session, has_run, takes_over) = (session.as_ref(), is_fallback, is_fallback);
                bind(cx, &agent, Bind { session, ids: &ids, seat, has_run, takes_over })?;
            }
        }
    }
    Ok(())
}

fn bind(cx: &mut Context, agent: &AgentKey, binding: Bind<'_>) -> io::Result<()> {
    let routes = cx.replica.routes.find(&agent.tenant, &agent.owner, &agent.id());
    match routes.zip(binding.seat.choice.channel.clone()) {
        Some((routes, channel)) => Sessions { routes: &routes, channel: &channel }.bind(cx, binding),
        None => Ok(()),
    }
}

/// How a call without a pin finds its version.
#[derive(Clone, Copy)]
pub enum Intent<'a> {
    /// Its session's, even if that was withdrawn, since that is where a run is cancelled. Else the primary.
    Follow,
    /// Its session's, else a draw by this key.
    Open(&'a str),
    /// Its session's, else the primary.
    Run,
}

pub struct Routed {
    pub agent: AgentKey,
    pub seat: Seat,
    pub may_fall_back: bool,
}

pub fn route(view: &View, reference: &Reference, session: Option<&SessionId>, intent: Intent) -> Result<Routed, Fault> {
    let routes = deployment::find_routes(view, &reference.agent).ok_or_else(|| unknown_agent(&reference.agent))?;
    let mut kept = None;
    if let Some((channel, id)) = session_channel(reference).zip(session) {
        let sessions = Sessions { routes: &routes, channel: &channel };
        let seat = sessions.seat_of(&view.rows, &Meta { clock: view.now, ..view.meta }, id)?;
        kept = seat.filter(|seat| matches!(intent, Intent::Follow) || sessions.keeps(seat));
    }
    let seat = match (kept, intent) {
        (Some(seat), _) => seat,
        (None, Intent::Open(key)) => Seat::new(&routes, routes.resolve(&reference.selector, key)?),
        (None, _) => Seat::new(&routes, routes.primary(&reference.selector)?),
    };
    if !routes.proxied.contains(&seat.choice.version) {
        return Err(not_proxied(&routes.agent.id(), &seat.choice.version).into());
    }
    Ok(Routed { agent: routes.agent.clone(), may_fall_back: routes.may_fall_back(&seat.choice), seat })
}
