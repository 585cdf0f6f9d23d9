use pinion_client::{Client, Options};
use reqwest::header::HeaderMap;
use serde_json::{Value, json};

use super::{PATIENCE, assert_contains, items, text, until};

/// Plain HTTP with no retries, so that tests see what the server really said.
#[derive(Clone)]
pub struct Api {
    pub url: String,
    pub key: String,
    pub http: reqwest::Client,
    headers: Vec<(String, String)>,
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: HeaderMap,
    pub body: Value,
    pub text: String,
}

impl Answer {
    #[track_caller]
    pub fn expect(self, status: u16) -> Value {
        assert_eq!(self.status, status, "{}", self.text);
        self.body
    }

    /// Checks the status, the code, and that the message holds each of `parts`.
    #[track_caller]
    pub fn refused(self, status: u16, code: &str, parts: &[&str]) -> Value {
        assert_eq!((self.status, self.body["error"].as_str()), (status, Some(code)), "{}", self.text);
        assert!(
            self.body.as_object().unwrap().keys().all(|key| ["error", "message", "details"].contains(&key.as_str()))
        );
        assert_contains(&text(&self.body["message"]), parts);
        self.body["details"].clone()
    }

    pub fn header(&self, name: &str) -> Option<&str> {
        self.headers.get(name).map(|value| value.to_str().unwrap())
    }
}

/// A workflow whose edges are written as `"a>b"`, or as whole objects.
pub fn graph(nodes: Value, edges: Value) -> Value {
    let edge = |edge: Value| match edge.as_str().and_then(|text| text.split_once('>')) {
        Some((from, to)) => json!({"sourceNodeId": from, "targetNodeId": to}),
        None => edge,
    };
    json!({"nodes": nodes, "edges": items(&edges).into_iter().map(edge).collect::<Vec<_>>()})
}

impl Api {
    pub fn new(url: String, key: &str) -> Self {
        let http = reqwest::Client::builder().no_proxy().tls_certs_only([]).timeout(PATIENCE).build().unwrap();
        Self { url, key: key.to_owned(), http, headers: Vec::new() }
    }

    pub fn with_key(&self, key: &str) -> Self {
        Self { key: key.to_owned(), ..self.clone() }
    }

    pub fn with(&self, name: &str, value: &str) -> Self {
        let mut api = self.clone();
        api.headers.push((name.to_owned(), value.to_owned()));
        api
    }

    /// Retries for as long as a test may take.
    pub fn client_of(urls: impl IntoIterator<Item = impl AsRef<str>>, key: &str) -> Client {
        let mut options = Options::default();
        options.patience = PATIENCE;
        Client::with_options(urls, key, options).unwrap()
    }

    pub fn request(&self, method: &str, path: &str) -> reqwest::RequestBuilder {
        let request = self.http.request(method.parse().unwrap(), format!("{}{path}", self.url));
        let request = if self.key.is_empty() { request } else { request.bearer_auth(&self.key) };
        self.headers.iter().fold(request, |request, (name, value)| request.header(name, value))
    }

    /// Nothing if the connection failed.
    pub async fn try_send(&self, method: &str, path: &str, body: String) -> Option<Answer> {
        let response = self.request(method, path).body(body).send().await.ok()?;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        let text = response.text().await.ok()?;
        Some(Answer { status, headers, body: serde_json::from_str(&text).unwrap_or_default(), text })
    }

    pub async fn try_get(&self, path: &str) -> Option<Answer> {
        self.try_send("GET", path, String::new()).await
    }

    pub async fn try_post(&self, path: &str, body: Value) -> Option<Answer> {
        self.try_send("POST", path, body.to_string()).await
    }

    pub async fn send(&self, method: &str, path: &str, body: impl ToString) -> Answer {
        self.try_send(method, path, body.to_string()).await.unwrap_or_else(|| panic!("no answer to {method} {path}"))
    }

    pub async fn get(&self, path: &str) -> Answer {
        self.send("GET", path, "").await
    }

    pub async fn post(&self, path: &str, body: Value) -> Answer {
        self.send("POST", path, body).await
    }

    pub async fn publish(&self, agent: &str, version: &str, url: Option<&str>) {
        let body = json!({"version": version, "endpoint": url.map(|url| json!({"url": url}))});
        self.post(&format!("/host/pinion/agents/{agent}/versions"), body).await.expect(201);
    }

    /// Publishes a version and takes it to `percent` of `stable`.
    pub async fn deploy(&self, agent: &str, version: &str, percent: u8, url: Option<&str>) {
        self.publish(agent, version, url).await;
        let body = json!({"version": version, "transition": "promote", "toState": "active", "channel": "stable", "canaryPercent": percent});
        self.post(&format!("/host/pinion/agents/{agent}/transitions"), body).await.expect(200);
    }

