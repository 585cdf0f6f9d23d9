//! Credentials and remotes, and where a call really goes.

use std::collections::BTreeMap;

use pinion_schemas::{
    AgentKey, CredentialRef, Error, RemoteName, Tenant, Timestamp, Version,
    agent::{Protocol, Publish},
    federation::{CredentialInfo, Remote},
    key::Caller,
    limits,
    run::Failure,
    workflow::{RemoteCall, Service},
};
use serde::{Deserialize, Serialize};

use crate::{
    ClusterSecret, Credential, Destination, Reply, Sealed, View,
    machine::{Apply, Fault},
    store::{Key, Rows},
};

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct NewCredential {
    pub name: CredentialRef,
    pub value: Sealed,
    pub url_prefix: String,
    pub header: Option<String>,
}

#[derive(Serialize, Deserialize)]
struct StoredCredential {
    info: CredentialInfo,
    value: Sealed,
}

type Remotes = BTreeMap<RemoteName, Remote>;

fn too_many(what: &str) -> Fault {
    Error::invalid("name", format!("a tenant has at most {} {what}; delete one", limits::REMOTES)).into()
}

impl Apply<'_> {
    pub fn put_credential(&mut self, caller: &Caller, new: NewCredential) -> Result<Reply, Fault> {
        let NewCredential { name, value, url_prefix, header } = new;
        let (all, updated_at) = (Key::credentials(&caller.tenant), Timestamp(self.meta.clock));
        let row = all.clone().name(name.as_str());
        if self.rows.get(&row)?.is_none() && self.rows.under(&all).count() >= limits::REMOTES {
            return Err(too_many("credentials"));
        }
        self.meta.sealed_under = Some(value.fingerprint);
        let updated_by = caller.principal.clone();
        let info = CredentialInfo { credential_ref: name, url_prefix, header, updated_by, updated_at };
        self.rows.write(row, &StoredCredential { info, value })?;
        Ok(Reply::Done)
    }

    pub fn delete_credential(&mut self, caller: &Caller, name: &CredentialRef) -> Result<Reply, Fault> {
        let row = Key::credentials(&caller.tenant).name(name.as_str());
        self.rows.get(&row)?.ok_or_else(|| Error::not_found(format!("there is no credential {name:?}")))?;
        self.rows.delete(row);
        Ok(Reply::Done)
    }

    /// Without `remote`, it is deleted.
    pub fn set_remote(&mut self, caller: &Caller, name: RemoteName, remote: Option<Remote>) -> Result<Reply, Fault> {
        let mut all: Remotes = self.rows.read(&Key::remotes(&caller.tenant))?.unwrap_or_default();
        match remote {
            Some(remote) => drop(all.insert(name, remote)),
            None => drop(all.remove(&name).ok_or_else(|| Error::not_found(format!("there is no remote {name:?}")))?),
        }
        if all.len() > limits::REMOTES {
            return Err(too_many("remotes"));
        }
        self.rows.write(Key::remotes(&caller.tenant), &all)?;
        Ok(Reply::Done)
    }
}

impl View<'_> {
    pub fn credentials(&self) -> Result<Vec<CredentialInfo>, Fault> {
        let all: Vec<StoredCredential> = self.rows.read_all(&Key::credentials(self.tenant()))?;
        Ok(all.into_iter().map(|stored| stored.info).collect())
    }

    pub fn remotes(&self) -> Result<Remotes, Fault> {
        Ok(self.rows.read(&Key::remotes(self.tenant()))?.unwrap_or_default())
    }
}

/// Whom a call is for. Its address and credential are looked up for each attempt, so both can be mended.
#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub(crate) enum Target {
    Agent(AgentKey, Version),
    Remote(RemoteCall),
}

impl Target {
    /// Calls queue by this, so that one slow callee holds up no other. A remote counts as an agent of a reserved owner.
    pub fn line(&self, tenant: &Tenant) -> std::io::Result<AgentKey> {
        match self {
            Self::Agent(agent, _) => Ok(agent.clone()),
            Self::Remote(call) => Ok(AgentKey {
                tenant: tenant.clone(),
                owner: "pinion.remote".parse().map_err(std::io::Error::other)?,
                name: format!("to-{}", call.host).parse().map_err(std::io::Error::other)?,
            }),
        }
    }

    /// Also gives an agent's version as it was published.
    pub fn find(
        &self,
        rows: &impl Rows,
        secret: &ClusterSecret,
        tenant: &Tenant,
    ) -> std::io::Result<Result<(Destination, Option<Publish>), Failure>> {
        let unusable = |message: String| Ok(Err(Failure::new("node_config_invalid", message)));
        let (remote, service, published) = match self {
            Self::Agent(agent, version) => {
                let published: Option<Publish> = rows.read(&Key::published(agent, version))?;
                let Some(endpoint) = published.as_ref().and_then(|published| published.endpoint.clone()) else {
                    return unusable(format!("{} {version} has no endpoint", agent.id()));
                };
                let service = match endpoint.protocol {
                    Protocol::Mcp => Some(Service::Tool(endpoint.tool.unwrap_or_else(|| agent.name.to_string()))),
                    Protocol::A2a => Some(Service::Skill(endpoint.skill)),
                    _ => None,
                };
                let (url, credential_ref, timeout_ms) = (endpoint.url, endpoint.credential_ref, endpoint.timeout_ms);
                (Remote { url, credential_ref, timeout_ms }, service, published)
            }
            Self::Remote(RemoteCall { host, service }) => {
                match rows.read::<Remotes>(&Key::remotes(tenant))?.unwrap_or_default().remove(host) {
                    Some(remote) => (remote, Some(service.clone()), None),
                    None => {
                        return unusable(format!("there is no remote {host:?}; add it: pinion remote set {host} URL"));
                    }
                }
            }
        };
        let mut credential = None;
        if let Some(name) = remote.credential_ref {
            let stored: Option<StoredCredential> = rows.read(&Key::credentials(tenant).name(name.as_str()))?;
            let Some((value, info)) =
                stored.and_then(|stored| Some((secret.open(tenant, &stored.value)?, stored.info)))
            else {
                return unusable(format!(
                    "there is no credential {name:?}; add it: pinion credential set {name} URL_PREFIX"
                ));
            };
            credential = Some(Credential { name, value, url_prefix: info.url_prefix, header: info.header });
        }
        let timeout_ms = remote.timeout_ms.unwrap_or(limits::AGENT_TIMEOUT_MS_DEFAULT);
        Ok(Ok((Destination { url: remote.url, service, timeout_ms, credential }, published)))
    }
}
