//! What a change would do, said before it is made.

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize, JsonSchema)]
#[non_exhaustive]
pub struct Preview {
    /// Stands for how things are and what the change would make of them. With this as `Pinion-Expected-Revision`, the
    /// change does what is said here, or is refused.
    pub revision: String,
    /// In sentences.
    pub effects: Vec<String>,
    /// What a person may not expect.
    pub warnings: Vec<String>,
}
