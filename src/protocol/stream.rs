//! Uniform symbols from a seed: AES-256-CTR with rejection sampling.

use hkdf::Hkdf;
use rand::CryptoRng;
use sha2::Sha256;
pub use veilsum_kernels::keystream::Scratch;
use veilsum_kernels::keystream::{COUNTER_BYTES, Keystream};
use zeroize::Zeroizing;

use super::field::Word;
use super::kernels;

/// Thirty-two secret bytes, wiped on drop. Deliberately neither `Clone` nor `Debug`.
pub struct Seed(Zeroizing<[u8; 32]>);

impl Seed {
    /// A fresh seed.
    pub fn random(rng: &mut impl CryptoRng) -> Self {
        let mut seed = Self::from([0; 32]);
        rng.fill_bytes(&mut *seed.0);
        seed
    }

    /// HKDF-SHA256, with the parts of `info` joined.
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

/// Whether a stream is added or subtracted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sign {
    /// Add it.
    Plus,
    /// Subtract it.
    Minus,
}

/// An independent run of symbols for every block number, so blocks can be made in any order.
pub struct Stream(Keystream);

impl Stream {
    /// Expands the key.
    pub fn new(seed: &Seed) -> Self {
        Self(Keystream::new(seed.expose()))
    }

    /// Adds or subtracts the symbols of `block`.
    pub fn apply<W: Word>(&self, block: u64, sign: Sign, target: &mut [W], scratch: &mut Scratch) {
        let mut used = size_of_val(target).div_ceil(COUNTER_BYTES);
        apply_with_redraws(target, sign, self.0.run(block, used, scratch), || {
            let next = self.0.at(block, used);
            used += 1;
            bytemuck::pod_read_unaligned(&next[..size_of::<W>()])
        });
    }

    /// The first `length` symbols of `block`.
    pub fn symbols<W: Word>(&self, block: u64, length: usize) -> Vec<W> {
        let mut symbols = vec![W::default(); length];
        self.apply(block, Sign::Plus, &mut symbols, &mut Scratch::default());
        symbols
    }
}

/// A word whose low bits equal the modulus is rejected, and `redraw` replaces it in place. Other
/// words keep their positions, which lets the usual case be one vector pass.
pub(super) fn apply_with_redraws<W: Word>(
    target: &mut [W],
    sign: Sign,
    keystream: &[u8],
    mut redraw: impl FnMut() -> W,
) {
    if !kernels::apply_keystream(target, keystream, sign == Sign::Minus) {
        return;
    }
    for (symbol, word) in target.iter_mut().zip(kernels::read::<W>(keystream)) {
        let mut word = word.low_bits();
        while word == W::P {
            word = redraw().low_bits();
            *symbol = if sign == Sign::Minus { symbol.minus(word) } else { symbol.plus(word) };
        }
    }
}
