//! Webhook subscriptions, and the deliveries that were given up.

use hyper::StatusCode;
use pinion_actors::{Action, NewWebhook, Reply, random_secret, state};
use pinion_schemas::{
    Code, Error, RunId,
    key::Scope,
    limits,
    webhook::{DeadLetters, Format, RegisterWebhook, Webhook, WebhookList, WebhookSpec, WebhookTrial},
};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::json;

use crate::{
    call::Call,
    response::{Response, ok, with_header},
    route_spec::Access::{Read, Write},
    routing::Route,
    spelling::{Speller, stored_name},
};

pub(super) fn routes() -> Vec<Route> {
    vec![
        Route::new("POST /webhooks", "registerWebhook", Write(Scope::ManageWebhooks), register)
            .about("Subscribe a URL to events")
            .takes::<RegisterWebhook>()
            .gives::<Webhook>(201),
        Route::new("DELETE /webhooks/{webhookId}", "unregisterWebhook", Write(Scope::ManageWebhooks), unregister)
            .about("End a subscription")
            .gives_nothing(),
        Route::new(
            "GET /webhooks/{webhookId}/dead-letters",
            "listDeadLetters",
            Read(Scope::ManageWebhooks),
            dead_letters,
        )
        .about("Deliveries that were given up, newest first")
        .takes_query::<Paging>()
        .gives::<DeadLetters>(200),
        Route::new("POST /host/pinion/webhooks", "addWebhook", Write(Scope::ManageWebhooks), add)
            .about("Subscribe a URL to events, in OpenWOP's format or Slack's")
            .takes::<WebhookSpec>()
            .gives::<Webhook>(201),
        Route::new("POST /host/pinion/webhooks/{webhookId}/test", "testWebhook", Read(Scope::ManageWebhooks), test)
            .about("Send a subscription one event now, and say whether it was taken")
            .gives::<WebhookTrial>(200),
        Route::new("GET /host/pinion/webhooks", "listWebhooks", Read(Scope::ManageWebhooks), list)
            .about("The tenant's subscriptions")
            .gives::<WebhookList>(200),
    ]
}

fn shown(call: &Call, id: RunId, webhook: NewWebhook, speller: &Speller) -> Webhook {
    Webhook {
        webhook_id: speller.id(id),
        subscription_id: speller.id(id),
        url: webhook.url,
        event_types: webhook.events.iter().map(|kind| speller.type_name(kind).to_owned()).collect(),
        tags: webhook.tags,
        created_at: call.app.node.wall_time(id.started_at()),
        secret: None,
    }
}

async fn register(call: Call) -> Result<Response, Error> {
    let request = call.json()?;
    subscribe(call, request, Format::OpenWop).await
}

async fn add(call: Call) -> Result<Response, Error> {
    let WebhookSpec { url, events, format, secret, tags, .. } = call.json()?;
    subscribe(call, RegisterWebhook { url, events, secret, tags, signature_algorithms: None, tenant_id: None }, format)
        .await
}

async fn test(call: Call) -> Result<Response, Error> {
    let (sent, mut trial) =
        (call.app.node.test_webhook(call.caller()?, webhook_id(&call)?).await?, WebhookTrial::default());
    (trial.delivered, trial.status) = (sent.is_ok(), sent.err().flatten());
    Ok(ok(&trial))
}

async fn subscribe(mut call: Call, request: RegisterWebhook, format: Format) -> Result<Response, Error> {
    let (url, speller) = (request.validate()?, call.speller()?);
    if request.tenant_id.as_ref().is_some_and(|named| named != speller.tenant.as_str()) {
        return Err(Error::new(Code::Forbidden, "tenantId: a key subscribes only in its own tenant; leave it out"));
    }
    call.app
        .config
        .egress
        .check_webhook(&url)
        .map_err(|why| Error::new(Code::WebhookUrlRejected, format!("url: {why}")))?;
    let events = request.events.iter().enumerate().map(|(index, name)| {
        let unknown = || {
            Error::invalid(
                &format!("events[{index}]"),
                "this host logs no such type in this major; one that it does is \"run.completed\"",
            )
        };
        stored_name(name, call.major).map(str::to_owned).ok_or_else(unknown)
    });
    let (was_given, secret) = (request.secret.is_some(), request.secret.clone().unwrap_or_else(random_secret));
    let webhook = NewWebhook {
        url: request.url.clone(),
        events: events.collect::<Result<_, _>>()?,
        tags: request.tags,
        secret: call.app.node.secret().seal(&speller.tenant, &secret)?,
        major: call.major as u8,
        is_for_slack: format == Format::Slack,
    };
    match call.change(Action::AddWebhook(webhook.clone())).await? {
        Reply::Webhook(id) => {
            let registered = Webhook {
                secret: (was_given || !call.replayed).then_some(secret),
                ..shown(&call, id, webhook, &speller)
            };
            Ok(with_header(call.answer(StatusCode::CREATED, &registered), "cache-control", "no-store"))
        }
        other => Err(other.unexpected()),
    }
}

fn webhook_id(call: &Call) -> Result<RunId, Error> {
    call.run_id().map_err(|error| {
        if error.code == Code::NotFound { Error::not_found("there is no such webhook in this tenant") } else { error }
    })
}

async fn unregister(mut call: Call) -> Result<Response, Error> {
    call.change(Action::RemoveWebhook(webhook_id(&call)?)).await?;
    Ok(call.answer(StatusCode::NO_CONTENT, &()))
}

async fn list(call: Call) -> Result<Response, Error> {
    let (all, speller) = (call.read(state::webhook::webhooks).await?, call.speller()?);
    Ok(ok(&WebhookList {
        webhooks: all.into_iter().map(|each| shown(&call, each.id, each.webhook, &speller)).collect(),
    }))
}

#[derive(Deserialize, JsonSchema)]
struct Paging {
    limit: Option<usize>,
    cursor: Option<String>,
}

async fn dead_letters(call: Call) -> Result<Response, Error> {
    let (id, Paging { limit, cursor }, speller) = (webhook_id(&call)?, call.query()?, call.speller()?);
    let limit = limit.unwrap_or(50).clamp(1, limits::PAGE_RUNS);
    let mut page = call.scan(move |view| state::webhook::dead_letters(view, id, cursor.as_deref(), limit)).await?;
    page.deliveries.iter_mut().for_each(|letter| letter.event_type = speller.type_name(&letter.event_type).to_owned());
    let mut body = json!(page);
    body["deliveries"] = page.deliveries.iter().map(|letter| speller.spell_ids(letter)).collect();
    Ok(ok(&body))
}
