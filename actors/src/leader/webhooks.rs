//! Delivers webhooks. The leader runs one task for each subscription, so that a slow receiver delays only itself.

use std::{collections::HashMap, io, sync::Arc, time::Duration};

use futures_util::future::join_all;
use parking_lot::Mutex;
use pinion_schemas::{RunId, Tenant, key::Caller, limits};
use pinion_state::{
    machine::Command,
    rows::{Meta, tables},
    run, webhook,
    webhook::{DEAD_LETTER_MS, Delivery, Fate, QueuePosition, Round, Subscription},
};
use pinion_store::{decode, number};
use tokio::sync::Notify;
use tokio_util::sync::CancellationToken;

use super::insist;
use crate::{
    blocking::off_the_workers,
    core::Core,
    outbound::{RetryPolicy, WebhookCall},
    shares::Holder,
    supervision::crash_point,
};

const AT_ONCE: usize = 32;
const LETTERS_PER_ROUND: usize = 1_000;
const LONGEST_BACKOFF_MS: u64 = 3_600_000;
const LONGEST_SLEEP_MS: u64 = 60_000;

type WakeUps = Mutex<HashMap<RunId, Arc<Notify>>>;

#[derive(Clone)]
pub(super) struct WebhookSenders {
    core: Arc<Core>,
    wake_ups: Arc<WakeUps>,
    runtime: tokio::runtime::Handle,
    term: CancellationToken,
}

impl WebhookSenders {
    pub fn new(core: Arc<Core>) -> Self {
        Self {
            core,
            wake_ups: Arc::default(),
            runtime: tokio::runtime::Handle::current(),
            term: CancellationToken::new(),
        }
    }

    pub fn recover(&self) -> io::Result<()> {
        let rows = self.core.replica.store.snapshot();
        for tenant in self.core.replica.keys.tenants() {
            webhook::subscriptions(&rows, &tenant)?.iter().for_each(|each| self.wake(&tenant, each.id));
        }
        Ok(())
    }

    /// Wakes the subscription's task, and starts it first if there is none.
    pub fn wake(&self, tenant: &Tenant, webhook: RunId) {
        let start = || {
            let (core, tenant, wake_ups) = (Arc::clone(&self.core), tenant.clone(), Arc::clone(&self.wake_ups));
            let wake_up = Arc::new(Notify::new());
            let woken = Arc::clone(&wake_up);
            self.runtime.spawn(self.term.clone().run_until_cancelled_owned(async move {
                let sender = || WebhookSender { core: Arc::clone(&core), tenant: tenant.clone(), webhook, from: 0 };
                core.supervision.supervise("deliveries", || sender().run(&woken)).await;
                wake_ups.lock().remove(&webhook);
            }));
            wake_up
        };
        self.wake_ups.lock().entry(webhook).or_insert_with(start).notify_one();
    }

    pub fn stop(&self) {
        self.term.cancel();
    }
}

struct WebhookSender {
    core: Arc<Core>,
    tenant: Tenant,
    webhook: RunId,
    /// No queued delivery is due before this time. Scans start here, to skip the tombstones of finished deliveries.
    from: u64,
}

/// What a subscription has to do.
struct Found {
    subscription: Subscription,
    /// The log's clock, and the time up to which deliveries count as due.
    clock: u64,
    now: u64,
    due: Vec<(QueuePosition, Delivery)>,
    later: Vec<(QueuePosition, Delivery)>,
    expired_letters: Vec<QueuePosition>,
}

impl WebhookSender {
    async fn run(mut self, wake_up: &Notify) -> io::Result<()> {
        while let Some(sleep_ms) = self.round().await? {
            if sleep_ms > 0 {
                let _ = tokio::time::timeout(Duration::from_millis(sleep_ms), wake_up.notified()).await;
            }
        }
        Ok(())
    }

