//! The protocols that the proxy knows. `docs/proxy.md` has them in words.

use super::table::{CallKind::*, ErrorShape, PromptPlace, Protocol, Sign::*, Text::*};

/// The first that matches a request counts.
pub(super) static KNOWN: [&Protocol; 8] = [&CHAT, &RESPONSES, &MESSAGES, &LANGGRAPH, &ADK, &MCP, &A2A, &AG_UI];

static CHAT: Protocol = Protocol {
    name: "openai-chat",
    operation: "chat",
    provider: Some("openai"),
    errors: ErrorShape::Nested,
    routes: &[("POST /chat/completions", Run)],
    has_any_prefix: true,
    signs: &[
        ("choices.[]", Content),
        ("choices.[].finish_reason", End),
        ("@data", EndAt(&["[DONE]"])),
        ("error", Failure),
        ("usage.prompt_tokens", Input(0)),
        ("usage.completion_tokens", Output(0)),
        ("model", Model),
    ],
    needs_end: true,
    prompt: Some(PromptPlace { field: None, messages: Some("messages") }),
    hides_usage: true,
    input_fields: &["messages"],
    texts: &[Joined(&[
        "choices.[].message.content",
        "choices.[].message.refusal",
        "choices.[].message.tool_calls.[].function.name",
        "choices.[].message.tool_calls.[].function.arguments",
        "choices.[].delta.content",
        "choices.[].delta.refusal",
        "choices.[].delta.tool_calls.[].function.name",
        "choices.[].delta.tool_calls.[].function.arguments",
    ])],
    ..Protocol::UNKNOWN
};

const RESPONSE_ENDS: &[&str] = &["response.completed", "response.incomplete"];
const RESPONSE_FAILURES: &[&str] = &["response.failed", "error"];

static RESPONSES: Protocol = Protocol {
    name: "openai-responses",
    operation: "chat",
    provider: Some("openai"),
    errors: ErrorShape::Nested,
    routes: &[
        ("POST /responses", Run),
        ("POST /responses/compact", Run),
        ("POST /responses/input_tokens", Other),
        ("* /responses/{}", InSession),
        ("POST /responses/{}/cancel", InSession),
        ("GET /responses/{}/input_items", InSession),
        ("POST /conversations", Opens),
        ("* /conversations/{}", InSession),
        ("* /conversations/{}/items/**", InSession),
    ],
    session_fields: &["conversation", "conversation.id", "previous_response_id"],
    signs: &[
        ("type", OwnAt(&["response."])),
        ("@event", OwnAt(&["response."])),
        ("type", EndAt(RESPONSE_ENDS)),
        ("@event", EndAt(RESPONSE_ENDS)),
        ("type", FailureAt(RESPONSE_FAILURES)),
        ("@event", FailureAt(RESPONSE_FAILURES)),
        ("status", FailureAt(&["failed"])),
        ("error", Failure),
        ("id", Id),
        ("response.id", Id),
        ("usage.input_tokens", Input(0)),
        ("usage.output_tokens", Output(0)),
        ("response.usage.input_tokens", Input(0)),
        ("response.usage.output_tokens", Output(0)),
        ("model", Model),
        ("response.model", Model),
    ],
    needs_end: true,
    prompt: Some(PromptPlace { field: Some("instructions"), messages: Some("input") }),
    input_fields: &["input"],
    texts: &[
        Joined(&["output.[].content.[].text", "output.[].content.[].refusal", "output.[].name", "output.[].arguments"]),
        Joined(&["response.output.[].content.[].text", "response.output.[].name", "response.output.[].arguments"]),
        Joined(&["delta"]),
    ],
    ..Protocol::UNKNOWN
};

const MESSAGE_EVENTS: &[&str] = &["message_", "content_block_", "ping"];

