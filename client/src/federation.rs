//! Credentials, remotes, and runs on any OpenWOP host.

use serde_json::Value;

use crate::{
    Client, Error,
    schemas::{
        CredentialRef, RemoteName,
        federation::{CredentialList, PutCredential, Remote, RemoteList},
    },
};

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

    /// A run's snapshot and ancestry. They are untyped, since another kind of host has other ids.
    #[doc(hidden)]
    pub async fn lineage(&self, run: &str) -> Result<(Value, Value), Error> {
        let run: String = url::form_urlencoded::byte_serialize(run.as_bytes()).collect();
        tokio::try_join!(self.get(format!("/v1/runs/{run}")), self.get(format!("/v1/runs/{run}/ancestry")))
    }
}
