//! Sends the load.

use std::{cell::RefCell, collections::BTreeMap, ops::Range, time::Duration};

use futures_util::future::try_join_all;
use hdrhistogram::Histogram;
use parking_lot::Mutex;
use pinion_client::Error;
use tokio::{task::coop::unconstrained, time::Instant};
use tokio_util::sync::CancellationToken;

use crate::{
    MOST_PINS, Plan,
    caller::{Answers, Caller},
    journal::{Journal, Pin, Run},
    outcomes::Outcomes,
    play::Player,
    population::Population,
};

const SLOWEST_MICROS: u64 = 3_600_000_000;
const CAUSES: usize = 8;
/// A request is late if no connection was free for it until this long after it was due.
const LATE: Duration = Duration::from_millis(10);
/// At a fixed rate, the requests that fell due just before the end get this much more time.
const GRACE: Duration = Duration::from_secs(1);
const ROOM_EVERY: Duration = Duration::from_millis(5);

pub(crate) fn histogram() -> Result<Histogram<u64>, Error> {
    Histogram::new_with_max(SLOWEST_MICROS, 3).map_err(|error| Error::Local(error.to_string()))
}

pub(crate) struct Measured {
    pub journal: Journal,
    pub elapsed: Duration,
    /// Microseconds from when each request was due, not from when it was sent.
    pub latency: Histogram<u64>,
    /// By index into the journal's versions.
    pub pins: Vec<u64>,
    /// Runs that got no version.
    pub unanswered: u64,
    pub causes: BTreeMap<String, u64>,
    /// Runs that got one, and failed.
    pub failed_runs: u64,
    /// Runs that were due, and that no connection was free to send before the end.
    pub unsent: u64,
    pub late: u64,
    next_run: u64,
    next_conversation: u32,
}

impl Measured {
    pub fn new() -> Result<Self, Error> {
        Ok(Self {
            journal: Journal::new()?,
            elapsed: Duration::ZERO,
            latency: histogram()?,
            pins: Vec::new(),
            unanswered: 0,
            causes: BTreeMap::new(),
            failed_runs: 0,
            unsent: 0,
            late: 0,
            next_run: 0,
            next_conversation: 0,
        })
    }

    pub fn acknowledged(&self) -> u64 {
        self.pins.iter().sum()
    }

    fn leave_unanswered(&mut self, cause: String) {
        self.unanswered += 1;
        if self.causes.len() < CAUSES || self.causes.contains_key(&cause) {
            *self.causes.entry(cause).or_default() += 1;
        }
    }
}

pub(crate) struct Driver<'a> {
    pub plan: &'a Plan,
    pub population: &'a Population<'a>,
    pub measured: &'a RefCell<Measured>,
    /// For pins whose agent is played.
    pub played: Option<(&'a Mutex<Player>, &'a Outcomes<'a>)>,
    pub start: Instant,
    /// Ends the load early. Requests that are under way are still waited for.
    pub stop: &'a CancellationToken,
}

/// The conversations that one connection is holding, with each one's version and time at its last answered turn.
struct Conversations {
    numbers: Range<u32>,
    turn: u16,
    last_turn: u16,
    before: Vec<Option<(u16, u64)>>,
}

