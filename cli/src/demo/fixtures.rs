//! What the demo runs on: real nodes as child processes, and small HTTP agents.

use std::{
    process::Stdio,
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering},
    },
    time::Duration,
};

use anyhow::{Context, Result, bail};
use axum::{Json, Router, http::StatusCode, routing::post};
use pinion_actors::random_secret;
use pinion_client::Client;
use serde_json::{Value, json};
use tempfile::TempDir;
use tokio::{
    io::{AsyncBufReadExt, BufReader},
    net::TcpListener,
    process::{Child, Command},
};

use crate::serve::LISTENING;

const START_LIMIT: Duration = Duration::from_secs(20);

/// A cluster of child processes. Dropping it kills the nodes and removes their data.
pub struct LocalCluster {
    pub nodes: Vec<(String, Child)>,
    pub key: String,
    secret: String,
    variables: Vec<(&'static str, String)>,
    folder: TempDir,
}

impl LocalCluster {
    pub async fn start(count: u8, variables: &[(&'static str, &str)]) -> Result<Self> {
        let folder =
            tempfile::Builder::new().prefix("pinion-demo-").tempdir().context("cannot make a temporary folder")?;
        let mut cluster = Self {
            nodes: Vec::new(),
            key: random_secret(),
            secret: random_secret(),
            variables: variables.iter().map(|(name, value)| (*name, (*value).to_owned())).collect(),
            folder,
        };
        cluster.add_node(&["--bootstrap"]).await?;
        let first = cluster
            .client()?
            .cluster()
            .await?
            .nodes
            .pop()
            .and_then(|node| node.peer_address)
            .context("the node takes no peers")?;
        for _ in 1..count {
            cluster.add_node(&["--join", &first]).await?;
        }
        let client = cluster.client()?;
        let joined = async {
            while client.cluster().await?.nodes.iter().filter(|node| node.voter).count() < count.into() {
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
            anyhow::Ok(())
        };
        tokio::time::timeout(START_LIMIT, joined).await.context("the nodes did not join in time")??;
        Ok(cluster)
    }

    pub fn client(&self) -> Result<Client> {
        Ok(Client::new(self.nodes.iter().map(|(url, _)| url), &self.key)?)
    }

    async fn add_node(&mut self, arguments: &[&str]) -> Result<()> {
        let mut command = Command::new(std::env::current_exe()?);
        // Clear the user's settings, which could point the demo at their real data or collector.
        for (name, _) in std::env::vars_os()
            .filter(|(name, _)| ["PINION_", "OTEL_"].iter().any(|ours| name.to_string_lossy().starts_with(ours)))
        {
            command.env_remove(name);
        }
        command
            .args(["serve", "--listen", "127.0.0.1:0", "--peer-listen", "127.0.0.1:0", "--min-free-disk", "16MiB"])
            .args(arguments);
        command.arg("--data").arg(self.folder.path().join(format!("node-{}", self.nodes.len())));
        command
            .envs([("PINION_ADMIN_KEY", &self.key), ("PINION_CLUSTER_SECRET", &self.secret)])
            .envs(self.variables.clone())
            .env("PINION_LOG", "pinion=error");
        let mut child = command.stdin(Stdio::null()).stdout(Stdio::piped()).kill_on_drop(true).spawn()?;
        let mut lines = BufReader::new(child.stdout.take().context("the node has no output")?).lines();
        let line =
            tokio::time::timeout(START_LIMIT, lines.next_line()).await.context("a node did not start in time")??;
        let Some(url) = line.as_deref().and_then(|line| line.strip_prefix(LISTENING)) else {
            bail!("a node did not start")
        };
        self.nodes.push((url.to_owned(), child));
        Ok(())
    }

    pub async fn stop(&mut self) {
        for (_, child) in &mut self.nodes {
            let _ = child.kill().await;
        }
    }
}

/// Starts an agent that signs each answer with `name`, and returns its URL. It refuses one call in `fails_every`.
pub async fn start_agent(name: &'static str, fails_every: Option<u32>) -> Result<String> {
    let calls = Arc::new(AtomicU32::new(1));
    let answer = move |Json(call): Json<Value>| async move {
        let fails = fails_every.is_some_and(|count| calls.fetch_add(1, Ordering::Relaxed).is_multiple_of(count));
        let status = if fails { StatusCode::UNPROCESSABLE_ENTITY } else { StatusCode::OK };
        (status, Json(json!({"answeredBy": name, "question": call["input"]["question"]})))
    };
    serve(Router::new().route("/", post(answer))).await
}

/// Serves on a free port of loopback, and returns the URL.
pub async fn serve(routes: Router) -> Result<String> {
    let listener = TcpListener::bind("127.0.0.1:0").await?;
    let url = format!("http://{}/", listener.local_addr()?);
    tokio::spawn(axum::serve(listener, routes).into_future());
    Ok(url)
}