static MESSAGES: Protocol = Protocol {
    name: "anthropic-messages",
    operation: "chat",
    provider: Some("anthropic"),
    errors: ErrorShape::Nested,
    routes: &[("POST /messages", Run), ("POST /messages/count_tokens", Other)],
    signs: &[
        ("type", OwnAt(MESSAGE_EVENTS)),
        ("@event", OwnAt(MESSAGE_EVENTS)),
        ("type", EndAt(&["message_stop"])),
        ("@event", EndAt(&["message_stop"])),
        ("type", FailureAt(&["error"])),
        ("@event", FailureAt(&["error"])),
        ("usage.input_tokens", Input(0)),
        ("usage.cache_creation_input_tokens", Input(1)),
        ("usage.cache_read_input_tokens", Input(2)),
        ("usage.output_tokens", Output(0)),
        ("message.usage.input_tokens", Input(0)),
        ("message.usage.cache_creation_input_tokens", Input(1)),
        ("message.usage.cache_read_input_tokens", Input(2)),
        ("message.usage.output_tokens", Output(0)),
        ("model", Model),
        ("message.model", Model),
    ],
    needs_end: true,
    prompt: Some(PromptPlace { field: Some("system"), messages: None }),
    input_fields: &["messages"],
    texts: &[Joined(&[
        "content.[].text",
        "content.[].name",
        "content.[].input",
        "content_block.name",
        "delta.text",
        "delta.partial_json",
    ])],
    ..Protocol::UNKNOWN
};

static LANGGRAPH: Protocol = Protocol {
    name: "langgraph",
    routes: &[
        ("POST /threads", Opens),
        ("POST /threads/search", Other),
        ("POST /threads/count", Other),
        ("POST /threads/prune", Other),
        ("POST /threads/{}/copy", Opens),
        ("POST /threads/{}/runs", Run),
        ("POST /threads/{}/runs/stream", Run),
        ("POST /threads/{}/runs/wait", Run),
        ("POST /threads/{}/commands", Run),
        ("POST /threads/{}/messages", Run),
        ("* /threads/{}/**", InSession),
        ("POST /runs", Run),
        ("POST /runs/stream", Run),
        ("POST /runs/wait", Run),
        ("POST /runs/cancel", Other),
        ("POST /runs/crons/**", Other),
        ("POST /assistants", Other),
        ("POST /assistants/search", Other),
        ("POST /assistants/count", Other),
        ("POST /assistants/*/versions", Other),
        ("POST /assistants/*/latest", Other),
        ("POST /store/items/search", Other),
        ("POST /store/namespaces", Other),
    ],
    session_fields: &["thread_id"],
    signs: &[("@event", FailureAt(&["error"])), ("__error__", Failure), ("thread_id", OpenedId)],
    input_fields: &["input"],
    texts: &[Last(&["messages.[].content", "*.messages.[].content"]), Joined(&["[].content"])],
    ..Protocol::UNKNOWN
};

const ADK_APP: &[&str] = &["app_name", "appName"];

static ADK: Protocol = Protocol {
    name: "google-adk",
    routes: &[
        ("POST /run", Run),
        ("POST /run_sse", Run),
        ("POST /apps/{}/users/{}/sessions", Opens),
        ("POST /apps/{}/users/{}/sessions/{}", Opens),
        ("* /apps/{}/users/{}/sessions/{}/**", InSession),
    ],
    marks: &[ADK_APP],
    session_fields: &["session_id", "sessionId"],
    session_scope: &[ADK_APP, &["user_id", "userId"]],
    signs: &[
        ("error", Failure),
        ("id", OpenedId),
        ("partial", Partial),
        ("usageMetadata.promptTokenCount", Input(0)),
        ("usageMetadata.toolUsePromptTokenCount", Input(1)),
        ("usageMetadata.candidatesTokenCount", Output(0)),
        ("usageMetadata.thoughtsTokenCount", Output(1)),
    ],
    adds_tokens_up: true,
    input_fields: &["newMessage", "new_message"],
    texts: &[Last(&["content.parts.[].text", "[].content.parts.[].text"])],
    ..Protocol::UNKNOWN
};

