//! The steps of a rollout's plan.

use std::fmt;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::check_range;
use crate::{Error, deployment::Percent, limits};

#[derive(Debug, Clone, Copy, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Step {
    pub percent: Percent,
    /// The least time on this step. Time alone never passes it.
    #[serde(default)]
    pub hold_ms: u64,
    /// Once it has passed, wait for a person.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub manual: bool,
}

/// A step, with every field that the server knows.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
#[schemars(rename = "Step")]
#[non_exhaustive]
pub struct StepSpec {
    pub percent: Percent,
    /// The least time on this step.
    #[serde(default)]
    pub hold_ms: u64,
    /// Once it has passed, wait for a person.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub manual: bool,
    /// The primary serves everyone, and `percent` of its runs are also sent to the canary.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    pub shadow: bool,
    /// Only this cohort of the agent's policy is drawn. The step passes by its hold, or by a person.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub cohort: Option<String>,
    /// With little traffic: pass after this long, as unproven, if nothing speaks against the canary.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub advance_after_ms: Option<u64>,
}

impl From<Step> for StepSpec {
    fn from(Step { percent, hold_ms, manual }: Step) -> Self {
        Self { percent, hold_ms, manual, shadow: false, cohort: None, advance_after_ms: None }
    }
}

impl StepSpec {
    pub fn new(percent: Percent) -> Self {
        Step { percent, hold_ms: 0, manual: false }.into()
    }

    /// Whether it is a shadow or cohort step, which gives the canary no share of the channel.
    pub fn is_trial(&self) -> bool {
        self.shadow || self.cohort.is_some()
    }

    pub(super) fn plain(&self) -> Step {
        Step { percent: self.percent, hold_ms: self.hold_ms, manual: self.manual }
    }

    /// `before` is the share that the steps before it reach.
    pub(super) fn validate(&self, before: Percent) -> Result<(), Error> {
        let (ends, percent) = (!self.is_trial() && self.percent == Percent::ALL, self.percent);
        let cohort_bytes = self.cohort.as_ref().map(String::len);
        let (field, problem) = if self.is_trial() && before > Percent::NONE {
            (if self.shadow { "shadow" } else { "cohort" }, "shadow and cohort steps come first".to_owned())
        } else if percent <= before {
            ("percent", format!("steps must rise, and {percent} is not above {before}"))
        } else if self.hold_ms > limits::WAIT_MS {
            ("holdMs", format!("expected at most {}", limits::WAIT_MS))
        } else if ends && (self.manual || self.advance_after_ms.is_some()) {
            let field = if self.manual { "manual" } else { "advanceAfterMs" };
            (field, "100% ends the rollout; wait on the step before it".to_owned())
        } else if cohort_bytes.is_none() {
            return check_range("advanceAfterMs", self.advance_after_ms, limits::WAIT_MS);
        } else if self.shadow {
            ("cohort", "a step is a shadow or for a cohort, not both".to_owned())
        } else if cohort_bytes.is_some_and(|bytes| !(1..=limits::KEY_BYTES).contains(&bytes)) {
            ("cohort", format!("expected the name of a cohort, of 1 to {} bytes", limits::KEY_BYTES))
        } else if self.advance_after_ms.is_some() {
            ("advanceAfterMs", "a cohort step passes by its hold".to_owned())
        } else if self.hold_ms == 0 && !self.manual {
            ("holdMs", "a cohort is too small to prove anything, so give its step a hold or make it manual".to_owned())
        } else {
            return Ok(());
        };
        Err(Error::invalid(field, problem))
    }
}

impl fmt::Display for StepSpec {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.shadow, &self.cohort) {
            (true, _) => write!(f, "shadow {}", self.percent),
            (_, Some(cohort)) => write!(f, "{} of {cohort}", self.percent),
            _ => self.percent.fmt(f),
        }
    }
}
