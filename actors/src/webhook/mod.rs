//! Webhooks. A delivery is written with the event that it announces, so none is lost.

mod courier;

use std::io;

use pinion_schemas::{
    Error, Principal, RunId, Tenant, Timestamp,
    key::Caller,
    limits,
    run::Event,
    webhook::{DeadLetter, DeadLetters},
};
use serde::{Deserialize, Serialize};

pub(crate) use self::courier::Couriers;
pub use self::courier::RetryPolicy;
use crate::{
    Reply, Sealed, View,
    machine::{Apply, Effect, Fault},
    run::Logged,
    store::{Key, Rows, decode, number},
};

const DEAD_LETTER_MS: u64 = limits::DEAD_LETTER_DAYS * 24 * 3_600_000;

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct NewWebhook {
    pub url: String,
    /// By their stored names.
    pub events: Vec<String>,
    pub tags: Vec<String>,
    pub secret: Sealed,
    /// The OpenWOP major that it was registered in, and is served in.
    pub major: u8,
}

/// A tenant's subscriptions are one row, which every step of a run reads.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Subscription {
    /// Drawn from the same series as run ids, and holds the time of creation likewise.
    pub id: RunId,
    pub webhook: NewWebhook,
    created_by: Principal,
    /// It stays until the leader has cleared its queues.
    removed: bool,
}

#[derive(Debug, Clone, Serialize, Deserialize)]
struct Delivery {
    run: RunId,
    sequence: u32,
    kind: String,
    attempts: u32,
    last_status: Option<u16>,
}

/// A row of a queue: its time, and the delivery's serial.
type Place = (u64, u64);

/// What became of one turn of a delivery.
#[derive(Debug, Clone, Copy, Serialize, Deserialize)]
pub(crate) enum Fate {
    Done,
    Retry { after_ms: u64, status: Option<u16> },
    Dead { attempted: bool, status: Option<u16> },
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct Round {
    tenant: Tenant,
    webhook: RunId,
    fates: Vec<(Place, Fate)>,
    expired_letters: Vec<Place>,
    /// Both queues of a removed subscription are empty.
    forget: bool,
}

fn subscriptions(rows: &impl Rows, tenant: &Tenant) -> io::Result<Vec<Subscription>> {
    Ok(rows.read(&Key::webhooks(tenant))?.unwrap_or_default())
}

fn unknown_webhook() -> Error {
    Error::not_found("there is no such webhook in this tenant")
}

fn at(queue: Key, (time, serial): Place) -> Key {
    queue.number(time).number(serial)
}

impl Apply<'_> {
    pub fn add_webhook(&mut self, caller: &Caller, webhook: NewWebhook) -> Result<Reply, Fault> {
        let mut all = subscriptions(&self.rows, &caller.tenant)?;
        if all.len() >= limits::WEBHOOKS {
            return Err(Error::invalid(
                "url",
                format!("a tenant has at most {} webhooks; delete one", limits::WEBHOOKS),
            )
            .into());
        }
        self.meta.sealed_under = Some(webhook.secret.fingerprint);
        let id = self.next_run_id();
        all.push(Subscription { id, webhook, created_by: caller.principal.clone(), removed: false });
        self.rows.write(Key::webhooks(&caller.tenant), &all)?;
        Ok(Reply::Webhook(id))
    }

    pub fn remove_webhook(&mut self, caller: &Caller, id: RunId) -> Result<Reply, Fault> {
        let mut all = subscriptions(&self.rows, &caller.tenant)?;
        all.iter_mut().find(|each| each.id == id && !each.removed).ok_or_else(unknown_webhook)?.removed = true;
        self.rows.write(Key::webhooks(&caller.tenant), &all)?;
        self.effects.push(Effect::Deliveries(caller.tenant.clone(), id));
        Ok(Reply::Done)
    }

