//! What every new run moves: the index of its version, and the units that a rollout has started.
//!
//! They are gathered over an entry and written once, so a batch of pins costs a few rows and not one each.

use std::{hash::Hasher, io};

use pinion_router::{Choice, Routes, judge::Tally};
use pinion_schemas::{Tenant, UserKey, limits};
use siphasher::sip128::{Hasher128, SipHasher24};

use crate::{
    machine::Apply,
    pin::{Changes, Waiting},
    rollout::Starts,
    store::{Key, Rows},
};

#[derive(Default)]
pub(crate) struct Census {
    pub index: Changes,
    starts: Vec<Started>,
}

struct Started {
    tenant: Tenant,
    rollout: u64,
    units: Tally,
    stored: Starts,
}

impl Apply<'_> {
    /// Whether a new run is a unit of a rollout. A routing key sticks to one side, so only its first run is.
    pub fn enlist(&mut self, routes: &Routes, choice: &Choice, routing_key: Option<&UserKey>) -> io::Result<bool> {
        if !routes.has_rollout {
            return Ok(false);
        }
        let draw = choice.draw.filter(|draw| (1..10_000).contains(&draw.share));
        // While the primary is paused its draws are refused, so the canary's have nothing to be compared with.
        let split = choice.channel.as_ref().and_then(|channel| routes.split(channel));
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

    pub fn write_census(&mut self, waiting: &mut Waiting) -> io::Result<()> {
        let Census { index, starts } = std::mem::take(&mut self.census);
        waiting.update(index, &mut self.rows, &mut self.meta)?;
        for Started { tenant, rollout, units, mut stored } in starts {
            stored.all.absorb(&units);
            stored.recent.absorb(&units);
            self.rows.write(Key::starts(&tenant, rollout), &stored)?;
        }
        Ok(())
    }
}
