//! Bearer tokens: short-lived EdDSA JWTs that a client mints for one server.

use std::time::{SystemTime, UNIX_EPOCH};

use ed25519_dalek::pkcs8::EncodePrivateKey;
use jsonwebtoken::crypto::{CryptoProvider, aws_lc};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde::{Deserialize, Serialize};

use super::{Federation, Identity};

/// The longest a token may live, in seconds.
#[cfg(feature = "server")]
pub const MAX_LIFETIME: u64 = 3600;
/// How far two clocks may differ, in seconds.
#[cfg(feature = "server")]
pub const CLOCK_LEEWAY: u64 = 300;

#[derive(Serialize, Deserialize)]
pub struct Claims {
    pub sub: String,
    aud: String,
    pub exp: u64,
}

/// Seconds since 1970.
pub fn unix_time() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_secs())
}

/// A token for `client` at `server` that is good until `expires`.
pub fn mint(
    federation: &Federation,
    server: &str,
    client: &str,
    identity: &Identity,
    expires: u64,
) -> String {
    choose_provider();
    let claims = Claims { sub: client.to_owned(), aud: audience(federation, server), exp: expires };
    let key = identity.keys.signing_key().to_pkcs8_der().expect("an Ed25519 key has a PKCS#8 form");
    jsonwebtoken::encode(
        &Header::new(Algorithm::EdDSA),
        &claims,
        &EncodingKey::from_ed_der(key.as_bytes()),
    )
    .expect("the key and the claims are well formed")
}

/// Why a server refuses a token.
#[cfg(feature = "server")]
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TokenError {
    #[error("send `Authorization: Bearer` with a token from `veilsum token`")]
    Malformed,
    #[error(
        "the token is not signed by a client on this server's roster; compare federation files"
    )]
    Stranger,
    #[error("the token is for another server or federation; compare federation files and URLs")]
    Audience,
    #[error("the token has expired; mint a new one, and check this machine's clock")]
    Expired,
    #[error(
        "the token lasts more than {MAX_LIFETIME} s; shorten it, and check this machine's clock"
    )]
    TooLong,
}

/// Checks a token shown to `server` at the time `now`.
#[cfg(feature = "server")]
pub fn verify(
    federation: &Federation,
    server: &str,
    token: &str,
    now: u64,
) -> Result<Claims, TokenError> {
    use jsonwebtoken::{DecodingKey, Validation, dangerous};

    choose_provider();
    // Read unverified only to learn whose key to verify with.
    let claimed: Claims =
        dangerous::insecure_decode_claims(token).map_err(|_| TokenError::Malformed)?;
    let keys = federation.clients.get(&claimed.sub).ok_or(TokenError::Stranger)?;
    let mut validation = Validation::new(Algorithm::EdDSA);
    (validation.validate_aud, validation.validate_exp) = (false, false);
    let key = DecodingKey::from_ed_der(keys.verifying_key());
    let claims: Claims =
        jsonwebtoken::decode(token, &key, &validation).map_err(|_| TokenError::Stranger)?.claims;
    if claims.aud != audience(federation, server) {
        Err(TokenError::Audience)
    } else if claims.has_expired(now) {
        Err(TokenError::Expired)
    } else if claims.exp > now + MAX_LIFETIME + CLOCK_LEEWAY {
        Err(TokenError::TooLong)
    } else {
        Ok(claims)
    }
}

#[cfg(feature = "server")]
impl Claims {
    pub fn has_expired(&self, now: u64) -> bool {
        self.exp.saturating_add(CLOCK_LEEWAY) < now
    }
}

fn audience(federation: &Federation, server: &str) -> String {
    format!("veilsum:{}:{server}", federation.id)
}

/// The JWT library panics if a host program has enabled a second backend and chosen neither.
fn choose_provider() {
    if CryptoProvider::try_get_default().is_none() {
        let _ = aws_lc::DEFAULT_PROVIDER.install_default();
    }
}
