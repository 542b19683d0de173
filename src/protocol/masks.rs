//! Pairwise masks, which cancel in the sum, and self masks and the pad, which do not.

use aws_lc_rs::agreement::{PrivateKey, UnparsedPublicKey, X25519, agree};
use x25519_dalek::{PublicKey, StaticSecret};

use super::field::Word;
use super::index::ClientId;
use super::kernels;
use super::schedule::RoundKeys;
use super::stream::{Scratch, Seed, Sign, Stream};

/// A client's one-time X25519 key.
pub struct MaskKey {
    secret: StaticSecret,
    /// The same key in AWS-LC, whose exchanges take half the time. A reader may do thousands.
    faster: Option<PrivateKey>,
}

impl MaskKey {
    /// The key whose secret scalar is `seed`.
    pub fn new(seed: &Seed) -> Self {
        let faster = PrivateKey::from_private_key(&X25519, seed.expose()).ok();
        Self { secret: StaticSecret::from(*seed.expose()), faster }
    }

    /// The public half.
    pub fn public(&self) -> [u8; 32] {
        PublicKey::from(&self.secret).to_bytes()
    }

    /// The mask that client `own` applies for client `other`: plus when `own` comes first.
    pub fn pairwise(
        &self,
        keys: &RoundKeys,
        own: ClientId,
        other: ClientId,
        key: [u8; 32],
    ) -> Mask {
        let seed_of = |shared: &[u8]| keys.pairwise_seed(shared, own, other);
        let peer = UnparsedPublicKey::new(&X25519, key);
        // AWS-LC refuses a key of small order, for which the protocol takes X25519's zeros.
        let seed = (self.faster.as_ref())
            .and_then(|secret| agree(secret, peer, (), |shared| Ok(seed_of(shared))).ok())
            .unwrap_or_else(|| seed_of(self.secret.diffie_hellman(&key.into()).as_bytes()));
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

#[cfg(test)]
mod tests {
    use super::*;
    use crate::protocol::index::Index;
    use crate::protocol::record::Context;
    use crate::protocol::version::Protocol;

    #[test]
    fn both_libraries_give_one_mask_for_any_key_small_orders_included() {
        let keys =
            RoundKeys::new(&Context::new(Protocol::Two, uuid::Uuid::nil(), b""), &[], &[], &[]);
        let key = MaskKey::new(&Seed::from([7; 32]));
        let slower = MaskKey { secret: key.secret.clone(), faster: None };
        assert!(key.faster.is_some());
        for byte in 0..=u8::MAX {
            let [fast, slow] = [&key, &slower].map(|key| {
                let mut symbols = [0_u64; 2];
                let mask = key.pairwise(&keys, ClientId::at(0), ClientId::at(1), [byte; 32]);
                mask.apply(0, &mut symbols, &mut Scratch::default());
                symbols
            });
            assert_eq!(fast, slow);
        }
    }
}
