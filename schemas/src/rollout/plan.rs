//! What a rollout is asked to do.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use super::{
    AmountMetric, Grader, LatencyMetric, MINUTE_MS, ScoreMetric, Step, StepSpec, Watch, check_range, default,
    thousandths,
};
use crate::{
    Channel, Error, Version, checks::validate_reason, deployment::Percent, json::optional_object, limits,
    spelled::spelled,
};

/// Defines [`Plan`], whose `steps` keep their released type, and the form in which it is written, whose steps have every
/// field.
macro_rules! plan {
    ($($(#[doc = $doc:literal])* #[serde $serde:tt] $name:ident: $kind:ty,)*) => {
        #[derive(Debug, Clone, PartialEq, Serialize, Deserialize, JsonSchema)]
        #[serde(from = "Written", into = "Written")]
        #[schemars(with = "Written")]
        #[non_exhaustive]
        pub struct Plan {
            /// It is staged, or active and not the channel's primary.
            pub version: Version,
            pub channel: Channel,
            /// Rising. After the last comes 100, if it is not 100 itself. [`Self::step_specs`] has their later fields.
            pub steps: Vec<Step>,
            /// Those later fields, for the step at the same index. Empty if no step uses any.
            specs: Vec<StepSpec>,
            $($(#[doc = $doc])* pub $name: $kind,)*
        }

        #[derive(Serialize, Deserialize, JsonSchema)]
        #[serde(rename = "Plan", rename_all = "camelCase", deny_unknown_fields)]
        #[schemars(rename = "RolloutPlan")]
        struct Written {
            /// It is staged, or active and not the channel's primary.
            version: Version,
            #[serde(default = "stable")]
            channel: Channel,
            /// Any shadow and cohort steps, and then rising shares. After the last comes 100, if it is not 100 itself.
            #[serde(default = "default_steps")]
            steps: Vec<StepSpec>,
            $($(#[doc = $doc])* #[serde $serde] $name: $kind,)*
        }

        impl From<Written> for Plan {
            fn from(Written { version, channel, steps, $($name),* }: Written) -> Self {
                let mut plan = Self { version, channel, steps: Vec::new(), specs: Vec::new(), $($name),* };
                plan.set_step_specs(steps);
                plan
            }
        }

        impl From<Plan> for Written {
            fn from(plan: Plan) -> Self {
                Self { steps: plan.step_specs(), version: plan.version, channel: plan.channel, $($name: plan.$name),* }
            }
        }
    };
}

plan! {
    /// A run that has not succeeded by then counts as failed.
    #[serde(default = "default::<900_000>")]
    deadline_ms: u64,
    #[serde(default)]
    judge_by: JudgeBy,
    /// The most chance of rolling back a canary that is no worse.
    #[serde(default = "thousandths::<10>")]
    alpha: f64,
    /// The most chance that a canary which is worse by `margin` passes a step.
    #[serde(default = "thousandths::<50>")]
    beta: f64,
    /// The most chance of freezing over a split that is as configured.
    #[serde(default = "thousandths::<1>")]
    gamma: f64,
    /// A difference of rates: 0.02 is two points.
    #[serde(default = "thousandths::<20>")]
    margin: f64,
    /// The fewest canary runs with which a step can pass.
    #[serde(default = "default::<100>")]
    min_canary: u64,
    #[serde(default, deserialize_with = "optional_object", skip_serializing_if = "Option::is_none")]
    latency: Option<LatencyMetric>,
    #[serde(default, deserialize_with = "optional_object", skip_serializing_if = "Option::is_none")]
    score: Option<ScoreMetric>,
    #[serde(default, deserialize_with = "optional_object", skip_serializing_if = "Option::is_none")]
    watch: Option<Watch>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    reason: Option<String>,
    /// A call to the proxy or `/invoke` that the canary fails before it answers is sent to the primary.
    #[serde(default, skip_serializing_if = "std::ops::Not::not")]
    fallback: bool,
    /// When absent, `cost` or else `tokens` may be 1.5 times the primary's, if the primary reports either.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    metrics: Option<Vec<AmountMetric>>,
    #[serde(default, deserialize_with = "optional_object", skip_serializing_if = "Option::is_none")]
    grader: Option<Grader>,
    #[serde(default, skip_serializing_if = "Mode::is_default")]
    mode: Mode,
}

fn stable() -> Channel {
    Channel::STABLE
}

fn default_steps() -> Vec<StepSpec> {
    let step =
        |(percent, minutes)| Some(StepSpec { hold_ms: minutes * MINUTE_MS, ..StepSpec::new(Percent::new(percent)?) });
    [(5, 2), (25, 5), (50, 5), (100, 0)].into_iter().filter_map(step).collect()
}

spelled! {
    /// What counts as the outcome of a workflow run.
    #[derive(Default)]
    pub enum JudgeBy {
        /// Only the calls to this agent.
        #[default]
        Invocations = "invocations",
        Run = "run",
    }
}

spelled! {
    /// Who acts on the judge's verdicts.
    #[derive(Default)]
    #[schemars(rename = "RolloutMode")]
    pub enum Mode {
        #[default]
        Act = "act",
        /// They are logged and sent, and a person acts on them.
        Advise = "advise",
    }
}

impl Mode {
    fn is_default(&self) -> bool {
        *self == Self::Act
    }
}

impl Plan {
    pub fn new(version: Version) -> Self {
        Self::from(Written {
            version,
            channel: stable(),
            steps: default_steps(),
            deadline_ms: 15 * MINUTE_MS,
            judge_by: JudgeBy::Invocations,
            alpha: 0.01,
            beta: 0.05,
            gamma: 0.001,
            margin: 0.02,
            min_canary: 100,
            latency: None,
            score: None,
            watch: None,
            reason: None,
            fallback: false,
            metrics: None,
            grader: None,
            mode: Mode::Act,
        })
    }

    /// The steps, with every field that the server knows.
    pub fn step_specs(&self) -> Vec<StepSpec> {
        (0..self.steps.len()).map(|index| self.step_spec(index)).collect()
    }

    /// Past the last step, it is the step to 100% that ends every rollout.
    pub fn step_spec(&self, index: usize) -> StepSpec {
        let Some(&Step { percent, hold_ms, manual }) = self.steps.get(index) else {
            return StepSpec::new(Percent::ALL);
        };
        StepSpec { percent, hold_ms, manual, ..self.specs.get(index).cloned().unwrap_or(StepSpec::new(percent)) }
    }

    pub fn set_step_specs(&mut self, specs: Vec<StepSpec>) {
        self.steps = specs.iter().map(StepSpec::plain).collect();
        self.specs = if specs.iter().all(|spec| *spec == spec.plain().into()) { Vec::new() } else { specs };
    }

    /// How many shadow and cohort steps it begins with.
    pub fn trials(&self) -> usize {
        self.specs.iter().take(self.steps.len()).take_while(|step| step.is_trial()).count()
    }

    pub fn has_shadow(&self) -> bool {
        self.specs.iter().take(self.steps.len()).any(|step| step.shadow)
    }

    pub fn validate(&self) -> Result<(), Error> {
        if self.channel == Channel::LATEST {
            return Err(Error::invalid("channel", "\"latest\" has no canary; name a channel such as \"stable\""));
        }
        if self.steps.is_empty() {
            return Err(Error::invalid("steps", "give at least one, or leave the field out"));
        } else if self.steps.len() > limits::ROLLOUT_STEPS {
            return Err(Error::invalid("steps", format!("give at most {}", limits::ROLLOUT_STEPS)));
        }
        let mut before = Percent::NONE;
        for (index, step) in self.step_specs().iter().enumerate() {
            step.validate(before).map_err(|error| error.within(&format!("steps[{index}]")))?;
            before = if step.is_trial() { before } else { step.percent };
        }
        let chances = [("alpha", self.alpha), ("beta", self.beta), ("gamma", self.gamma), ("margin", self.margin)];
        let margins = [
            ("latency.margin", self.latency.and_then(|metric| metric.margin)),
            ("score.margin", self.score.and_then(|metric| metric.margin)),
        ];
        let mut fractions =
            chances.into_iter().chain(margins.into_iter().filter_map(|(field, margin)| Some((field, margin?))));
        if let Some((field, _)) = fractions.find(|(_, value)| !(*value > 0.0 && *value < 1.0)) {
            return Err(Error::invalid(field, "expected a number strictly between 0 and 1"));
        }
        check_range("minCanary", Some(self.min_canary.max(1)), u32::MAX.into())?;
        check_range("deadlineMs", Some(self.deadline_ms), limits::WAIT_MS)?;
        check_range("latency.thresholdMs", self.latency.map(|metric| metric.threshold_ms), self.deadline_ms)?;
        check_range("score.deadlineMs", self.score.and_then(|metric| metric.deadline_ms), limits::WAIT_MS)?;
        check_range(
            "score.samplePercent",
            self.score.and_then(|metric| Some(metric.sample_percent?.get().into())),
            100,
        )?;
        self.watch.as_ref().map_or(Ok(()), Watch::validate)?;
        self.validate_amounts()?;
        validate_reason(self.reason.as_deref())
    }

    fn validate_amounts(&self) -> Result<(), Error> {
        let (metrics, mut names) = (self.metrics.as_deref().unwrap_or_default(), Vec::new());
        if metrics.len() > limits::METRICS {
            return Err(Error::invalid("metrics", format!("name at most {}", limits::METRICS)));
        }
        if let Some(grader) = &self.grader {
            grader.validate().map_err(|error| error.within("grader"))?;
            names.push(grader.metric().name);
        }
        for (index, metric) in metrics.iter().enumerate() {
            metric.validate().map_err(|error| error.within(&format!("metrics[{index}]")))?;
            if names.contains(&metric.name) {
                return Err(Error::invalid(
                    &format!("metrics[{index}].name"),
                    format!("{} is judged twice", metric.name),
                ));
            }
            names.push(metric.name.clone());
        }
        Ok(())
    }

    /// The step whose rules hold at a share, which a person may have set between two steps.
    pub fn step_at(&self, percent: Percent) -> usize {
        self.trials() + self.steps[self.trials()..].iter().rposition(|step| step.percent <= percent).unwrap_or(0)
    }

    pub fn share_after(&self, percent: Percent) -> Percent {
        self.steps[self.trials()..].iter().map(|step| step.percent).find(|next| *next > percent).unwrap_or(Percent::ALL)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_defaults_are_the_same_in_rust_and_on_the_wire() {
        let read: Plan = crate::json::parse(br#"{"version": "1.0.0", "watch": {"durationMs": 7}}"#).unwrap();
        assert_eq!(read, Plan { watch: Some(Watch::new(7)), ..Plan::new(read.version.clone()) });
    }
}
