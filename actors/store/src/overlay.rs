//! Rows with newer changes laid over them, read from either end.

use std::{cmp::Ordering, io, iter::Fuse};

use fjall::Slice;

/// What follows the prefix in a row's key, and the row's value.
pub type Row = (Slice, Slice);

/// In key order.
pub type RowIter = Box<dyn DoubleEndedIterator<Item = io::Result<Row>> + Send>;

/// The rows of both. Where they have the same key, `newer` counts.
pub fn merged(older: RowIter, newer: RowIter) -> RowIter {
    Box::new(Overlay::new(older, newer.map(|row| row.map(|(key, value)| (key, Some(value))))))
}

#[derive(Clone, Copy)]
enum End {
    Front,
    Back,
}

struct Layer<I, V> {
    rows: Fuse<I>,
    /// For each end, a row that has been read but not yet returned.
    ahead: [Option<(Slice, V)>; 2],
}

impl<I: DoubleEndedIterator<Item = io::Result<(Slice, V)>>, V> Layer<I, V> {
    fn new(rows: I) -> Self {
        Self { rows: rows.fuse(), ahead: [None, None] }
    }

    fn key_at(&mut self, end: End) -> io::Result<Option<&Slice>> {
        if self.ahead[end as usize].is_none() {
            let read = match end {
                End::Front => self.rows.next(),
                End::Back => self.rows.next_back(),
            };
            self.ahead[end as usize] = read.transpose()?.or_else(|| self.ahead[1 - end as usize].take());
        }
        Ok(self.ahead[end as usize].as_ref().map(|(key, _)| key))
    }
}

pub(crate) struct Overlay<S, C> {
    stored: Layer<S, Slice>,
    changes: Layer<C, Option<Slice>>,
}

/// A row's new value, or its deletion.
type Change = (Slice, Option<Slice>);

impl<S: DoubleEndedIterator<Item = io::Result<Row>>, C: DoubleEndedIterator<Item = io::Result<Change>>> Overlay<S, C> {
    /// Both must be in key order.
    pub fn new(stored: S, changes: C) -> Self {
        Self { stored: Layer::new(stored), changes: Layer::new(changes) }
    }

    fn next_at(&mut self, end: End) -> io::Result<Option<Row>> {
        loop {
            let order = match (end, self.stored.key_at(end)?, self.changes.key_at(end)?) {
                (_, _, None) => Ordering::Less,
                (_, None, _) => Ordering::Greater,
                (End::Front, Some(stored), Some(changed)) => stored.cmp(changed),
                (End::Back, Some(stored), Some(changed)) => changed.cmp(stored),
            };
            let stored = self.stored.ahead[end as usize].take_if(|_| order.is_le());
            if order.is_lt() {
                return Ok(stored);
            } else if let Some((key, Some(value))) = self.changes.ahead[end as usize].take() {
                return Ok(Some((key, value)));
            }
        }
    }
}

impl<S: DoubleEndedIterator<Item = io::Result<Row>>, C: DoubleEndedIterator<Item = io::Result<Change>>> Iterator
    for Overlay<S, C>
{
    type Item = io::Result<Row>;

    fn next(&mut self) -> Option<Self::Item> {
        self.next_at(End::Front).transpose()
    }
}

impl<S: DoubleEndedIterator<Item = io::Result<Row>>, C: DoubleEndedIterator<Item = io::Result<Change>>>
    DoubleEndedIterator for Overlay<S, C>
{
    fn next_back(&mut self) -> Option<Self::Item> {
        self.next_at(End::Back).transpose()
    }
}
