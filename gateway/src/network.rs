//! How every outbound connection leaves this machine: through which forward proxy, and trusting which authorities.

use std::{io, path::Path, sync::Arc};

use hyper::Uri;
use hyper_util::client::proxy::matcher::{Intercept, Matcher};
use rustls::{
    ClientConfig, RootCertStore,
    pki_types::{CertificateDer, pem::PemObject},
};
use rustls_platform_verifier::Verifier;
use url::Url;

#[derive(Clone)]
pub struct Network {
    tls: ClientConfig,
    authorities: Vec<CertificateDer<'static>>,
    proxy: Option<Arc<Matcher>>,
}

/// The URLs of the forward proxies for each scheme, and the hosts that are reached without one, as in `NO_PROXY`.
#[derive(Default)]
pub struct ForwardProxy {
    pub http: Option<String>,
    pub https: Option<String>,
    pub except: String,
}

impl ForwardProxy {
    fn matcher(self) -> io::Result<Option<Matcher>> {
        let is_used = self.http.is_some() || self.https.is_some();
        let [http, https] = [self.http, self.https].map(|url| url.as_deref().map(proxy_url).transpose());
        let matcher = Matcher::builder().http(http?.unwrap_or_default()).https(https?.unwrap_or_default());
        Ok(is_used.then(|| matcher.no(self.except).build()))
    }
}

/// The matcher would ignore a URL that it cannot use. The error does not quote it, since it may hold a password.
fn proxy_url(given: &str) -> io::Result<String> {
    let url = Url::parse(&if given.contains("://") { given.to_owned() } else { format!("http://{given}") });
    let usable = url.ok().filter(|url| url.scheme() == "http" && url.as_str().parse::<Uri>().is_ok());
    usable
        .map(Into::into)
        .ok_or_else(|| io::Error::other("expected a forward proxy as http://[USER:PASSWORD@]HOST:PORT"))
}

/// All the certificates in a PEM file, which must have one.
pub(crate) fn read_certificates(path: &Path) -> io::Result<Vec<CertificateDer<'static>>> {
    let unreadable =
        |why: String| io::Error::other(format!("cannot read a PEM certificate from {}: {why}", path.display()));
    let text = read_pem(path).map_err(|error| unreadable(error.to_string()))?;
    match CertificateDer::pem_slice_iter(&text).collect::<Result<Vec<_>, _>>() {
        Ok(all) if all.is_empty() => Err(unreadable("it has no \"BEGIN CERTIFICATE\" line".to_owned())),
        read => read.map_err(|error| unreadable(error.to_string())),
    }
}

/// Windows tools save PEM with a byte order mark, or as UTF-16.
pub(crate) fn read_pem(path: &Path) -> io::Result<Vec<u8>> {
    Ok(encoding_rs::UTF_8.decode(&std::fs::read(path)?).0.as_bytes().to_vec())
}

fn tls_config(authorities: &[CertificateDer<'static>]) -> Result<ClientConfig, rustls::Error> {
    let provider = Arc::new(rustls::crypto::aws_lc_rs::default_provider());
    let builder = ClientConfig::builder_with_provider(Arc::clone(&provider)).with_safe_default_protocol_versions()?;
    let builder = match Verifier::new_with_extra_roots(authorities.to_vec(), provider) {
        // This is how rustls takes any verifier but its own.
        Ok(verifier) => builder.dangerous().with_custom_certificate_verifier(Arc::new(verifier)),
        // A machine with no root certificates can still make plain HTTP calls.
        Err(_) if authorities.is_empty() => builder.with_root_certificates(RootCertStore::empty()),
        Err(error) => return Err(error),
    };
    Ok(builder.with_no_client_auth())
}

impl Network {
    /// `authorities` is a PEM file of certificates to trust beside the system's.
    pub fn new(authorities: Option<&Path>, proxy: ForwardProxy) -> io::Result<Self> {
        let (tls, proxy) = (tls_config(&[]).map_err(io::Error::other)?, proxy.matcher()?.map(Arc::new));
        let network = Self { tls, authorities: Vec::new(), proxy };
        authorities.into_iter().try_fold(network, Self::also_trusting)
    }

    pub(crate) fn also_trusting(mut self, authorities: &Path) -> io::Result<Self> {
        self.authorities.extend(read_certificates(authorities)?);
        let unusable = |error| io::Error::other(format!("cannot trust what is in {}: {error}", authorities.display()));
        Ok(Self { tls: tls_config(&self.authorities).map_err(unusable)?, ..self })
    }

    pub(crate) fn tls(&self) -> ClientConfig {
        self.tls.clone()
    }

    /// The forward proxy that a connection to `place` goes through, if any.
    pub(crate) fn proxy_for(&self, place: &Uri) -> Option<Intercept> {
        self.proxy.as_ref()?.intercept(place)
    }

    pub(crate) fn proxy_for_url(&self, url: &Url) -> Option<Intercept> {
        self.proxy.as_ref()?.intercept(&url.origin().ascii_serialization().parse().ok()?)
    }

    /// The same choice, as reqwest takes it.
    fn reqwest_proxy(&self) -> reqwest::Proxy {
        let network = self.clone();
        reqwest::Proxy::custom(move |url| {
            let proxy = network.proxy_for_url(url)?;
            let mut address = Url::parse(&proxy.uri().to_string()).ok()?;
            if let Some((user, password)) = proxy.basic_auth().and_then(user_and_password) {
                address.set_username(&user).and_then(|()| address.set_password(Some(&password))).ok()?;
            }
            Some(address)
        })
    }

    /// The start of a client that follows no redirect.
    pub(crate) fn client(&self) -> reqwest::ClientBuilder {
        let mut tls = self.tls();
        tls.alpn_protocols = vec![b"h2".to_vec(), b"http/1.1".to_vec()];
        let builder = reqwest::Client::builder().tls_backend_preconfigured(tls).no_proxy();
        let builder = self.proxy.iter().fold(builder, |builder, _| builder.proxy(self.reqwest_proxy()));
        builder.redirect(reqwest::redirect::Policy::none()).user_agent(concat!("pinion/", env!("CARGO_PKG_VERSION")))
    }

    pub(crate) fn has_proxy(&self) -> bool {
        self.proxy.is_some()
    }
}

/// Each percent-encoded, as in a URL.
fn user_and_password(basic: &hyper::header::HeaderValue) -> Option<(String, String)> {
    let both = data_encoding::BASE64.decode(basic.as_bytes().strip_prefix(b"Basic ")?).ok()?;
    let (user, password) = both.split_at(both.iter().position(|byte| *byte == b':')?);
    let encoded = |part| percent_encoding::percent_encode(part, percent_encoding::NON_ALPHANUMERIC).to_string();
    Some((encoded(user), encoded(&password[1..])))
}
