//! `apply(entry) -> effects`, and the ways in which a whole state is saved and replaced.

#[cfg(test)]
mod budget_tests;
mod burst;
mod command;
mod dispatch;
mod expiry;
#[cfg(test)]
pub(crate) mod harness;
mod idempotency;
#[cfg(test)]
mod tests;

use std::{collections::BTreeSet, io, path::Path, sync::Arc};

use bytes::Bytes;
use pinion_schemas::{Error, portability::Entry, preview::Preview};
use pinion_store::{Key, Rows, Snapshot, Space, Staged, Store, Transaction, decode, encode};

use self::{
    burst::apply_in_burst,
    dispatch::{perform, perform_if},
};
pub use self::{
    command::{Applied, Command, Idempotency},
    expiry::{ExpiryCursors, find_expired, find_pins_to_drop},
    idempotency::{check_replay, stored_answer},
};
pub use crate::pin::forget_run_keys_of_format_1;
use crate::{
    action::Action,
    context::{Context, Effect, Fault, Reply, View},
    deployment::Agent,
    pin,
    pin::{RunCounts, RunKeys},
    portability, preview,
    replica::Replica,
    rows::{Digest, Meta, block, tables},
};

/// The last applied log id and the membership, as bytes that only the Raft layer decodes.
#[derive(Debug, Default)]
pub struct Position {
    pub applied: Option<Vec<u8>>,
    pub membership: Option<Vec<u8>>,
}

impl Position {
    pub fn read(rows: &Rows) -> io::Result<Self> {
        let part = |key| rows.get(&key).map(|bytes| bytes.map(|bytes| bytes.to_vec()));
        Ok(Self { applied: part(tables::applied())?, membership: part(tables::membership())? })
    }
}

/// The one writer of a [`Replica`]. Any error from it must stop the node.
pub struct StateMachine {
    replica: Arc<Replica>,
    meta: Meta,
    run_keys: RunKeys,
    #[cfg(test)]
    last_work: usize,
}

impl StateMachine {
    pub fn new(replica: Arc<Replica>) -> io::Result<Self> {
        let mut machine = Self {
            run_keys: RunKeys::new(replica.store.db()),
            meta: Meta::default(),
            replica,
            #[cfg(test)]
            last_work: 0,
        };
        machine.reload()?;
        Ok(machine)
    }

    /// Applies one entry, whole or not at all, and returns its encoded reply and its effects. `command` is the leader's
    /// time and the encoded command; Raft's own entries have none.
    pub fn apply(&mut self, position: Position, command: Option<(u64, &[u8])>) -> io::Result<(Bytes, Vec<Effect>)> {
        let applied = match self.commit_entry(&position, command) {
            // Nothing was committed, so the entry can be tried again once the index is mended.
            Err(_) if self.run_keys.is_damaged() => self.reload().and_then(|()| self.commit_entry(&position, command)),
            other => other,
        }?;
        let flushed = self.run_keys.after_entry(&self.meta);
        if self.run_keys.is_damaged() { self.reload() } else { flushed }.map(|()| applied)
    }

    fn commit_entry(&mut self, position: &Position, command: Option<(u64, &[u8])>) -> io::Result<(Bytes, Vec<Effect>)> {
        let mut cx = Context::new(&self.replica, Transaction::new(self.replica.store.db()), self.meta);
        let (mut reply, mut index) = (Bytes::new(), None);
        if let Some((at, command)) = command {
            cx.meta.clock = cx.meta.clock.max(at);
            let mut counts = RunCounts::default();
            reply = encode(&apply_in_burst(&mut cx, &mut counts, at, decode(command)?, &mut self.run_keys)?)?.into();
            #[cfg(test)]
            {
                self.last_work = crate::run::work_of_entry(&cx, &counts);
            }
            let locked = index.insert(self.replica.index.lock());
            counts.write(&mut cx, locked)?;
            if cx.meta.format() >= 2 {
                // The encoded meta holds the previous digest, which makes this a chain.
                let value = cx.rows.digest(&encode(&cx.meta)?);
                cx.meta.digest = Digest { entries: cx.meta.digest.entries + 1, value };
            }
            cx.meta.write(&mut cx.rows)?;
        }
        for (key, part) in [(tables::applied(), &position.applied), (tables::membership(), &position.membership)] {
            part.iter().for_each(|part| cx.rows.put(key.clone(), &part[..]));
        }
        let Context { rows, meta, effects, new_routes, new_keys, new_wall_offsets, .. } = cx;
        // Before the commit, so that no reader finds a row whose time it cannot show.
        new_wall_offsets.into_iter().for_each(|offsets| *self.replica.wall_offsets.write() = offsets);
        rows.commit()?;
        drop(index);
        self.meta = meta;
        self.replica.set_meta(meta);
        new_keys.into_iter().for_each(|key| self.replica.keys.set(key));
        new_routes.into_iter().for_each(|routes| self.replica.routes.set(routes));
        self.replica.routes.set_change_count(meta.route_changes);
        Ok((reply, effects))
    }

