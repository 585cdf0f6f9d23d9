//! The calls that administer a tenant or the cluster: keys, nodes, backups, the audit log, credentials, remotes,
//! export, import and apply.

use std::time::Duration;

use reqwest::Method;
use serde::{Serialize, de::DeserializeOwned};
use serde_json::Value;
use tokio::io::{AsyncWrite, AsyncWriteExt};

use crate::{
    Client, Error,
    schemas::{
        AgentId, CredentialRef, KeyId, RemoteName, RunId,
        audit::{AuditFilter, AuditPage, Verification},
        cluster::{ClusterDetails, ClusterStatus, Transfer},
        federation::{CredentialList, PutCredential, Remote, RemoteList},
        key::{CreateKey, CreatedKey, Identity, KeyInfo, KeyList},
        portability::{Bundle, Changes, Desired, DesiredSpec, ExportOptions, Holdings, Imported, Kind},
        webhook::{DeadLetters, Webhook, WebhookList, WebhookSpec, WebhookTrial},
    },
    transport::{Request, unreachable},
};

const DOWNLOAD_LIMIT: Duration = Duration::from_secs(24 * 3_600);
const DOWNLOAD_SILENCE: Duration = Duration::from_secs(60);
const BULK_LIMIT: Duration = Duration::from_secs(120);

/// Webhooks.
impl Client {
    pub async fn add_webhook(&self, webhook: &WebhookSpec) -> Result<Webhook, Error> {
        self.post("/host/pinion/webhooks".to_owned(), webhook).await
    }

    pub async fn webhooks(&self) -> Result<WebhookList, Error> {
        self.get("/host/pinion/webhooks".to_owned()).await
    }

    pub async fn test_webhook(&self, id: RunId) -> Result<WebhookTrial, Error> {
        self.post(format!("/host/pinion/webhooks/{id}/test"), &serde_json::Map::new()).await
    }

    /// The newest deliveries that were given up.
    pub async fn dead_letters(&self, id: RunId) -> Result<DeadLetters, Error> {
        self.get(format!("/v1/webhooks/{id}/dead-letters")).await
    }

    pub async fn delete_webhook(&self, id: RunId) -> Result<(), Error> {
        self.delete(format!("/v1/webhooks/{id}")).await
    }
}

/// Keys, the cluster and backups.
impl Client {
    pub async fn identity(&self) -> Result<Identity, Error> {
        self.get("/host/pinion/whoami".to_owned()).await
    }

    pub async fn create_key(&self, key: &CreateKey) -> Result<CreatedKey, Error> {
        self.post("/host/pinion/keys".to_owned(), key).await
    }

    pub async fn keys(&self) -> Result<Vec<KeyInfo>, Error> {
        self.get("/host/pinion/keys".to_owned()).await.map(|list: KeyList| list.keys)
    }

    pub async fn revoke_key(&self, key: &KeyId) -> Result<(), Error> {
        self.delete(format!("/host/pinion/keys/{key}")).await
    }

    pub async fn cluster(&self) -> Result<ClusterStatus, Error> {
        self.get("/host/pinion/cluster".to_owned()).await
    }

    /// Like [`Self::cluster`], with the cluster's format and each node's release.
    pub async fn cluster_details(&self) -> Result<ClusterDetails, Error> {
        self.get("/host/pinion/cluster".to_owned()).await
    }

    /// Raises the cluster's format for good, even if nodes run with `--hold-format`.
    pub async fn upgrade_cluster(&self) -> Result<ClusterDetails, Error> {
        self.transport.call(Request::new(Method::POST, "/host/pinion/cluster/upgrade".to_owned())).await
    }

    pub async fn remove_node(&self, node: &str) -> Result<(), Error> {
        let node: String = url::form_urlencoded::byte_serialize(node.as_bytes()).collect();
        self.delete(format!("/host/pinion/cluster/nodes/{node}")).await
    }

    pub async fn transfer_leadership(&self, to: Option<&str>) -> Result<ClusterStatus, Error> {
        self.post("/host/pinion/cluster/transfer".to_owned(), &Transfer { to: to.map(str::to_owned) }).await
    }

    /// Writes a backup to `out`, and returns its length. After an error, what was written is useless.
    pub async fn backup(&self, out: &mut (impl AsyncWrite + Unpin)) -> Result<u64, Error> {
        self.download("/host/pinion/backup", "backup", out).await
    }

    async fn download(&self, path: &str, what: &str, out: &mut (impl AsyncWrite + Unpin)) -> Result<u64, Error> {
        let mut request = Request::new(Method::GET, path.to_owned());
        request.limit = DOWNLOAD_LIMIT;
        let silent = |_| Error::Local(format!("the node stopped sending the {what}"));
        let mut response =
            tokio::time::timeout(DOWNLOAD_SILENCE, self.transport.open(request)).await.map_err(silent)??;
        let (url, mut length) = (response.url().origin().ascii_serialization(), 0);
        let unwritable = |error| Error::Local(format!("cannot write the {what}: {error}"));
        while let Some(chunk) = tokio::time::timeout(DOWNLOAD_SILENCE, response.chunk())
            .await
            .map_err(silent)?
            .map_err(|error| unreachable(&url, &error))?
        {
            out.write_all(&chunk).await.map_err(unwritable)?;
            length += chunk.len() as u64;
        }
        out.flush().await.map_err(unwritable)?;
        Ok(length)
    }
}

