//! `pinion serve`: wires a node together, and stops it in good order.

mod group_roles;
mod log;
mod memory;
mod network;
mod secrets;
mod settings;

use std::{net::SocketAddr, path::PathBuf, pin::pin, sync::Arc, time::Duration};

use anyhow::{Context, Result, anyhow, bail, ensure};
use clap::Args;
use pinion_actors::{KeyDigest, Lifetimes, Node, NodeConfig, RetryPolicy, new_key, state::logged::NeedsFormat};
use pinion_gateway::{
    Egress, Gateway, GatewayConfig, Host, HttpOutbound, Metrics, Network, OidcConfig, RateLimits, Spans, Tls,
};
use pinion_raft::{DataDirectory, GroupConfig, Limits, Member, PeerConfig};
use pinion_schemas::{Code, Principal, Tenant, key::Role, limits, portability::DesiredSpec};
use tokio::net::{TcpListener, TcpSocket};

pub use self::secrets::{ADMIN_KEY_FILE, CLUSTER_SECRET};
use self::{
    secrets::{ADMIN_KEY, CLUSTER_SECRET_FILE},
    settings::Settings,
};

pub const DEFAULT_DATA: &str = "pinion-data";
pub const DEFAULT_LISTEN: &str = "127.0.0.1:7420";
/// The start of the line on standard output from which a parent process reads the node's URL.
pub const LISTENING: &str = "Pinion is listening on ";
const DAY_MS: u64 = 86_400_000;

#[derive(Args)]
#[command(after_help = "PINION_ADMIN_KEY is the first key and PINION_CLUSTER_SECRET is shared by the nodes. \
    Without them, a new node generates both into its data directory. PINION_LOG sets the log's level.")]
pub struct Serve {
    /// A TOML, YAML or JSON file of these same settings, with '_' in place of '-'
    #[arg(long, env = "PINION_CONFIG", value_name = "FILE")]
    config: Option<PathBuf>,
    #[command(flatten)]
    settings: Settings,
}

impl Serve {
    pub async fn run(self) -> Result<()> {
        let settings = match &self.config {
            Some(path) => self.settings.over_file(path)?,
            None => self.settings,
        };
        log::start();
        serve(settings).await
    }
}

