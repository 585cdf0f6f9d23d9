//! The documents in which this host describes itself: OpenWOP discovery, OpenAPI and effect seams. Tests check each
//! capability that is claimed here.

use std::sync::LazyLock;

use aws_lc_rs::digest::{SHA256, digest};
use data_encoding::HEXLOWER;
use hyper::StatusCode;
use pinion_actors::state::audit::{CHECKPOINT_ENTRIES, CHECKPOINT_SECONDS};
use pinion_schemas::{
    Error,
    deployment::State,
    eval::Mode,
    key::{Role, Scope},
    limits,
    portability::Kind,
};
use rmcp::model::ProtocolVersion;
use serde_json::{Value, json};

use crate::{
    app::App,
    call::Call,
    openapi,
    response::{self, Response, ok, with_header},
    route_spec::Access::{Open, Read},
    routing::Route,
    spelling::{ISSUER, Major, a2a::Dialect},
};

const CHANNELS: [&str; 3] = ["stable", "canary", "latest"];
/// The version of OpenWOP's execution model that is served. It covers the supervisor loop, the escalation of
/// low-confidence decisions, and causation across hosts.
const EXECUTION_MODEL: u8 = 3;
/// When the lists of MCP and A2A versions were last compared with those protocols' own.
const REFRESHED_AT: &str = "2026-12-21";

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::new("GET /.well-known/openwop", "discover", Open, discover)
            .about("What this host serves")
            .gives::<Value>(200),
        Route::new("GET /openapi.json", "getOpenApi", Open, |call| async move {
            Ok(ok(&openapi::document(&call.app.routes, call.major)))
        })
        .about("This document")
        .gives::<Value>(200),
        Route::new("GET /host/effect-seams", "getEffectSeams", Read(Scope::Read), effect_seams)
            .about("Every way in which a run reaches the outside, and what keeps a replay from it")
            .gives::<Value>(200),
    ]
}

async fn discover(call: Call) -> Result<Response, Error> {
    // The default host id comes from replicated state, which a new node may not have received yet.
    if call.app.node.origin() == 0 {
        call.app.node.sync().await?;
    }
    let (host_id, url) = (call.app.host_id(), call.own_url());
    let document = if call.major == Major::V1 { v1(&call.app, &host_id, &url)? } else { v2(&call.app, &host_id, &url) }
        .to_string();
    let tag = format!("\"{}\"", HEXLOWER.encode(&digest(&SHA256, document.as_bytes()).as_ref()[..12]));
    let is_known = call.header("if-none-match").is_some_and(|tags| {
        tags.trim() == "*" || tags.split(',').any(|known| known.trim().trim_start_matches("W/") == tag)
    });
    let response = if is_known {
        response::empty(StatusCode::NOT_MODIFIED)
    } else {
        response::bytes(StatusCode::OK, "application/json", document)
    };
    let headers = [("etag", tag.as_str()), ("cache-control", "public, max-age=300"), ("vary", "OpenWOP-Version")];
    Ok(headers.into_iter().fold(response, |response, (name, value)| with_header(response, name, value)))
}

fn roles() -> Vec<Value> {
    let scopes = |role: Role| Scope::ALL.iter().filter(|scope| role.grants(**scope)).collect::<Vec<_>>();
    Role::ALL.iter().map(|&role| json!({"role": role, "scopes": scopes(role)})).collect()
}

fn portability() -> Value {
    json!({"export": true, "import": true, "dryRun": true, "kinds": Kind::ALL})
}

fn retry_policy(app: &App) -> Value {
    json!({"maxAttempts": app.config.webhook_retries.max_attempts, "backoff": "exponential"})
}

fn audit_integrity(app: &App) -> Result<Value, Error> {
    Ok(json!({
        "hashChain": true,
        "checkpointSignatureAlgorithm": "ed25519",
        "checkpointPublicKey": app.node.audit_key()?,
        "checkpointIntervalEntries": CHECKPOINT_ENTRIES,
        "checkpointIntervalSeconds": CHECKPOINT_SECONDS,
    }))
}

fn v1(app: &App, host_id: &str, url: &str) -> Result<Value, Error> {
    let mut auth = json!({"profiles": ["openwop-audit-log-integrity"], "auditLogIntegrity": audit_integrity(app)?});
    if let Some(oidc) = &app.config.oidc {
        auth["oidc"] = json!({"supported": true, "issuers": [oidc.issuer], "audience": oidc.audiences.last(), "supportedScopeMapping": "group-claim"});
    }
    Ok(json!({
        "auth": auth,
        "protocolVersion": Major::V1.version(),
        "protocolVersions": Major::VERSIONS,
        "preferredVersion": Major::V1.version(),
        "implementation": {"name": "pinion", "version": env!("CARGO_PKG_VERSION")},
        "engineVersion": 1,
        "eventLogSchemaVersion": 2,
        "supportedTransports": ["rest", "mcp", "a2a"],
        // Pinion runs no model, so it takes none of the envelopes that a model sends.
        "supportedEnvelopes": [],
        "schemaVersions": {},
        "limits": {
            "clarificationRounds": 0, "schemaRounds": 0, "envelopesPerTurn": 0,
            "maxNodeExecutions": limits::NODE_EXECUTIONS, "maxRequestBodyBytes": limits::BODY_BYTES,
        },
        "authorization": {"supported": true, "failClosed": true, "roles": roles()},
        "replay": {"supported": true, "modes": ["replay", "branch"], "sideEffectSuppression": "recorded-outcome"},
        "webhooks": {"supported": true, "signatureAlgorithms": ["v1"], "durable": true, "retryPolicy": retry_policy(app)},
        "agents": {
            "supported": true,
            "manifestRuntime": {"supported": true, "handoffValidation": false, "installScope": "tenant"},
            "deployment": {"supported": true, "channels": CHANNELS, "canary": true, "rollback": true, "states": State::ALL},
            "evalSuite": {"supported": true, "modes": Mode::SERVED, "maxTasksPerSuite": limits::EVAL_TASKS},
            "orchestrator": true, "dispatch": true, "dispatchMapping": true,
        },
        "portability": portability(),
        "subWorkflow": {"inputMapping": true},
        "multiAgent": {"executionModel": {
            "supported": true, "version": EXECUTION_MODEL, "confidenceEscalationFloor": 0.5, "confidenceEscalationInterruptKind": "approval",
            "crossHostCausation": {"supported": true, "hostId": host_id, "ancestryEndpointSupported": true},
        }},
        "mcp": {"supported": true, "serverMount": {"supported": true, "transports": ["streamable-http"], "samplingBridge": false, "elicitationBridge": false}},
        "a2a": {"supported": true, "agentCardUrl": format!("{url}/.well-known/agent-card.json"), "streaming": true, "pushNotifications": false},
        "extensions": {"pinion.api": {"root": "/host/pinion"}},
    }))
}

