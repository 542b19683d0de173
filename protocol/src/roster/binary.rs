//! Hashes and signatures in JSON.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};

/// `N` bytes, which are base64url in JSON.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Binary<const N: usize>(pub [u8; N]);

/// The hash of a change.
pub type ChangeHash = Binary<32>;
/// An Ed25519 signature.
pub type Signature = Binary<64>;

impl<const N: usize> Binary<N> {
    /// The text that stands for it in JSON.
    pub fn to_text(&self) -> String {
        BASE64.encode(self.0)
    }
}

impl From<blake3::Hash> for ChangeHash {
    fn from(hash: blake3::Hash) -> Self {
        Self(hash.into())
    }
}

impl From<ChangeHash> for blake3::Hash {
    fn from(hash: ChangeHash) -> Self {
        hash.0.into()
    }
}

impl<const N: usize> Serialize for Binary<N> {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.to_text())
    }
}

impl<'de, const N: usize> Deserialize<'de> for Binary<N> {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        let bytes = BASE64.decode(String::deserialize(deserializer)?).ok();
        let bytes = bytes.and_then(|bytes| bytes.try_into().ok());
        bytes.map(Self).ok_or_else(|| de::Error::custom(format!("expected {N} bytes of base64url")))
    }
}
