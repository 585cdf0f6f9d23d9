//! Starts runs in each of the three ways, and gives their answers in one form.

use std::time::Duration;

use pinion_client::{Client, Error};
use pinion_schemas::{
    RunId, Version,
    pin::PinSpec,
    run::{Invoke, InvokeSpec, Status},
};
use serde_json::{Value, json};

use crate::{Target, Via, sender::Sender};

/// The longest that a proxied answer may take, in all.
const CALL_LIMIT: Duration = Duration::from_secs(660);
const REFUSAL_BYTES: usize = 4_096;

pub(crate) struct Answer {
    /// Absent after a fallback.
    pub run: Option<RunId>,
    /// The one that was drawn.
    pub version: Version,
    pub has_failed: bool,
}

/// A result for each request, or why it has none.
pub(crate) type Answers = Result<Vec<Result<Answer, String>>, Error>;

pub(crate) struct Caller<'a> {
    target: &'a Target,
    node: usize,
    via: Via,
    sender: Sender<'a>,
}

fn chat(turn: u16, stream: bool) -> Value {
    let messages = json!([{"role": "user", "content": "Say hello."}]);
    json!({"model": "load", "messages": messages, "stream": stream, "metadata": {"turn": turn.to_string()}})
}

impl<'a> Caller<'a> {
    pub async fn open(target: &'a Target, connection: usize, via: Via) -> Self {
        let node = connection % target.nodes.len();
        let direct = target.nodes[node].direct.as_ref().filter(|_| via == Via::Pins);
        Self { target, node, via, sender: Sender::open(&target.nodes[node].first, direct).await }
    }

    pub async fn call(&mut self, mut requests: Vec<PinSpec>, turn: u16) -> Answers {
        // The other two futures are large, so they are boxed and cost a pin nothing.
        match (self.via, requests.as_slice()) {
            (Via::Invoke, [_]) => Box::pin(invoke(&self.target.nodes[self.node].first, requests.remove(0), turn)).await,
            (Via::Proxy, [request]) => Ok(vec![Box::pin(self.proxy(request, turn)).await]),
            _ => {
                let results = self.sender.pin_all(&requests).await?.into_iter();
                let answer = |pin: pinion_schemas::pin::Pinned| Answer {
                    run: Some(pin.run_id),
                    version: pin.version,
                    has_failed: false,
                };
                Ok(results.map(|result| result.map(answer).map_err(|error| error.message)).collect())
            }
        }
    }

    async fn proxy(&mut self, request: &PinSpec, turn: u16) -> Result<Answer, String> {
        let mut untried = self.target.nodes.len();
        let mut response = loop {
            let (http, url) = self.target.nodes[self.node].alone.http();
            let url = format!("{url}/host/pinion/proxy/{}/chat/completions", request.agent);
            let keys = [("pinion-routing-key", &request.routing_key), ("pinion-session", &request.session_key)];
            let keys = keys.into_iter().filter_map(|(name, key)| Some((name, key.as_ref()?.as_str())));
            let call = keys.fold(http.post(url), |call, (name, key)| call.header(name, key));
            untried -= 1;
            match call.json(&chat(turn, true)).timeout(CALL_LIMIT).send().await {
                Err(error) if error.is_connect() && untried > 0 => {
                    self.node = (self.node + 1) % self.target.nodes.len()
                }
                sent => break sent.map_err(|error| error.without_url().to_string())?,
            }
        };
        let header = |name| response.headers().get(name)?.to_str().ok();
        let fell_from = header("pinion-fallback-from");
        let run = header("pinion-run-id").and_then(|id| id.parse::<RunId>().ok());
        let drawn =
            fell_from.or(header("pinion-version")).and_then(|version| version.parse().ok()).filter(|_| run.is_some());
        let (run, status, mut start) = (run.filter(|_| fell_from.is_none()), response.status(), Vec::new());
        let is_whole = loop {
            match response.chunk().await {
                Ok(Some(chunk)) if drawn.is_none() => start.extend(chunk.iter().take(REFUSAL_BYTES - start.len())),
                Ok(Some(_)) => {}
                end => break end.is_ok(),
            }
        };
        let Some(version) = drawn else {
            let refusal: Value = serde_json::from_slice(&start).unwrap_or_default();
            let message = refusal["error"]["message"].as_str().or(refusal["message"].as_str());
            return Err(message.map_or_else(|| format!("{status}, with no pin"), str::to_owned));
        };
        Ok(Answer { run, version, has_failed: !(status.is_success() && is_whole) })
    }
}

async fn invoke(client: &Client, PinSpec { agent, routing_key, session_key, .. }: PinSpec, turn: u16) -> Answers {
    let mut call =
        InvokeSpec::from(Invoke { agent, input: chat(turn, false), routing_key, user: None, delegated_by: None });
    call.session_key = session_key;
    match client.invoke_spec(&call).await {
        Ok(it) => Ok(vec![Ok(Answer {
            run: Some(it.run_id),
            version: it.version,
            has_failed: it.status != Status::Completed,
        })]),
        Err(Error::Refused(error)) if error.details.contains_key("reason") => Ok(vec![Err(error.message)]),
        Err(error) => Err(error),
    }
}