async fn serve(settings: Settings) -> Result<()> {
    let mut stop = pin!(stop_signal()?);
    let tls = match (&settings.tls_cert, &settings.tls_key) {
        (Some(certificate), Some(key)) => Some(Tls::read(certificate, key)?),
        (None, None) => None,
        _ => bail!("give both --tls-cert and --tls-key, or neither"),
    };
    check(&settings)?;
    let (oidc, network) = (oidc_config(&settings)?, network::from_settings(&settings)?);
    let (listener, address) = bind(settings.listen.as_deref().unwrap_or(DEFAULT_LISTEN), "--listen").await?;
    let local_url = format!("{}://{address}", if tls.is_some() { "https" } else { "http" });
    let (peers, peer_address) = listen_for_peers(&settings).await?.unzip();
    let directory = Arc::new(DataDirectory::open(settings.data.as_deref().unwrap_or(DEFAULT_DATA.as_ref()))?);
    let first_agents = settings
        .seed_agents
        .as_ref()
        .filter(|_| settings.join.is_none() && directory.cluster_id().is_none())
        .map(read_seed_agents)
        .transpose()?;
    ensure!(
        settings.hold_format != Some(true) || first_agents.as_ref().is_none_or(|agents| agents.format() == 1),
        "--seed-agents uses the proxy or sessions, which need a newer format than --hold-format keeps"
    );
    let (secret, admin_key) = secrets_of(&settings, &directory)?;

    tokio::spawn(memory::tend(settings.memory.map_or(1_000_000_000, |size| size.0)));
    let metrics = Metrics::install()?;
    let url = settings.public_url.as_deref().unwrap_or(&local_url).trim_end_matches('/').to_owned();
    let host = Host {
        id: settings.host_id.clone(),
        url: url.clone(),
        is_url_given: settings.public_url.is_some(),
        oidc_issuer: settings.oidc_issuer.clone(),
    };
    let config = gateway_config(&settings, address, host, oidc, network);
    let spans = config.spans.clone();
    let node_config = NodeConfig {
        group: GroupConfig {
            member: Member { peer_address, url },
            secret: secret.clone(),
            limits: Limits {
                members: limits::CLUSTER_MEMBERS,
                waiting_commands: limits::WAITING_COMMANDS,
                waiting_reads: limits::WAITING_READS,
            },
            peers: peers.map(|peers| {
                if directory.cluster_id().is_none() || directory.is_joining() {
                    peers
                } else {
                    PeerConfig { join: Vec::new(), ..peers }
                }
            }),
            snapshot_bytes: settings.snapshot_every.map_or(32 << 20, |size| size.0),
        },
        seed: settings.seed,
        first_agents,
        first_key: admin_key.as_deref().map(|key| new_key(key, Tenant::DEFAULT, Principal::ADMIN, vec![Role::Admin])),
        lifetimes: Lifetimes {
            pin_deadline_ms: settings.pin_deadline.map_or(DAY_MS, |time| time.0),
            retention_ms: settings.retention.map_or(14 * DAY_MS, |time| time.0),
        },
        holds_format: settings.hold_format == Some(true),
        min_free_bytes: settings.min_free_disk.map_or(256 << 20, |size| size.0),
        webhook_retries: config.webhook_retries,
        proxies_without_quorum: settings.proxy_without_quorum == Some(true),
    };
    let outbound = HttpOutbound::new(&config.egress, &config.network, config.host.clone(), spans.clone())?;
    let node = tokio::select! {
        biased;
        node = Node::start(Arc::clone(&directory), node_config, Box::new(outbound)) => node?,
        // Nothing has been acknowledged, and the next start takes up what this one leaves, as it does after a crash.
        () = &mut stop => {
            tracing::info!("stopping");
            return Ok(());
        }
    };
    let gateway = Gateway::new(node.clone(), metrics, config)?;

    // A closed standard output is no reason for a server to stop.
    let _ = std::io::Write::write_all(
        &mut std::io::stdout(),
        format!("{LISTENING}{local_url}\nThe console is at {local_url}/console\n").as_bytes(),
    );
    tracing::info!("node {} keeps its data in {}", directory.node_id(), directory.path().display());
    if address.ip().is_unspecified() && settings.public_url.is_none() {
        tracing::warn!("other hosts are told that this one is at {local_url}; give --public-url if any are to find it");
    }
    if settings.peer_listen.is_some() {
        CLUSTER_SECRET.warn_if_weak(&secret);
    }
    tokio::spawn(log_readiness(node.clone(), settings.seed, admin_key));

    let leave = async {
        stop.await;
        tracing::info!("stopping");
        node.group().step_aside().await;
        gateway.drain();
    };
    tokio::select! {
        _ = async { tokio::join!(gateway.serve(listener, tls), leave) } => {}
        cause = node.failed() => bail!("this node stopped, and acknowledged nothing that it had not stored: {cause}"),
    }
    node.shutdown().await;
    spans.flush().await;
    Ok(())
}

fn check(settings: &Settings) -> Result<()> {
    let bootstrap = settings.bootstrap == Some(true);
    ensure!(!bootstrap || settings.join.is_none(), "give --bootstrap or --join, not both");
    ensure!(
        settings.peer_listen.is_some() || (settings.join.is_none() && settings.peer_advertise.is_none()),
        "--join and --peer-advertise need --peer-listen, the address on which this node takes other nodes"
    );
    for address in settings.join.iter().flat_map(|list| list.split(',')).chain(settings.peer_advertise.as_deref()) {
        let has_port =
            address.trim().rsplit_once(':').is_some_and(|(host, port)| !host.is_empty() && port.parse::<u16>().is_ok());
        ensure!(
            has_port && !address.contains('/'),
            "{address:?} is not a peer address; write HOST:PORT, as in --peer-listen"
        );
    }
    ensure!(
        settings.snapshot_every.is_none_or(|size| (4 << 10..=1 << 30).contains(&size.0)),
        "--snapshot-every: expected 4KiB to 1GiB"
    );
    ensure!(
        settings.idle_time.is_none_or(|time| (1_000..=DAY_MS).contains(&time.0)),
        "--idle-time: expected 1s to 24h"
    );
    ensure!(
        settings.mcp_origins.iter().flat_map(|list| &list.0).all(|origin| origin.contains("://")),
        "--mcp-origins: expected origins such as https://tools.example.org"
    );
    let is_name = |id: &String| (1..=256).contains(&id.len()) && id.chars().all(|c| c.is_ascii_graphic());
    ensure!(
        settings.host_id.as_ref().is_none_or(is_name),
        "--host-id: expected up to 256 characters with no spaces, such as east.example.org"
    );
    let is_url = |url: &String| {
        url.split_once("://").is_some_and(|(scheme, rest)| matches!(scheme, "http" | "https") && !rest.is_empty())
    };
    ensure!(settings.public_url.as_ref().is_none_or(is_url), "--public-url: expected an http:// or https:// URL");
    Ok(())
}

