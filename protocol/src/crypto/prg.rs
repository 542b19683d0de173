//! The pseudorandom generator (PRG) that expands a seed into uniform symbols, and the masks that
//! are drawn from it. It is AES-256-CTR with rejection sampling.

pub use veilsum_kernels::keystream::Scratch;
use veilsum_kernels::keystream::{COUNTER_BYTES, Keystream};

use super::seed::Seed;
use crate::params::field::Word;
use crate::params::kernels;

/// Whether a mask is added or subtracted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sign {
    /// Add it.
    Plus,
    /// Subtract it.
    Minus,
}

/// Gives independent symbols for every block number, so blocks can be made in any order.
pub struct Prg(Keystream);

impl Prg {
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

/// A PRG's output, with the sign and the number of times that it is applied with.
pub struct Mask {
    prg: Prg,
    sign: Sign,
    times: usize,
}

impl Mask {
    /// The mask drawn from `seed`.
    pub fn new(seed: &Seed, sign: Sign) -> Self {
        Self { prg: Prg::new(seed), sign, times: 1 }
    }

    /// The same mask, applied `times` over.
    pub fn times(self, times: usize) -> Self {
        Self { times, ..self }
    }

    /// Applies the mask to one block.
    pub fn apply<W: Word>(&self, block: u64, symbols: &mut [W], scratch: &mut Scratch) {
        if self.times == 1 {
            return self.prg.apply(block, self.sign, symbols, scratch);
        }
        let mut once = vec![W::default(); symbols.len()];
        self.prg.apply(block, self.sign, &mut once, scratch);
        kernels::accumulate(symbols, bytemuck::cast_slice(&once), self.times as u64);
    }
}

/// A word whose low bits equal the modulus is rejected, and `redraw` replaces it in place. Other
/// words keep their positions, which lets the usual case be one vector pass.
pub(crate) fn apply_with_redraws<W: Word>(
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
