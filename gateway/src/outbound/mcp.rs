//! Calls a tool on an MCP server, in the newest revision of the protocol that the server speaks.

use std::{error::Error, sync::Arc};

use hyper::StatusCode;
use parking_lot::Mutex;
use pinion_actors::{AgentCall, CallFailure, Provenance, Report, off_the_workers_if_large};
use pinion_schemas::{
    federation::{HostRun, Transport},
    json::{Json, Kind},
    limits,
};
use rmcp::{
    ErrorData, ServiceError,
    model::{CallToolRequestParams, ClientConfig, ErrorCode, Implementation, ProtocolVersion},
    service::{ClientInitializeError, ClientLifecycleMode, ClientServiceExt},
    transport::{
        StreamableHttpClientTransport,
        streamable_http_client::{StreamableHttpClientTransportConfig, StreamableHttpError},
    },
};
use serde_json::json;

use super::{
    agent::{Payload, vendor_context},
    attempt::{
        Attempt, answer_too_large, final_failure, invalid_answer, parse_small, refused, retryable_failure, within_limit,
    },
    mcp_http::{TooLarge, ToolCall, ToolHttp},
};
use crate::host::{self, IDEMPOTENCY_KEY, PARENT, RUN};

pub(super) async fn call(
    attempt: &Attempt<'_>,
    call: &AgentCall,
    tool: &str,
    Payload { input, sending, .. }: Payload,
    own_id: &str,
) -> Result<Report, CallFailure> {
    let url = attempt.url(&call.to.url)?;
    let headers = attempt.headers(&url)?.iter().map(|(name, value)| (name.clone(), value.clone())).collect();
    let http = ToolHttp(Arc::new(ToolCall {
        client: attempt.client.client_for(&url)?,
        arguments: Mutex::new(Some((arguments(input), sending))),
        room: call.to.room.clone(),
        result: Default::default(),
    }));
    let config = StreamableHttpClientTransportConfig::with_uri(url.as_str()).custom_headers(headers);
    let transport = StreamableHttpClientTransport::with_client(http.clone(), config);
    let lifecycle = ClientLifecycleMode::Auto {
        preferred_versions: vec![ProtocolVersion::LATEST],
        legacy_version: Some(ProtocolVersion::LATEST_WITH_INITIALIZE),
    };
    let identity = ClientConfig::new(Default::default(), Implementation::new("pinion", env!("CARGO_PKG_VERSION")));

    let exchange = async {
        let client =
            identity.serve_with_lifecycle(transport, lifecycle).await.map_err(|error| not_connected(attempt, error))?;
        let revision = client.peer_info().map(|server| server.protocol_version.to_string()).unwrap_or_default();
        client.peer().call_tool(parameters(attempt, call, tool)).await.map_err(|error| not_answered(attempt, error))?;
        Ok(revision)
    };
    let revision = attempt.with_timeout(exchange).await;
    let (revision, result) = match (revision, http.0.result.lock().take()) {
        (_, Some(Err(TooLarge))) => return Err(answer_too_large(limits::AGENT_ANSWER_BYTES)),
        (revision, result) => (revision?, result.and_then(Result::ok).unwrap_or_default()),
    };
    let (run, output) = off_the_workers_if_large(result.text_bytes(), || {
        let result =
            Json::read(result.into_bytes()).map_err(|error| invalid_answer(format_args!("usable JSON: {error}")))?;
        Ok::<_, CallFailure>((parse_small(&result.field("_meta").field(RUN)), output(attempt, &result)))
    })?;

    let preferred = ProtocolVersion::LATEST.to_string();
    let provenance = Provenance {
        cause: HostRun::read(&run, own_id),
        negotiation: Some(host::negotiation(
            Transport::Mcp,
            &url.origin().ascii_serialization(),
            [&preferred, &preferred, &revision],
        )),
        task_ended: true,
        ..Provenance::default()
    };
    Ok(Report::Ended(output, provenance))
}

fn arguments(input: Json) -> Json {
    match input.kind() {
        Kind::Object => input,
        Kind::Null => Json::of([]),
        _ => Json::of([("input", input)]),
    }
}

