//! What a grader sees of a call: the caller's messages and the answer's text, and nothing that tells of the version.

use bytes::Bytes;
use pinion_actors::Transcript;
use pinion_schemas::json::{Json, Kind};
use serde_json::json;

use super::table::{ErrorShape, Protocol, Text};

/// In a conversation's history, an earlier answer may have brought these along.
const TELLING_KEYS: [&str; 4] = ["id", "model", "response_metadata", "usage_metadata"];
const TASK: &str =
    "Rate from 0 to 1 how well the output answers the input. Reply with only this JSON: {\"score\": NUMBER}";

/// `answer` is a JSON document, or with `is_stream` server-sent events. Of an unknown protocol, both are given whole.
pub(crate) fn transcript(protocol: &Protocol, request: Bytes, answer: Bytes, is_stream: bool) -> Transcript {
    let read = |bytes: Bytes| {
        Json::read_loosely(bytes.clone()).unwrap_or_else(|| Json::from(&*String::from_utf8_lossy(&bytes)))
    };
    let request = read(request);
    if protocol.texts.is_empty() {
        return Transcript { input: request, output: read(answer) };
    }
    let mut input = None;
    protocol.input_fields.iter().for_each(|path| visit(&request, path, &mut |found| _ = input.get_or_insert(found)));
    let mut frames = if is_stream { frames_of(&answer) } else { vec![read(answer)] };
    if protocol.errors == ErrorShape::JsonRpc {
        frames = frames.into_iter().flat_map(|frame| frame.get("result").into_iter().chain([frame])).collect();
    }
    let output = protocol.texts.iter().map(|text| text_in(&frames, *text)).find(|text| !text.is_empty());
    Transcript { input: without_ids(input.unwrap_or_default()), output: output.unwrap_or_default().as_str().into() }
}

fn frames_of(stream: &[u8]) -> Vec<Json> {
    let text = String::from_utf8_lossy(stream).replace("\r\n", "\n").replace('\r', "\n");
    let data = |frame: &str| frame.lines().filter_map(|line| line.strip_prefix("data:")).collect::<Vec<_>>().join("\n");
    text.trim_start_matches('\u{feff}')
        .split("\n\n")
        .filter_map(|frame| Json::read_loosely(data(frame).into()))
        .collect()
}

fn text_in(frames: &[Json], place: Text) -> String {
    let (mut text, Text::Joined(paths) | Text::Last(paths)) = (String::new(), place);
    let mut add = |found: Json| {
        let piece = found.as_str().map_or_else(|| found.to_string(), Into::into);
        if matches!(place, Text::Last(_)) && !piece.is_empty() {
            text.clear();
        }
        text.push_str(&piece);
    };
    frames.iter().for_each(|frame| paths.iter().for_each(|path| visit(frame, path, &mut add)));
    text
}

/// `[]` is any item of a list, and `*` any field of an object.
fn visit(value: &Json, path: &str, found: &mut dyn FnMut(Json)) {
    let (first, rest) = path.split_once('.').unwrap_or((path, ""));
    match (first, value.kind()) {
        (_, Kind::Null) => {}
        ("", _) => found(value.clone()),
        ("[]", Kind::Array) | ("*", Kind::Object) => value.for_each_child(|_, child| visit(&child, rest, found)),
        (_, Kind::Object) => value.get(first).iter().for_each(|child| visit(child, rest, found)),
        _ => {}
    }
}

fn without_ids(messages: Json) -> Json {
    if messages.kind() != Kind::Array {
        return messages;
    }
    let mut items = Vec::new();
    messages.for_each_item(|item| {
        if item.kind() != Kind::Object {
            return items.push(item);
        }
        let mut kept = Vec::new();
        item.for_each_child(|key, value| kept.extend((!TELLING_KEYS.contains(&key)).then(|| (key.to_owned(), value))));
        items.push(Json::of(kept.iter().map(|(key, value)| (key.as_str(), value.clone()))));
    });
    Json::array(items)
}

/// The body that asks a model to grade `{input, output}`, as one user message. `None` if the protocol is no model's.
pub(crate) fn grading_request(protocol: &Protocol, asked: &Json, has_prompt: bool) -> Option<Json> {
    let text = if has_prompt { asked.to_string() } else { asked.clone().with("task", TASK).to_string() };
    let messages = json!([{"role": "user", "content": text}]);
    let body = match (protocol.provider?, *protocol.input_fields.first()?) {
        // Its API has no default for this.
        ("anthropic", field) => json!({field: messages, "max_tokens": 1_024}),
        (_, field) => json!({field: messages}),
    };
    Some(body.into())
}
