//! A party's word that its own key must no longer be accepted.

use serde::{Deserialize, Serialize};

use super::binary::{Binary, Signature};
use crate::crypto::keys::{PublicKeys, SecretKeys};

const PURPOSE: &str = "revoke-key";

/// It needs no approval and leaves the roster as it is.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Revocation {
    /// The key that is revoked.
    pub public_key: PublicKeys,
    /// That key's signature of the federation's id.
    pub signature: Signature,
}

impl Revocation {
    /// Revokes `keys` in the federation with this `id`.
    pub fn sign(id: &str, keys: &SecretKeys) -> Self {
        let public_key = keys.public().clone();
        let signature = Binary(keys.attest(PURPOSE, statement(id, &public_key).as_bytes()));
        Self { public_key, signature }
    }

    /// Whether the key's holder has signed it for the federation with this `id`.
    pub fn verify(&self, id: &str) -> bool {
        let statement = statement(id, &self.public_key);
        self.public_key.has_attested(PURPOSE, statement.as_bytes(), &self.signature.0)
    }
}

fn statement(id: &str, keys: &PublicKeys) -> String {
    format!("{id} {}", keys.to_text())
}
