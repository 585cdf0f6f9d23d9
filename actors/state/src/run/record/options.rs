//! What a caller attached to a run.

use pinion_schemas::{
    json::{Json, JsonObject},
    run::RunOptions,
};
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

/// [`RunOptions`], with its metadata carried as it was sent.
#[derive(Debug, Clone, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct Options {
    #[serde(skip_serializing_if = "Map::is_empty")]
    pub configurable: Map<String, Value>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub tags: Vec<String>,
    #[serde(skip_serializing_if = "JsonObject::is_empty")]
    pub metadata: JsonObject,
}

impl Options {
    pub fn setting(&self, name: &str) -> Option<&Value> {
        RunOptions::setting_in(&self.configurable, name)
    }

    pub fn overlaid(&self, overlay: RunOptions) -> Self {
        let mut options = self.clone();
        options.configurable.extend(overlay.configurable);
        options.add_metadata(overlay.metadata);
        if !overlay.tags.is_empty() {
            options.tags = overlay.tags;
        }
        options
    }

    pub fn add_metadata(&mut self, more: impl IntoIterator<Item = (String, Value)>) {
        self.metadata.extend(more.into_iter().map(|(key, value)| (key, Json::from(value))).collect());
    }
}

impl From<RunOptions> for Options {
    fn from(RunOptions { configurable, tags, metadata }: RunOptions) -> Self {
        Self { configurable, tags, metadata: metadata.into() }
    }
}
