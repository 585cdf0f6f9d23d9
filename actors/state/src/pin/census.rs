//! A rollout's totals. Apply keeps them as runs start and end, in rows apart from the rollout's own, which the judge writes.

use std::io;

use crate::rows::tables;
use pinion_router::judge::Tally;
use pinion_schemas::AgentKey;
use pinion_schemas::{
    RunId,
    rollout::{CommonError, Judged, Shadowed, Sides},
    run::Failure,
};
use pinion_store::{Transaction, number};
use serde::{Deserialize, Serialize};

use crate::{observed::shortened, rows::is_default};

const KINDS_OF_ERROR: usize = 16;
const MESSAGE_CHARS: usize = 240;
const FAILED_RUNS: usize = 5;
/// The pace is taken over two stretches, each of at least so many keys and so long.
const STRETCH: (u64, u64) = (100, 10_000);

#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Starts {
    /// The runs that were their key's first, or had none.
    pub all: Tally,
    /// Since a person last unfroze the rollout.
    pub recent: Tally,
    /// How many rows are in the rollout's `seen_keys` table.
    pub keys: u64,
    /// From format 2 on, as are the rest: the channel's runs through the proxy, and those of them that had neither a
    /// session nor a routing key.
    #[serde(default, skip_serializing_if = "is_default")]
    pub proxied: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub keyless: u64,
    /// Every run that was drawn, and those that have ended.
    #[serde(default, skip_serializing_if = "is_default")]
    pub runs: Sides<u64>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub ended: Sides<Judged>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub pace: Pace,
    #[serde(default, skip_serializing_if = "is_default")]
    pub shadowed: Shadowed,
    /// The runs that were to be graded, and those of them that got no grade.
    #[serde(default, skip_serializing_if = "is_default")]
    pub gradings: Judged,
    /// The runs whose `Pinion-Metrics` could not all be used.
    #[serde(default, skip_serializing_if = "is_default")]
    pub garbled: u64,
    /// The runs that were answered with an empty 202.
    #[serde(default, skip_serializing_if = "is_default")]
    pub only_accepted: u64,
    /// Why the newest copy or grading did not happen, unless it did.
    #[serde(default, skip_serializing_if = "is_default")]
    pub uncopied: Option<String>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub ungraded: Option<String>,
}

/// How fast new keys have come lately: the start and the count of the stretch before, and of the present one.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Pace([(u64, u64); 2]);

impl Pace {
    pub(super) fn count(&mut self, now: u64) {
        let [_, (since, count)] = self.0;
        if count == 0 || (count >= STRETCH.0 && now >= since + STRETCH.1) {
            self.0 = [(if count == 0 { now } else { since }, count), (now, 0)];
        }
        self.0[1].1 += 1;
    }

    /// `None` until there have been two.
    pub fn per_ms(self, now: u64) -> Option<f64> {
        let [(since, earlier), (_, count)] = self.0;
        (earlier + count > 1).then(|| (earlier + count) as f64 / now.saturating_sub(since).max(1_000) as f64)
    }
}

/// How one side's runs have failed.
#[derive(Debug, Clone, Default, Serialize, Deserialize)]
pub struct Endings {
    pub errors: Vec<CommonError>,
    /// Newest first.
    pub failed_runs: Vec<RunId>,
}

impl Endings {
    pub(super) fn add(&mut self, run: RunId, failure: &Failure) {
        self.failed_runs.truncate(FAILED_RUNS - 1);
        self.failed_runs.insert(0, run);
        let detail =
            |key| failure.details.get(key).map(|value| value.as_str().map_or(value.to_string(), str::to_owned));
        let details = ["status", "type", "code"].into_iter().filter_map(detail);
        let code =
            shortened(&details.fold(failure.code.clone(), |code, detail| format!("{code} {detail}")), MESSAGE_CHARS);
        let message = shortened(&failure.message, MESSAGE_CHARS);
        // Without a code of its own, only the message tells one error from another. Its numbers are likely to be ids.
        let words = |text: &str| text.replace(|c: char| c.is_ascii_digit(), "");
        let is_same = |known: &&mut CommonError| {
            known.code == code && (code != "reported_failure" || words(&known.message) == words(&message))
        };
        if let Some(known) = self.errors.iter_mut().find(is_same) {
            known.count += 1;
        } else {
            // The last place is given to each newcomer in turn, so that a new kind of error can rise.
            self.errors.truncate(KINDS_OF_ERROR - 1);
            self.errors.push(CommonError { code, message, count: 1 });
        }
        self.errors.sort_by_key(|error| std::cmp::Reverse(error.count));
    }
}

/// Replaces these errors' messages by `instead`, wherever a rollout of the agent quotes them.
pub(crate) fn forget_errors(
    rows: &mut Transaction,
    agent: &AgentKey,
    errors: &[Failure],
    instead: &str,
) -> io::Result<()> {
    let quotes: Vec<_> = errors.iter().map(|failure| shortened(&failure.message, MESSAGE_CHARS)).collect();
    for rollout in rows.under(&tables::rollouts(agent)) {
        let row = tables::endings(&agent.tenant, number(&rollout?.0));
        let Some(mut sides) = rows.read::<Sides<Endings>>(&row)? else { continue };
        let all = sides.canary.errors.iter_mut().chain(&mut sides.primary.errors);
        if all
            .filter(|error| quotes.contains(&error.message))
            .map(|error| instead.clone_into(&mut error.message))
            .count()
            > 0
        {
            rows.write(row, &sides)?;
        }
    }
    Ok(())
}