    /// Goes on from the store's new state, once `switch` has put what [`stage`] made in its place.
    pub fn install(&mut self, switch: impl FnOnce() -> io::Result<()>) -> io::Result<()> {
        switch()?;
        self.reload()
    }

    /// Loads the in-memory state from the store. Nothing needs clearing first: the rows of agents and keys are never deleted, so a
    /// newer state only adds or replaces them.
    fn reload(&mut self) -> io::Result<()> {
        let (replica, db) = (&self.replica, self.replica.store.db());
        let rows = Snapshot::new(Arc::clone(&db));
        let (meta, mut tenants) = (Meta::read(&rows)?, BTreeSet::new());
        for row in rows.under(&Key::everything_in(Space::Catalog)) {
            let (key, value) = row?;
            match tables::letter_of(&key) {
                Some(tables::AGENT) => {
                    let agent: Agent = decode(&value)?;
                    replica.routes.set(agent.routes(meta.constants.seed));
                    tenants.insert(agent.key.tenant);
                }
                Some(tables::API_KEY) => replica.keys.set(decode(&value)?),
                _ => {}
            }
        }
        replica.routes.set_change_count(meta.route_changes);
        let newest = pin::pins_from(&tenants, meta.filed_below, |tenant| {
            block::all_between(&rows, tenant, meta.filed_below, u64::MAX)
        });
        let newest = newest.map(|found| found.map(|(tenant, serial, pin)| pin.indexed(tenant, meta.run_id(serial))));
        replica.index.reload(Arc::clone(&db), newest)?;
        *replica.wall_offsets.write() = rows.read(&tables::wall_offsets())?.unwrap_or_default();
        replica.set_meta(meta);
        self.meta = meta;
        self.run_keys.reload(db, &meta, &tenants)
    }
}

/// Does the slow part of replacing the state with an export, beside the present one: its rows, its segments, which may be
/// files in `incoming`, and the index of format 1's run keys.
pub fn stage(store: &Store, export: &mut dyn io::Read, incoming: &Path) -> io::Result<Staged> {
    store.stage(export, incoming, |db| {
        let rows = Snapshot::new(Arc::clone(&db));
        RunKeys::new(Arc::clone(&db)).reload(db, &Meta::read(&rows)?, &pin::tenants_with_agents(&rows)?)
    })
}

/// A dry run: returns the reply that `action` would get now, using the same code as apply. Nothing is written.
pub fn rehearse(view: &View, action: Action) -> Result<Reply, Fault> {
    perform(&mut rehearsal(view)?, &mut RunCounts::default(), view.caller, action)
}

/// What `action` would do now, in words. It is refused as the action would be.
pub fn preview(view: &View, action: Action) -> Result<Preview, Fault> {
    preview::preview(view, &mut rehearsal(view)?, action, |cx, action| {
        perform(cx, &mut RunCounts::default(), view.caller, action)
    })
}

/// Fails as `action` would with this expected revision, for a format in which apply cannot check that.
pub fn check_expected(view: &View, action: Action, expected: &str) -> Result<(), Fault> {
    perform_if(&mut rehearsal(view)?, &mut RunCounts::default(), view.caller, action, Some(expected)).map(drop)
}

/// The action that imports `entries`: in one log entry if they are few, and otherwise in parts. The rehearsal of
/// those holds all that they would write, so it asks `may_go_on` after each.
pub fn plan_import(
    view: &View,
    origin: String,
    entries: Vec<Entry>,
    may_go_on: fn() -> Result<(), Error>,
) -> Result<Action, Fault> {
    portability::plan_import(&mut rehearsal(view)?, view.caller, origin, entries, may_go_on)
}

fn rehearsal<'a>(view: &View<'a>) -> io::Result<Context<'a>> {
    let rows = Transaction::rehearsal(view.replica.store.db());
    let mut meta = Meta::read(&rows)?;
    meta.clock = meta.clock.max(view.now);
    Ok(Context::new(view.replica, rows, meta))
}
