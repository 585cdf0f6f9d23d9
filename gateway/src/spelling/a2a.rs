//! A2A 1.0 and 0.3, which spell the same things differently. Both are always read.

use pinion_schemas::json::{Fields, Json, JsonObject, Kind};
use serde_json::Value;

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Dialect {
    V1,
    V03,
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum Method {
    Send,
    Get,
    Cancel,
    Card,
    Stream,
    Subscribe,
    List,
}

const METHODS: [(Method, [&str; 2]); 7] = [
    (Method::Send, ["SendMessage", "message/send"]),
    (Method::Get, ["GetTask", "tasks/get"]),
    (Method::Cancel, ["CancelTask", "tasks/cancel"]),
    (Method::Card, ["GetExtendedAgentCard", "agent/getAuthenticatedExtendedCard"]),
    (Method::Stream, ["SendStreamingMessage", "message/stream"]),
    (Method::Subscribe, ["SubscribeToTask", "tasks/resubscribe"]),
    (Method::List, ["ListTasks", "tasks/list"]),
];

pub(crate) mod code {
    pub const PARSE: i64 = -32700;
    pub const INVALID_REQUEST: i64 = -32600;
    pub const NO_METHOD: i64 = -32601;
    pub const INVALID_PARAMS: i64 = -32602;
    pub const INTERNAL: i64 = -32603;
    pub const NO_TASK: i64 = -32001;
    pub const NOT_CANCELABLE: i64 = -32002;
    pub const NO_PUSH: i64 = -32003;
    pub const UNSUPPORTED: i64 = -32004;
    pub const NO_CONTENT_TYPE: i64 = -32005;
    pub const NO_VERSION: i64 = -32009;

    /// The name by which an error's details give its code.
    pub fn reason(code: i64) -> &'static str {
        match code {
            PARSE | INVALID_REQUEST => "INVALID_REQUEST",
            NO_METHOD => "METHOD_NOT_FOUND",
            INVALID_PARAMS => "INVALID_PARAMS",
            NO_TASK => "TASK_NOT_FOUND",
            NOT_CANCELABLE => "TASK_NOT_CANCELABLE",
            NO_PUSH => "PUSH_NOTIFICATION_NOT_SUPPORTED",
            UNSUPPORTED => "UNSUPPORTED_OPERATION",
            NO_CONTENT_TYPE => "CONTENT_TYPE_NOT_SUPPORTED",
            NO_VERSION => "VERSION_NOT_SUPPORTED",
            _ => "INTERNAL_ERROR",
        }
    }
}

impl Dialect {
    /// The preferred one first.
    pub const ALL: [Self; 2] = [Self::V1, Self::V03];

    pub fn version(self) -> &'static str {
        ["1.0", "0.3"][self as usize]
    }

    /// The dialect of a version such as `1.0` or `0.3.2`. The patch number is ignored.
    pub fn of(version: &str) -> Option<Self> {
        Self::ALL.into_iter().find(|each| {
            version.strip_prefix(each.version()).is_some_and(|rest| rest.is_empty() || rest.starts_with('.'))
        })
    }

    pub fn method(self, method: Method) -> &'static str {
        METHODS[method as usize].1[self as usize]
    }

    pub fn read_method(name: &str) -> Option<(Method, Self)> {
        METHODS
            .iter()
            .find_map(|(method, names)| Some((*method, Self::ALL[names.iter().position(|each| *each == name)?])))
    }

    /// `state` is in 0.3's spelling, as [`read_state`] gives it.
    pub fn state(self, state: &str) -> String {
        match self {
            Self::V1 => format!("TASK_STATE_{}", state.to_uppercase().replace('-', "_")),
            Self::V03 => state.to_owned(),
        }
    }

    /// Adds the `kind` field, which 0.3 has on every object and 1.0 does not.
    pub fn tagged(self, kind: &str, mut object: Fields) -> Json {
        if self == Self::V03 {
            object.insert("kind", kind);
        }
        object.into()
    }

    /// A result that may be of several kinds. 1.0 wraps it in a field named `key`, and 0.3 tells by its `kind`.
    pub fn one_of(self, key: &str, result: Json) -> Json {
        if self == Self::V1 { Json::of([(key, result)]) } else { result }
    }

    /// `more` are further fields of the message.
    pub fn message(self, role: &str, id: &str, content: &Json, more: Value) -> Json {
        let role = if self == Self::V1 { format!("ROLE_{}", role.to_uppercase()) } else { role.to_owned() };
        let message = Json::from(more).fields().with("messageId", id).with("role", role.as_str());
        self.tagged("message", message.with("parts", self.parts(content)))
    }

    /// `content` as message parts. An object's `text` field is also sent as a text part, since many agents read nothing
    /// else.
    pub fn parts(self, content: &Json) -> Json {
        let (text, data) = match content.kind() {
            Kind::String => (Some(content.clone()), None),
            Kind::Object => (content.get("text").filter(|text| text.kind() == Kind::String), Some(content.clone())),
            _ => (None, Some(Json::of([("input", content.clone())]))),
        };
        let part = |kind, value: Option<Json>| Some(self.tagged(kind, Fields::default().with(kind, value?)));
        Json::array(part("text", text).into_iter().chain(part("data", data)).collect())
    }
}

pub(crate) fn read_state(state: &Value) -> String {
    state.as_str().unwrap_or_default().trim_start_matches("TASK_STATE_").to_lowercase().replace('_', "-")
}

/// Merges a message's parts into one object: the fields of the data parts, the text parts as the lines of `text`, and the
/// rest as `files`.
pub(crate) fn read_parts(parts: Json) -> JsonObject {
    merge([parts], "\n")
}

/// The same for each artifact's parts. The text parts of one artifact are chunks of one text.
pub(crate) fn read_artifacts(lists: Vec<Json>) -> JsonObject {
    merge(lists, "")
}

fn merge(lists: impl IntoIterator<Item = Json>, between_parts: &str) -> JsonObject {
    let (mut content, mut texts, mut files) = (Fields::default(), Vec::new(), Vec::new());
    for list in lists {
        let mut pieces = Vec::new();
        list.for_each_item(|part| match (part.field("text").as_str(), part.field("data")) {
            (Some(text), _) => pieces.push(text.into_owned()),
            (_, data) if data.kind() == Kind::Object => content.extend(data.fields()),
            (_, data) if data.is_null() => files.push(part.clone()),
            (_, data) => content.insert("data", data),
        });
        texts.extend((!pieces.is_empty()).then(|| pieces.join(between_parts)));
    }
    if !texts.is_empty() && content.get("text").is_none() {
        content.insert("text", Value::from(texts.join("\n")));
    }
    if !files.is_empty() && content.get("files").is_none() {
        content.insert("files", Json::array(files));
    }
    content.into()
}