    /// Queues a delivery for each subscription that each of these new events matches.
    pub fn announce(
        &mut self,
        tenant: &Tenant,
        run: RunId,
        tags: &[String],
        first: u32,
        events: &[Logged],
    ) -> io::Result<()> {
        for Subscription { id, webhook, .. } in
            subscriptions(&self.rows, tenant)?.into_iter().filter(|each| !each.removed)
        {
            if !webhook.tags.is_empty() && !webhook.tags.iter().any(|tag| tags.contains(tag)) {
                continue;
            }
            for (sequence, event) in (first..).zip(events).filter(|(_, event)| webhook.events.contains(&event.kind)) {
                let place = (self.meta.clock, self.next_run_id().serial());
                let delivery = Delivery { run, sequence, kind: event.kind.clone(), attempts: 0, last_status: None };
                self.rows.write(at(Key::deliveries(tenant, id), place), &delivery)?;
                self.effects.push(Effect::Deliveries(tenant.clone(), id));
            }
        }
        Ok(())
    }

    pub fn close_round(&mut self, Round { tenant, webhook, fates, expired_letters, forget }: Round) -> io::Result<()> {
        let (queue, letters, now) =
            (Key::deliveries(&tenant, webhook), Key::dead_letters(&tenant, webhook), self.meta.clock);
        for (place @ (_, serial), fate) in fates {
            let row = at(queue.clone(), place);
            let Some(delivery) = self.rows.read::<Delivery>(&row)? else { continue };
            self.rows.delete(row);
            let (next, attempts, status) = match fate {
                Fate::Done => continue,
                Fate::Retry { after_ms, status } => (at(queue.clone(), (now + after_ms, serial)), 1, status),
                Fate::Dead { attempted, status } => (at(letters.clone(), (now, serial)), attempted.into(), status),
            };
            self.rows
                .write(next, &Delivery { attempts: delivery.attempts + attempts, last_status: status, ..delivery })?;
        }
        expired_letters.into_iter().for_each(|place| self.rows.delete(at(letters.clone(), place)));
        if forget {
            let mut all = subscriptions(&self.rows, &tenant)?;
            all.retain(|each| !(each.id == webhook && each.removed));
            self.rows.write(Key::webhooks(&tenant), &all)?;
        }
        Ok(())
    }
}

impl View<'_> {
    pub fn webhooks(&self) -> Result<Vec<Subscription>, Fault> {
        Ok(subscriptions(&self.rows, self.tenant())?.into_iter().filter(|each| !each.removed).collect())
    }

    /// Newest first.
    pub fn dead_letters(&self, id: RunId, cursor: Option<&str>, limit: usize) -> Result<DeadLetters, Fault> {
        self.webhooks()?.iter().find(|each| each.id == id).ok_or_else(unknown_webhook)?;
        let bad_cursor = || Error::invalid("cursor", "expected the nextCursor of an earlier page");
        let decode_cursor =
            |text: &str| data_encoding::HEXLOWER.decode(text.as_bytes()).ok().filter(|bytes| bytes.len() == 16);
        let before = cursor.map(|text| decode_cursor(text).ok_or_else(bad_cursor)).transpose()?;
        let (mut page, mut last) = (DeadLetters { deliveries: Vec::new(), next_cursor: None }, None);
        let oldest = self.meta.clock.saturating_sub(DEAD_LETTER_MS).to_be_bytes();
        for row in self.rows.range(&Key::dead_letters(self.tenant(), id), &oldest, before.as_deref()).rev() {
            if page.deliveries.len() == limit {
                page.next_cursor = last;
                break;
            }
            let (key, value) = row?;
            let Delivery { run, sequence, kind, attempts, last_status } = decode(&value)?;
            page.deliveries.push(DeadLetter {
                delivery_id: self.meta.run_id(number(&key[8..])).to_string(),
                webhook_id: id.to_string(),
                run_id: run,
                event_id: Event::id_of(run, sequence),
                event_type: kind,
                attempts,
                dead_lettered_at: Timestamp(number(&key)),
                expires_at: Timestamp(number(&key) + DEAD_LETTER_MS),
                reason: "retries_exhausted".to_owned(),
                last_status,
            });
            last = Some(data_encoding::HEXLOWER.encode(&key));
        }
        Ok(page)
    }
}
