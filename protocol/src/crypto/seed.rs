//! The type of every symmetric secret, and key derivation.

use hkdf::Hkdf;
use rand::CryptoRng;
use sha2::Sha256;
use zeroize::Zeroizing;

/// Thirty-two secret bytes, which are wiped on drop. It is neither `Clone` nor `Debug`, so that it
/// is not used twice or logged by accident.
pub struct Seed(Zeroizing<[u8; 32]>);

impl Seed {
    /// A fresh seed.
    pub fn random(rng: &mut impl CryptoRng) -> Self {
        let mut seed = Self::from([0; 32]);
        rng.fill_bytes(&mut *seed.0);
        seed
    }

    /// HKDF-SHA256, with the slices of `info` concatenated.
    pub fn derive(salt: &[u8], material: &[u8], info: &[&[u8]]) -> Self {
        let mut seed = Self::from([0; 32]);
        Hkdf::<Sha256>::new(Some(salt), material)
            .expand_multi_info(info, &mut *seed.0)
            .expect("32 bytes is a valid HKDF output length");
        seed
    }

    /// The secret itself.
    pub fn expose(&self) -> &[u8; 32] {
        &self.0
    }
}

impl From<[u8; 32]> for Seed {
    fn from(bytes: [u8; 32]) -> Self {
        Self(Zeroizing::new(bytes))
    }
}