/// Reads `--seed-agents`. They are applied once, when the cluster is founded, and that step cannot be refused or
/// retried. So everything that could go wrong in it is checked here first.
fn read_seed_agents(path: &PathBuf) -> Result<DesiredSpec> {
    let desired = crate::files::desired(std::slice::from_ref(path))?;
    for agent in &desired.agents {
        let (id, shown) = (&agent.id, path.display());
        ensure!(!agent.versions.is_empty(), "{shown}: {id} has no versions");
        for (name, channel) in &agent.channels {
            ensure!(
                channel.primary.is_some() && channel.rollout.is_none(),
                "{shown}: {id}@{name} needs a primary, and cannot be seeded with a rollout"
            );
            for version in channel.primary.iter().chain(channel.canary.iter().map(|canary| &canary.version)) {
                ensure!(
                    agent.versions.iter().any(|each| each.version == *version),
                    "{shown}: {id}@{name} names {version}, which is not among its versions"
                );
            }
        }
    }
    Ok(desired)
}

fn oidc_config(settings: &Settings) -> Result<Option<OidcConfig>> {
    match (&settings.oidc_issuer, &settings.oidc_audience, &settings.oidc_roles) {
        (None, None, None) => Ok(None),
        (Some(issuer), ..) if !OidcConfig::is_safe(issuer) => bail!("--oidc-issuer: expected an https:// URL"),
        (Some(issuer), Some(audience), Some(roles)) => Ok(Some(OidcConfig {
            issuer: issuer.clone(),
            // An MCP client asks for a token whose audience is the URL that it calls.
            audiences: (settings.public_url.iter())
                .flat_map(|url| ["/v1/mcp", "/mcp"].map(|path| format!("{}{path}", url.trim_end_matches('/'))))
                .chain([audience.clone()])
                .collect(),
            token_time: settings
                .oidc_token_time
                .map_or(limits::OIDC_TOKEN_TIME_DEFAULT, |time| Duration::from_millis(time.0)),
            tenant: settings.oidc_tenant.clone().unwrap_or(Tenant::DEFAULT),
            claim: settings.oidc_claim.clone().unwrap_or("groups".to_owned()),
            roles: roles.0.clone(),
        })),
        _ => bail!("give all of --oidc-issuer, --oidc-audience and --oidc-roles, or none"),
    }
}

async fn bind(address: &str, flag: &str) -> Result<(TcpListener, SocketAddr)> {
    let resolved = tokio::net::lookup_host(address).await.ok().and_then(|mut found| found.next());
    let resolved = resolved.ok_or_else(|| anyhow!("{flag}: {address:?} is not an address such as {DEFAULT_LISTEN}"))?;
    let listen = || {
        let socket = if resolved.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
        socket.set_reuseaddr(cfg!(unix))?;
        socket.bind(resolved)?;
        let listener = socket.listen(4_096)?;
        listener.local_addr().map(|bound| (listener, bound))
    };
    listen().map_err(|error| {
        anyhow!("cannot listen on {address}: {error}; stop what is using it, or choose another {flag}")
    })
}

async fn listen_for_peers(settings: &Settings) -> Result<Option<(PeerConfig, String)>> {
    let Some(address) = &settings.peer_listen else { return Ok(None) };
    let (listener, bound) = bind(address, "--peer-listen").await?;
    let advertised = settings.peer_advertise.clone().or((!bound.ip().is_unspecified()).then(|| bound.to_string()));
    let advertised = advertised
        .with_context(|| format!("other nodes cannot dial {bound}; add --peer-advertise HOST:{}", bound.port()))?;
    let join = settings.join.iter().flat_map(|list| list.split(',')).map(|address| address.trim().to_owned()).collect();
    Ok(Some((PeerConfig { listener, join }, advertised)))
}

