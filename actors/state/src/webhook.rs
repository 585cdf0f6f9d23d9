//! Webhooks. A delivery is queued by the same Raft entry that writes the event it announces, so none is lost.

use std::io;

use pinion_schemas::{
    Error, Principal, RunId, Tenant,
    key::Caller,
    limits,
    run::Event,
    webhook::{DeadLetter, DeadLetters},
};
use pinion_store::{Key, Rows, decode, number};
use serde::{Deserialize, Serialize};

use crate::{
    context::{Context, Effect, Fault, Reply, View},
    event::Logged,
    rows::{Sealed, is_default, tables},
};

pub const DEAD_LETTER_MS: u64 = limits::DEAD_LETTER_DAYS * 24 * 3_600_000;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct NewWebhook {
    pub url: String,
    /// The event types to deliver, by the names under which events are stored.
    pub events: Vec<String>,
    pub tags: Vec<String>,
    pub secret: Sealed,
    /// The major version of OpenWOP that it was registered through. Its deliveries take that version's form.
    pub major: u8,
    /// From format 2 on: it is sent one line of text, as Slack takes it, and not the event.
    #[serde(default, skip_serializing_if = "is_default")]
    pub is_for_slack: bool,
}

/// A registered webhook. All of a tenant's are kept in one row, because every step of a run reads them.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Subscription {
    /// Taken from the same sequence as run ids, so it also tells when the webhook was created.
    pub id: RunId,
    pub webhook: NewWebhook,
    created_by: Principal,
    /// The webhook was deleted. Its record stays until the leader has emptied its delivery and dead-letter queues.
    pub removed: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Delivery {
    pub run: RunId,
    pub sequence: u32,
    pub kind: String,
    pub attempts: u32,
    pub last_status: Option<u16>,
}

/// The key of a row in a queue: when it is due (or became a dead letter), and the delivery's serial.
pub type QueuePosition = (u64, u64);

/// What the leader did with a delivery that was due.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub enum Fate {
    /// It was delivered, or dropped because the webhook was removed.
    Done,
    Retry {
        after_ms: u64,
        status: Option<u16>,
    },
    /// It becomes a dead letter. `attempted` is false if it was given up without another call.
    Dead {
        attempted: bool,
        status: Option<u16>,
    },
}

/// The leader's report on one batch of a webhook's deliveries.
#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct Round {
    pub tenant: Tenant,
    pub webhook: RunId,
    pub fates: Vec<(QueuePosition, Fate)>,
    pub expired_letters: Vec<QueuePosition>,
    /// The webhook was removed and both its queues are empty, so its record can go.
    pub forget: bool,
}

pub fn subscriptions(rows: &Rows, tenant: &Tenant) -> io::Result<Vec<Subscription>> {
    Ok(rows.read(&tables::webhooks(tenant))?.unwrap_or_default())
}

pub(crate) fn is_anyone_told(rows: &Rows, tenant: &Tenant, kind: &str) -> io::Result<bool> {
    Ok(subscriptions(rows, tenant)?.iter().any(|each| each.webhook.events.iter().any(|wanted| wanted == kind)))
}

pub fn find(view: &View, id: RunId) -> Result<Subscription, Fault> {
    Ok(webhooks(view)?.into_iter().find(|each| each.id == id).ok_or_else(unknown_webhook)?)
}

fn unknown_webhook() -> Error {
    Error::not_found("there is no such webhook in this tenant")
}

fn at(queue: Key, (time, serial): QueuePosition) -> Key {
    queue.number(time).number(serial)
}

pub(crate) fn add_webhook(cx: &mut Context, caller: &Caller, webhook: NewWebhook) -> Result<Reply, Fault> {
    let mut all = subscriptions(&cx.rows, &caller.tenant)?;
    if all.len() >= limits::WEBHOOKS {
        return Err(
            Error::invalid("url", format!("a tenant has at most {} webhooks; delete one", limits::WEBHOOKS)).into()
        );
    }
    cx.meta.sealed_under = Some(webhook.secret.fingerprint);
    let id = cx.next_run_id();
    all.push(Subscription { id, webhook, created_by: caller.principal.clone(), removed: false });
    cx.rows.write(tables::webhooks(&caller.tenant), &all)?;
    Ok(Reply::Webhook(id))
}

pub(crate) fn remove_webhook(cx: &mut Context, caller: &Caller, id: RunId) -> Result<Reply, Fault> {
    let mut all = subscriptions(&cx.rows, &caller.tenant)?;
    all.iter_mut().find(|each| each.id == id && !each.removed).ok_or_else(unknown_webhook)?.removed = true;
    cx.rows.write(tables::webhooks(&caller.tenant), &all)?;
    cx.effects.push(Effect::Deliveries(caller.tenant.clone(), id));
    Ok(Reply::Done)
}

