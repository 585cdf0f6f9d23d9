//! The client itself. Its calls are in `runs`, `releases` and `admin`.

use std::sync::{Arc, OnceLock};

use reqwest::Method;
use serde::{Serialize, de::DeserializeOwned};

use crate::{
    Error,
    batch::Batcher,
    transport::{Options, Request, Transport},
};

/// A client for one cluster. It is cheap to clone, and clones share connections and pin batches.
#[derive(Clone)]
pub struct Client {
    pub(crate) transport: Arc<Transport>,
    pub(crate) batcher: Arc<OnceLock<Batcher>>,
}

impl Client {
    /// `urls` are nodes of one cluster.
    pub fn new(urls: impl IntoIterator<Item = impl AsRef<str>>, key: &str) -> Result<Self, Error> {
        Self::with_options(urls, key, Options::default())
    }

    pub fn with_options(
        urls: impl IntoIterator<Item = impl AsRef<str>>,
        key: &str,
        options: Options,
    ) -> Result<Self, Error> {
        let transport = Transport::new(urls, key, options)?;
        Ok(Self { transport: Arc::new(transport), batcher: Arc::default() })
    }

    /// The HTTP client that carries the key, and the first node's URL, for calls through the proxy.
    #[doc(hidden)]
    pub fn http(&self) -> (&reqwest::Client, &str) {
        self.transport.http()
    }

    pub(crate) async fn get<T: DeserializeOwned>(&self, path: String) -> Result<T, Error> {
        self.transport.call(Request::new(Method::GET, path)).await
    }

    pub(crate) async fn post<T: DeserializeOwned>(&self, path: String, body: &impl Serialize) -> Result<T, Error> {
        self.transport.call(Request::new(Method::POST, path).with(body)?).await
    }

    pub(crate) async fn put<T: DeserializeOwned>(&self, path: String, body: &impl Serialize) -> Result<T, Error> {
        self.transport.call(Request::new(Method::PUT, path).with(body)?).await
    }

    pub(crate) async fn delete<T: DeserializeOwned>(&self, path: String) -> Result<T, Error> {
        self.transport.call(Request::new(Method::DELETE, path)).await
    }
}
