use std::sync::{Arc, Mutex};

use axum::{
    Router,
    http::{HeaderMap, StatusCode},
};
use serde_json::{Value, json};
use tokio::{net::TcpListener, sync::watch, task::JoinHandle};

use super::until;

#[derive(Debug, Clone)]
pub struct Received {
    pub headers: HeaderMap,
    pub body: Value,
    pub text: String,
}

impl Received {
    pub fn header(&self, name: &str) -> &str {
        self.headers.get(name).unwrap_or_else(|| panic!("no header {name}")).to_str().unwrap()
    }
}

/// A real HTTP server that records what it is sent. It also serves as a receiver of webhooks.
pub struct Agent {
    pub url: String,
    calls: Arc<Mutex<Vec<Received>>>,
    /// How many calls, in order of arrival, may be answered.
    allowed: watch::Sender<usize>,
    waiting: Arc<()>,
    server: JoinHandle<()>,
}

impl Agent {
    /// Answers with the version that it was called as, and its input.
    pub async fn echo() -> Self {
        Self::answering(|_, call| (200, json!({"version": call["version"], "input": call["input"]}).to_string())).await
    }

    /// `answer` is given the number of earlier calls, and this call's body.
    pub async fn answering(answer: impl Fn(usize, &Value) -> (u16, String) + Send + Sync + 'static) -> Self {
        let (calls, allowed, answer) =
            (Arc::new(Mutex::new(Vec::new())), watch::Sender::new(usize::MAX), Arc::new(answer));
        let (record, gate) = (Arc::clone(&calls), allowed.subscribe());
        let waiting = Arc::new(());
        let counted = Arc::downgrade(&waiting);
        let handle = move |headers: HeaderMap, text: String| {
            let (answer, mut gate, body) =
                (Arc::clone(&answer), gate.clone(), serde_json::from_str::<Value>(&text).unwrap_or_default());
            let mut record = record.lock().unwrap();
            let number = record.len();
            record.push(Received { headers, body: body.clone(), text });
            let counted = counted.upgrade();
            async move {
                let _counted = counted;
                let _ = gate.wait_for(|allowed| *allowed > number).await;
                let (status, body) = answer(number, &body);
                (
                    StatusCode::from_u16(status).unwrap(),
                    [("location", "/elsewhere"), ("content-type", "application/json")],
                    body,
                )
            }
        };
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}/", listener.local_addr().unwrap());
        let server = tokio::spawn(async { axum::serve(listener, Router::new().fallback(handle)).await.unwrap() });
        Self { url, calls, allowed, waiting, server }
    }

    /// Keeps later calls waiting.
    pub fn hold(&self) {
        self.allow(self.calls().len());
    }

    pub fn allow(&self, calls: usize) {
        self.allowed.send_replace(calls);
    }

    pub fn release(&self) {
        self.allow(usize::MAX);
    }

    /// Calls whose caller is still waiting for the answer.
    pub fn waiting(&self) -> usize {
        Arc::strong_count(&self.waiting) - 1
    }

    pub fn calls(&self) -> Vec<Received> {
        self.calls.lock().unwrap().clone()
    }

    pub async fn has_had(&self, calls: usize) -> Vec<Received> {
        until(&format!("the agent has had {calls} calls"), async || Some(self.calls()).filter(|had| had.len() >= calls))
            .await
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        self.server.abort();
    }
}