static MCP: Protocol = Protocol {
    name: "mcp",
    operation: "execute_tool",
    errors: ErrorShape::JsonRpc,
    methods: &[
        ("tools/call", Run),
        ("initialize", Opens),
        ("ping", InSession),
        ("tools/*", InSession),
        ("resources/*", InSession),
        ("prompts/*", InSession),
        ("completion/*", InSession),
        ("logging/*", InSession),
        ("notifications/*", InSession),
        ("server/*", InSession),
        ("subscriptions/*", InSession),
    ],
    session_header: Some("mcp-session-id"),
    signs: &[("result", End), ("error", Failure), ("result.isError", Failure)],
    input_fields: &["params.arguments"],
    texts: &[Joined(&["result.content.[].text"]), Last(&["result.structuredContent"])],
    needs_end: true,
    ..Protocol::UNKNOWN
};

const TASK_ENDS: &[&str] = &[
    "completed",
    "canceled",
    "input-required",
    "auth-required",
    "TASK_STATE_COMPLETED",
    "TASK_STATE_CANCELED",
    "TASK_STATE_CANCELLED",
    "TASK_STATE_INPUT_REQUIRED",
    "TASK_STATE_AUTH_REQUIRED",
];
const TASK_FAILURES: &[&str] = &["failed", "rejected", "TASK_STATE_FAILED", "TASK_STATE_REJECTED"];

static A2A: Protocol = Protocol {
    name: "a2a",
    errors: ErrorShape::JsonRpc,
    routes: &[
        ("POST /message:send", Run),
        ("POST /message:stream", Run),
        ("GET /tasks/{}", InSession),
        ("* /tasks/{}:cancel", InSession),
        ("* /tasks/{}:subscribe", InSession),
        ("* /tasks/{}/pushNotificationConfigs/**", InSession),
    ],
    methods: &[
        ("message/send", Run),
        ("message/stream", Run),
        ("SendMessage", Run),
        ("SendStreamingMessage", Run),
        ("tasks/list", Other),
        ("ListTasks", Other),
        ("tasks/*", InSession),
        ("GetTask*", InSession),
        ("CancelTask", InSession),
        ("SubscribeToTask", InSession),
        ("CreateTaskPush*", InSession),
        ("ListTaskPush*", InSession),
        ("DeleteTaskPush*", InSession),
        ("agent/*", Other),
        ("GetExtendedAgentCard", Other),
    ],
    session_fields: &[
        "params.message.contextId",
        "params.message.taskId",
        "message.contextId",
        "message.taskId",
        "params.taskId",
        "params.id",
    ],
    signs: &[
        ("error", Failure),
        ("status.state", EndAt(TASK_ENDS)),
        ("task.status.state", EndAt(TASK_ENDS)),
        ("statusUpdate.status.state", EndAt(TASK_ENDS)),
        ("status.state", FailureAt(TASK_FAILURES)),
        ("task.status.state", FailureAt(TASK_FAILURES)),
        ("statusUpdate.status.state", FailureAt(TASK_FAILURES)),
        // An agent may answer with one message, and make no task.
        ("kind", EndAt(&["message"])),
        ("message", End),
        ("contextId", Id),
        ("taskId", Id),
        ("result.id", Id),
        ("task.contextId", Id),
        ("task.id", Id),
        ("message.contextId", Id),
        ("statusUpdate.contextId", Id),
        ("statusUpdate.taskId", Id),
    ],
    input_fields: &["params.message.parts", "message.parts"],
    texts: &[
        Joined(&["artifact.parts.[].text", "artifactUpdate.artifact.parts.[].text"]),
        Joined(&["artifacts.[].parts.[].text", "task.artifacts.[].parts.[].text"]),
        Joined(&["parts.[].text", "message.parts.[].text"]),
        Last(&["status.message.parts.[].text", "*.status.message.parts.[].text"]),
    ],
    needs_end: true,
    ..Protocol::UNKNOWN
};

static AG_UI: Protocol = Protocol {
    name: "ag-ui",
    marks: &[&["threadId"], &["runId", "messages"]],
    session_fields: &["threadId"],
    signs: &[
        ("type", OwnAt(&["RUN_", "STEP_", "TEXT_MESSAGE_", "TOOL_CALL_", "STATE_"])),
        ("type", EndAt(&["RUN_FINISHED"])),
        ("type", FailureAt(&["RUN_ERROR"])),
    ],
    input_fields: &["messages"],
    texts: &[Joined(&["delta"])],
    needs_end: true,
    ..Protocol::UNKNOWN
};
