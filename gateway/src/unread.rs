//! The memory of large answers and events, from when they are written until their clients have read them.

use std::{
    collections::HashMap,
    hash::{BuildHasher, RandomState},
    sync::{Arc, Weak},
};

use bytes::Bytes;
use parking_lot::Mutex;
use pinion_actors::{Held, Holder, Shares};
use pinion_schemas::{Error, limits};

/// hyper copies what it is given into a buffer that the connection keeps, so it is given a little at a time.
const PIECE_BYTES: usize = 16 << 10;
/// Only so much of each end is hashed; copies that are found are then compared whole.
const HASHED_BYTES: usize = 512;

type Copies = Mutex<HashMap<u64, Weak<Copy>>>;

/// What a request holds until its answer has been sent.
pub(crate) struct Room {
    /// Its place among the open requests.
    pub _place: Option<Held>,
    /// Memory for a large answer, from when its handler has waited for that until the answer itself is counted.
    pub answer: Mutex<Option<Held>>,
}

pub(crate) struct Unread {
    pub shares: Shares,
    /// Many clients often ask for the same, as the streams of one run do. They share one copy.
    copies: Arc<Copies>,
    hasher: RandomState,
}

struct Copy {
    bytes: Bytes,
    key: u64,
    copies: Arc<Copies>,
    _held: Held,
}

struct Owner(Arc<Copy>);

impl AsRef<[u8]> for Owner {
    fn as_ref(&self) -> &[u8] {
        &self.0.bytes
    }
}

impl Drop for Copy {
    fn drop(&mut self) {
        let mut copies = self.copies.lock();
        if copies.get(&self.key).is_some_and(|copy| copy.strong_count() == 0) {
            copies.remove(&self.key);
        }
    }
}

impl Default for Unread {
    fn default() -> Self {
        Self { shares: Shares::measured(limits::UNREAD), copies: Arc::default(), hasher: RandomState::new() }
    }
}

impl Unread {
    /// Returns the same bytes, counted until their last slice is dropped. `take` is called if they need room of their own.
    pub fn keep(
        &self,
        holder: Holder,
        bytes: Bytes,
        take: impl FnOnce(&Shares) -> Result<Held, Error>,
    ) -> Result<Bytes, Error> {
        if bytes.len() <= limits::SMALL_BYTES {
            return Ok(bytes);
        }
        let ends = (&bytes[..HASHED_BYTES], &bytes[bytes.len() - HASHED_BYTES..]);
        let key = self.hasher.hash_one((holder.whole_tenant(), bytes.len(), ends));
        let known = self.copies.lock().get(&key).and_then(Weak::upgrade);
        if let Some(copy) = known.filter(|copy| copy.bytes == bytes) {
            return Ok(Bytes::from_owner(Owner(copy)));
        }
        let copy = Arc::new(Copy { _held: take(&self.shares)?, bytes, key, copies: Arc::clone(&self.copies) });
        self.copies.lock().insert(key, Arc::downgrade(&copy));
        Ok(Bytes::from_owner(Owner(copy)))
    }
}

pub(crate) fn next_piece(bytes: &mut Bytes) -> Option<Bytes> {
    match bytes.len() {
        0 => None,
        1..=PIECE_BYTES => Some(std::mem::take(bytes)),
        _ => Some(bytes.split_to(PIECE_BYTES)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn equal_answers_are_held_once_and_others_up_to_the_share() {
        let (unread, holder) = (Unread::default(), Holder::ANONYMOUS);
        let keep = |middle: u8| {
            let mut bytes = vec![0; 4 << 20];
            bytes[1 << 20] = middle;
            unread.keep(holder, bytes.into(), |shares| shares.try_take(holder, 4 << 20)).ok()
        };
        let same: Vec<_> = (0..40).filter_map(|_| keep(0)).collect();
        assert!(same.len() == 40 && same.iter().all(|bytes| bytes.as_ptr() == same[0].as_ptr()));
        let others: Vec<_> = (1..40).filter_map(keep).collect();
        assert_eq!(others.iter().map(|bytes| bytes[1 << 20]).collect::<Vec<_>>(), Vec::from_iter(1..16));
        drop((same, others));
        assert!(unread.copies.lock().is_empty() && keep(0).is_some());
    }
}
