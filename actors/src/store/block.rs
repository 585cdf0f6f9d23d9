//! Up to fifteen pins of one log entry share a row, because writing a row costs far more than its bytes do.
//!
//! Serials come in blocks of sixteen. The first is for a run, which has a row of its own. The others are for pins, and
//! their row's key ends with the block's last serial. That row is a mask of the slots in use, and then each one's length
//! and bytes. In an index the row is the mask alone.

use std::io;

use super::{Key, Rows, Transaction, number};

const LAST: u64 = 15;

pub(crate) fn is_pin(serial: u64) -> bool {
    serial & LAST != 0
}

/// The first serial from `least` on that a run can have.
pub(crate) fn run_serial(least: u64) -> u64 {
    least.next_multiple_of(LAST + 1)
}

fn bit(serial: u64) -> u16 {
    1 << (serial & LAST)
}

fn word(bytes: &[u8]) -> u16 {
    bytes.first_chunk().map_or(0, |word| u16::from_be_bytes(*word))
}

/// Where in the row the serial's slot is, or would go, with its length.
fn place(row: &[u8], serial: u64) -> io::Result<std::ops::Range<usize>> {
    let after = |start: usize| start + 2 + usize::from(word(row.get(start..).unwrap_or_default()));
    let start = (0..(word(row) & (bit(serial) - 1)).count_ones()).fold(2, |start, _| after(start));
    let end = if word(row) & bit(serial) == 0 { start } else { after(start) };
    if end > row.len() { Err(io::Error::other("a stored block of pins is damaged")) } else { Ok(start..end) }
}

pub(crate) fn read<T>(
    rows: &impl Rows,
    table: Key,
    serial: u64,
    take: impl FnOnce(&[u8]) -> io::Result<T>,
) -> io::Result<Option<T>> {
    let row = rows.get(&table.number(serial | LAST))?.filter(|row| word(row) & bit(serial) != 0);
    row.map(|row| take(&row[place(&row, serial)?][2..])).transpose()
}

/// The serials of runs and pins under `table`, from `from` and below `to`.
pub(crate) fn serials<R: Rows>(
    rows: &R,
    table: &Key,
    from: u64,
    to: u64,
) -> Box<dyn DoubleEndedIterator<Item = io::Result<u64>>> {
    let found = rows.range(table, &from.to_be_bytes(), Some(&to.saturating_add(LAST).to_be_bytes()));
    Box::new(found.flat_map(move |row| {
        let (first, mask, failure) = match row.map(|(key, value)| (number(&key), value)) {
            Ok((serial, value)) => (serial & !LAST, if is_pin(serial) { word(&value) } else { 1 }, None),
            Err(error) => (0, 0, Some(Err(error))),
        };
        let present =
            (first..=first | LAST).filter(move |serial| mask & bit(*serial) != 0 && (from..to).contains(serial));
        present.map(Ok).chain(failure)
    }))
}

impl Transaction {
    /// The first serial from `least` on that a pin can have. It never adds to an earlier entry's block, so a new pin
    /// needs no read of the store. That rests on no entry both changing an old pin and adding a new one.
    pub fn pin_serial(&self, table: Key, least: u64) -> u64 {
        if is_pin(least) && self.pending(&table.number(least | LAST)).is_some() { least } else { run_serial(least) + 1 }
    }

    /// For a serial from [`Self::pin_serial`]. An index has no `bytes`.
    pub fn add_slot(&mut self, table: Key, serial: u64, bytes: Option<&[u8]>) -> io::Result<()> {
        let key = table.number(serial | LAST);
        let row = self.pending(&key).unwrap_or(&[0, 0]);
        let (mask, length) = ((word(row) | bit(serial)).to_be_bytes(), bytes.map(length_of).transpose()?);
        let row = [&mask, &row[2..], length.as_slice().as_flattened(), bytes.unwrap_or_default()].concat();
        self.put(key, row);
        Ok(())
    }

    pub fn replace_slot(&mut self, table: Key, serial: u64, bytes: &[u8]) -> io::Result<()> {
        let key = table.number(serial | LAST);
        let row = self.get(&key)?.ok_or_else(|| io::Error::other("a block of pins is missing"))?;
        let old = place(&row, serial)?;
        self.put(key, [&row[..old.start], &length_of(bytes)?, bytes, &row[old.end..]].concat());
        Ok(())
    }

    pub fn remove_slot(&mut self, table: Key, serial: u64) -> io::Result<()> {
        let key = table.number(serial | LAST);
        let Some(row) = self.get(&key)? else { return Ok(()) };
        let old = if row.len() == 2 { 2..2 } else { place(&row, serial)? };
        match word(&row) & !bit(serial) {
            0 => self.delete(key),
            mask => self.put(key, [&mask.to_be_bytes(), &row[2..old.start], &row[old.end..]].concat()),
        }
        Ok(())
    }
}

fn length_of(bytes: &[u8]) -> io::Result<[u8; 2]> {
    u16::try_from(bytes.len()).map(u16::to_be_bytes).map_err(io::Error::other)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use pinion_schemas::Tenant;
    use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IteratorRandom};

    use super::*;
    use crate::store::Store;

    #[test]
    fn blocks_behave_as_a_row_for_each_serial_would() {
        let (folder, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(1));
        let (store, table) = (Store::open(folder.path()).unwrap(), || Key::runs(&Tenant::DEFAULT));
        let (mut model, mut last) = (BTreeMap::<u64, Vec<u8>>::new(), 0);
        for _ in 0..60 {
            let mut rows = Transaction::new(store.db());
            for _ in 0..random.random_range(0..50) {
                let bytes = vec![random.random(); random.random_range(0..300)];
                let some_pin = model.keys().copied().filter(|serial| is_pin(*serial)).choose(&mut random);
                match (random.random_range(0..20), some_pin) {
                    (0, _) => {
                        last = run_serial(last + 1);
                        rows.put(table().number(last), bytes.clone());
                        model.insert(last, bytes);
                    }
                    (1..4, Some(serial)) => {
                        rows.replace_slot(table(), serial, &bytes).unwrap();
                        model.insert(serial, bytes);
                    }
                    (4..9, Some(serial)) => {
                        rows.remove_slot(table(), serial).unwrap();
                        model.remove(&serial);
                    }
                    _ => {
                        last = rows.pin_serial(table(), last + 1);
                        rows.add_slot(table(), last, Some(&bytes)).unwrap();
                        assert_eq!(model.insert(last, bytes), None);
                    }
                }
            }
            rows.commit().unwrap();
            let (rows, from) = (store.snapshot(), random.random_range(0..=last));
            let to = random.random_range(from..=last + 1);
            let found = serials(&rows, &table(), from, to).rev().map(Result::unwrap);
            assert!(found.eq(model.range(from..to).rev().map(|(serial, _)| *serial)));
            for serial in (from..to).filter(|serial| is_pin(*serial)) {
                assert_eq!(
                    read(&rows, table(), serial, |bytes| Ok(bytes.to_vec())).unwrap().as_ref(),
                    model.get(&serial)
                );
            }
        }
    }
}
