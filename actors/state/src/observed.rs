//! What is known of a run beside its status: its numbers, its error, and what came of its shadow copy. All of it is from
//! format 2 on, and is logged and stored by position.

use std::collections::BTreeMap;

use pinion_router::{Asides, judge::Reading};
use pinion_schemas::{Error, MetricName, Version, limits, pin::too_many_metrics, run::Failure};
use serde::{Deserialize, Serialize};
use serde_json::Number;

#[derive(Debug, Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub struct Usage {
    pub input_tokens: u64,
    pub output_tokens: u64,
    /// Present if the version has prices.
    pub cost: Option<f64>,
}

/// The numbers of one call, or the sums over a run's calls to one agent.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Amounts {
    named: Vec<(MetricName, f64)>,
    /// From `Pinion-Cost-Usd`. Agents sent that before rollouts judged it, so it counts only where a plan names `cost`.
    pub cost_usd: Option<f64>,
    /// Part of a `Pinion-Metrics` header could not be used.
    pub is_garbled: bool,
    /// The answer was an empty 202, which says nothing of how the work went.
    #[serde(default)]
    pub is_only_accepted: bool,
}

impl Amounts {
    pub fn get(&self, name: &MetricName, is_named_by_plan: bool) -> Option<f64> {
        let own = self.named.iter().find(|(each, _)| each == name).map(|(_, value)| *value);
        own.or(self.cost_usd.filter(|_| is_named_by_plan && *name == MetricName::COST))
    }

    /// The first value of a name stands.
    pub fn set(&mut self, name: MetricName, value: f64) {
        if self.get(&name, false).is_none() {
            self.named.push((name, value.min(limits::METRIC_VALUE)));
        }
    }

    pub fn len(&self) -> usize {
        self.named.len()
    }

    pub fn is_empty(&self) -> bool {
        *self == Self::default()
    }

    pub fn with_usage(mut self, usage: Option<Usage>) -> Self {
        if let Some(Usage { input_tokens, output_tokens, cost }) = usage {
            let counts = [input_tokens, output_tokens].map(|count| count as f64);
            MetricName::TOKEN_PARTS.into_iter().zip(counts).for_each(|(name, count)| self.set(name, count));
            self.set(MetricName::TOKENS, counts[0] + counts[1]);
            cost.into_iter().for_each(|cost| self.set(MetricName::COST, cost));
        }
        self
    }

    pub(crate) fn add(&mut self, more: &Self) {
        self.cost_usd = self.cost_usd.into_iter().chain(more.cost_usd).reduce(|one, other| one + other);
        self.is_garbled |= more.is_garbled;
        self.is_only_accepted |= more.is_only_accepted;
        for (name, value) in &more.named {
            // The proxy's four numbers come on top of an agent's own.
            match (self.named.iter().position(|(each, _)| each == name), self.named.len() < limits::METRICS + 4) {
                (Some(at), _) => self.named[at].1 = (self.named[at].1 + value).min(limits::METRIC_VALUE),
                (None, true) => self.named.push((name.clone(), *value)),
                (None, false) => self.is_garbled = true,
            }
        }
    }

    pub(crate) fn shown(&self) -> BTreeMap<String, Number> {
        let named = self.named.iter().map(|(name, value)| (name.as_str(), *value));
        self.cost_usd.map(|cost| ("cost", cost)).into_iter().chain(named).filter_map(as_json).collect()
    }
}

/// A whole number is shown as one.
fn as_json((name, value): (&str, f64)) -> Option<(String, Number)> {
    let number = if value.fract() == 0.0 { Some(Number::from(value as u64)) } else { Number::from_f64(value) };
    Some((name.to_owned(), number?))
}

/// What an agent or a fleet said of a failure.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Said {
    pub kind: Option<String>,
    pub code: Option<String>,
    pub message: Option<String>,
}

impl Said {
    /// Adds an agent's words to Pinion's own account of its failure.
    pub fn beside(&self, mut failure: Failure) -> Failure {
        let named = [("type", &self.kind), ("code", &self.code)].into_iter();
        failure.details.extend(named.filter_map(|(key, text)| Some((key.to_owned(), text.clone()?.into()))));
        self.message.iter().for_each(|message| failure.message = format!("{}: {message}", failure.message));
        failure
    }
}

/// The first `most` characters, with a sign if there were more.
pub fn shortened(text: &str, most: usize) -> String {
    match text.char_indices().nth(most) {
        Some(_) => text.chars().take(most - 1).chain(['…']).collect(),
        None => text.to_owned(),
    }
}

/// How one version did with an input that both were sent.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Tried {
    pub duration_ms: u64,
    pub amounts: Amounts,
    pub failure: Option<Failure>,
}

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Pair {
    pub primary: Tried,
    pub canary: Tried,
    pub copied_to: Version,
}

/// What came of a run's [`Asides`].
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct AsideResult {
    pub pair: Option<Box<Pair>>,
    pub grade: Option<f64>,
    /// Why there is no pair, and why a grade is missing.
    pub uncopied: Option<String>,
    pub ungraded: Option<String>,
}

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
pub struct Observed {
    /// What came with the agent's answers.
    pub measured: Amounts,
    /// What was reported or graded, each with how long after the run's start.
    reported: Vec<(MetricName, f64, u64)>,
    pub said: Option<Box<Said>>,
    /// Until their result is logged.
    pub asides: Option<Box<Asides>>,
    pub pair: Option<Box<Pair>>,
}

impl Observed {
    /// Takes the values of the names that have none yet, all or none.
    pub(crate) fn report(&mut self, metrics: Vec<(MetricName, f64)>, after_ms: u64) -> Result<(), Error> {
        let new: Vec<_> = metrics.into_iter().filter(|(name, _)| self.reading(name, false, None).is_none()).collect();
        if !new.is_empty() && self.reported.len() + new.len() > limits::METRICS {
            return Err(too_many_metrics());
        }
        self.reported.extend(new.into_iter().map(|(name, value)| (name, value, after_ms)));
        Ok(())
    }

    /// Returns whether it was awaited, so that a result which is logged twice counts once.
    pub(crate) fn take_result(&mut self, result: &AsideResult, after_ms: u64) -> bool {
        let is_awaited = self.asides.take().is_some();
        if is_awaited {
            self.reported.extend(result.grade.map(|grade| (MetricName::GRADE, grade, after_ms)));
            self.pair.clone_from(&result.pair);
        }
        is_awaited
    }

    /// `ended_after` is how long after its start the run ended, if it has.
    pub(crate) fn reading(&self, name: &MetricName, is_named_by_plan: bool, ended_after: Option<u64>) -> Reading {
        let reported = || {
            let (_, value, after) = self.reported.iter().find(|(each, ..)| each == name)?;
            Some((*value, if ended_after.is_some_and(|end| *after <= end) { 0 } else { *after }))
        };
        let measured = |is_named| self.measured.get(name, is_named).map(|value| (value, 0));
        measured(false).or_else(reported).or_else(|| measured(is_named_by_plan))
    }

    pub(crate) fn shown(&self) -> BTreeMap<String, Number> {
        let mut all = self.measured.shown();
        let reported = self.reported.iter().filter(|(name, ..)| self.measured.get(name, false).is_none());
        all.extend(reported.filter_map(|(name, value, _)| as_json((name.as_str(), *value))));
        all
    }
}
