//! A reported outcome as it is logged.

use pinion_schemas::{
    MetricName, RunId, limits,
    pin::{OutcomeSpec, OutcomeStatus},
};
use serde::{Deserialize, Serialize, Serializer, ser::SerializeStruct};

use super::NeedsFormat;
use crate::observed::shortened;

/// Its metrics, and its error's code and message.
type More = (Vec<(MetricName, f64)>, Option<(Option<String>, String)>);

#[derive(Debug, Clone, PartialEq, Deserialize)]
#[serde(rename_all = "camelCase", deny_unknown_fields)]
pub struct Outcome {
    pub run_id: RunId,
    /// Only from format 2 on may it be absent, or the outcome have `more`.
    pub status: Option<OutcomeStatus>,
    #[serde(default)]
    pub score: Option<f64>,
    #[serde(default)]
    pub more: Option<Box<More>>,
}

/// It is logged by position, so only the fields after the last that is used can be left out.
impl Serialize for Outcome {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let count = if self.more.is_some() { 4 } else { 2 + usize::from(self.score.is_some()) };
        let mut fields = out.serialize_struct("Outcome", count)?;
        fields.serialize_field("runId", &self.run_id)?;
        fields.serialize_field("status", &self.status)?;
        if count > 2 {
            fields.serialize_field("score", &self.score)?;
        }
        self.more.iter().try_for_each(|more| fields.serialize_field("more", more))?;
        fields.end()
    }
}

impl From<OutcomeSpec> for Outcome {
    fn from(OutcomeSpec { run_id, status, score, metrics, error, .. }: OutcomeSpec) -> Self {
        let error = error.map(|error| (error.code, shortened(&error.message, limits::ERROR_CHARS.1)));
        let more = (error.is_some() || !metrics.is_empty()).then(|| Box::new((metrics.into_iter().collect(), error)));
        Self { run_id, status, score, more }
    }
}

impl NeedsFormat for Outcome {
    fn format(&self) -> u32 {
        if self.status.is_none() || self.more.is_some() { 2 } else { 1 }
    }
}