impl Driver<'_> {
    fn total(&self) -> u64 {
        let scheduled = self.plan.rate.as_ref().zip(self.plan.duration).map(|(rate, duration)| rate.total(duration));
        [self.plan.pins, scheduled].into_iter().flatten().fold(MOST_PINS, u64::min)
    }

    /// How far along it is, from 0 to 1.
    pub fn progress(&self) -> f64 {
        let by_time = self.plan.duration.map_or(0.0, |duration| self.start.elapsed().div_duration_f64(duration));
        by_time.max(self.measured.borrow().acknowledged() as f64 / self.total() as f64).min(1.0)
    }

    fn due(&self, number: u64) -> Option<Instant> {
        self.plan.rate.as_ref().map(|rate| self.start + rate.due(number, self.plan.duration))
    }

    pub async fn drive(&self, callers: Vec<Caller<'_>>) -> Result<(), Error> {
        let total = self.total();
        // All connections run in one task. Under tokio's cooperative budget, once that ran out, the remaining ones would
        // be polled without making progress.
        // Their first conversations differ in length, or all would come to each turn together, as no real users do.
        let callers = callers.into_iter().zip((1..=self.plan.turns).rev().cycle());
        unconstrained(try_join_all(callers.map(|(caller, turns)| self.keep_calling(caller, turns, total)))).await?;
        let mut measured = self.measured.borrow_mut();
        measured.elapsed = self.start.elapsed();
        if self.plan.rate.is_some() && !self.stop.is_cancelled() {
            measured.unsent = total - measured.next_run;
            for since in (measured.next_run..total).step_by(self.plan.batch).filter_map(|number| self.due(number)) {
                measured.latency.saturating_record(since.elapsed().as_micros() as u64);
            }
        }
        Ok(())
    }

    async fn keep_calling(&self, mut caller: Caller<'_>, first_turns: u16, total: u64) -> Result<(), Error> {
        let limit = self.plan.duration.map(|it| it + if self.plan.rate.is_some() { GRACE } else { Duration::ZERO });
        let mut held = Conversations { numbers: 0..0, turn: 0, last_turn: first_turns, before: Vec::new() };
        while limit.is_none_or(|limit| self.start.elapsed() < limit) && !self.stop.is_cancelled() {
            if self.played.is_some_and(|(_, outcomes)| outcomes.is_full()) {
                tokio::time::sleep(ROOM_EVERY).await;
                continue;
            }
            let Some(first) = self.take_turn(&mut held, total) else { break };
            let requests = held.numbers.clone().map(|number| self.population.request(number, held.turn));
            let (requests, due) = (requests.collect::<Result<Vec<_>, _>>()?, self.due(first));
            if let Some(due) = due {
                self.measured.borrow_mut().late += if due.elapsed() > LATE { requests.len() as u64 } else { 0 };
                if self.stop.run_until_cancelled(tokio::time::sleep_until(due)).await.is_none() {
                    break;
                }
            }
            let sent = Instant::now();
            let answers = caller.call(requests, held.turn).await;
            self.record(&mut held, due.unwrap_or(sent), sent, answers)?;
            // With no time limit, stop once most runs fail. Otherwise every remaining one would be tried on a dead server.
            let measured = self.measured.borrow();
            if self.plan.duration.is_none() && measured.unanswered > measured.acknowledged() {
                break;
            }
        }
        Ok(())
    }

    /// Moves `held` on to its next turn, or to new conversations. Gives the number of the first of those runs.
    fn take_turn(&self, held: &mut Conversations, total: u64) -> Option<u64> {
        let mut measured = self.measured.borrow_mut();
        let first = measured.next_run;
        let count = (total - first).min(self.plan.batch as u64) as u32;
        if held.turn == held.last_turn {
            (held.turn, held.last_turn) = (0, self.plan.turns);
        }
        if held.turn == 0 {
            held.numbers.start = measured.next_conversation;
            held.before.clear();
            held.before.resize(count as usize, None);
            measured.next_conversation += count;
        }
        (held.numbers.end, held.turn) = (held.numbers.start + count, held.turn + 1);
        measured.next_run += u64::from(count);
        (count > 0).then_some(first)
    }

    fn record(&self, held: &mut Conversations, due: Instant, sent: Instant, answers: Answers) -> Result<(), Error> {
        let answers = match answers {
            Err(Error::Refused(error)) if !error.is_transient() => return Err(error.into()),
            answers => answers.unwrap_or_else(|error| held.numbers.clone().map(|_| Err(error.to_string())).collect()),
        };
        let (mut measured, now) = (self.measured.borrow_mut(), Instant::now());
        let (sent, answered) = ((sent - self.start).as_millis() as u64, (now - self.start).as_millis() as u64 + 1);
        let (turn, latency_micros) = (held.turn, (now - due).as_micros() as u64);
        measured.latency.saturating_record(latency_micros);
        for ((conversation, answer), before) in held.numbers.clone().zip(answers).zip(&mut held.before) {
            let mut run = Run {
                conversation,
                turn,
                sent,
                answered,
                latency_micros,
                pin: None,
                before: *before,
                has_failed: true,
            };
            match answer {
                Ok(answer) => {
                    let version = measured.journal.index_of(&answer.version)?;
                    (run.pin, run.has_failed) = (Some(Pin { id: answer.run, version }), answer.has_failed);
                    if let Some(((player, outcomes), id)) = self.played.zip(answer.run) {
                        let act = player.lock().act(&answer.version, turn, now - self.start);
                        run.has_failed = act.fails;
                        outcomes.add(id, act, now);
                    }
                    let versions = measured.journal.versions.len();
                    measured.pins.resize(versions, 0);
                    measured.pins[usize::from(version)] += 1;
                    measured.failed_runs += u64::from(run.has_failed);
                    *before = Some((version, sent));
                }
                Err(cause) => measured.leave_unanswered(cause),
            }
            measured.journal.add(&run)?;
        }
        Ok(())
    }
}