    pub async fn transition(&self, agent: &str, version: &str, transition: &str) -> Answer {
        self.post(&format!("/v1/agents/{agent}/deployments"), json!({"version": version, "transition": transition}))
            .await
    }

    pub async fn adjust(&self, agent: &str, version: &str, percent: u8) -> Value {
        let body =
            json!({"version": version, "transition": "adjust-canary", "channel": "stable", "canaryPercent": percent});
        self.post(&format!("/v1/agents/{agent}/deployments"), body).await.expect(200)
    }

    pub fn pins_body(agent: &str, prefix: &str, count: usize) -> Value {
        json!({"pins": (0..count).map(|n| json!({"agent": agent, "runKey": format!("{prefix}-{n}")})).collect::<Vec<_>>()})
    }

    pub async fn pins(&self, agent: &str, prefix: &str, count: usize) -> Vec<Value> {
        items(&self.post("/host/pinion/pins", Self::pins_body(agent, prefix, count)).await.expect(200)["pins"])
    }

    pub async fn pin(&self, agent: &str, key: &str) -> Value {
        self.pins(agent, key, 1).await.remove(0)
    }

    pub async fn invoke(&self, agent: &str, input: Value) -> Value {
        self.post("/host/pinion/invoke", json!({"agent": agent, "input": input})).await.expect(200)
    }

    pub async fn key_for(&self, tenant: &str, principal: &str, role: &str) -> Self {
        let created = self
            .post("/host/pinion/keys", json!({"tenant": tenant, "principal": principal, "roles": [role]}))
            .await
            .expect(201);
        self.with_key(&text(&created["key"]))
    }

    pub async fn put_workflow(&self, id: &str, definition: Value) {
        let answer = self.send("PUT", &format!("/host/pinion/workflows/{id}"), definition).await;
        assert!(matches!(answer.status, 200 | 201), "{}", answer.text);
    }

    pub async fn start(&self, workflow: &str, inputs: Value) -> String {
        text(&self.post("/v1/runs", json!({"workflowId": workflow, "inputs": inputs})).await.expect(201)["runId"])
    }

    pub async fn fork(&self, run: &str, mode: &str, from: u64) -> String {
        text(
            &self.post(&format!("/v1/runs/{run}:fork"), json!({"mode": mode, "fromSeq": from})).await.expect(201)["runId"],
        )
    }

    pub async fn resolve(&self, run: &str, node: &str, value: Value) -> Answer {
        self.post(&format!("/v1/runs/{run}/interrupts/{node}"), json!({"resumeValue": value})).await
    }

    /// Waits out an election, which a busy machine can cause at any time.
    async fn read(&self, path: &str) -> Value {
        let has_leader = |answer: &Answer| answer.body["details"]["reason"] != "no-leader";
        until("there is a leader", async || Some(self.get(path).await).filter(has_leader)).await.expect(200)
    }

    pub async fn run(&self, run: &str) -> Value {
        self.read(&format!("/v1/runs/{run}")).await
    }

    /// Waits for a run to have `status`, and fails at once if it ends otherwise.
    pub async fn reaches(&self, run: &str, status: &str) -> Value {
        until(&format!("the run is {status}"), async || {
            let snapshot = self.try_get(&format!("/v1/runs/{run}")).await?.body;
            assert!(
                snapshot["status"] == status || snapshot.get("completedAt").is_none(),
                "expected {status}: {snapshot}"
            );
            (snapshot["status"] == status).then_some(snapshot)
        })
        .await
    }

    /// The log so far, checked to be gapless.
    pub async fn events(&self, run: &str) -> Vec<Value> {
        let events = items(&self.read(&format!("/v1/runs/{run}/events/poll")).await["events"]);
        assert!(events.iter().enumerate().all(|(index, event)| event["sequence"] == index), "{events:?}");
        events
    }

    /// Waits for the run to have `status`, and returns its log.
    pub async fn log_at(&self, run: &str, status: &str) -> Vec<Value> {
        self.reaches(run, status).await;
        self.events(run).await
    }

    /// For a gauge that a background task sets, which is missing just after a start.
    pub async fn metric_once_reported(&self, name: &str) -> f64 {
        until(&format!("{name} is reported"), async || self.get("/metrics").await.text.contains(name).then_some(()))
            .await;
        self.metric(name).await
    }

    /// The sum of the series whose line starts with `name`.
    pub async fn metric(&self, name: &str) -> f64 {
        let page = self.get("/metrics").await.text;
        let values: Vec<f64> = page
            .lines()
            .filter(|line| line.starts_with(name))
            .map(|line| line.rsplit(' ').next().unwrap().parse().unwrap())
            .collect();
        assert!(!values.is_empty(), "{name} is not in:\n{page}");
        values.iter().sum()
    }
}