/// The audit log.
impl Client {
    pub async fn audit(&self, filter: &AuditFilter) -> Result<AuditPage, Error> {
        let query = serde_urlencoded::to_string(filter).map_err(|error| Error::Local(error.to_string()))?;
        self.get(format!("/host/pinion/audit?{query}")).await
    }

    pub async fn verify_audit(&self) -> Result<Verification, Error> {
        self.get("/v1/audit/verify".to_owned()).await
    }

    /// Writes the whole audit log to `out`, and returns its length in bytes.
    pub async fn export_audit(&self, out: &mut (impl AsyncWrite + Unpin)) -> Result<u64, Error> {
        self.download("/host/pinion/audit/export", "export", out).await
    }
}

/// Credentials and remotes.
impl Client {
    pub async fn put_credential(&self, name: &CredentialRef, credential: &PutCredential) -> Result<(), Error> {
        self.put(format!("/host/pinion/credentials/{name}"), credential).await
    }

    pub async fn delete_credential(&self, name: &CredentialRef) -> Result<(), Error> {
        self.delete(format!("/host/pinion/credentials/{name}")).await
    }

    pub async fn credentials(&self) -> Result<CredentialList, Error> {
        self.get("/host/pinion/credentials".to_owned()).await
    }

    pub async fn put_remote(&self, name: &RemoteName, remote: &Remote) -> Result<(), Error> {
        self.put(format!("/host/pinion/remotes/{name}"), remote).await
    }

    pub async fn delete_remote(&self, name: &RemoteName) -> Result<(), Error> {
        self.delete(format!("/host/pinion/remotes/{name}")).await
    }

    pub async fn remotes(&self) -> Result<RemoteList, Error> {
        self.get("/host/pinion/remotes".to_owned()).await
    }
}

/// Export, import and apply.
impl Client {
    /// Returns the bundle, and notes on what it omits.
    pub async fn export(&self, options: &ExportOptions) -> Result<(Bundle, Vec<String>), Error> {
        let query = serde_urlencoded::to_string(options).map_err(|error| Error::Local(error.to_string()))?;
        let mut request = Request::new(Method::GET, format!("/host/pinion/export?{query}"));
        request.limit = BULK_LIMIT;
        let response = self.transport.open(request).await?;
        let omitted =
            response.headers().get("pinion-omitted").and_then(|notes| serde_json::from_slice(notes.as_bytes()).ok());
        let url = response.url().origin().ascii_serialization();
        Ok((response.json().await.map_err(|error| unreachable(&url, &error))?, omitted.unwrap_or_default()))
    }

    /// Imports a bundle. It is passed as plain JSON so that the server does the parsing: its errors never quote a
    /// secret.
    pub async fn import(&self, bundle: &Value, dry_run: bool) -> Result<Imported, Error> {
        self.post_bulk("import", bundle, dry_run).await
    }

    pub async fn apply(&self, desired: &Desired, dry_run: bool) -> Result<Changes, Error> {
        self.post_bulk("apply", desired, dry_run).await
    }

    /// As [`Self::apply`], for versions with later fields, such as those of the proxy.
    pub async fn apply_spec(&self, desired: &DesiredSpec, dry_run: bool) -> Result<Changes, Error> {
        self.post_bulk("apply", desired, dry_run).await
    }

    async fn post_bulk<T: DeserializeOwned>(
        &self,
        route: &str,
        body: &impl Serialize,
        dry_run: bool,
    ) -> Result<T, Error> {
        let mut request = Request::new(Method::POST, format!("/host/pinion/{route}?dryRun={dry_run}")).with(body)?;
        request.limit = BULK_LIMIT;
        self.transport.call(request).await
    }

    /// All of the tenant's state, or one agent's, in the form that [`Self::apply`] takes.
    pub async fn state(&self, agent: Option<&AgentId>) -> Result<Desired, Error> {
        self.get(state_path(agent)).await
    }

    /// As [`Self::state`], which fails for a version with later fields rather than drop them.
    pub async fn state_spec(&self, agent: Option<&AgentId>) -> Result<DesiredSpec, Error> {
        self.get(state_path(agent)).await
    }

    pub async fn holdings(&self, kind: Kind) -> Result<Holdings, Error> {
        self.get(format!("/host/pinion/estate/{kind}")).await
    }

    pub async fn delete_holding(&self, kind: Kind, id: &str) -> Result<(), Error> {
        let id = url::form_urlencoded::byte_serialize(id.as_bytes()).collect::<String>().replace('+', "%20");
        self.delete(format!("/host/pinion/estate/{kind}/{id}")).await
    }
}

fn state_path(agent: Option<&AgentId>) -> String {
    format!("/host/pinion/state?agentId={}", agent.map(ToString::to_string).unwrap_or_default())
}