    /// Sends the deliveries that are due, and proposes their results. Returns the milliseconds to sleep, or `None` once
    /// the subscription is gone.
    async fn round(&mut self) -> io::Result<Option<u64>> {
        let turn = self.core.admission.reads.take(self.holder(), 1).await;
        let Some(Found { subscription, clock, now, due, later, expired_letters }) =
            off_the_workers(|| self.find_work())?
        else {
            return Ok(None);
        };
        drop(turn);

        self.from = due.iter().chain(&later).next().map_or(clock, |((at, _), _)| clock.min(*at));
        let is_idle = due.is_empty() && expired_letters.is_empty();
        if is_idle && !subscription.removed {
            return Ok(Some(later.first().map_or(LONGEST_SLEEP_MS, |((at, _), _)| (at - now).min(LONGEST_SLEEP_MS))));
        }
        crash_point("deliveries");
        let fates =
            join_all(due.iter().map(|(place, delivery)| self.deliver(&subscription, *place, delivery, now))).await;
        let fates = due.iter().map(|(place, _)| *place).zip(fates).collect();
        let round =
            Round { tenant: self.tenant.clone(), webhook: self.webhook, fates, expired_letters, forget: is_idle };
        insist(&self.core, &Command::Delivered(round)).await;
        Ok(Some(0))
    }

    fn holder(&self) -> Holder {
        Holder::member(&self.tenant, self.webhook)
    }

    fn find_work(&self) -> io::Result<Option<Found>> {
        let rows = self.core.replica.store.snapshot();
        let Some(subscription) =
            webhook::subscriptions(&rows, &self.tenant)?.into_iter().find(|each| each.id == self.webhook)
        else {
            return Ok(None);
        };
        let clock = Meta::read(&rows)?.clock;
        let now = if subscription.removed { u64::MAX } else { self.core.clock().now().max(clock) };
        let place = |key: &[u8]| (number(key), number(&key[8..]));
        let queue =
            rows.range(&tables::deliveries(&self.tenant, self.webhook), &self.from.to_be_bytes(), None).take(AT_ONCE);
        let queue = queue.map(|row| row.and_then(|(key, value)| Ok((place(&key), decode(&value)?))));
        let (due, later): (Vec<(QueuePosition, Delivery)>, Vec<_>) =
            queue.collect::<io::Result<Vec<_>>>()?.into_iter().partition(|((at, _), _)| *at <= now);
        let letters = rows.range(
            &tables::dead_letters(&self.tenant, self.webhook),
            &[],
            Some(&now.saturating_sub(DEAD_LETTER_MS).to_be_bytes()),
        );
        let expired_letters =
            letters.take(LETTERS_PER_ROUND).map(|row| Ok(place(&row?.0))).collect::<io::Result<Vec<_>>>()?;
        Ok(Some(Found { subscription, clock, now, due, later, expired_letters }))
    }

    async fn deliver(
        &self,
        subscription: &Subscription,
        (due, _): QueuePosition,
        delivery: &Delivery,
        now: u64,
    ) -> Fate {
        if subscription.removed {
            return Fate::Done;
        }
        let (admission, holder) = (&self.core.admission, self.holder());
        let prepare = || async {
            let _turn = admission.reads.take(holder, 1).await;
            let call = (now - due < limits::DELIVERY_AGE_MS)
                .then(|| off_the_workers(|| self.call_for(subscription, delivery)));
            // The event is held once as it is, and once in the request.
            call.flatten()
                .map(|call| (2 * call.event.payload.size(), call))
                .map(|(bytes, call)| (call, bytes))
                .ok_or(())
        };
        let Ok((call, sending)) = admission.sending.fit(holder, prepare).await else {
            return Fate::Dead { attempted: false, status: delivery.last_status };
        };
        let RetryPolicy { max_attempts, first_delay_ms } = self.core.webhook_retries;
        match self.core.outbound.post_webhook(WebhookCall { sending, ..call }).await {
            Ok(()) => Fate::Done,
            Err(status) if delivery.attempts + 1 >= max_attempts => Fate::Dead { attempted: true, status },
            Err(status) => Fate::Retry {
                after_ms: first_delay_ms.saturating_mul(1 << delivery.attempts.min(32)).min(LONGEST_BACKOFF_MS),
                status,
            },
        }
    }

    /// Builds the request for a delivery. `None` if it cannot be built, as when the run has expired meanwhile.
    fn call_for(&self, subscription: &Subscription, delivery: &Delivery) -> Option<WebhookCall> {
        let reader = Caller::system(&self.tenant, "pinion.webhooks");
        let view = self.core.view(&reader).ok()?;
        let events = run::read_events(&view, delivery.run, delivery.sequence, 0).ok()?;
        let call = WebhookCall::new(&self.core.secret, &self.tenant, subscription, events.events.into_iter().next()?)?;
        let agent = call.is_for_slack.then(|| run::agent_of(&view, delivery.run).ok()).flatten().flatten();
        Some(WebhookCall { agent, ..call })
    }
}
