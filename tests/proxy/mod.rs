mod failures;
mod guards;
mod passing;
mod releases;
mod reports;
mod sessions;
mod streams;
mod upstream;

use self::upstream::{Upstream, frame, reply, word};
use crate::support::*;

const PROXY: &str = "/host/pinion/proxy/chat";
const CHAT: &str = "/host/pinion/proxy/chat/chat/completions";
const AGENT: &str = "/host/pinion/agents/chat";
const OLD: &str = "1.0.0";
const NEW: &str = "2.0.0";

fn hello() -> Value {
    json!({"model": "small-1", "messages": [{"role": "user", "content": "a private question"}]})
}

impl Answer {
    fn version(&self) -> &str {
        self.header("pinion-version").unwrap_or_else(|| panic!("no version on {} {}", self.status, self.text))
    }

    fn run_id(&self) -> &str {
        self.header("pinion-run-id").unwrap()
    }
}

impl Api {
    /// Publishes a version of `chat` behind the proxy, and gives it a share. With none, it is only staged.
    async fn proxy_to(&self, version: &str, percent: Option<u8>, url: &str, mut endpoint: Value) {
        (endpoint["url"], endpoint["protocol"]) = (json!(url), json!("proxy"));
        self.post(&format!("{AGENT}/versions"), json!({"version": version, "endpoint": endpoint})).await.expect(201);
        let state = if percent.is_some() { "active" } else { "staged" };
        let promotion =
            json!({"version": version, "transition": "promote", "toState": state, "canaryPercent": percent});
        self.post(&format!("{AGENT}/transitions"), promotion).await.expect(200);
    }

    async fn turn(&self, session: impl ToString) -> Answer {
        self.with("pinion-session", &session.to_string()).post(CHAT, hello()).await
    }

    async fn open_stream(&self) -> (reqwest::Response, String) {
        let answer = self.request("POST", CHAT).json(&json!({"stream": true})).send().await.unwrap();
        let run = answer.headers()["pinion-run-id"].to_str().unwrap().to_owned();
        (answer, run)
    }

    /// Waits for the run to end, and returns its summary.
    async fn ended(&self, run: &str) -> Value {
        until("the run has ended", async || {
            let summary = self.try_get(&format!("/host/pinion/runs/{run}")).await?.body;
            summary.get("completedAt").is_some().then_some(summary)
        })
        .await
    }

    async fn chat_rollout(&self) -> Value {
        self.get(&format!("{AGENT}/rollouts/current")).await.expect(200)
    }

    async fn start_chat_rollout(&self, mut plan: Value) {
        (plan["version"], plan["steps"]) = (json!(NEW), json!([{"percent": 50, "holdMs": 3_600_000}]));
        self.post(&format!("{AGENT}/rollouts"), plan).await.expect(201);
    }
}

async fn host_of(upstream: &Upstream, endpoint: Value) -> Node {
    let node = Node::start(&["--seed", "1"]).await;
    node.api.proxy_to(OLD, Some(100), &upstream.url, endpoint).await;
    node
}
