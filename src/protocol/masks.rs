//! Pairwise masks, which cancel in the sum, and self masks, which do not.

use x25519_dalek::{PublicKey, StaticSecret};

use super::field::Word;
use super::index::ClientId;
use super::labels;
use super::record::Context;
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
        context: &Context,
        own: ClientId,
        other: ClientId,
        key: [u8; 32],
    ) -> Mask {
        let shared = self.0.diffie_hellman(&PublicKey::from(key));
        let pair = [own.min(other), own.max(other)].map(ClientId::to_be_bytes);
        let info = [labels::PAIRWISE_MASK.as_bytes(), pair.as_flattened()];
        let seed = Seed::derive(context.as_bytes(), shared.as_bytes(), &info);
        Mask::new(&seed, if own < other { Sign::Plus } else { Sign::Minus })
    }
}

/// A stream and the sign it is applied with.
pub struct Mask {
    stream: Stream,
    sign: Sign,
}

impl Mask {
    /// The mask drawn from `seed`.
    pub fn new(seed: &Seed, sign: Sign) -> Self {
        Self { stream: Stream::new(seed), sign }
    }

    /// Applies the mask to one block.
    pub fn apply<W: Word>(&self, block: u64, symbols: &mut [W], scratch: &mut Scratch) {
        self.stream.apply(block, self.sign, symbols, scratch);
    }
}
