//! Uniform symbols from a seed: AES-256-CTR with rejection sampling.

use aes::Aes256Enc;
use aes::cipher::{BlockCipherEncrypt, KeyInit};
use hkdf::Hkdf;
use rand::CryptoRng;
use sha2::Sha256;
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
pub struct Stream(Aes256Enc);

/// Scratch space, reused from stream to stream.
#[derive(Default)]
pub struct Scratch {
    counters: Vec<aes::Block>,
    keystream: Vec<aes::Block>,
    /// The block that the counters are for, and how many of them are.
    laid_out: (u64, usize),
}

fn counter(block: u64, position: usize) -> aes::Block {
    (u128::from(block) << 64 | position as u128).to_be_bytes().into()
}

impl Scratch {
    /// The first `length` counters of `block`, and room for their keystream. Every mask of a block
    /// has the same counters, so laying them out once leaves the AES unit as the only limit.
    fn lay_out(&mut self, block: u64, length: usize) -> (&[aes::Block], &mut [aes::Block]) {
        if self.laid_out != (block, length) {
            self.counters.extend((self.counters.len()..length).map(|n| counter(block, n)));
            self.keystream.resize(self.counters.len(), aes::Block::default());
            for counter in &mut self.counters[..length] {
                counter[..8].copy_from_slice(&block.to_be_bytes());
            }
            self.laid_out = (block, length);
        }
        (&self.counters[..length], &mut self.keystream[..length])
    }
}

impl Stream {
    /// Expands the key.
    pub fn new(seed: &Seed) -> Self {
        Self(Aes256Enc::new(seed.expose().into()))
    }

    /// Adds or subtracts the symbols of `block`.
    pub fn apply<W: Word>(&self, block: u64, sign: Sign, target: &mut [W], scratch: &mut Scratch) {
        let mut used = size_of_val(target).div_ceil(16);
        let (counters, keystream) = scratch.lay_out(block, used);
        self.0.encrypt_blocks_b2b(counters, keystream).expect("equal lengths");
        apply_with_redraws(target, sign, aes::Block::slice_as_flattened(keystream), || {
            let mut next = counter(block, used);
            used += 1;
            self.0.encrypt_block(&mut next);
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
