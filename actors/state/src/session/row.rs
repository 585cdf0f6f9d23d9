//! A session as it is stored, counted and deleted.

use std::io;

use pinion_schemas::{AgentKey, AgentName, Principal, Tenant, Version};
use pinion_store::{Rows, encode_compact, number};
use serde::{Deserialize, Serialize};

use super::Seat;
use crate::{context::Context, rows::tables};

/// Stored by position.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(super) struct Session {
    pub owner: Principal,
    pub name: AgentName,
    pub seat: Seat,
    /// False while it has only been opened, as by making a thread.
    pub has_run: bool,
    pub ends_at: u64,
}

#[derive(Serialize, Deserialize)]
enum SessionRow {
    Session(Session),
    /// Another name for the session with the hash `of`. It ends by itself if it is not used.
    Alias {
        of: u128,
        ends_at: u64,
    },
}

impl SessionRow {
    fn ends_at(&self) -> u64 {
        match self {
            Self::Session(Session { ends_at, .. }) | Self::Alias { ends_at, .. } => *ends_at,
        }
    }
}

pub(super) struct Found {
    /// The session's own, even if it was found by another name.
    pub hash: u128,
    pub session: Session,
}

pub(super) fn find(rows: &Rows, tenant: &Tenant, mut hash: u128, now: u64) -> io::Result<Option<Found>> {
    for _ in ["the name", "what it points at"] {
        match rows.read::<SessionRow>(&tables::session(tenant, hash))?.filter(|row| row.ends_at() > now) {
            Some(SessionRow::Session(session)) => return Ok(Some(Found { hash, session })),
            Some(SessionRow::Alias { of, .. }) => hash = of,
            None => break,
        }
    }
    Ok(None)
}

pub(super) fn put_session(cx: &mut Context, tenant: &Tenant, hash: u128, session: Session) -> io::Result<()> {
    put(cx, tenant, hash, &SessionRow::Session(session))
}

pub(super) fn put_alias(cx: &mut Context, tenant: &Tenant, hash: u128, of: u128, ends_at: u64) -> io::Result<()> {
    put(cx, tenant, hash, &SessionRow::Alias { of, ends_at })
}

/// Each row has one entry in the queue by age. That is not moved with each turn, but only when it comes up.
fn put(cx: &mut Context, tenant: &Tenant, hash: u128, row: &SessionRow) -> io::Result<()> {
    let key = tables::session(tenant, hash);
    match cx.rows.read(&key)? {
        Some(old) => count(cx, tenant, &old, -1)?,
        None => cx.rows.put(by_age(tenant, row.ends_at(), hash), []),
    }
    cx.rows.put(key, encode_compact(&[], row, 96)?);
    count(cx, tenant, row, 1)
}

fn by_age(tenant: &Tenant, at: u64, hash: u128) -> pinion_store::Key {
    tables::sessions_by_age(tenant).number(at).raw(&hash.to_be_bytes())
}

fn count(cx: &mut Context, tenant: &Tenant, row: &SessionRow, change: i64) -> io::Result<()> {
    let SessionRow::Session(Session { owner, name, seat, ends_at, .. }) = row else { return Ok(()) };
    let agent = AgentKey { tenant: tenant.clone(), owner: owner.clone(), name: name.clone() };
    let key = tables::live_sessions(&agent, &seat.choice.version).number(*ends_at);
    match cx.rows.get(&key)?.map_or(0, |count| number(&count)).saturating_add_signed(change) {
        0 => cx.rows.delete(key),
        count => cx.rows.put(key, count.to_be_bytes()),
    }
    Ok(())
}

/// Takes an entry off the queue by age. Its row is deleted if it has ended, and otherwise queued again.
pub(crate) fn expire_session(cx: &mut Context, tenant: &Tenant, at: u64, hash: u128) -> io::Result<()> {
    let (entry, key) = (by_age(tenant, at, hash), tables::session(tenant, hash));
    if cx.rows.get(&entry)?.is_none() {
        return Ok(());
    }
    cx.rows.delete(entry);
    match cx.rows.read::<SessionRow>(&key)? {
        Some(row) if row.ends_at() > cx.meta.clock => cx.rows.put(by_age(tenant, row.ends_at(), hash), []),
        Some(row) => {
            count(cx, tenant, &row, -1)?;
            cx.rows.delete(key);
        }
        None => {}
    }
    Ok(())
}

pub(crate) fn live_sessions(rows: &Rows, agent: &AgentKey, version: &Version, now: u64) -> io::Result<u64> {
    let counts = rows.range(&tables::live_sessions(agent, version), &(now + 1).to_be_bytes(), None);
    counts.map(|row| Ok(number(&row?.1))).sum()
}
