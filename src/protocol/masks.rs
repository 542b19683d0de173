//! Pairwise masks, which cancel in the sum, and self masks and the pad, which do not.

use x25519_dalek::{PublicKey, StaticSecret};

use super::field::Word;
use super::index::ClientId;
use super::kernels;
use super::schedule::RoundKeys;
use super::stream::{Scratch, Seed, Sign, Stream};

/// A client's one-time X25519 key.
pub struct MaskKey(StaticSecret);

impl MaskKey {
    /// The key whose secret scalar is `seed`.
    pub fn new(seed: &Seed) -> Self {
        Self(StaticSecret::from(*seed.expose()))
    }

    /// The public half.
    pub fn public(&self) -> [u8; 32] {
        PublicKey::from(&self.0).to_bytes()
    }

    /// The mask that client `own` applies for client `other`: plus when `own` comes first.
    pub fn pairwise(
        &self,
        keys: &RoundKeys,
        own: ClientId,
        other: ClientId,
        key: [u8; 32],
    ) -> Mask {
        let shared = self.0.diffie_hellman(&PublicKey::from(key));
        let seed = keys.pairwise_seed(shared.as_bytes(), own, other);
        Mask::new(&seed, if own < other { Sign::Plus } else { Sign::Minus })
    }
}

/// A stream, and the sign and number of times that it is applied with.
pub struct Mask {
    stream: Stream,
    sign: Sign,
    times: usize,
}

impl Mask {
    /// The mask drawn from `seed`.
    pub fn new(seed: &Seed, sign: Sign) -> Self {
        Self { stream: Stream::new(seed), sign, times: 1 }
    }

    /// The same mask, applied `times` over.
    pub fn times(self, times: usize) -> Self {
        Self { times, ..self }
    }

    /// Applies the mask to one block.
    pub fn apply<W: Word>(&self, block: u64, symbols: &mut [W], scratch: &mut Scratch) {
        if self.times == 1 {
            return self.stream.apply(block, self.sign, symbols, scratch);
        }
        let mut once = vec![W::default(); symbols.len()];
        self.stream.apply(block, self.sign, &mut once, scratch);
        kernels::accumulate(symbols, bytemuck::cast_slice(&once), self.times as u64);
    }
}
