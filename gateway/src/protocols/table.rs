//! The form in which a protocol is described.
//!
//! A field of a JSON document is named by its path, as in `choices.[].finish_reason`, where `[]` is any item.

pub(crate) struct Protocol {
    pub name: &'static str,
    /// As OpenTelemetry's GenAI conventions name them.
    pub operation: &'static str,
    pub provider: Option<&'static str>,
    pub errors: ErrorShape,
    /// The first that matches counts. Each `{}` is a part of the path that names the session.
    pub routes: &'static [(&'static str, CallKind)],
    /// Its routes are known after any prefix, and not only after one that ends in `v1`.
    pub has_any_prefix: bool,
    /// JSON-RPC methods. A last `*` stands for any rest.
    pub methods: &'static [(&'static str, CallKind)],
    /// A run's body has one field of each of these groups.
    pub marks: &'static [&'static [&'static str]],
    /// The request's fields that name a session, the best first.
    pub session_fields: &'static [&'static str],
    /// An id is unique only within these, each of which has several spellings. In a path they come before the id.
    pub session_scope: &'static [&'static [&'static str]],
    /// The header that holds the session's id, in answers too.
    pub session_header: Option<&'static str>,
    /// What the fields of an answer, or of each frame of a stream, mean. `@event` is a frame's name and `@data` its text.
    /// In JSON-RPC they may also stand under `result`.
    pub signs: &'static [(&'static str, Sign)],
    /// A stream is whole only once it has had a sign of its end.
    pub needs_end: bool,
    /// Each frame counts only its own tokens.
    pub adds_tokens_up: bool,
    pub prompt: Option<PromptPlace>,
    /// A stream has its token counts only if they are asked for.
    pub hides_usage: bool,
    /// The request's fields that hold the caller's messages, the best first.
    pub input_fields: &'static [&'static str],
    /// Where the answer's text is. The first that finds any counts.
    pub texts: &'static [Text],
}

impl Protocol {
    pub const UNKNOWN: Self = Self {
        name: "unknown",
        operation: "invoke_agent",
        provider: None,
        errors: ErrorShape::Pinion,
        routes: &[],
        has_any_prefix: false,
        methods: &[],
        marks: &[],
        session_fields: &[],
        session_scope: &[],
        session_header: None,
        signs: &[],
        needs_end: false,
        adds_tokens_up: false,
        prompt: None,
        hides_usage: false,
        input_fields: &[],
        texts: &[],
    };
}

#[derive(Debug, Clone, Copy, PartialEq)]
pub(crate) enum CallKind {
    /// It asks the agent to work.
    Run,
    Opens,
    InSession,
    /// It is about no one session, so a stored credential is not lent to it by default.
    Other,
}

/// Fields of an answer, or of the frames of a stream, that hold its text.
#[derive(Clone, Copy)]
pub(crate) enum Text {
    Joined(&'static [&'static str]),
    /// Each repeats or replaces the ones before.
    Last(&'static [&'static str]),
}

/// The form of Pinion's own errors that the protocol's SDKs show well.
#[derive(Debug, Clone, Copy, Default, PartialEq)]
pub(crate) enum ErrorShape {
    #[default]
    Pinion,
    /// OpenAI's and Anthropic's, which one body can satisfy.
    Nested,
    JsonRpc,
}

/// A field that is null, false or empty is no sign.
#[derive(Clone, Copy)]
pub(crate) enum Sign {
    /// Its text begins so only in this protocol. A stream whose frames have no such sign is of another API that looks
    /// alike, and needs no end.
    OwnAt(&'static [&'static str]),
    End,
    EndAt(&'static [&'static str]),
    Failure,
    FailureAt(&'static [&'static str]),
    /// One of up to three counts that add up to the input, or to the output.
    Input(usize),
    Output(usize),
    /// A later frame repeats this one's tokens.
    Partial,
    /// An id that later calls may name.
    Id,
    /// The same, but only in the answer to a call that opens a session.
    OpenedId,
    Model,
    /// The frame is more than token counts.
    Content,
}

#[derive(Clone, Copy)]
pub(crate) struct PromptPlace {
    /// The field that holds the system prompt. Without one, it is the first message.
    pub field: Option<&'static str>,
    /// The list whose first messages may be system prompts.
    pub messages: Option<&'static str>,
}