/// The cluster secret, and the first key if there is one.
fn secrets_of(settings: &Settings, directory: &DataDirectory) -> Result<(String, Option<String>)> {
    let (path, is_new, takes_peers) =
        (directory.path(), directory.cluster_id().is_none(), settings.peer_listen.is_some());
    ensure!(
        !(is_new && takes_peers && settings.bootstrap != Some(true) && settings.join.is_none()),
        "{} holds no cluster; add --join PEER_ADDR to join one, or --bootstrap to found one",
        path.display()
    );
    let founds = is_new && settings.join.is_none();
    let secret = match CLUSTER_SECRET.find(path)? {
        Some(secret) => secret,
        None if founds || !takes_peers => CLUSTER_SECRET.generate(path)?,
        None => bail!(
            "set PINION_CLUSTER_SECRET; if the first node generated it, it is in {CLUSTER_SECRET_FILE} in that node's data directory"
        ),
    };
    let admin_key = match ADMIN_KEY.find(path)? {
        None if founds => Some(ADMIN_KEY.generate(path)?),
        found => found,
    };
    Ok((secret, admin_key))
}

fn gateway_config(
    settings: &Settings,
    address: SocketAddr,
    host: Host,
    oidc: Option<OidcConfig>,
    network: Network,
) -> GatewayConfig {
    let tenants = settings.tenant_rates.iter().flatten().map(|(tenant, rate)| (tenant.clone(), rate.get())).collect();
    GatewayConfig {
        host,
        oidc,
        spans: Spans::from_environment(&network),
        network,
        idle_time: settings.idle_time.map_or(limits::IDLE_TIME_DEFAULT, |time| Duration::from_millis(time.0)),
        mcp_origins: settings
            .mcp_origins
            .iter()
            .flat_map(|list| &list.0)
            .map(|origin| origin.trim_end_matches('/').to_owned())
            .collect(),
        drain_time: Duration::from_millis(settings.drain_time.map_or(20_000, |time| time.0)),
        open_files: rlimit::Resource::NOFILE.get_soft().unwrap_or(u64::MAX),
        rate_limits: RateLimits { default: settings.tenant_rate.map(Into::into), tenants },
        egress: Egress {
            loopback: settings.allow_loopback.unwrap_or(address.ip().is_loopback()),
            webhook_networks: settings.webhook_networks.clone().unwrap_or_default().0,
        },
        webhook_retries: RetryPolicy {
            max_attempts: settings.webhook_attempts.map_or(12, Into::into),
            first_delay_ms: settings.webhook_retry_delay.map_or(1_000, |time| time.0),
        },
    }
}

/// Logs when the node is ready, and warns of settings that are ignored because they count only when a cluster is
/// founded.
async fn log_readiness(node: Node, seed: Option<u64>, admin_key: Option<String>) {
    while node.sync().await.is_err() {
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    tracing::info!("ready");
    if seed.is_some() && seed != Some(node.seed()) {
        tracing::warn!("--seed is ignored: the cluster's seed was fixed when it was founded");
    }
    let file = node.group().directory().path().join(ADMIN_KEY_FILE);
    match admin_key.map(|key| node.authenticate(&KeyDigest::of(key.as_bytes())).map(|_| key)) {
        Some(Err(error)) if error.code == Code::Unauthenticated => {
            tracing::warn!("PINION_ADMIN_KEY is ignored: it counts only when a cluster is founded");
        }
        Some(Ok(_)) if file.exists() => tracing::info!("the admin key is in {}", file.display()),
        Some(Ok(key)) => ADMIN_KEY.warn_if_weak(&key),
        _ => {}
    }
}

/// A future that completes on SIGTERM or Ctrl-C. On Unix, a signal that arrives before it is first polled is not lost.
pub fn stop_signal() -> std::io::Result<impl Future<Output = ()>> {
    #[cfg(unix)]
    {
        use tokio::signal::unix::{SignalKind, signal};
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        Ok(async move {
            tokio::select! {
                _ = terminate.recv() => {}
                _ = interrupt.recv() => {}
            }
        })
    }
    #[cfg(not(unix))]
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
