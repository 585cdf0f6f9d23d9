//! API keys. Only a key's digest is stored.

use std::{
    collections::{BTreeMap, BTreeSet},
    io,
    sync::Arc,
};

use aws_lc_rs::digest::{SHA256, digest};
use bytes::Bytes;
use dashmap::DashMap;
use parking_lot::RwLock;
use pinion_schemas::{
    Code, Error, KeyId, Principal, Tenant, Timestamp,
    key::{Caller, KeyInfo, Role, Scope},
};
use serde::{Deserialize, Serialize};

use crate::{
    Reply,
    machine::{Apply, Effect, Fault},
    store::Key,
};

#[derive(Debug, Clone, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct KeyDigest(Bytes);

impl KeyDigest {
    pub fn of(secret: &[u8]) -> Self {
        Self(Bytes::copy_from_slice(digest(&SHA256, secret).as_ref()))
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub struct NewKey {
    pub id: KeyId,
    pub digest: KeyDigest,
    pub tenant: Tenant,
    pub principal: Principal,
    pub roles: Vec<Role>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub expires_at: Option<Timestamp>,
}

impl NewKey {
    pub fn new(secret: &str, tenant: Tenant, principal: Principal, roles: Vec<Role>) -> Self {
        Self {
            id: KeyId::from_random(rand::random()),
            digest: KeyDigest::of(secret.as_bytes()),
            tenant,
            principal,
            roles,
            expires_at: None,
        }
    }

    pub fn random_secret() -> String {
        format!("pk_{}", data_encoding::HEXLOWER.encode(&rand::random::<[u8; 24]>()))
    }
}

#[derive(Debug, Clone, Serialize, Deserialize)]
pub(crate) struct ApiKey {
    info: KeyInfo,
    digest: KeyDigest,
    created_by: Option<KeyId>,
    revoked_by: Option<KeyId>,
}

impl ApiKey {
    fn runs_the_cluster(&self) -> bool {
        self.info.revoked_at.is_none()
            && self.info.expires_at.is_none()
            && self.info.tenant == Tenant::DEFAULT
            && self.info.roles.contains(&Role::Admin)
    }
}

#[derive(Default)]
pub(crate) struct Keys {
    /// With whether the key is revoked.
    callers: DashMap<KeyDigest, (Arc<Caller>, bool)>,
    by_id: RwLock<BTreeMap<KeyId, ApiKey>>,
}

fn revoked() -> Error {
    Error::new(Code::KeyRevoked, "this key has been revoked; ask an admin for a new one")
}

fn check_expiry(caller: &Caller, now: impl FnOnce() -> u64) -> Result<(), Error> {
    match caller.expires_at.filter(|at| at.0 <= now()) {
        Some(at) => Err(Error::new(Code::KeyExpired, format!("this key expired at {at}; get a new one"))),
        None => Ok(()),
    }
}

impl Keys {
    pub fn set(&self, key: ApiKey) {
        let KeyInfo { key_id, tenant, principal, roles, revoked_at, expires_at, .. } = key.info.clone();
        let caller = Caller { tenant, principal, roles, key: Some(key_id.clone()), expires_at };
        self.callers.insert(key.digest.clone(), (Arc::new(caller), revoked_at.is_some()));
        self.by_id.write().insert(key_id, key);
    }

    /// Looks up a digest, so the time taken says nothing about the secret.
    pub fn authenticate(&self, digest: &KeyDigest) -> Result<Arc<Caller>, Error> {
        let unknown = || Error::new(Code::Unauthenticated, "this key is not known here; check PINION_KEY");
        let (caller, is_revoked) = self.callers.get(digest).ok_or_else(unknown)?.clone();
        if is_revoked { Err(revoked()) } else { check_expiry(&caller, crate::node::now).map(|()| caller) }
    }

    /// Also for a key that no longer works, so that its use can be put on record.
    pub fn holder(&self, digest: &KeyDigest) -> Option<Arc<Caller>> {
        self.callers.get(digest).map(|known| Arc::clone(&known.0))
    }

    /// Apply asks again, so that a revocation holds for every write that follows it in the log.
    pub fn check(&self, caller: &Caller, scope: Scope, now: u64) -> Result<(), Error> {
        self.check_standing(caller)?;
        check_expiry(caller, || now)?;
        caller.require(scope)
    }

    /// Whether the caller's key has not been revoked.
    pub fn check_standing(&self, caller: &Caller) -> Result<(), Error> {
        match &caller.key {
            Some(id) if self.by_id.read().get(id).is_none_or(|key| key.info.revoked_at.is_some()) => Err(revoked()),
            _ => Ok(()),
        }
    }

    pub fn has_tenant(&self, tenant: &Tenant) -> bool {
        self.by_id.read().values().any(|key| key.info.tenant == *tenant)
    }

    pub fn tenants(&self) -> BTreeSet<Tenant> {
        self.by_id.read().values().map(|key| key.info.tenant.clone()).collect()
    }

    pub fn visible_to(&self, caller: &Caller) -> Vec<KeyInfo> {
        let mut keys: Vec<_> =
            self.by_id.read().values().filter(|key| sees(caller, key)).map(|key| key.info.clone()).collect();
        keys.sort_by_key(|key| key.created_at);
        keys
    }
}

fn sees(caller: &Caller, key: &ApiKey) -> bool {
    key.info.tenant == caller.tenant || caller.runs_the_cluster()
}

impl Apply<'_> {
    pub fn create_key(&mut self, caller: &Caller, key: NewKey) -> Result<Reply, Fault> {
        if key.tenant != caller.tenant {
            caller.require_cluster_admin("make keys for other tenants")?;
        }
        if key.roles.is_empty() {
            return Err(Error::invalid("roles", "name at least one, such as \"runner\"").into());
        }
        if key.principal == Principal::SYSTEM || key.principal.as_str().starts_with("pinion.") {
            return Err(
                Error::invalid("principal", "\"system\" and names that start with \"pinion.\" are reserved").into()
            );
        }
        if key.expires_at.is_some_and(|at| at.0 <= self.meta.clock) {
            return Err(Error::invalid("expiresAt", "expected a time in the future").into());
        }
        let id = key.id.clone();
        if self.live.keys.by_id.read().contains_key(&id) {
            return Err(Error::unavailable("the new key's id is taken; try again").into());
        }
        self.add_key(key, caller.key.clone())?;
        Ok(Reply::Key(id))
    }

    pub fn add_key(&mut self, key: NewKey, created_by: Option<KeyId>) -> io::Result<()> {
        let NewKey { id, digest, tenant, principal, mut roles, expires_at } = key;
        roles.sort();
        roles.dedup();
        let info = KeyInfo {
            key_id: id,
            tenant,
            principal,
            roles,
            created_at: Timestamp(self.meta.clock),
            revoked_at: None,
            expires_at,
        };
        self.store_key(ApiKey { info, digest, created_by, revoked_by: None })
    }

    pub fn revoke_key(&mut self, caller: &Caller, id: &KeyId) -> Result<Reply, Fault> {
        let keys = self.live.keys.by_id.read();
        let mut key = keys
            .get(id)
            .filter(|key| sees(caller, key))
            .cloned()
            .ok_or_else(|| Error::not_found("there is no key with that id; `pinion key list` shows their ids"))?;
        if key.runs_the_cluster() && keys.values().filter(|key| key.runs_the_cluster()).count() == 1 {
            return Err(Error::new(
                Code::Conflict,
                "this is the last admin key of the tenant \"default\" that never expires; create another first",
            )
            .into());
        }
        drop(keys);
        if key.info.revoked_at.is_none() {
            (key.info.revoked_at, key.revoked_by) = (Some(Timestamp(self.meta.clock)), caller.key.clone());
            self.store_key(key)?;
        }
        Ok(Reply::Done)
    }

    fn store_key(&mut self, key: ApiKey) -> io::Result<()> {
        self.rows.write(Key::api_key(&key.info.tenant, &key.info.key_id), &key)?;
        self.effects.push(Effect::Key(key));
        Ok(())
    }
}
