//! The certificate that this node serves, read again when its files change.

use std::{
    io,
    path::{Path, PathBuf},
    sync::Arc,
    time::Duration,
};

use parking_lot::RwLock;
use rustls::{
    ServerConfig,
    crypto::aws_lc_rs::default_provider,
    pki_types::{PrivateKeyDer, pem::PemObject},
    server::{ClientHello, ResolvesServerCert},
    sign::CertifiedKey,
};
use tokio_rustls::TlsAcceptor;
use tokio_util::sync::CancellationToken;

use crate::network::{read_certificates, read_pem};

/// The files are read, not watched, since Kubernetes and certbot replace them by moving links.
const READ_EVERY: Duration = Duration::from_secs(2);

pub struct Tls {
    config: ServerConfig,
    served: Arc<Served>,
}

#[derive(Debug)]
struct Served {
    certificate: PathBuf,
    key: PathBuf,
    current: RwLock<Arc<CertifiedKey>>,
}

impl ResolvesServerCert for Served {
    fn resolve(&self, _: ClientHello<'_>) -> Option<Arc<CertifiedKey>> {
        Some(Arc::clone(&self.current.read()))
    }
}

fn read_pair(certificate: &Path, key: &Path) -> io::Result<CertifiedKey> {
    let chain = read_certificates(certificate)?;
    let secret = read_pem(key).and_then(|text| PrivateKeyDer::from_pem_slice(&text).map_err(io::Error::other));
    let secret = secret
        .map_err(|error| io::Error::other(format!("cannot read a PEM private key from {}: {error}", key.display())))?;
    CertifiedKey::from_der(chain, secret, &default_provider()).map_err(|error| {
        io::Error::other(format!("cannot serve TLS from {} and {}: {error}", certificate.display(), key.display()))
    })
}

impl Tls {
    pub fn read(certificate: &Path, key: &Path) -> io::Result<Self> {
        let current = RwLock::new(Arc::new(read_pair(certificate, key)?));
        let served = Arc::new(Served { certificate: certificate.to_owned(), key: key.to_owned(), current });
        let builder = ServerConfig::builder_with_provider(Arc::new(default_provider()));
        let builder = builder.with_safe_default_protocol_versions().map_err(io::Error::other)?;
        let mut config = builder.with_no_client_auth().with_cert_resolver(served.clone());
        config.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        Ok(Self { config, served })
    }

    /// It follows the files until `stop`.
    pub(crate) fn into_acceptor(self, stop: CancellationToken) -> TlsAcceptor {
        tokio::spawn(stop.run_until_cancelled_owned(follow(self.served)));
        Arc::new(self.config).into()
    }
}

async fn follow(served: Arc<Served>) {
    let mut complaint = None;
    loop {
        tokio::time::sleep(READ_EVERY).await;
        let files = Arc::clone(&served);
        let Ok(read) = tokio::task::spawn_blocking(move || read_pair(&files.certificate, &files.key)).await else {
            return;
        };
        let earlier = std::mem::replace(&mut complaint, read.as_ref().err().map(ToString::to_string));
        match read {
            Ok(pair) if pair.cert != served.current.read().cert => {
                *served.current.write() = Arc::new(pair);
                tracing::info!("the new certificate in {} is served", served.certificate.display());
            }
            Err(error) if earlier != complaint => tracing::warn!("the earlier certificate is still served: {error}"),
            _ => {}
        }
    }
}
