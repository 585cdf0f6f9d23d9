//! Secrets at rest, encrypted under the cluster secret.

use aws_lc_rs::{
    aead::{AES_256_GCM, Aad, LessSafeKey, NONCE_LEN, Nonce, UnboundKey},
    hmac,
};
use bytes::Bytes;
use pinion_schemas::{Code, Error, Tenant};
use serde::{Deserialize, Serialize};

/// Derives a separate key for each use.
#[derive(Clone)]
pub struct ClusterSecret(hmac::Key);

#[derive(Debug, Clone, PartialEq, Serialize, Deserialize)]
pub struct Sealed {
    /// Of the cluster secret, to tell a wrong one at start-up and not at first use.
    pub(crate) fingerprint: u64,
    nonce: Bytes,
    text: Bytes,
}

impl ClusterSecret {
    pub fn new(secret: &str) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, secret.as_bytes()))
    }

    pub fn derive(&self, purpose: &str) -> [u8; 32] {
        hmac::sign(&self.0, format!("pinion {purpose}").as_bytes()).as_ref().try_into().unwrap_or_default()
    }

    pub(crate) fn fingerprint(&self) -> u64 {
        crate::store::number(&self.derive("fingerprint"))
    }

    fn cipher(&self) -> Option<LessSafeKey> {
        UnboundKey::new(&AES_256_GCM, &self.derive("seal")).ok().map(LessSafeKey::new)
    }

    pub fn seal(&self, tenant: &Tenant, secret: &str) -> Result<Sealed, Error> {
        let (nonce, mut text) = (rand::random::<[u8; NONCE_LEN]>(), secret.as_bytes().to_vec());
        let seal = |cipher: LessSafeKey| {
            cipher
                .seal_in_place_append_tag(Nonce::assume_unique_for_key(nonce), Aad::from(tenant.as_str()), &mut text)
                .ok()
        };
        self.cipher()
            .and_then(seal)
            .ok_or_else(|| Error::new(Code::InternalError, "the secret could not be encrypted"))?;
        Ok(Sealed { fingerprint: self.fingerprint(), nonce: Bytes::copy_from_slice(&nonce), text: text.into() })
    }

    pub(crate) fn open(&self, tenant: &Tenant, sealed: &Sealed) -> Option<String> {
        let (nonce, mut text) = (Nonce::try_assume_unique_for_key(&sealed.nonce).ok()?, sealed.text.to_vec());
        let plain = self.cipher()?.open_in_place(nonce, Aad::from(tenant.as_str()), &mut text).ok()?;
        String::from_utf8(plain.to_vec()).ok()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_same_secret_and_tenant_open_a_seal() {
        let (ours, tenant) = (ClusterSecret::new("ours"), Tenant::DEFAULT);
        let sealed = ours.seal(&tenant, "hunter2").unwrap();
        assert!(!sealed.text.windows(7).any(|window| window == b"hunter2"));
        assert_eq!(ours.open(&tenant, &sealed).as_deref(), Some("hunter2"));
        assert_eq!(ClusterSecret::new("theirs").open(&tenant, &sealed), None);
        assert_eq!(ours.open(&"other".parse().unwrap(), &sealed), None);
    }
}
