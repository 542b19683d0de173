//! The keyed hash of an input. Each entry has a key of its own, so that a member can show an auditor
//! one input and leave the others hidden.

use base64::Engine;
use base64::engine::general_purpose::STANDARD as BASE64;
use rand::RngExt;
use veilsum_protocol::crypto::seed::Seed;
use veilsum_protocol::secagg::input::Input;

use super::entry::InputHash;
use crate::federation::Identity;

const KEY_LABEL: &[u8] = b"veilsum/history input key";

/// Hashes `input` under a new key, from the hashes that its first pass has made.
pub(super) fn hash(identity: &Identity, input: &Input) -> InputHash {
    let salt = BASE64.encode(crate::system_rng().random::<[u8; 16]>());
    InputHash { hash: input.keyed_hash(&key(identity, &salt)).to_string(), salt }
}

/// The key of the hash that has this `salt`.
pub fn key(identity: &Identity, salt: &str) -> Seed {
    Seed::derive(salt.as_bytes(), identity.keys.signing_key().as_bytes(), &[KEY_LABEL])
}
