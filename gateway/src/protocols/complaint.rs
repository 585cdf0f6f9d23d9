//! What an agent says of its own failure: the error's type and code, and its message.

use pinion_actors::{Said, state::observed::shortened};
use pinion_schemas::limits;

use super::json_scanner::{JsonScanner, Sink, Token};

#[derive(Default)]
pub(crate) struct Complaint {
    said: Said,
    /// The whole answer is an error, so its own `type` is the error's.
    is_refusal: bool,
}

impl Sink for Complaint {
    fn value(&mut self, path: &str, token: Token<'_>) {
        let path = path.strip_prefix("response.").unwrap_or(path);
        let (is_inner, field) = path.strip_prefix("error.").map_or((false, path), |field| (true, field));
        // A name cannot quote a prompt, as a sentence might.
        let is_name = |text: &str| {
            text.len() <= limits::ERROR_CHARS.0
                && text.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"_.:/-".contains(&byte))
        };
        let name = || token.text().filter(|text| token.is_something() && is_name(text) && text != "error");
        let (place, text) = match field {
            "type" if is_inner || self.is_refusal => (&mut self.said.kind, name()),
            "code" => (&mut self.said.code, name()),
            "error" if name().is_some() => (&mut self.said.kind, name()),
            "message" | "detail" | "error" => (&mut self.said.message, token.start()),
            _ => return,
        };
        if text.is_some() && (is_inner || place.is_none()) {
            *place = text.map(Into::into);
        }
    }
}

impl Complaint {
    pub fn of_refusal() -> Self {
        Self { is_refusal: true, ..Self::default() }
    }

    pub fn read(body: &[u8]) -> Self {
        let mut complaint = Self::of_refusal();
        JsonScanner::default().push(body, &mut complaint);
        complaint
    }

    /// Refusals often quote the prompt, so the message is kept only with `keeps_text`, and never with `secret` in it.
    pub fn said(&self, keeps_text: bool, secret: Option<&str>) -> Said {
        let hidden = |text: &String| secret.map_or(text.clone(), |secret| text.replace(secret, "[REDACTED]"));
        let Said { kind, code, message } = &self.said;
        let message =
            message.as_ref().filter(|_| keeps_text).map(|text| shortened(&hidden(text), limits::KEPT_ERROR_CHARS));
        Said { kind: kind.as_ref().map(hidden), code: code.as_ref().map(hidden), message }
    }
}
