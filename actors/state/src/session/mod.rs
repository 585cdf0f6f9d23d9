//! Sessions, from format 2 on: a pin for a whole conversation.
//!
//! A session is one row, found by a hash of its agent, channel and id. An id that the agent makes up later is a row that
//! points at it. Nothing marks the end of one, so each version's sessions are counted by the time at which they end.

mod row;

use std::{hash::Hasher, io};

use pinion_router::{Choice, Routes, SessionId};
use pinion_schemas::{Channel, UserKey, Version, limits};
use pinion_store::Rows;
use serde::{Deserialize, Serialize};
use siphasher::sip128::{Hasher128, SipHasher24};

use self::row::{Found, Session};
pub(crate) use self::row::{expire_session, live_sessions};
use crate::{
    context::Context,
    deployment,
    rows::{Meta, digest},
};

/// A session's version, and how it was chosen.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Seat {
    pub choice: Choice,
    pub revision: u64,
    /// The rollout that the channel had then.
    pub rollout: Option<u64>,
    /// The hash of the key that was drawn, unless that was the session's own id.
    pub key: Option<u128>,
}

/// Where a run stands among those of its session, for the channel's present rollout.
#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Visit {
    /// It has no session, or is the first since a draw.
    New,
    Again,
    /// The session had its version before the rollout began.
    Earlier,
}

/// How a rollout knows a routing key.
pub fn key_hash(meta: &Meta, key: &UserKey) -> u128 {
    let mut hasher = SipHasher24::new_with_keys(meta.constants.hash_key.0, meta.constants.hash_key.1);
    hasher.write(key.as_str().as_bytes());
    u128::from_le_bytes(hasher.finish128().as_bytes())
}

impl Seat {
    pub(crate) fn new(routes: &Routes, choice: Choice) -> Self {
        Self { rollout: rollout_on(routes, &choice), revision: routes.revision, choice, key: None }
    }
}

pub(crate) fn rollout_on(routes: &Routes, choice: &Choice) -> Option<u64> {
    routes.split(choice.channel.as_ref()?)?.rollout
}

/// What a run remembers of its session. A pin stores it by position.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Membership {
    pub id: SessionId,
    /// The session had its version before the run.
    pub continued: bool,
    pub moved_from: Option<Version>,
}

/// A digest of a user's text that only this cluster can make.
pub fn keyed_digest(meta: &Meta, text: &str) -> u128 {
    let mut hasher = SipHasher24::new_with_keys(meta.constants.hash_key.1, meta.constants.hash_key.0);
    hasher.write(text.as_bytes());
    hasher.finish128().as_u128()
}

/// The sessions of one channel of an agent.
#[derive(Clone, Copy)]
pub(crate) struct Sessions<'a> {
    pub routes: &'a Routes,
    pub channel: &'a Channel,
}

/// The version that a session's next run gets. Nothing is stored until [`Sessions::record`].
pub(crate) struct Turn {
    pub seat: Seat,
    pub membership: Membership,
    pub visit: Visit,
    hash: u128,
    found: Option<Found>,
}

impl Turn {
    /// The hash of the key that the session's draw was made by.
    pub fn key(&self) -> u128 {
        self.seat.key.unwrap_or(self.found.as_ref().map_or(self.hash, |found| found.hash))
    }
}

