//! Looks up where a call goes, and with which credential.

use pinion_schemas::{
    AgentKey, CredentialRef, Tenant,
    agent::{Protocol, VersionSpec},
    federation::Remote,
    limits,
    run::Failure,
    url_path,
    workflow::{RemoteCall, Service},
};
use pinion_state::{
    deployment,
    federation::{Remotes, StoredCredential},
    rows::tables,
    run::Target,
};
use pinion_store::Rows;
use serde_json::{Map, json};

use crate::{
    core::Core,
    outbound::{AnswerRoom, CalledAgent, Credential, Destination},
    shares::Holder,
};

/// Whose share the calls to `target` count against.
pub(super) fn holder_for(target: &Target, tenant: &Tenant) -> std::io::Result<Holder> {
    Ok(Holder::member(tenant, target.queue(tenant)?))
}

/// Where a call to `target` goes now. For an agent, also its version as it was published.
pub(crate) fn find_destination(
    target: &Target,
    rows: &Rows,
    core: &Core,
    tenant: &Tenant,
) -> std::io::Result<Result<(Destination, Option<VersionSpec>), Failure>> {
    let unusable = |message: String| Ok(Err(Failure::new("node_config_invalid", message)));
    let (remote, service, published) = match target {
        Target::Agent(agent, version) => {
            let published = deployment::published(rows, agent, version)?;
            let Some(endpoint) = published.as_ref().and_then(|published| published.endpoint.clone()) else {
                return unusable(format!("{} {version} has no endpoint", agent.id()));
            };
            let timeout_ms = Some(endpoint.time_limit_ms());
            let service = match endpoint.protocol {
                Protocol::Mcp => Some(Service::Tool(endpoint.tool.unwrap_or_else(|| agent.name.to_string()))),
                Protocol::A2a => Some(Service::Skill(endpoint.skill)),
                _ => None,
            };
            let url = match endpoint.path.as_deref().map(url_path::split_query) {
                Some((path, query)) => url_path::join(&endpoint.url, path, query),
                None => endpoint.url,
            };
            (Remote { url, credential_ref: endpoint.credential_ref, timeout_ms }, service, published)
        }
        Target::Remote(RemoteCall { host, service }) => {
            match rows.read::<Remotes>(&tables::remotes(tenant))?.unwrap_or_default().remove(host) {
                Some(remote) => (remote, Some(service.clone()), None),
                None => {
                    return unusable(format!("there is no remote {host:?}; add it: pinion remote set {host} URL"));
                }
            }
        }
    };
    let credential = remote.credential_ref.map(|name| find_credential(rows, core, tenant, name)).transpose()?;
    let credential = match credential.transpose() {
        Ok(credential) => credential,
        Err(missing) => return Ok(Err(missing)),
    };
    let timeout_ms = remote.timeout_ms.unwrap_or(limits::AGENT_TIMEOUT_MS_DEFAULT);
    let room = AnswerRoom::new(&core.admission.answers, holder_for(target, tenant)?);
    Ok(Ok((Destination { url: remote.url, service, timeout_ms, credential, room }, published)))
}

/// What every call to a version is sent beside its input. `user` is whose memory it is to use.
pub(super) fn called_agent(
    core: &Core,
    rows: &Rows,
    key: AgentKey,
    published: VersionSpec,
    user: &str,
) -> std::io::Result<CalledAgent> {
    let find = |id| core.replica.routes.find(&key.tenant, &key.owner, id);
    let mut context =
        Map::from_iter([("memoryKey".to_owned(), format!("agent:{}:{}:u:{user}", key.owner, key.name).into())]);
    let resolved = published.delegates.iter().filter_map(|id| Some((id.to_string(), json!(find(id)?.agent.id()))));
    let delegates: Map<_, _> = resolved.collect();
    if !delegates.is_empty() {
        context.insert("delegates".to_owned(), delegates.into());
    }
    let id = key.id();
    let keeps_error_text =
        find(&id).map(|routes| deployment::keeps_error_text(rows, &routes)).transpose()? == Some(true);
    Ok(CalledAgent { key, published, output_schema: None, channel: None, context, keeps_error_text })
}

pub(crate) fn find_credential(
    rows: &Rows,
    core: &Core,
    tenant: &Tenant,
    name: CredentialRef,
) -> std::io::Result<Result<Credential, Failure>> {
    let stored: Option<StoredCredential> = rows.read(&tables::credentials(tenant).name(name.as_str()))?;
    Ok(match stored.and_then(|stored| Some((core.secret.open(tenant, &stored.value)?, stored.info))) {
        Some((value, info)) => Ok(Credential { name, value, url_prefix: info.url_prefix, header: info.header }),
        None => {
            let message = format!("there is no credential {name:?}; add it: pinion credential set {name} URL_PREFIX");
            Err(Failure::new("node_config_invalid", message))
        }
    })
}
