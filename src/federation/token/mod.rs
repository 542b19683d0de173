//! Bearer tokens: short-lived EdDSA JWTs that a client mints for one server.

#[cfg(feature = "server")]
mod verify;

use std::time::{SystemTime, UNIX_EPOCH};

use ed25519_dalek::pkcs8::EncodePrivateKey;
use jsonwebtoken::crypto::{CryptoProvider, aws_lc};
use jsonwebtoken::{Algorithm, EncodingKey, Header};
use serde::Serialize;

#[cfg(feature = "server")]
pub use self::verify::{CLOCK_LEEWAY, Claims, MAX_LIFETIME, REVOKED, TokenError, verify};
use super::{Federation, Identity};

/// How every server's `aud` starts.
const AUDIENCE_PREFIX: &str = "veilsum:";

#[derive(Serialize)]
struct Minted<'a> {
    sub: &'a str,
    aud: String,
    exp: u64,
}

/// Seconds since 1970.
pub fn unix_time() -> u64 {
    now_ms() / 1000
}

/// Milliseconds since 1970.
pub fn now_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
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
    let claims = Minted { sub: client, aud: audience(federation, server), exp: expires };
    let key = identity.keys.signing_key().to_pkcs8_der().expect("an Ed25519 key has a PKCS#8 form");
    jsonwebtoken::encode(
        &Header::new(Algorithm::EdDSA),
        &claims,
        &EncodingKey::from_ed_der(key.as_bytes()),
    )
    .expect("the key and the claims are well formed")
}

fn audience(federation: &Federation, server: &str) -> String {
    format!("{AUDIENCE_PREFIX}{}:{server}", federation.id)
}

/// The JWT library panics if a host program has enabled a second backend and chosen neither.
fn choose_provider() {
    if CryptoProvider::try_get_default().is_none() {
        let _ = aws_lc::DEFAULT_PROVIDER.install_default();
    }
}
