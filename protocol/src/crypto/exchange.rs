//! The X25519 key exchange behind pairwise masks.

use aws_lc_rs::agreement::{PrivateKey, UnparsedPublicKey, X25519, agree};
use x25519_dalek::{PublicKey, StaticSecret};

use super::seed::Seed;

/// A client's X25519 key for one round.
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

    /// The public key.
    pub fn public(&self) -> [u8; 32] {
        PublicKey::from(&self.secret).to_bytes()
    }

    /// Passes the secret that is shared with the owner of `public` to `derive`.
    pub fn agree(&self, public: [u8; 32], derive: impl Fn(&[u8]) -> Seed) -> Seed {
        let peer = UnparsedPublicKey::new(&X25519, public);
        // AWS-LC refuses a key of small order, for which the protocol takes X25519's zeros.
        (self.faster.as_ref())
            .and_then(|secret| agree(secret, peer, (), |shared| Ok(derive(shared))).ok())
            .unwrap_or_else(|| derive(self.secret.diffie_hellman(&public.into()).as_bytes()))
    }
}

/// Whether `public` has a small order, so that every exchange with it gives zeros.
pub fn has_small_order(public: [u8; 32]) -> bool {
    // Clamped scalars are multiples of the cofactor, so any of them exposes such a key.
    x25519_dalek::x25519([1; 32], public) == [0; 32]
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn both_libraries_give_one_secret_for_any_key_small_orders_included() {
        let key = MaskKey::new(&Seed::from([7; 32]));
        let slower = MaskKey { secret: key.secret.clone(), faster: None };
        assert!(key.faster.is_some());
        for byte in 0..=u8::MAX {
            let [fast, slow] = [&key, &slower]
                .map(|key| key.agree([byte; 32], |shared| Seed::derive(&[], shared, &[])));
            assert_eq!(fast.expose(), slow.expose());
        }
    }
}
