//! Keys, the cluster and backups.

use std::time::Duration;

use reqwest::Method;
use tokio::io::{AsyncWrite, AsyncWriteExt};

use crate::{
    Client, Error,
    schemas::{
        KeyId,
        cluster::{ClusterStatus, Transfer},
        key::{CreateKey, CreatedKey, KeyInfo, KeyList},
    },
    transport::{Request, unreachable},
};

const DOWNLOAD_LIMIT: Duration = Duration::from_secs(24 * 3_600);
const DOWNLOAD_SILENCE: Duration = Duration::from_secs(60);

impl Client {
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

    pub(crate) async fn download(
        &self,
        path: &str,
        what: &str,
        out: &mut (impl AsyncWrite + Unpin),
    ) -> Result<u64, Error> {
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
