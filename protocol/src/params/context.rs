//! The hash that ties every signature and every derived key to one round.

use uuid::Uuid;

use super::labels;
use super::version::Protocol;

/// Binds signatures and derived keys to one round and one spec.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Context {
    protocol: Protocol,
    hash: [u8; 32],
}

impl Context {
    /// Hashes the round's id and its canonical spec.
    pub fn new(protocol: Protocol, round: Uuid, spec: &[u8]) -> Self {
        let mut hasher = blake3::Hasher::new();
        hasher.update(protocol.label(labels::ROUND).as_bytes());
        Self { protocol, hash: hasher.update(round.as_bytes()).update(spec).finalize().into() }
    }

    /// The protocol of the round.
    pub fn protocol(&self) -> Protocol {
        self.protocol
    }

    /// The hash of the id and the spec.
    pub fn as_bytes(&self) -> &[u8; 32] {
        &self.hash
    }

    /// What `sender` signs to vouch for `body` as a message of the type `label`.
    pub(crate) fn message(&self, label: &str, sender: &str, body: &[u8]) -> Vec<u8> {
        self.message_for_hash(label, sender, blake3::hash(body).as_bytes())
    }

    /// The message for a body of which only the `hash` is at hand.
    pub(crate) fn message_for_hash(&self, label: &str, sender: &str, hash: &[u8; 32]) -> Vec<u8> {
        let heading = self.protocol.label(&format!("{label} {sender}\n"));
        [heading.as_bytes(), &self.hash, hash].concat()
    }
}
