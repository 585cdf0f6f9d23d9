//! Stands in front of a node's peer port, and holds up traffic as a broken network would.

use std::{
    collections::{BTreeMap, BTreeSet},
    fs,
};

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    net::{
        TcpListener, TcpStream,
        tcp::{OwnedReadHalf, OwnedWriteHalf},
    },
    sync::watch,
    task::JoinSet,
};

/// Nodes go by their index in the cluster.
#[derive(Default, Clone)]
pub struct Network {
    pub pids: BTreeMap<usize, u32>,
    /// No bytes pass from the first to the second, on any connection.
    pub silenced: BTreeSet<(usize, usize)>,
    /// The first's connections to the second carry nothing, while those the other way work.
    pub undialable: BTreeSet<(usize, usize)>,
}

pub async fn serve(listener: TcpListener, node: usize, port: u16, network: watch::Receiver<Network>) {
    let mut connections = JoinSet::new();
    while let Ok((client, from)) = listener.accept().await {
        while connections.try_join_next().is_some() {}
        let (network, own_port) = (network.clone(), listener.local_addr().unwrap().port());
        connections.spawn(async move {
            let server = TcpStream::connect(("127.0.0.1", port)).await.ok()?;
            let pids = network.borrow().pids.clone();
            let caller = tokio::task::spawn_blocking(move || owner(from.port(), own_port, &pids))
                .await
                .ok()?
                .unwrap_or(usize::MAX);
            client.set_nodelay(true).and(server.set_nodelay(true)).ok()?;
            let ((from_client, to_client), (from_server, to_server)) = (client.into_split(), server.into_split());
            tokio::select! {
                end = pump(from_client, to_server, network.clone(), (caller, node), (caller, node)) => end,
                end = pump(from_server, to_client, network, (node, caller), (caller, node)) => end,
            }
        });
    }
}

/// Bytes are held, not dropped, so they arrive late once the network heals, as TCP's would.
async fn pump(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    mut network: watch::Receiver<Network>,
    way: (usize, usize),
    dialed: (usize, usize),
) -> Option<()> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        let length = from.read(&mut buffer).await.ok()?;
        network
            .wait_for(|network| !network.silenced.contains(&way) && !network.undialable.contains(&dialed))
            .await
            .ok()?;
        to.write_all(buffer.get(..length).filter(|bytes| !bytes.is_empty())?).await.ok()?;
    }
}

/// Which node dialled from `port`. The traffic is encrypted, so only Linux's /proc can say.
fn owner(port: u16, to: u16, pids: &BTreeMap<usize, u32>) -> Option<usize> {
    let (table, ends) = (fs::read_to_string("/proc/net/tcp").ok()?, format!(":{port:04X} 0100007F:{to:04X} 01"));
    let socket = format!("socket:[{}]", table.lines().find(|line| line.contains(&ends))?.split_whitespace().nth(9)?);
    let holds = |pid| {
        let mut descriptors = fs::read_dir(format!("/proc/{pid}/fd")).into_iter().flatten().flatten();
        descriptors.any(|entry| fs::read_link(entry.path()).is_ok_and(|target| target.as_os_str() == socket.as_str()))
    };
    pids.iter().find(|(_, pid)| holds(**pid)).map(|(node, _)| *node)
}
