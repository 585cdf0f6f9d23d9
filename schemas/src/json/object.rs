//! Carried JSON objects: whole, and split into their fields to be changed.

use std::ops::Deref;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};

use super::{Json, carried::Form};

/// A [`Json`] that is an object. The default is an empty one.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
#[serde(transparent)]
pub struct JsonObject(pub(super) Json);

impl JsonObject {
    pub fn is_empty(&self) -> bool {
        match &self.0.0 {
            Form::Parsed(value) => value.as_object().is_none_or(Map::is_empty),
            Form::Text(text) => text.iter().all(|byte| b"{}".contains(byte) || byte.is_ascii_whitespace()),
        }
    }

    /// Sets these fields, and keeps the others.
    pub fn extend(&mut self, changes: Fields) {
        if !changes.0.is_empty() {
            let mut fields = self.fields();
            fields.extend(changes);
            *self = fields.into();
        }
    }

    /// See [`Json::into_value`].
    pub fn parse_in_place(&mut self) {
        self.0.parse_in_place();
    }
}

impl Default for JsonObject {
    fn default() -> Self {
        Map::new().into()
    }
}

impl Deref for JsonObject {
    type Target = Json;

    fn deref(&self) -> &Json {
        &self.0
    }
}

impl From<Map<String, Value>> for JsonObject {
    fn from(fields: Map<String, Value>) -> Self {
        Self(Value::Object(fields).into())
    }
}

impl From<JsonObject> for Json {
    fn from(object: JsonObject) -> Self {
        object.0
    }
}

/// An object's fields, in their order. Only the top level is split.
#[derive(Debug, Clone, Default)]
pub struct Fields(IndexMap<String, Json>);

impl Fields {
    pub fn get(&self, key: &str) -> Option<&Json> {
        self.0.get(key)
    }

    /// A field that is already there keeps its place.
    pub fn insert(&mut self, key: &str, value: impl Into<Json>) {
        self.0.insert(key.to_owned(), value.into());
    }

    pub fn with(mut self, key: &str, value: impl Into<Json>) -> Self {
        self.insert(key, value);
        self
    }

    pub fn without(mut self, key: &str) -> Self {
        self.0.shift_remove(key);
        self
    }

    pub fn count(&self) -> usize {
        self.0.len()
    }

    pub fn extend(&mut self, more: Self) {
        self.0.extend(more.0);
    }

    pub(super) fn sorted(mut self) -> impl Iterator<Item = (String, Json)> {
        self.0.sort_unstable_keys();
        self.0.into_iter()
    }
}

impl FromIterator<(String, Json)> for Fields {
    fn from_iter<I: IntoIterator<Item = (String, Json)>>(fields: I) -> Self {
        Self(fields.into_iter().collect())
    }
}

impl From<Fields> for JsonObject {
    fn from(Fields(fields): Fields) -> Self {
        if !fields.values().any(Json::is_text) {
            return fields.into_iter().map(|(key, value)| (key, value.into_value())).collect::<Map<_, _>>().into();
        }
        let bytes = |(key, value): (&String, &Json)| key.len() + value.text_bytes() + 32;
        let mut text = Vec::with_capacity(fields.iter().map(bytes).sum());
        for (key, value) in fields {
            text.push(if text.is_empty() { b'{' } else { b',' });
            Json::from(Value::String(key)).write(&mut text);
            text.push(b':');
            value.write(&mut text);
        }
        text.push(b'}');
        Self(Json(Form::Text(text.into())))
    }
}

impl From<Fields> for Json {
    fn from(fields: Fields) -> Self {
        JsonObject::from(fields).0
    }
}
