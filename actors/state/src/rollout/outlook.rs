//! What a running rollout waits for, how long that will take at the present traffic, and what would shorten it.

use std::collections::BTreeSet;

use pinion_router::judge::{AmountLedger, Basis, Judge, Progress, Rules};
use pinion_schemas::{MetricName, rollout::Wait};

use super::{record::Rollout, words::command};
use crate::pin::Starts;

/// New keys have stopped coming once so many runs in a row have had none, and several times as many as is usual.
const RUNS_WITH_NO_NEW_KEY: u64 = 20;
/// A wait that is longer is worth shortening.
const LONG_MS: u64 = 10 * 60_000;

pub(super) struct Outlook<'a> {
    pub rollout: &'a Rollout,
    pub judge: &'a Judge,
    pub rules: Rules<'a>,
    pub starts: &'a Starts,
    /// The metrics that the primary's newest runs have reported.
    pub reported: &'a BTreeSet<MetricName>,
    pub now: u64,
}

/// A cause of waiting, and a sentence about it.
pub(super) type Reason = (Wait, String);

fn reason(cause: &str, words: String, remedies: Vec<String>) -> Reason {
    (Wait { cause: cause.to_owned(), metric: None, eta_ms: None, remedies }, words)
}

impl Outlook<'_> {
    /// The metric that needs the most further runs, with their number. That is `None` if no number would do.
    fn slowest(&self) -> Option<(Progress, Option<u64>)> {
        let (step, share) = (self.rollout.step(), self.rollout.percent.basis_points());
        let sampled = f64::from(if step.shadow { step.percent.basis_points() } else { share }) / 10_000.0;
        let with_runs = |each: Progress| {
            let runs = each.to_go.map(|units| (units as f64 / each.reporting / sampled).ceil() as u64);
            (each, runs)
        };
        let all = self.judge.progress(self.rules, share).into_iter().filter(|_| sampled > 0.0).map(with_runs);
        all.rev().max_by_key(|(_, runs)| runs.unwrap_or(u64::MAX))
    }

    /// About how many more runs the step needs, of both versions and each with a new key.
    pub fn more_runs(&self) -> Option<u64> {
        self.slowest()?.1
    }

    pub fn wait(&self) -> Reason {
        let (step, started) = (self.rollout.step(), self.rollout.step_started_at);
        let hold_ms = self.rollout.held_until().saturating_sub(self.now);
        let (mut wait, mut words) = match self.slowest() {
            Some((slowest, runs)) => self.wait_for_evidence(slowest, runs),
            None => self.wait_in_cohort(),
        };
        if let Some(after_ms) = step.advance_after_ms.filter(|_| wait.cause != "hold") {
            let left_ms = (started + after_ms).saturating_sub(self.now);
            wait.remedies.retain(|remedy| !remedy.contains("--advance-after"));
            match self.judge.objection(&self.rollout.plan) {
                Some(objection) => words += &format!(" It could not pass unproven yet, because {objection}."),
                None => {
                    wait.eta_ms = Some(wait.eta_ms.map_or(left_ms, |eta_ms| eta_ms.min(left_ms)));
                    words += &format!(
                        " It passes unproven in {}, if nothing speaks against it.",
                        lasting(left_ms.max(hold_ms))
                    );
                }
            }
        }
        // A shadow step does not wait for feedback, so the cause above is silent about it.
        for amount in self.judge.step_amounts().filter(|amount| amount.is_judged() && !amount.is_required()) {
            if amount.status(self.rules).sides.primary.reported == 0 && !self.reported.contains(&amount.name) {
                words += &format!(" Nobody reports {} so far, and the steps after the shadow need it.", amount.name);
            }
        }
        wait.eta_ms = wait.eta_ms.map(|eta_ms| eta_ms.max(hold_ms));
        (wait, words)
    }

    fn by_hand(&self) -> String {
        format!("go on by hand, after a look at the counts: {}", command(self.rollout, "promote"))
    }

    fn wait_in_cohort(&self) -> Reason {
        match self.judge.doubt() {
            Some(doubt) => {
                reason("objection", format!("It will not pass by its hold, because {doubt}."), vec![self.by_hand()])
            }
            None => {
                let (wait, words) = reason("hold", "Nothing speaks against it so far.".to_owned(), Vec::new());
                (Wait { eta_ms: Some(0), ..wait }, words)
            }
        }
    }

    fn wait_for_evidence(&self, slowest: Progress, runs: Option<u64>) -> Reason {
        if runs == Some(0) {
            let (wait, words) = reason("hold", "It has enough evidence for this step.".to_owned(), Vec::new());
            return (Wait { eta_ms: Some(0), ..wait }, words);
        }
        let missing = self.judge.step_amounts().find_map(|amount| self.lack_of(amount));
        if let Some(reason) = self.lack_of_copies().or(missing).or_else(|| self.lack_of_keys()) {
            return reason;
        }
        let (plan, pace) = (&self.rollout.plan, self.starts.pace.per_ms(self.now));
        let Some(runs) = runs else {
            let words = format!("As the runs have gone so far, it would never pass this step by its {}.", slowest.name);
            let restart = format!("after an outage, count the step afresh: {}", command(self.rollout, "restart"));
            let (wait, words) = reason("evidence", words, vec![restart, self.by_hand()]);
            return (Wait { metric: Some(slowest.name), ..wait }, words);
        };
        let eta_ms = pace.map(|pace| (runs as f64 / pace) as u64);
        let blocked_ms = slowest.blocked_by.map_or(0, |run| self.now.saturating_sub(run.started_at().0));
        let (cause, mut words) = match slowest.units < plan.min_canary {
            true => (
                "few-runs",
                format!("It has too few canary runs in this step, and needs about {runs} more runs in all"),
            ),
            false => ("evidence", format!("It has not enough evidence yet, and needs about {runs} more runs")),
        };
        words +=
            &eta_ms.map_or(".".to_owned(), |ms| format!(", which take about {} at the present rate.", lasting(ms)));
        let mut remedies = Vec::new();
        if eta_ms.is_some_and(|ms| ms > LONG_MS) {
            remedies.push("a larger share, or a wider --margin, needs less time".to_owned());
            remedies.extend(self.for_little_traffic());
        }
        let wait = Wait { cause: cause.to_owned(), metric: Some(slowest.name), eta_ms, remedies };
        match eta_ms {
            None => (Wait { cause: "no-traffic".to_owned(), ..wait }, words),
            // Enough runs have started since the one that is waited for.
            Some(eta_ms) if blocked_ms > eta_ms.max(1_000) => {
                let own = self.judge.step_amounts().find(|amount| Some(amount.name.as_str()) == wait.metric.as_deref());
                let deadline_ms = own.and_then(|amount| amount.deadline_ms(plan)).unwrap_or(plan.deadline_ms);
                let remedies = vec!["report every run's outcome, or give later plans a shorter deadline".to_owned()];
                let eta_ms = deadline_ms.saturating_sub(blocked_ms) + if own.is_some() { eta_ms } else { 0 };
                let words =
                    format!("It may have enough runs, and can tell in about {} at the latest.", lasting(eta_ms));
                (Wait { cause: "open-run".to_owned(), eta_ms: Some(eta_ms), remedies, ..wait }, words)
            }
            Some(_) => (wait, words),
        }
    }

    fn for_little_traffic(&self) -> [String; 2] {
        [
            "a plan with --advance-after TIME passes a step unproven if nothing speaks against it".to_owned(),
            self.by_hand(),
        ]
    }

    fn lack_of_keys(&self) -> Option<Reason> {
        let failure = self.judge.step_rates().next()?;
        let ((keys, since), runs) = (failure.step_keys(), failure.step_runs());
        let runs = if self.judge.is_shadow { runs.canary.runs } else { runs.canary.runs + runs.primary.runs };
        (since >= RUNS_WITH_NO_NEW_KEY && since * keys >= 3 * (runs - since)).then(|| {
            let words = format!(
                "Its runs bring no new keys: the {runs} of this step came from {keys} new routing keys or sessions, and the \
                 last {since} from none. Only a key's first run can prove a step, and that takes some hundreds on the \
                 canary, so at the present rate it never will."
            );
            let finer = "send a finer routing key, such as a conversation's id".to_owned();
            reason("no-new-keys", words, [finer].into_iter().chain(self.for_little_traffic()).collect())
        })
    }

    fn lack_of_copies(&self) -> Option<Reason> {
        let Starts { shadowed, uncopied, runs, ended, .. } = self.starts;
        let expected = ended.primary.runs * u64::from(self.rollout.step().percent.get()) / 100;
        let why = match uncopied {
            _ if !self.judge.is_shadow || shadowed.copied > 0 => return None,
            Some(why) => why,
            None if expected >= 10 => "only calls that Pinion makes or proxies can be",
            None => return None,
        };
        let words = format!("None of the {} runs has been copied: {why}.", runs.primary);
        Some(reason("no-copies", words, vec![self.by_hand()]))
    }

    fn lack_of(&self, amount: &AmountLedger) -> Option<Reason> {
        let (Starts { gradings, ungraded, ended, .. }, name) = (self.starts, &amount.name);
        let (sides, Rollout { plan, primary, .. }) = (amount.status(self.rules).sides, self.rollout);
        let expected = |sample: u8| (ended.canary.runs + ended.primary.runs) * u64::from(sample) / 100;
        let mend = "mend the grader; no version is blamed meanwhile".to_owned();
        let report = format!("report {name} in an outcome's metrics, or in the header Pinion-Metrics");
        let (cause, words, remedy) = match (amount.basis, ungraded, &plan.grader) {
            (Basis::Graded, Some(why), _) => (
                "grader",
                format!("{} of {} runs got no grade, the last because {why}.", gradings.bad, gradings.runs),
                mend,
            ),
            (Basis::Graded, _, Some(grader))
                if gradings.runs == 0 && !self.judge.is_shadow && expected(grader.sample().get()) >= 100 =>
            {
                let words =
                    "No run has been graded: the grader sees only calls that Pinion makes or proxies.".to_owned();
                ("grader", words, "a fleet can report its own score, for --metric score=-0.05".to_owned())
            }
            (Basis::Named, ..) if sides.canary.reported > 0 || !amount.is_required() => return None,
            (Basis::Named, ..) if amount.out_of_range > 0 => (
                "unreported",
                format!("No {name} of {} has been between 0 and 1.", plan.version),
                "scale it to that range".to_owned(),
            ),
            (Basis::Named, ..) if sides.primary.reported == 0 && !self.reported.contains(name) => (
                "unreported",
                format!("Nobody reports {name} so far, and no step passes until {}'s runs do.", plan.version),
                report,
            ),
            (Basis::Named, ..) if sides.canary.runs * sides.primary.reported > 10 * sides.primary.runs => (
                "unreported",
                format!("{primary} reports {name}, but {} does not, and no step passes until it does.", plan.version),
                report,
            ),
            _ => return None,
        };
        let (wait, words) = reason(cause, words, vec![remedy, self.by_hand()]);
        Some((Wait { metric: Some(name.to_string()), ..wait }, words))
    }
}

/// A time in its largest unit that still shows two or more.
pub fn lasting(ms: u64) -> String {
    let units = [(86_400_000, "days"), (3_600_000, "h"), (60_000, "min")];
    let (size, unit) = units.into_iter().find(|(size, _)| ms >= 2 * size).unwrap_or((1_000, "s"));
    format!("{} {unit}", ms.div_ceil(size))
}
