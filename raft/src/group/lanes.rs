//! Decides which waiting commands go to the log next.
//!
//! Once a command is in the log, all that follow wait for it to be applied. So only a few milliseconds of work are let in
//! at a time, taken from each lane in turn. This uses measured time, which is safe: it orders the log, and has no part in
//! what an entry does.

use std::{
    collections::{HashMap, VecDeque},
    time::{Duration, Instant},
};

const COMMANDS_PER_ROUND: usize = 256;
/// The expected time to apply a round, and one lane's part of it. A command that takes longer goes alone.
const ROUND_TIME: Duration = Duration::from_millis(20);
const LANE_TIME: Duration = Duration::from_millis(10);
/// What a command is expected to take in a lane that has been quiet, and at least for each of its bytes.
const FIRST_COST: Duration = Duration::from_micros(2_500);
const COST_OF_BYTE: Duration = Duration::from_nanos(8);
const QUIET: Duration = Duration::from_secs(1);
const REMEMBERED_LANES: usize = 4_096;

/// Commands of one lane keep their order, and hold up those of no other. The application chooses the numbers.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub struct Lane(pub u64);

struct Queue<T> {
    /// With the size of each.
    waiting: VecDeque<(usize, T)>,
    /// How long its commands have lately taken to apply.
    cost: Duration,
    used: Instant,
}

pub(super) struct Lanes<T> {
    queues: HashMap<Lane, Queue<T>>,
    /// The lanes that have commands waiting.
    turns: VecDeque<Lane>,
    capacity: usize,
}

impl<T> Lanes<T> {
    pub fn new(capacity: usize) -> Self {
        Self { queues: HashMap::new(), turns: VecDeque::new(), capacity }
    }

    /// Returns false if the lane is full.
    pub fn push(&mut self, lane: Lane, bytes: usize, command: T) -> bool {
        let now = Instant::now();
        if self.queues.len() > REMEMBERED_LANES + self.turns.len() {
            self.queues.retain(|_, queue| !queue.waiting.is_empty());
        }
        let queue = self.queues.entry(lane).or_insert(Queue { waiting: VecDeque::new(), cost: FIRST_COST, used: now });
        if queue.waiting.len() == self.capacity {
            return false;
        }
        if now - std::mem::replace(&mut queue.used, now) > QUIET {
            queue.cost = queue.cost.max(FIRST_COST);
        }
        self.turns.extend(queue.waiting.is_empty().then_some(lane));
        queue.waiting.push_back((bytes, command));
        true
    }

    /// The commands to propose together, with each lane's side by side. Those that are not `wanted` are dropped.
    pub fn next_round(&mut self, wanted: impl Fn(&T) -> bool) -> Vec<(Lane, T)> {
        let (mut round, mut total) = (Vec::new(), Duration::ZERO);
        for _ in 0..self.turns.len() {
            let has_room = total < ROUND_TIME && round.len() < COMMANDS_PER_ROUND;
            let Some(lane) = has_room.then(|| self.turns.pop_front()).flatten() else { break };
            let Some(queue) = self.queues.get_mut(&lane) else { continue };
            let mut own = Duration::ZERO;
            while own < LANE_TIME
                && round.len() < COMMANDS_PER_ROUND
                && let Some((bytes, command)) = queue.waiting.pop_front()
            {
                if wanted(&command) {
                    own += queue.cost.max(COST_OF_BYTE * bytes as u32);
                    round.push((lane, command));
                }
            }
            total += own;
            self.turns.extend((!queue.waiting.is_empty()).then_some(lane));
        }
        round
    }

    /// Learns from how long each command of a round took to apply.
    pub fn learn(&mut self, round: &[(Lane, Duration)]) {
        for own in round.chunk_by(|one, other| one.0 == other.0) {
            if let Some(queue) = self.queues.get_mut(&own[0].0) {
                let mean = own.iter().map(|(_, took)| *took).sum::<Duration>() / own.len() as u32;
                queue.cost = mean.max(queue.cost / 8);
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BUSY: Lane = Lane(1);
    const OTHER: Lane = Lane(2);

    fn counts(lanes: &mut Lanes<()>) -> [usize; 2] {
        let round = lanes.next_round(|()| true);
        [BUSY, OTHER].map(|wanted| round.iter().filter(|(lane, ())| *lane == wanted).count())
    }

    #[test]
    fn a_flood_in_one_lane_keeps_another_waiting_for_at_most_a_round() {
        let mut lanes = Lanes::new(1_000);
        (0..1_000).for_each(|_| assert!(lanes.push(BUSY, 4 << 20, ())));
        assert!(!lanes.push(BUSY, 0, ()) && lanes.push(OTHER, 100, ()));
        assert_eq!([counts(&mut lanes), counts(&mut lanes)], [[1, 0], [1, 1]]);
    }

    #[test]
    fn a_round_holds_many_quick_commands_or_one_slow_one() {
        let mut lanes = Lanes::new(10_000);
        (0..10_000).for_each(|_| assert!(lanes.push(BUSY, 100, ())));
        let sizes = [20, 20, 20, 50_000, 20].map(|micros| {
            let [size, _] = counts(&mut lanes);
            lanes.learn(&vec![(BUSY, Duration::from_micros(micros)); size]);
            size
        });
        assert_eq!(sizes, [4, 32, 256, 256, 1]);
    }
}
