use std::{
    collections::BTreeMap,
    fs,
    io::{self, Read},
    path::{Path, PathBuf},
    sync::Arc,
};

use rand::{RngExt, SeedableRng, rngs::StdRng};
use tempfile::TempDir;
use xxhash_rust::xxh3::xxh3_128;

use crate::{Export, Hash, Key, Rows, Space, Store, Transaction, Written, number, scrub};

const TABLES: [&str; 2] = ["one", "other"];
const HASHES: u64 = 300;

fn table(index: usize) -> Key {
    Key::everything_in(Space::Segments).name(TABLES[index])
}

/// A row outside the segments, which says how many transactions the store has.
fn counter() -> Key {
    Key::everything_in(Space::Catalog).name("counter")
}

fn hash(name: u64) -> Hash {
    xxh3_128(&name.to_be_bytes()).to_be_bytes()
}

#[derive(Clone, Default)]
struct Model {
    rows: BTreeMap<(usize, u64), Vec<u8>>,
    serials: BTreeMap<u64, u64>,
    floor: u64,
    last: u64,
    transactions: u64,
}

impl Model {
    /// Adds rows, writes old ones again, and now and then raises the floor.
    fn change(&mut self, store: &Store, random: &mut StdRng) {
        let mut rows = Transaction::new(store.db());
        if random.random_bool(0.05) {
            self.floor =
                random.random_range(self.floor..=(self.floor + self.last) / 2 + 1).min(self.last + 1).max(self.floor);
            self.rows.retain(|(_, serial), _| *serial >= self.floor);
            self.serials.retain(|_, serial| *serial >= self.floor);
        }
        rows.raise_floor(self.floor);
        for _ in 0..random.random_range(0..12) {
            let serial = if random.random_bool(0.2) && self.floor <= self.last {
                random.random_range(self.floor..=self.last)
            } else {
                self.last += 1;
                let name = random.random_range(0..HASHES);
                rows.index(&hash(name), self.last);
                self.serials.insert(name, self.last);
                self.last
            };
            let (index, value) = (random.random_range(0..2), Vec::from_iter((0..40).map(|_| random.random::<u8>())));
            rows.put(table(index).number(serial), value.clone());
            self.rows.insert((index, serial), value);
        }
        self.transactions += 1;
        rows.put(counter(), self.transactions.to_be_bytes());
        rows.commit().unwrap();
    }

    /// Any answer must be right. An error is returned.
    fn check_rows(&self, rows: &Rows, random: &mut StdRng) -> io::Result<()> {
        for index in 0..2 {
            for serial in (0..20).map(|_| random.random_range(0..=self.last + 1)) {
                assert_eq!(
                    rows.get(&table(index).number(serial))?.as_deref(),
                    self.rows.get(&(index, serial)).map(|row| &row[..])
                );
            }
            let from = random.random_range(0..=self.last);
            for range in [0..u64::MAX, from..random.random_range(from..=self.last + 1)] {
                let mut found = rows.range(&table(index), &range.start.to_be_bytes(), Some(&range.end.to_be_bytes()));
                let mut expected = self.rows.range((index, range.start)..(index, range.end));
                loop {
                    let (row, expected) = if random.random() {
                        (found.next(), expected.next())
                    } else {
                        (found.next_back(), expected.next_back())
                    };
                    let row = row.transpose()?.map(|(key, row)| (number(&key), row.to_vec()));
                    assert_eq!(row, expected.map(|((_, serial), row)| (*serial, row.clone())));
                    if row.is_none() {
                        break;
                    }
                }
            }
        }
        Ok(())
    }

    fn check(&self, store: &Store, random: &mut StdRng) -> io::Result<()> {
        let rows = store.snapshot();
        for name in 0..HASHES {
            assert_eq!(rows.find(&hash(name))?, self.serials.get(&name).copied());
        }
        self.check_rows(&rows, random)
    }
}

fn tend(store: &Store) {
    let db = store.db();
    std::iter::from_fn(|| db.next_rewrite(u64::MAX)).for_each(|rewrite| rewrite.run().unwrap());
}

