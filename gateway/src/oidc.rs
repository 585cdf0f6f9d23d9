//! Verifies OpenID Connect bearer tokens, and maps their groups to roles.

use std::{
    io,
    sync::Arc,
    time::{Duration, Instant},
};

use aws_lc_rs::digest::{SHA256, digest};
use dashmap::DashMap;
use data_encoding::HEXLOWER;
use jsonwebtoken::{Algorithm, Validation, errors::ErrorKind};
use pinion_actors::KeyDigest;
use pinion_schemas::{
    Code, Error, Tenant, Timestamp,
    key::{Caller, Role},
};
use serde_json::Value;

use crate::{
    issuer::{Issuer, KEYS_FRESH, SigningKey, is_safe},
    network::Network,
};

const REMEMBERED_TOKENS: usize = 10_000;

#[derive(Debug, Clone)]
pub struct OidcConfig {
    pub issuer: String,
    /// A token must name one of these. The last is the one that was configured.
    pub audiences: Vec<String>,
    /// The longest that a token may live, since it cannot be revoked.
    pub token_time: Duration,
    pub tenant: Tenant,
    /// The claim that lists a person's groups. A dotted name is a path into nested objects.
    pub claim: String,
    pub roles: Vec<(String, Role)>,
}

impl OidcConfig {
    /// Whether signing keys may be fetched from `url`: only over TLS, or from this machine.
    pub fn is_safe(url: &str) -> bool {
        is_safe(url)
    }

    /// Whether the claim holds OAuth's scopes, which a client must ask for.
    pub(crate) fn has_scopes(&self) -> bool {
        matches!(self.claim.as_str(), "scope" | "scp")
    }
}

pub(crate) struct Oidc {
    pub config: OidcConfig,
    issuer: Issuer,
    verified: DashMap<KeyDigest, (Arc<Caller>, Instant)>,
}

fn refused(why: impl std::fmt::Display) -> Error {
    Error::new(Code::Unauthenticated, format!("this token is not taken as a key: {why}"))
}

fn is_about_claims(error: &ErrorKind) -> bool {
    use ErrorKind::*;
    matches!(error, ExpiredSignature | InvalidAudience | InvalidIssuer | MissingRequiredClaim(_) | ImmatureSignature)
}

impl Oidc {
    pub fn new(config: OidcConfig, network: &Network) -> io::Result<Self> {
        Ok(Self { issuer: Issuer::new(config.issuer.clone(), network)?, config, verified: DashMap::new() })
    }

    pub async fn authenticate(&self, token: &[u8]) -> Result<Arc<Caller>, Error> {
        let known = KeyDigest::of(token);
        if let Some(entry) = self.verified.get(&known).filter(|entry| entry.1.elapsed() < KEYS_FRESH) {
            return Ok(Arc::clone(&entry.0));
        }
        let header = jsonwebtoken::decode_header(token).map_err(|_| refused("it is malformed"))?;
        if matches!(header.alg, Algorithm::HS256 | Algorithm::HS384 | Algorithm::HS512) {
            return Err(refused("it is not signed with a public-key algorithm"));
        }
        let mut validation = Validation::new(header.alg);
        validation.set_issuer(&[&self.config.issuer]);
        validation.set_audience(&self.config.audiences);
        validation.set_required_spec_claims(&["exp", "iss", "aud", "sub"]);
        validation.validate_nbf = true;
        // The signature is checked first, so an error about a claim comes from the right key.
        let verify = |key: &SigningKey| match jsonwebtoken::decode::<Value>(token, &key.key, &validation) {
            _ if header.kid.is_some() && key.id != header.kid => None,
            Err(error) if header.kid.is_none() && !is_about_claims(error.kind()) => None,
            decoded => Some(decoded),
        };
        let claims =
            self.issuer.with_keys(verify).await?.ok_or_else(|| refused("no key of the issuer's has signed it"))?;
        let claims = claims.map_err(|error| match error.kind() {
            ErrorKind::ExpiredSignature => Error::new(Code::KeyExpired, "this token has expired; sign in again"),
            ErrorKind::InvalidAudience => refused("it is for another audience"),
            ErrorKind::InvalidIssuer => refused("it is from another issuer"),
            ErrorKind::MissingRequiredClaim(claim) => refused(format_args!("it has no claim {claim}")),
            ErrorKind::ImmatureSignature => refused("it is not valid yet"),
            _ => refused("its signature does not verify"),
        })?;
        let caller = Arc::new(self.caller(&claims.claims)?);
        if self.verified.len() >= REMEMBERED_TOKENS {
            self.verified.clear();
        }
        self.verified.insert(known, (Arc::clone(&caller), Instant::now()));
        Ok(caller)
    }

    /// The principal is a hash of the token's subject, because a subject may be an email address and principals are
    /// kept in the audit log forever.
    fn caller(&self, claims: &Value) -> Result<Caller, Error> {
        let OidcConfig { issuer, tenant, claim, roles, token_time, .. } = &self.config;
        let (seconds, now) =
            (|name: &str| claims[name].as_f64().map(|at| at as u64), jsonwebtoken::get_current_timestamp());
        let expires = seconds("exp").unwrap_or(0);
        let life = expires.saturating_sub(seconds("iat").map_or(now, |issued| issued.min(now + 60)));
        if life > token_time.as_secs() {
            let most = token_time.as_secs();
            return Err(refused(format_args!(
                "it lives for {life} s, and the setting oidc_token_time allows {most} s"
            )));
        }
        let listed = claims.get(claim).unwrap_or_else(|| claim.split('.').fold(claims, |value, part| &value[part]));
        let groups: Vec<_> = match listed {
            Value::Array(items) => items.iter().filter_map(Value::as_str).collect(),
            // OAuth writes a list of scopes as one string. Any other string is one name, which may hold spaces.
            Value::String(text) if self.config.has_scopes() => text.split(' ').collect(),
            other => other.as_str().into_iter().collect(),
        };
        let mut roles: Vec<_> =
            roles.iter().filter(|(group, _)| groups.contains(&group.as_str())).map(|(_, role)| *role).collect();
        roles.sort();
        roles.dedup();
        let subject = digest(&SHA256, format!("{issuer}\n{}", claims["sub"].as_str().unwrap_or_default()).as_bytes());
        let principal = format!("oidc-{}", HEXLOWER.encode(&subject.as_ref()[..10])).parse().map_err(refused)?;
        Ok(Caller {
            tenant: tenant.clone(),
            principal,
            roles,
            key: None,
            expires_at: Some(Timestamp(expires.saturating_mul(1_000))),
        })
    }
}
