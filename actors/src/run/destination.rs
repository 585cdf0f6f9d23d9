//! Looks up where a call goes, and with which credential.

use pinion_schemas::{
    Tenant,
    agent::{Protocol, Publish},
    federation::Remote,
    limits,
    run::Failure,
    workflow::{RemoteCall, Service},
};
use pinion_state::{
    deployment,
    federation::{Remotes, StoredCredential},
    rows::tables,
    run::Target,
};
use pinion_store::Rows;

use crate::{
    core::Core,
    outbound::{AnswerRoom, Credential, Destination},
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
) -> std::io::Result<Result<(Destination, Option<Publish>), Failure>> {
    let unusable = |message: String| Ok(Err(Failure::new("node_config_invalid", message)));
    let (remote, service, published) = match target {
        Target::Agent(agent, version) => {
            let published = deployment::published(rows, agent, version)?;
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
        Target::Remote(RemoteCall { host, service }) => {
            match rows.read::<Remotes>(&tables::remotes(tenant))?.unwrap_or_default().remove(host) {
                Some(remote) => (remote, Some(service.clone()), None),
                None => {
                    return unusable(format!("there is no remote {host:?}; add it: pinion remote set {host} URL"));
                }
            }
        }
    };
    let mut credential = None;
    if let Some(name) = remote.credential_ref {
        let stored: Option<StoredCredential> = rows.read(&tables::credentials(tenant).name(name.as_str()))?;
        let Some((value, info)) =
            stored.and_then(|stored| Some((core.secret.open(tenant, &stored.value)?, stored.info)))
        else {
            return unusable(format!(
                "there is no credential {name:?}; add it: pinion credential set {name} URL_PREFIX"
            ));
        };
        credential = Some(Credential { name, value, url_prefix: info.url_prefix, header: info.header });
    }
    let timeout_ms = remote.timeout_ms.unwrap_or(limits::AGENT_TIMEOUT_MS_DEFAULT);
    let room = AnswerRoom::new(&core.admission.answers, holder_for(target, tenant)?);
    Ok(Ok((Destination { url: remote.url, service, timeout_ms, credential, room }, published)))
}
