//! Streams chats through the proxy. Two versions differ only in their model, and a conversation stays on one.

use std::{convert::Infallible, io::Write, time::Duration};

use anyhow::{Context, Result, ensure};
use axum::{
    Json, Router,
    response::sse::{Event, Sse},
    routing::post,
};
use futures_util::{Stream, StreamExt, future::try_join_all, stream};
use pinion_schemas::{
    AgentId, RunId, Version,
    agent::{EndpointSpec, Prices, Protocol, VersionSpec},
    deployment::{Percent, Transition, TransitionRequest},
};
use serde_json::{Value, json};

use super::{
    fixtures::{LocalCluster, serve},
    give_share, heading, indented, parsed,
};

const CONVERSATIONS: usize = 20;
const TURNS: usize = 3;
const TIME_PER_WORD: Duration = Duration::from_millis(25);

/// A stand-in for a model's server, which speaks OpenAI's chat completions.
async fn complete(Json(request): Json<Value>) -> Sse<impl Stream<Item = Result<Event, Infallible>>> {
    let text = format!("Your order has shipped, says {}.", request["model"].as_str().unwrap_or_default());
    let words: Vec<_> =
        text.split_inclusive(' ').map(|word| json!({"choices": [{"delta": {"content": word}}]})).collect();
    let question = request["messages"][0]["content"].as_str().unwrap_or_default();
    let usage = json!({"prompt_tokens": question.split(' ').count(), "completion_tokens": words.len()});
    let frames = words.into_iter().chain([json!({"choices": [], "usage": usage})]).map(|frame| frame.to_string());
    Sse::new(stream::iter(frames.chain(["[DONE]".to_owned()])).then(|frame| async {
        tokio::time::sleep(TIME_PER_WORD).await;
        Ok(Event::default().data(frame))
    }))
}

struct Chat {
    http: reqwest::Client,
    url: String,
    key: String,
}

impl Chat {
    /// Gives `hear` each word as it arrives.
    async fn turn(&self, conversation: usize, mut hear: impl FnMut(&str)) -> Result<(RunId, Version)> {
        let body = json!({"stream": true, "messages": [{"role": "user", "content": "Where is my order?"}]});
        let request = self.http.post(&self.url).bearer_auth(&self.key).header("pinion-session", conversation);
        let answer = request.json(&body).send().await?.error_for_status()?;
        let header =
            |name| answer.headers().get(name).and_then(|value| value.to_str().ok()).context("a header is missing");
        let run = (parsed(header("pinion-run-id")?)?, parsed(header("pinion-version")?)?);
        let mut frames = std::pin::pin!(sse_stream::SseStream::from_bytes_stream(answer.bytes_stream()));
        while let Some(frame) = frames.next().await {
            let chunk: Value = serde_json::from_str(&frame?.data.unwrap_or_default()).unwrap_or_default();
            chunk["choices"][0]["delta"]["content"].as_str().into_iter().for_each(&mut hear);
        }
        Ok(run)
    }

    /// The version of each conversation's next turn.
    async fn round(&self) -> Result<Vec<Version>> {
        let turns = try_join_all((0..CONVERSATIONS).map(|conversation| self.turn(conversation, |_| ()))).await?;
        Ok(turns.into_iter().map(|(_, version)| version).collect())
    }
}

pub(super) async fn play(cluster: &LocalCluster) -> Result<()> {
    heading("Canary a new model behind the proxy: a chat client changes only its base URL");
    let (client, agent) = (cluster.client()?, parsed::<AgentId>("chat")?);
    let upstream = serve(Router::new().route("/chat/completions", post(complete))).await?;
    let [old, new]: [Version; 2] = [parsed("1.0.0")?, parsed("2.0.0")?];
    for (version, model, percent) in [(&old, "small-1", 100), (&new, "small-2", 50)] {
        indented(&format!(
            "$ pinion publish {agent} {version} --proxy {upstream} --set model={model} --prices 0.15,0.60"
        ));
        let mut published = VersionSpec::new(version.clone());
        let endpoint = published.endpoint.insert(EndpointSpec::new(&upstream, Protocol::Proxy));
        (endpoint.set, endpoint.prices) = (json!({"model": model}).as_object().cloned(), Some(Prices::new(0.15, 0.60)));
        client.publish_spec(&agent, &published).await?;
        give_share(&client, &agent, version, Percent::new(percent).context("a share")?).await?;
    }
    // The demo may have killed a node.
    let status = client.cluster().await?;
    let node =
        status.nodes.iter().find(|node| Some(&node.id) == status.leader.as_ref()).context("there is no leader")?;
    let base = format!("{}/host/pinion/proxy/{agent}", node.url);
    let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).build()?;
    let chat = Chat { http, url: format!("{base}/chat/completions"), key: cluster.key.clone() };

    indented(&format!("A stream from {base}:"));
    let show = |text: &str| drop(write!(std::io::stdout(), "{text}").and_then(|()| std::io::stdout().flush()));
    show("     ");
    let (run, version) = chat.turn(0, show).await?;
    show("\n");
    indented(&format!("It ran on {version}, with the metrics {}", json!(client.run_summary(run).await?.metrics)));

    let first = chat.round().await?;
    for _ in 1..TURNS {
        ensure!(chat.round().await? == first, "a conversation changed its version");
    }
    let on_canary = first.iter().filter(|version| **version == new).count();
    indented(&format!(
        "{CONVERSATIONS} conversations of {TURNS} turns each stayed on one version, {on_canary} of them on {new}."
    ));
    indented(&format!("$ pinion rollback {agent}"));
    client.transition(&agent, &TransitionRequest::new(new, Transition::Rollback)).await?;
    ensure!(
        chat.round().await?.iter().all(|version| *version == old),
        "a turn reached the version that was rolled back"
    );
    indented(&format!("The next turn of each ran on {old}."));
    Ok(())
}
