//! Absence notices: a client says under a round's name that it has no input to send.
//!
//! They only save the others a wait. No secret and no sum depends on them.

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

use super::declaration::Declaration;
use crate::crypto::keys::{PublicKeys, SecretKeys};

/// The most bytes that a reason may have.
pub const MAX_REASON_BYTES: usize = 200;

/// Why a client is absent.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum AbsenceKind {
    /// Its call has rejected its own input. It may correct that, so the others keep waiting.
    Refused,
    /// It will not come, and the others do not wait for it.
    Declined,
}

/// One signed notice.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Absence {
    /// What it says.
    pub kind: AbsenceKind,
    /// Who signed it.
    pub sender: String,
    /// Counts its sender's attempts under the name, together with its declarations. A declaration
    /// with a higher number cancels it.
    pub number: u32,
    /// What the sender tells the others, and the servers.
    pub reason: String,
    /// Ed25519 over the name, the kind, the sender, the number and the reason.
    pub signature: Bytes,
}

impl AbsenceKind {
    /// The name on the wire and in the database.
    pub fn name(self) -> &'static str {
        match self {
            Self::Refused => "refused",
            Self::Declined => "declined",
        }
    }

    /// The inverse of [`Self::name`].
    pub fn from_name(name: &str) -> Option<Self> {
        [Self::Refused, Self::Declined].into_iter().find(|kind| kind.name() == name)
    }

    /// Whether a notice of this kind may have `reason`. It is shown in logs, so it must be one short
    /// line, and a refusal gives none.
    pub fn allows(self, reason: &str) -> bool {
        let most = if self == Self::Declined { MAX_REASON_BYTES } else { 0 };
        reason.len() <= most && !reason.contains(char::is_control)
    }
}

impl Absence {
    /// Signs a notice for the round name that has the id `name`.
    pub fn sign(
        name: Uuid,
        (sender, keys): (&str, &SecretKeys),
        (kind, reason): (AbsenceKind, &str),
        number: u32,
    ) -> Self {
        let (sender, reason) = (sender.to_owned(), reason.to_owned());
        let unsigned = Self { kind, sender, number, reason, signature: Bytes::new() };
        Self { signature: keys.sign(&unsigned.message(name)).to_vec().into(), ..unsigned }
    }

    /// Whether it is well formed, and the holder of `keys` signed it for this `name`.
    pub fn verify(&self, name: Uuid, keys: &PublicKeys) -> bool {
        self.kind.allows(&self.reason) && keys.verify(&self.message(name), &self.signature)
    }

    fn message(&self, name: Uuid) -> Vec<u8> {
        let body = [&self.number.to_be_bytes(), self.reason.as_bytes()].concat();
        Declaration::context(name).message(self.kind.name(), &self.sender, &body)
    }
}