fn v2(app: &App, host_id: &str, url: &str) -> Value {
    let family = |witness: &str, mut facets: Value| {
        (facets["status"], facets["since"], facets["witness"]) =
            ("stable".into(), Major::V2.version().into(), witness.into());
        facets
    };
    let gated = |facets| family("witnessable-gated", facets);
    let lane =
        json!({"lane": "api-key", "issuers": [ISSUER], "revocation": "next-request", "minimumAssurance": "bearer"});
    let signed_in = app.config.oidc.iter().map(|oidc| {
        let window = oidc.token_time.as_secs();
        json!({"lane": "oidc", "issuers": [oidc.issuer], "revocation": "exp-only", "revocationWindowSeconds": window, "minimumAssurance": "bearer"})
    });
    let lanes: Vec<_> = [lane].into_iter().chain(signed_in).collect();
    let mut replay = json!({"modes": ["replay", "branch"], "effectSeamsManifest": "/host/effect-seams"});
    if let days @ 1.. = app.node.retention_ms() / 86_400_000 {
        replay["retention"] = json!({"days": days});
    }
    json!({
        "protocolVersions": Major::VERSIONS,
        "preferredVersion": Major::V1.version(),
        "implementation": {"name": "pinion", "version": env!("CARGO_PKG_VERSION")},
        "engineVersion": 1,
        "eventLogSchemaVersion": 3,
        "auth": family("seam-gated", json!({"lanes": lanes})),
        "authorization": gated(json!({"failClosed": true})),
        "agents": gated(json!({
            "manifestRuntime": {"installScope": "tenant"},
            "evalSuite": {"modes": Mode::SERVED},
            "deployment": {"channels": CHANNELS, "canary": true, "rollback": true},
        })),
        "multiAgent": family("claims-check", json!({"executionModel": {
            "version": EXECUTION_MODEL, "crossHostCausation": {"hostId": host_id, "ancestryEndpointSupported": true},
        }})),
        "mcp": family("seam-gated", json!({
            "revisions": ProtocolVersion::KNOWN_VERSIONS, "preferredVersion": ProtocolVersion::LATEST,
            "minimumRevision": ProtocolVersion::KNOWN_VERSIONS.first(), "refreshedAt": REFRESHED_AT,
            "serverUrls": [format!("{url}/v1/mcp")], "serverMount": {"transports": ["streamable-http"]},
        })),
        "a2a": family("seam-gated", json!({
            "versions": Dialect::ALL.map(Dialect::version), "preferredVersion": Dialect::V1.version(),
            "minimumVersion": Dialect::V03.version(), "refreshedAt": REFRESHED_AT,
            "agentCardUrl": format!("{url}/.well-known/agent-card.json"), "streaming": true, "pushNotifications": false,
        })),
        "portability": gated(portability()),
        "eventLog": family("claims-check", json!({})),
        "replay": gated(replay),
        "idempotency": gated(json!({})),
        "interrupt": gated(json!({"tokenAlgs": ["hs256"]})),
        "runList": gated(json!({"maxPageSize": limits::PAGE_RUNS, "filters": ["workflowId", "status"]})),
        "webhooks": gated(json!({
            "signatureAlgorithms": ["v1"],
            "retryPolicy": retry_policy(app),
            "deadLetter": {"retentionDays": limits::DEAD_LETTER_DAYS, "maxPageSize": limits::PAGE_RUNS},
        })),
        "extensions": {"pinion.api": {"root": "/host/pinion"}},
    })
}

async fn effect_seams(_: Call) -> Result<Response, Error> {
    static BUILD: LazyLock<Option<String>> = LazyLock::new(|| {
        let binary = std::env::current_exe().and_then(std::fs::read).ok()?;
        Some(HEXLOWER.encode(digest(&SHA256, &binary).as_ref()))
    });
    let build = tokio::task::spawn_blocking(|| BUILD.clone()).await.ok().flatten();
    let seam = |name: &str, kind: &str, by: &str| json!({"seam": name, "kind": kind, "guarded": true, "guardedBy": by, "branchReFires": true});
    Ok(ok(&json!({
        "manifestVersion": "1",
        "host": {"name": "pinion", "build": {"kind": "artifact-sha256", "id": build.unwrap_or_else(|| "unknown".to_owned())}},
        "seams": [
            seam("agent.call", "http", "a replay takes each answer from its source's record, and fails where there is none"),
            seam("remote.call", "http", "as for agents; this is every MCP call, A2A message and child run on another host"),
            seam("webhook.delivery", "webhook-fanout", "the events of a replay are never queued for delivery"),
        ],
    })))
}
