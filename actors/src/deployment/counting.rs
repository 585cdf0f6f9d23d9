//! Gives a rollout's runs to its judge, in start order.

use std::{collections::HashSet, io};

use pinion_router::judge::{Book, Judge, Ledger, Marks, Rules, Taken};
use pinion_state::{rollout::Reader, rows::tables};

/// The most runs that are read for a book in one pass, so that a verdict does not wait for a long backlog.
const RUNS_PER_LOOK: usize = 20_000;
/// A pass ends at so many new marks, since all go into one log entry.
const MARKS_PER_LOOK: usize = 4_000;
/// A walk past open runs is cut short at so many, which bounds its memory.
const MARKS_PER_WALK: usize = 100_000;

/// The marks that are stored, and those that have been made since.
struct StoredMarks<'a> {
    reader: &'a Reader<'a>,
    new: &'a mut HashSet<u128>,
    failure: Option<io::Error>,
}

impl Marks for StoredMarks<'_> {
    fn has(&mut self, mark: u128) -> bool {
        let Reader { rows, rollout, .. } = self.reader;
        let row = || tables::seen_keys(&rollout.agent.tenant, rollout.id.serial()).raw(&mark.to_le_bytes());
        self.new.contains(&mark)
            || rows.get(&row()).map_err(|error| self.failure = Some(error)).is_ok_and(|row| row.is_some())
    }

    fn add(&mut self, mark: u128) {
        self.new.insert(mark);
    }
}

/// What one pass over the runs came to.
#[derive(Default)]
pub(super) struct Counted {
    /// The place among the judge's books of the one that condemns the canary.
    pub condemning: Option<usize>,
    pub has_more: bool,
    pub marks: HashSet<u128>,
}

/// Brings the judge's books up to date, or as near as one pass does. With `stops`, it ends at a verdict.
pub(super) fn count(reader: &Reader, judge: &mut Judge, stops: bool) -> io::Result<Counted> {
    let (rules, mut counted) = (judge.rules(&reader.rollout.plan), Counted::default());
    let mut marks = StoredMarks { reader, new: &mut counted.marks, failure: None };
    let mut waiting: Vec<_> = judge.books().into_iter().enumerate().collect();
    waiting.sort_by_key(|(_, book)| std::cmp::Reverse(book.cursor()));
    // A run is read once for all the books that have come as far. One that waits for feedback is far behind the rest.
    'passes: while let Some(first) = waiting.pop() {
        let (runs, mut reading) = (reader.between(first.1.cursor(), u64::MAX), vec![first]);
        for (read, run) in runs.enumerate() {
            if read == RUNS_PER_LOOK || (read > 0 && marks.new.len() >= MARKS_PER_LOOK) {
                counted.has_more = true;
                continue 'passes;
            }
            let (serial, unit) = run?;
            while let Some(next) = waiting.pop_if(|(_, book)| book.cursor() <= serial) {
                reading.push(next);
            }
            reading.retain_mut(|(place, book)| {
                let taken = unit.as_ref().map(|unit| book.take(rules, unit, &mut marks));
                match taken {
                    None => book.skip(serial),
                    Some(Taken::RollBack) if stops => _ = counted.condemning.get_or_insert(*place),
                    _ => {}
                }
                taken != Some(Taken::Blocked)
            });
            if counted.condemning.is_some() {
                break 'passes;
            } else if reading.is_empty() {
                continue 'passes;
            }
        }
        break;
    }
    marks.failure.map_or(Ok(()), Err)?;
    judge.keep_up();
    Ok(counted)
}

/// A copy of a ledger that counts on past open runs, assuming the outcomes that favour the canary.
pub(super) struct Walk {
    pub ledger: Ledger,
    marks: HashSet<u128>,
}

pub(super) enum Walked {
    Condemns,
    IsDone,
    HasMore,
}

impl Walk {
    /// `marks` are those that the ledger has made and that are not stored yet.
    pub fn new(ledger: Ledger, marks: HashSet<u128>) -> Self {
        Self { ledger, marks }
    }

    pub fn go_on(&mut self, reader: &Reader, rules: Rules) -> io::Result<Walked> {
        let (mut marks, mut walked) = (StoredMarks { reader, new: &mut self.marks, failure: None }, Walked::IsDone);
        for (read, run) in reader.between(self.ledger.cursor(), u64::MAX).enumerate() {
            if read == RUNS_PER_LOOK || marks.new.len() >= MARKS_PER_WALK {
                walked = if read == RUNS_PER_LOOK { Walked::HasMore } else { Walked::IsDone };
                break;
            }
            match run? {
                (_, Some(unit)) if self.ledger.take_early(rules, &unit, &mut marks) == Taken::RollBack => {
                    walked = Walked::Condemns;
                    break;
                }
                (serial, _) => self.ledger.skip(serial),
            }
        }
        marks.failure.map_or(Ok(walked), Err)
    }
}