/// A store with segments of several sizes, rows that were written again, and some below the floor.
fn filled(transactions: usize, random: &mut StdRng) -> (TempDir, Store, Model) {
    let (folder, mut model) = (TempDir::new().unwrap(), Model::default());
    let store = Store::open(folder.path()).unwrap();
    for _ in 0..transactions {
        model.change(&store, random);
        tend(&store);
    }
    store.db().sync().unwrap();
    (folder, store, model)
}

fn files_of(store: &Store) -> Vec<PathBuf> {
    let files = fs::read_dir(store.db().path.join("segments")).into_iter().flatten();
    files.map(|entry| entry.unwrap().path()).collect()
}

/// What a kill would leave, as long as nothing is being written.
fn copy(from: &Path, to: &Path) {
    if from.is_dir() {
        fs::create_dir_all(to).unwrap();
        fs::read_dir(from).unwrap().flatten().for_each(|entry| copy(&entry.path(), &to.join(entry.file_name())));
    } else if fs::exists(from).unwrap() {
        // fjall's journal is 64 MB long, and nearly all zeros.
        let mut bytes = Vec::new();
        fs::File::open(from).unwrap().take(1 << 20).read_to_end(&mut bytes).unwrap();
        fs::write(to, bytes).unwrap();
    }
}

#[test]
fn readers_see_the_same_whenever_segments_are_written_merged_or_dropped() {
    let mut random = StdRng::seed_from_u64(1);
    let (_folder, store, mut model) = filled(0, &mut random);
    for _ in 0..250 {
        let (earlier, before) = (store.snapshot(), model.clone());
        model.change(&store, &mut random);
        if random.random_bool(0.3) {
            store.db().write_backlog().unwrap();
            tend(&store);
        }
        model.check(&store, &mut random).unwrap();
        before.check_rows(&earlier, &mut random).unwrap();
    }
    assert!((2..12).contains(&files_of(&store).len()), "{:?}", files_of(&store));

    let mut rows = Transaction::new(store.db());
    rows.raise_floor(model.last + 1);
    rows.commit().and_then(|()| store.db().write_backlog()).unwrap();
    tend(&store);
    assert_eq!(files_of(&store), Vec::<PathBuf>::new());
}

#[test]
fn a_crash_at_any_step_leaves_the_state_after_some_transaction_and_no_stray_file() {
    let mut random = StdRng::seed_from_u64(2);
    let (folder, store, mut model) = filled(1, &mut random);
    let (mut history, mut rewrites) = (vec![model.clone()], 0);
    let check = |[state, more_files]: [&TempDir; 2], history: &[Model], random: &mut StdRng| {
        let image = TempDir::new().unwrap();
        copy(&more_files.path().join("store-1/segments"), &image.path().join("store-1/segments"));
        copy(state.path(), image.path());
        let store = Store::open(image.path()).unwrap();
        let transactions = number(&store.snapshot().get(&counter()).unwrap().unwrap());
        history[transactions as usize - 1].check(&store, random).unwrap();
        assert_eq!(files_of(&store).len(), store.db().segments().len());
        transactions
    };
    let image = || TempDir::new().inspect(|image| copy(folder.path(), image.path())).unwrap();
    while rewrites < 8 {
        model.change(&store, &mut random);
        history.push(model.clone());
        let Some(rewrite) = store.db().next_rewrite(u64::MAX) else { continue };
        let before = image();
        rewrite.run().unwrap();
        let after = image();
        // The new file is there and not yet listed; and then it is listed, and the old ones are not yet deleted.
        let kept = [[&before, &after], [&after, &before]].map(|images| check(images, &history, &mut random));
        assert!(kept[0] <= kept[1] && kept[1] + 6 > model.transactions, "{kept:?}");
        rewrites += 1;
    }
}

