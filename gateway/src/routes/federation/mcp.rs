//! Workflows and deployed agents as MCP tools. Nothing is kept for a session, so any node takes any request.

use std::{io, sync::Arc};

use bytes::Bytes;
use http_body_util::{BodyExt, Either, Full};
use hyper::header::{self, HeaderValue};
use parking_lot::Mutex;
use pinion_actors::{off_the_workers_if_large, state};
use pinion_schemas::{
    Code, Error, RunId, UserKey,
    federation::Transport,
    json,
    json::{Json, JsonObject},
    key::Scope,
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
use url::{Host, Url};

use super::{
    mcp_call::{self, SESSION},
    offer::{self, StartRequest},
};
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

/// MCP requires this check against DNS rebinding, so the `Host` header, which such a page controls, counts for nothing.
fn check_origin(call: &Call) -> Result<(), Error> {
    let Some(origin) = call.head.headers.get(header::ORIGIN) else { return Ok(()) };
    let (origin, config) = (origin.to_str().unwrap_or_default(), &call.app.config);
    let is_own = |url: Url| match url.host() {
        Some(Host::Domain("localhost")) => true,
        Some(Host::Ipv4(address)) if address.is_loopback() => true,
        Some(Host::Ipv6(address)) if address.is_loopback() => true,
        _ => Url::parse(&config.host.url).is_ok_and(|own| own.origin() == url.origin()),
    };
    if Url::parse(origin).is_ok_and(is_own) || config.mcp_origins.iter().any(|each| each.eq_ignore_ascii_case(origin)) {
        return Ok(());
    }
    Err(Error::new(Code::Forbidden, "this Origin may not call MCP; the operator can allow it with mcp_origins"))
}

async fn serve(mut call: Call) -> Result<Response, Error> {
    check_origin(&call)?;
    // rmcp parses all that it is given, so a tool's arguments and its output go past it.
    let (rest, arguments) = call.carry(&["params"], |message| message.take_nested(&["params", "arguments"]))?;
    let rest = rest.detached().into_bytes();
    let mut message = call.parse(&rest, json::parse_value)?;
    let meta = message.pointer_mut("/params/_meta").map(Value::take).unwrap_or_default();
    offer::adopt_trace(&mut call, &meta);
    let (id, token) = (message["id"].clone(), meta["progressToken"].clone());
    match message["method"].as_str().unwrap_or_default() {
        "initialize" => {
            let answer = pass_to_rmcp(call, rest, meta, None).await?;
            return Ok(response::with_header(answer, SESSION, mcp_call::new_session()));
        }
        "notifications/cancelled" => mcp_call::cancel(&call, &message["params"]["requestId"]).await?,
        "tools/call" => {
            call.caller()?.require(Scope::CreateRuns)?;
            let takes_stream = call.header("accept").is_some_and(|accept| accept.contains("text/event-stream"));
            let object = arguments.and_then(|given| given.as_object()).unwrap_or_default();
            let (scope, room) = (mcp_call::scope_of(&call, &id), Arc::clone(&call.room));
            let arguments = Arguments { object, scope, body: std::mem::take(&mut call.body) };
            let answer = pass_to_rmcp(call, rest, meta, Some(arguments));
            return match takes_stream && (token.is_string() || token.is_number()) {
                true => mcp_call::with_progress(Box::pin(answer), id, token, room).await,
                false => answer.await,
            };
        }
        _ => {}
    }
    pass_to_rmcp(call, rest, meta, None).await
}

async fn pass_to_rmcp(call: Call, rest: Bytes, meta: Value, arguments: Option<Arguments>) -> Result<Response, Error> {
    let mut request = hyper::Request::from_parts(call.head.clone(), Full::new(rest));
    for name in [header::CONTENT_LENGTH.as_str(), header::ORIGIN.as_str(), SESSION] {
        request.headers_mut().remove(name);
    }
    for (name, value) in
        [(header::ACCEPT, "application/json, text/event-stream"), (header::CONTENT_TYPE, "application/json")]
    {
        request.headers_mut().insert(name, HeaderValue::from_static(value));
    }
    // rmcp's check of the `Host` header is not needed beside that of `Origin`, and would refuse every name but localhost.
    let config = StreamableHttpServerConfig::default()
        .disable_allowed_hosts()
        .with_legacy_session_mode(false)
        .with_json_response(true);
    let carried = Arc::new(Mutex::new(Carried { arguments, output: None }));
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

#[derive(Default)]
struct Arguments {
    object: JsonObject,
    scope: Option<UserKey>,
    /// For its share of memory, until the run has started.
    body: BufferedBody,
}

struct Carried {
    arguments: Option<Arguments>,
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
        let Arguments { object: inputs, scope, body } = self.carried.lock().arguments.take().unwrap_or_default();
        let order = StartRequest {
            transport: Transport::Mcp,
            versions: [&preferred, version],
            name: &request.name,
            inputs,
            metadata: &self.meta,
            key,
            context: None,
            scope,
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
                    let _ = mcp_call::withdraw(call, run).await;
                }
                Err(ErrorData::invalid_request("the request was cancelled", None))
            }
        }
    }
}

impl Tools {
    async fn result_of(&self, run: RunId) -> Result<CallToolResult, Error> {
        let outcome = offer::await_outcome(&self.call, run, |outcome| outcome.status.is_terminal()).await?;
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
