//! Totals over the runs of one log entry: changes to the index by version, and the units that each rollout has started.
//! A unit is a run that counts as one sample when the rollout is judged.
//!
//! They are gathered over the entry and written once, so that a batch of pins costs a few rows and not one each.

use std::{hash::Hasher, io};

use pinion_router::{Choice, Routes, judge::Tally};
use pinion_schemas::{Error, Tenant, UserKey, limits};
use serde::{Deserialize, Serialize};
use siphasher::sip128::{Hasher128, SipHasher24};

use crate::{
    context::{Context, Fault, Reply},
    replica::{IndexChanges, UnwrittenPins},
    rows::{is_default, tables},
};

#[derive(Default)]
pub(crate) struct RunCounts {
    /// The steps that runs have taken in this entry, and their work apart from what they wrote.
    pub engine_steps: u32,
    pub work: usize,
    pub index: IndexChanges,
    starts: Vec<Started>,
}

struct Started {
    tenant: Tenant,
    rollout: u64,
    units: Tally,
    stored: Starts,
}

/// How many units of a rollout have started. Apply counts them as it creates runs, in a row separate from the
/// rollout's.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Starts {
    pub all: Tally,
    /// Since a person last unfroze the rollout.
    pub recent: Tally,
    /// How many routing keys are in the rollout's `seen_keys` table.
    pub keys: u64,
    /// The channel's runs through the proxy, and those of them that had neither a session nor a routing key.
    #[serde(default, skip_serializing_if = "is_default")]
    pub proxied: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub keyless: u64,
}

impl RunCounts {
    /// As [`Context::atomically`], for work that may start or end runs.
    pub fn atomically(
        &mut self,
        cx: &mut Context,
        work: impl FnOnce(&mut Context, &mut Self) -> Result<Reply, Fault>,
    ) -> io::Result<Result<Reply, Error>> {
        let result = cx.atomically(|cx| work(cx, self))?;
        if result.is_err() {
            *self = Self::default();
        }
        Ok(result)
    }

    fn started(&mut self, cx: &Context, tenant: &Tenant, rollout: u64) -> io::Result<&mut Started> {
        let all = &mut self.starts;
        let index = all.iter().position(|started| started.rollout == rollout).unwrap_or(all.len());
        if index == all.len() {
            let stored = cx.rows.read(&tables::starts(tenant, rollout))?.unwrap_or_default();
            all.push(Started { tenant: tenant.clone(), rollout, units: Tally::default(), stored });
        }
        Ok(&mut all[index])
    }

    pub fn write(self, cx: &mut Context, index: &mut UnwrittenPins) -> io::Result<()> {
        index.update(self.index, &mut cx.rows, &mut cx.meta)?;
        for Started { tenant, rollout, units, mut stored } in self.starts {
            stored.all.absorb(&units);
            stored.recent.absorb(&units);
            cx.rows.write(tables::starts(&tenant, rollout), &stored)?;
        }
        Ok(())
    }
}

/// Counts a new run in its channel's rollout if it is a unit, and returns whether it is. A routing key always goes to
/// the same side, so only its first run is a unit.
pub(crate) fn count_in_rollout(
    cx: &mut Context,
    counts: &mut RunCounts,
    routes: &Routes,
    choice: &Choice,
    routing_key: Option<&UserKey>,
) -> io::Result<bool> {
    if !routes.has_rollout {
        return Ok(false);
    }
    let draw = choice.draw.filter(|draw| (1..10_000).contains(&draw.share));
    // While the primary is paused its draws are refused, so the canary's have nothing to be compared with.
    let split = choice.channel.as_ref().and_then(|channel| routes.split(channel));
    let Some((draw, rollout)) = draw.zip(
        split.filter(|split| split.primary.as_ref().is_some_and(|side| !side.paused)).and_then(|split| split.rollout),
    ) else {
        return Ok(false);
    };
    let tenant = &routes.agent.tenant;
    let started = counts.started(cx, tenant, rollout)?;
    if let Some(key) = routing_key {
        let mut hasher = SipHasher24::new_with_keys(cx.meta.constants.hash_key.0, cx.meta.constants.hash_key.1);
        hasher.write(key.as_str().as_bytes());
        let seen = tables::seen_keys(tenant, rollout).raw(&hasher.finish128().as_bytes());
        if started.stored.keys >= limits::ROLLOUT_KEYS || cx.rows.get(&seen)?.is_some() {
            return Ok(false);
        }
        started.stored.keys += 1;
        cx.rows.put(seen, []);
    }
    started.units.add(draw.share, draw.canary_wins(), 1);
    Ok(true)
}

pub(super) fn count_proxied(
    cx: &Context,
    counts: &mut RunCounts,
    routes: &Routes,
    choice: &Choice,
    has_key: bool,
) -> io::Result<()> {
    if let Some(rollout) = choice.channel.as_ref().and_then(|channel| routes.split(channel)?.rollout) {
        let stored = &mut counts.started(cx, &routes.agent.tenant, rollout)?.stored;
        (stored.proxied, stored.keyless) = (stored.proxied + 1, stored.keyless + u64::from(!has_key));
    }
    Ok(())
}
