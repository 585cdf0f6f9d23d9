//! Up to fifteen pins of one log entry share a row, because writing a row costs far more than its bytes do.
//!
//! A serial is the number in a run id, and rises with start time. Serials come in blocks of sixteen. The first of a
//! block is for a run that Pinion executes, which has a row of its own. The other fifteen are for pins, which share a
//! row keyed by the block's last serial. That row holds a 16-bit mask of the slots in use, and then each used slot's
//! length and bytes.
//!
//! From format 2 on, new blocks of pins go to the store's segments. The floor of those is always the start of a block.

use std::io;

use itertools::Itertools;
use pinion_schemas::Tenant;
use pinion_store::{Key, Row, RowIter, Rows, Slice, Transaction, merged, number};

use super::{serials, serials::Serials, tables};

const LAST: u64 = 15;

pub(crate) fn is_pin(serial: u64) -> bool {
    serial & LAST != 0
}

/// The first serial from `least` on that a run can have.
pub(crate) fn run_serial(least: u64) -> u64 {
    least.next_multiple_of(LAST + 1)
}

/// The first serial of the block of sixteen.
pub(crate) fn start_of(serial: u64) -> u64 {
    serial & !LAST
}

/// The table that holds the tenant's pin with this serial.
pub(crate) fn table_of_pin(rows: &Rows, tenant: &Tenant, serial: u64) -> Key {
    if serial < rows.floor() { tables::runs(tenant) } else { tables::pins_in_segments(tenant) }
}

/// The key of the row that holds the run or pin.
pub(crate) fn key_of(rows: &Rows, tenant: &Tenant, serial: u64) -> Key {
    if is_pin(serial) {
        table_of_pin(rows, tenant, serial).number(serial | LAST)
    } else {
        tables::runs(tenant).number(serial)
    }
}

fn bit(serial: u64) -> u16 {
    1 << (serial & LAST)
}

fn word(bytes: &[u8]) -> u16 {
    bytes.first_chunk().map_or(0, |word| u16::from_be_bytes(*word))
}

/// The byte range of the serial's slot, including its length prefix. For an unused slot, an empty range where it would
/// go.
fn place(row: &[u8], serial: u64) -> io::Result<std::ops::Range<usize>> {
    let after = |start: usize| start + 2 + usize::from(word(row.get(start..).unwrap_or_default()));
    let start = (0..(word(row) & (bit(serial) - 1)).count_ones()).fold(2, |start, _| after(start));
    let end = if word(row) & bit(serial) == 0 { start } else { after(start) };
    if end > row.len() { Err(io::Error::other("a stored block of pins is damaged")) } else { Ok(start..end) }
}

pub(crate) fn read<T>(
    rows: &Rows,
    table: Key,
    serial: u64,
    take: impl FnOnce(&[u8]) -> io::Result<T>,
) -> io::Result<Option<T>> {
    let Some(block) = Block::of_pin(rows, table, serial)? else { return Ok(None) };
    block.pin(serial)?.map(take).transpose()
}

/// One row: a run, or some pins.
pub struct Block {
    /// The last serial that it can hold.
    pub last: u64,
    row: Slice,
}

impl Block {
    pub(crate) fn of_pin(rows: &Rows, table: Key, serial: u64) -> io::Result<Option<Self>> {
        Ok(rows.get(&table.number(serial | LAST))?.map(|row| Self { last: serial | LAST, row }))
    }

    /// `None` if that pin is not here.
    pub(crate) fn pin(&self, serial: u64) -> io::Result<Option<&[u8]>> {
        let is_here = serial | LAST == self.last && word(&self.row) & bit(serial) != 0;
        is_here.then(|| Ok(&self.row[place(&self.row, serial)?][2..])).transpose()
    }

    fn serials(&self) -> impl DoubleEndedIterator<Item = u64> + use<> {
        let mask = if is_pin(self.last) { word(&self.row) } else { 1 };
        (self.last & !LAST..=self.last).filter(move |serial| mask & bit(*serial) != 0)
    }

    /// The first serial that it can hold.
    pub(crate) fn first(&self) -> u64 {
        if is_pin(self.last) { (self.last & !LAST) + 1 } else { self.last }
    }

    pub(crate) fn bytes(&self) -> &[u8] {
        &self.row
    }

    pub fn pins(&self) -> io::Result<Vec<(u64, &[u8])>> {
        let pins = self.serials().filter(|serial| is_pin(*serial));
        pins.map(|serial| Ok((serial, &self.row[place(&self.row, serial)?][2..]))).collect()
    }
}

pub(crate) type Blocks = Box<dyn DoubleEndedIterator<Item = io::Result<Block>>>;

