//! Calls to the outside. They follow no redirect, use no proxy, and never carry a caller's key.

mod agent;
mod egress;
mod guarded;
mod webhook;

use std::io;

use futures_util::{FutureExt, future::BoxFuture};
use pinion_actors::{AgentCall, CallFailure, Outbound, WebhookCall};
use serde_json::Value;

pub use self::egress::Egress;
use self::guarded::Guarded;

pub struct HttpOutbound {
    agents: Guarded,
    /// For `http` and for `https`, which may reach different addresses.
    webhooks: [Guarded; 2],
}

impl HttpOutbound {
    pub fn new(egress: &Egress) -> io::Result<Self> {
        let (for_agents, for_plain, for_encrypted) = (egress.clone(), egress.clone(), egress.clone());
        Ok(Self {
            agents: Guarded::new(move |address| for_agents.check_agent(address))?,
            webhooks: [
                Guarded::new(move |address| for_plain.check_receiver(address, false))?,
                Guarded::new(move |address| for_encrypted.check_receiver(address, true))?,
            ],
        })
    }
}

impl Outbound for HttpOutbound {
    fn call_agent(&self, call: AgentCall) -> BoxFuture<'_, Result<Value, CallFailure>> {
        agent::call(&self.agents, call).boxed()
    }

    fn post_webhook(&self, call: WebhookCall) -> BoxFuture<'_, Result<(), Option<u16>>> {
        webhook::post(&self.webhooks, call).boxed()
    }
}
