//! The generator behind every random byte that a restart must repeat.
//!
//! `rand` may change `StdRng` and its samplers in any version, and a restart would then send other
//! contents under the old masks. So the algorithm and the sampler are fixed here.

use std::convert::Infallible;

use chacha20::ChaCha12Rng;
use rand::{Rng, SeedableRng, TryCryptoRng, TryRng};

use crate::crypto::seed::Seed;

/// Must be raised by any change after which the same seed, spec and input give other bytes.
/// A journal holds the revision that it has uploaded with, and no other may resume it.
pub const ENCODER_REVISION: u32 = 1;

/// The ChaCha12 keystream under a seed, with a nonce and a first counter of zero.
pub struct Generator(ChaCha12Rng);

impl Generator {
    /// Starts the keystream of `seed`.
    pub fn new(seed: &Seed) -> Self {
        Self(ChaCha12Rng::from_seed(*seed.expose()))
    }

    /// A factor from 1 to 2, whose fraction is the top 52 bits of the next little-endian word.
    pub fn blur_factor(&mut self) -> f64 {
        let mut word = [0; 8];
        self.0.fill_bytes(&mut word);
        f64::from_bits(1_f64.to_bits() | u64::from_le_bytes(word) >> 12)
    }
}

impl TryCryptoRng for Generator {}

impl TryRng for Generator {
    type Error = Infallible;

    fn try_next_u32(&mut self) -> Result<u32, Infallible> {
        self.0.try_next_u32()
    }

    fn try_next_u64(&mut self) -> Result<u64, Infallible> {
        self.0.try_next_u64()
    }

    fn try_fill_bytes(&mut self, bytes: &mut [u8]) -> Result<(), Infallible> {
        self.0.try_fill_bytes(bytes)
    }
}
