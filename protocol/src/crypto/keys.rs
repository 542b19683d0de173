//! A client's long-term keys: Ed25519 to sign, and HPKE over X25519 to receive boxes.

use base64::Engine;
use base64::engine::general_purpose::URL_SAFE_NO_PAD as BASE64;
use ed25519_dalek::{Signature, Signer, SigningKey, VerifyingKey, verify_batch};
use hpke::aead::ChaCha20Poly1305;
use hpke::kdf::HkdfSha256;
use hpke::kem::X25519HkdfSha256;
use hpke::{Deserializable, Kem, OpModeR, OpModeS, Serializable};
use rand::CryptoRng;
use serde::{Deserialize, Deserializer, Serialize, Serializer, de};
use zeroize::Zeroizing;

use crate::crypto::exchange::has_small_order;
use crate::crypto::seed::Seed;
use crate::params::labels;

type Suite = X25519HkdfSha256;

const PUBLIC_PREFIX: &str = "veilsum-public-1-";

/// What sealing adds to a message: the encapsulated key and the authentication tag.
pub const SEAL_OVERHEAD: usize = 32 + 16;

/// A client's two secret keys.
pub struct SecretKeys {
    signing: SigningKey,
    opening: <Suite as Kem>::PrivateKey,
    public: PublicKeys,
}

impl SecretKeys {
    /// Derives both key pairs from the seed in a key file.
    pub fn new(seed: &Seed) -> Self {
        let derive = |label: &str| Seed::derive(&[], seed.expose(), &[label.as_bytes()]);
        let signing = SigningKey::from_bytes(derive(labels::SIGNING_KEY).expose());
        let (opening, sealing) = Suite::derive_keypair(derive(labels::BOX_KEY).expose());
        let public =
            PublicKeys { verifying: signing.verifying_key(), sealing: sealing.to_bytes().into() };
        Self { signing, opening, public }
    }

    /// The public keys that go with them.
    pub fn public(&self) -> &PublicKeys {
        &self.public
    }

    /// The Ed25519 key, which also signs tokens.
    pub fn signing_key(&self) -> &SigningKey {
        &self.signing
    }

    /// An Ed25519 signature.
    pub(crate) fn sign(&self, message: &[u8]) -> [u8; 64] {
        self.signing.sign(message).to_bytes()
    }

    /// A signature of something that is no part of a round. Its `purpose` is one word, and the
    /// prefix keeps the signature from passing for a record's or a token's.
    pub fn attest(&self, purpose: &str, message: &[u8]) -> [u8; 64] {
        self.sign(&attestation(purpose, message))
    }

    /// Opens a box that was sealed to this client with the same `info`.
    pub(crate) fn open(&self, info: &[u8], sealed: &[u8]) -> Option<Zeroizing<Vec<u8>>> {
        let (key, ciphertext) = sealed.split_at_checked(32)?;
        let key = <Suite as Kem>::EncappedKey::from_bytes(key).ok()?;
        hpke::single_shot_open::<ChaCha20Poly1305, HkdfSha256, Suite>(
            &OpModeR::Base,
            &self.opening,
            &key,
            info,
            ciphertext,
            &[],
        )
        .ok()
        .map(Zeroizing::new)
    }
}

/// A client's two public keys, as the federation file lists them.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct PublicKeys {
    verifying: VerifyingKey,
    sealing: [u8; 32],
}

impl PublicKeys {
    /// Reads the Ed25519 key followed by the X25519 key. `None` unless both are sound.
    pub fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let (verifying, sealing) = bytes.split_first_chunk::<32>()?;
        let verifying = VerifyingKey::from_bytes(verifying).ok()?;
        let sealing: [u8; 32] = sealing.try_into().ok()?;
        (!verifying.is_weak() && !has_small_order(sealing)).then_some(Self { verifying, sealing })
    }

    /// The inverse of [`Self::from_bytes`].
    pub fn to_bytes(&self) -> Vec<u8> {
        [self.verifying.to_bytes(), self.sealing].concat()
    }

    /// The text in a federation file. It has a three-byte checksum, since public keys get pasted
    /// between organisations.
    pub fn to_text(&self) -> String {
        let mut bytes = self.to_bytes();
        let checksum = blake3::hash(&bytes);
        bytes.extend(&checksum.as_bytes()[..3]);
        format!("{PUBLIC_PREFIX}{}", BASE64.encode(bytes))
    }

    /// The inverse of [`Self::to_text`].
    pub fn from_text(text: &str) -> Option<Self> {
        let bytes = BASE64.decode(text.strip_prefix(PUBLIC_PREFIX)?).ok()?;
        Self::from_bytes(bytes.get(..64)?).filter(|keys| keys.to_text() == text)
    }

    /// The Ed25519 key.
    pub fn verifying_key(&self) -> &[u8; 32] {
        self.verifying.as_bytes()
    }

    /// Whether `signature` is this client's over `message`.
    pub fn verify(&self, message: &[u8], signature: &[u8]) -> bool {
        Signature::from_slice(signature)
            .is_ok_and(|signature| self.verifying.verify_strict(message, &signature).is_ok())
    }

    /// Whether `signature` is from [`SecretKeys::attest`].
    pub fn has_attested(&self, purpose: &str, message: &[u8], signature: &[u8]) -> bool {
        self.verify(&attestation(purpose, message), signature)
    }

    /// Seals `message` so that only this client can open it.
    pub(crate) fn seal(&self, info: &[u8], message: &[u8], rng: &mut impl CryptoRng) -> Vec<u8> {
        let recipient = <Suite as Kem>::PublicKey::from_bytes(&self.sealing);
        let (key, ciphertext) =
            hpke::single_shot_seal_with_rng::<ChaCha20Poly1305, HkdfSha256, Suite>(
                &OpModeS::Base,
                &recipient.expect("any 32 bytes are an X25519 key"),
                info,
                message,
                &[],
                rng,
            )
            .expect("small-order keys are refused when they are read");
        [key.to_bytes().as_slice(), &ciphertext].concat()
    }
}

impl Serialize for PublicKeys {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.serialize_str(&self.to_text())
    }
}

impl<'de> Deserialize<'de> for PublicKeys {
    fn deserialize<D: Deserializer<'de>>(deserializer: D) -> Result<Self, D::Error> {
        Self::from_text(&String::deserialize(deserializer)?)
            .ok_or_else(|| de::Error::custom("a public key is damaged"))
    }
}

/// The bytes that [`SecretKeys::attest`] signs.
pub fn attestation(purpose: &str, message: &[u8]) -> Vec<u8> {
    [b"veilsum/attestation ", purpose.as_bytes(), b"\n", message].concat()
}

/// Whether each signature is its client's over its message. They are checked together, and singly
/// only if that fails. A batch may also pass a non-canonical signature that [`PublicKeys::verify`]
/// would not, but only the key's holder can make one.
pub fn verify_each(signed: &[(&PublicKeys, Vec<u8>, &[u8])]) -> Vec<bool> {
    let keys: Vec<_> = signed.iter().map(|(keys, ..)| keys.verifying).collect();
    let messages: Vec<_> = signed.iter().map(|(_, message, _)| &message[..]).collect();
    let signatures = signed.iter().map(|(.., signature)| Signature::from_slice(signature));
    let all_pass = signed.len() > 1
        && (signatures.collect::<Result<Vec<_>, _>>())
            .is_ok_and(|signatures| verify_batch(&messages, &signatures, &keys).is_ok());
    signed
        .iter()
        .map(|(keys, message, signature)| all_pass || keys.verify(message, signature))
        .collect()
}
