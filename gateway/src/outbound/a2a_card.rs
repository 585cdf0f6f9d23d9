//! Finding an A2A peer's JSON-RPC interface.

use hyper::Method;
use pinion_actors::CallFailure;
use pinion_schemas::limits;
use serde_json::Value;
use url::Url;

use super::{attempt::Attempt, bodies::parse_small, failure::invalid_answer};
use crate::spelling::a2a::Dialect;

#[derive(Debug, PartialEq)]
pub(super) struct Interface {
    pub url: String,
    /// To be named in every request.
    pub tenant: Option<String>,
    pub streams: bool,
}

impl Interface {
    /// The configured URL is either the interface itself or an agent card that names it.
    pub async fn find(attempt: &Attempt<'_>) -> Result<Self, CallFailure> {
        let given = attempt.url(&attempt.to.url)?;
        if !["/agent-card.json", "/agent.json"].iter().any(|name| given.path().ends_with(name)) {
            return Ok(Self { url: given.into(), tenant: None, streams: false });
        }
        let request = match attempt.may_carry_credential(given.as_str()) {
            true => attempt.request(Method::GET, given.as_str())?,
            false => attempt.client.request(Method::GET, given.clone()),
        };
        let answer = attempt.exchange(request, limits::AGENT_ANSWER_BYTES).await?;
        answer.refusal.map_or(Ok(()), Err)?;
        Self::on_card(&parse_small(&answer.body), &given)
            .ok_or_else(|| invalid_answer("an agent card with a JSON-RPC interface"))
    }

    fn on_card(card: &Value, card_url: &Url) -> Option<Self> {
        let is_rpc = |binding: &Value| binding.as_str().is_none_or(|name| name.eq_ignore_ascii_case("jsonrpc"));
        let listed = |list: &str, binding: &'static str| {
            card[list].as_array().into_iter().flatten().filter(move |interface| is_rpc(&interface[binding]))
        };
        let is_current =
            |interface: &&Value| interface["protocolVersion"].as_str().and_then(Dialect::of) == Some(Dialect::V1);
        let interface = (listed("supportedInterfaces", "protocolBinding").find(is_current))
            .or_else(|| listed("supportedInterfaces", "protocolBinding").next())
            .or(Some(card).filter(|card| is_rpc(&card["preferredTransport"])))
            .or_else(|| listed("additionalInterfaces", "transport").next())?;
        Some(Self {
            url: card_url.join(interface["url"].as_str()?).ok()?.into(),
            tenant: interface["tenant"].as_str().filter(|tenant| !tenant.is_empty()).map(Into::into),
            // The official 0.3 server stores each part of an artifact once more for every subscriber.
            streams: card["capabilities"]["streaming"] == true && is_current(&interface),
        })
    }
}
