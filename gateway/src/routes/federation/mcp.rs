//! Workflows and deployed agents as MCP tools. There are no sessions, so any node takes any request.

use std::{io, sync::Arc};

use http_body_util::{BodyExt, Either, Full};
use hyper::header::{self, HeaderValue};
use parking_lot::Mutex;
use pinion_actors::{Action, RunCommand, off_the_workers_if_large, state};
use pinion_schemas::{
    Code, Error, RunId,
    federation::Transport,
    json,
    json::{Json, JsonObject},
    key::Scope,
    run::Status,
};
use rmcp::{
    ErrorData, RoleServer, ServerHandler,
    model::{
        CallToolRequestParams, CallToolResponse, CallToolResult, ContentBlock, Implementation, ListToolsResult,
        PaginatedRequestParams, ProtocolVersion, ServerConfig, Tool,
    },
    service::RequestContext,
    transport::streamable_http_server::{
        StreamableHttpServerConfig, StreamableHttpService, session::never::NeverSessionManager,
    },
};
use serde_json::{Map, Value, json};

use super::offer::{self, StartRequest};
use crate::{
    body::BufferedBody,
    call::Call,
    headers,
    host::{IDEMPOTENCY_KEY, RUN},
    response::{self, Response},
    route_spec::Access::Read,
    routing::Route,
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::new("POST /mcp", "mcp", Read(Scope::Read), serve)
            .about("MCP over streamable HTTP: each workflow and deployed agent is a tool")
            .takes::<Map<String, Value>>()
            .gives::<Value>(200),
    ]
}