fn rows_between(rows: &Rows, table: &Key, from: u64, to: u64) -> RowIter {
    rows.range(table, &from.to_be_bytes(), Some(&to.saturating_add(LAST).to_be_bytes()))
}

fn blocks(rows: RowIter) -> Blocks {
    Box::new(rows.map_ok(|(key, row): Row| Block { last: number(&key), row }))
}

/// The rows that hold the serials from `from` and below `to`. The first and the last may hold others too.
pub(crate) fn between(rows: &Rows, table: &Key, from: u64, to: u64) -> Blocks {
    blocks(rows_between(rows, table, from, to))
}

/// As [`between`], for all of a tenant's runs and pins, wherever they are kept.
pub(crate) fn all_between(rows: &Rows, tenant: &Tenant, from: u64, to: u64) -> Blocks {
    let [apart, in_segments] =
        [tables::runs, tables::pins_in_segments].map(|table| rows_between(rows, &table(tenant), from, to));
    blocks(merged(apart, in_segments))
}

fn serials_in(blocks: Blocks, from: u64, to: u64) -> Serials {
    Box::new(serials::within(blocks.map_ok(|block| block.serials()), from..to))
}

/// The serials of runs and pins under `table`, from `from` and below `to`.
pub(crate) fn serials(rows: &Rows, table: &Key, from: u64, to: u64) -> Serials {
    serials_in(between(rows, table, from, to), from, to)
}

/// The serials of all of a tenant's runs and pins below `to`.
pub(crate) fn all_serials(rows: &Rows, tenant: &Tenant, to: u64) -> Serials {
    serials_in(all_between(rows, tenant, 0, to), 0, to)
}

/// The first serial from `least` on that a pin can have. A partly filled block is continued only if the current log
/// entry wrote it, so adding a pin never reads the store.
pub(crate) fn pin_serial(rows: &Transaction, table: Key, least: u64) -> u64 {
    if is_pin(least) && rows.pending(&table.number(least | LAST)).is_some() { least } else { run_serial(least) + 1 }
}

/// Appends a pin to its block, which must be new in this log entry and hold only earlier pins.
pub(crate) fn add_slot(rows: &mut Transaction, table: Key, serial: u64, bytes: &[u8]) -> io::Result<()> {
    let key = table.number(serial | LAST);
    let row = rows.pending(&key).unwrap_or(&[0, 0]);
    let row = [&(word(row) | bit(serial)).to_be_bytes(), &row[2..], &length_of(bytes)?, bytes].concat();
    rows.put(key, row);
    Ok(())
}

pub(crate) fn replace_slot(rows: &mut Transaction, table: Key, serial: u64, bytes: &[u8]) -> io::Result<()> {
    let key = table.number(serial | LAST);
    let row = rows.get(&key)?.ok_or_else(|| io::Error::other("a block of pins is missing"))?;
    let old = place(&row, serial)?;
    rows.put(key, [&row[..old.start], &length_of(bytes)?, bytes, &row[old.end..]].concat());
    Ok(())
}

/// Removes the block's slots up to and including that of `serial`.
pub(crate) fn remove_slots(rows: &mut Transaction, table: Key, block: &Block, serial: u64) -> io::Result<()> {
    let (key, kept) = (table.number(block.last), place(&block.row, serial)?.end);
    match word(&block.row) & !(bit(serial) | (bit(serial) - 1)) {
        0 => rows.delete(key),
        mask => rows.put(key, [&mask.to_be_bytes(), &block.row[kept..]].concat()),
    }
    Ok(())
}

fn length_of(bytes: &[u8]) -> io::Result<[u8; 2]> {
    u16::try_from(bytes.len()).map(u16::to_be_bytes).map_err(io::Error::other)
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use pinion_store::Store;
    use rand::{RngExt, SeedableRng, rngs::StdRng, seq::IteratorRandom};

    use super::*;

    #[test]
    fn blocks_behave_as_a_row_for_each_serial_would() {
        let (folder, mut random) = (tempfile::tempdir().unwrap(), StdRng::seed_from_u64(1));
        let (store, table) = (Store::open(folder.path()).unwrap(), || tables::runs(&Tenant::DEFAULT));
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
                        replace_slot(&mut rows, table(), serial, &bytes).unwrap();
                        model.insert(serial, bytes);
                    }
                    (4..6, Some(serial)) => {
                        let row = rows.get(&table().number(serial | LAST)).unwrap().unwrap();
                        remove_slots(&mut rows, table(), &Block { last: serial | LAST, row }, serial).unwrap();
                        model.retain(|other, _| !(serial & !LAST | 1..=serial).contains(other));
                    }
                    _ => {
                        last = pin_serial(&rows, table(), last + 1);
                        add_slot(&mut rows, table(), last, &bytes).unwrap();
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