#[test]
fn a_flipped_byte_anywhere_in_a_segment_is_an_error_that_names_the_file() {
    let mut random = StdRng::seed_from_u64(3);
    let (folder, store, model) = filled(45, &mut random);
    let files = files_of(&store);
    drop(store);
    let mut met = 0;
    for file in files {
        let whole = fs::read(&file).unwrap();
        let flipped = (0..whole.len()).step_by(1_021).map(|place| {
            let mut bytes = whole.clone();
            bytes[place] ^= 1 << (place % 8);
            bytes
        });
        for bytes in flipped.chain([whole[..whole.len() - 1].to_vec()]) {
            fs::write(&file, bytes).unwrap();
            let error = Store::open(folder.path()).and_then(|store| {
                let sent =
                    store.db().segments().iter().try_for_each(|segment| segment.read_file(0..u64::MAX).map(drop));
                assert_eq!(store.db().damage(), Some(sent.unwrap_err().to_string()));
                model.check(&store, &mut random)
            });
            if let Err(error) = error {
                assert!(error.to_string().starts_with(&format!("{} is damaged", file.display())), "{error}");
                met += 1;
            }
        }
        fs::write(&file, whole).unwrap();
    }
    assert!(met > 10, "{met}");
}

fn bytes_of(mut export: Export) -> Vec<u8> {
    let mut bytes = Vec::new();
    export.read_to_end(&mut bytes).unwrap();
    bytes
}

fn install(export: &[u8], incoming: &Path) -> io::Result<(TempDir, Store)> {
    let folder = TempDir::new()?;
    let store = Store::open(folder.path())?;
    store.switch_to(store.stage(&mut &export[..], incoming, |_| Ok(()))?)?;
    Ok((folder, store))
}

#[test]
fn segments_travel_as_rows_or_as_files_and_a_damaged_file_is_not_taken() {
    let (mut random, incoming) = (StdRng::seed_from_u64(4), TempDir::new().unwrap());
    let (_folder, store, mut model) = filled(150, &mut random);
    model.change(&store, &mut random);
    let (state, exported) = (Written::new(store.db()).unwrap(), model.clone());
    let [whole, beside_files] = [Export::whole(&state), Export::beside_files(&state)];
    for _ in 0..100 {
        model.change(&store, &mut random);
        tend(&store);
    }
    let [whole, beside_files] = [whole, beside_files].map(bytes_of);
    exported.check(&install(&whole, incoming.path()).unwrap().1, &mut random).unwrap();
    for place in (0..whole.len()).step_by(whole.len() / 20) {
        let mut damaged = whole.clone();
        damaged[place] ^= 0x10;
        assert!(install(&damaged, incoming.path()).err().unwrap().to_string().contains("damaged"));
    }

    let send = |flip| {
        for segment in state.segments() {
            let mut bytes = segment.read_file(0..u64::MAX).unwrap();
            bytes[0] ^= flip;
            fs::write(incoming.path().join(segment.name()), bytes).unwrap();
        }
    };
    send(1);
    for complaint in ["was damaged", "has not arrived"] {
        assert!(install(&beside_files, incoming.path()).err().unwrap().to_string().contains(complaint));
    }
    send(0);
    let (_folder, installed) = install(&beside_files, incoming.path()).unwrap();
    drop(incoming);
    exported.check(&installed, &mut random).unwrap();
}

#[test]
fn a_replaced_or_expired_row_is_in_no_backup_and_after_a_scrub_in_no_file() {
    let mut random = StdRng::seed_from_u64(5);
    let (_folder, store, mut model) = filled(60, &mut random);
    let before = model.clone();
    while model.floor == before.floor || model.transactions < 90 {
        model.change(&store, &mut random);
    }
    let gone = Vec::from_iter(before.rows.iter().filter(|(key, row)| model.rows.get(key) != Some(row)));
    let is_replaced = |(key, _): &&(&(usize, u64), _)| model.rows.contains_key(key);
    assert!((1..gone.len()).contains(&gone.iter().filter(is_replaced).count()));
    let has_any = |bytes: &[u8]| bytes.windows(40).any(|window| gone.iter().any(|(_, row)| row[..] == *window));
    let is_in_a_file = || {
        let all = (std::ops::Bound::Unbounded, std::ops::Bound::Unbounded);
        let mut rows =
            Vec::from(&*store.db().segments()).into_iter().flat_map(|segment| Arc::clone(&segment).range(all.clone()));
        rows.any(|row| has_any(&row.unwrap().1))
    };
    assert!(!has_any(&bytes_of(Export::whole(&Written::new(store.db()).unwrap()))) && is_in_a_file());
    scrub::scrub(&store.db(), 1, u64::MAX).unwrap();
    assert!(!is_in_a_file() && files_of(&store).len() == store.db().segments().len());
    model.check(&store, &mut random).unwrap();
}