async fn serve(mut call: Call) -> Result<Response, Error> {
    // rmcp parses all that it is given, so a tool's arguments and its output go past it.
    let (rest, arguments) = call.carry(|message| message.take_nested(&["params", "arguments"]))?;
    let rest = rest.detached().into_bytes();
    let mut message = call.parse(&rest, json::parse_value)?;
    if message["method"] == "tools/call" {
        call.caller()?.require(Scope::CreateRuns)?;
    }
    let meta = message.pointer_mut("/params/_meta").map(Value::take).unwrap_or_default();
    offer::adopt_trace(&mut call, &meta);
    let mut request = hyper::Request::from_parts(call.head.clone(), Full::new(rest));
    request.headers_mut().remove(header::CONTENT_LENGTH);
    for (name, value) in
        [(header::ACCEPT, "application/json, text/event-stream"), (header::CONTENT_TYPE, "application/json")]
    {
        request.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    // rmcp's check of the `Host` header guards against DNS rebinding. It is not needed here: every request needs a key,
    // which a hostile web page does not have.
    let config = StreamableHttpServerConfig::default()
        .disable_allowed_hosts()
        .with_legacy_session_mode(false)
        .with_json_response(true);
    let arguments = arguments.and_then(|given| given.as_object()).unwrap_or_default();
    let carried =
        Arc::new(Mutex::new(Carried { arguments: Some((arguments, std::mem::take(&mut call.body))), output: None }));
    let tools = Tools { call: Arc::new(call), meta: Arc::new(meta), carried: Arc::clone(&carried) };
    let service =
        StreamableHttpService::new(move || Ok(tools.clone()), Arc::new(NeverSessionManager::default()), config);
    let (mut head, body) = service.handle(request).await.into_parts();
    let Some(output) = carried.lock().output.take() else {
        return Ok(Response::from_parts(head, Either::Right(body.map_err(io::Error::other).boxed_unsync())));
    };
    let message = Json::read(body.collect().await.map(|body| body.to_bytes()).unwrap_or_default())?;
    head.headers.remove(header::CONTENT_LENGTH);
    let answer = off_the_workers_if_large(output.text_bytes(), || with_output(message, output));
    Ok(Response::from_parts(head, response::carried(answer).into_body()))
}

fn with_output(message: Json, output: Json) -> Json {
    let content = json!([{"type": "text", "text": output.to_string()}]);
    let result = message.field("result").fields().with("content", content).with("structuredContent", output);
    message.with("result", result)
}

struct Carried {
    /// With the body's share of memory, until the run has started.
    arguments: Option<(JsonObject, BufferedBody)>,
    output: Option<Json>,
}

#[derive(Clone)]
struct Tools {
    call: Arc<Call>,
    meta: Arc<Value>,
    carried: Arc<Mutex<Carried>>,
}

fn rpc_error(error: Error) -> ErrorData {
    let data = Some(json!(error));
    match error.code {
        Code::NotFound | Code::IdempotencyKeyMismatch => ErrorData::invalid_params(error.message, data),
        _ if error.is_transient() || error.code == Code::InternalError => {
            ErrorData::internal_error(error.message, data)
        }
        _ => ErrorData::invalid_request(error.message, data),
    }
}

impl ServerHandler for Tools {
    fn get_info(&self) -> ServerConfig {
        // OpenWOP requires an MCP server to declare resources, prompts and logging too, though Pinion has none.
        let capabilities = json!({"tools": {}, "resources": {}, "prompts": {}, "logging": {}});
        ServerConfig::new(serde_json::from_value(capabilities).unwrap_or_default())
            .with_server_info(Implementation::new("pinion", env!("CARGO_PKG_VERSION")))
    }

    #[allow(deprecated, reason = "the older revisions have it")]
    async fn set_level(
        &self,
        _: rmcp::model::SetLevelRequestParams,
        _: RequestContext<RoleServer>,
    ) -> Result<(), ErrorData> {
        Ok(())
    }

    async fn list_tools(
        &self,
        _: Option<PaginatedRequestParams>,
        _: RequestContext<RoleServer>,
    ) -> Result<ListToolsResult, ErrorData> {
        let offers = self.call.scan(state::federation::offers).await.map_err(rpc_error)?;
        let tools = offers
            .into_iter()
            .map(|offer| Tool::new(offer.name, offer.description, offer.input_schema).with_title(offer.title));
        Ok(ListToolsResult::with_all_items(tools.collect()))
    }

    async fn call_tool(
        &self,
        request: CallToolRequestParams,
        context: RequestContext<RoleServer>,
    ) -> Result<CallToolResponse, ErrorData> {
        let call = &self.call;
        let key = self.meta[IDEMPOTENCY_KEY].as_str().or(call.header(headers::IDEMPOTENCY_KEY));
        let version = call.header("mcp-protocol-version").unwrap_or("2025-03-26");
        let preferred = ProtocolVersion::LATEST.to_string();
        let (inputs, body) = self.carried.lock().arguments.take().unwrap_or_default();
        let order = StartRequest {
            transport: Transport::Mcp,
            versions: [&preferred, version],
            name: &request.name,
            inputs,
            metadata: &self.meta,
            key,
            context: None,
        };
        let run = match offer::start(call, order).await {
            // Invalid arguments are reported as a tool result, not a protocol error, so that a model can read the
            // message and correct its call.
            Err(error) if error.code == Code::ValidationError => {
                return Ok(CallToolResult::error(vec![ContentBlock::text(error.message)]).into());
            }
            started => started.map_err(rpc_error)?,
        };
        drop(body);
        match context.ct.run_until_cancelled(self.result_of(run)).await {
            Some(result) => result.map(Into::into).map_err(rpc_error),
            None => {
                // A caller that sent an idempotency key can ask again for the result, so its run goes on. Any other run
                // is withdrawn.
                if key.is_none() {
                    let command = RunCommand::Withdraw { reason: "mcp-request-cancelled".to_owned() };
                    call.submit(Action::Steer { run, command }, None).await;
                }
                Err(ErrorData::invalid_request("the request was cancelled", None))
            }
        }
    }
}

impl Tools {
    async fn result_of(&self, run: RunId) -> Result<CallToolResult, Error> {
        let outcome = offer::await_outcome(&self.call, run, Status::is_terminal).await?;
        let result = match (offer::output_of(&outcome), &outcome.error) {
            (Some(output), _) => {
                self.carried.lock().output = Some(output);
                CallToolResult::structured(json!({}))
            }
            (_, Some(failure)) => {
                CallToolResult::error(vec![ContentBlock::text(format!("{} ({})", failure.message, failure.code))])
            }
            _ => CallToolResult::error(vec![ContentBlock::text("the run was cancelled")]),
        };
        Ok(result.with_meta(Some(
            Map::from_iter([(RUN.to_owned(), offer::run_reference(&self.call, run, &outcome)?)]).into(),
        )))
    }
}
