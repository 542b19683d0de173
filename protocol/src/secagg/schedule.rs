//! The key schedule: every shared key of a round, derived from the joins of the joined set.

use zeroize::Zeroizing;

use crate::crypto::exchange::MaskKey;
use crate::crypto::prg::{Mask, Sign};
use crate::crypto::seed::Seed;
use crate::params::context::Context;
use crate::params::index::ClientId;
use crate::params::labels;
use crate::params::version::{Defence, Protocol};

/// A MAC of all that a client's masks depend on. It is public, and only the cohort can make it.
pub type View = [u8; 32];

/// What one join adds to the keys.
pub(crate) struct Contribution {
    /// The hash of the whole join.
    pub join_hash: [u8; 32],
    /// The fresh bytes in the reader's box.
    pub secret: Seed,
}

/// The root of a round's shared keys.
pub struct RoundKeys {
    protocol: Protocol,
    /// The view, or the context where there is none.
    salt: [u8; 32],
    /// The cohort key, or the contributions themselves.
    secret: Zeroizing<Vec<u8>>,
}

impl RoundKeys {
    /// `contributions` are those of the set `joined`, in cohort order. `steps` encodes the steps
    /// that the values are rounded to.
    pub(crate) fn new(
        context: &Context,
        joined: &[u8],
        contributions: &[&Contribution],
        steps: &[u8],
    ) -> Self {
        let protocol = context.protocol();
        let mut secret = Zeroizing::new(Vec::with_capacity(32 * contributions.len()));
        secret.extend(contributions.iter().flat_map(|each| each.secret.expose()));
        if !protocol.has(Defence::View) {
            return Self { protocol, salt: *context.as_bytes(), secret };
        }
        let label = |purpose| protocol.label(purpose).into_bytes();
        let mut transcript = blake3::Hasher::new();
        transcript.update(&label(labels::TRANSCRIPT)).update(context.as_bytes()).update(joined);
        for contribution in contributions {
            transcript.update(&contribution.join_hash);
        }
        let cohort_key =
            Seed::derive(transcript.finalize().as_bytes(), &secret, &[&label(labels::COHORT_KEY)]);
        // Keyed, because a server could guess the steps behind a plain hash.
        let view_key = Seed::derive(&[], cohort_key.expose(), &[&label(labels::VIEW_KEY)]);
        let view = blake3::keyed_hash(view_key.expose(), steps);
        Self { protocol, salt: view.into(), secret: cohort_key.expose().to_vec().into() }
    }

    /// The view, in a protocol that has one.
    pub fn view(&self) -> Option<View> {
        self.protocol.has(Defence::View).then_some(self.salt)
    }

    /// The key of the linear MAC on every block.
    pub fn check_key(&self) -> Seed {
        self.derive(&self.secret, labels::CHECK_KEY, &[])
    }

    /// The key of the hash of the sum over the set `uploaded`.
    pub fn result_key(&self, uploaded: &[u8]) -> Seed {
        self.derive(&self.secret, labels::RESULT_KEY, uploaded)
    }

    /// The seed of the pad, in a protocol that has one.
    pub fn pad(&self) -> Option<Seed> {
        self.protocol.has(Defence::Pad).then(|| self.derive(&self.secret, labels::PAD, &[]))
    }

    /// Whether shares travel blinded.
    pub fn blinds_shares(&self) -> bool {
        self.protocol.has(Defence::BlindedShares)
    }

    /// The key that blinds `sender`'s shares for the set `uploaded`, in a protocol that has one.
    pub fn blinding_key(&self, sender: ClientId, uploaded: &[u8]) -> Option<Seed> {
        let detail = [&sender.to_be_bytes(), uploaded].concat();
        let derive = || self.derive(&self.secret, labels::BLINDING_KEY, &detail);
        self.blinds_shares().then(derive)
    }

    /// The key of the linear MAC on shares. All senders have the same, so that their tags add up.
    pub fn share_check_key(&self, uploaded: &[u8]) -> Seed {
        self.derive(&self.secret, labels::SHARE_CHECK_KEY, uploaded)
    }

    /// The mask that client `own`, whose key is `key`, applies for the client `other`, whose public
    /// key is `public`. The one that comes first in the cohort adds it, and the other subtracts it.
    pub fn pairwise_mask(
        &self,
        key: &MaskKey,
        own: ClientId,
        other: ClientId,
        public: [u8; 32],
    ) -> Mask {
        let seed = key.agree(public, |shared| self.pairwise_seed(shared, own, other));
        Mask::new(&seed, if own < other { Sign::Plus } else { Sign::Minus })
    }

    /// The seed of the mask between two clients whose X25519 secret is `shared`.
    pub(crate) fn pairwise_seed(&self, shared: &[u8], a: ClientId, b: ClientId) -> Seed {
        let pair = [a.min(b), a.max(b)].map(ClientId::to_be_bytes);
        self.derive(shared, labels::PAIRWISE_MASK, pair.as_flattened())
    }

    fn derive(&self, secret: &[u8], purpose: &str, detail: &[u8]) -> Seed {
        Seed::derive(&self.salt, secret, &[self.protocol.label(purpose).as_bytes(), detail])
    }
}
