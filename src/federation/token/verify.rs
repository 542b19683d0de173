//! Checking a token, in the forms that RFC 7519 and RFC 9864 allow other libraries to mint.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD;
use jsonwebtoken::{Algorithm, DecodingKey, crypto};
use serde_json::{Map, Value};
use veilsum_protocol::crypto::keys::PublicKeys;

use super::{AUDIENCE_PREFIX, audience, choose_provider};
use crate::federation::Federation;

/// The longest a token may live, in seconds.
pub const MAX_LIFETIME: u64 = 3600;
/// How far two clocks may differ, in seconds.
pub const CLOCK_LEEWAY: u64 = 300;

/// How the refusal of a revoked key starts.
pub const REVOKED: &str = "this key has been revoked";

/// What a server keeps of a token that it has accepted.
pub struct Claims {
    pub sub: String,
    /// The keys that signed it.
    pub keys: PublicKeys,
    exp: u64,
}

/// Why a server refuses a token.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum TokenError {
    #[error("send `Authorization: Bearer` with a token from `veilsum token`")]
    Malformed,
    #[error("the token's `{0}` must be {1}; correct it, or use `veilsum token`")]
    Field(&'static str, &'static str),
    #[error(
        "the token is not signed by a client on this server's roster; compare federation files"
    )]
    Stranger,
    #[error(
        "{REVOKED}; make a new key, and have a member propose it with `veilsum federation add --lost-key`"
    )]
    Revoked,
    #[error("the token is for another server or federation; compare federation files and URLs")]
    Audience,
    #[error(
        "the token's `aud` names several servers, and each could use it at the others; mint one for each"
    )]
    SeveralServers,
    #[error("the token is not valid yet; correct its `nbf`, and check this machine's clock")]
    Early,
    #[error("the token has expired; mint a new one, and check this machine's clock")]
    Expired,
    #[error(
        "the token lasts more than {MAX_LIFETIME} s; shorten it, and check this machine's clock"
    )]
    TooLong,
}

/// Checks a token shown to `server` at the time `now`. It may also be signed by one of the
/// `former` keys of its subject.
pub fn verify(
    federation: &Federation,
    former: impl Fn(&str) -> Vec<PublicKeys>,
    server: &str,
    token: &str,
    now: u64,
) -> Result<Claims, TokenError> {
    // The library's own parser does not know the algorithm's name from RFC 9864.
    let (signed, signature) = token.rsplit_once('.').ok_or(TokenError::Malformed)?;
    let (header, claims) = signed.split_once('.').ok_or(TokenError::Malformed)?;
    let (header, claims) = (object(header)?, object(claims)?);
    if !matches!(header.get("alg").and_then(Value::as_str), Some("EdDSA" | "Ed25519")) {
        return Err(TokenError::Field("alg", "EdDSA or Ed25519"));
    } else if header.contains_key("crit") {
        return Err(TokenError::Field("crit", "left out, since this server knows no extensions"));
    }

    let sub = claims.get("sub").and_then(Value::as_str);
    let sub = sub.ok_or(TokenError::Field("sub", "a client's name"))?;
    let listed = federation.clients.get(sub).or(federation.observers.get(sub));
    choose_provider();
    let has_signed = |keys: &PublicKeys| {
        let key = DecodingKey::from_ed_der(keys.verifying_key());
        crypto::verify(signature, signed.as_bytes(), &key, Algorithm::EdDSA).unwrap_or(false)
    };
    let keys = listed.cloned().into_iter().chain(former(sub)).find(has_signed);
    let keys = keys.ok_or(TokenError::Stranger)?;

    check_audience(claims.get("aud"), &audience(federation, server))?;
    let not_before = claims.contains_key("nbf").then(|| time(&claims, "nbf")).transpose()?;
    let claims = Claims { sub: sub.to_owned(), keys, exp: time(&claims, "exp")? };
    if claims.has_expired(now) {
        Err(TokenError::Expired)
    } else if not_before.is_some_and(|time| time > now + CLOCK_LEEWAY) {
        Err(TokenError::Early)
    } else if claims.exp > now + MAX_LIFETIME + CLOCK_LEEWAY {
        Err(TokenError::TooLong)
    } else {
        Ok(claims)
    }
}

impl Claims {
    pub fn has_expired(&self, now: u64) -> bool {
        self.exp.saturating_add(CLOCK_LEEWAY) < now
    }
}

fn object(encoded: &str) -> Result<Map<String, Value>, TokenError> {
    let json = URL_SAFE_NO_PAD.decode(encoded).map_err(|_| TokenError::Malformed)?;
    serde_json::from_slice(&json).map_err(|_| TokenError::Malformed)
}

/// A time in whole seconds. The cast drops a fraction, and saturates at both ends.
fn time(claims: &Map<String, Value>, name: &'static str) -> Result<u64, TokenError> {
    let seconds = claims.get(name).and_then(Value::as_f64);
    Ok(seconds.ok_or(TokenError::Field(name, "a number of seconds since 1970"))? as u64)
}

fn check_audience(claim: Option<&Value>, own: &str) -> Result<(), TokenError> {
    let names: Option<Vec<_>> = match claim {
        Some(Value::Array(names)) => names.iter().map(Value::as_str).collect(),
        lone => lone.and_then(Value::as_str).map(|name| vec![name]),
    };
    let names = names.ok_or(TokenError::Field("aud", "a string or an array of strings"))?;
    if !names.contains(&own) {
        Err(TokenError::Audience)
    } else if names.iter().any(|&name| name != own && name.starts_with(AUDIENCE_PREFIX)) {
        Err(TokenError::SeveralServers)
    } else {
        Ok(())
    }
}