/// All but the arguments, which [`ToolHttp`] adds.
fn parameters(attempt: &Attempt, call: &AgentCall, tool: &str) -> CallToolRequestParams {
    let mut meta = attempt.carrier.clone();
    meta.extend([(PARENT.to_owned(), json!(attempt.parent)), (IDEMPOTENCY_KEY.to_owned(), json!(call.invocation_id))]);
    meta.extend(vendor_context(call));
    let mut parameters = CallToolRequestParams::new(tool.to_owned());
    parameters.meta = Some(meta.into());
    parameters
}

fn output(attempt: &Attempt, result: &Json) -> Result<Json, CallFailure> {
    let (content, mut texts, mut is_all_text) = (result.field("content"), Vec::new(), true);
    content.for_each_item(|block| match block.field("text").as_str() {
        Some(text) => texts.push(text.into_owned()),
        None => is_all_text = false,
    });
    let text = texts.join("\n");
    if result.field("isError").shallow() == true {
        return Err(final_failure("tool_failed", format!("the tool failed: {}", attempt.quote(&text))));
    }
    let as_text = || Json::of([("text", text.as_str().into())]);
    let output = match result.field("structuredContent") {
        structured if !structured.is_null() => structured,
        _ if is_all_text => {
            Json::read(text.clone().into()).ok().filter(|read| read.kind() == Kind::Object).unwrap_or_else(as_text)
        }
        _ => as_text().with("content", content),
    };
    within_limit(output)
}

fn not_connected(attempt: &Attempt, error: ClientInitializeError) -> CallFailure {
    match error {
        ClientInitializeError::LegacyFallbackFailed { fallback, .. } => not_connected(attempt, *fallback),
        ClientInitializeError::TransportError { error, .. } => transport_failure(attempt, &*error.error),
        ClientInitializeError::JsonRpcError(error) => rpc_failure(attempt, &error),
        ClientInitializeError::ConnectionClosed(_) => retryable_failure("the MCP server closed the connection"),
        ClientInitializeError::NoCompatibleProtocolVersion { .. } => {
            final_failure("agent_refused", "the MCP server speaks no revision that Pinion does")
        }
        _ => invalid_answer("MCP"),
    }
}

fn not_answered(attempt: &Attempt, error: ServiceError) -> CallFailure {
    match error {
        ServiceError::McpError(error) => rpc_failure(attempt, &error),
        ServiceError::TransportSend(error) => transport_failure(attempt, &*error.error),
        ServiceError::TransportClosed | ServiceError::Cancelled { .. } => {
            retryable_failure("the MCP server closed the connection")
        }
        _ => invalid_answer("a tool's result; Pinion answers no request for input"),
    }
}

fn rpc_failure(attempt: &Attempt, error: &ErrorData) -> CallFailure {
    let message = format!("the MCP server answered error {}: {}", error.code.0, attempt.quote(&error.message));
    if error.code == ErrorCode::INTERNAL_ERROR {
        retryable_failure(message)
    } else {
        final_failure("agent_refused", message)
    }
}

fn transport_failure(attempt: &Attempt, error: &(dyn Error + 'static)) -> CallFailure {
    let by_status = |status| refused(StatusCode::from_u16(status).unwrap_or(StatusCode::BAD_GATEWAY));
    match error.downcast_ref::<StreamableHttpError<reqwest::Error>>() {
        Some(StreamableHttpError::Client(error)) => attempt.transport_failure(error),
        Some(StreamableHttpError::HttpStatus(error)) => by_status(error.status),
        Some(StreamableHttpError::AuthRequired(_)) => by_status(401),
        Some(StreamableHttpError::InsufficientScope(_)) => by_status(403),
        Some(StreamableHttpError::ResponseBodyTooLarge { .. }) => answer_too_large(limits::AGENT_ANSWER_BYTES),
        Some(StreamableHttpError::UnexpectedServerResponse(text)) => text
            .strip_prefix("HTTP ")
            .and_then(|rest| rest.get(..3)?.parse().ok())
            .map_or_else(|| invalid_answer("MCP"), by_status),
        Some(StreamableHttpError::UnexpectedContentType(_) | StreamableHttpError::Deserialize(_)) => {
            invalid_answer("MCP")
        }
        _ => retryable_failure("the MCP server broke the call off"),
    }
}