impl Sessions<'_> {
    fn hash_of(self, meta: &Meta, id: &SessionId) -> u128 {
        let id = match id {
            SessionId::Named(key) => keyed_digest(meta, key.as_str()),
            SessionId::Digest(digest) => *digest,
        };
        let [owner, name, channel] =
            [self.routes.agent.owner.as_str(), self.routes.agent.name.as_str(), self.channel.as_str()]
                .map(str::as_bytes);
        digest(&[owner, name, channel, &id.to_be_bytes()])
    }

    /// The seat of a live session, even if its version was withdrawn.
    pub fn seat_of(self, rows: &Rows, meta: &Meta, id: &SessionId) -> io::Result<Option<Seat>> {
        let found = row::find(rows, &self.routes.agent.tenant, self.hash_of(meta, id), meta.clock)?;
        Ok(found.map(|found| found.session.seat))
    }

    pub fn keeps(self, seat: &Seat) -> bool {
        self.routes.keeps(&seat.choice, seat.revision)
    }

    /// `drawn` is used if the session is new or must move. Without it there is then no turn. `key` is the hash of the run's
    /// routing key.
    pub fn next_turn(
        self,
        cx: &Context,
        id: SessionId,
        drawn: Option<Choice>,
        key: Option<u128>,
    ) -> io::Result<Option<Turn>> {
        let hash = self.hash_of(&cx.meta, &id);
        let found = row::find(&cx.rows, &self.routes.agent.tenant, hash, cx.meta.clock)?;
        let session = found.as_ref().map(|found| &found.session);
        let (seat, visit, membership) = match (session.filter(|session| self.keeps(&session.seat)), drawn) {
            (Some(Session { seat, has_run, .. }), _) => {
                let visit = match (seat.rollout == rollout_on(self.routes, &seat.choice), has_run) {
                    (false, _) => Visit::Earlier,
                    (true, true) => Visit::Again,
                    (true, false) => Visit::New,
                };
                (seat.clone(), visit, Membership { id, continued: true, moved_from: None })
            }
            (None, Some(drawn)) => {
                let moved_from =
                    session.map(|left| left.seat.choice.version.clone()).filter(|left| *left != drawn.version);
                (
                    Seat { key, ..Seat::new(self.routes, drawn) },
                    Visit::New,
                    Membership { id, continued: false, moved_from },
                )
            }
            (None, None) => return Ok(None),
        };
        Ok(Some(Turn { seat, membership, visit, hash, found }))
    }

    pub fn record(self, cx: &mut Context, turn: &Turn) -> io::Result<()> {
        let session = self.session(cx, turn.seat.clone(), true)?;
        let home = turn.found.as_ref().map_or(turn.hash, |found| found.hash);
        if home != turn.hash {
            row::put_alias(cx, &self.routes.agent.tenant, turn.hash, home, session.ends_at)?;
        }
        match &turn.found {
            Some(found) if found.session == session => Ok(()),
            _ => row::put_session(cx, &self.routes.agent.tenant, home, session),
        }
    }

    /// Makes each of `ids` that names no session yet a name of `session`, which is opened on `seat` if need be. If that
    /// is on another version, it moves only if `takes_over` or it must; otherwise the ids get a session of their own.
    pub fn bind(self, cx: &mut Context, binding: Bind<'_>) -> io::Result<()> {
        let Bind { session: named, ids, seat, has_run, takes_over } = binding;
        let (tenant, session) = (&self.routes.agent.tenant, self.session(cx, seat, has_run)?);
        let mut home = None;
        if let Some(hash) = named.map(|id| self.hash_of(&cx.meta, id)) {
            let found = row::find(&cx.rows, tenant, hash, cx.meta.clock)?;
            let hash = found.as_ref().map_or(hash, |found| found.hash);
            match found.map(|found| found.session.seat) {
                Some(seat) if seat.choice.version == session.seat.choice.version => home = Some(hash),
                Some(seat) if !takes_over && self.keeps(&seat) => {}
                _ => home = row::put_session(cx, tenant, hash, session.clone()).map(|()| Some(hash))?,
            }
        }
        for id in ids {
            let hash = self.hash_of(&cx.meta, &SessionId::Digest(*id));
            match (row::find(&cx.rows, tenant, hash, cx.meta.clock)?, home) {
                (Some(found), None) if found.session.seat.choice.version == session.seat.choice.version => {
                    home = Some(found.hash)
                }
                (Some(_), _) => {}
                (None, Some(home)) => row::put_alias(cx, tenant, hash, home, session.ends_at)?,
                (None, None) => home = row::put_session(cx, tenant, hash, session.clone()).map(|()| Some(hash))?,
            }
        }
        Ok(())
    }

    /// Its end is rounded up to a 256th of the idle time, so that most turns write nothing and many share one count.
    fn session(self, cx: &Context, seat: Seat, has_run: bool) -> io::Result<Session> {
        let Routes { agent, policy, .. } = self.routes;
        let idle = deployment::effective_policy(&cx.rows, &agent.tenant, policy)?.session_idle_ms;
        let idle = idle.unwrap_or(limits::SESSION_IDLE_MS_DEFAULT);
        let ends_at = (cx.meta.clock + idle).next_multiple_of((idle / 256).max(1));
        Ok(Session { owner: agent.owner.clone(), name: agent.name.clone(), seat, has_run, ends_at })
    }
}

/// See [`Sessions::bind`].
pub(crate) struct Bind<'a> {
    pub session: Option<&'a SessionId>,
    pub ids: &'a [u128],
    pub seat: Seat,
    pub has_run: bool,
    pub takes_over: bool,
}
