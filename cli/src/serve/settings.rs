//! A node's settings. Flags beat `PINION_*` variables, which beat the file.

use std::{
    collections::BTreeMap,
    convert::Infallible,
    fmt::Display,
    num::NonZeroU32,
    path::{Path, PathBuf},
    str::FromStr,
};

use anyhow::{Result, bail};
use clap::{Args, builder::BoolishValueParser};
use ipnet::IpNet;
use pinion_schemas::{Tenant, json};
use serde::{Deserialize, Deserializer, de::Error as _};

use super::group_roles::GroupRoles;
use crate::{files::Document, units::Millis};

/// Declares each setting once, for the flags, the variables and the file.
macro_rules! settings {
    ($($(#[$attribute:meta])* $name:ident: $kind:ty,)*) => {
        #[derive(Args, Default, Deserialize)]
        #[serde(default, deny_unknown_fields)]
        pub struct Settings {
            $($(#[$attribute])* pub $name: Option<$kind>,)*
        }

        impl Settings {
            fn or(self, other: Self) -> Self {
                Self { $($name: self.$name.or(other.$name),)* }
            }
        }
    };
}

settings! {
    /// Where the node keeps its data [default: pinion-data]
    #[arg(long, env = "PINION_DATA", value_name = "DIR")]
    data: PathBuf,
    /// The address for clients [default: 127.0.0.1:7420]
    #[arg(long, env = "PINION_LISTEN", value_name = "ADDR")]
    listen: String,
    /// The seed of every canary draw, fixed when the cluster is founded [default: random]
    #[arg(long, env = "PINION_SEED", value_name = "N")]
    seed: u64,
    /// A file or folder as for `pinion apply`, applied once when the cluster is founded, past every policy
    #[arg(long, env = "PINION_SEED_AGENTS", value_name = "PATH")]
    seed_agents: PathBuf,
    /// This host's name among other OpenWOP hosts; the same on every node
    #[arg(long, env = "PINION_HOST_ID", value_name = "ID")]
    host_id: String,
    /// The URL by which others reach this node [default: from --listen]
    #[arg(long, env = "PINION_PUBLIC_URL", value_name = "URL")]
    public_url: String,
    /// The address for other nodes; without it this node stays alone
    #[arg(long, env = "PINION_PEER_LISTEN", value_name = "ADDR")]
    peer_listen: String,
    /// The address at which other nodes reach --peer-listen, if that differs
    #[arg(long, env = "PINION_PEER_ADVERTISE", value_name = "ADDR")]
    peer_advertise: String,
    /// Found a new cluster; ignored once the node is a member
    #[arg(long, env = "PINION_BOOTSTRAP", num_args = 0..=1, require_equals = true, default_missing_value = "true", value_parser = BoolishValueParser::new(), value_name = "BOOL")]
    bootstrap: bool,
    /// Join the cluster of this node, or of several separated by commas; ignored once a member
    #[arg(long, env = "PINION_JOIN", value_name = "PEER_ADDR")]
    join: String,
    /// Keep the cluster at its format, so that the earlier release can be put back
    #[arg(long, env = "PINION_HOLD_FORMAT", num_args = 0..=1, require_equals = true, default_missing_value = "true", value_parser = BoolishValueParser::new(), value_name = "BOOL")]
    hold_format: bool,
    /// With no leader for 5s, let the proxy pass calls unpinned; it may have missed a rollback or a revoked key
    #[arg(long, env = "PINION_PROXY_WITHOUT_QUORUM", num_args = 0..=1, require_equals = true, default_missing_value = "true", value_parser = BoolishValueParser::new(), value_name = "BOOL")]
    proxy_without_quorum: bool,
    /// How long requests and streams may go on once the node is told to stop [default: 20s]
    #[arg(long, env = "PINION_DRAIN_TIME", value_name = "TIME")]
    drain_time: Millis,
    /// How long a client's idle connection is kept; make it longer than a load balancer's [default: 75s]
    #[arg(long, env = "PINION_IDLE_TIME", value_name = "TIME")]
    idle_time: Millis,
    /// Serve HTTPS with this PEM certificate chain, which is read again when it changes
    #[arg(long, env = "PINION_TLS_CERT", value_name = "FILE")]
    tls_cert: PathBuf,
    /// The PEM private key for --tls-cert
    #[arg(long, env = "PINION_TLS_KEY", value_name = "FILE")]
    tls_key: PathBuf,
    /// Also trust the PEM certificate authorities in this file, for outbound calls
    #[arg(long, env = "PINION_OUTBOUND_CA", value_name = "FILE")]
    outbound_ca: PathBuf,
    /// Make outbound calls through this proxy, or with `env` as HTTPS_PROXY, HTTP_PROXY and NO_PROXY say
    #[arg(long, env = "PINION_FORWARD_PROXY", value_name = "URL|env", hide_env_values = true)]
    forward_proxy: String,
    /// Hosts, domains and networks that are reached without --forward-proxy, separated by commas
    #[arg(long, env = "PINION_NO_PROXY", value_name = "HOSTS")]
    no_proxy: List,
    /// Web origins that may call MCP, beside --public-url and loopback, separated by commas
    #[arg(long, env = "PINION_MCP_ORIGINS", value_name = "ORIGINS")]
    mcp_origins: List,
    /// How long a run is kept after it ends; the longest of all nodes counts [default: 14d]
    #[arg(long, env = "PINION_RETENTION", value_name = "TIME")]
    retention: Millis,
    /// How long a pin waits for its outcome; the longest of all nodes counts [default: 24h]
    #[arg(long, env = "PINION_PIN_DEADLINE", value_name = "TIME")]
    pin_deadline: Millis,
    /// The memory to stay under; from half of it on, busy tenants get smaller shares [default: 1GB]
    #[arg(long, env = "PINION_MEMORY", value_name = "SIZE")]
    memory: Size,
    /// With less disk free, new runs are refused [default: 256MiB]
    #[arg(long, env = "PINION_MIN_FREE_DISK", value_name = "SIZE")]
    min_free_disk: Size,
    /// How much log is written between snapshots [default: 32MiB]
    #[arg(long, env = "PINION_SNAPSHOT_EVERY", value_name = "SIZE")]
    snapshot_every: Size,
    /// New runs and pins a second that each tenant may start through this node [default: no limit]
    #[arg(long, env = "PINION_TENANT_RATE", value_name = "N")]
    tenant_rate: NonZeroU32,
    /// Only in the file: the rates of named tenants.
    #[arg(skip)]
    tenant_rates: BTreeMap<Tenant, NonZeroU32>,
    /// Let agents be on loopback [default: if --listen is]
    #[arg(long, env = "PINION_ALLOW_LOOPBACK", num_args = 0..=1, require_equals = true, default_missing_value = "true", value_parser = BoolishValueParser::new(), value_name = "BOOL")]
    allow_loopback: bool,
    /// Private networks that webhooks may reach, such as 10.0.0.0/8, separated by commas
    #[arg(long, env = "PINION_WEBHOOK_NETWORKS", value_name = "CIDRS")]
    webhook_networks: Networks,
    /// Attempts at a webhook delivery before it becomes a dead letter [default: 12]
    #[arg(long, env = "PINION_WEBHOOK_ATTEMPTS", value_name = "N")]
    webhook_attempts: NonZeroU32,
    /// The wait after a delivery's first failure, which then doubles [default: 1s]
    #[arg(long, env = "PINION_WEBHOOK_RETRY_DELAY", value_name = "TIME")]
    webhook_retry_delay: Millis,
    /// Also take bearer tokens from this OpenID Connect issuer; the same on every node
    #[arg(long, env = "PINION_OIDC_ISSUER", value_name = "URL")]
    oidc_issuer: String,
    /// The audience that those tokens must name
    #[arg(long, env = "PINION_OIDC_AUDIENCE", value_name = "TEXT")]
    oidc_audience: String,
    /// Which group gives which role, as GROUP=ROLE separated by commas, or as a JSON object
    #[arg(long, env = "PINION_OIDC_ROLES", value_name = "PAIRS")]
    oidc_roles: GroupRoles,
    /// The claim that lists a person's groups [default: groups]
    #[arg(long, env = "PINION_OIDC_CLAIM", value_name = "NAME")]
    oidc_claim: String,
    /// The longest that a token may live, since it cannot be revoked [default: 28h]
    #[arg(long, env = "PINION_OIDC_TOKEN_TIME", value_name = "TIME")]
    oidc_token_time: Millis,
    /// The tenant that those people work in [default: default]
    #[arg(long, env = "PINION_OIDC_TENANT", value_name = "TENANT")]
    oidc_tenant: Tenant,
}

impl Settings {
    pub fn over_file(self, path: &Path) -> Result<Self> {
        let documents = Document::all(path)?;
        let read = |document: &Document| {
            json::from_value::<Self>("", &document.value).map_err(|error| document.locate_error(&error))
        };
        let mut file = match &documents[..] {
            [] => Self::default(),
            [only] => read(only)?,
            [_, second, ..] => bail!("{}: a second document starts here, and one is expected", second.place("")),
        };
        // Relative paths in the file are relative to the file, not to the directory from which the node is started.
        for relative in
            [&mut file.data, &mut file.tls_cert, &mut file.tls_key, &mut file.outbound_ca, &mut file.seed_agents]
                .into_iter()
                .flatten()
        {
            *relative = path.parent().unwrap_or(Path::new("")).join(&*relative);
        }
        Ok(self.or(file))
    }
}

#[derive(Clone, Copy)]
pub struct Size(pub u64);

impl FromStr for Size {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let size = text.trim().parse::<bytesize::ByteSize>();
        size.map(|size| Self(size.as_u64())).map_err(|_| "expected a size, such as \"256MiB\" or \"2GB\"".to_owned())
    }
}

#[derive(Clone, Default)]
pub struct Networks(pub Vec<IpNet>);

impl FromStr for Networks {
    type Err = String;
    fn from_str(text: &str) -> Result<Self, String> {
        let network = |text: &str| text.parse().ok().or(text.parse::<std::net::IpAddr>().ok().map(IpNet::from));
        let networks: Option<_> = text.split(',').map(str::trim).filter(|part| !part.is_empty()).map(network).collect();
        networks.map(Self).ok_or_else(|| "expected addresses or networks, such as \"10.0.0.0/8, 127.0.0.1\"".to_owned())
    }
}

#[derive(Clone)]
pub struct List(pub Vec<String>);

impl FromStr for List {
    type Err = Infallible;
    fn from_str(text: &str) -> Result<Self, Infallible> {
        Ok(Self(text.split(',').map(str::trim).filter(|item| !item.is_empty()).map(Into::into).collect()))
    }
}

/// Reads the file's value as the flag's text would be read. A list stands for its items joined by commas, and a table
/// for its JSON.
fn as_flag<'de, D: Deserializer<'de>, T: FromStr<Err: Display>>(input: D) -> Result<T, D::Error> {
    #[derive(Deserialize)]
    #[serde(untagged, expecting = "expected text in quotes")]
    enum Written {
        Text(String),
        Number(u64),
        List(Vec<String>),
        Table(BTreeMap<String, String>),
    }
    let text = match Written::deserialize(input)? {
        Written::Text(text) => text,
        Written::Number(number) => number.to_string(),
        Written::List(items) => items.join(","),
        Written::Table(table) => serde_json::json!(table).to_string(),
    };
    text.parse().map_err(D::Error::custom)
}

macro_rules! read_as_flag {
    ($($kind:ty),*) => {$(
        impl<'de> Deserialize<'de> for $kind {
            fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
                as_flag(input)
            }
        }
    )*};
}

read_as_flag!(Millis, Size, Networks, List, GroupRoles);
