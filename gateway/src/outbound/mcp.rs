//! Calls a tool on an MCP server, in the newest revision of the protocol that the server speaks.

use std::error::Error;

use hyper::StatusCode;
use pinion_actors::{AgentCall, CallFailure, Provenance, Report, off_the_workers_if_large};
use pinion_schemas::{
    federation::{HostRun, Transport},
    json::{Json, Kind},
    limits,
};
use rmcp::{
    ErrorData, Peer, RoleClient, ServiceError,
    model::{CallToolRequestParams, ClientConfig, ErrorCode, Implementation, PaginatedRequestParams, ProtocolVersion},
    service::{ClientInitializeError, ClientLifecycleMode, ClientServiceExt},
    transport::{
        StreamableHttpClientTransport,
        streamable_http_client::{StreamableHttpClientTransportConfig, StreamableHttpError},
    },
};
use serde_json::json;

use super::{
    agent::{Payload, vendor_context},
    attempt::Attempt,
    bodies::{parse_small, within_limit},
    failure::{answer_too_large, final_failure, invalid_answer, refused, retryable_failure},
    mcp_headers::{KnownTools, Mirrored},
    mcp_http::{Arguments, ToolHttp},
};
use crate::host::{self, IDEMPOTENCY_KEY, PARENT, RUN};

const MOST_PAGES: usize = 100;

/// A call ends by being dropped when its run is cancelled, and this then tells the server.
struct CancelOnDrop(ToolHttp);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        if let Some(runtime) = tokio::runtime::Handle::try_current().ok().filter(|_| self.0.is_unanswered()) {
            let http = self.0.clone();
            runtime.spawn(async move { http.cancel().await });
        }
    }
}

pub(super) async fn call(
    attempt: &Attempt<'_>,
    call: &AgentCall,
    (tool, known): (&str, &KnownTools),
    Payload { input, sending, .. }: Payload,
    own_id: &str,
) -> Result<Report, CallFailure> {
    let url = attempt.url(&call.to.url)?;
    let headers = attempt.headers(&url)?.iter().map(|(name, value)| (name.clone(), value.clone())).collect();
    let connections = attempt.client.connections_to(&url).await?.clone();
    let http = ToolHttp::new(connections, attempt.repetition.clone(), call.to.room.clone());
    let _cancel = CancelOnDrop(http.clone());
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
        let mut arguments = Arguments { object: arguments(input), headers: Default::default(), held: sending };
        if revision.as_str() >= ProtocolVersion::STANDARD_HEADERS.as_str() {
            let key = (call.tenant.clone(), call.to.url.clone(), tool.to_owned());
            let mirrored = known.get_or(key, find_mirrored(attempt, client.peer(), &http, tool)).await?;
            let Arguments { object, headers, .. } = &mut arguments;
            *headers = off_the_workers_if_large(object.text_bytes(), || mirrored.headers(object));
        }
        (*http.0.arguments.lock(), *http.0.failure.lock()) = (Some(arguments), None);
        match client.peer().call_tool(parameters(attempt, call, tool)).await {
            Ok(_) => Ok(revision),
            // The tool may have changed since it was listed.
            Err(ServiceError::McpError(error)) if error.code == ErrorCode::HEADER_MISMATCH => {
                known.forget();
                Err(retryable_failure(rpc_failure(attempt, &error).failure.message))
            }
            Err(error) => Err(not_answered(attempt, error)),
        }
    };
    let revision =
        attempt.with_timeout(exchange).await.map_err(|vague| http.0.failure.lock().take().unwrap_or(vague))?;
    let result = http.0.result.lock().take().unwrap_or_default();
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

/// A tool that is not listed may still be callable, so only a failure that may pass is an error.
async fn find_mirrored(
    attempt: &Attempt<'_>,
    server: &Peer<RoleClient>,
    http: &ToolHttp,
    tool: &str,
) -> Result<Mirrored, CallFailure> {
    let mut cursor = None;
    for _ in 0..MOST_PAGES {
        cursor = match server.list_tools(Some(PaginatedRequestParams::default().with_cursor(cursor))).await {
            Ok(page) => page.next_cursor,
            Err(error) => {
                let failed = http.0.failure.lock().take().unwrap_or_else(|| not_answered(attempt, error));
                return if failed.retryable { Err(failed) } else { Ok(Mirrored::default()) };
            }
        };
        let page = http.0.result.lock().take().unwrap_or_default();
        let is_wanted = |each: &Json| each.field("name").as_str().as_deref() == Some(tool);
        let found = off_the_workers_if_large(page.text_bytes(), || {
            page.field("tools").find_child(|_, each| is_wanted(&each).then(|| Mirrored::of(&each.field("inputSchema"))))
        });
        attempt.to.room.shrink(0);
        if found.is_some() || cursor.is_none() {
            return Ok(found.unwrap_or_default());
        }
    }
    Ok(Mirrored::default())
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
        Some(
            StreamableHttpError::UnexpectedServerResponse(_)
            | StreamableHttpError::UnexpectedContentType(_)
            | StreamableHttpError::Deserialize(_),
        ) => invalid_answer("MCP"),
        _ => retryable_failure("the MCP server broke the call off"),
    }
}
