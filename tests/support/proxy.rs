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
    sync::{Mutex, OnceCell, watch},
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
    /// Raising it closes every connection that is open.
    pub resets: u32,
}

pub async fn serve(listener: TcpListener, node: usize, port: u16, network: watch::Receiver<Network>) {
    let mut connections = JoinSet::new();
    while let Ok((client, from)) = listener.accept().await {
        while connections.try_join_next().is_some() {}
        let (network, own_port) = (network.clone(), listener.local_addr().unwrap().port());
        connections.spawn(async move {
            let server = TcpStream::connect(("127.0.0.1", port)).await.ok()?;
            let caller = Caller { ports: (from.port(), own_port), index: OnceCell::new() };
            client.set_nodelay(true).and(server.set_nodelay(true)).ok()?;
            let ((from_client, to_client), (from_server, to_server)) = (client.into_split(), server.into_split());
            let (mut changes, resets) = (network.clone(), network.borrow().resets);
            tokio::select! {
                () = async { _ = changes.wait_for(|network| network.resets != resets).await } => None,
                end = pump(from_client, to_server, network.clone(), &caller, |caller| [(caller, node); 2]) => end,
                end = pump(from_server, to_client, network, &caller, |caller| [(node, caller), (caller, node)]) => end,
            }
        });
    }
}

/// The node that dialled a connection.
struct Caller {
    ports: (u16, u16),
    index: OnceCell<usize>,
}

impl Caller {
    /// Finding it out is slow. So it is done only when it matters, and for one connection at a time: otherwise dials time
    /// out on a busy machine, and their repeats make it busier.
    async fn index(&self, pids: BTreeMap<usize, u32>) -> usize {
        static ONE_AT_A_TIME: Mutex<()> = Mutex::const_new(());
        let (port, to) = self.ports;
        let look_up = async || {
            let _turn = ONE_AT_A_TIME.lock().await;
            tokio::task::spawn_blocking(move || owner(port, to, &pids)).await.ok().flatten().unwrap_or(usize::MAX)
        };
        *self.index.get_or_init(look_up).await
    }
}

/// Bytes are held, not dropped, so they arrive late once the network heals, as TCP's would. Given the caller, `ends` says
/// which way the bytes go and which way the connection was dialled.
async fn pump(
    mut from: OwnedReadHalf,
    mut to: OwnedWriteHalf,
    mut network: watch::Receiver<Network>,
    caller: &Caller,
    ends: impl Fn(usize) -> [(usize, usize); 2],
) -> Option<()> {
    let mut buffer = vec![0; 64 << 10];
    loop {
        let length = from.read(&mut buffer).await.ok()?;
        let Network { pids, silenced, undialable, .. } = network.borrow().clone();
        if !silenced.is_empty() || !undialable.is_empty() {
            let [way, dialed] = ends(caller.index(pids).await);
            let is_open = |network: &Network| !network.silenced.contains(&way) && !network.undialable.contains(&dialed);
            network.wait_for(is_open).await.ok()?;
        }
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
