//! The version of a pin that is proxied or in a session, which the draw alone does not decide.

use std::io;

use pinion_router::{Choice, Placing, Purpose, Routes};
use pinion_schemas::{AgentId, Code, Error, Version};

use super::record::Placement;
use crate::{
    context::Context,
    session::{Seat, Sessions},
};

pub(super) struct Place {
    pub seat: Seat,
    pub placement: Placement,
    pub may_be_unit: bool,
}

/// Moves the pin's session on, unless the pin is refused. The error is `None` if the reference has no version.
pub(super) fn place(
    cx: &mut Context,
    routes: &Routes,
    Placing { purpose, session, .. }: Placing,
    drawn: Option<Choice>,
) -> io::Result<Result<Place, Option<Error>>> {
    let refusal = |Seat { choice: Choice { version, .. }, .. }: &Seat| {
        (purpose != Purpose::Fleet && !routes.proxied.contains(version))
            .then(|| not_proxied(&routes.agent.id(), version))
    };
    let Some((channel, id)) = session else {
        let Some(seat) = drawn.map(|choice| Seat::new(routes, choice)) else { return Ok(Err(None)) };
        return Ok(match refusal(&seat) {
            None => Ok(Place { seat, placement: Placement { purpose, ..Placement::default() }, may_be_unit: true }),
            refusal => Err(refusal),
        });
    };
    let sessions = Sessions { routes, channel: &channel };
    let Some(turn) = sessions.next_turn(cx, id, drawn)? else { return Ok(Err(None)) };
    if let Some(refusal) = refusal(&turn.seat) {
        return Ok(Err(Some(refusal)));
    }
    sessions.record(cx, &turn)?;
    let placement = Placement { purpose, session: Some(turn.membership), exchange: None };
    Ok(Ok(Place { seat: turn.seat, placement, may_be_unit: turn.may_be_unit }))
}

pub fn not_proxied(agent: &AgentId, version: &Version) -> Error {
    let message = format!("{agent} {version} is not behind the proxy; publish a version with --proxy URL");
    Error::new(Code::ValidationError, message).with("reason", "not_proxied")
}
