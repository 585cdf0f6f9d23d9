use pinion_client::Client;
use serde_json::Value;
use tokio::{net::TcpListener, sync::watch, task::JoinSet};

use super::{
    Api, KEY, Node, free_port, items,
    proxy::{self, Network},
    text, until,
};

/// Real nodes, each behind a proxy that can cut it off.
pub struct Cluster {
    pub nodes: Vec<Node>,
    /// Where the others reach each node.
    pub peers: Vec<String>,
    pub network: watch::Sender<Network>,
    arguments: Vec<String>,
    proxies: JoinSet<()>,
}

impl Cluster {
    pub async fn start(size: usize, arguments: &[&str]) -> Self {
        let arguments = arguments.iter().map(ToString::to_string).collect();
        let mut cluster = Self {
            nodes: Vec::new(),
            peers: Vec::new(),
            network: watch::Sender::default(),
            arguments,
            proxies: JoinSet::new(),
        };
        for _ in 0..size {
            cluster.grow().await;
        }
        cluster
    }

    /// Sets a node up without starting it, and returns its index.
    pub async fn prepare(&mut self) -> usize {
        let (index, port) = (self.nodes.len(), free_port());
        let listener = TcpListener::bind("127.0.0.1:0").await.unwrap();
        let advertised = listener.local_addr().unwrap().to_string();
        self.proxies.spawn(proxy::serve(listener, index, port, self.network.subscribe()));
        let mut node = Node::new(&["--peer-listen", &format!("127.0.0.1:{port}"), "--peer-advertise", &advertised]);
        node.arguments.extend(self.arguments.clone());
        node.arguments.push(if index == 0 {
            "--bootstrap".to_owned()
        } else {
            format!("--join={}", self.peers.join(","))
        });
        self.nodes.push(node);
        self.peers.push(advertised);
        index
    }

    pub async fn grow(&mut self) {
        let index = self.prepare().await;
        self.up(index).await;
    }

    pub fn spawn(&mut self, index: usize) {
        // Known to the proxies before any of them can ask.
        self.network.send_modify(|network| {
            self.nodes[index].spawn();
            network.pids.insert(index, self.nodes[index].pid().unwrap());
        });
    }

    pub async fn up(&mut self, index: usize) {
        self.spawn(index);
        self.nodes[index].ready().await;
    }

    /// Empties a node's directory, and has it ask the others for admission.
    pub fn wipe(&mut self, index: usize) {
        let others: Vec<_> = self.others(index).into_iter().map(|other| self.peers[other].clone()).collect();
        let node = &mut self.nodes[index];
        node.kill();
        std::fs::remove_dir_all(node.data()).unwrap();
        *node.arguments.last_mut().unwrap() = format!("--join={}", others.join(","));
    }

    pub fn api(&self, index: usize) -> Api {
        self.nodes[index].api.clone()
    }

    pub fn client(&self) -> Client {
        Api::client_of(self.nodes.iter().map(|node| &node.api.url), KEY)
    }

    pub fn others(&self, index: usize) -> Vec<usize> {
        (0..self.nodes.len()).filter(|other| *other != index).collect()
    }

    pub async fn status(&self, index: usize) -> Value {
        self.api(index).get("/host/pinion/cluster").await.expect(200)
    }

    pub async fn id(&self, index: usize) -> String {
        text(&self.status(index).await["self"])
    }

    /// The leader, once the node `asked` can reach one.
    pub async fn leader(&self, asked: usize) -> usize {
        until("there is a leader", async || {
            let status = self.api(asked).try_get("/host/pinion/cluster").await?.body;
            let leader = status["nodes"].as_array()?.iter().find(|node| node["role"] == "leader")?;
            self.nodes.iter().position(|node| leader["url"] == node.api.url)
        })
        .await
    }

    /// Waits until the cluster has exactly this many nodes, all voters and all caught up.
    pub async fn settles_at(&self, asked: usize, voters: usize) {
        until(&format!("there are {voters} voters, caught up"), async || {
            let answer = self.api(asked).try_get("/host/pinion/cluster").await.filter(|answer| answer.status == 200)?;
            let nodes = items(&answer.body["nodes"]);
            (nodes.len() == voters && nodes.iter().all(|node| node["voter"] == true && node["lag"] == 0)).then_some(())
        })
        .await;
    }

    pub fn isolate(&self, index: usize) {
        let both_ways = self.others(index).into_iter().flat_map(|other| [(index, other), (other, index)]);
        self.network.send_modify(|network| network.silenced.extend(both_ways));
    }

    pub fn heal(&self) {
        self.network.send_modify(|network| (network.silenced, network.undialable) = Default::default());
    }
}
