//! Keys, and the keyspaces that they live in.

/// Rows are grouped by how they are written, so that compacting one kind does not rewrite another.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Space {
    /// Small rows, all read at start-up.
    Catalog,
    /// Large rows that seldom or never change.
    Documents,
    /// Rows that are appended in order of time.
    Runs,
    Steps,
    Indexes,
    /// Found by a hash, so written in random order.
    Lookups,
    /// Rows that are soon deleted.
    Queues,
    /// Rows whose keys end with a serial, and which expire in the order of those. They cannot be deleted; see
    /// [`Transaction::raise_floor`](crate::Transaction::raise_floor).
    Segments,
}

impl Space {
    /// Those that are keyspaces of fjall.
    pub const KEYSPACES: [Self; 7] =
        [Self::Catalog, Self::Documents, Self::Runs, Self::Steps, Self::Indexes, Self::Lookups, Self::Queues];

    pub fn name(self) -> &'static str {
        ["catalog", "documents", "runs", "steps", "indexes", "lookups", "queues", "segments"][self as usize]
    }
}

pub type Hash = [u8; 16];

/// A whole key, or the prefix of some.
#[derive(Debug, Clone, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Key {
    pub space: Space,
    pub bytes: Vec<u8>,
}

impl Key {
    /// An empty key, with room for so many bytes.
    pub fn with_room(space: Space, bytes: usize) -> Self {
        Self { space, bytes: Vec::with_capacity(bytes) }
    }

    /// Appends a name and a zero byte. Names contain no zero byte, so it marks their end and preserves their sort
    /// order.
    pub fn name(mut self, name: &str) -> Self {
        self.bytes.extend(name.as_bytes());
        self.bytes.push(0);
        self
    }

    pub fn number(self, number: u64) -> Self {
        self.raw(&number.to_be_bytes())
    }

    pub fn raw(mut self, bytes: &[u8]) -> Self {
        self.bytes.extend(bytes);
        self
    }

    pub fn everything_in(space: Space) -> Self {
        Self { space, bytes: Vec::new() }
    }
}

/// Reads the number that [`Key::number`] wrote at the start of `bytes`.
pub fn number(bytes: &[u8]) -> u64 {
    bytes.first_chunk().map_or(0, |chunk| u64::from_be_bytes(*chunk))
}
