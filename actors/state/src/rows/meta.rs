//! The row that holds the cluster's constants, its clock and its counters.

use std::io;

use pinion_schemas::{RunId, Timestamp};
use pinion_store::{Rows, Transaction, decode, encode};
use serde::{Deserialize, Serialize};

use super::tables;

/// A MessagePack string that begins the row. The first release then refuses the whole state, and quotes the string,
/// where it would otherwise skip the fields that it does not know.
const PAST_FORMAT_1: &[u8] = b"\xb1format 2 or later";

/// The row that every entry rewrites.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Meta {
    /// Whether the cluster's first `Command::Found` has been applied.
    pub founded: bool,
    pub constants: Constants,
    pub lifetimes: Lifetimes,
    /// The latest time that any leader has logged. It never goes back.
    pub clock: u64,
    /// The retention cutoff: runs that ended before this time count as gone, even if their rows are not yet deleted.
    pub watermark: u64,
    pub last_serial: u64,
    /// Every pin with a lower serial has been written to the on-disk index by version. Later pins may be indexed only
    /// in memory, so a restart reads the runs table again from here.
    pub filed_below: u64,
    /// How many times any agent's routes have changed. If it has not moved since a batch was drawn, no draw is stale.
    #[serde(default)]
    pub route_changes: u64,
    /// The fingerprint of the cluster secret, once anything is encrypted under it.
    pub sealed_under: Option<u64>,
    // The rest is from format 2 on, and is left out until then.
    /// Read it with [`Self::format`].
    #[serde(default, skip_serializing_if = "is_default")]
    pub raised_format: Option<u32>,
    /// How far the leader's wall clock is ahead of `clock`.
    #[serde(default, skip_serializing_if = "is_default")]
    pub wall_offset_ms: i64,
    /// `clock` at the last tick.
    #[serde(default, skip_serializing_if = "is_default")]
    pub ticked_at: u64,
    #[serde(default, skip_serializing_if = "is_default")]
    pub digest: Digest,
    #[serde(default, skip_serializing_if = "is_default")]
    pub burst: Burst,
    /// The longest life that heartbeats have given any pin. The index of run keys knows only a pin's first deadline.
    #[serde(default, skip_serializing_if = "is_default")]
    pub longest_extended_ms: u64,
    /// How many entries have erased anything. Each node clears its own files when this rises.
    #[serde(default, skip_serializing_if = "is_default")]
    pub erasures: u64,
    /// The first serial that a pin in a segment could have. Earlier pins are format 1's.
    #[serde(default, skip_serializing_if = "is_default")]
    pub segments_from: Option<u64>,
    /// How many stored pins have outlived their segment. While there is none, no run key is looked for among them.
    #[serde(default, skip_serializing_if = "is_default")]
    pub outliving_pins: u64,
}

/// The work of the latest commands that one tenant had logged at one time.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Burst {
    /// A hash of the tenant and the time.
    pub key: u64,
    pub work: usize,
}

/// A running hash of the rows that apply has written. Replicas that have applied the same entries have the same value.
#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Digest {
    pub entries: u64,
    pub value: u64,
}

/// For `skip_serializing_if`.
pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

impl Meta {
    pub fn read(rows: &Rows) -> io::Result<Self> {
        let Some(row) = rows.get(&tables::meta())? else { return Ok(Self::default()) };
        decode(row.strip_prefix(PAST_FORMAT_1).unwrap_or(&row))
    }

    pub fn write(&self, rows: &mut Transaction) -> io::Result<()> {
        let encoded = encode(self)?;
        rows.put(tables::meta(), if self.format() < 2 { encoded } else { [PAST_FORMAT_1, &encoded].concat() });
        Ok(())
    }

    /// Refuses a cluster secret, given by its fingerprint, that could not decrypt what is stored.
    pub fn check_secret(&self, fingerprint: Option<u64>) -> io::Result<()> {
        if self.sealed_under.is_none() || self.sealed_under == fingerprint {
            return Ok(());
        }
        Err(io::Error::other(
            "the data holds secrets that are encrypted under its cluster's secret; set PINION_CLUSTER_SECRET to that",
        ))
    }

    /// The cluster's format, which decides what may be logged and how apply behaves.
    pub fn format(&self) -> u32 {
        self.raised_format.unwrap_or(1)
    }

    /// The wall time of this entry, for display, schedules and the expiry of keys. Ages are measured on `clock`.
    pub fn wall(&self) -> Timestamp {
        self.wall_at(self.clock)
    }

    /// The wall time at which the logged clock will read `clock`, which must not be in the past.
    pub fn wall_at(&self, clock: u64) -> Timestamp {
        Timestamp(clock.saturating_add_signed(self.wall_offset_ms))
    }

    pub fn run_id(&self, serial: u64) -> RunId {
        RunId::new(serial, self.constants.origin)
    }
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Constants {
    pub seed: u64,
    /// The last part of every run id.
    pub origin: u32,
    /// Keys the hash of run keys, so that callers cannot make two collide.
    pub hash_key: (u64, u64),
}

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Lifetimes {
    /// How long a bare pin stays open without an outcome.
    pub pin_deadline_ms: u64,
    /// How long a run is kept after it ends.
    pub retention_ms: u64,
}

impl Lifetimes {
    /// Each the longer of the two.
    pub fn longest(self, other: Self) -> Self {
        Self {
            pin_deadline_ms: self.pin_deadline_ms.max(other.pin_deadline_ms),
            retention_ms: self.retention_ms.max(other.retention_ms),
        }
    }
}
