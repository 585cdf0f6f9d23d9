//! The version of a pin that is proxied or in a session, which the draw alone does not decide.

use std::io;

use pinion_router::{Choice, Placing, Purpose, Routes};
use pinion_schemas::{AgentId, Code, Error, Version};

use super::record::Details;
use crate::{
    context::Context,
    session::{Seat, Sessions, Visit},
};

pub(super) struct Place {
    pub seat: Seat,
    pub details: Details,
    pub visit: Visit,
}

/// Moves the pin's session on, unless the pin is refused. The error is `None` if the reference has no version.
pub(super) fn place(
    cx: &mut Context,
    routes: &Routes,
    Placing { purpose, session, is_unjudged, .. }: Placing,
    drawn: Option<Choice>,
    key: Option<u128>,
) -> io::Result<Result<Place, Option<Error>>> {
    let details = Details { purpose, key, is_unjudged, ..Details::default() };
    let refusal = |Seat { choice: Choice { version, .. }, .. }: &Seat| {
        (purpose != Purpose::Fleet && !routes.proxied.contains(version))
            .then(|| not_proxied(&routes.agent.id(), version))
    };
    let Some((channel, id)) = session else {
        let Some(seat) = drawn.map(|choice| Seat::new(routes, choice)) else { return Ok(Err(None)) };
        return Ok(match refusal(&seat) {
            None => Ok(Place { seat, details, visit: Visit::New }),
            refusal => Err(refusal),
        });
    };
    let sessions = Sessions { routes, channel: &channel };
    let Some(turn) = sessions.next_turn(cx, id, drawn, key)? else { return Ok(Err(None)) };
    if let Some(refusal) = refusal(&turn.seat) {
        return Ok(Err(Some(refusal)));
    }
    sessions.record(cx, &turn)?;
    let details = Details { key: Some(turn.key()), session: Some(turn.membership), ..details };
    Ok(Ok(Place { seat: turn.seat, details, visit: turn.visit }))
}

pub fn not_proxied(agent: &AgentId, version: &Version) -> Error {
    let message = format!("{agent} {version} is not behind the proxy; publish a version with --proxy URL");
    Error::new(Code::ValidationError, message).with("reason", "not_proxied")
}