/// Queues a delivery for each subscription that each of these new events matches.
pub(crate) fn announce(
    cx: &mut Context,
    tenant: &Tenant,
    run: RunId,
    tags: &[String],
    first: u32,
    events: &[Logged],
) -> io::Result<()> {
    for Subscription { id, webhook, .. } in subscriptions(&cx.rows, tenant)?.into_iter().filter(|each| !each.removed) {
        if !webhook.tags.is_empty() && !webhook.tags.iter().any(|tag| tags.contains(tag)) {
            continue;
        }
        for (sequence, event) in (first..).zip(events).filter(|(_, event)| webhook.events.contains(&event.kind)) {
            let place = (cx.meta.clock, cx.next_run_id().serial());
            let delivery = Delivery { run, sequence, kind: event.kind.clone(), attempts: 0, last_status: None };
            cx.rows.write(at(tables::deliveries(tenant, id), place), &delivery)?;
            cx.effects.push(Effect::Deliveries(tenant.clone(), id));
        }
    }
    Ok(())
}

/// Applies a [`Round`]: each delivery is deleted, queued again or moved to the dead letters.
pub(crate) fn close_round(
    cx: &mut Context,
    Round { tenant, webhook, fates, expired_letters, forget }: Round,
) -> io::Result<()> {
    let (queue, letters, now) =
        (tables::deliveries(&tenant, webhook), tables::dead_letters(&tenant, webhook), cx.meta.clock);
    for (place @ (_, serial), fate) in fates {
        let row = at(queue.clone(), place);
        let Some(delivery) = cx.rows.read::<Delivery>(&row)? else { continue };
        cx.rows.delete(row);
        let (next, attempts, status) = match fate {
            Fate::Done => continue,
            Fate::Retry { after_ms, status } => (at(queue.clone(), (now + after_ms, serial)), 1, status),
            Fate::Dead { attempted, status } => (at(letters.clone(), (now, serial)), attempted.into(), status),
        };
        cx.rows.write(next, &Delivery { attempts: delivery.attempts + attempts, last_status: status, ..delivery })?;
    }
    expired_letters.into_iter().for_each(|place| cx.rows.delete(at(letters.clone(), place)));
    if forget {
        let mut all = subscriptions(&cx.rows, &tenant)?;
        all.retain(|each| !(each.id == webhook && each.removed));
        cx.rows.write(tables::webhooks(&tenant), &all)?;
    }
    Ok(())
}

pub fn webhooks(view: &View) -> Result<Vec<Subscription>, Fault> {
    Ok(subscriptions(&view.rows, view.tenant())?.into_iter().filter(|each| !each.removed).collect())
}

/// Newest first.
pub fn dead_letters(view: &View, id: RunId, cursor: Option<&str>, limit: usize) -> Result<DeadLetters, Fault> {
    find(view, id)?;
    let bad_cursor = || Error::invalid("cursor", "expected the nextCursor of an earlier page");
    let decode_cursor =
        |text: &str| data_encoding::HEXLOWER.decode(text.as_bytes()).ok().filter(|bytes| bytes.len() == 16);
    let before = cursor.map(|text| decode_cursor(text).ok_or_else(bad_cursor)).transpose()?;
    let (mut page, mut last) = (DeadLetters { deliveries: Vec::new(), next_cursor: None }, None);
    let oldest = view.meta.clock.saturating_sub(DEAD_LETTER_MS).to_be_bytes();
    for row in view.rows.range(&tables::dead_letters(view.tenant(), id), &oldest, before.as_deref()).rev() {
        if page.deliveries.len() == limit {
            page.next_cursor = last;
            break;
        }
        let (key, value) = row?;
        let Delivery { run, sequence, kind, attempts, last_status } = decode(&value)?;
        page.deliveries.push(DeadLetter {
            delivery_id: view.meta.run_id(number(&key[8..])).to_string(),
            webhook_id: id.to_string(),
            run_id: run,
            event_id: Event::id_of(run, sequence),
            event_type: kind,
            attempts,
            dead_lettered_at: view.replica.wall_time(number(&key)),
            expires_at: view.replica.wall_time(number(&key) + DEAD_LETTER_MS),
            reason: "retries_exhausted".to_owned(),
            last_status,
        });
        last = Some(data_encoding::HEXLOWER.encode(&key));
    }
    Ok(page)
}
