//! Counts that every new run moves: the open runs of each version, and the units that a rollout has started.
//!
//! They are summed over an entry and written once, so a batch of pins costs a few rows and not one each.

use std::{hash::Hasher, io};

use pinion_router::{Choice, Routes, judge::Tally};
use pinion_schemas::{AgentKey, RunId, Tenant, Timestamp, UserKey, Version, limits};
use siphasher::sip128::{Hasher128, SipHasher24};

use crate::{
    machine::Apply,
    pin::Pin,
    rollout::Starts,
    store::{Key, Rows, number},
};

/// A run that Pinion executes has no deadline of its own.
const NEVER: u64 = u64::MAX;
const KNOWN_COUNTS: usize = 100_000;

#[derive(Default)]
pub(crate) struct Census {
    /// By version, and by the time at which those runs will have timed out.
    open: foldhash::HashMap<(AgentKey, Version, u64), i64>,
    starts: Vec<Started>,
}

/// What some rows of open runs hold. With many agents, reading them would cost a look-up for every pin.
#[derive(Default)]
pub(crate) struct KnownCounts(foldhash::HashMap<Key, u64>);

struct Started {
    tenant: Tenant,
    rollout: u64,
    units: Tally,
    stored: Starts,
}

/// A pin times out with no entry in the log, so pins are counted by when that is, rounded up to a 256th of their life.
fn timeout_of(pin: &Pin, id: RunId) -> u64 {
    (id.started_at().0 + pin.deadline_ms).next_multiple_of((pin.deadline_ms / 256).max(1))
}

impl Apply<'_> {
    pub fn count_open_pin(&mut self, tenant: &Tenant, id: RunId, pin: &Pin, change: i64) {
        *self
            .census
            .open
            .entry((pin.agent_key(tenant), pin.choice.version.clone(), timeout_of(pin, id)))
            .or_default() += change;
    }

    pub fn count_open_run(&mut self, agent: AgentKey, version: Version, change: i64) {
        *self.census.open.entry((agent, version, NEVER)).or_default() += change;
    }

    /// Whether a new run is a unit of a rollout. A routing key sticks to one side, so only its first run is.
    pub fn enlist(&mut self, routes: &Routes, choice: &Choice, routing_key: Option<&UserKey>) -> io::Result<bool> {
        let draw = choice.draw.filter(|draw| (1..10_000).contains(&draw.share));
        // While the primary is paused its draws are refused, so the canary's have nothing to be compared with.
        let split = choice.channel.as_ref().and_then(|channel| routes.channels.get(channel));
        let Some((draw, rollout)) = draw.zip(
            split
                .filter(|split| split.primary.as_ref().is_some_and(|side| !side.paused))
                .and_then(|split| split.rollout),
        ) else {
            return Ok(false);
        };
        let (tenant, all) = (&routes.agent.tenant, &mut self.census.starts);
        let index = all.iter().position(|started| started.rollout == rollout).unwrap_or(all.len());
        if index == all.len() {
            let stored = self.rows.read(&Key::starts(tenant, rollout))?.unwrap_or_default();
            all.push(Started { tenant: tenant.clone(), rollout, units: Tally::default(), stored });
        }
        let started = &mut all[index];
        if let Some(key) = routing_key {
            let mut hasher = SipHasher24::new_with_keys(self.meta.constants.hash_key.0, self.meta.constants.hash_key.1);
            hasher.write(key.as_str().as_bytes());
            let seen = Key::seen_keys(tenant, rollout).raw(&hasher.finish128().as_bytes());
            if started.stored.keys >= limits::ROLLOUT_KEYS || self.rows.get(&seen)?.is_some() {
                return Ok(false);
            }
            started.stored.keys += 1;
            self.rows.put(seen, []);
        }
        started.units.add(draw.share, draw.canary_wins(), 1);
        Ok(true)
    }

    pub fn write_census(&mut self, known: &mut KnownCounts) -> io::Result<()> {
        let Census { open, starts } = std::mem::take(&mut self.census);
        for ((agent, version, timeout), change) in open.into_iter().filter(|(_, change)| *change != 0) {
            let row = Key::open_runs(&agent, &version).number(timeout);
            let count = match known.0.get_mut(&row) {
                Some(count) => count,
                None => known.0.entry(row.clone()).or_insert(self.rows.get(&row)?.map_or(0, |count| number(&count))),
            };
            *count = count.saturating_add_signed(change);
            match *count {
                0 => self.rows.delete(row),
                count => self.rows.put(row, count.to_be_bytes()),
            }
        }
        if known.0.len() > KNOWN_COUNTS {
            known.0.clear();
        }
        for Started { tenant, rollout, units, mut stored } in starts {
            stored.all.absorb(&units);
            stored.recent.absorb(&units);
            self.rows.write(Key::starts(&tenant, rollout), &stored)?;
        }
        Ok(())
    }
}

/// How many runs of a version are open and, if all are pins, by when the last will have timed out.
pub(crate) fn open_runs(
    rows: &impl Rows,
    agent: &AgentKey,
    version: &Version,
    clock: u64,
) -> io::Result<(u64, Option<Timestamp>)> {
    let (mut total, mut last) = (0, NEVER);
    for row in rows.range(&Key::open_runs(agent, version), &(clock + 1).to_be_bytes(), None) {
        let (timeout, count) = row?;
        (total, last) = (total + number(&count), number(&timeout));
    }
    Ok((total, (last != NEVER).then_some(Timestamp(last))))
}
